"""The fit: what Bob can be sent, what Eve calls for, and what each choice is then worth.

A rate R is handled as the log of its SNR, ln(2^R − 1), so that one shift suits strong and weak
receivers alike. Rates are those of one stream. On subcarriers and streams the proven bound is taken
at the flat SINR of the same capacity, which is close enough for a fit.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

import numpy as np

from ...coding.measured_code import MeasuredCode
from ...common.checks import Array
from ...design.calibrated_policy import TINY, FeaturePolicy
from ...link import num_symbols
from ...theory.decoding import LN2
from ...theory.modulation import Modulation
from ...theory.numerics import bisect
from ...theory.table import Axis
from ...transmission import eves_modulation
from .choices import BobsLaw, Choices
from .problem import Problem
from .quantiles import upper_tail
from .summary import Summary

# A rate that follows the gain needs few nodes. A fixed one is right only near its node. If a code
# or a message sets it, the threshold lies on the edge of a cell too.
_FOLLOWING_NODES, _FIXED_NODES, _SET_NODES = 48, 96, 256
_MIN_ROWS, _MAX_ROWS, _TAIL_ROWS = 200_000, 500_000, 1000

# The policy that takes Eve's log SINR to be higher, and Bob's lower, by two shifts.
Policies = Callable[[float, float], FeaturePolicy]


class PolicyForm(Protocol):
    """How a fit is kept as a policy. A *case* is a cell of a table, or a single draw.

    Attributes:
        shares: The share of the blocks that each case stands for.
        gain_weight: As for `log_prediction`.
    """

    shares: Array
    gain_weight: float

    def values(self, choices: Choices) -> Iterable[Array]:
        """The worth [case, choice]; for the non-adaptive scheme, at each redundancy in turn."""

    def policies(self, choices: Choices, holds_choices: bool) -> Policies:
        """The more and less careful policies among these choices."""

    def silence(self) -> FeaturePolicy:
        """The policy that never sends."""


class Fit:
    """Learns the law of Bob's SINR by his gain from the fitted `rows`, and plans with it.

    Args:
        form: Makes the policy's form, which the kind of Eve decides.

    Attributes:
        rows: The fitted draws that the fit has any use for.
        num_rows: The draws that those were picked from.
        log_gain: The nodes at which Bob's law is known.
    """

    def __init__(
        self, problem: Problem, rows: Summary, form: Callable[["Fit"], PolicyForm]
    ) -> None:
        rarest = min(problem.max_leakage, problem.max_error)
        self.num_rows = min(len(rows.gain), int(np.clip(_TAIL_ROWS / rarest, _MIN_ROWS, _MAX_ROWS)))
        gain = rows.gain[: self.num_rows]
        # Nothing is sent 90 dB below the best gain, as on a dead channel, which would bend a fit.
        self.problem, self.rows = problem, rows[np.flatnonzero(gain >= 1e-9 * gain.max())]

        log_gain, laws = np.log(np.maximum(self.rows.gain, TINY)), []
        size = _FOLLOWING_NODES if problem.rate_follows_gain else _FIXED_NODES
        axis = axis_over(log_gain, _SET_NODES if problem.has_set_rates else size)
        self.log_gain = axis._replace(low=axis.low - problem.objective.deeper_fades)
        for kind in range(len(rows.bob.sinr)):
            fades = -np.log(np.maximum(self.rows.bob.strongest(kind), 1e-12))
            laws.append(upper_tail(log_gain, fades, self.log_gain.nodes, problem.max_error))
        nodes = np.array(np.broadcast_arrays(*(-fades for fades, _ in laws)))
        self._bob = BobsLaw(problem.link, nodes, max((weights for _, weights in laws), key=len))
        self.form = form(self)

    def code_values(self, codes: Sequence[MeasuredCode]) -> Array:
        """What each code alone would deliver in each case, or in all together: [code, case]."""
        return np.array([self._delivered(self._choices([code])) for code in codes])

    def promise(self) -> float:
        """What the fit expects the ideal code to deliver."""
        return float(self._delivered(self._choices(())).sum())

    def policies(self, codes: Sequence[MeasuredCode], holds_choices: bool = False) -> Policies:
        """The more and less careful policies with these codes.

        If it `holds_choices`, a block's code and split depend on Eve's shift only where they must.
        """
        if (self.problem.is_coded and not codes) or not len(self.form.shares):
            return lambda eve_shift, bob_shift: self.form.silence()
        return self.form.policies(self._choices(codes), holds_choices)

    def is_allowed(self, choices: Choices) -> Array:
        """Whether Bob's error is within the limit, [gain, choice]."""
        return choices.worst_error <= self.problem.max_error

    def min_redundancy(self, log_sinr: Array, weights: Array, modulation: Modulation) -> Array:
        """The least redundancy, as a log SNR, for Eve's nodes [prediction, split, node]."""
        link, sinr = self.problem.link, np.exp(np.minimum(log_sinr, 69))
        hers = eves_modulation(modulation, link.num_streams)
        metric_at = self.problem.metric.at(sinr, num_symbols(link), hers)

        def is_enough(log_snr: Array) -> Array:
            return metric_at(rate_at(log_snr)[..., None]) @ weights <= self.problem.max_leakage

        ends = np.full(log_sinr.shape[:2], 75.0)
        return bisect(is_enough, -ends, ends, 20)[1] if link.max_leakage < 1 else ends - np.inf

    def totals(self, values: Iterable[Array]) -> Array:
        """What each choice delivers if all blocks get it: [redundancy, choice]."""
        return np.array([self.form.shares @ np.maximum(each, 0) for each in values])

    def _delivered(self, choices: Choices) -> Array:
        """What the best of the choices delivers in each case or, if it is fixed, in all of them."""
        if not len(self.form.shares):
            return np.zeros(1)
        if self.problem.scheme == "nonadaptive":
            return self.totals(self.form.values(choices)).ravel().max(keepdims=True)
        (values,) = self.form.values(choices)
        return values.max(axis=1, initial=0) * self.form.shares

    def _choices(self, codes: Sequence[MeasuredCode]) -> Choices:
        problem = self.problem
        if problem.is_coded:
            return self._bob.coded_choices(codes, problem.modulations)
        return problem.objective.ideal_choices(self._bob, problem.scheme, problem.max_error)


def rate_at(log_snr: Array) -> Array:
    """The capacity at that SNR."""
    return np.logaddexp(0, log_snr) / LN2


def axis_over(values: Array, size: int) -> Axis:
    """Nodes over all but the rarest low values and those 90 dB down."""
    high = float(values.max())
    reachable = values[values > high - 21]
    return Axis(min(float(np.quantile(reachable, 1e-4)), high - 1e-3), high, size)
