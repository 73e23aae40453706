"""A whole calibration, from draws to a design. Importing this loads Sionna."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..coding.code_set import CodeSet
from ..coding.measured_code import MeasuredCode
from ..common.checks import Array
from ..common.progress import progress_bar
from ..theory.beamformers import Beamform, matched
from ..theory.intervals import estimate
from ..theory.reception import Blocks
from .budget import least_blocks, round_up, split_grid
from .certificate import TEST_SHARE, Certificate, Failure, certify, expected_throughput
from .confidence import provable_mean
from .design import CalibratedCodedDesign, CalibratedDesign
from .draws import Draws
from .plan import Fit, Policies, Problem
from .policy import CalibratedPolicy
from .steering import choose_steering
from .summary import Summary, first_rows, fit_exposure, summarize
from .trial import Trial

# A link that could transmit in fewer of its blocks counts as having no secrecy.
_LEAST_SHARE = 0.01
_WORTH_STEERING = 1.02  # a lesser gain could be chance
_ENOUGH_EVENTS = 1000  # expected leaks or errors, to line policies up by


class _Candidate(NamedTuple):
    """One beamformer with all that was fitted for it, and the trial that could certify it."""

    fit: Fit
    codes: tuple[MeasuredCode, ...]
    policies: Policies
    fitted: Summary
    fresh: Trial


def calibrate_draws(
    draws: Draws,
    scheme: str,
    confidence: float,
    seed: int,
    progress: bool,
    code_set: CodeSet | None,
    beamformer: Beamform | str | None,
    num_trials: int | None = None,
    watch: Callable[[Blocks[Array]], None] = lambda batch: None,
) -> tuple[CalibratedDesign, int | None]:
    """The design and, if too few of the draws were sent, how many are needed.

    `beamformer` may be the name "steered". `watch` sees each batch of draws.
    """
    link, coded = draws.link, code_set is not None
    level, half = TEST_SHARE * (1 - confidence), draws.count // 2
    problem = Problem(
        link=link,
        scheme=scheme,
        num_subcarriers=draws.num_subcarriers,
        splits=split_grid(link, coded),
        modulations=code_set.modulations if code_set else (None,),
        max_leakage=provable_mean(link.max_leakage, half, level),
        max_error=provable_mean(link.max_error, half, level),
    )
    # Halves taken at random are alike even if the draws come in the order of a route.
    is_fitted = np.random.default_rng([seed, 1]).permutation(draws.count) < half
    fitting = draws.count // 4  # about its share of the time
    with progress_bar("Calibrating", draws.count + fitting, progress) as advance:

        def seen(batch: Blocks[Array]) -> Blocks[Array]:
            watch(batch)
            advance(len(batch.bob))
            return batch

        with draws.batches() as batches:
            pilot, batches = first_rows(map(seen, batches), is_fitted)
            exposure, spent = fit_exposure(link, pilot.eves), 0
            rivals = [matched(link.num_streams) if isinstance(beamformer, str) else beamformer]
            if beamformer == "steered" and link.num_tx_ant > 1:
                steering, spent = choose_steering(problem, pilot, exposure)
                rivals.append(steering)
            summaries = summarize(
                link, batches, exposure, problem.splits, problem.modulations, rivals
            )
        candidates: list[_Candidate] = []
        for rival in rivals:
            rows = summaries.pop(0)
            fitted = rows.without_details()[np.flatnonzero(is_fitted)[spent if candidates else 0 :]]
            fit = Fit(replace(problem, beamformer=rival), fitted, exposure)
            codes = code_set.measure(fit.code_values, num_trials, progress) if code_set else ()
            fresh = Trial(rows[np.flatnonzero(~is_fitted)], fit.gain_weight, codes)
            candidates.append(_Candidate(fit, codes, fit.policies(codes), fitted, fresh))
        fit, codes, policies, fitted, trial = _better(candidates, level)
        result = certify(
            link, policies, _rehearsal(policies(0, 0), codes, fitted), trial, confidence
        )
        advance(fitting)

    design = CalibratedDesign(
        link=link,
        scheme=scheme,
        confidence=confidence,
        num_blocks=draws.count,
        error=None,
        _policy=fit.silence(),
    )
    if code_set:
        design = CalibratedCodedDesign(
            **vars(design),
            codes=codes,
            semantic_security=code_set.is_semantically_secure(),
            _origin=code_set.origin,
        )
    if isinstance(result, Failure):
        reason, needed = _explain(result, design, fitted, coded)
        return replace(design, reason=reason), needed
    return _certified(design, result, trial), None


def _better(candidates: list[_Candidate], level: float) -> _Candidate:
    """Of the matched and perhaps a steered beamformer, on the fitted draws that both have."""
    if len(candidates) == 1:
        return candidates[0]
    shared, throughputs = np.arange(-len(candidates[1].fitted.gain), 0), []
    for fit, codes, policies, fitted, fresh in candidates:
        trial = _rehearsal(policies(0, 0), codes, fitted[shared])
        throughputs.append(
            expected_throughput(fit.problem.link, policies, trial, level, fresh.size)
        )
    return candidates[throughputs[1] > _WORTH_STEERING * throughputs[0]]


def _certified(silent: CalibratedDesign, result: Certificate, trial: Trial) -> CalibratedDesign:
    sent, policy, bound = result.sent, result.policy, None
    is_proven = silent.link.leakage_model == "proven"
    if is_proven or policy.num_subcarriers == silent.link.num_streams == 1:
        bound = float(trial(policy, with_bound=True).limited_leakage.mean())
    delivered = sent.secrecy_rate * (1 - sent.error)
    throughput = estimate(np.pad(delivered, (0, trial.size - sent.size)), sent.secrecy_rate.max())
    # A real code's curve is measured too.
    margin = float(sent.secrecy_rate @ np.abs(sent.worst_error - sent.error)) / trial.size
    leakage = estimate(sent.leakage, 1.0)
    return replace(
        silent,
        throughput=throughput.mean,
        throughput_interval=(max(throughput.low - margin, 0.0), throughput.high + margin),
        transmit_probability=sent.size / trial.size,
        leakage=leakage.mean,
        leakage_interval=(leakage.low, leakage.high),
        leakage_high=result.leakage_high,
        error=float(sent.error.mean()),
        error_high=result.error_high,
        secrecy_bound=bound,
        secrecy_bound_high=result.limited_leakage_high if is_proven else None,
        _policy=policy,
    )


def _rehearsal(policy: CalibratedPolicy, codes: Sequence[MeasuredCode], fitted: Summary) -> Trial:
    """A trial on enough of the fitted draws to line policies up by; more would only take time."""
    link, whole = policy.link, Trial(fitted, policy.gain_weight, codes)
    events = whole(policy).size * min(link.max_leakage, link.max_error, 0.01)
    if events <= _ENOUGH_EVENTS:
        return whole
    part = fitted[np.arange(int(whole.size * _ENOUGH_EVENTS / events))]
    return Trial(part, policy.gain_weight, codes)


def _explain(
    failure: Failure, design: CalibratedDesign, fitted: Summary, coded: bool
) -> tuple[str, int | None]:
    count = design.num_blocks
    share = failure.sendable_share
    if failure.was_unlucky:
        return f"the fresh half of {count} draws did not confirm the limits; use more draws", None
    if share < _LEAST_SHARE:
        what = "a code on the menu carries a secret bit" if coded else "secrecy is possible"
        return (
            f"no secrecy was found: within the limits, {what} in under {_LEAST_SHARE:.0%} of "
            f"{count} draws, with a mean gain of {fitted.gain.mean():.3g} for Bob",
            None,
        )
    needed = round_up(max(2 * least_blocks(design.link, design.confidence) / share, 2 * count))
    return (
        f"only {share:.1%} of the blocks can be sent, so that a certificate needs about {needed} "
        f"draws, got {count}",
        needed,
    )
