"""A whole calibration: draw, fit, order the candidates, test, make the design.

The kinds of calibration are chosen at the top of `calibrate_draws`, and nothing asks for them
again. docs/architecture.md says how to add one.
"""

import warnings
from dataclasses import dataclass, field
from typing import cast

from ..common.checks import Array
from ..common.progress import progress_bar
from ..design.calibrated_policy import Predictor
from ..transmission import AnyBlocks, Beamformer, Blocks, Matched
from .draws import Draws
from .eve import Eve, eve_for
from .failure import Reasons
from .fitting.halves import Rival, peek, split_at_random, summarize_halves
from .fitting.metric import metric_for
from .fitting.objective import objective_for
from .fitting.plan import Menu, Plan
from .fitting.problem import Problem, split_grid
from .knowledge import knowledge_for
from .result.design import CalibratedDesign
from .result.figures import DesignMaker
from .testing.bobs_error import bobs_error_for
from .testing.certificate import Certificate, certify, level_of_test
from .testing.fixed_sequence import provable_mean
from .testing.order import TrainingTrial, better_plan


@dataclass(frozen=True, kw_only=True)
class Request:
    """The checked arguments of `calibrate`.

    Attributes:
        beamformer: One, or "matched" or "steered".
        most_draws: The caller would start again with up to so many, if the draws turn out too few.
        eve: A kind of Eve that the caller brings, in place of the one that suits the draws.
    """

    scheme: str = "adaptive"
    confidence: float = 0.99
    seed: int = 0
    progress: bool = False
    menu: Menu = field(default_factory=Menu)
    beamformer: Beamformer | str = "matched"
    most_draws: int = 0
    eve: Eve | None = None


def calibrate_draws(draws: Draws, request: Request) -> tuple[CalibratedDesign, int | None]:
    """The design and, if it is silent for want of draws, how many are needed."""
    link, menu, confidence = draws.link, request.menu, request.confidence
    alice, objective, metric = knowledge_for(link), objective_for(link), metric_for(link)
    eve = request.eve or eve_for(draws, request.seed, alice.is_unbounded(request.beamformer))
    bob, level = bobs_error_for(draws, menu), level_of_test(confidence)
    problem = Problem(
        link=link,
        scheme=request.scheme,
        objective=objective,
        metric=metric,
        num_subcarriers=draws.num_subcarriers,
        grid=draws.grid,
        splits=split_grid(link, menu.codes is not None),
        modulations=menu.modulations,
        max_leakage=provable_mean(link.max_leakage, draws.count // 2, level),
        max_error=bob.aim(link.max_error, provable_mean(link.max_error, draws.count // 2, level)),
    )
    later = int(eve.work * draws.count)  # the steps of the progress bar that follow the draws
    with progress_bar("Calibrating", draws.count + later, request.progress) as advance:
        # Draw.
        fitted, fresh = numbers = split_at_random(draws.count, request.seed)
        with draws.batches(advance) as batches:
            for kept in (*bob.keep(fresh), *eve.keep(fitted, fresh)):
                batches = kept.watch(batches)
            first, batches = peek(problem, batches, fitted)
            predictor = eve.predictor(problem, first)
            rivals = _rivals(problem, request.beamformer, eve, first, predictor)
            halves = summarize_halves(problem, batches, numbers, first, predictor, rivals)

        # Fit.
        fits = eve.fits(problem, halves, lambda share: advance(round(share * later)))
        plans = [Plan(fit, each, menu.measure(fit)) for fit, each in fits]
        winner = better_plan(plans, level)
        with draws.seeded("decoding"):
            plan = bob.adapt(plans[winner])

            # Order the candidates.
            training = TrainingTrial(plan, plan.halves.fitted, level)
            if bob.is_costly or eve.is_costly:
                scale = eve.scale(len(fresh), training.size)
                order = training.costly_order(bob, scale, eve.further_shifts)
            else:
                order = training.free_order()
            kind = alice.design(problem.is_coded)
            make = DesignMaker(draws, plan, menu, confidence, kind, eve.estimate_error)
            reasons = Reasons(plan, training, draws.count, confidence, alice, bob, eve)
            # A second test would need a share of the level, so more draws are asked for first.
            if request.most_draws and not order.should_pass:
                reason, needed = reasons.shortage()
                if needed and needed <= request.most_draws:
                    return make.silent(reason), needed

            # Test.
            trial = eve.fresh_trial(plan, winner)
            result = certify(plan.policies, order, lambda x: bob.judged(trial(x)), confidence)

        # Make the design.
        if not isinstance(result, Certificate):
            reason, needed = reasons.of_failure(result, order.should_pass)
            return make.silent(reason), needed
        findings = eve.findings(trial.choices(result.policy)[0])
        cautions = [*(findings.cautions if findings else []), *bob.cautions(result.sent)]
        advance(later)
    for caution in cautions:
        warnings.warn(caution, stacklevel=1)
    return make.certified(result, trial, bob.is_counted, findings, cautions), None


def _rivals(
    problem: Problem,
    wanted: Beamformer | str,
    eve: Eve,
    first: AnyBlocks[Array],
    predictor: Predictor,
) -> list[Rival]:
    """The beamformers that compete. Steered beams have to beat the matched ones."""
    if not isinstance(wanted, str):
        return [Rival(wanted)]
    matched = Rival(problem.for_bob(Matched(problem.link.num_streams)))
    if wanted == "matched" or problem.link.num_tx_ant == 1:
        return [matched]
    return [matched, eve.steering(problem, cast(Blocks[Array], first), predictor)]
