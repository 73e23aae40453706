"""A calibrated policy: a table of what Alice does, by her gain and by the risk of her beam."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ..backend import NUMPY
from ..backend.protocol import ArrayOps, T, Tensor
from ..common.checks import Array, InputError
from ..common.records import stored_as
from ..design.allocation import Allocation, on_off
from ..link import WiretapLink
from ..theory.beamformers import Beamform, beams_for
from ..theory.decoding import LN2
from ..theory.precoding import Precoding
from ..theory.table import Axis, Constant
from .features import TINY, Exposure, effective_gain, log_risk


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


@stored_as("CalibratedPolicy")
@dataclass(frozen=True, eq=False)
class CalibratedPolicy:
    """`cells` has a row for each pair of nodes of both axes, and the columns of `Cells`."""

    link: WiretapLink
    num_subcarriers: int
    exposure: Exposure
    gain_weight: float
    log_gain: Axis
    log_risk: Axis
    cells: Array
    beamformer: Beamform | None = None

    def allocate(
        self,
        h_estimate: T,
        no_bob: T | None,
        no_eve: T | None,
        xp: ArrayOps,
        beams: Precoding | None = None,
    ) -> Allocation:
        for name, no in (("no_bob", no_bob), ("no_eve", no_eve)):
            if no is not None:
                raise InputError(
                    f"{name} cannot be given with a calibrated design, whose certificate holds at "
                    "the link's own SNRs only; calibrate a link for each SNR"
                )
        return self.choose(h_estimate, xp, beams)[0]

    def choose(
        self, h_estimate: Tensor, xp: ArrayOps, beams: Precoding | None = None
    ) -> tuple[Allocation, Tensor]:
        """The allocation and the index of the code, for channels [..., F, Nb, M]."""
        self.check_subcarriers(h_estimate.shape[-3])
        beams = beams or beams_for(self.beamformer, h_estimate, xp)
        gain = effective_gain(self.link, h_estimate, beams, xp)
        risk = gain * 0
        if self.log_risk.size > 1:
            exposure = self.exposure(*self.exposure.shares(h_estimate, beams, xp))
            risk = log_risk(exposure, gain, self.gain_weight, xp)
        return self.decide(gain, risk, xp)[:2]

    def decide(self, gain: T, risk: T, xp: ArrayOps) -> tuple[Allocation, T, T]:
        """The allocation, the index of the code and that of the split, from the two features."""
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
        rates = secrecy * self.link.num_streams, redundancy * self.link.num_streams
        return on_off(xp, transmit, threshold, gain, phi, *rates), code, split

    def check_subcarriers(self, found: int) -> None:
        if found != self.num_subcarriers:
            raise InputError(
                f"design was calibrated on {self.num_subcarriers} subcarrier(s), so the channel "
                f"must have as many, got {found}"
            )

    @property
    def used_codes(self) -> list[int]:
        cells = Cells(*self.cells.T)
        return sorted(set(cells.code[cells.rate > 0].astype(int).tolist()))

    @property
    def least_threshold(self) -> float:
        """The threshold of the safest beam."""
        return float(Cells(*self.cells.T).threshold.min())

    @property
    def top_rate(self) -> float:
        """The secrecy rate at ten times the highest gain that calibration saw."""
        cells, gain = Cells(*self.cells.T), 10 * math.exp(self.log_gain.high)
        rates = cells.rate + NUMPY.log1p(cells.snr_per_gain * gain) / LN2
        return float(rates.max()) * self.link.num_streams

    @cached_property
    def _table(self) -> Constant:
        return Constant(self.cells)
