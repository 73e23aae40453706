"""What secrecy costs: the redundancy rate of every power split, and the least useful SNR.

A power split is named by its `position` in [0, 1], which is linear in ln(φ/(1 − φ + κ)). The rate
is smooth in it even where a trace of artificial noise blinds a strong Eve: κ is her noise level.
Tables have a row for each `log_no_eve`. When Eve's noise is the link's own they have a single row,
and `log_no_eve` may be `None`.
"""

import math

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import convolve1d, maximum_filter
from scipy.special import ndtri

from ..backend import NUMPY
from ..backend.protocol import ArrayOps, T
from ..common.checks import Array
from ..link import WiretapLink, fixed_split, message_rate
from ..theory.decoding import snr_for_margin
from ..theory.leakage import signed_redundancy_rate
from ..theory.numerics import maximize
from ..theory.table import CONSTANT, Axis, Table

# Power fractions run from 1e-6 to 1, or to 1 − 1e-6 against a noiseless Eve.
_LOG_ODDS_LIMIT = math.log(1e6)  # from δ = 0.5 up, this floor on φ can set a threshold near zero
# Eve's SNR from 100 dB down to −40 dB.
EVE_NOISE = Axis(math.log(1e-10), math.log(1e4), 113)
# The grids of the search for the best position.
POSITION_GRIDS = (49, 9, 9, 9, 9)


class RedundancyTable:
    """The tables of `link`, for its own Eve or, with `eve_per_block`, for all of `EVE_NOISE`."""

    def __init__(self, link: WiretapLink, eve_per_block: bool) -> None:
        self.link, self.eve_per_block = link, eve_per_block
        # The decoding margin at which Bob's error probability is `max_error`.
        self.min_margin = abs(float(ndtri(link.max_error)))
        # Without a leakage limit Eve does not matter, and any finite noise lets φ reach 1.
        no = 1.0 if link.max_leakage == 1 else link.no_eve
        log_no = math.log(no) if no else -math.inf
        self.eve_noise = EVE_NOISE if eve_per_block else Axis(log_no, log_no, 1)
        self._rates = self._tabulate_rates()
        self._thresholds = self._tabulate_thresholds()

    def power_fraction(self, log_no_eve: T | None, position: T, xp: ArrayOps = NUMPY) -> T:
        """φ at `position`, rounded down: less power on the beam never leaks more."""
        ones, antennas = xp.ones_like(position), self.link.num_eve_ant
        if fixed := fixed_split(self.link):
            rounds_up = xp.epsilon(position) > 1e-10 and fixed < float(np.float32(fixed))
            return ones * (fixed * (1 - xp.epsilon(position)) if rounds_up else fixed)
        noiseless = self.eve_noise.low == -math.inf
        kappa: T | float
        top: T | float
        if noiseless:
            kappa, top = 0.0, _LOG_ODDS_LIMIT
        elif self.eve_per_block and log_no_eve is not None:
            tops = xp.log1p(antennas * xp.exp(-log_no_eve))
            kappa, top = xp.exp(-tops), tops
        else:
            top = math.log1p(antennas * math.exp(-self.eve_noise.low))
            kappa = math.exp(-top)
        log_odds = position * (top + _LOG_ODDS_LIMIT) - _LOG_ODDS_LIMIT
        phi = (1 + kappa) * (1 - 4 * xp.epsilon(position)) / (1 + xp.exp(-log_odds))
        return phi if noiseless else xp.where(position < 1, phi, ones)

    def redundancy_rate(self, log_no_eve: T | None, position: T, xp: ArrayOps = NUMPY) -> T:
        """R_e at `position`, never below the exact value."""
        return xp.maximum(xp.zeros_like(position) + self._rates(log_no_eve, position, xp), 0.0)

    def least_snr(self, log_no_eve: Array, position: Array) -> Array:
        """The gain/no_bob above which this split carries a secret: any at all, or the message."""
        rate = self.redundancy_rate(log_no_eve, position) + message_rate(self.link)
        snr = snr_for_margin(self.min_margin, self.link.blocklength, rate)
        return snr / self.power_fraction(log_no_eve, position)

    def threshold_snr(self, log_no_eve: T | None, xp: ArrayOps = NUMPY) -> T | float:
        """The least `least_snr` of any split: the adaptive threshold in units of no_bob."""
        snr = self._thresholds(log_no_eve, None, xp)
        return max(snr, 0.0) if isinstance(snr, float) else xp.maximum(snr, 0.0)

    def _tabulate_thresholds(self) -> Table:
        rows = self.eve_noise.refined(8)
        log_no_eve = rows.nodes
        position = maximize(
            lambda position: -self.least_snr(log_no_eve[:, None], position),
            np.zeros_like(log_no_eve),
            1,
            (*POSITION_GRIDS, 9, 9),
        )
        return Table(rows, CONSTANT, self.least_snr(log_no_eve, position)[:, None])

    def _tabulate_rates(self) -> Table:
        positions = CONSTANT if fixed_split(self.link) else Axis(0.0, 1.0, 129)
        rates = self._solve(positions.nodes)
        # Only a kink keeps the error this high. One row is cheap enough to refine.
        while not self.eve_per_block and positions.size < 2000 and not self._is_resolved(rates):
            positions = positions.refined(2)
            rates = np.insert(rates, range(1, rates.size), self._solve(positions.nodes[1::2])[0], 1)
        # The spline through all nodes is closer than the one through half of them, whose error is
        # known. Adding that error, and the most that the table's cubics can lose, keeps it safe.
        factors = (4, 4 if self.eve_per_block else 8)
        fine = _upsample(rates, factors, 7)
        margin = _upsample(_spline_error(rates), factors, 1) + 1e-9 * np.abs(fine)
        for axis in np.flatnonzero(np.array(fine.shape) > 1):
            fourth = convolve1d(fine, [1, -4, 6, -4, 1], axis)
            inner = np.clip(np.arange(fine.shape[axis]), 2, fine.shape[axis] - 3)
            margin = margin + np.abs(np.take(fourth, inner, axis)) / 16
        fine += margin
        return Table(self.eve_noise.refined(factors[0]), positions.refined(factors[1]), fine)

    def _is_resolved(self, rates: Array) -> bool:
        nearby = maximum_filter(np.abs(rates), (1, rates.shape[1] // 16 + 1))
        # A proven rate has a margin of its own, which dwarfs a thousandth of a bit in a block.
        slack = 1e-3 / self.link.blocklength if self.link.leakage_model == "proven" else 0.0
        return bool(np.all(_spline_error(rates) <= 1e-6 * nearby + slack))

    def _solve(self, positions: Array) -> Array:
        log_no_eve = self.eve_noise.nodes[:, None]
        phi = self.power_fraction(log_no_eve, positions + np.zeros_like(log_no_eve))
        return signed_redundancy_rate(self.link, phi, np.exp(log_no_eve))


def _spline_error(rates: Array) -> Array:
    """How far a spline through every second node misses, at or next to each node."""
    return maximum_filter(np.abs(_upsample(rates[::2, ::2], (2, 2), 7) - rates), 3)


def _upsample(values: Array, factors: tuple[int, int], degree: int) -> Array:
    for axis, factor in enumerate(factors):
        size = values.shape[axis]
        if size > 1:
            spline = make_interp_spline(np.arange(size), values, k=degree, axis=axis)
            values = spline(np.arange((size - 1) * factor + 1) / factor)
    return values
