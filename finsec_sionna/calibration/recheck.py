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
_MOST_BATCHES = 16  # of about 16 MB each
_CLEARLY_WORSE, _ROUNDING = 1.25, 1e-12  # for the error of an estimate of Eve


def try_channel(sampler: Sampler, link: WiretapLink, design: CalibratedDesign | None) -> None:
    """Warn if the channel is spoiled, or if `design` clearly breaks a limit on it."""
    batches = trial_batches(sampler, link, design is not None)
    if design and batches:
        _check_eve_estimate(design, batches[0])
        warn_of_broken_limits(design, batches, sampler.grid)


def trial_batches(sampler: Sampler, link: WiretapLink, has_design: bool) -> list[AnyBlocks[Array]]:
    """Some draws, with a warning if they are spoiled; none if the channel does not give them."""
    most = _MOST_SLOW_DRAWS if sampler.source.is_slow else _MOST_DRAWS
    count = np.clip(_EVENTS / min(link.max_leakage, link.max_error), _LEAST_DRAWS, most)
    draws = draws_of(
        sampler, link, int(count if has_design else _DRAWS_FOR_A_LOOK), derive_seed("try")
    )
    try:
        with xp.outside_graph(), draws.batches() as batches:
            kept = list(itertools.islice(batches, _MOST_BATCHES))
    except Exception as error:  # a source may serve only the batch sizes that its user asks for
        if has_design:
            warnings.warn(
                f"design could not be tried on this channel: {error!r:.200}", stacklevel=5
            )
        return []
    warn_if_spoiled(kept[0], sampler.zone)
    return kept


def warn_of_broken_limits(
    design: CalibratedDesign, batches: list[AnyBlocks[Array]], grid: Grid | None, whose: str = "its"
) -> None:
    link = design.link
    with xp.outside_graph():
        sent = _sent_by(design, iter(batches), grid)
    for what, values, name in (
        (metric_for(link).name, sent.metric, "max_leakage"),
        ("error probability of Bob", sent.error, "max_error"),
    ):
        limit = getattr(link, name)
        if sent.size and p_value(1 - values.mean(), sent.size, 1 - limit) <= _LEVEL:
            warnings.warn(
                f"design was calibrated on another channel, and breaks {whose} limit on this one: "
                f"in {sent.size} trial blocks the mean {what} was {values.mean():.3g}, which is "
                f"{values.mean() / limit:.3g} times {name}; calibrate it on this channel",
                stacklevel=5,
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
