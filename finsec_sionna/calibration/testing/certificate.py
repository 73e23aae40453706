"""Testing the ordered candidates on the fresh draws, and the upper limits of the one that wins."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ...common.checks import Array
from ...design.calibrated_policy import FeaturePolicy
from ..fitting.fit import Policies
from .fixed_sequence import Samples, fixed_sequence_test, mean, upper_limit
from .order import Order
from .trial import Sent, limits_of

# Of 1 − confidence. The rest goes to upper limits that hold for all candidates at once.
_TEST_SHARE = 0.9


class Certificate(NamedTuple):
    """The boldest policy that passed, what it sent of the fresh draws, and its upper limits."""

    policy: FeaturePolicy
    sent: Sent
    leakage_high: float
    metric_high: float
    error_high: float


def level_of_test(confidence: float) -> float:
    return _TEST_SHARE * (1 - confidence)


def certify(
    policies: Policies, order: Order, run: Callable[[FeaturePolicy], Sent], confidence: float
) -> Certificate | Sent:
    """The certificate or, if no candidate passes, what the last one that was tested has sent.

    `run` sends the fresh draws with a policy.
    """
    limits, passed = limits_of(policies(0, 0).link), []
    latest: deque[tuple[FeaturePolicy, Sent]] = deque(maxlen=2)

    def candidates(line: Array) -> Iterator[Samples]:
        for policy in (policies(*shifts) for shifts in line):
            latest.append((policy, run(policy)))
            yield latest[-1][1].samples

    for share, line in order.lines:
        level = share * level_of_test(confidence)
        num_passed, is_broken = fixed_sequence_test(candidates(line), limits, level)
        if num_passed:
            passed.append(latest[-2 if is_broken.any() else -1])
        if not is_broken[-1]:  # a wider margin for Bob would not help
            break
    if not passed:
        return latest[-1][1]
    policy, sent = max(passed, key=lambda best: best[1].secrecy_rate.sum())
    num_limits = len(limits) * sum(len(line) for _, line in order.lines)
    shared = (1 - _TEST_SHARE) * (1 - confidence) / num_limits
    highs = (upper_limit(mean(values), len(values), shared) for values in sent.samples)
    return Certificate(policy, sent, *map(min, highs, limits))
