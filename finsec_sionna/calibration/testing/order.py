"""Ordering the candidate policies from safe to bold, on the fitted draws alone.

A candidate is the plan's policy with two *shifts*: it takes Eve's log SINR to be higher by the
first, and Bob's lower by the second.

Where Bob's errors are counted or Eve's place is searched for, doing that anew for each candidate
would take too long. So all candidates of a *line* send the same codes at the same splits, and
differ only in their redundancy. If Bob fails too often, a line with a wider margin for him follows,
and the lines share the level of the test. A fixed message in a real code has to change its code or
split for more redundancy, so its line starts as late as is safe, and leaves few such changes.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...common.checks import Array
from ...theory.numerics import bisect
from ..fitting.plan import Plan
from ..fitting.summary import Summary
from .bobs_error import BobsError, above_floor
from .fixed_sequence import mean, p_values, provable_mean
from .trial import Sent, limits_of, trial_of

# The line passes through the policies whose fitted means are these multiples of the provable ones.
_MULTIPLES = (0.05, 0.5, 1.0, 1.6)
_STEPS = (16, 8, 28, 24, 8)  # on the legs before, between and after them
# For each line of a costly test: how much further Bob's log SINR is shifted, and its share of the
# level.
_COSTLY_LINES = ((0.0, 0.75), (0.07, 0.15), (0.25, 0.05), (0.8, 0.05))
_COSTLY_AIM = 0.85  # of the error that the test could prove, since the prediction may be off
_LATE_AIM = 0.7  # of the leakage limit, for a late start: the fitted draws may have been lucky
_ENOUGH_EVENTS = 1000  # expected leaks or errors, to order the candidates by
_WORTH_STEERING = 1.02  # a lesser gain could be chance


class Order(NamedTuple):
    """The candidates, in the order of their test.

    Attributes:
        lines: Each line's share of the level, and its shifts [candidate, 2] from safe to bold.
        should_pass: Whether the first candidate should pass even with bad luck.
    """

    lines: list[tuple[float, Array]]
    should_pass: bool


class TrainingTrial:
    """The plan's policies on enough of these fitted `rows` to order them; more would take time.

    Args:
        level: The level of the test to come.
    """

    def __init__(self, plan: Plan, rows: Summary, level: float) -> None:
        self._plan, self._link, self._level = plan, plan.fit.problem.link, level
        self._trial = trial_of(plan, rows)
        events = self._sent(0, 0).size * min(self._link.max_leakage, self._link.max_error, 0.01)
        if events > _ENOUGH_EVENTS:
            count = int(len(rows.gain) * _ENOUGH_EVENTS / events)
            self._trial = trial_of(plan, rows[np.arange(count)])
        self.size = self._trial.size

    def free_order(self) -> Order:
        """One line, along which both shifts and all choices may change."""
        line = self._line(1.0)
        start, should_pass = self._safe_start(line, limits_of(self._link), 1.0)
        return Order([(1.0, line[start:])], should_pass)

    def costly_order(self, bob: BobsError, scale: float, further_shifts: Array) -> Order:
        """Lines that each hold Bob's shift.

        Args:
            scale: The test is planned for so many times as many draws as this trial has.
            further_shifts: By which Eve's shift goes on below the end of the usual line.
        """
        link, problem, line = self._link, self._plan.fit.problem, self._line(scale)
        line = np.vstack([line, line[-1] - np.outer(further_shifts, [1, 0])])
        is_late = problem.is_coded and problem.objective.rate > 0
        aim = link.max_leakage * (_LATE_AIM if is_late and link.max_leakage < 1 else 1)
        start, should_pass = self._safe_start(line, (aim, aim, 1.0), scale, is_late)
        if bob.is_costly:
            start = max(start, _STEPS[0] // 2)  # or too few blocks would be sent for a close count
        num_tested = bob.num_tested(len(self._plan.halves.fresh.gain))
        count = num_tested * self._sent(line[start, 0], 0).size / self.size
        provable = provable_mean(link.max_error, count, self._level)
        line[:, 1] = _least_shift(
            lambda shift: bob.is_within(self._trial, self._sent(0, shift), _COSTLY_AIM, provable),
            0.0,
        )
        lines = [(share, line[start:] + np.array([0, wider])) for wider, share in _COSTLY_LINES]
        return Order(lines, should_pass)

    def sendable_share(self) -> float:
        """About the share of the blocks that could be sent, with enough draws to certify that."""
        max_error = above_floor(self._trial.codes, 0.8, self._link.max_error)
        return self._sent(*self._shifts(0.8 * self._link.max_leakage, max_error)).size / self.size

    def expected_throughput(self) -> float:
        """About what the fresh draws would certify."""
        scale = len(self._plan.halves.fresh.gain) / self.size
        sent = self._sent(*self._shifts(*self._provable(scale)))
        return float(sent.secrecy_rate @ (1 - sent.error)) / self.size

    def _sent(self, eve_shift: float, bob_shift: float) -> Sent:
        return self._trial(self._plan.policies(eve_shift, bob_shift))

    def _provable(self, scale: float) -> list[float]:
        """The leakage and the error that `scale` times as many draws could prove."""
        count, link = self._sent(0, 0).size * scale, self._link
        return [provable_mean(x, count, self._level) for x in (link.max_leakage, link.max_error)]

    def _shifts(self, max_leakage: float, max_error: float) -> tuple[float, float]:
        """The least shifts that hold the fitted means to these limits."""

        def hides(shift: float) -> bool:
            return max(map(mean, self._sent(shift, 0).samples[:2])) <= max_leakage

        eve = _least_shift(hides, -4.0) if self._link.max_leakage < 1 else 0.0
        return eve, _least_shift(
            lambda bob: mean(self._sent(eve, bob).worst_error) <= max_error, 0.0
        )

    def _line(self, scale: float) -> Array:
        """Pairs of shifts, from safe to bold, for a test on `scale` times as many draws."""
        leakage, error = self._provable(scale)
        aims = ((x * leakage, above_floor(self._trial.codes, x, error)) for x in _MULTIPLES)
        knots = np.array([self._shifts(*each) for each in aims])
        knots = np.maximum.accumulate(knots[::-1])[::-1]
        # Fresh draws reach beyond the fitted ones, so the line starts well on the safe side.
        safest = knots[0] + np.maximum(knots[0] - knots[2], [1.0, float(knots[0, 1] > 0)])
        boldest = np.maximum(2 * knots[3] - knots[2], [-np.inf, 0])
        ends = itertools.pairwise([safest, *knots, boldest])
        first, *legs = (
            np.linspace(start, end, steps, endpoint=False)
            for (start, end), steps in zip(ends, _STEPS, strict=True)
        )
        closer = np.linspace(1, 0, len(first), endpoint=False)[:, None]
        return np.concatenate([knots[0] + (first - knots[0]) * closer, *legs])

    def _safe_start(
        self, line: Array, limits: Sequence[float], scale: float, is_late: bool = False
    ) -> tuple[int, bool]:
        """Where to start on the line, and whether the policy there should pass even with bad luck.

        The first test must not fail by chance, as it would where too few blocks are sent. The start
        is the safest policy that should pass or, if it `is_late`, the boldest.
        """
        start, least = 0, [np.inf, np.inf]
        for index in range(0, len(line), 2)[:: -1 if is_late else 1]:
            samples = self._sent(*line[index]).samples
            found = [p_values(samples, limits, scale, unlucky).max() for unlucky in (True, False)]
            if found < least:
                start, least = index, found
            if least[0] <= self._level:
                break
        return start, bool(least[0] <= self._level)


def better_plan(plans: Sequence[Plan], level: float) -> int:
    """The index of the matched or the steered plan, judged on the fitted draws that both have."""
    if len(plans) == 1:
        return 0
    shared = np.arange(-len(plans[1].halves.fitted.gain), 0)
    matched, steered = (
        TrainingTrial(plan, plan.halves.fitted[shared], level).expected_throughput()
        for plan in plans
    )
    return int(steered > _WORTH_STEERING * matched)


def _least_shift(is_enough: Callable[[float], bool], low: float) -> float:
    if is_enough(low):
        return low
    # On this scale the search is as fine near 0 as the sharpest link needs.
    start, end = np.arcsinh(np.array([low, 8.0]) * 300)
    found = bisect(lambda x: is_enough(float(np.sinh(x)) / 300), start, end, 11)[1]
    return float(np.sinh(found)) / 300
