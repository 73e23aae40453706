"""How good Alice's estimate of Eve is, as the draws show it."""

import math
from typing import NamedTuple, cast

import numpy as np

from ...common.checks import Array
from ...design.eve_estimate import EstimatePredictor
from ...transmission import Beamformer, Blocks, InformedSteering
from .problem import Problem
from .summary import eve_covariance

# A higher one would make the null at Eve deeper than beams in single precision can hold.
_AVOIDANCES = (0.0, 1.0, 3.0, 10.0, 30.0, 100.0, 1e3, 1e4)


class _Regression(NamedTuple):
    """Eve's channel as a multiple of its estimate, plus an error.

    Attributes:
        weight: The size of the factor that leaves the least error. It is 1 for an MMSE estimate,
            and 0 for a useless one, which thus does no harm.
        covariance, error_power: The error's, as `eve_covariance` gives them.
        power: The mean power of the channel's entries.
    """

    weight: float
    covariance: Array
    error_power: float
    power: float


def relative_error(blocks: Blocks[Array]) -> float:
    """The mean power of the estimate's error, over that of Eve's channel."""
    eves, estimate = _by_symbol(blocks)
    return _mean_power(eves - estimate) / (_mean_power(eves) or 1.0)


def estimate_predictor(problem: Problem, blocks: Blocks[Array]) -> EstimatePredictor:
    weight, covariance, error_power, _ = _regression(blocks)
    return EstimatePredictor(problem.link, problem.splits, weight, covariance, error_power)


def informed_steerings(problem: Problem, blocks: Blocks[Array]) -> list[Beamformer]:
    """Beams that lean away from the estimate by more and more. All the Eves' antennas add up."""
    weight, covariance, error_power, power = _regression(blocks)
    power, (_, eves, _, antennas, _) = power or 1.0, blocks.eves.shape
    weight, streams = weight / math.sqrt(power * eves * antennas), problem.link.num_streams
    covariance = covariance * (error_power / power)
    return [InformedSteering(covariance, x, streams, weight=weight) for x in _AVOIDANCES]


def _regression(blocks: Blocks[Array]) -> _Regression:
    eves, estimate = _by_symbol(blocks)
    # In this form the factor of a perfect estimate is exactly 1.
    excess = complex(np.mean((eves - estimate) * estimate.conj(), dtype=complex))
    factor = 1 + excess / power if (power := _mean_power(estimate)) else 0.0
    return _Regression(abs(factor), *eve_covariance(eves - factor * estimate), _mean_power(eves))


def _by_symbol(blocks: Blocks[Array]) -> tuple[Array, Array]:
    """Eve's channel [B, K, T, F, Me, M], and its estimate, which holds for all T OFDM symbols."""
    estimate = cast(Array, blocks.eve_estimate)[:, :, None]
    return blocks.eves.reshape(*estimate.shape[:2], -1, *estimate.shape[3:]), estimate


def _mean_power(h: Array) -> float:
    return float(np.mean(np.square(np.abs(h), dtype=float)))
