"""Backing a plan off until fresh draws prove both limits.

Policies are lined up from safe to bold using the fitted draws alone. They are then tested in that
order on the other draws, each on the blocks that it would transmit, up to the first that fails.
However long the line, one that breaks a limit is passed with at most the level of a single test
(Angelopoulos and others, "Learn then Test"). A policy has to pass for both limits, so the two tests
need not share that level.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..common.checks import Array
from ..link import WiretapLink
from ..theory.numerics import bisect
from .confidence import p_value, provable_mean, upper_limit
from .plan import Policies
from .policy import CalibratedPolicy
from .trial import Sent, Trial

# Of 1 − confidence. The rest goes to upper limits that hold for all policies in the line at once.
TEST_SHARE = 0.9
# The line passes through the policies whose fitted means are these multiples of the provable ones.
_MULTIPLES = (0.05, 0.5, 1.0, 1.6)
_STEPS = (16, 8, 28, 24, 8)  # on the legs before, between and after them


@dataclass(frozen=True)
class Certificate:
    """The boldest policy that passed, what it sent of the fresh draws, and its upper limits."""

    policy: CalibratedPolicy
    sent: Sent
    leakage_high: float
    limited_leakage_high: float
    error_high: float


@dataclass(frozen=True)
class Failure:
    """No policy passed. More draws would let about this share of the blocks be sent.

    It `was_unlucky` if the fitted draws had shown a policy that should pass with room to spare.
    """

    sendable_share: float
    was_unlucky: bool


def certify(
    link: WiretapLink, policies: Policies, fitted: Trial, fresh: Trial, confidence: float
) -> Certificate | Failure:
    level = TEST_SHARE * (1 - confidence)
    limits = link.max_leakage, link.max_leakage, link.max_error
    line = _line(link, policies, fitted, level)
    # The first test must not fail by bad luck, as it would where too few blocks are sent.
    start, least = 0, (np.inf, np.inf)
    for index in range(0, len(line), 2):
        sent = fitted(policies(*line[index]))
        if (p_values := (_p_value(sent, limits, unlucky=True), _p_value(sent, limits))) < least:
            start, least = index, p_values
        if least[0] <= level:
            break
    candidates, best = line[start:], None
    for shifts in candidates:
        policy = policies(*shifts)
        sent = fresh(policy)
        if _p_value(sent, limits) > level:
            break
        best = policy, sent
    if best is None:
        shifts = _shifts(link, policies, fitted, 0.8 * link.max_leakage, 0.8 * link.max_error)
        return Failure(fitted(policies(*shifts)).size / fitted.size, was_unlucky=least[0] <= level)
    policy, sent = best
    shared = (1 - TEST_SHARE) * (1 - confidence) / (len(limits) * len(candidates))
    highs = (
        min(upper_limit(mean, sent.size, shared), limit)
        for mean, limit in zip(sent.limited_means, limits, strict=True)
    )
    return Certificate(policy, sent, *highs)


def expected_throughput(
    link: WiretapLink, policies: Policies, fitted: Trial, level: float, count: int
) -> float:
    """About what `count` fresh draws would certify, judged quickly and on fitted draws alone."""
    sent = fitted(policies(0, 0)).size * count / fitted.size
    aims = (provable_mean(limit, sent, level) for limit in (link.max_leakage, link.max_error))
    blocks = fitted(policies(*_shifts(link, policies, fitted, *aims)))
    return float(blocks.secrecy_rate @ (1 - blocks.error)) / fitted.size


def _p_value(sent: Sent, limits: Sequence[float], unlucky: bool = False) -> float:
    """For all limits; if `unlucky`, that of a like number of draws that go worse."""
    count = max(sent.size, 1)
    sums = np.array(sent.limited_means) * count
    sums += unlucky * 3 * np.sqrt(sums + 1)
    return max(p_value(x / count, sent.size, y) for x, y in zip(sums, limits, strict=True))


def _shifts(
    link: WiretapLink, policies: Policies, fitted: Trial, max_leakage: float, max_error: float
) -> tuple[float, float]:
    """The least shifts that hold the fitted means to these limits."""

    def means(eve_shift: float, bob_shift: float) -> list[float]:
        return fitted(policies(eve_shift, bob_shift)).limited_means

    eve_shift = 0.0
    if link.max_leakage < 1:
        eve_shift = _least_shift(lambda shift: max(means(shift, 0)[:2]) <= max_leakage, -4.0)
    return eve_shift, _least_shift(lambda shift: means(eve_shift, shift)[2] <= max_error, 0.0)


def _least_shift(is_enough: Callable[[float], bool], low: float) -> float:
    if is_enough(low):
        return low
    # On this scale the search is as fine near 0 as the sharpest link needs.
    start, end = np.arcsinh(np.array([low, 8.0]) * 300)
    found = bisect(lambda x: is_enough(float(np.sinh(x)) / 300), start, end, 11)[1]
    return float(np.sinh(found)) / 300


def _line(link: WiretapLink, policies: Policies, fitted: Trial, level: float) -> Array:
    """Pairs of shifts, from safe to bold."""
    count = fitted(policies(0, 0)).size
    leakage, error = (provable_mean(x, count, level) for x in (link.max_leakage, link.max_error))
    knots = np.array([_shifts(link, policies, fitted, x * leakage, x * error) for x in _MULTIPLES])
    knots = np.maximum.accumulate(knots[::-1])[::-1]
    # Fresh draws reach beyond the fitted ones, so the line starts well on the safe side.
    safest = knots[0] + np.maximum(knots[0] - knots[2], [1.0, float(knots[0, 1] > 0)])
    boldest = np.maximum(2 * knots[3] - knots[2], [-np.inf, 0])
    first, *legs = (
        np.linspace(start, end, steps, endpoint=False)
        for (start, end), steps in zip(
            itertools.pairwise([safest, *knots, boldest]), _STEPS, strict=True
        )
    )
    first = knots[0] + (first - knots[0]) * np.linspace(1, 0, len(first), endpoint=False)[:, None]
    return np.concatenate([first, *legs])
