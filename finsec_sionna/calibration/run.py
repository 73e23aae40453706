"""A whole calibration: draw, summarize, fit, certify. Importing this loads Sionna."""

import math
import warnings
from dataclasses import replace

import numpy as np

from ..coding.code_set import CodeSet
from ..common.progress import progress_bar
from ..link import SinrLink
from . import budget
from .candidates import Candidate, Request, best_candidate, best_guarded_candidate, with_counts
from .certificate import (
    Failure,
    certify,
    level_of_test,
    line_up,
    provable_mean,
    rehearsal,
    sendable_share,
)
from .counting import plan_count, uncounted_caution, without_eves
from .design import CalibratedCodedDesign, CalibratedDesign, certified
from .draws import Draws
from .failure import Outlook, explain, shortage
from .halves import KeptRows, split_by, summarize_halves
from .problem import Problem
from .sinr_design import CodedSinrDesign, SinrDesign
from .trial import Trial

_USUAL_SHARE = 0.6  # of `max_error`: what the draws have to prove for the usual measurement to do


def calibrate_draws(draws: Draws, request: Request) -> tuple[CalibratedDesign, int | None]:
    """The design and, if too few of the draws were sent, how many are needed."""
    count = plan_count(draws.link, draws.sampler, request.codes, draws.count // 2)
    problem = _problem(draws, request, is_counted=count.is_proof)
    if request.codes and request.num_trials is None:
        request = replace(request, num_trials=_usual_trials(request.codes, problem))
    # Halves taken at random are alike even if the draws come in the order of a route.
    ranks = np.random.default_rng([request.seed, 1]).permutation(draws.count) - draws.count // 2
    fitted, fresh = split_by(ranks)
    kept = [KeptRows(fresh[: count.num_kept], without_eves)]
    kept += [KeptRows.for_a_search(rows) for rows in (fitted, fresh) if problem.zone]
    # The steps that stand for the fit and the certificate, by about their share of the time.
    later = 20 * draws.count if problem.zone else draws.count // 4
    with progress_bar("Calibrating", draws.count + later, request.progress) as advance:
        with draws.batches(advance) as batches:
            for each in kept:
                batches = each.watch(batches)
            rivals = summarize_halves(problem, batches, ranks, request.beamformer)
        to_count, *to_search = (each.blocks() for each in kept)
        if problem.zone:
            best = best_guarded_candidate(
                problem, rivals, request, to_search, lambda x: advance(round(x * later))
            )
        else:
            best = best_candidate(problem, rivals, request)
        with draws.seeded_for("decoding"):
            if count.num_kept and best.codes:
                best = with_counts(best, request, draws, to_count, count)
            result = _certify(best, request, draws)
        advance(later)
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
        zone=draws.sampler.zone,
    )


def _usual_trials(codes: CodeSet, problem: Problem) -> int:
    """The blocks to measure a code with. Few draws prove only a low error, which takes more."""
    shortfall = _USUAL_SHARE * problem.link.max_error / problem.max_error
    more = 2 ** int(np.clip(np.ceil(np.log2(shortfall)), 0, 2))
    return max(codes.trials(None), more * math.ceil(8 / problem.link.max_error))


def _certify(
    candidate: Candidate, request: Request, draws: Draws
) -> tuple[CalibratedDesign, int | None]:
    fit, codes, policies, halves, loss_db, counted, search = candidate
    grid = draws.sampler.grid
    ideal, coded = CalibratedDesign, CalibratedCodedDesign
    if isinstance(draws.link, SinrLink):
        ideal, coded = SinrDesign, CodedSinrDesign
    silent = ideal(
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
        silent = coded(
            **vars(silent),
            codes=codes,
            semantic_security=request.codes.is_semantically_secure(),
            _origin=request.codes.origin,
        )
    fitted = rehearsal(policies, [code._worse_by(loss_db) for code in codes], halves.fitted)
    fresh = counted or Trial(halves.fresh, fit.gain_weight, codes, attacker=search)
    line = line_up(policies, fitted, fresh, request.confidence)

    def outlook() -> Outlook:
        floor = 0.0 if fresh.is_proof else fitted.error_floor
        gain = halves.fitted.gain.mean()
        return Outlook(sendable_share(policies, fitted), floor, gain, search is not None)

    # A second test would need a share of the level. So more draws are asked for before the first.
    if request.most_draws and not line.should_pass:
        reason, needed = shortage(silent, outlook())
        if needed and needed <= request.most_draws:
            return replace(silent, reason=reason), needed
    result = certify(policies, line, fresh, request.confidence)
    if isinstance(result, Failure):
        reason, needed = explain(result, line, silent, outlook())
        return replace(silent, reason=reason), needed
    design = certified(silent, result, fresh)
    findings = search.report(fresh.choices(result.policy)[0]) if search else None
    cautions = findings.cautions if findings else []
    if fresh.num_decoded and not fresh.is_proof:
        cautions.append(uncounted_caution(result.sent, draws.link))
    for caution in cautions:
        warnings.warn(caution, stacklevel=1)
    return replace(design, _findings=findings, cautions=tuple(cautions)), None
