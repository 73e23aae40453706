"""A calibrated policy: a table of what Alice does, by two features of her beams.

One feature is Bob's gain. The other is Eve's *predicted SINR*: what Alice expects Eve to get under
these beams, up to a constant. Calibration learns how the true SINRs go with both.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..backend import NUMPY
from ..backend.arithmetic import mean_last, power
from ..backend.protocol import ArrayOps, T, Tensor
from ..common.checks import Array, InputError
from ..common.records import stored_as
from ..link import WiretapLink, fixed_split
from ..theory.decoding import LN2
from ..theory.table import Axis, Constant
from ..transmission import (
    AnyBlocks,
    Beamformer,
    Covariance,
    Matched,
    Noise,
    Precoding,
    effective_gain,
)
from .allocation import Allocation, on_off

TINY = 1e-30
Memory = dict[object, Any]


def usual_split(link: WiretapLink) -> float:
    """The power fraction at which a block is judged, before its own is chosen."""
    return fixed_split(link) or 0.5


def bobs_gain(link: WiretapLink, beams: Precoding, xp: ArrayOps) -> Tensor:
    """The flat gain that would give Bob the capacity that Alice expects of these beams."""
    return effective_gain(beams, usual_split(link), link.no_bob, xp)


def worth(spare: T, payoff: T, xp: ArrayOps) -> T:
    """The score by which choices are ranked: their `payoff`, if they leave a `spare` rate above 0.

    Any other choice scores its shortfall, so that the nearest miss ranks first among those.
    """
    return xp.where(spare > 0, payoff, spare)


class Predictor(Protocol):
    """What predicts Eve's SINR from the beams."""

    def features(self, blocks: AnyBlocks[Array], beams: Precoding) -> tuple[Array, Array]:
        """Eve's predicted SINR, and the power that she gets of the beams over the expected one."""


@stored_as("Exposure")
@dataclass(frozen=True, eq=False)
class EvePredictor:
    """Predicts Eve's SINR as her mean signal over her mean interference, up to a constant.

    Attributes:
        covariance: Her transmit covariance R, with a mean diagonal of 1.
        jamming: The artificial noise that she usually gets, over her own noise. Format 2 lacks it.
    """

    covariance: Array
    jamming: float = 0.0

    def __call__(self, signal: T, noise: T) -> T:
        """The predicted SINR, from the `shares`."""
        return signal / (1 + self.jamming * noise)

    def features(self, blocks: AnyBlocks[Array], beams: Precoding) -> tuple[Array, Array]:
        signal, noise = map(np.asarray, self.shares(beams, NUMPY))
        signal, rows = np.maximum(signal, TINY), np.asarray(beams.signal_rows(NUMPY))
        first_symbol = blocks.channels(NUMPY)[1][:, :, : rows.shape[1]]
        on_beams = power(NUMPY.matmul_adjoint(first_symbol, rows[:, None]), NUMPY).sum(axis=-1)
        return self(signal, noise), on_beams.mean(axis=(1, 2, 3)) / signal

    def shares(self, beams: Precoding, xp: ArrayOps) -> tuple[Tensor, Tensor]:
        """tr(signalᴴ·R·signal) and tr(noiseᴴ·R·noise), averaged over subcarriers."""
        xp.prepare(self, "_forms")
        signal, noise = beams.shares(self._forms, xp)
        return mean_last(signal, xp), mean_last(noise, xp)

    @cached_property
    def _forms(self) -> Covariance:
        return Covariance(self.covariance)


def log_prediction(predicted: T, gain: T, gain_weight: float, xp: ArrayOps) -> T:
    """The log of Eve's predicted SINR, times Bob's gain to the power `gain_weight`.

    That weight is 0 unless her channel is tied to his.
    """
    log_eve = xp.log(xp.maximum(predicted, TINY))
    return log_eve + gain_weight * xp.log(xp.maximum(gain, TINY)) if gain_weight else log_eve


class Cells(NamedTuple):
    """Arrays [gain, prediction]. The secrecy rate is `rate` + log₂(1 + `snr_per_gain`·gain).

    Rates are those of one stream.

    Attributes:
        split: The index of `power_fraction` on the calibration's grid.
        code: The index of the code; 0 for the ideal one.
    """

    split: Array
    code: Array
    threshold: Array
    power_fraction: Array
    redundancy_rate: Array
    rate: Array
    snr_per_gain: Array


class FeaturePolicy:
    """A policy that goes by Bob's gain and Eve's predicted SINR, at one link's own SNRs."""

    link: WiretapLink
    num_subcarriers: int
    beamformer: Beamformer
    predictor: Predictor
    gain_weight: float

    def allocate(self, beams: Precoding, noise: Noise, xp: ArrayOps) -> Allocation:
        for name, no in zip(("no_bob", "no_eve"), noise, strict=True):
            if no is not None:
                raise InputError(
                    f"{name} cannot be given with a calibrated design, whose certificate holds at "
                    "the link's own SNRs only; calibrate a link for each SNR"
                )
        return self.choose(beams, xp)[0]

    def check_subcarriers(self, found: int) -> None:
        if found != self.num_subcarriers:
            raise InputError(
                f"design was calibrated on {self.num_subcarriers} subcarrier(s), so the channel "
                f"must have as many, got {found}"
            )

    def choose(self, beams: Precoding, xp: ArrayOps) -> tuple[Allocation, Tensor]:
        """The allocation and the index of the code, for the beams of channels [..., F, Nb, M]."""
        raise NotImplementedError

    def decide(
        self, gain: T, log_eve: T, xp: ArrayOps, memory: Memory | None = None
    ) -> tuple[Allocation, T, T]:
        """The allocation, the index of the code and that of the split, from the two features.

        Policies that get the same features again and again may share work through a `memory`.
        """
        raise NotImplementedError

    @property
    def used_codes(self) -> list[int]:
        raise NotImplementedError

    @property
    def least_threshold(self) -> float:
        """The threshold of the safest beam."""
        raise NotImplementedError

    @property
    def top_rate(self) -> float:
        """The secrecy rate at ten times the highest gain that calibration saw, or more."""
        raise NotImplementedError


@stored_as(
    "CalibratedPolicy", predictor="exposure", log_eve="log_risk", max_predicted="max_exposure"
)
@dataclass(frozen=True, eq=False)
class CalibratedPolicy(FeaturePolicy):
    """`cells` has a row for each pair of nodes of both axes, and the columns of `Cells`.

    Alice is silent if Eve's predicted SINR lies above `max_predicted`.
    """

    link: WiretapLink
    num_subcarriers: int
    predictor: EvePredictor
    gain_weight: float
    log_gain: Axis
    log_eve: Axis
    cells: Array
    beamformer: Beamformer = field(default_factory=Matched)
    max_predicted: float = math.inf

    def __post_init__(self) -> None:
        if self.beamformer is None:  # as formats up to 3 stored the paper's
            object.__setattr__(self, "beamformer", Matched())

    def choose(self, beams: Precoding, xp: ArrayOps) -> tuple[Allocation, Tensor]:
        self.check_subcarriers(beams.channel.shape[-3])
        gain = bobs_gain(self.link, beams, xp)
        log_eve = gain * 0
        if self.log_eve.size > 1 or self.max_predicted < math.inf:
            predicted = self.predictor(*self.predictor.shares(beams, xp))
            log_eve = log_prediction(predicted, xp.cast(gain, predicted), self.gain_weight, xp)
        return self.decide(gain, log_eve, xp)[:2]

    def decide(
        self, gain: T, log_eve: T, xp: ArrayOps, memory: Memory | None = None
    ) -> tuple[Allocation, T, T]:
        xp.prepare(self, "_table")
        row = self.log_gain.nearest(xp.log(xp.maximum(gain, TINY)), xp) * self.log_eve.size
        rows = xp.barrier(
            xp.take(self._table.like(gain, xp), row + self.log_eve.nearest(log_eve, xp))
        )
        split, code, threshold, phi, redundancy, rate, snr_per_gain = (
            rows[..., i] for i in range(len(Cells._fields))
        )
        secrecy = rate + xp.log1p(snr_per_gain * gain) / LN2
        transmit = xp.logical_and(gain > threshold, secrecy > 0)
        if self.max_predicted < math.inf:
            highest = xp.zeros_like(log_eve) + self.max_predicted
            most = log_prediction(highest, xp.cast(gain, log_eve), self.gain_weight, xp)
            transmit = xp.logical_and(transmit, log_eve <= most)
            threshold = xp.where(log_eve <= most, threshold, xp.zeros_like(threshold) + math.inf)
        rates = secrecy * self.link.num_streams, redundancy * self.link.num_streams
        return on_off(xp, transmit, threshold, gain, phi, *rates), code, split

    @property
    def used_codes(self) -> list[int]:
        cells = Cells(*self.cells.T)
        return sorted(set(cells.code[cells.rate > 0].astype(int).tolist()))

    @property
    def least_threshold(self) -> float:
        return float(Cells(*self.cells.T).threshold.min())

    @property
    def top_rate(self) -> float:
        cells, gain = Cells(*self.cells.T), 10 * math.exp(self.log_gain.high)
        rates = cells.rate + NUMPY.log1p(cells.snr_per_gain * gain) / LN2
        return float(rates.max()) * self.link.num_streams

    @cached_property
    def _table(self) -> Constant:
        return Constant(self.cells)
