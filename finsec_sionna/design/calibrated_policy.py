"""A calibrated policy: a table of what Alice does, by two features of her beams.

One is Bob's gain. The other is the risk: the SINR that she expects Eve to have.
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
from ..transmission import Beamformer, Blocks, Covariance, Matched, Noise, Precoding, effective_gain
from .allocation import Allocation, on_off

TINY = 1e-30
Memory = dict[object, Any]


def usual_split(link: WiretapLink) -> float:
    """The power fraction at which a block is judged, before its own is chosen."""
    return fixed_split(link) or 0.5


def bobs_gain(link: WiretapLink, beams: Precoding, xp: ArrayOps) -> Tensor:
    """The first feature."""
    return effective_gain(beams, usual_split(link), link.no_bob, xp)


@stored_as("Exposure")
@dataclass(frozen=True, eq=False)
class Exposure:
    """Eve's mean signal over her mean interference, up to a constant.

    Attributes:
        covariance: Her transmit covariance R, with a mean diagonal of 1.
        jamming: The artificial noise that she usually gets, over her own noise. Format 2 lacks it.
    """

    covariance: Array
    jamming: float = 0.0

    def __call__(self, signal: T, noise: T) -> T:
        """From the `shares`."""
        return signal / (1 + self.jamming * noise)

    def features(self, blocks: Blocks[Array], beams: Precoding) -> tuple[Array, Array]:
        signal, noise = map(np.asarray, self.shares(beams, NUMPY))
        signal, rows = np.maximum(signal, TINY), np.asarray(beams.signal_rows(NUMPY))
        first_symbol = blocks.eves[:, :, : rows.shape[1]]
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


def log_risk(exposure: T, gain: T, gain_weight: float, xp: ArrayOps) -> T:
    """The second feature: the SINR that Eve is expected to have, up to a constant, in logs.

    `gain_weight` is 0 unless her channel is tied to Bob's.
    """
    risk = xp.log(xp.maximum(exposure, TINY))
    return risk + gain_weight * xp.log(xp.maximum(gain, TINY)) if gain_weight else risk


class Cells(NamedTuple):
    """Arrays [gain, risk]. The secrecy rate is `rate` + log₂(1 + `snr_per_gain`·gain).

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


class Features(Protocol):
    """What a policy reads off the beams, beside Bob's gain."""

    def features(self, blocks: Blocks[Array], beams: Precoding) -> tuple[Array, Array]:
        """The `exposure` and the `beam_power` of a `Summary`."""


class FeaturePolicy:
    """A policy that goes by Bob's gain and by a risk. It is for one link, at its own SNRs."""

    link: WiretapLink
    num_subcarriers: int
    beamformer: Beamformer
    exposure: Features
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
        self, gain: T, risk: T, xp: ArrayOps, memory: Memory | None = None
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


@stored_as("CalibratedPolicy")
@dataclass(frozen=True, eq=False)
class CalibratedPolicy(FeaturePolicy):
    """`cells` has a row for each pair of nodes of both axes, and the columns of `Cells`.

    Alice is silent if the exposure of her beams lies above `max_exposure`.
    """

    link: WiretapLink
    num_subcarriers: int
    exposure: Exposure
    gain_weight: float
    log_gain: Axis
    log_risk: Axis
    cells: Array
    beamformer: Beamformer = field(default_factory=Matched)
    max_exposure: float = math.inf

    def __post_init__(self) -> None:
        if self.beamformer is None:  # as formats up to 3 stored the paper's
            object.__setattr__(self, "beamformer", Matched())

    def choose(self, beams: Precoding, xp: ArrayOps) -> tuple[Allocation, Tensor]:
        self.check_subcarriers(beams.channel.shape[-3])
        gain = bobs_gain(self.link, beams, xp)
        risk = gain * 0
        if self.log_risk.size > 1 or self.max_exposure < math.inf:
            exposure = self.exposure(*self.exposure.shares(beams, xp))
            risk = log_risk(exposure, xp.cast(gain, exposure), self.gain_weight, xp)
        return self.decide(gain, risk, xp)[:2]

    def decide(
        self, gain: T, risk: T, xp: ArrayOps, memory: Memory | None = None
    ) -> tuple[Allocation, T, T]:
        xp.prepare(self, "_table")
        row = self.log_gain.nearest(xp.log(xp.maximum(gain, TINY)), xp) * self.log_risk.size
        rows = xp.barrier(
            xp.take(self._table.like(gain, xp), row + self.log_risk.nearest(risk, xp))
        )
        split, code, threshold, phi, redundancy, rate, snr_per_gain = (
            rows[..., i] for i in range(len(Cells._fields))
        )
        secrecy = rate + xp.log1p(snr_per_gain * gain) / LN2
        transmit = xp.logical_and(gain > threshold, secrecy > 0)
        if self.max_exposure < math.inf:
            most = log_risk(
                xp.zeros_like(risk) + self.max_exposure, xp.cast(gain, risk), self.gain_weight, xp
            )
            transmit = xp.logical_and(transmit, risk <= most)
            threshold = xp.where(risk <= most, threshold, xp.zeros_like(threshold) + math.inf)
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
