"""The search for each block's worst place in a zone, in NumPy.

Every block is first tried at many random places. It then climbs: new places are drawn around its
best ones, at the distances that have lately brought the most. After each round, the places that one
block has found are tried for all others. The result is a lower limit on what Eve can do.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, cast

import numpy as np

from ..common.checks import Array
from ..theory.decoding import effective_sinr
from .targets import Targets
from .zone import MOST_PLACES, EveZone

FINAL_SHARE = 0.4  # of a calibration's places, for the search that has the last word
_USUAL_PLACES, _USUAL_BLOCKS = 600_000, 7500  # of a whole calibration, whose searches share them
_RANDOM_PLACES = 40_000  # of those; a larger `num_places` adds a thirtieth of itself
_THOROUGH_PLACES = 300_000  # for each of up to three coordinates
_SAMPLE_PLACES, _SAMPLE_ENTRIES = 20_000, 2**23
_LEAST_IN_A_STEP = 400  # places, since a ray tracer is slow on fewer
_MOST_TRIES = 24  # for one block in one step
_RADII = np.logspace(-5.25, -0.75, 10)  # as shares of the box
_PLACES_AT_A_TIME, _ENTRIES_AT_A_TIME, _MOST_SHARED = 2048, 2**20, 2048
_AS_BAD = 1e-3  # in bits: a place whose threat may be higher by less is not looked at again


class Places(NamedTuple):
    """Coordinates [K, D], and Eve's channels there without scattering, [K, F, Me, M]."""

    coordinates: Array
    h: Array

    def select(self, index: Array | slice) -> "Places":
        return Places(self.coordinates[index], self.h[index])

    @staticmethod
    def distinct(*parts: "Places | None") -> "Places":
        """Each place of the `parts` once."""
        places = Places(*map(np.concatenate, zip(*filter(None, parts), strict=True)))
        return places.select(np.unique(places.coordinates, axis=0, return_index=True)[1])


class Effort(NamedTuple):
    """How hard a search tries.

    Attributes:
        random, climbing: The places to draw at random, and those to draw while climbing.
        starts: For each round, from how many of its best places a block climbs.
        steps: The most in a round.
        rounds_alone: In these first rounds, a block's places depend on no other block.
    """

    random: float
    climbing: float
    starts: tuple[int, ...] = (3, 3, 1, 1, 1, 1)
    steps: int = 6
    rounds_alone: int = 0

    @classmethod
    def usual(cls, zone: EveZone, share: float, num_blocks: int) -> Self:
        """The effort for this `share` of a calibration's places."""
        usual = _USUAL_PLACES * max(len(zone.low) / 2, 1)
        total = share * (
            zone._places_to_search or max(num_blocks / share / _USUAL_BLOCKS, 1) * usual
        )
        random = min(total / 2, share * (_RANDOM_PLACES + (zone.num_places or _USUAL_PLACES) / 30))
        return cls(random, total - random)

    @classmethod
    def thorough(cls, num_places: float) -> Self:
        """The effort for a few blocks, each of which gets many more places than usual."""
        return cls(num_places / 2, num_places / 2, (32, 32, 12, 4, 2, 1), 12)

    def at_most(self, num_places: int) -> Self:
        factor = min(max(num_places, 0) / (self.random + self.climbing), 1)
        return self._replace(random=factor * self.random, climbing=factor * self.climbing)


class Goal(Protocol):
    """What a search maximizes for each of its rows. `Targets` describes the methods."""

    @property
    def zone(self) -> EveZone: ...
    @property
    def channel_shape(self) -> tuple[int, ...]: ...
    def __len__(self) -> int: ...
    def select(self, rows: Array) -> Self: ...
    def threats(self, h: Array) -> Array: ...
    def worst_of(self, h: Array) -> Array: ...


class Search:
    """One search, which starts from the `known` places.

    Args:
        radius_gains: The gains of an earlier search in the zone, to choose the first distances by.

    Attributes:
        num_evaluated: The places that it has asked the zone for.
        radius_gains: What each distance of a climb has lately brought.
    """

    def __init__(
        self,
        goal: Goal,
        effort: Effort,
        rng: np.random.Generator,
        known: Places | None = None,
        radius_gains: Array | None = None,
    ) -> None:
        self._goal, self._zone, self._effort, self._rng = goal, goal.zone, effort, rng
        shape = len(goal), effort.starts[0]
        self._threats = np.full(shape, -np.inf)
        self._best = Places(
            np.zeros((*shape, len(self._zone.low))),
            np.zeros((*shape, *goal.channel_shape), np.complex64),
        )
        self.radius_gains = np.ones(len(_RADII)) if radius_gains is None else radius_gains
        self.num_evaluated = 0
        if known:
            self._try_places(known)

    @property
    def worst(self) -> Places:
        """Each block's worst place so far."""
        index = np.arange(len(self._threats)), self._threats.argmax(axis=1)
        return Places(self._best.coordinates[index], self._best.h[index])

    def run(self, advance: Callable[[float], None] = lambda share: None) -> Places:
        """Each block's worst place. `advance` is told of each share of the work that is done."""
        random, climbing, starts, most_steps, rounds_alone = self._effort
        parts = min(max(round(random / _PLACES_AT_A_TIME), starts[0]), int(random))
        rounds = len(starts)
        for number in range(parts):
            places = self._zone._random_places(int(random / parts), self._rng)
            self._try_places(self._places_at(places), number % starts[0])
            advance(0.4 / parts)
        steps = int(np.clip(climbing / (rounds * _LEAST_IN_A_STEP), 1, most_steps))
        for number, num_starts in enumerate(starts):
            before = self._threats.max(axis=1)
            for _ in range(steps):
                gains = self._climb(int(climbing / (rounds * steps)), num_starts)
                if number >= rounds_alone:
                    self.radius_gains = self.radius_gains / self.radius_gains.sum() + gains
            if number + 1 >= rounds_alone:
                risen = np.argsort(before - self._threats.max(axis=1))[:_MOST_SHARED]
                self._try_places(Places.distinct(self.worst.select(risen)), number % starts[0])
            advance(0.6 / rounds)
        return self.worst

    def _places_at(self, coordinates: Array) -> Places:
        self.num_evaluated += len(coordinates)
        return places_at(self._goal, coordinates)

    def _try_places(self, places: Places, start: int = 0) -> None:
        """Try them for all blocks. The worst may become each block's `start` of that number."""
        rows = np.arange(len(self._threats))
        for part in _in_parts(places):
            self._offer(rows, 0 * rows + start, part.select(self._goal.worst_of(part.h)))

    def _climb(self, count: int, num_starts: int) -> Array:
        """Draw about `count` places around the blocks' best ones. Returns each radius's gain."""
        zone, rng, size = self._zone, self._rng, len(self._threats)
        rows = np.resize(rng.permutation(size), min(count, _MOST_TRIES * size))
        num_starts = min(num_starts, int(np.isfinite(self._threats[0]).sum()))
        starts = np.argsort(-self._threats)[rows, rng.integers(num_starts, size=len(rows))]
        chances = 0.3 / len(_RADII) + 0.7 * self.radius_gains / self.radius_gains.sum()
        scales = rng.choice(len(_RADII), len(rows), p=chances)
        moves = rng.normal(size=(len(rows), len(zone.low))) * _RADII[scales, None]
        # Some coordinates stay, so that a place on a face of the box can move along it.
        keys = rng.random(moves.shape)
        moves *= (keys < 0.6) | (keys == keys.min(axis=1, keepdims=True))
        old = self._best.coordinates[rows, starts]
        new = np.clip(old + moves * (zone.high - zone.low), zone.low, zone.high)
        useful = np.flatnonzero(zone._are_allowed(new) & (new != old).any(axis=1))
        gains = np.zeros(len(rows))
        for first in range(0, len(useful), 2 * _PLACES_AT_A_TIME):
            part = useful[first : first + 2 * _PLACES_AT_A_TIME]
            gains[part] = self._offer(rows[part], starts[part], self._places_at(new[part]))
        tries = np.bincount(scales, minlength=len(_RADII)) + 1
        latest = np.bincount(scales, np.minimum(gains, 1), len(_RADII)) / tries + 1e-12
        return latest / latest.sum()

    def _offer(self, rows: Array, starts: Array, places: Places) -> Array:
        """Each place replaces that start of its block, if it is worse. Returns by how much."""
        threats = _threats(self._goal, rows, places.h)
        gains = np.maximum(threats - self._threats[rows, starts], 0)
        order = np.argsort(threats)  # so that the highest of several offers is written last
        order = order[gains[order] > 0]
        index = rows[order], starts[order]
        self._threats[index] = threats[order]
        self._best.coordinates[index], self._best.h[index] = places.select(order)
        return gains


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
        """Each block's worst place, with this `share` of the places. A map is searched whole."""
        if self.zone._map is not None:
            self._advance(share)
            return worst_among(targets, whole_map(targets))
        effort = Effort.usual(self.zone, share, len(targets))._replace(rounds_alone=rounds_alone)
        return self.search(targets, effort, share, known)

    def sample(self, goal: Goal) -> Places:
        """Random places, enough to show the mean of the zone."""
        fitting = max(_SAMPLE_ENTRIES // math.prod(goal.channel_shape), 500)
        count = min(_SAMPLE_PLACES, fitting, (self.zone.num_places or MOST_PLACES) // 50)
        places = places_at(goal, self.zone._random_places(count, self.rng))
        self.num_places += len(places.h)
        return places

    def thorough_effort(self, share: float) -> Effort:
        """The effort of a thorough search, which may take this `share` of a user's `num_places`."""
        usual = _THOROUGH_PLACES * min(len(self.zone.low), 3)
        return Effort.thorough(min(usual, share * (self.zone._places_to_search or np.inf)))


def places_at(goal: Goal, coordinates: Array) -> Places:
    """The places at these coordinates, with their channels on all subcarriers."""
    h = goal.zone._channels(coordinates)
    return Places(coordinates, np.broadcast_to(h, (len(h), *goal.channel_shape)))


def whole_map(targets: Targets) -> Places:
    """All places of a zone from samples, without a copy of their channels."""
    h = targets.zone._sample
    indices = np.arange(float(len(h)))[:, None]
    return Places(indices, np.broadcast_to(h, (len(h), *targets.channel_shape)))


def worst_among(targets: Targets, places: Places) -> Places:
    """Each block's greatest threat of all these places."""
    picks, highest = np.zeros(len(targets), int), np.full(len(targets), -np.inf)

    def offer(rows: Array, indices: Array) -> None:
        threats = _threats(targets, rows, places.h[indices])
        order = np.argsort(threats)  # so that the highest of several offers is written last
        order = order[threats[order] > highest[rows[order]]]
        picks[rows[order]], highest[rows[order]] = indices[order], threats[order]

    link, first = targets.link, 0
    has_modes = targets.deviations and min(link.num_eve_ant, link.num_streams) > 1
    for part in _in_parts(places):
        offer(np.arange(len(targets)), first + targets.worst_of(part.h))
        for rows, limits in targets.threat_limits(part.h) if has_modes else ():
            blocks, rivals = np.nonzero(limits > highest[rows, None] + _AS_BAD)
            if len(blocks):
                offer(rows.start + blocks, first + rivals)
        first += len(part.h)
    return places.select(picks)


def worst_by_each_ranking(targets: Targets, places: Places) -> Places:
    """Each block's greatest threats [B, ranking, ...], of which one leaks most at any rate."""
    each = [worst_among(ranking, places) for ranking in targets.rankings()]
    return Places(*(np.stack(field, 1) for field in zip(*each, strict=True)))


def _in_parts(places: Places) -> list[Places]:
    size = max(_PLACES_AT_A_TIME * 16 // places.h[0].size, 256)
    return [places.select(slice(first, first + size)) for first in range(0, len(places.h), size)]


def _threats(goal: Goal, rows: Array, h: Array) -> Array:
    """The threat of each channel in `h` to its row of the `goal`."""
    size = max(_ENTRIES_AT_A_TIME // (h[0].size * h.shape[-1]), 64)
    parts = (slice(first, first + size) for first in range(0, len(rows), size))
    return np.concatenate([goal.select(rows[part]).threats(h[part]) for part in parts])


def log_gains(targets: Targets, before: Places, after: Places) -> Array:
    """By how much each block's log SINR rises from one place to another; 0 if it falls."""
    old, new = (log_sinr(targets.sinrs(x.h[:, None])[:, 0]) for x in (before, after))
    return np.maximum(new - old, 0)


def log_sinr(sinrs: Array) -> Array:
    """The log of the one SINR that has the capacity of those on the last axis."""
    return np.log(np.maximum(effective_sinr(sinrs), 1e-6))
