"""From SINRs and rates to the chances that Bob decodes and that the block leaks."""

from collections.abc import Callable
from typing import Generic, NamedTuple

import numpy as np

from ..backend.arithmetic import max_last
from ..backend.protocol import ArrayOps, T
from ..common.checks import Array
from ..link import WiretapLink, num_symbols
from ..theory.decoding import codeword_moments, margin, normal_cdf
from ..theory.modulation import Modulation, square_or_gaussian
from ..theory.secrecy_bound import distance_at
from .reception import Heard

_NEGLIGIBLE = 1e-3  # of δ: below it, Chernoff's bound may stand in for the proven one


class Verdict(NamedTuple, Generic[T]):
    """Probabilities for each block, which are 0 in a silent one.

    Attributes:
        leakage: The probability that the strongest Eve's channel carries the redundancy rate.
        success, error: Bob's, each accurate where it is small. With QAM they are `None`: the code
            is then a real one, whose errors are measured or counted.
    """

    leakage: T
    success: T | None = None
    error: T | None = None


def judge(
    link: WiretapLink,
    sinrs: Heard[T],
    secrecy_rate: T,
    redundancy_rate: T,
    modulation: Modulation,
    xp: ArrayOps,
) -> Verdict[T]:
    """The normal approximation at rates [...]. A block without a secrecy rate is silent.

    With S streams a codeword has S times as many symbols, each at an S-th of the rate.
    """

    def margin_at(sinr: T, dispersion: T | None, rate: T, modulation: Modulation) -> T:
        mean, variance = codeword_moments(sinr, modulation, xp)
        variance = variance if dispersion is None else dispersion
        return margin(mean, variance, num_symbols(link), rate / link.num_streams, xp)

    hers = eves_modulation(modulation, link.num_streams)
    z_eves = margin_at(sinrs.eves, sinrs.eves_dispersion, redundancy_rate[..., None], hers)
    is_sent = xp.cast(secrecy_rate > 0, z_eves)
    leakage = normal_cdf(max_last(z_eves, xp), xp) * is_sent
    if modulation is not None:
        return Verdict(leakage)
    z = margin_at(sinrs.bob, sinrs.bob_dispersion, secrecy_rate + redundancy_rate, None)
    return Verdict(leakage, normal_cdf(z, xp) * is_sent, normal_cdf(-z, xp) * is_sent)


def proven_bound(
    link: WiretapLink,
    eves: Array,
    redundancy_rate: Array,
    modulation: Modulation,
    bound: Callable[..., Array] = distance_at,
) -> Array:
    """A proven `bound` [B] of the strongest Eve, for her SINRs [B, K, F·S], in NumPy."""
    n, rate = num_symbols(link), redundancy_rate[:, None] / link.num_streams
    return np.max(bound(eves, n, rate, modulation, _NEGLIGIBLE * link.max_leakage), axis=1)


def eves_modulation(modulation: Modulation, num_streams: int) -> Modulation:
    """The input that Eve is charged for: square QAM on one stream, and else Gaussian input.

    That has the most capacity. It stands for streams, which mix at her antennas, and own points.
    """
    return square_or_gaussian(modulation) if num_streams == 1 else None
