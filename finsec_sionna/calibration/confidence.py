"""What the mean of independent samples in [0, 1] proves about their expectation."""

import math

from scipy.optimize import brentq
from scipy.special import bdtr, ndtri, rel_entr


def p_value(mean: float, count: int, limit: float) -> float:
    """A bound on the chance of so low a `mean` if the expectation were `limit` or more.

    It is the lesser of Hoeffding's relative-entropy bound and Bentkus's, as in Bates and others,
    "Distribution-Free, Risk-Controlling Prediction Sets".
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


def least_count(limit: float, level: float) -> float:
    """With fewer samples than this, not even a mean of 0 passes."""
    return math.log(1 / level) / limit
