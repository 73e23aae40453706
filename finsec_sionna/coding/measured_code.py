"""A code as the design sees it: its size and its measured block error rate."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression
from scipy.special import ndtr, ndtri

from ..common import checks as check
from ..common.checks import Array
from ..common.records import stored_as
from ..link import WiretapLink
from ..theory.intervals import beta_quantile
from ..theory.modulation import Points, Qam, Shaped, bits_per_symbol


@stored_as("MeasuredCode")
@dataclass(frozen=True, kw_only=True)
class MeasuredCode:
    """One of a design's `codes`: its size, and its errors as counted on the AWGN channel.

    Attributes:
        num_info_bits: k, secret and random bits together.
        num_bits_per_symbol: 2, 4, 6 or 8; with your own constellation, 1 to 8.
        snr_db: The measured values of Es/N0, rising.
        block_errors, num_blocks: The counts at each of them.
        levels: The levels of one axis of a shaped constellation, or else `None`.
        points: The real and imaginary part of each point of your own constellation, at a mean power
            of 1, or else `None`.
    """

    num_info_bits: int
    num_bits_per_symbol: int
    snr_db: tuple[float, ...]
    block_errors: tuple[int, ...]
    num_blocks: tuple[int, ...]
    levels: tuple[float, ...] | None = None
    points: tuple[tuple[float, float], ...] | None = field(default=None, repr=False)

    @property
    def modulation(self) -> Qam:
        """What to pass as `num_bits_per_symbol` to get the formulas for the levels of this code.

        The formulas refuse your own points. Leave the argument out, as the design does for Eve.
        """
        if self.points:
            return Points(self.points)
        return Shaped(self.levels) if self.levels else self.num_bits_per_symbol

    @property
    def constellation(self) -> Any:
        """The points as a Sionna `Constellation`, for a `Mapper` or a `Demapper`."""
        from .constellation import sionna_constellation  # which loads Sionna

        return sionna_constellation(self.modulation, {})

    def block_error_rate(self, snr_db: ArrayLike) -> Array:
        """A falling fit to the counts: 1 below them, and never lower than their last value."""
        return self._fitted_error(check.array("snr_db", snr_db, -1000, 1000), falls_on=False)

    def _error_on(self, link: WiretapLink, snr_db: Array) -> Array:
        """The error rate that a design for `link` expects.

        A fixed message mostly arrives far above the measured SNRs. Their last value would put a
        floor under its loss and make all codes look alike there, so the curve keeps falling.
        """
        return self._fitted_error(np.clip(snr_db, -1000, 1000), bool(link.num_secret_bits))

    def _fitted_error(self, snr_db: Array, falls_on: bool) -> Array:
        """The error rate, interpolated linearly in Φ⁻¹.

        If the curve `falls_on` beyond the last measured SNR, it does so at its mean slope.
        """
        errors, blocks = np.array(self.block_errors), np.array(self.num_blocks)
        rates = isotonic_regression((errors + 0.5) / (blocks + 1), weights=blocks, increasing=False)
        z = ndtri(rates.x)
        fitted = np.interp(snr_db, self.snr_db, z, left=np.inf)
        if falls_on:
            slope = np.ptp(z) / (np.ptp(self.snr_db) or 1)
            fitted = fitted - slope * np.maximum(snr_db - self.snr_db[-1], 0)
        return ndtr(fitted)

    def _worse_by(self, loss_db: float) -> "MeasuredCode":
        """A copy of this code that needs `loss_db` more SNR for each error rate."""
        return replace(self, snr_db=tuple(x + loss_db for x in self.snr_db))

    def _block_error_limit(self, snr_db: Array) -> Array:
        """The 95% upper limit on the error rate, which falls as `block_error_rate` does."""
        return ndtr(np.interp(snr_db, self.snr_db, ndtri(self._upper_limits()), left=np.inf))

    def _upper_limits(self) -> Array:
        counts = zip(self.block_errors, self.num_blocks, strict=True)
        upper = [beta_quantile(errors + 1, max(n - errors, 0.5), 0.95) for errors, n in counts]
        return np.maximum.accumulate(upper[::-1])[::-1]


def measured_code(k: int, qam: Qam, points: Iterable[tuple[float, int, int]]) -> MeasuredCode:
    """A `MeasuredCode` from the SNR in dB, the errors and the blocks of each measurement."""
    snr_db, errors, blocks = zip(*points, strict=True)
    return MeasuredCode(
        num_info_bits=k,
        num_bits_per_symbol=bits_per_symbol(qam),
        snr_db=snr_db,
        block_errors=errors,
        num_blocks=blocks,
        levels=qam.levels if isinstance(qam, Shaped) else None,
        points=qam.coordinates if isinstance(qam, Points) else None,
    )


def least_snr_db(code: MeasuredCode, max_error: float) -> float:
    """The SNR from which the 95% upper limit on the error rate is within `max_error`."""
    upper = code._upper_limits()[::-1]
    if upper[0] > max_error:
        return np.inf
    return float(np.interp(ndtri(max_error), ndtri(upper), code.snr_db[::-1]))
