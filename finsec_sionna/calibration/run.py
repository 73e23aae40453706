"""A whole calibration: draw, summarize, fit, certify. Importing this loads Sionna."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..coding.code_set import CodeSet
from ..coding.measured_code import MeasuredCode
from ..common.checks import Array
from ..common.progress import progress_bar
from ..transmission import Beamformer, Blocks, Matched
from . import budget
from .certificate import (
    Failure,
    certify,
    expected_throughput,
    level_of_test,
    provable_mean,
    rehearsal,
)
from .design import CalibratedCodedDesign, CalibratedDesign, certified
from .draws import Draws
from .fit import Fit, Policies, Problem
from .policy import Exposure
from .steering import choose_steering
from .summary import Summary, first_rows, fit_exposure, summarize
from .trial import Trial

# A link that could transmit in fewer of its blocks counts as having no secrecy.
_LEAST_SHARE = 0.01
_WORTH_STEERING = 1.02  # a lesser gain could be chance


@dataclass(frozen=True, kw_only=True)
class Request:
    """The checked arguments of `calibrate`. `beamformer` may be "matched" or "steered"."""

    scheme: str
    confidence: float
    seed: int
    progress: bool
    codes: CodeSet | None
    beamformer: Beamformer | str
    num_trials: int | None = None


class _Halves(NamedTuple):
    """The draws under one beamformer: those to fit on, and those that may only certify."""

    beamformer: Beamformer
    exposure: Exposure
    fitted: Summary
    fresh: Summary


class _Candidate(NamedTuple):
    """One beamformer with all that was fitted for it, and the trial that could certify it."""

    fit: Fit
    codes: tuple[MeasuredCode, ...]
    policies: Policies
    fitted: Summary
    fresh: Trial


def calibrate_draws(draws: Draws, request: Request) -> tuple[CalibratedDesign, int | None]:
    """The design and, if too few of the draws were sent, how many are needed."""
    problem = _problem(draws, request)
    # Halves taken at random are alike even if the draws come in the order of a route.
    is_fitted = np.random.default_rng([request.seed, 1]).permutation(draws.count) < draws.count // 2
    fitting = draws.count // 4  # about its share of the time
    with progress_bar("Calibrating", draws.count + fitting, request.progress) as advance:
        with draws.batches(advance) as batches:
            rivals = _summarize(problem, batches, is_fitted, request.beamformer)
        best = _better([_fit(problem, halves, request) for halves in rivals], request.confidence)
        result = _certify(best, request, draws.count)
        advance(fitting)
    return result


def _problem(draws: Draws, request: Request) -> Problem:
    link, half, level = draws.link, draws.count // 2, level_of_test(request.confidence)
    return Problem(
        link=link,
        scheme=request.scheme,
        num_subcarriers=draws.sampler.num_subcarriers,
        splits=budget.split_grid(link, request.codes is not None),
        modulations=request.codes.modulations if request.codes else (None,),
        max_leakage=provable_mean(link.max_leakage, half, level),
        max_error=provable_mean(link.max_error, half, level),
    )


def _summarize(
    problem: Problem, batches: Iterator[Blocks[Array]], is_fitted: Array, wanted: Beamformer | str
) -> list[_Halves]:
    """For the `wanted` beamformer; for "steered", the matched one comes first, as its rival."""
    link, fitted, fresh = problem.link, np.flatnonzero(is_fitted), np.flatnonzero(~is_fitted)
    pilot, batches = first_rows(batches, is_fitted)
    exposure = fit_exposure(link, pilot.eves)
    # Each with the rows that it may be fitted on.
    rivals = [(Matched(link.num_streams) if isinstance(wanted, str) else wanted, fitted)]
    if wanted == "steered" and link.num_tx_ant > 1:
        steering, spent = choose_steering(problem, pilot, exposure)
        rivals.append((steering, fitted[spent:]))
    beamformers = [beamformer for beamformer, _ in rivals]
    summaries = summarize(link, batches, exposure, problem.splits, problem.modulations, beamformers)
    halves = []
    for beamformer, mine in rivals:
        rows = summaries.pop(0)  # which frees its memory once it is split
        halves.append(_Halves(beamformer, exposure, rows.without_details()[mine], rows[fresh]))
    return halves


def _fit(problem: Problem, halves: _Halves, request: Request) -> _Candidate:
    fit = Fit(replace(problem, beamformer=halves.beamformer), halves.fitted, halves.exposure)
    codes: tuple[MeasuredCode, ...] = ()
    if request.codes:
        codes = request.codes.measure(fit.code_values, request.num_trials, request.progress)
    fresh = Trial(halves.fresh, fit.gain_weight, codes)
    return _Candidate(fit, codes, fit.policies(codes), halves.fitted, fresh)


def _better(candidates: list[_Candidate], confidence: float) -> _Candidate:
    """Of the matched and perhaps a steered beamformer, on the fitted draws that both have."""
    if len(candidates) == 1:
        return candidates[0]
    shared, throughputs = np.arange(-len(candidates[1].fitted.gain), 0), []
    for _, codes, policies, fitted, fresh in candidates:
        trial = rehearsal(policies, codes, fitted[shared])
        throughputs.append(expected_throughput(policies, trial, confidence, fresh.size))
    return candidates[throughputs[1] > _WORTH_STEERING * throughputs[0]]


def _certify(
    candidate: _Candidate, request: Request, count: int
) -> tuple[CalibratedDesign, int | None]:
    fit, codes, policies, fitted, fresh = candidate
    silent = CalibratedDesign(
        link=fit.problem.link,
        scheme=request.scheme,
        confidence=request.confidence,
        num_blocks=count,
        error=None,
        _policy=fit.silence(),
    )
    if request.codes:
        silent = CalibratedCodedDesign(
            **vars(silent),
            codes=codes,
            semantic_security=request.codes.is_semantically_secure(),
            _origin=request.codes.origin,
        )
    result = certify(policies, rehearsal(policies, codes, fitted), fresh, request.confidence)
    if isinstance(result, Failure):
        reason, needed = _explain(result, silent, fitted)
        return replace(silent, reason=reason), needed
    return certified(silent, result, fresh), None


def _explain(failure: Failure, design: CalibratedDesign, fitted: Summary) -> tuple[str, int | None]:
    count = design.num_blocks
    share = failure.sendable_share
    if failure.was_unlucky:
        return f"the fresh half of {count} draws did not confirm the limits; use more draws", None
    if share < _LEAST_SHARE:
        what = "secrecy is possible"
        if design._IS_CODED:
            what = "a code on the menu carries a secret bit"
        return (
            f"no secrecy was found: within the limits, {what} in under {_LEAST_SHARE:.0%} of "
            f"{count} draws, with a mean gain of {fitted.gain.mean():.3g} for Bob",
            None,
        )
    least = budget.least_blocks(design.link, design.confidence)
    needed = budget.round_up(max(2 * least / share, 2 * count))
    return (
        f"only {share:.1%} of the blocks can be sent, so that a certificate needs about {needed} "
        f"draws, got {count}",
        needed,
    )
