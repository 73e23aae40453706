"""Fitting a `GuardingPolicy`: the law of Eve's SINR by the risk, and what Bob may be sent."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ..backend import NUMPY
from ..coding.measured_code import MeasuredCode
from ..common.checks import Array
from ..theory.decoding import LN2
from ..theory.table import Axis
from ..zones.policy import USUAL_SHIFT, Guard, GuardingPolicy, Offers
from .fit import BobsFit, Policies, useful_rows
from .problem import Problem
from .quantiles import upper_tail
from .summary import Summary

_RISK_NODES = 40
# Of the typical secrecy rate. Far less is left where Bob is in the zone or next to it, and there it
# may be no more than a gap between the guarded places.
_LEAST_SHARE = 0.1
_FIXED_REDUNDANCIES = np.linspace(0.04, 1, 25)  # those that cover these shares of the blocks
_FOR_A_MESSAGE = np.append(_FIXED_REDUNDANCIES, [0.98, 0.99, 0.995])


class GuardedFit(BobsFit):
    """`checked` are draws that may have a secret, with their risks and Eve's true SINRs."""

    def __init__(self, problem: Problem, guard: Guard, rows: Summary, checked: Summary) -> None:
        super().__init__(problem, useful_rows(problem, rows)[0])
        self._guard, self._gain, self._risks = guard, checked.gain, np.log(checked.exposure)
        self._log_risk = Axis(-10.0, 10.0, _RISK_NODES)
        self._margins = np.zeros((len(problem.modulations), len(problem.splits), _RISK_NODES))
        if not len(self._gain):
            return
        self._log_risk = Axis(self._risks.min() - 0.1, self._risks.max() + 0.1, _RISK_NODES)
        nodes, peaks = self._log_risk.nodes, np.log(checked.eves.strongest(0))
        for split, risks in enumerate(self._risks.T):
            # Beyond the risks that were seen, Eve is taken to get as far past them as at the edge.
            seen = np.clip(nodes, *np.quantile(risks, [0.01, 0.99]))
            excess = (peaks[:, split] - risks)[:, None]
            law, weights = upper_tail(risks, excess, seen, problem.max_leakage)
            for index, modulation in enumerate(problem.modulations):
                needed = problem.hiding(law + nodes[:, None, None], weights, modulation)
                self._margins[index, split] = np.maximum(needed[:, 0], -75) - nodes

    def code_values(self, codes: Sequence[MeasuredCode]) -> Array:
        """What each code alone would add to the throughput in each draw, or in all together."""
        if not len(self._gain):
            return np.zeros((len(codes), 1))
        policies = [self._policy(self._offers([code])) for code in codes]
        if self.problem.scheme == "nonadaptive":
            return np.array([[self._best_fixed(policy)[0]] for policy in policies])
        return np.array([_values(p, *self._options(p)).max(axis=1, initial=0) for p in policies])

    def policies(self, codes: Sequence[MeasuredCode], replans: bool = False) -> Policies:
        """The more and less careful policies with these codes. Only a message in a code replans."""
        if not len(self._gain) or (self.problem.is_coded and not codes):
            return lambda eve_shift, bob_shift: self.silence()
        usual = self._policy(self._offers(codes))
        if self.problem.scheme == "nonadaptive":
            _, choice, need = self._best_fixed(usual)
            offers = Offers(*(x[..., [choice]] for x in usual.offers))
            usual = replace(usual, offers=offers, fixed_need=need)
        elif not self.problem.message_rate:
            rates, success, needed = self._options(usual)
            secrecy = ((rates - needed) * (success > 0)).max(axis=1)
            typical = np.median(secrecy[secrecy > 0]) if secrecy.max() > 0 else 0
            usual = replace(usual, least_secrecy=max(_LEAST_SHARE * float(typical), 1e-6))

        @cache
        def for_bob(shift: float) -> GuardingPolicy:
            offers, axis = usual.offers, usual.log_gain
            if self.problem.is_coded:  # a code's rate is fixed, so it waits for a higher gain
                return replace(usual, log_gain=axis.shifted(shift))
            rate = np.log2(1 + np.expm1(offers.rate * LN2) * np.exp(-shift))
            offers = offers._replace(rate=rate, snr_per_gain=offers.snr_per_gain * np.exp(-shift))
            return replace(usual, offers=offers)

        return lambda eve_shift, bob_shift: replace(for_bob(bob_shift), eve_shift=eve_shift)

    def silence(self) -> GuardingPolicy:
        """The policy that never sends."""
        index, zeros = np.zeros(1, int), np.zeros((self.log_gain.size, 1))
        return self._policy(Offers(index, index, index, zeros, zeros, zeros))

    def _offers(self, codes: Sequence[MeasuredCode]) -> Offers:
        choices = self._choices(codes)
        rate, per_gain = np.array(choices.rate), np.zeros(choices.rate.shape)
        if self.problem.rate_follows_gain:
            rate, per_gain = per_gain, np.expm1(rate * LN2) / np.exp(self.log_gain.nodes)[:, None]
        success = (1 - choices.error) * self._is_allowed(choices)
        if self.problem.message_rate:  # so that the same chances tie in either precision
            success = success.astype(np.float32).astype(float)
        return Offers(choices.split, choices.modulation, choices.code, rate, per_gain, success)

    def _policy(self, offers: Offers) -> GuardingPolicy:
        problem = self.problem
        return GuardingPolicy(
            link=problem.link,
            num_subcarriers=problem.num_subcarriers,
            beamformer=problem.beamformer,
            exposure=self._guard,
            log_gain=self.log_gain,
            log_risk=self._log_risk,
            margins=self._margins,
            offers=offers,
            is_coded=problem.is_coded,
        )

    def _options(self, policy: GuardingPolicy) -> list[Array]:
        """The rate, Bob's success and the redundancy of each choice in each checked draw."""
        rates, success, needed = policy.options(self._gain[:2000], self._risks[:2000], NUMPY)
        redundancy = policy.redundancy(needed, USUAL_SHIFT, NUMPY)[:, policy.pairs]
        return [np.asarray(x) for x in (rates, success, redundancy)]

    def _best_fixed(self, policy: GuardingPolicy) -> tuple[float, int, float | None]:
        """The value, the choice and the `fixed_need` of the best non-adaptive policy."""
        rates, success, needed = self._options(policy)
        if self.problem.message_rate and self.problem.is_coded:  # the code sets the redundancy
            totals = _values(policy, rates, success, needed).sum(axis=0)
            return float(totals.max()), int(totals.argmax()), None
        levels = _FOR_A_MESSAGE if self.problem.message_rate else _FIXED_REDUNDANCIES
        fixed = np.quantile(needed, levels, axis=0, method="higher")
        totals = np.array(
            [_values(policy, rates, success * (needed <= x), x).sum(0) for x in fixed]
        )
        level, choice = np.unravel_index(totals.argmax(), totals.shape)
        need = np.log(np.expm1(fixed[level, choice] * LN2) + 1e-30) - USUAL_SHIFT
        return max(float(totals.max()), 0.0), int(choice), float(need)


def _values(policy: GuardingPolicy, rates: Array, success: Array, redundancy: Array) -> Array:
    """What each choice delivers in each draw: a throughput, or a share of a message's packets."""
    if not policy.link.num_secret_bits:
        return (rates - redundancy) * success
    spare = policy.spare(rates, redundancy)  # of which a trace ranks the choices that lose nothing
    return success * (spare >= 0) * (1 + 1e-9 * spare) / len(rates)
