"""The fixed-sequence test of means of samples in [0, 1].

Candidates are tested in an order that was fixed beforehand, up to the first that fails. However
many there are, one that breaks a limit is passed with at most the level of a single test
(Angelopoulos and others, "Learn then Test"). A candidate has to pass for all limits, so their tests
need not share that level.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.optimize import brentq
from scipy.special import bdtr, ndtri, rel_entr

from ...common.checks import Array

Samples = Sequence[Array]  # of one candidate: for each limit, independent samples in [0, 1]


def fixed_sequence_test(
    candidates: Iterable[Samples], limits: Sequence[float], level: float
) -> tuple[int, Array]:
    """How many candidates pass, and which limits the next one breaks. No later one is read."""
    num_passed = 0
    for samples in candidates:
        if (is_broken := p_values(samples, limits) > level).any():
            return num_passed, is_broken
        num_passed += 1
    return num_passed, np.zeros(len(limits), bool)


def p_values(
    samples: Samples, limits: Sequence[float], scale: float = 1, is_unlucky: bool = False
) -> Array:
    """The `p_value` for each limit, on `scale` times as many like samples.

    If it `is_unlucky`, their sum is three standard deviations higher.
    """
    found = []
    for values, limit in zip(samples, limits, strict=True):
        size = round(len(values) * scale)
        total = mean(values) * size
        total += is_unlucky * 3 * math.sqrt(total + 1)
        found.append(p_value(total / max(size, 1), size, limit))
    return np.array(found)


def mean(values: Array) -> float:
    """The mean, or 0 without any values."""
    return float(values.sum()) / max(len(values), 1)


def p_value(mean: float, count: int, limit: float) -> float:
    """A bound on the chance of so low a `mean` if the expectation were `limit` or more.

    The samples are independent and in [0, 1]. The bound is the lesser of Hoeffding's
    relative-entropy bound and Bentkus's, as in Bates and others, "Distribution-Free,
    Risk-Controlling Prediction Sets".
    """
    if limit >= 1:
        return 0.0
    if not count or mean >= limit:
        return 1.0
    hoeffding = math.exp(-count * (rel_entr(mean, limit) + rel_entr(1 - mean, 1 - limit)))
    return min(hoeffding, math.e * float(bdtr(min(math.ceil(count * mean), count), count, limit)))


def upper_limit(mean: float, count: int, level: float) -> float:
    """The expectation lies above this with a probability of at most `level`."""
    if mean >= 1:
        return 1.0
    return float(brentq(lambda limit: p_value(mean, count, limit) - level, mean, 1, xtol=1e-15))


def provable_mean(limit: float, count: float, level: float) -> float:
    """About the highest mean that passes. It steers a fit, and proves nothing."""
    if limit >= 1:
        return 1.0
    deviations = -float(ndtri(level / math.e))
    return limit * max(1 - deviations * math.sqrt((1 - limit) / (limit * max(count, 1))), 0.05)


def count_to_prove(mean: float, limit: float, level: float) -> float:
    """About the samples with which `mean` is the `provable_mean`."""
    return float(ndtri(level / math.e)) ** 2 * (1 - limit) * limit / (limit - mean) ** 2


def least_count(limit: float, level: float) -> float:
    """The fewest samples with which even a mean of 0 can pass."""
    return math.log(1 / level) / limit
