"""The search for each block's worst place in a zone, in NumPy.

Every block is first tried at many random places. It then climbs: new places are drawn around its
best ones, at the distances that have lately brought the most. After each round, the places that one
block has found are tried for all others. The result is a lower limit on what Eve can do.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..backend import NUMPY
from ..backend.protocol import Tensor
from ..common.checks import Array
from ..link import WiretapLink, num_symbols
from ..theory.decoding import codeword_moments, spread
from ..theory.modulation import Modulation, bits_per_symbol
from ..transmission import (
    Beamformer,
    Beams,
    Blocks,
    Grid,
    Heard,
    PlaceForms,
    Precoding,
    beam_forms,
    eves_modulation,
    hear,
    judge,
    sinrs_at,
)
from .zone import EveZone

FINAL_SHARE = 0.4  # of a calibration's places, for the search that has the last word
_USUAL_PLACES, _USUAL_BLOCKS = 600_000, 7500  # of a whole calibration, whose searches share them
_RANDOM_PLACES = 40_000  # of those; a larger `num_places` adds a thirtieth of itself
_STARTS, _ROUNDS, _STEPS = 3, 6, 6  # the other starts are given up after a third of the rounds
_LEAST_IN_A_STEP = 400  # places, since a ray tracer is slow on fewer
_MOST_TRIES = 24  # for one block in one step
_RADII = np.logspace(-5.25, -0.75, 10)  # as shares of the box
_PLACES_AT_A_TIME, _ENTRIES_AT_A_TIME, _MOST_SHARED = 2048, 2**16, 2048
_MOST_FORMS = 2**23  # entries of all blocks' covariances, up to which those are computed only once


class Places(NamedTuple):
    """Their coordinates [K, D], and Eve's channels there without scattering, [K, F, Me, M]."""

    coordinates: Array
    h: Array

    def select(self, index: Array | slice) -> "Places":
        return Places(self.coordinates[index], self.h[index])

    def plus(self, other: "Places") -> "Places":
        return Places(*map(np.concatenate, zip(self, other, strict=True)))

    def distinct(self) -> "Places":
        return self.select(np.unique(self.coordinates, axis=0, return_index=True)[1])


def before_the_search(blocks: Blocks[Array]) -> Blocks[Array]:
    """All that it needs of a zone's draws: Alice's estimate as `bob`, and the scattering."""
    return Blocks(blocks.known, blocks.eves[:, :, : blocks.known.shape[1]])


@dataclass(frozen=True)
class Targets:
    """The blocks that Eve attacks.

    Attributes:
        beams: For channels [B, F, Nb, M].
        fading: Each block's draw of the scattering, [B, F, Me, M].
        kinds: The index of each block's modulation.
        grid: If given, each subcarrier counts as often as it carries data.
    """

    link: WiretapLink
    zone: EveZone
    beams: Precoding
    fading: Array
    phi: Array
    kinds: Array
    modulations: Sequence[Modulation] = (None,)
    grid: Grid | None = None

    @classmethod
    def of(
        cls, link: WiretapLink, zone: EveZone, beamformer: Beamformer, blocks: Blocks[Array]
    ) -> "Targets":
        """Of `blocks` `before_the_search`, at an even split and with the ideal code."""
        beams, zeros = (
            beamformer(blocks.bob.astype(np.complex64), NUMPY),
            np.zeros(len(blocks.bob), int),
        )
        return cls(link, zone, beams, blocks.eves[:, 0], zeros + 0.5, zeros)

    def select(self, rows: Array | slice) -> "Targets":
        mine = self.beams.rearranged(lambda x: x[rows]), self.fading[rows], self.phi[rows]
        return Targets(self.link, self.zone, *mine, self.kinds[rows], self.modulations, self.grid)

    def channels(self, h: Array) -> Array:
        """Eve's, if she is at the place with the channel `h` in each block."""
        return self.zone._scattered(h, self.fading)

    def sinrs(self, h: Array) -> Array:
        """Hers [B, K, SINR], for the channels `h` [B or 1, K, F, Me, M] of some places."""
        eves = self.zone._scattered(h, self.fading[:, None]).astype(complex)
        blocks, grid = Blocks(self.beams.channel, eves), self.grid
        sinrs = np.asarray(hear(self.link, blocks, self.beams, self.phi, NUMPY).eves)
        if not grid or not np.ptp(grid.is_data.sum(axis=0)):
            return sinrs
        by_subcarrier = sinrs.reshape(*eves.shape[:3], -1)
        return by_subcarrier[:, :, grid.subcarriers[grid.data]].reshape(*eves.shape[:2], -1)

    def leakages(self, h: Array, redundancy: Array) -> Array:
        """The mean over these blocks, which are all sent, at each of the places `h`."""
        totals = np.zeros(len(h))
        for kind in np.unique(self.kinds):
            mine, rate = self.select(self.kinds == kind), redundancy[self.kinds == kind, None]
            size = max(_ENTRIES_AT_A_TIME // mine.fading.size, 1)
            for start in range(0, len(h), size):
                sinrs = mine.sinrs(h[None, start : start + size])
                each = Heard(sinrs, sinrs[:, :, None])  # as if each place were a block of its own
                verdict = judge(self.link, each, rate + 1, rate, self.modulations[kind], NUMPY)
                totals[start : start + size] += verdict.leakage.sum(axis=0)
        return totals / len(self.phi)

    def threats(self, h: Array) -> Array:
        """The redundancy that she calls for there: her capacity plus two standard deviations."""
        link, threats = self.link, np.empty(len(h))
        sinrs = sinrs_at(self.channels(h), self.beams, self.phi[:, None], link.no_eve, NUMPY)
        for kind in np.unique(self.kinds):
            mine = np.asarray(sinrs).reshape(len(h), -1)[self.kinds == kind]
            hers = eves_modulation(self.modulations[kind], link.num_streams)
            mean, variance = codeword_moments(mine, hers)
            threats[self.kinds == kind] = mean + 2 * spread(variance, num_symbols(link))
        return threats

    def screen(
        self, h: Array, reduce: Callable[[Array], Array], splits: Array | None = None
    ) -> Array:
        """Her rough capacities [B, K] at all places `h`, after `reduce` along the places.

        With `splits`, they are for those in place of each block's own, on a last axis.
        """
        link, zone, results = self.link, self.zone, []
        if zone.scattering:  # which acts as further antennas, on which the beams are fading·beams
            more = zone._fading_level(h) * np.eye(link.num_eve_ant) + 0 * h[..., :1]
            h = np.concatenate([np.sqrt(1 - zone.scattering) * h, more], -1)
        h = h.astype(np.complex64 if link.num_eve_ant == 1 else complex)
        places, kinds = PlaceForms(h, link.no_eve, NUMPY), self.modulations
        hers = (eves_modulation(modulation, link.num_streams) for modulation in kinds)
        points = np.array([2 ** bits_per_symbol(m) if m else np.inf for m in hers], np.float32)
        size = max(_ENTRIES_AT_A_TIME // (len(h) * h.shape[1]), h.shape[-1] ** 2 // 8, 1)
        fits = len(self.phi) * h.shape[1] * h.shape[-1] ** 2 <= _MOST_FORMS
        phi, ceiling = self.phi[:, None].astype(h.real.dtype), points[self.kinds, None]
        for start in range(0, len(phi), size):
            rows = slice(start, start + size)
            forms = [x[:, rows] for x in self._forms] if fits else self.select(rows)._forms
            capacities = places.capacities(
                forms,
                [phi[rows]] if splits is None else splits.tolist(),
                ceiling[rows] if np.isfinite(points).any() else None,
            )
            results.append(np.stack([reduce(np.asarray(each)) for each in capacities], -1))
        return np.concatenate(results)[..., 0] if splits is None else np.concatenate(results)

    @cached_property
    def _forms(self) -> list[Tensor]:
        def extended(columns: Tensor) -> Array:
            x = np.asarray(columns, np.complex64)
            return np.concatenate([x, self.fading @ x], -2) if self.zone.scattering else x

        signal, noise = self.beams.beams(NUMPY)
        beams = Beams(extended(signal), None if noise is None else extended(noise))
        return beam_forms(beams, self.link.num_eve_ant, NUMPY)


class Search:
    """One search. `num_evaluated` counts the places that it has asked the zone for.

    Args:
        advance: Is told of each share of the work that is done.
    """

    def __init__(
        self,
        targets: Targets,
        rng: np.random.Generator,
        advance: Callable[[float], None] = lambda share: None,
    ) -> None:
        self._targets, self._zone, self._rng, self._advance = targets, targets.zone, rng, advance
        shape = len(targets.phi), _STARTS
        self._threats = np.full(shape, -np.inf)
        self._best = Places(
            np.zeros((*shape, len(self._zone.low))),
            np.zeros((*shape, *targets.fading.shape[1:]), np.complex64),
        )
        self._gains = np.ones(len(_RADII))  # what each radius has lately brought
        self.num_evaluated = 0

    @property
    def worst(self) -> Places:
        """Each block's worst place so far."""
        index = np.arange(len(self._threats)), self._threats.argmax(axis=1)
        return Places(self._best.coordinates[index], self._best.h[index])

    def run(self, share: float) -> Places:
        """Search with this `share` of a calibration's places. A map is searched whole."""
        zone, size = self._zone, len(self._threats)
        if zone._map is not None:
            self.try_places(self.places_at(np.arange(len(zone._map))[:, None]))
            self._advance(1)
            return self.worst
        usual = _USUAL_PLACES * max(len(zone.low) / 2, 1) * max(size / share / _USUAL_BLOCKS, 1)
        total = share * (zone._places_to_search or usual)
        random = min(total / 2, share * (_RANDOM_PLACES + (zone.num_places or _USUAL_PLACES) / 30))
        parts = max(round(random / _PLACES_AT_A_TIME), _STARTS)
        for number in range(parts):
            places = self.places_at(zone._random_places(max(int(random / parts), 1), self._rng))
            self.try_places(places, number % _STARTS)
            self._advance(0.4 / parts)
        steps = int(np.clip((total - random) / (_ROUNDS * _LEAST_IN_A_STEP), 1, _STEPS))
        for number in range(_ROUNDS):
            before = self._threats.max(axis=1)
            for _ in range(steps):
                self._climb(int((total - random) / (_ROUNDS * steps)), number < _ROUNDS // 3)
            risen = np.argsort(before - self._threats.max(axis=1))[:_MOST_SHARED]
            self.try_places(self.worst.select(risen).distinct(), number % _STARTS)
            self._advance(0.6 / _ROUNDS)
        return self.worst

    def places_at(self, coordinates: Array) -> Places:
        self.num_evaluated += len(coordinates)
        h = self._zone._channels(coordinates)
        return Places(coordinates, np.broadcast_to(h, (len(h), *self._best.h.shape[2:])))

    def try_places(self, places: Places, start: int = 0) -> None:
        """For all blocks. The worst of them may become each block's `start` of that number."""
        size, rows = (
            max(_PLACES_AT_A_TIME * 16 // places.h[0].size, 256),
            np.arange(len(self._threats)),
        )
        for first in range(0, len(places.h), size):
            part = places.select(slice(first, first + size))
            picks = self._targets.screen(part.h, lambda capacities: capacities.argmax(axis=1))
            self._offer(rows, 0 * rows + start, part.select(picks))

    def _climb(self, count: int, from_all_starts: bool) -> None:
        """One step, in which about `count` places are drawn around the blocks' best ones."""
        zone, rng, size = self._zone, self._rng, len(self._threats)
        rows = np.resize(rng.permutation(size), min(count, _MOST_TRIES * size))
        starts = self._threats.argmax(axis=1)[rows]
        starts = rng.integers(_STARTS, size=len(rows)) if from_all_starts else starts
        chances = 0.3 / len(_RADII) + 0.7 * self._gains / self._gains.sum()
        scales = rng.choice(len(_RADII), len(rows), p=chances)
        moves = rng.normal(size=(len(rows), len(zone.low))) * _RADII[scales, None]
        # Some coordinates stay, so that a place on a face of the box can move along it.
        keys = rng.random(moves.shape)
        moves *= (keys < 0.6) | (keys == keys.min(axis=1, keepdims=True))
        old = self._best.coordinates[rows, starts]
        new = np.clip(old + moves * (zone.high - zone.low), zone.low, zone.high)
        useful, gains = (
            np.flatnonzero(zone._are_allowed(new) & (new != old).any(axis=1)),
            0 * keys[:, 0],
        )
        for first in range(0, len(useful), 2 * _PLACES_AT_A_TIME):
            part = useful[first : first + 2 * _PLACES_AT_A_TIME]
            gains[part] = self._offer(rows[part], starts[part], self.places_at(new[part]))
        tries = np.bincount(scales, minlength=len(_RADII)) + 1
        latest = np.bincount(scales, np.minimum(gains, 1), len(_RADII)) / tries + 1e-12
        self._gains = self._gains / self._gains.sum() + latest / latest.sum()

    def _offer(self, rows: Array, starts: Array, places: Places) -> Array:
        """Each place replaces that start of its block, if it is worse. Returns by how much."""
        size = max(16 * _ENTRIES_AT_A_TIME // (places.h[0].size * places.h.shape[-1]), 64)
        parts = (slice(first, first + size) for first in range(0, len(rows), size))
        threats = np.concatenate(
            [self._targets.select(rows[i]).threats(places.h[i]) for i in parts]
        )
        gains = np.maximum(threats - self._threats[rows, starts], 0)
        order = np.argsort(threats)  # so that the highest of several offers is written last
        order = order[gains[order] > 0]
        index = rows[order], starts[order]
        self._threats[index] = threats[order]
        self._best.coordinates[index], self._best.h[index] = places.select(order)
        return gains
