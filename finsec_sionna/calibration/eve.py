"""Where Eve's SINRs come from: her channel is drawn, or her place in a zone is searched for.

Of a channel that is drawn, Alice may have an estimate.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from ..backend import NUMPY
from ..common.checks import Array
from ..design.allocation import Allocation
from ..design.calibrated_policy import EvePredictor, Predictor
from ..design.eve_estimate import EstimatePredictor
from ..transmission import AnyBlocks, Blocks, Precoding
from ..zones.final_search import FinalSearch
from ..zones.findings import Findings
from ..zones.fitter import ZoneFitter
from ..zones.search import Searcher
from ..zones.targets import Targets, before_the_search
from ..zones.zone import EveZone
from .draws import Draws
from .fitting.eve_estimate import estimate_predictor, informed_steerings, relative_error
from .fitting.fit import Fit, PolicyForm
from .fitting.halves import Halves, KeptRows, Rival
from .fitting.options import FewOptions, Options
from .fitting.plan import Plan
from .fitting.problem import Problem
from .fitting.steering import choose_steering, steering_for_zone, steerings
from .fitting.summary import Codewords, fit_predictor
from .fitting.table import Table
from .testing.trial import Trial, trial_of


class Eve:
    """An Eve whose channel is drawn with Bob's. `EstimatedEve` and `SearchedEve` are the others.

    Args:
        is_unbounded: As for `Table`.

    Attributes:
        is_costly: Whether each new code or split of a fresh block takes long.
        work: About how long the fit and the test take, over the time of the draws.
        further_shifts: As for `TrainingTrial.costly_order`.
        least_share: A link that could send fewer of its blocks counts as having no secrecy.
        in_words, remedy: For the reason why nothing is sent.
        estimate_error: The design's `eve_estimate_error`, once the first draws have been seen.
    """

    is_costly, work, least_share, in_words, remedy = False, 0.25, 0.01, "", ""
    further_shifts = np.empty(0)
    estimate_error: float | None = None

    def __init__(self, is_unbounded: bool) -> None:
        self._is_unbounded = is_unbounded

    def keep(self, fitted: Array, fresh: Array) -> list[KeptRows]:
        """What to keep of the draws with these numbers."""
        return []

    def predictor(self, problem: Problem, first_draws: AnyBlocks[Array]) -> Predictor:
        """What predicts her SINR while the draws are summarized."""
        return fit_predictor(problem.link, first_draws.channels(NUMPY)[1])

    def steering(self, problem: Problem, first_draws: Blocks[Array], predictor: Predictor) -> Rival:
        """The best beams that lean away from her."""
        return choose_steering(problem, first_draws, steerings, lambda _: predictor, Table)

    def fits(
        self, problem: Problem, rivals: list[Halves], advance: Callable[[float], None]
    ) -> list[tuple[Fit, Halves]]:
        """A fit for each rival, and the halves with Eve's SINRs in the fitted one."""
        return [(Fit(problem, x.fitted, partial(self._form, halves=x)), x) for x in rivals]

    def fresh_trial(self, plan: Plan, rival: int) -> Trial:
        """The trial on the fresh draws, for the plan of the rival with this index."""
        return trial_of(plan, plan.halves.fresh)

    def scale(self, num_fresh: int, num_fitted: int) -> float:
        """The size of the test to plan for, over that of the trial that orders the candidates."""
        return 1.0

    def findings(self, allocation: Allocation) -> Findings | None:
        """What was found out about her, if the fresh draws get this allocation."""
        return None

    def _form(self, fit: Fit, halves: Halves) -> PolicyForm:
        predictor = cast(EvePredictor, halves.predictor)
        return Table(fit, halves.beamformer, predictor, self._is_unbounded)


class EstimatedEve(Eve):
    """An Eve of whose channel Alice has an estimate in each block."""

    def __init__(self) -> None:
        super().__init__(is_unbounded=False)

    def predictor(self, problem: Problem, first_draws: AnyBlocks[Array]) -> Predictor:
        blocks = cast(Blocks[Array], first_draws)
        self.estimate_error = relative_error(blocks)
        return estimate_predictor(problem, blocks)

    def steering(self, problem: Problem, first_draws: Blocks[Array], predictor: Predictor) -> Rival:
        def at_fewer_splits(rough: Problem) -> Predictor:
            return replace(cast(EstimatePredictor, predictor), splits=rough.splits)

        return choose_steering(
            problem, first_draws, informed_steerings, at_fewer_splits, FewOptions
        )

    def _form(self, fit: Fit, halves: Halves) -> PolicyForm:
        return FewOptions(fit, halves.beamformer, cast(EstimatePredictor, halves.predictor))


class SearchedEve(Eve):
    """An Eve who picks her place in a `zone`. The `seed` fixes the searches."""

    # A few blocks always seem to have secrecy, in the gaps between the places that were searched.
    is_costly, work, least_share = True, 20, 0.05
    in_words, remedy = " against an Eve who picks her place", ", or a larger num_places"
    # Places that beat the guarded ones on fitted draws are guarded too, so fresh ones fare better.
    further_shifts = np.arange(0.015, 0.5, 0.015)

    def __init__(self, zone: EveZone, seed: int) -> None:
        self._zone, self._seed = zone, seed

    def keep(self, fitted: Array, fresh: Array) -> list[KeptRows]:
        self._kept = [KeptRows(numbers, before_the_search) for numbers in (fitted, fresh)]
        return self._kept

    def predictor(self, problem: Problem, first_draws: AnyBlocks[Array]) -> Predictor:
        return _NoPrediction()

    def steering(self, problem: Problem, first_draws: Blocks[Array], predictor: Predictor) -> Rival:
        return Rival(steering_for_zone(problem, self._zone, first_draws))

    def fits(
        self, problem: Problem, rivals: list[Halves], advance: Callable[[float], None]
    ) -> list[tuple[Fit, Halves]]:
        searcher, blocks = Searcher(self._zone, self._seed, advance), self._kept[0].take()
        self._fitters, fits = [], []
        for halves in rivals:
            targets = partial(Targets.of, problem.link, self._zone, halves.beamformer, problem.grid)
            fitter = ZoneFitter(searcher, targets, problem.splits, len(rivals))
            self._fitters.append(fitter)
            log_predicted, log_sinr, is_useful = fitter.fit(halves.fitted.bob.strongest(-1), blocks)
            sinrs = np.exp(np.minimum(log_sinr, 69)).astype(np.float32)[None, ..., None]
            checked = halves.fitted[np.arange(len(is_useful))]
            checked = replace(checked, predicted=np.exp(log_predicted), eves=Codewords(sinrs, None))
            form = partial(
                Options,
                beamformer=halves.beamformer,
                predictor=fitter.predictor,
                checked=checked[np.flatnonzero(is_useful)],
            )
            first = halves.first_draws.select(slice(len(is_useful)))
            searched = halves._replace(fitted=checked, first_draws=first)
            fits.append((Fit(problem, halves.fitted, form), searched))
        return fits

    def fresh_trial(self, plan: Plan, rival: int) -> Trial:
        self._search = search = FinalSearch(self._fitters[rival], self._kept[1].take())
        rows = replace(plan.halves.fresh, predicted=np.exp(search.log_predicted))
        return trial_of(plan, rows, lambda *choices: _Found(search(*choices)))

    def scale(self, num_fresh: int, num_fitted: int) -> float:
        return num_fresh / num_fitted  # as only a few fitted draws were searched

    def findings(self, allocation: Allocation) -> Findings:
        return self._search.report(allocation)


def eve_for(draws: Draws, seed: int, is_unbounded: bool) -> Eve:
    if draws.zone:
        return SearchedEve(draws.zone, seed)
    return EstimatedEve() if draws.has_eve_estimate else Eve(is_unbounded)


class _NoPrediction:
    """Stands in until the searches have found the places that Eve's SINR is predicted from."""

    def features(self, blocks: AnyBlocks[Array], beams: Precoding) -> tuple[Array, Array]:
        return np.ones(len(blocks.bob)), np.ones(len(blocks.bob))


class _Found(NamedTuple):
    """The `Eves` at each row's worst places, with the SINRs [row, place, SINR]."""

    sinrs: Array

    def at(self, kind: int, rows: Array, splits: Array) -> tuple[Array, None, Array]:
        return self.sinrs[rows], None, self.sinrs[rows]
