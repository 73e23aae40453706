"""Confidence intervals that hold for rare events and for none."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import betainc, expit, ndtri

from ..common.checks import Array

MAX_WEIGHT = 10  # of a block under importance sampling, in which one draw in ten is a plain one
_ENOUGH_LEAKS = 10  # equally weighted ones, from which the size of an unseen leak can be judged
_UNSEEN_LEAK = 4  # its size, in typical leaks


@lru_cache(maxsize=4096)
def beta_quantile(a: float, b: float, level: float) -> float:
    """The point below which a Beta(a, b) variable falls with the probability `level`.

    SciPy's `betaincinv` gives NaN for large counts before version 1.17, and in 1.17 twice the right
    value at (1000, 1e9). So the distribution function is inverted here, over the log-odds.
    """
    if not (0 < a < math.inf and 0 < b < math.inf):
        raise ArithmeticError(f"a beta law's parameters must be finite and positive, got {a}, {b}")
    if min(a, b) > 1e9:  # the normal law is then right to 1e-4 standard deviations
        return float(a + ndtri(level) * math.sqrt(a * b / (a + b))) / (a + b)
    # `brentq` raises if it meets a NaN or does not converge.
    return float(expit(brentq(lambda x: betainc(a, b, expit(x)) - level, -750, 40, xtol=1e-15)))


class Estimate(NamedTuple):
    """A simulated figure. `float(estimate)` is its mean.

    Attributes:
        mean: The mean of the samples.
        low, high: The ends of its 95% confidence interval.
    """

    mean: float
    low: float
    high: float

    def __float__(self) -> float:
        return self.mean

    def __str__(self) -> str:
        return f"{self.mean:.4g} (95% interval {self.low:.4g} to {self.high:.4g})"


def estimate(samples: Array, bound: float) -> Estimate:
    """The mean of samples in [0, bound], with its 95% interval."""
    count, total, squares = samples.size, float(samples.sum()), float(np.square(samples).sum())
    return Estimate(total / count, *mean_interval(count, total, squares, float(bound)))


def mean_interval(count: int, total: float, squares: float, bound: float) -> tuple[float, float]:
    """A 95% interval for the mean of `count` samples in [0, bound], from their sums.

    For each limit one more sample is placed at that end of the range, as Gaffke's bound does, and
    the Dirichlet-weighted mean of all samples is matched by a beta law. For samples that are only
    0 or `bound` this is the Clopper–Pearson interval; for many samples it is the normal one.
    """
    if bound == 0:
        return 0.0, 0.0
    limits = []
    for extra, level in ((0.0, 0.025), (1.0, 0.975)):
        mean = min((total / bound + extra) / (count + 1), 1.0)
        variance = ((squares / bound**2 + extra) / (count + 1) - mean**2) / (count + 2)
        limit = mean
        if variance > 0 and mean < 1:
            size = max(mean * (1 - mean) / variance - 1, count + 1)
            limit = beta_quantile(mean * size, (1 - mean) * size, level)
        limits.append(bound * limit)
    # With a mean far below one event, a beta quantile can land on the wrong side of it.
    return min(limits[0], total / count), max(limits[1], total / count)


def weighted_interval(count: int, total: float, squares: float) -> tuple[float, float]:
    """A 95% interval for a leakage, from sums of weight·leakage over `count` sent blocks.

    It is `mean_interval`. The largest possible sample, `MAX_WEIGHT`, would hide any rare leakage,
    so once there are enough leaks a few times their typical size takes its place.
    """
    if count == 0:
        return 0.0, 1.0
    bound: float = MAX_WEIGHT
    if squares > 0 and total**2 >= _ENOUGH_LEAKS * squares:
        bound = min(bound, _UNSEEN_LEAK * squares / total)
    low, high = mean_interval(count, total, squares, bound)
    return min(low, 1.0), min(high, max(1.0, total / count))
