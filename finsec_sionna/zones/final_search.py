"""The search that attacks a calibration's fresh draws, with their own beams, splits and codes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ..common.checks import Array
from ..design.allocation import Allocation
from ..theory.decoding import TO_DB
from ..theory.modulation import Modulation
from ..transmission import Blocks
from .envelope import envelope_sinrs
from .findings import Findings
from .fitter import ZoneFitter
from .search import FINAL_SHARE, Places, log_gains, whole_map, worst_among, worst_by_each_ranking
from .targets import Targets
from .worst_places import Envelope

_ROUNDS_ALONE = 4  # before blocks share places, since the confidence needs independent blocks
_REPORT_ROWS, _SUSPECTS = 1000, 32


class FinalSearch:
    """Gives Eve's SINRs at the worst places, and searches a block again if its choices change.

    The test takes independent samples. So each block first climbs alone, from places that owe
    nothing to the other fresh blocks. What it then gets from them can only raise its leakage.
    """

    def __init__(self, fitter: ZoneFitter, blocks: Blocks[Array]) -> None:
        targets = fitter.targets_in(blocks)
        self.log_predicted = fitter.log_predicted(targets)
        self._fitter, self._targets, size = fitter, targets, len(targets)
        self._found, self._is_first = cast(Places, fitter.found), True
        self._choices, self._gaps = np.full((size, 2), -1), np.zeros(size)
        width = targets.select(slice(1)).sinrs(targets.fading[:1, None]).shape[-1]
        self._sinrs = np.empty((size, len(targets.rankings()), width))

    def __call__(self, splits: Array, codes: Array, modulations: Sequence[Modulation]) -> Array:
        choices = np.stack([splits, codes], 1)
        rows = np.flatnonzero((choices != self._choices).any(axis=1))
        if len(rows):
            targets = self._fitter.at_splits(self._targets, splits)
            self._targets = replace(targets, kinds=codes, modulations=modulations)
            self._sinrs[rows], self._choices = self._attack(rows), choices
        return self._sinrs

    def _attack(self, rows: Array) -> Array:
        """Eve's SINRs [row, ranking, SINR] at the worst places of these rows."""
        fitter, targets = self._fitter, self._targets.select(rows)
        if isinstance(fitter.predictor, Envelope):
            return envelope_sinrs(targets, fitter.predictor.places[0])[:, None]
        if targets.zone._map is None:
            share, alone = (0.9, _ROUNDS_ALONE) if self._is_first else (1 / 30, 0)
            ranked, self._is_first = targets.rankings()[0], False
            worst = fitter.searcher.usual(ranked, share * FINAL_SHARE, self._found, alone)
            self._gaps[rows] = fitter.gaps(targets, worst)
            self._found = Places.distinct(self._found, worst)
        places = self._found if targets.zone._map is None else whole_map(targets)
        return targets.sinrs(worst_by_each_ranking(targets, places).h) * np.exp(fitter.margin)

    def report(self, allocation: Allocation) -> Findings:
        """What the searches found, for the policy that gives the fresh draws this allocation."""
        on, _, phi, _, redundancy = map(np.asarray, allocation)
        fitter, zone, rows = self._fitter, self._targets.zone, np.flatnonzero(on)
        targets = replace(self._targets, phi=phi).select(rows[:_REPORT_ROWS])
        worst = _worst_on_average(targets, self._found, redundancy[rows[:_REPORT_ROWS]])
        level = 1 - np.clip(targets.link.max_leakage, 0.01, 0.5)
        if zone._map is not None:
            gap = TO_DB * float(np.quantile(_held_back_gaps(targets), level))
            return Findings(len(zone._map), (int(worst[0]),), gap, is_a_map=True)
        return Findings(
            num_places=fitter.searcher.num_places,
            worst_place=tuple(worst.tolist()),
            gap_db=TO_DB * float(np.quantile(self._gaps[rows], level)),
            margin_db=TO_DB * fitter.margin,
            is_an_envelope=isinstance(fitter.predictor, Envelope),
        )


def _worst_on_average(targets: Targets, places: Places, redundancy: Array) -> Array:
    """The coordinates of the place with the highest mean leakage."""
    # Eve's rough capacities name the suspects, whose leakage is then worked out.
    excess = targets.screen(places.h, lambda each: each) - redundancy[:, None] * np.log(2)
    closeness = np.exp(np.minimum(10 * excess, 0)).sum(axis=0)
    suspects = places.select(np.argsort(-closeness)[:_SUSPECTS])
    return suspects.coordinates[targets.leakages(suspects.h[None], redundancy).sum(axis=0).argmax()]


def _held_back_gaps(targets: Targets) -> Array:
    """By how much the log SINR on a whole map beats that on a random half of it."""
    places = whole_map(targets)
    half = np.random.default_rng(0).permutation(len(places.h))[: (len(places.h) + 1) // 2]
    return log_gains(targets, *(worst_among(targets, x) for x in (places.select(half), places)))
