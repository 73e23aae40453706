"""Choosing how far to steer away from Eve, on the first of the fitted draws."""

from dataclasses import replace

from ..common.checks import Array
from ..transmission import Beamformer, Blocks, Steering
from .fit import Fit, Problem
from .policy import Exposure
from .summary import eve_covariance, summarize

_AVOIDANCES = (0.0, 1.0, 3.0, 10.0, 100.0)
_ROWS_FOR_AN_ANTENNA = 100  # to estimate Eve's covariance; more would be missed by the fit
_MOST_ROWS, _LEAKS = 8000, 60  # on which the avoidances are compared


def choose_steering(
    problem: Problem, pilot: Blocks[Array], exposure: Exposure
) -> tuple[Beamformer, int]:
    """The best steering, and the number of first rows that it took Eve's covariance from.

    Beams that avoid those very rows look too good on them, so they are judged on others. The
    comparison is rough, and is for the ideal code: the best avoidance is a flat optimum.
    """
    used = max(min(_ROWS_FOR_AN_ANTENNA * problem.link.num_tx_ant, len(pilot.bob) // 3), 1)
    covariance, _ = eve_covariance(pilot.eves[:used])
    candidates = [
        problem.for_bob(Steering(covariance, avoidance, problem.link.num_streams))
        for avoidance in _AVOIDANCES
    ]
    rows = pilot.select(slice(used, used + min(_MOST_ROWS, len(pilot.bob) // 2)))
    if not len(rows.bob):
        return candidates[2], used
    rarest = min(_LEAKS / len(rows.bob), 0.1)
    rough = replace(
        problem,
        link=replace(problem.link, leakage_model="exact"),
        splits=problem.splits[:: max(len(problem.splits) // 6, 1)],
        modulations=(None,),
        max_leakage=max(problem.max_leakage, rarest),
        max_error=max(problem.max_error, rarest),
    )
    summaries = summarize(
        rough.link, [rows], exposure, rough.splits, (None,), candidates, rough.grid
    )
    promises = [Fit(rough, summary, exposure).promise() for summary in summaries]
    return candidates[promises.index(max(promises))], used
