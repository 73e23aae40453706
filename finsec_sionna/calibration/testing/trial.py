"""What a policy achieves on a set of draws."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, cast

import numpy as np

from ...backend import NUMPY
from ...coding.measured_code import MeasuredCode
from ...common.checks import Array
from ...design.allocation import Allocation
from ...design.calibrated_policy import FeaturePolicy, Memory, log_prediction
from ...link import WiretapLink
from ...theory.modulation import Modulation
from ...transmission import Heard, judge
from ..fitting.metric import Metric
from ..fitting.plan import Plan
from ..fitting.summary import Summary


class Eves(Protocol):
    """The SINRs of all Eves in a set of draws."""

    def at(self, kind: int, rows: Array, splits: Array) -> tuple[Array, Array | None, Array]:
        """The SINRs, dispersions and details of some rows, as `Codewords.at` gives them."""


# Eve's SINRs, from the index of each row's split and code, and the modulation of each code.
Listening = Callable[[Array, Array, Sequence[Modulation]], Eves]


class Sent(NamedTuple):
    """Arrays with an entry for each transmitted block.

    Attributes:
        row, code, split: The indices of its draw and of Alice's choices.
        metric: What the link's leakage model limits: `leakage`, or the proven bound.
        worst_error: Bob's `error` at the upper end of a real code's measurement.
        has_error: Whether those two are known; they are not for a block left out of a count.
    """

    row: Array
    code: Array
    split: Array
    secrecy_rate: Array
    leakage: Array
    metric: Array
    error: Array
    worst_error: Array
    has_error: Array

    @property
    def size(self) -> int:
        return len(self.row)

    @property
    def samples(self) -> tuple[Array, Array, Array]:
        """The three figures that a certificate limits. `limits_of` gives their limits."""
        return self.leakage, self.metric, self.worst_error[self.has_error]


def limits_of(link: WiretapLink) -> tuple[float, float, float]:
    return link.max_leakage, link.max_leakage, link.max_error


class Trial:
    """Runs policies that share a `gain_weight` on the same draws, and predicts Bob's errors.

    Args:
        listen: Gives Eve's SINRs, if they are not those of the `rows`.
    """

    def __init__(
        self,
        rows: Summary,
        gain_weight: float,
        codes: Sequence[MeasuredCode],
        metric: Metric,
        listen: Listening | None = None,
    ) -> None:
        self._rows, self.codes, self._metric, self.size = rows, codes, metric, len(rows.gain)
        self._listen, self._memory = listen or (lambda *choices: rows.eves), Memory()
        self._log_eve = log_prediction(rows.predicted, rows.gain, gain_weight, NUMPY)

    def choices(self, policy: FeaturePolicy) -> tuple[Allocation, Array, Array]:
        """What the policy `decide`s on these draws."""
        return policy.decide(self._rows.gain, self._log_eve, NUMPY, self._memory)

    def __call__(self, policy: FeaturePolicy, metric: Metric | None = None) -> Sent:
        """The blocks that the policy sends, judged by this `metric` or else by the trial's own."""
        allocation, *indices = self.choices(policy)
        code_of, split_of = (index.astype(int) for index in indices)
        eves = self._listen(split_of, code_of, [code.modulation for code in self.codes] or (None,))
        on, _, _, secrecy, redundancy = map(np.asarray, allocation)
        rows = np.flatnonzero(on)
        rows = rows[np.argsort(code_of[rows], kind="stable")]
        parts = [np.empty((4, 0))]
        for index in np.unique(code_of[rows]):
            mine = rows[code_of[rows] == index]
            choices = index, mine, split_of[mine], secrecy[mine], redundancy[mine]
            parts.append(self._judge(policy.link, metric or self._metric, eves, *choices))
        leakage, limited, error, worst_error = np.hstack(parts)
        sent = rows, code_of[rows], split_of[rows], secrecy[rows]
        return Sent(*sent, leakage, limited, error, worst_error, np.ones(len(rows), bool))

    def _judge(
        self,
        link: WiretapLink,
        metric: Metric,
        eves: Eves,
        index: int,
        rows: Array,
        splits: Array,
        secrecy: Array,
        redundancy: Array,
    ) -> Array:
        """The leakage, the metric and both errors of the `rows` with the code of this `index`."""
        code = self.codes[index] if self.codes else None
        modulation = code.modulation if code else None
        kind = self._rows.modulations.index(modulation)
        bob, bob_dispersion, _ = self._rows.bob.at(kind, rows, splits)
        hers, her_dispersion, details = eves.at(kind, rows, splits)
        his_dispersion = None if bob_dispersion is None else bob_dispersion[:, 0]
        sinrs = Heard(bob[:, 0], hers, his_dispersion, her_dispersion)
        verdict = judge(link, sinrs, secrecy, redundancy, modulation, NUMPY)
        error = worst_error = cast(Array, verdict.error)
        if code:
            snr_db = 10 * np.log10(np.maximum(bob[:, 0, 0], 1e-12))
            error, worst_error = code._error_on(link, snr_db), code._block_error_limit(snr_db)
        limited = metric.of_blocks(link, verdict.leakage, details, redundancy, modulation)
        return np.array([verdict.leakage, limited, error, worst_error])


def trial_of(plan: Plan, rows: Summary, listen: Listening | None = None) -> Trial:
    """A trial of the plan's policies, with the errors that the plan expects of Bob's receiver."""
    fit = plan.fit
    return Trial(rows, fit.form.gain_weight, plan.expected_codes, fit.problem.metric, listen)
