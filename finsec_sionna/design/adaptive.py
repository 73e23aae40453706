"""The adaptive scheme: the best power split and rates for each block's SNR."""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

from .._checks import Array
from ..theory.decoding import moments, spread
from ..theory.numerics import maximize
from ..theory.table import CONSTANT, NUMPY, Axis, Table
from .allocation import Allocation, on_off
from .redundancy import SPLIT_GRIDS, SecrecyCost

# Rounding moves a rate by less than this many machine epsilons; rates back off by as much.
ROUNDING = 32


class AdaptivePolicy:
    """Only the split is tabulated. The rates follow from it, so both limits hold between nodes."""

    def __init__(self, cost: SecrecyCost) -> None:
        self._cost = cost
        rows = cost.rows
        # Columns are ln(gain/no_bob − its threshold).
        columns = Axis(math.log(1e-8), math.log(1e14), 169 if cost.any_eve else 337)
        if cost.link.num_tx_ant == 1:
            self._splits = Table(CONSTANT, CONSTANT, np.ones((1, 1)))
        else:
            splits = [self._best_splits(row, columns) for row in rows.nodes]
            self._splits = split_table(rows, columns, np.array(splits))
            if not cost.any_eve:
                self._splits = self._sharpened(self._splits)

    def allocate(self, gain: Any, no_bob: Any, row: Any, xp: Any = NUMPY) -> Allocation:
        cost = self._cost
        snr, least = gain / no_bob, cost.threshold_snr(row, xp)
        column = xp.log(xp.maximum(snr - least, 1e-8))
        split = xp.clip(self._splits(row, column, xp) + xp.zeros_like(snr), 0.0, 1.0)
        phi, rate, redundancy, _ = rates_at(cost, snr, row, split, xp, adapt=True)
        threshold = least * no_bob
        return on_off(xp, (gain > threshold) & (rate > 0), threshold, gain, phi, rate, redundancy)

    def _best_splits(self, row: Array, columns: Axis) -> Array:
        return maximize(lambda split: self._score(row, columns, split), 0, 1, SPLIT_GRIDS)

    def _sharpened(self, table: Table) -> Table:
        """A finer row that follows the best split where it has a kink or jumps between peaks."""
        row, columns = table.rows.low, table.columns.refined(16)
        nodes, cell = table.values[0], np.arange(columns.size) // 16
        options = [table(row, columns.nodes, NUMPY), nodes[cell], nodes.take(cell + 1, mode="clip")]
        splits = np.clip(np.stack(options, axis=-1), 0, 1)
        score = self._score(row, columns, splits)
        score[:, 0] += 1e-7 * np.abs(score[:, 0])  # a tie goes to the smooth curve
        best = np.take_along_axis(splits, np.argmax(score, axis=-1)[:, None], -1)
        return split_table(table.rows, columns, best.T)

    def _score(self, row: Any, columns: Axis, split: Array) -> Array:
        cost = self._cost
        snr = cost.threshold_snr(row) + np.exp(columns.nodes)[:, None]
        _, rate, _, z = rates_at(cost, snr, row, split, NUMPY, adapt=True)
        # Just above the threshold no node of a coarse grid has a positive rate. There the search
        # is led to the split that comes closest.
        shortfall = np.minimum(snr - cost.least_snr(row, split), 0)
        return np.where(rate > 0, rate * ndtr(z), shortfall)


def rates_at(
    cost: SecrecyCost, snr: Any, row: Any, split: Any, xp: Any, adapt: bool
) -> tuple[Any, Any, Any, Any]:
    """φ, R_s, R_e and Bob's margin z at `snr` = gain/no_bob. R_s < 0 where none is feasible.

    R_s is the largest that `max_error` allows or, with `adapt`, the one with the most throughput.
    """
    slack = ROUNDING * xp.epsilon(split)
    phi = cost.power_fraction(row, split, xp)
    redundancy = cost.redundancy_rate(row, split, xp) * (1 + slack)
    mean, variance = moments(phi * snr, xp=xp)
    room, unit = mean * (1 - slack) - redundancy, spread(variance, cost.link.blocklength, xp)
    z = cost.min_margin
    if adapt:
        z = xp.maximum(_best_margin()(None, xp.log(xp.maximum(room / unit, 1.0)), xp), z)
    return phi, room - z * unit, redundancy, z


def split_table(rows: Axis, columns: Axis, splits: Array) -> Table:
    """A table of splits in which rounding cannot turn "no artificial noise" into a trace of it."""
    return Table(rows, columns, np.where(splits > 1 - 1e-9, 1 + 1e-5, splits))


@cache
def _best_margin() -> Table:
    """The z that maximizes (a − z)·Φ(z), against ln a. It solves a = z + Φ(z)/Φ′(z)."""
    z = np.linspace(-0.2, 5.5, 600)
    log_a = np.log(z + ndtr(z) * math.sqrt(2 * math.pi) * np.exp(z * z / 2))
    columns = Axis(0.0, 14.0, 1401)
    return Table(CONSTANT, columns, CubicSpline(log_a, z)(columns.nodes)[None])
