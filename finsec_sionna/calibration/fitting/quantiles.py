"""The law of a sample given one feature, as weighted nodes that crowd in its upper tail."""

import math

import numpy as np
from scipy.special import expit

from ...common.checks import Array

_NODES = 48
_MAX_BINS = 24
_ROWS_IN_A_BIN = 1000
_SCALE_ROWS_IN_A_BIN, _ROWS_TO_SPLIT = 2500, 1400
_TAIL_ROWS_IN_A_BIN = 60


def upper_tail(feature: Array, values: Array, at: Array, level: float) -> tuple[Array, Array]:
    """Nodes [at, column, node] and their weights, for `values` [row, column] given `feature`.

    A line and narrow bins find how the bulk of the values moves with the feature, and wider bins
    how far the top tenth reaches beyond it. What is left is pooled in bins wide enough to show the
    tail at the probability `level`. So the feature is used even when the draws would fill a single
    bin at that level.
    """
    order = np.argsort(feature)
    feature, values = feature[order], values[order].astype(float)
    centred, span = feature - feature.mean(), feature[-1] - feature[0]
    slope = _slope(centred, values) if span > 1e-5 else np.zeros(values.shape[1])
    values = values - centred[:, None] * slope
    count = len(feature) if span > 1e-5 else 0

    bulk_bins = _Bins(feature, count // _ROWS_IN_A_BIN, refined=True)
    bulk = bulk_bins.quantiles(values, np.array([0.9]))
    values = values - bulk_bins.interpolate(bulk, feature)[..., 0]

    # One bin for all would let a few exposed beams set the scale for the safe ones too.
    fewest = 2 if count >= _ROWS_TO_SPLIT else 1
    scale_bins = _Bins(feature, max(count // _SCALE_ROWS_IN_A_BIN, fewest), refined=True)
    top_tenth = scale_bins.quantiles(values, np.linspace(0.905, 0.995, 10))
    scale = np.maximum(top_tenth.mean(axis=-1, keepdims=True), 1e-3)
    values = np.where(values > 0, values / scale_bins.interpolate(scale, feature)[..., 0], values)

    tail_bins = _Bins(feature, int(count * min(level / _TAIL_ROWS_IN_A_BIN, 1 / _ROWS_IN_A_BIN)))
    log_odds = np.linspace(-3, math.log(2 * len(feature) / tail_bins.count), _NODES)
    edges = np.r_[0, expit((log_odds[1:] + log_odds[:-1]) / 2), 1]
    tail, weights = tail_bins.quantiles(values, expit(log_odds)), np.diff(edges)
    tail = tail_bins.interpolate(tail, at)
    tail = np.where(tail > 0, tail * scale_bins.interpolate(scale, at), tail)
    if np.ptp(tail, axis=-1).max() < 1e-5:  # the feature tells all
        tail, weights = tail[..., :1], np.ones(1)
    trend = (at - feature.mean())[:, None, None] * slope[:, None]
    return trend + bulk_bins.interpolate(bulk, at) + tail, weights


def _slope(centred: Array, values: Array) -> Array:
    """Least squares, steadied by the high values of the outer thirds: deep fades would sway it."""
    slope, third = centred @ values / (centred @ centred), max(len(centred) // 3, 1)
    ends = slice(0, third), slice(-third, None)
    run = centred[ends[1]].mean() - centred[ends[0]].mean()
    for _ in range(3):
        low, high = (np.quantile(values[e] - centred[e, None] * slope, 0.9, axis=0) for e in ends)
        slope = slope + (high - low) / run
    return slope


class _Bins:
    """Equally full bins of a sorted feature.

    If `refined`, the lowest is halved twice: against a strong Eve, only the blocks with the
    very lowest risk can be sent.
    """

    def __init__(self, feature: Array, count: int, refined: bool = False) -> None:
        count = min(max(count, 1), _MAX_BINS)
        self._edges = [index * len(feature) // count for index in range(1, count)]
        if refined and self._edges:
            self._edges[:0] = self._edges[0] // 4, self._edges[0] // 2
        self.count = len(self._edges) + 1
        self._centres = [np.median(part) for part in np.split(feature, self._edges)]

    def quantiles(self, values: Array, levels: Array) -> Array:
        """[bin, column, level]."""
        parts = (np.sort(part.T) for part in np.split(values, self._edges))
        return np.array([part[:, (levels * part.shape[1]).astype(int)] for part in parts])

    def interpolate(self, by_bin: Array, feature: Array) -> Array:
        """Linear between the centres of the bins, and constant beyond them."""
        place = np.interp(feature, self._centres, np.arange(self.count))
        low = place.astype(int)
        share = (place - low)[:, None, None]
        return (1 - share) * by_bin[low] + share * by_bin[np.minimum(low + 1, self.count - 1)]
