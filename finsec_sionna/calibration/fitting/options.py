"""A fit kept as options that each block weighs for itself.

It is for an Eve who is searched for, or of whom Alice has an estimate. Her predicted SINR then
differs from split to split, so no table could hold the best choice.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from ...backend import NUMPY
from ...common.checks import Array
from ...design.option_policy import (
    LEAST_SINR,
    USUAL_SHIFT,
    OptionPolicy,
    RateOptions,
    SplitPredictor,
)
from ...theory.decoding import LN2
from ...theory.table import Axis
from ...transmission import Beamformer
from .choices import Choices
from .fit import Fit, Policies
from .quantiles import upper_tail
from .summary import Summary

_EVE_NODES, _MOST_CASES = 40, 2000
_SHARE_GIVEN_UP = 1e-3  # of the throughput, by leaving out the options that add least


class Options:
    """A `PolicyForm`. `checked` are draws that may have a secret, with Eve's true SINRs."""

    gain_weight = 0.0

    def __init__(
        self, fit: Fit, beamformer: Beamformer, predictor: SplitPredictor, checked: Summary
    ) -> None:
        self._fit, self._beamformer, self._predictor = fit, beamformer, predictor
        problem, log_eve = fit.problem, np.log(checked.predicted, dtype=float)
        self._cases = checked.gain[:_MOST_CASES], log_eve[:_MOST_CASES]
        self.shares = np.ones(len(self._cases[0])) / max(len(self._cases[0]), 1)
        self._log_eve = Axis(-10.0, 10.0, _EVE_NODES)
        self._margins = np.zeros((len(problem.modulations), len(problem.splits), _EVE_NODES))
        if not len(self.shares):
            return
        self._log_eve = Axis(log_eve.min() - 0.1, log_eve.max() + 0.1, _EVE_NODES)
        nodes, peaks = (
            self._log_eve.nodes,
            np.log(np.maximum(checked.eves.strongest(0), LEAST_SINR)),
        )
        for split, predicted in enumerate(log_eve.T):
            # Beyond the predictions that were seen, Eve is taken to beat them as at the edge.
            seen = np.clip(nodes, *np.quantile(predicted, [0.01, 0.99]))
            excess = (peaks[:, split] - predicted)[:, None]
            law, weights = upper_tail(predicted, excess, seen, problem.max_leakage)
            for index, modulation in enumerate(problem.modulations):
                needed = fit.min_redundancy(law + nodes[:, None, None], weights, modulation)
                self._margins[index, split] = np.maximum(needed[:, 0], -75) - nodes

    def values(self, choices: Choices) -> Iterator[Array]:
        objective = self._fit.problem.objective
        rates, success, needed = self._weighed(self._policy(self._options(choices)))
        fixed = self._fixed_redundancies(needed)
        for redundancy in [needed] if fixed is None else fixed:
            secrecy = rates - redundancy
            # A trace of the spare rate ranks the choices that lose nothing.
            chance = success * (needed <= redundancy) * (1 + 1e-9 * (secrecy - objective.rate))
            yield objective.worth(secrecy, chance)

    def policies(self, choices: Choices, holds_choices: bool) -> Policies:
        """The choices are always held, since each block can be searched only once."""
        problem, usual = self._fit.problem, self._policy(self._options(choices))
        rates, success, needed = self._weighed(usual)
        if problem.scheme == "nonadaptive":
            totals, fixed = self._fit.totals(self.values(choices)), self._fixed_redundancies(needed)
            level, choice = np.unravel_index(totals.argmax(), totals.shape)
            usual = _with_only(usual, [int(choice)])
            if fixed is not None:
                need = np.log(np.expm1(fixed[level, choice] * LN2) + 1e-30) - USUAL_SHIFT
                usual = replace(usual, fixed_need=float(need))
        else:
            usual = self._adaptive(usual, (rates - needed) * (success > 0), success)

        @cache
        def for_bob(shift: float) -> OptionPolicy:
            options, factor = usual.options, np.exp(-shift)
            if problem.is_coded:  # a code's rate is fixed, so Alice waits for a higher gain
                return replace(usual, log_gain=usual.log_gain.shifted(shift))
            rate = np.log2(1 + np.expm1(options.rate * LN2) * factor)
            options = options._replace(rate=rate, snr_per_gain=options.snr_per_gain * factor)
            return replace(usual, options=options)

        return lambda eve_shift, bob_shift: replace(for_bob(bob_shift), eve_shift=eve_shift)

    def silence(self) -> OptionPolicy:
        index, zeros = np.zeros(1, int), np.zeros((self._fit.log_gain.size, 1))
        return self._policy(RateOptions(index, index, index, zeros, zeros, zeros))

    def _adaptive(self, policy: OptionPolicy, secrecy: Array, success: Array) -> OptionPolicy:
        """The adaptive scheme, if its options have these figures [case, choice].

        It holds back a block with far less than the typical secrecy rate.
        """
        best, share = secrecy.max(axis=1), self._fit.problem.objective.least_share
        typical = float(np.median(best[best > 0])) if best.max() > 0 else 0.0
        return replace(policy, least_secrecy=max(share * typical, 1e-6))

    def _fixed_redundancies(self, needed: Array) -> Array | None:
        """The non-adaptive scheme's candidates [level, choice], unless it has none to choose."""
        problem = self._fit.problem
        shares = problem.objective.covered_shares(problem.is_coded)
        if problem.scheme == "adaptive" or shares is None:
            return None
        return np.quantile(needed, shares, axis=0, method="higher")

    def _options(self, choices: Choices) -> RateOptions:
        fit, rate, per_gain = self._fit, np.array(choices.rate), np.zeros(choices.rate.shape)
        if fit.problem.rate_follows_gain:
            rate, per_gain = per_gain, np.expm1(rate * LN2) / np.exp(fit.log_gain.nodes)[:, None]
        # In single precision, so that the same chances tie in either precision.
        success = ((1 - choices.error) * fit.is_allowed(choices)).astype(np.float32).astype(float)
        return RateOptions(choices.split, choices.modulation, choices.code, rate, per_gain, success)

    def _policy(self, options: RateOptions) -> OptionPolicy:
        problem = self._fit.problem
        return OptionPolicy(
            link=problem.link,
            num_subcarriers=problem.num_subcarriers,
            beamformer=self._beamformer,
            predictor=self._predictor,
            log_gain=self._fit.log_gain,
            log_eve=self._log_eve,
            margins=self._margins,
            options=options,
            is_coded=problem.is_coded,
        )

    def _weighed(self, policy: OptionPolicy) -> list[Array]:
        """The rate, Bob's success and the redundancy of each choice in each case."""
        rates, success, needed = policy.weigh(*self._cases, NUMPY)
        redundancy = policy.redundancy(needed, USUAL_SHIFT, NUMPY)[:, policy.pairs]
        return [np.asarray(x) for x in (rates, success, redundancy)]


class FewOptions(Options):
    """The form for an Eve who is drawn. It keeps only the options that add throughput.

    Her predicted SINR is cheap to find, so weighing hundreds of options would take most of a link's
    time.
    """

    def __init__(self, fit: Fit, beamformer: Beamformer, predictor: SplitPredictor) -> None:
        super().__init__(fit, beamformer, predictor, fit.rows)

    def _adaptive(self, policy: OptionPolicy, secrecy: Array, success: Array) -> OptionPolicy:
        if self._fit.problem.objective.rate:  # whose loss lies in fades too rare for the cases
            return policy
        values = np.maximum(secrecy * success, 0)
        goal, kept = (1 - _SHARE_GIVEN_UP) * values.max(axis=1).sum(), list[int]()
        reached = np.zeros((len(values), 1))
        while not kept or reached.sum() < goal:
            kept.append(int(np.maximum(values, reached).sum(axis=0).argmax()))
            reached = np.maximum(reached, values[:, kept[-1:]])
        return _with_only(policy, sorted(kept))


def _with_only(policy: OptionPolicy, choices: list[int]) -> OptionPolicy:
    return replace(policy, options=RateOptions(*(x[..., choices] for x in policy.options)))
