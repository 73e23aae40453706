"""The non-adaptive scheme: one threshold, power split and pair of rates for all blocks."""

import math
from typing import Any

import numpy as np

from .._checks import Array
from ..theory.bob import log_mean_success
from ..theory.numerics import maximize
from ..theory.table import CONSTANT, NUMPY, Axis, Table
from .adaptive import rates_at, split_table
from .allocation import Allocation, on_off
from .redundancy import SPLIT_GRIDS, SecrecyCost

# Grids for the split, grids for the threshold, and quadrature nodes. A table needs many solutions
# but less of each: the optimum is flat, so a small miss costs next to no throughput.
_PRECISE = (SPLIT_GRIDS, (17, 17, 17), 32)
_QUICK = ((13, 7, 7), (7, 7, 7, 7, 5), 10)
# From δ = 0.5 up, R_e can reach 0. An optimum on that kink is not flat, and needs a finer search.
_KINKED = ((25, 7, 7, 7, 7, 7), (7, 7, 7, 7, 5), 10)


class NonadaptivePolicy:
    """The optimum for one `no_bob` or, if that is `None`, a table over Bob's noise variance.

    The split and the threshold are tabulated. The rates follow from them, so both limits hold
    between nodes.
    """

    def __init__(self, cost: SecrecyCost, no_bob: float | None) -> None:
        self._cost, self._any_bob = cost, no_bob is None
        rows, link = cost.rows, cost.link
        kinked = link.max_leakage >= 0.5
        # The threshold can then be 0 too, and the columns need another SNR to centre on.
        self._floor = 0.03 if kinked else 0.0
        if no_bob is None:
            # The optimum turns quickly where the adaptive threshold crosses Bob's mean gain, in
            # a band that narrows as 1/√M. Columns crowd there; see `_column`.
            width = math.sqrt(link.num_tx_ant)
            size = 41 if cost.any_eve and not kinked else 97
            columns = Axis(-math.asinh(6 * width), math.asinh(42 * width), size)
            scale = link.num_tx_ant * np.exp(-np.sinh(columns.nodes) / width)
            noise = [scale / (cost.threshold_snr(row) + self._floor) for row in rows.nodes]
        else:
            columns, noise = CONSTANT, [np.array([no_bob])]
        effort = _PRECISE if not cost.any_eve else _KINKED if kinked else _QUICK
        solutions = [_solve(cost, r, no, *effort) for r, no in zip(rows.nodes, noise, strict=True)]
        splits, excesses = np.moveaxis(np.array(solutions), 1, 0)
        self._splits = split_table(rows, columns, splits)
        self._log_excess = Table(rows, columns, np.log(excesses))

    def allocate(self, gain: Any, no_bob: Any, row: Any, xp: Any = NUMPY) -> Allocation:
        cost, zeros = self._cost, xp.zeros_like(no_bob)
        least = cost.threshold_snr(row, xp)
        column = self._column(least, no_bob, xp) if self._any_bob else None
        split = xp.clip(self._splits(row, column, xp) + zeros, 0.0, 1.0)
        threshold = least * no_bob + xp.exp(self._log_excess(row, column, xp) + zeros)
        phi, rate, redundancy, _ = rates_at(cost, threshold / no_bob, row, split, xp, adapt=False)
        return on_off(xp, (gain >= threshold) & (rate > 0), threshold, gain, phi, rate, redundancy)

    def _column(self, least: Any, no_bob: Any, xp: Any) -> Any:
        m = self._cost.link.num_tx_ant
        return xp.asinh(math.sqrt(m) * (math.log(m) - xp.log((least + self._floor) * no_bob)))


def _solve(
    cost: SecrecyCost,
    row: Array,
    no_bob: Array,
    split_grids: tuple[int, ...],
    gain_grids: tuple[int, ...],
    order: int,
) -> tuple[Array, Array]:
    """For each `no_bob`, the best split and how far its threshold lies above the adaptive one."""
    link, no = cost.link, no_bob[:, None, None]

    def log_throughput(split: Array, threshold: Array) -> Array:
        phi, rate, redundancy, _ = rates_at(cost, threshold / no, row, split, NUMPY, adapt=False)
        rate = np.maximum(rate, 1e-300)
        return np.log(rate) + log_mean_success(link, threshold, phi / no, rate + redundancy, order)

    def best_threshold(split: Array) -> Array:
        """Searched as the log of its excess over the least feasible one: every node is feasible."""
        least = cost.least_snr(row, split) * no
        span = math.log(0.005), math.log(2 * link.num_tx_ant + 6)
        excess = maximize(lambda x: log_throughput(split, least + np.exp(x)), *span, gain_grids)
        return least + np.exp(excess)[..., None]

    def score(split: Array) -> Array:
        return log_throughput(split[..., None], best_threshold(split[..., None]))[..., 0]

    split = np.ones_like(no_bob)
    if link.num_tx_ant > 1:
        split = maximize(score, 0 * split, 1, split_grids)
    threshold = best_threshold(split[:, None, None])[:, 0, 0]
    return split, np.maximum(threshold - cost.threshold_snr(row) * no_bob, 1e-3)
