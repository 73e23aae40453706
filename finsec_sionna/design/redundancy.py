"""What secrecy costs: the redundancy rate of every power split, and the least useful SNR.

A power split is named by its position s in [0, 1], which is linear in ln(φ/(1 − φ + κ)). The rate
is smooth in s even where a trace of artificial noise blinds a strong Eve: κ is her noise level.
Tables have a row for each ln(no_eve), or a single row when Eve's noise is fixed.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import convolve1d, maximum_filter
from scipy.special import ndtri

from .._checks import Array
from ..link import WiretapLink
from ..theory.decoding import snr_for_margin
from ..theory.leakage import signed_redundancy_rate
from ..theory.numerics import maximize
from ..theory.table import CONSTANT, NUMPY, Axis, Table

# Power fractions run from 1e-6 to 1, or to 1 − 1e-6 against a noiseless Eve.
_LOG_ODDS_LIMIT = math.log(1e6)
# Eve's SNR from 100 dB down to −40 dB.
EVE_NOISE = Axis(math.log(1e-10), math.log(1e4), 113)
# The grids of the search for the best split.
SPLIT_GRIDS = (49, 9, 9, 9, 9)


@dataclass(frozen=True)
class SecrecyCost:
    """The tables of `link`, for its own Eve or, if `any_eve`, for all of `EVE_NOISE`."""

    link: WiretapLink
    any_eve: bool

    @property
    def rows(self) -> Axis:
        if self.any_eve:
            return EVE_NOISE
        # Without a leakage limit Eve does not matter, and any finite noise lets φ reach 1.
        no = 1.0 if self.link.max_leakage == 1 else self.link.no_eve
        log_no = math.log(no) if no else -math.inf
        return Axis(log_no, log_no, 1)

    @property
    def min_margin(self) -> float:
        """The decoding margin at which Bob's error probability is `max_error`."""
        return abs(float(ndtri(self.link.max_error)))

    def power_fraction(self, row: Any, split: Any, xp: Any = NUMPY) -> Any:
        """φ at position `split`, rounded down: less power on the beam never leaks more."""
        ones = xp.ones_like(split)
        if self.link.num_tx_ant == 1:
            return ones
        if self.rows.low == -math.inf:
            kappa, top = 0.0, _LOG_ODDS_LIMIT
        else:
            # A single row is a plain number, whatever `xp` is.
            ops, row = (xp, row) if self.any_eve else (math, self.rows.low)
            top = ops.log1p(self.link.num_eve_ant * ops.exp(-row))
            kappa = ops.exp(-top)
        log_odds = split * (top + _LOG_ODDS_LIMIT) - _LOG_ODDS_LIMIT
        phi = (1 + kappa) * (1 - 4 * xp.epsilon(split)) / (1 + xp.exp(-log_odds))
        return phi if self.rows.low == -math.inf else xp.where(split < 1, phi, ones)

    def redundancy_rate(self, row: Any, split: Any, xp: Any = NUMPY) -> Any:
        """R_e at position `split`, never below the exact value."""
        return xp.maximum(self._rates(row, split, xp) + xp.zeros_like(split), 0.0)

    def least_snr(self, row: Any, split: Array) -> Array:
        """The gain/no_bob above which this split has a positive secrecy rate."""
        rate = self.redundancy_rate(row, split)
        snr = snr_for_margin(self.min_margin, self.link.blocklength, rate)
        return snr / self.power_fraction(row, split)

    def threshold_snr(self, row: Any, xp: Any = NUMPY) -> Any:
        """The least `least_snr` of any split: the adaptive threshold in units of no_bob."""
        snr = self._thresholds(row, None, xp)
        return xp.maximum(snr, 0.0) if self.any_eve else snr

    @cached_property
    def _thresholds(self) -> Table:
        rows = self.rows.refined(8)
        row = rows.nodes
        zeros = np.zeros_like(row)
        split = maximize(lambda s: -self.least_snr(row[:, None], s), zeros, 1, (*SPLIT_GRIDS, 9, 9))
        return Table(rows, CONSTANT, self.least_snr(row, split)[:, None])

    @cached_property
    def _rates(self) -> Table:
        columns = CONSTANT if self.link.num_tx_ant == 1 else Axis(0.0, 1.0, 129)
        rates = self._solve(columns.nodes)
        # Only a kink keeps the error this high. One row is cheap enough to refine.
        while not self.any_eve and columns.size < 2000 and not _is_resolved(rates):
            columns = columns.refined(2)
            rates = np.insert(rates, range(1, rates.size), self._solve(columns.nodes[1::2])[0], 1)
        # The spline through all nodes is closer than the one through half of them, whose error is
        # known. Adding that error, and the most that the table's cubics can lose, keeps it safe.
        factors = (4, 4 if self.any_eve else 8)
        fine = _upsample(rates, factors, 7)
        margin = _upsample(_spline_error(rates), factors, 1) + 1e-9 * np.abs(fine)
        for axis in np.flatnonzero(np.array(fine.shape) > 1):
            fourth = convolve1d(fine, [1, -4, 6, -4, 1], axis)
            inner = np.clip(np.arange(fine.shape[axis]), 2, fine.shape[axis] - 3)
            margin = margin + np.abs(np.take(fourth, inner, axis)) / 16
        fine += margin
        return Table(self.rows.refined(factors[0]), columns.refined(factors[1]), fine)

    def _solve(self, splits: Array) -> Array:
        row = self.rows.nodes[:, None]
        phi = self.power_fraction(row, splits + np.zeros_like(row))
        return signed_redundancy_rate(self.link, phi, np.exp(row))


def _spline_error(rates: Array) -> Array:
    """How far a spline through every second node misses, at or next to each node."""
    return maximum_filter(np.abs(_upsample(rates[::2, ::2], (2, 2), 7) - rates), 3)


def _is_resolved(rates: Array) -> bool:
    nearby = maximum_filter(np.abs(rates), (1, rates.shape[1] // 16 + 1))
    return bool(np.all(_spline_error(rates) <= 1e-6 * nearby))


def _upsample(values: Array, factors: tuple[int, int], degree: int) -> Array:
    for axis, factor in enumerate(factors):
        size = values.shape[axis]
        if size > 1:
            spline = make_interp_spline(np.arange(size), values, k=degree, axis=axis)
            values = spline(np.arange((size - 1) * factor + 1) / factor)
    return values
