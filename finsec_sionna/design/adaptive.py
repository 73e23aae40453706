"""The adaptive scheme: the best power split and rates for each block's SNR."""

import math

import numpy as np
from scipy.special import ndtr

from ..backend.protocol import ArrayOps, T
from ..common.checks import Array
from ..link import fixed_split
from ..theory.numerics import maximize
from ..theory.table import CONSTANT, Axis, Table
from .allocation import Allocation, on_off
from .rates import position_table, rates_at
from .redundancy import POSITION_GRIDS, RedundancyTable


class AdaptiveTables:
    """Tables of the best split. The rates follow from it, so both limits hold between nodes."""

    def __init__(self, redundancy: RedundancyTable) -> None:
        self._redundancy = redundancy
        # ln(gain/no_bob − its threshold)
        log_excess = Axis(math.log(1e-8), math.log(1e14), 169 if redundancy.eve_per_block else 337)
        if fixed_split(redundancy.link):
            self._positions = Table(CONSTANT, CONSTANT, np.ones((1, 1)))
        else:
            rows = redundancy.eve_noise
            positions = [self._best_positions(log_no_eve, log_excess) for log_no_eve in rows.nodes]
            self._positions = position_table(rows, log_excess, np.array(positions))
            if not redundancy.eve_per_block:
                self._positions = self._sharpened(self._positions)

    def allocate(self, gain: T, no_bob: T, log_no_eve: T | None, xp: ArrayOps) -> Allocation:
        snr, least = gain / no_bob, self._redundancy.threshold_snr(log_no_eve, xp)
        log_excess = xp.log(xp.maximum(snr - least, 1e-8))
        position = xp.zeros_like(snr) + self._positions(log_no_eve, log_excess, xp)
        position = xp.clip(position, 0.0, 1.0)
        rates = rates_at(self._redundancy, snr, log_no_eve, position, xp, adapt=True)
        threshold = no_bob * least
        transmit = xp.logical_and(gain > threshold, rates.secrecy > 0)
        return on_off(xp, transmit, threshold, gain, *rates.settings)

    def _best_positions(self, log_no_eve: Array, log_excess: Axis) -> Array:
        return maximize(
            lambda position: self._score(log_no_eve, log_excess, position), 0, 1, POSITION_GRIDS
        )

    def _sharpened(self, table: Table) -> Table:
        """A finer row that follows the best split where it has a kink or jumps between peaks."""
        log_no_eve, log_excess = table.rows.nodes[0], table.columns.refined(16)
        nodes, cell = table.values[0], np.arange(log_excess.size) // 16
        options = [table(None, log_excess.nodes), nodes[cell], nodes.take(cell + 1, mode="clip")]
        positions = np.clip(np.stack(options, axis=-1), 0, 1)
        score = self._score(log_no_eve, log_excess, positions)
        score[:, 0] += 1e-7 * np.abs(score[:, 0])  # a tie goes to the smooth curve
        best = np.take_along_axis(positions, np.argmax(score, axis=-1)[:, None], -1)
        return position_table(table.rows, log_excess, best.T)

    def _score(self, log_no_eve: Array, log_excess: Axis, position: Array) -> Array:
        redundancy = self._redundancy
        snr = redundancy.threshold_snr(log_no_eve) + np.exp(log_excess.nodes)[:, None]
        rates = rates_at(redundancy, snr, log_no_eve, position, adapt=True)
        if redundancy.link.num_secret_bits:
            return np.asarray(rates.margin)
        # Just above the threshold no node of a coarse grid has a positive rate. There the search
        # is led to the split that comes closest.
        shortfall = np.minimum(snr - redundancy.least_snr(log_no_eve, position), 0)
        return np.where(rates.secrecy > 0, rates.secrecy * ndtr(rates.margin), shortfall)
