"""The non-adaptive scheme: one threshold, power split and pair of rates for all blocks."""

import math
from typing import NamedTuple

import numpy as np

from ..backend.protocol import ArrayOps, T
from ..common.checks import Array
from ..link import fixed_split, message_rate
from ..theory.bob import log_mass_and_error
from ..theory.gain_law import gain_law
from ..theory.numerics import maximize
from ..theory.table import CONSTANT, Axis, Table
from .allocation import Allocation, on_off
from .rates import position_table, rates_at
from .redundancy import POSITION_GRIDS, RedundancyTable


class _Effort(NamedTuple):
    """The sizes of the successive grids of both searches, and of Bob's quadrature."""

    position_grids: tuple[int, ...]
    threshold_grids: tuple[int, ...]
    quadrature_nodes: int


_PRECISE = _Effort(POSITION_GRIDS, threshold_grids=(17, 17, 17), quadrature_nodes=32)
# A table needs many solutions but less of each: the optimum is flat, so a small miss costs next to
# no throughput.
_QUICK = _Effort(position_grids=(13, 7, 7), threshold_grids=(7, 7, 7, 7, 5), quadrature_nodes=10)
# From δ = 0.5 up, R_e can reach 0. An optimum on that kink is not flat, and needs a finer search.
_KINKED = _QUICK._replace(position_grids=(25, 7, 7, 7, 7, 7))


class NonadaptiveTables:
    """The optimum for one `no_bob` or, if that is `None`, a table over Bob's noise variance.

    The split and the threshold are tabulated. The rates follow from them, so both limits hold
    between nodes.
    """

    def __init__(self, redundancy: RedundancyTable, no_bob: float | None) -> None:
        self._redundancy, self._bob_per_block = redundancy, no_bob is None
        rows, link = redundancy.eve_noise, redundancy.link
        law = gain_law(link)
        self._mean_gain, self._width = law.mean, law.mean / law.deviation
        kinked = link.max_leakage >= 0.5
        # The threshold can then be 0 too, and the columns need another SNR to centre on.
        self._floor = 0.03 if kinked else 0.0
        if no_bob is None:
            # The optimum turns quickly where the adaptive threshold crosses Bob's mean gain, in
            # a band that narrows with its spread. Columns crowd there; see `_headroom`.
            width = self._width
            size = 41 if redundancy.eve_per_block and not kinked else 97
            columns = Axis(-math.asinh(6 * width), math.asinh(42 * width), size)
            scale = law.mean * np.exp(-np.sinh(columns.nodes) / width)
            noise = [scale / (redundancy.threshold_snr(x) + self._floor) for x in rows.nodes]
        else:
            columns, noise = CONSTANT, [np.array([no_bob])]
        effort = _PRECISE if not redundancy.eve_per_block else _KINKED if kinked else _QUICK
        solve = _solve_for_message if link.num_secret_bits else _solve
        solutions = [
            solve(redundancy, *each, effort) for each in zip(rows.nodes, noise, strict=True)
        ]
        positions, excesses = np.moveaxis(np.array(solutions), 1, 0)
        self._positions = position_table(rows, columns, positions)
        self._log_excess = Table(rows, columns, np.log(excesses))

    def allocate(self, gain: T, no_bob: T, log_no_eve: T | None, xp: ArrayOps) -> Allocation:
        zeros, least = xp.zeros_like(no_bob), self._redundancy.threshold_snr(log_no_eve, xp)
        headroom = self._headroom(least, no_bob, xp) if self._bob_per_block else None
        position = xp.clip(zeros + self._positions(log_no_eve, headroom, xp), 0.0, 1.0)
        threshold = no_bob * least + xp.exp(zeros + self._log_excess(log_no_eve, headroom, xp))
        # A message's threshold is the least that works, so the block's own gain has the last word.
        snr = (gain if self._redundancy.link.num_secret_bits else threshold) / no_bob
        rates = rates_at(self._redundancy, snr, log_no_eve, position, xp, adapt=False)
        transmit = xp.logical_and(gain >= threshold, rates.secrecy > 0)
        return on_off(xp, transmit, threshold, gain, *rates.settings)

    def _headroom(self, least_snr: T | float, no_bob: T, xp: ArrayOps) -> T:
        """How far Bob's mean gain lies above the adaptive threshold, on the columns' scale."""
        log_ratio = math.log(self._mean_gain) - xp.log(no_bob * (least_snr + self._floor))
        return xp.asinh(self._width * log_ratio)


def _solve(
    redundancy: RedundancyTable, log_no_eve: Array, no_bob: Array, effort: _Effort
) -> tuple[Array, Array]:
    """For each `no_bob`, the best split and how far its threshold lies above the adaptive one."""
    link, no = redundancy.link, no_bob[:, None, None]

    def log_throughput(position: Array, threshold: Array) -> Array:
        rates = rates_at(redundancy, threshold / no, log_no_eve, position, adapt=False)
        secrecy = np.maximum(rates.secrecy, 1e-300)
        snr_per_gain, rate = rates.power_fraction / no, secrecy + rates.redundancy
        log_mass, error = log_mass_and_error(
            link, threshold, snr_per_gain, rate, effort.quadrature_nodes
        )
        return np.log(secrecy) + (log_mass + np.log1p(-error))

    def best_threshold(position: Array) -> Array:
        """Searched as the log of its excess over the least feasible one: every node is feasible."""
        least = redundancy.least_snr(log_no_eve, position) * no
        span = math.log(0.005), math.log(2 * gain_law(link).mean + 6)
        log_excess = maximize(
            lambda x: log_throughput(position, least + np.exp(x)), *span, effort.threshold_grids
        )
        return least + np.exp(log_excess)[..., None]

    def score(position: Array) -> Array:
        return log_throughput(position[..., None], best_threshold(position[..., None]))[..., 0]

    position = np.ones_like(no_bob)
    if not fixed_split(link):
        position = maximize(score, 0 * position, 1, effort.position_grids)
    threshold = best_threshold(position[:, None, None])[:, 0, 0]
    return position, np.maximum(threshold - redundancy.threshold_snr(log_no_eve) * no_bob, 1e-3)


def _solve_for_message(
    redundancy: RedundancyTable, log_no_eve: Array, no_bob: Array, effort: _Effort
) -> tuple[Array, Array]:
    """The solution with the least loss. A packet is sent whenever `max_error` allows it."""
    link, law, no = redundancy.link, gain_law(redundancy.link), no_bob[:, None]

    def score(position: Array) -> Array:
        """The log-odds of delivery. Where no split loses anything, the lowest threshold wins."""
        threshold = redundancy.least_snr(log_no_eve, position) * no
        snr_per_gain = redundancy.power_fraction(log_no_eve, position) / no
        rate = redundancy.redundancy_rate(log_no_eve, position) + message_rate(link)
        log_mass, error = log_mass_and_error(
            link, threshold, snr_per_gain, rate, effort.quadrature_nodes
        )
        loss = law.cdf(threshold) + law.tail(threshold) * error
        log_odds = log_mass + np.log1p(-error) - np.log(loss + 1e-13)
        return log_odds - 1e-3 * np.log(threshold)

    position = np.ones_like(no_bob)
    if not fixed_split(link):
        position = maximize(score, 0 * position, 1, POSITION_GRIDS)
    least = redundancy.threshold_snr(log_no_eve)
    excess = np.maximum(redundancy.least_snr(log_no_eve, position) - least, 1e-7 * least)
    return position, excess * no_bob
