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
from .bisection import bisect
from .confidence import least_count, p_value, provable_mean, upper_limit
from .plan import Plan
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
    """No policy passed. More draws would let about this share of the blocks be sent."""

    sendable_share: float
    was_tested: bool


def certify(plan: Plan, fitted: Trial, fresh: Trial, confidence: float) -> Certificate | Failure:
    link, level = plan.fit.problem.link, TEST_SHARE * (1 - confidence)
    limits = link.max_leakage, link.max_leakage, link.max_error

    def passes(sent: Sent) -> bool:
        return _p_value(sent, limits) <= level

    line = _line(plan, fitted, level)
    # The first test must not fail by bad luck, as it could where few blocks are sent.
    start, least = len(line), np.inf
    for index in range(0, len(line), 2):
        sent = fitted(plan.policy(*line[index]))
        enough = sent.size >= 1.3 * least_count(min(limits), level) and passes(sent)
        if enough and (unlucky := _p_value(sent, limits, unlucky=True)) < least:
            start, least = index, unlucky
        if least <= level:
            break
    candidates = line[start:]
    best = None
    for shifts in candidates:
        policy = plan.policy(*shifts)
        sent = fresh(policy)
        if not passes(sent):
            break
        best = policy, sent
    if best is None:
        sendable = fitted(plan.policy(*_shifts(plan, fitted, 0.8))).size
        return Failure(sendable / fitted.size, bool(len(candidates)))
    policy, sent = best
    shared = (1 - TEST_SHARE) * (1 - confidence) / (len(limits) * len(candidates))
    highs = (
        min(upper_limit(mean, sent.size, shared), limit)
        for mean, limit in zip(sent.limited_means, limits, strict=True)
    )
    return Certificate(policy, sent, *highs)


def _p_value(sent: Sent, limits: Sequence[float], unlucky: bool = False) -> float:
    """For all limits; if `unlucky`, that of a like number of draws that go worse."""
    count = max(sent.size, 1)
    sums = np.array(sent.limited_means) * count
    sums += unlucky * (1 + 3 * np.sqrt(sums))
    return max(p_value(x / count, sent.size, y) for x, y in zip(sums, limits, strict=True))


def _shifts(
    plan: Plan, fitted: Trial, multiple: float, level: float | None = None
) -> tuple[float, float]:
    """The least shifts that hold the fitted means to a multiple of their limits.

    With a `level`, it is a multiple of what the blocks that are then sent could prove.
    """
    link = plan.fit.problem.link

    def aim(limit: float, sent: Sent) -> float:
        return multiple * (provable_mean(limit, sent.size, level) if level else limit)

    def hides(shift: float) -> bool:
        sent = fitted(plan.policy(shift, 0))
        return max(sent.limited_means[:2]) <= aim(link.max_leakage, sent)

    def decodes(shift: float) -> bool:
        sent = fitted(plan.policy(eve_shift, shift))
        return sent.limited_means[2] <= aim(link.max_error, sent)

    eve_shift = _least_shift(hides, -4.0) if link.max_leakage < 1 else 0.0
    return eve_shift, _least_shift(decodes, 0.0)


def _least_shift(is_enough: Callable[[float], bool], low: float) -> float:
    if is_enough(low):
        return low
    # On this scale the search is as fine near 0 as the sharpest link needs.
    start, end = np.arcsinh(np.array([low, 8.0]) * 300)
    found = bisect(lambda x: is_enough(float(np.sinh(x)) / 300), start, end, 11)[1]
    return float(np.sinh(found)) / 300


def _line(plan: Plan, fitted: Trial, level: float) -> Array:
    """Pairs of shifts, from safe to bold."""
    knots = np.array([_shifts(plan, fitted, multiple, level) for multiple in _MULTIPLES])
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
