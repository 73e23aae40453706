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
from scipy.special import ndtr

from ..backend import NUMPY
from ..common.checks import Array
from ..theory.decoding import margin, moments
from ..theory.secrecy_bound import bound_at
from .bisection import bisect
from .confidence import least_count, p_value, provable_mean, upper_limit
from .offers import Code
from .plan import Plan
from .policy import CalibratedPolicy
from .summary import Reception, Summary

# Of 1 − confidence. The rest goes to upper limits that hold for all policies in the line at once.
TEST_SHARE = 0.9
# The line passes through the policies whose fitted means are these multiples of the provable ones.
_MULTIPLES = (0.05, 0.5, 1.0, 1.6)
_STEPS = (16, 8, 28, 24, 8)  # on the legs before, between and after them


@dataclass(frozen=True)
class Tally:
    """Means over the `count` transmitted blocks, and `throughput` over all.

    `hidden` is the figure that the link's leakage model limits, and `worst_error` the error
    probability at the upper end of a real code's measurement.
    """

    count: int
    throughput: float = 0.0
    leakage: float = 0.0
    hidden: float = 0.0
    error: float = 0.0
    worst_error: float = 0.0

    @property
    def limited(self) -> tuple[float, float, float]:
        """The means that are held against δ, δ and `max_error`."""
        return self.leakage, self.hidden, self.worst_error


class Trial:
    """Runs policies on a set of draws."""

    def __init__(self, plan: Plan, codes: Sequence[Code], rows: Summary) -> None:
        self._problem, self._codes, self._rows = plan.fit.problem, codes, rows
        self._risk, self.size = plan.fit.risk(rows), len(rows.gain)

    def __call__(self, policy: CalibratedPolicy, with_bound: bool = False) -> Tally:
        """With `with_bound`, `hidden` is the proven bound under any leakage model."""
        link, n = self._problem.link, self._problem.link.blocklength
        allocation, code_of, split_of = policy.decide(self._rows.gain, self._risk, NUMPY)
        on, _, _, secrecy, redundancy = map(np.asarray, allocation)
        sums = np.zeros(5)
        for index in np.unique(code_of[on]).astype(int):
            rows = np.flatnonzero(on & (code_of == index))
            splits, code = split_of[rows].astype(int), self._codes[index] if self._codes else None
            m = code.num_bits_per_symbol if code else None
            kind, random = self._problem.modulations.index(m), redundancy[rows, None]
            eves, bob = (each.at(kind, rows, splits) for each in self._receivers)
            hidden = leakage = ndtr(_margin(*eves, m, n, random).max(axis=1))
            if with_bound or link.leakage_model == "proven":
                hidden = bound_at(eves[0], n, random, m)[:, 0]
            if code:
                snr_db = 10 * np.log10(np.maximum(bob[0][:, 0], 1e-12))
                error, worst = code.block_error_rate(snr_db), code._block_error_limit(snr_db)
            else:
                error = worst = ndtr(-_margin(*bob, m, n, secrecy[rows, None] + random)[:, 0])
            sums += [x.sum() for x in (secrecy[rows] * (1 - error), leakage, hidden, error, worst)]
        count = int(on.sum())
        return Tally(count, float(sums[0] / self.size), *(sums[1:] / max(count, 1)).tolist())

    @property
    def _receivers(self) -> tuple[Reception, Reception]:
        return self._rows.eves, self._rows.bob


@dataclass(frozen=True)
class Certificate:
    """The boldest policy that passed, its tally on the fresh draws, and its upper limits."""

    policy: CalibratedPolicy
    tally: Tally
    leakage_high: float
    hidden_high: float
    error_high: float


@dataclass(frozen=True)
class Failure:
    """No policy passed. More draws would let about this share of the blocks be sent."""

    sendable_share: float
    was_tested: bool


def certify(plan: Plan, fitted: Trial, fresh: Trial, confidence: float) -> Certificate | Failure:
    link, level = plan.fit.problem.link, TEST_SHARE * (1 - confidence)
    limits = link.max_leakage, link.max_leakage, link.max_error

    def passes(tally: Tally) -> bool:
        return _doubt(tally, limits) <= level

    line = _line(plan, fitted, level)
    # The first test must not fail by bad luck, as it could where few blocks are sent.
    start, least = len(line), np.inf
    for index in range(0, len(line), 2):
        tally = fitted(plan.policy(*line[index]))
        enough = tally.count >= 1.3 * least_count(min(limits), level) and passes(tally)
        if enough and (doubt := _doubt(tally, limits, unlucky=True)) < least:
            start, least = index, doubt
        if least <= level:
            break
    candidates = line[start:]
    best = None
    for shifts in candidates:
        policy = plan.policy(*shifts)
        tally = fresh(policy)
        if not passes(tally):
            break
        best = policy, tally
    if best is None:
        sendable = fitted(plan.policy(*_shifts(plan, fitted, 0.8))).count
        return Failure(sendable / fitted.size, bool(len(candidates)))
    policy, tally = best
    shared = (1 - TEST_SHARE) * (1 - confidence) / (len(limits) * len(candidates))
    highs = (
        min(upper_limit(x, tally.count, shared), y)
        for x, y in zip(tally.limited, limits, strict=True)
    )
    return Certificate(policy, tally, *highs)


def _doubt(tally: Tally, limits: Sequence[float], unlucky: bool = False) -> float:
    """The p-value for all limits; if `unlucky`, that of a like number of draws that go worse."""
    count = max(tally.count, 1)
    sums = np.array(tally.limited) * count
    sums += unlucky * (1 + 3 * np.sqrt(sums))
    return max(p_value(x / count, tally.count, y) for x, y in zip(sums, limits, strict=True))


def _shifts(
    plan: Plan, fitted: Trial, multiple: float, level: float | None = None
) -> tuple[float, float]:
    """The least shifts that hold the fitted means to a multiple of their limits.

    With a `level`, it is a multiple of what the blocks that are then sent could prove.
    """
    link = plan.fit.problem.link

    def aim(limit: float, tally: Tally) -> float:
        return multiple * (provable_mean(limit, tally.count, level) if level else limit)

    def hides(shift: float) -> bool:
        tally = fitted(plan.policy(shift, 0))
        return max(tally.leakage, tally.hidden) <= aim(link.max_leakage, tally)

    def decodes(shift: float) -> bool:
        tally = fitted(plan.policy(eve_shift, shift))
        return tally.worst_error <= aim(link.max_error, tally)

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


def _margin(sinr: Array, variance: Array | None, m: int | None, n: int, rate: Array) -> Array:
    mean, flat_variance = moments(sinr, m)
    return margin(mean, flat_variance if variance is None else variance, n, rate)
