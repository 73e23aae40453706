"""A whole calibration: draw, summarize, fit, certify. Importing this loads Sionna."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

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
from .counting import PROBE_ROWS, KeptRows, Receiver, blocks_to_count, rows_to_keep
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
_OTHER_CODES_DB = 0.5  # a loss of Bob's receiver from which other codes of a menu may be better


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
    """The draws under one beamformer: those to fit on, and those that may only certify.

    `pilot` has the channels of the first fitted draws.
    """

    beamformer: Beamformer
    exposure: Exposure
    fitted: Summary
    fresh: Summary
    pilot: Blocks[Array]


class _Candidate(NamedTuple):
    """One beamformer with all that was fitted for it.

    Where Bob's errors are `counted`, the prediction allows for his real receiver's `loss_db`.
    """

    fit: Fit
    codes: tuple[MeasuredCode, ...]
    policies: Policies
    halves: _Halves
    loss_db: float = 0.0
    counted: Trial | None = None


def calibrate_draws(draws: Draws, request: Request) -> tuple[CalibratedDesign, int | None]:
    """The design and, if too few of the draws were sent, how many are needed."""
    num_kept = rows_to_keep(draws.link, draws.sampler, request.codes, draws.count // 2)
    problem = _problem(draws, request, is_counted=num_kept > 0)
    # Halves taken at random are alike even if the draws come in the order of a route.
    places = np.random.default_rng([request.seed, 1]).permutation(draws.count) - draws.count // 2
    kept, fitting = KeptRows(places, num_kept), draws.count // 4  # about its share of the time
    with progress_bar("Calibrating", draws.count + fitting, request.progress) as advance:
        with draws.batches(advance) as batches:
            rivals = _summarize(problem, kept.watch(batches), places, request.beamformer)
        best = _better([_fit(problem, halves, request) for halves in rivals], request.confidence)
        with draws.seeded_for("decoding"):
            if num_kept and best.codes:
                best = _with_counts(best, request, draws, kept.blocks())
            result = _certify(best, request, draws)
        advance(fitting)
    return result


def _problem(draws: Draws, request: Request, is_counted: bool) -> Problem:
    link, half, level = draws.link, draws.count // 2, level_of_test(request.confidence)
    return Problem(
        link=link,
        scheme=request.scheme,
        num_subcarriers=draws.sampler.num_subcarriers,
        splits=budget.split_grid(link, request.codes is not None),
        modulations=request.codes.modulations if request.codes else (None,),
        max_leakage=provable_mean(link.max_leakage, half, level),
        # A count has a margin of its own.
        max_error=link.max_error if is_counted else provable_mean(link.max_error, half, level),
        grid=draws.sampler.grid,
    )


def _summarize(
    problem: Problem, batches: Iterator[Blocks[Array]], places: Array, wanted: Beamformer | str
) -> list[_Halves]:
    """For the `wanted` beamformer; for "steered", the matched one comes first, as its rival.

    The draws with negative `places` are fitted on. The others come in the order of theirs.
    """
    link, fitted = problem.link, np.flatnonzero(places < 0)
    fresh = np.argsort(places)[len(fitted) :]
    pilot, batches = first_rows(batches, places < 0)
    exposure = fit_exposure(link, pilot.eves)
    # Each with the number of first rows that it may not be fitted on.
    rivals = [
        (problem.for_bob(Matched(link.num_streams)) if isinstance(wanted, str) else wanted, 0)
    ]
    if wanted == "steered" and link.num_tx_ant > 1:
        rivals.append(choose_steering(problem, pilot, exposure))
    beamformers = [beamformer for beamformer, _ in rivals]
    summaries = summarize(
        link, batches, exposure, problem.splits, problem.modulations, beamformers, problem.grid
    )
    halves = []
    for beamformer, spent in rivals:
        rows = summaries.pop(0)  # which frees its memory once it is split
        mine, first = rows.without_details()[fitted[spent:]], np.arange(len(pilot.bob))[spent:]
        halves.append(
            _Halves(beamformer, exposure, mine, rows[fresh], pilot.select(first[:PROBE_ROWS]))
        )
    return halves


def _fit(problem: Problem, halves: _Halves, request: Request) -> _Candidate:
    fit = Fit(replace(problem, beamformer=halves.beamformer), halves.fitted, halves.exposure)
    codes = _measure(fit, request, loss_db=0.0)
    return _Candidate(fit, codes, fit.policies(codes), halves)


def _measure(fit: Fit, request: Request, loss_db: float) -> tuple[MeasuredCode, ...]:
    """The codes that are worth it for a Bob who falls that far short of his SINRs."""

    def values(codes: Sequence[MeasuredCode]) -> Array:
        return fit.code_values([code._worse_by(loss_db) for code in codes])

    codes = request.codes
    return codes.measure(values, request.num_trials, request.progress) if codes else ()


def _better(candidates: list[_Candidate], confidence: float) -> _Candidate:
    """Of the matched and perhaps a steered beamformer, on the fitted draws that both have."""
    if len(candidates) == 1:
        return candidates[0]
    shared, throughputs = np.arange(-len(candidates[1].halves.fitted.gain), 0), []
    for _, codes, policies, halves, *_ in candidates:
        trial = rehearsal(policies, codes, halves.fitted[shared])
        throughputs.append(expected_throughput(policies, trial, confidence, len(halves.fresh.gain)))
    return candidates[throughputs[1] > _WORTH_STEERING * throughputs[0]]


def _with_counts(
    candidate: _Candidate, request: Request, draws: Draws, kept: Blocks[Array]
) -> _Candidate:
    """Planned anew for the loss of Bob's real receiver, with a trial that decodes `kept` draws."""
    fit, codes, _, halves, *_ = candidate
    receiver = Receiver(fit, draws.sampler, cast(CodeSet, request.codes), codes)
    loss_db = receiver.loss_db(halves.fitted[np.arange(len(halves.pilot.bob))], halves.pilot)
    if abs(loss_db) > _OTHER_CODES_DB:
        codes = _measure(fit, request, loss_db) or codes
        receiver = replace(receiver, codes=codes)
    policies = fit.policies([code._worse_by(loss_db) for code in codes], replans=False)
    fitted = Trial(halves.fitted, fit.gain_weight, codes)
    sent_share = max(fitted(policies(0, 0)).size, 1) / fitted.size
    decoded = kept.select(slice(round(blocks_to_count(fit.problem.link) / sent_share)))
    return _Candidate(fit, codes, policies, halves, loss_db, receiver.trial(halves.fresh, decoded))


def _certify(
    candidate: _Candidate, request: Request, draws: Draws
) -> tuple[CalibratedDesign, int | None]:
    fit, codes, policies, halves, loss_db, counted = candidate
    grid = draws.sampler.grid
    silent = CalibratedDesign(
        link=fit.problem.link,
        scheme=request.scheme,
        confidence=request.confidence,
        num_blocks=draws.count,
        error=None,
        _estimator=grid.estimator.name if grid and grid.estimator else "perfect",
        _csi_delay=draws.sampler.csi_delay,
        _is_for_a_grid=grid is not None,
        _loss_db=loss_db,
        _policy=fit.silence(),
    )
    if request.codes:
        silent = CalibratedCodedDesign(
            **vars(silent),
            codes=codes,
            semantic_security=request.codes.is_semantically_secure(),
            _origin=request.codes.origin,
        )
    fitted = rehearsal(policies, [code._worse_by(loss_db) for code in codes], halves.fitted)
    fresh = counted or Trial(halves.fresh, fit.gain_weight, codes)
    result = certify(policies, fitted, fresh, request.confidence)
    if isinstance(result, Failure):
        reason, needed = _explain(result, silent, halves.fitted)
        return replace(silent, reason=reason), needed
    return certified(silent, result, fresh), None


def _explain(failure: Failure, design: CalibratedDesign, fitted: Summary) -> tuple[str, int | None]:
    count = design.num_blocks
    share = failure.sendable_share
    if failure.counted_error:
        lost = f"{100 * failure.counted_error:.3g}%"
        return f"Bob's receiver lost {lost} of the blocks even at the safest rates", None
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
