"""Choosing how far to steer away from Eve, on the first of the fitted draws."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...backend import NUMPY
from ...common.checks import Array
from ...design.calibrated_policy import Predictor
from ...transmission import Beamformer, Blocks, Steering, hear
from ...zones.targets import Targets, before_the_search
from ...zones.zone import EveZone
from .fit import Fit, PolicyForm
from .halves import Rival
from .metric import Metric
from .problem import Problem
from .summary import eve_covariance, summarize

_AVOIDANCES = (0.0, 1.0, 3.0, 10.0, 100.0)  # few will do, since the optimum is flat
_ROWS_FOR_AN_ANTENNA = 100  # to estimate Eve's covariance; more would be missed by the fit
_ZONE_ROWS = 400
_MOST_ROWS, _LEAKS = 8000, 60  # on which the avoidances are compared


def steerings(problem: Problem, draws: Blocks[Array]) -> list[Beamformer]:
    """Beams that lean away from Eve's covariance in these draws, by more and more."""
    covariance, _ = eve_covariance(draws.eves)
    return [Steering(covariance, x, problem.link.num_streams) for x in _AVOIDANCES]


def choose_steering(
    problem: Problem,
    first_draws: Blocks[Array],
    make_candidates: Callable[[Problem, Blocks[Array]], list[Beamformer]],
    make_predictor: Callable[[Problem], Predictor],
    form: Callable[..., PolicyForm],
) -> Rival:
    """The best of some candidates, and the number of first rows that they were made from.

    Beams that avoid those very rows look too good on them, so they are judged on others. The
    comparison is rough, and is for the ideal code: the best avoidance is a flat optimum.

    Args:
        form: Makes the policy's form from a `Fit`, a `beamformer` and a `predictor`.
    """
    used = max(min(_ROWS_FOR_AN_ANTENNA * problem.link.num_tx_ant, len(first_draws.bob) // 3), 1)
    candidates = make_candidates(problem, first_draws.select(slice(used)))
    candidates = list(map(problem.for_bob, candidates))
    rows = first_draws.select(slice(used, used + min(_MOST_ROWS, len(first_draws.bob) // 2)))
    if not len(rows.bob):
        return Rival(candidates[2], used)
    rarest = min(_LEAKS / len(rows.bob), 0.1)
    rough = replace(
        problem,
        metric=Metric(),
        splits=problem.splits[:: max(len(problem.splits) // 6, 1)],
        modulations=(None,),
        max_leakage=max(problem.max_leakage, rarest),
        max_error=max(problem.max_error, rarest),
    )
    predictor = make_predictor(rough)
    promises = [
        Fit(rough, summary, partial(form, beamformer=each, predictor=predictor)).promise()
        for each, summary in zip(
            candidates, summarize(rough, [rows], predictor, candidates), strict=True
        )
    ]
    return Rival(candidates[promises.index(max(promises))], used)


def steering_for_zone(problem: Problem, zone: EveZone, first_draws: Blocks[Array]) -> Beamformer:
    """The steering that leaves Bob the most over the strongest of some random places.

    The places are not fitted to any beams, so no beams can win by slipping between them. The beams
    lean away from the mean of all places, or from one in which the worst have half the weight.
    """
    link, blocks = problem.link, before_the_search(first_draws.select(slice(_ZONE_ROWS)))
    targets = partial(Targets.of, link, zone, grid=problem.grid, blocks=blocks)
    places = zone._sample[:: max(len(zone._sample) // 1024, 1)]
    places = np.broadcast_to(places, (len(places), problem.num_subcarriers, *places.shape[2:]))
    splits = problem.splits[:: max(len(problem.splits) // 4, 1)]

    def secrets(beamformer: Beamformer) -> Array:
        mine = targets(beamformer)
        beams = mine.beams.rearranged(lambda x: x[:, None])
        bob = hear(link, blocks.map(lambda h: h[:, None]), beams, splits, NUMPY).bob
        eve = mine.screen(places, lambda capacities: capacities.max(axis=1), splits)
        return (np.log1p(bob).mean(axis=-1) * link.num_streams - eve).max(axis=1, initial=0)

    def best(covariance: Array) -> tuple[Array, Beamformer]:
        steerings = [Steering(covariance, x, link.num_streams) for x in _AVOIDANCES]
        return max(((secrets(each), each) for each in steerings), key=lambda both: both[0].sum())

    covariance = eve_covariance(places)[0]
    rates, first = best(covariance)
    worst = targets(first).screen(places, lambda capacities: capacities.argmax(axis=1))
    others, second = best((covariance + eve_covariance(places[worst[rates > 0]])[0]) / 2)
    return problem.for_bob(second if others.sum() > rates.sum() else first)
