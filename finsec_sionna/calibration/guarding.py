"""Calibrating against an Eve who picks her place.

1. Searches on some fitted draws find the places to guard. Each attacks the splits that Alice would
   pick against the places so far, since Alice drifts to wherever those places leave a hole.
2. A search on other fitted draws shows how far Eve gets beyond the guarded places. That and the
   scattering give the law of her SINR by the risk, and so the redundancy.
3. A far more thorough search on a few of those draws shows what the usual one misses. Eve is
   granted that as a margin. If it is much, the zone's envelope takes the place of all searches.
4. A new search attacks the fresh draws, with their own beams, splits and codes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ..backend import NUMPY
from ..common.checks import Array
from ..design.allocation import Allocation
from ..theory.decoding import effective_sinr
from ..theory.modulation import Modulation
from ..transmission import Blocks
from ..zones.envelope import Ellipsoid, envelope_sinrs
from ..zones.findings import MUCH_DB, Findings
from ..zones.policy import Envelope, Guard
from ..zones.search import (
    FINAL_SHARE,
    Effort,
    Goal,
    Places,
    Search,
    places_at,
    whole_map,
    worst_among,
    worst_by_each_ranking,
)
from ..zones.targets import Targets
from ..zones.zone import EveZone
from .guarded_fit import GuardedFit
from .problem import Problem
from .summary import Codewords, Summary

# Of a calibration's places, for one beamformer: the searches of step 1, and that of step 2.
_FINDING_SHARES, _CHECKING_SHARE = (0.05, 0.06, 0.06), 0.1
_FINDING_ROWS, _CHECKING_ROWS, _CHECKING_LEAKS = 1500, 1500, 15
_MOST_NEW_PLACES = 450  # from one search
_COVERED = 0.01  # nats: a place need not be kept if a kept one gives Eve all but this much
# Step 3: its places for each coordinate, its most and least draws, and the places for each of them.
_THOROUGH_PLACES, _THOROUGH_ROWS, _PLACES_FOR_A_ROW = 300_000, (8, 200), 1500
_TO_DB = 10 / math.log(10)
_WORTH_AN_ENVELOPE = 0.15 / _TO_DB  # if a search misses more in most blocks, it is not trusted
_LEAST_SHARE_FOR_AN_ENVELOPE = 0.7  # of the secrecy that the search and its margin would leave
_ROUNDS_ALONE, _SAMPLE_PLACES = 4, 20_000
_REPORT_ROWS, _SUSPECTS = 1000, 32


class Searcher:
    """Runs the searches of one calibration, within the `num_places` of its zone.

    Args:
        advance: Is told of each share of the calibration's places that is done.
    """

    def __init__(self, zone: EveZone, seed: int, advance: Callable[[float], None]) -> None:
        self.zone, self.rng, self._advance = zone, np.random.default_rng([seed, 2]), advance
        self.num_places, self._radius_gains = 0, cast(Array | None, None)

    def search(self, goal: Goal, effort: Effort, share: float, known: Places | None) -> Places:
        """Each row's worst place. The search counts as this `share` of the progress."""
        if most := self.zone._places_to_search:
            effort = effort.at_most(most - self.num_places)
        search = Search(goal, effort, self.rng, known, self._radius_gains)
        worst = search.run(lambda done: self._advance(share * done))
        self.num_places += search.num_evaluated
        self._radius_gains = search.radius_gains
        return worst

    def usual(
        self, targets: Targets, share: float, known: Places | None, rounds_alone: int = 0
    ) -> Places:
        """With this `share` of the places. A map is searched whole."""
        if self.zone._map is not None:
            self._advance(share)
            return worst_among(targets, whole_map(targets))
        effort = Effort.usual(self.zone, share, len(targets))._replace(rounds_alone=rounds_alone)
        return self.search(targets, effort, share, known)

    def sample(self, goal: Goal) -> Places:
        """Random places, enough to show the mean of the zone."""
        count = min(_SAMPLE_PLACES, (self.zone.num_places or _SAMPLE_PLACES * 50) // 50)
        places = places_at(goal, self.zone._random_places(count, self.rng))
        self.num_places += len(places.h)
        return places

    def thorough_effort(self, share: float) -> Effort:
        """The effort of step 3, which may take this `share` of a user's `num_places`."""
        usual = _THOROUGH_PLACES * min(len(self.zone.low), 3)
        return Effort.thorough(min(usual, share * (self.zone._places_to_search or np.inf)))


class Guarding:
    """Steps 1 to 3 for one of `num_rivals` beamformers, on blocks `before_the_search`.

    Attributes:
        guard: What Alice's policy looks at.
        found: Every place that was the worst for some fitted draw.
        margin: What step 3 adds to Eve's log SINR.
    """

    def __init__(self, problem: Problem, searcher: Searcher, num_rivals: int) -> None:
        self.problem, self.searcher, self._zone = problem, searcher, searcher.zone
        spent = sum(_FINDING_SHARES) + _CHECKING_SHARE
        self._thorough_share = (1 - FINAL_SHARE) / num_rivals - spent
        self.guard: Guard
        self.found: Places | None = None
        self._kept: Places | None = None
        self.margin = 0.0

    def fit(self, rows: Summary, blocks: Blocks[Array]) -> tuple[GuardedFit, Summary]:
        """The fit, and the summary of the first draws as steps 2 and 3 saw them."""
        count, splits = len(rows.gain), len(self.problem.splits)
        finding = np.arange(count - min(_FINDING_ROWS, max(count // 2, 1)), count)
        wanted = max(_CHECKING_ROWS, int(_CHECKING_LEAKS / self.problem.link.max_leakage))
        checking = np.arange(max(min(wanted, finding[0]), 1))
        targets = self._targets(blocks.select(finding))
        for share in _FINDING_SHARES:
            if self._kept is None:  # a tenth is φ = 1, where the first holes would be
                picks = self.searcher.rng.integers(splits, size=len(finding)) * (finding % 10 > 0)
                is_useful = np.ones(len(finding), bool)
            else:
                picks, is_useful = _likely_splits(rows[finding], self._risks(targets))
            self._find(self.at_splits(targets, picks).select(is_useful), share)

        targets, checked = self._targets(blocks.select(checking)), rows[checking]
        risks = peaks = self._risks(targets)
        picks, is_useful = _likely_splits(checked, risks)
        if self._zone.scattering:
            peaks = self._peaks(targets)
        gaps = np.zeros(len(checking))
        useful = self.at_splits(targets, picks).select(is_useful)
        gaps[is_useful] = self._find(useful, _CHECKING_SHARE)
        is_exact = self._zone._map is not None or not is_useful.any()
        missed = np.zeros(1) if is_exact else self._missed_by_a_search(useful)
        # Rare misses count by their mean. If most blocks are missed, a stronger search finds more.
        self.margin = float(max(np.quantile(missed, 0.75), missed.mean()) + np.median(missed))
        peaks = peaks + gaps[:, None] + self.margin
        typical, widest = np.median(missed), np.quantile(gaps, 0.99) * _TO_DB
        if typical > _WORTH_AN_ENVELOPE or (typical > _COVERED and widest > MUCH_DB):
            risks, peaks = self._try_envelope(targets, checked, risks, peaks)
            is_useful = _likely_splits(checked, risks)[1]
        sinrs = np.exp(np.minimum(peaks, 69)).astype(np.float32)
        eves = Codewords(sinrs[None, ..., None], None)
        checked = replace(checked, exposure=np.exp(risks), eves=eves)
        return GuardedFit(
            self.problem, self.guard, rows, checked[np.flatnonzero(is_useful)]
        ), checked

    def fresh(self, rows: Summary, blocks: Blocks[Array]) -> tuple[Summary, "FinalSearch"]:
        """The fresh draws with their risks, and step 4 for them."""
        targets = self._targets(blocks)
        return replace(rows, exposure=np.exp(self._risks(targets))), FinalSearch(self, targets)

    def at_splits(self, targets: Targets, splits: Array) -> Targets:
        return replace(targets, phi=self.problem.splits[splits].astype(float))

    def gaps(self, targets: Targets, worst: Places) -> Array:
        """By how much each block's log SINR at its `worst` place beats that at the guarded ones."""
        if not self._kept:
            return np.full(len(targets), np.inf)
        return _gains(targets, worst_among(targets, self._kept), worst)

    def _find(self, targets: Targets, share: float) -> Array:
        """Search, and guard few places that give each block nearly its worst. Returns the gaps."""
        if not len(targets):
            return np.empty(0)
        worst = self.searcher.usual(targets, share, self.found)
        gaps = self.gaps(targets, worst)
        rows = np.argsort(-gaps)[:_FINDING_ROWS][: max(np.sum(gaps > _COVERED), 1)]
        capacities = targets.select(rows).screen(worst.h[rows], lambda each: each)
        covers = capacities >= np.diag(capacities)[:, None] - _COVERED
        counts, is_open, picks = covers.sum(axis=0), np.ones(len(rows), bool), list[int]()
        while is_open.any() and len(picks) < _MOST_NEW_PLACES:
            # Of places that serve equally many, this takes the one that closes the widest gap.
            picks.append(int(counts.argmax()))
            closed = is_open & covers[:, picks[-1]]
            counts, is_open = counts - covers[closed].sum(axis=0), is_open & ~closed
        self.found = Places.distinct(self.found, worst)
        self._kept = Places.distinct(self._kept, worst.select(rows[picks]))
        problem, scattering = self.problem, self._zone.scattering
        shares = problem.grid.data_shares if problem.grid else None
        self.guard = Guard(problem.link, self._kept.h, scattering, problem.splits, shares)
        return gaps

    def _missed_by_a_search(self, targets: Targets) -> Array:
        """What a thorough search adds to Eve's log SINR, in each of the first few blocks."""
        effort, found = (
            self.searcher.thorough_effort(self._thorough_share),
            cast(Places, self.found),
        )
        count = int(np.clip(effort.climbing / _PLACES_FOR_A_ROW, *_THOROUGH_ROWS))
        targets = targets.select(slice(count))
        worst = self.searcher.search(targets, effort, self._thorough_share, found)
        self.found = Places.distinct(found, worst)
        return _gains(targets, worst_among(targets, found), worst)

    def _try_envelope(
        self, targets: Targets, rows: Summary, risks: Array, peaks: Array
    ) -> tuple[Array, Array]:
        """Guard the envelope, unless it costs too much. Returns the risks and peaks that follow."""
        ellipsoid = Ellipsoid.around(self._zone, self.searcher.sample(targets))
        ellipsoid = ellipsoid.holding(cast(Places, self.found))
        some = np.arange(min(len(targets), _THOROUGH_ROWS[1]))
        rough = self._envelope_peaks(targets.select(some), ellipsoid.listener)
        secrets = [_room(rows[some], x).max(axis=1, initial=0).sum() for x in (rough, peaks[some])]
        if secrets[0] <= _LEAST_SHARE_FOR_AN_ENVELOPE * secrets[1]:
            return risks, peaks
        effort = self.searcher.thorough_effort(FINAL_SHARE / 2)
        listener = ellipsoid.holding(self.searcher.search(ellipsoid, effort, 0, None)).listener
        guard, self.margin = self.guard, 0.0
        self.guard = Envelope(guard.link, listener[None], 0.0, guard.splits, guard.data_shares)
        return self._risks(targets), self._envelope_peaks(targets, listener)

    def _envelope_peaks(self, targets: Targets, listener: Array) -> Array:
        """The log SINR [row, split] of the envelope's listener."""
        each = (
            self.at_splits(targets, 0 * targets.kinds + i) for i in range(len(self.guard.splits))
        )
        return np.stack([_log_sinr(envelope_sinrs(x, listener)) for x in each], 1)

    def _risks(self, targets: Targets) -> Array:
        return np.asarray(self.guard.risks(targets.beams, NUMPY), float)

    def _peaks(self, targets: Targets) -> Array:
        """The risks, with each block's own scattering in place of its mean."""
        splits = np.array(self.guard.anchor_splits)
        capacities = targets.screen(self.guard.places, lambda each: each.max(axis=1), splits)
        return np.asarray(self.guard.from_capacities(capacities, NUMPY))

    def _targets(self, blocks: Blocks[Array]) -> Targets:
        problem = self.problem
        return Targets.of(problem.link, self._zone, problem.beamformer, blocks, problem.grid)


class FinalSearch:
    """The `Attacker` of the fresh draws. A block is searched again only if its choices change.

    The test takes independent samples. So each block first climbs alone, from places that owe
    nothing to the other fresh blocks. What it then gets from them can only raise its leakage.
    """

    def __init__(self, guarding: Guarding, targets: Targets) -> None:
        self._guarding, self._targets, size = guarding, targets, len(targets)
        self._found, self._is_first = cast(Places, guarding.found), True
        self._choices, self._gaps = np.full((size, 2), -1), np.zeros(size)
        width = targets.select(slice(1)).sinrs(targets.fading[:1, None]).shape[-1]
        self._sinrs = np.empty((size, len(targets.rankings()), width))

    def __call__(self, splits: Array, codes: Array, modulations: Sequence[Modulation]) -> Array:
        choices = np.stack([splits, codes], 1)
        rows = np.flatnonzero((choices != self._choices).any(axis=1))
        if len(rows):
            targets = self._guarding.at_splits(self._targets, splits)
            self._targets = replace(targets, kinds=codes, modulations=modulations)
            self._sinrs[rows], self._choices = self._attack(rows), choices
        return self._sinrs

    def _attack(self, rows: Array) -> Array:
        """Eve's SINRs [row, ranking, SINR] at the worst places of these rows."""
        guarding, targets = self._guarding, self._targets.select(rows)
        if isinstance(guarding.guard, Envelope):
            return envelope_sinrs(targets, guarding.guard.places[0])[:, None]
        if targets.zone._map is None:
            share, alone = (0.9, _ROUNDS_ALONE) if self._is_first else (1 / 30, 0)
            ranked, self._is_first = targets.rankings()[0], False
            worst = guarding.searcher.usual(ranked, share * FINAL_SHARE, self._found, alone)
            self._gaps[rows] = guarding.gaps(targets, worst)
            self._found = Places.distinct(self._found, worst)
        places = self._found if targets.zone._map is None else whole_map(targets)
        return targets.sinrs(worst_by_each_ranking(targets, places).h) * np.exp(guarding.margin)

    def report(self, allocation: Allocation) -> Findings:
        """What the searches found, for the policy that gives the fresh draws this allocation."""
        on, _, phi, _, redundancy = map(np.asarray, allocation)
        guarding, zone, rows = self._guarding, self._targets.zone, np.flatnonzero(on)
        targets = replace(self._targets, phi=phi).select(rows[:_REPORT_ROWS])
        worst = _worst_on_average(targets, self._found, redundancy[rows[:_REPORT_ROWS]])
        level = 1 - np.clip(targets.link.max_leakage, 0.01, 0.5)
        if zone._map is not None:
            gap = _TO_DB * float(np.quantile(_held_back_gaps(targets), level))
            return Findings(len(zone._map), (int(worst[0]),), gap, is_a_map=True)
        return Findings(
            num_places=guarding.searcher.num_places,
            worst_place=tuple(worst.tolist()),
            gap_db=_TO_DB * float(np.quantile(self._gaps[rows], level)),
            margin_db=_TO_DB * guarding.margin,
            is_an_envelope=isinstance(guarding.guard, Envelope),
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
    return _gains(targets, *(worst_among(targets, x) for x in (places.select(half), places)))


def _gains(targets: Targets, before: Places, after: Places) -> Array:
    """By how much each block's log SINR rises from one place to another; 0 if it falls."""
    old, new = (_log_sinr(targets.sinrs(x.h[:, None])[:, 0]) for x in (before, after))
    return np.maximum(new - old, 0)


def _log_sinr(sinrs: Array) -> Array:
    return np.log(np.maximum(effective_sinr(sinrs), 1e-6))


def _room(rows: Summary, log_sinrs: Array) -> Array:
    """Bob's capacity less Eve's in nats, [row, split]."""
    return np.log1p(rows.bob.strongest(-1)) - np.logaddexp(0, log_sinrs)


def _likely_splits(rows: Summary, risks: Array) -> tuple[Array, Array]:
    """Roughly the split that Alice would pick in each block, and whether she might send at all."""
    room = _room(rows, risks)
    return room.argmax(axis=1), room.max(axis=1) > 0
