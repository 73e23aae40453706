"""Making a design from a plan, with the figures that its policy had on the fresh draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...common.checks import Array
from ...theory.intervals import Estimate, estimate
from ...zones.findings import Findings
from ..draws import Draws
from ..fitting.metric import LeakedBits, ProvenBound
from ..fitting.plan import Menu, Plan
from ..testing.certificate import Certificate
from ..testing.trial import Sent, Trial
from .design import CalibratedDesign


@dataclass(frozen=True)
class DesignMaker:
    """Makes a design of the class `kind`, whether it sends or not."""

    draws: Draws
    plan: Plan
    menu: Menu
    confidence: float
    kind: type[CalibratedDesign]
    eve_estimate_error: float | None

    def silent(self, reason: str) -> CalibratedDesign:
        return self._design([], error=None, reason=reason, _policy=self.plan.fit.form.silence())

    def certified(
        self,
        certificate: Certificate,
        trial: Trial,
        is_counted: bool,
        findings: Findings | None,
        cautions: Sequence[str],
    ) -> CalibratedDesign:
        """The design with the policy that passed in this `trial`."""
        policy, sent, leakage_high, metric_high, error_high = certificate
        metric = self.plan.fit.problem.metric
        is_flat = policy.num_subcarriers == policy.link.num_streams == 1
        has_proof = metric.has_proof(is_flat) and not any(code.points for code in self.plan.codes)
        secret_bits, leaked = sent.secrecy_rate * policy.link.blocklength, None
        if has_proof:
            leaked = float(np.minimum(trial(policy, LeakedBits()).metric, secret_bits).mean())

        def flat_bound() -> float | None:
            return float(trial(policy, ProvenBound()).metric.mean()) if has_proof else None

        bound, bound_high = metric.bound_figures(flat_bound, float(sent.metric.mean()), metric_high)
        throughput = _delivered(sent, sent.secrecy_rate, trial.size)
        packets = _delivered(sent, np.ones(sent.size), trial.size)
        leakage = estimate(sent.leakage, 1.0)
        return self._design(
            cautions,
            throughput=throughput.mean,
            throughput_interval=(throughput.low, throughput.high),
            loss_interval=(1 - packets.high, 1 - packets.low),
            transmit_probability=sent.size / trial.size,
            leakage=leakage.mean,
            leakage_interval=(leakage.low, leakage.high),
            leakage_high=leakage_high,
            error=float(sent.error[sent.has_error].mean()),
            error_is_counted=is_counted,
            error_high=error_high,
            secrecy_bound=bound,
            secrecy_bound_high=bound_high,
            leaked_bits_bound=leaked,
            _secret_bits=float(secret_bits.mean()),
            _findings=findings,
            _policy=policy,
        )

    def _design(self, cautions: Sequence[str], **fields: Any) -> CalibratedDesign:
        draws, grid = self.draws, self.draws.grid
        if codes := self.menu.codes:
            fields |= {"codes": self.plan.codes, "_origin": codes.origin}
            fields["semantic_security"] = codes.is_semantically_secure()
        return self.kind(
            link=draws.link,
            scheme=self.plan.fit.problem.scheme,
            confidence=self.confidence,
            num_blocks=draws.count,
            cautions=(*draws.cautions, *cautions),
            eve_estimate_error=self.eve_estimate_error,
            _estimator=grid.estimator.name if grid and grid.estimator else "perfect",
            _csi_delay=draws.csi_delay,
            _is_for_a_grid=grid is not None,
            _loss_db=self.plan.loss_db,
            **fields,
        )


def _delivered(sent: Sent, amount: Array, num_draws: int) -> Estimate:
    """What Bob gets in the mean over all draws, if each sent block carries its `amount`."""
    # A real code's curve is measured too.
    margin = float(amount @ np.abs(sent.worst_error - sent.error)) / num_draws
    error, known = sent.error, sent.has_error
    if not known.all():  # the blocks that were not decoded lose the same share as the others
        lost = estimate((amount * error)[known], amount[known].max())
        error = np.where(known, error, lost.mean / amount[known].mean())
        margin = (lost.high - lost.mean) * sent.size / num_draws
    mean, low, high = estimate(
        np.pad(amount * (1 - error), (0, num_draws - sent.size)), amount.max()
    )
    return Estimate(mean, max(low - margin, 0.0), min(high + margin, float(amount.max())))
