"""Backing a plan off until fresh draws prove both limits.

Policies are lined up from safe to bold using the fitted draws alone. They are then tested in that
order on the other draws, each on the blocks that it would transmit, up to the first that fails.
However long the line, one that breaks a limit is passed with at most the level of a single test
(Angelopoulos and others, "Learn then Test"). A policy has to pass for both limits, so the two tests
need not share that level.

Where Bob's errors are counted or Eve's place is searched for, doing that anew for each policy would
take too long. So all policies of a line send the same codes at the same splits, and differ only in
their redundancy. If Bob fails too often, a line with a wider margin for him follows, and these
lines do share the level. A fixed message in a real code has to change its code or split for more
redundancy, so its line starts as late as is safe, and leaves few such changes.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import bdtr, ndtri, rel_entr

from ..coding.measured_code import MeasuredCode
from ..common.checks import Array
from ..design.calibrated_policy import FeaturePolicy
from ..theory.numerics import bisect
from .fit import Policies
from .summary import Summary
from .trial import Means, Sent, Trial

# Of 1 − confidence. The rest goes to upper limits that hold for all policies in the line at once.
_TEST_SHARE = 0.9
# The line passes through the policies whose fitted means are these multiples of the provable ones.
_MULTIPLES = (0.05, 0.5, 1.0, 1.6)
_STEPS = (16, 8, 28, 24, 8)  # on the legs before, between and after them
# For each line of a costly trial: how much further Bob's log SINR is shifted, and its share of the
# level.
_COSTLY_LINES = ((0.0, 0.75), (0.07, 0.15), (0.25, 0.05), (0.8, 0.05))
_COSTLY_AIM = 0.85  # of the error that a count could prove, since the prediction may be off
_LATE_AIM = 0.7  # of the leakage limit, for a late start: the fitted draws may have been lucky
# Places that beat the guarded ones on fitted draws are guarded too, so fresh draws may fare better.
_FURTHER_SHIFTS = np.arange(0.015, 0.5, 0.015)
_ENOUGH_EVENTS = 1000  # expected leaks or errors, to line policies up by


@dataclass(frozen=True)
class Certificate:
    """The boldest policy that passed, what it sent of the fresh draws, and its upper limits."""

    policy: FeaturePolicy
    sent: Sent
    highs: Means


@dataclass(frozen=True)
class Failure:
    """No policy passed. `counted_error` is the safest one's, if Bob lost more than he may."""

    counted_error: float | None = None


@dataclass(frozen=True)
class Line:
    """The order in which policies are tested, chosen on the fitted draws alone.

    Attributes:
        shifts: Those for Eve and for Bob, [policy, 2], from safe to bold.
        should_pass: Whether the first policy should pass even with bad luck.
    """

    shifts: Array
    should_pass: bool


def line_up(policies: Policies, fitted: Trial, fresh: Trial, confidence: float) -> Line:
    """It reads the size and the kind of the `fresh` trial, and none of its draws."""
    level, link = level_of_test(confidence), policies(0, 0).link
    limits = Means(link.max_leakage, limited_leakage=link.max_leakage, error=link.max_error)
    scale = fresh.size / fitted.size if fresh.is_searched else 1.0  # as few were searched to fit
    line = _line(policies, fitted, level, scale)
    if fresh.is_searched:
        line = np.vstack([line, line[-1] - np.outer(_FURTHER_SHIFTS, [1, 0])])
    predicted = limits._replace(error=1.0) if fresh.is_costly else limits
    is_late = fresh.is_costly and fresh.is_coded and link.num_secret_bits is not None
    if is_late and link.max_leakage < 1:
        aim = _LATE_AIM * link.max_leakage
        predicted = Means(aim, limited_leakage=aim, error=1.0)
    start, should_pass = _safe_start(policies, line, fitted, predicted, level, scale, is_late)
    if fresh.num_decoded:
        start = max(start, _STEPS[0] // 2)  # or too few blocks would be sent for a close count
    if fresh.is_costly:
        line[:, 1] = _bobs_shift(policies, line[start, 0], fitted, fresh, level)
    return Line(line[start:], should_pass)


def certify(
    policies: Policies, line: Line, fresh: Trial, confidence: float
) -> Certificate | Failure:
    """The boldest policy of the `line` that keeps the limits of its link on the `fresh` draws."""
    level, link = level_of_test(confidence), policies(0, 0).link
    limits = Means(link.max_leakage, limited_leakage=link.max_leakage, error=link.max_error)
    lines = _COSTLY_LINES if fresh.is_costly else ((0.0, 1.0),)
    passed, lost = [], None
    for wider, share in lines:
        best = None
        for eve_shift, bob_shift in line.shifts:
            sent = fresh(policy := policies(eve_shift, bob_shift + wider))
            if _p_value(sent, limits) > share * level:
                break
            best = policy, sent
        passed += [best] if best else []
        lost = sent.counted_error if sent.counted_error > link.max_error else None
        if _p_value(sent, limits._replace(leakage=1.0, limited_leakage=1.0)) <= share * level:
            break  # it was not Bob who ended this line
    if not passed:
        return Failure(lost)
    policy, sent = max(passed, key=lambda best: best[1].secrecy_rate.sum())
    num_limits = len(limits) * len(lines) * len(line.shifts)
    shared = (1 - _TEST_SHARE) * (1 - confidence) / num_limits
    highs = (
        min(upper_limit(mean, int(count), shared), limit)
        for mean, count, limit in zip(sent.means, sent.counts, limits, strict=True)
    )
    return Certificate(policy, sent, Means(*highs))


def sendable_share(policies: Policies, fitted: Trial) -> float:
    """About the share of the blocks that could be sent, with enough draws to certify that."""
    link = policies(0, 0).link
    max_error = _above_floor(fitted, 0.8, link.max_error)
    shifts = _shifts(policies, fitted, 0.8 * link.max_leakage, max_error)
    return fitted(policies(*shifts)).size / fitted.size


def _safe_start(
    policies: Policies,
    line: Array,
    fitted: Trial,
    limits: Means,
    level: float,
    scale: float,
    is_late: bool,
) -> tuple[int, bool]:
    """Where to start on the line, and whether the policy there should pass even with bad luck.

    The first test must not fail by chance, as it would where too few blocks are sent. The start is
    the safest policy that should pass or, if it `is_late`, the boldest.
    """
    start, least = 0, (np.inf, np.inf)
    for index in range(0, len(line), 2)[:: -1 if is_late else 1]:
        sent = fitted(policies(*line[index]))
        p_values = _p_value(sent, limits, scale, unlucky=True), _p_value(sent, limits, scale)
        if p_values < least:
            start, least = index, p_values
        if least[0] <= level:
            break
    return start, least[0] <= level


def _bobs_shift(
    policies: Policies, eve_shift: float, fitted: Trial, fresh: Trial, level: float
) -> float:
    """The shift at which Bob's predicted error lies a little under what the test could prove."""
    policy, num_tested = policies(eve_shift, 0), fresh.num_decoded if fresh.is_proof else fresh.size
    count = num_tested * fitted(policy).size / fitted.size
    provable = provable_mean(policy.link.max_error, count, level)

    def is_enough(shift: float) -> bool:
        sent = fitted(policies(0, shift))
        if not fresh.is_proof:
            return sent.means.error <= _above_floor(fitted, _COSTLY_AIM, provable)
        # A count can show fewer errors than the measured curves, which end at a sixth of the floor.
        return sent.error.sum() <= max(_COSTLY_AIM * provable, fitted.error_floor / 4) * sent.size

    return _least_shift(is_enough, 0.0)


def _above_floor(fitted: Trial, multiple: float, error: float) -> float:
    """That `multiple` of an `error`, counted from the floor that no margin for Bob gets under."""
    floor = fitted.error_floor
    return floor + multiple * max(error - floor, 0.01 * floor)


def rehearsal(policies: Policies, codes: Sequence[MeasuredCode], fitted: Summary) -> Trial:
    """A trial on enough of the fitted draws to line policies up by; more would only take time."""
    policy = policies(0, 0)
    link, whole = policy.link, Trial(fitted, policy.gain_weight, codes)
    events = whole(policy).size * min(link.max_leakage, link.max_error, 0.01)
    if events <= _ENOUGH_EVENTS:
        return whole
    part = fitted[np.arange(int(whole.size * _ENOUGH_EVENTS / events))]
    return Trial(part, policy.gain_weight, codes)


def expected_throughput(policies: Policies, fitted: Trial, confidence: float, count: int) -> float:
    """About what `count` fresh draws would certify, judged quickly and on fitted draws alone."""
    policy, level = policies(0, 0), level_of_test(confidence)
    link, sent = policy.link, fitted(policy).size * count / fitted.size
    aims = (provable_mean(limit, sent, level) for limit in (link.max_leakage, link.max_error))
    blocks = fitted(policies(*_shifts(policies, fitted, *aims)))
    return float(blocks.secrecy_rate @ (1 - blocks.error)) / fitted.size


def level_of_test(confidence: float) -> float:
    return _TEST_SHARE * (1 - confidence)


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
    """With fewer samples than this, not even a mean of 0 passes."""
    return math.log(1 / level) / limit


def _p_value(sent: Sent, limits: Means, scale: float = 1, unlucky: bool = False) -> float:
    """For all limits, on `scale` times as many like draws; if `unlucky`, on ones that go worse."""
    p_values = []
    for mean, count, limit in zip(sent.means, sent.counts, limits, strict=True):
        size = round(count * scale)
        total = mean * size + unlucky * 3 * math.sqrt(mean * size + 1)
        p_values.append(p_value(total / max(size, 1), size, limit))
    return max(p_values)


def _shifts(
    policies: Policies, fitted: Trial, max_leakage: float, max_error: float
) -> tuple[float, float]:
    """The least shifts that hold the fitted means to these limits."""

    def means(eve_shift: float, bob_shift: float) -> Means:
        return fitted(policies(eve_shift, bob_shift)).means

    eve_shift = 0.0
    if policies(0, 0).link.max_leakage < 1:
        eve_shift = _least_shift(lambda shift: means(shift, 0).worse_leakage <= max_leakage, -4.0)
    return eve_shift, _least_shift(lambda shift: means(eve_shift, shift).error <= max_error, 0.0)


def _least_shift(is_enough: Callable[[float], bool], low: float) -> float:
    if is_enough(low):
        return low
    # On this scale the search is as fine near 0 as the sharpest link needs.
    start, end = np.arcsinh(np.array([low, 8.0]) * 300)
    found = bisect(lambda x: is_enough(float(np.sinh(x)) / 300), start, end, 11)[1]
    return float(np.sinh(found)) / 300


def _line(policies: Policies, fitted: Trial, level: float, scale: float) -> Array:
    """Pairs of shifts, from safe to bold, for a test on `scale` times the fitted draws."""
    policy = policies(0, 0)
    link, count = policy.link, fitted(policy).size * scale
    leakage, error = (provable_mean(x, count, level) for x in (link.max_leakage, link.max_error))
    aims = ((x * leakage, _above_floor(fitted, x, error)) for x in _MULTIPLES)
    knots = np.array([_shifts(policies, fitted, *each) for each in aims])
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
