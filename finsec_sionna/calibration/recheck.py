"""A quick trial of a calibrated design on another channel. Importing this loads Sionna."""

import itertools
import warnings
from typing import cast

import numpy as np

from ..backend.active import xp
from ..channels.inspection.spoilage import warn_if_spoiled
from ..channels.sampler import Sampler
from ..common.checks import Array
from ..common.seeds import derive_seed
from ..link import WiretapLink
from ..transmission import AnyBlocks, Blocks, Grid
from .fitting.eve_estimate import relative_error
from .fitting.halves import Batches
from .fitting.metric import metric_for
from .fitting.objective import objective_for
from .fitting.problem import Problem, split_grid
from .fitting.summary import summarize
from .result.design import CalibratedDesign
from .sampling import draws_of
from .testing.fixed_sequence import p_value
from .testing.trial import Sent, Trial

_LEVEL = 1e-4  # of a false alarm
_EVENTS = 40  # the leaks or errors that the draws would hold at the limit
_LEAST_DRAWS, _MOST_DRAWS, _MOST_SLOW_DRAWS = 1000, 20_000, 2000
_DRAWS_FOR_A_LOOK = 256
_CLEARLY_WORSE, _ROUNDING = 1.25, 1e-12  # for the error of an estimate of Eve


def try_channel(sampler: Sampler, link: WiretapLink, design: CalibratedDesign | None) -> None:
    """Warn if the channel is spoiled, or if `design` clearly breaks a limit on it."""
    most = _MOST_SLOW_DRAWS if sampler.source.is_slow else _MOST_DRAWS
    count = np.clip(_EVENTS / min(link.max_leakage, link.max_error), _LEAST_DRAWS, most)
    draws = draws_of(sampler, link, int(count if design else _DRAWS_FOR_A_LOOK), derive_seed("try"))
    try:
        with xp.outside_graph(), draws.batches() as batches:
            first = next(batches)
            sent = design and _sent_by(design, itertools.chain([first], batches), sampler.grid)
    except Exception as error:  # a source may serve only the batch sizes that its user asks for
        if design:
            warnings.warn(
                f"design could not be tried on this channel: {error!r:.200}", stacklevel=4
            )
        return
    warn_if_spoiled(first, sampler.zone)
    if not design or not sent:
        return
    _check_eve_estimate(design, first)
    for what, values, name in (
        (metric_for(link).name, sent.metric, "max_leakage"),
        ("error probability of Bob", sent.error, "max_error"),
    ):
        limit = getattr(link, name)
        if sent.size and p_value(1 - values.mean(), sent.size, 1 - limit) <= _LEVEL:
            warnings.warn(
                f"design was calibrated on another channel, and breaks its limit on this one: in "
                f"{sent.size} trial blocks the mean {what} was {values.mean():.3g}, which is "
                f"{values.mean() / limit:.3g} times {name}; calibrate it on this channel",
                stacklevel=4,
            )


def _check_eve_estimate(design: CalibratedDesign, blocks: AnyBlocks[Array]) -> None:
    if (expected := design.eve_estimate_error) is None:
        return
    error = relative_error(cast(Blocks[Array], blocks))
    if error > _CLEARLY_WORSE * expected + _ROUNDING:
        warnings.warn(
            f"design was calibrated on an estimate of Eve with an error of {expected:.3g}, but on "
            f"this channel the error is {error:.3g}, so it may leak far more than max_leakage; "
            "calibrate it on this channel",
            stacklevel=5,
        )


def _sent_by(design: CalibratedDesign, batches: Batches, grid: Grid | None) -> Sent:
    """What the design is predicted to achieve on these draws."""
    link, policy = design.link, design._policy
    codes = [code._worse_by(design._loss_db) for code in getattr(design, "codes", ())]
    problem = Problem(
        link=link,
        scheme=design.scheme,
        objective=objective_for(link),
        metric=metric_for(link),
        num_subcarriers=policy.num_subcarriers,
        grid=grid,
        splits=split_grid(link, bool(codes)),
        modulations=list(dict.fromkeys(code.modulation for code in codes)) or [None],
        max_leakage=link.max_leakage,
        max_error=link.max_error,
    )
    (rows,) = summarize(problem, batches, policy.predictor, [policy.beamformer])
    return Trial(rows, policy.gain_weight, codes, problem.metric)(policy)
