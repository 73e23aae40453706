"""An Eve who searches a zone against a batch of a link model. Importing this loads Sionna."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..backend import NUMPY
from ..backend.active import xp
from ..backend.arithmetic import times
from ..backend.protocol import Context, Tensor
from ..common.checks import Array
from ..design.allocation import Allocation
from ..link import WiretapLink
from ..theory.modulation import Modulation
from ..transmission import Beamformer, Blocks, Grid, repeated
from .search import FINAL_SHARE, Effort, Places, Search, whole_map, worst_by_each_ranking
from .targets import Targets
from .zone import EveZone


@dataclass(frozen=True)
class Attack:
    """Puts Eve at her worst places, by a new search in each call, for a design's `modulations`."""

    link: WiretapLink
    zone: EveZone
    beamformer: Beamformer
    context: Context
    modulations: Sequence[Modulation]
    grid: Grid | None

    def __call__(
        self, blocks: Blocks[Tensor], allocation: Allocation, code: Tensor
    ) -> Blocks[Tensor]:
        """`blocks` with Eve at each one's worst place.

        The search takes one tensor, since that is what can leave a graph.
        """
        _, _, phi, _, redundancy = allocation
        known, fading, size = blocks.known, cast(Tensor, blocks.scattering), xp.shape(phi)[0]
        seeds = self.context.integers(2**24, [size])
        numbers = xp.stack([xp.cast(x, phi) for x in (phi, redundancy, code, seeds)], -1)
        flat = [xp.reshape(h, (size, int(np.prod(h.shape[1:])))) for h in (known, fading)]
        packed = xp.stop_gradient(xp.concat([xp.cast(numbers, known), *flat], 1))

        def search(packed: Tensor) -> Tensor:
            ends = 4, 4 + flat[0].shape[1]
            numbers, *channels = np.split(xp.to_numpy(packed), ends, axis=1)
            h_known, h_fading = (
                values.reshape(-1, *like.shape[1:])
                for values, like in zip(channels, (known, fading), strict=True)
            )
            return xp.cast(xp.from_numpy(self._worst(h_known, h_fading, numbers.real)), packed)

        h = xp.eagerly("the search of an EveZone", search, packed, known, xp.shape(fading))
        return _with_eve(blocks, h)

    def _worst(self, known: Array, fading: Array, numbers: Array) -> Array:
        """Eve's channels at the places where each block leaks most at its own redundancy."""
        h, sent = np.zeros_like(fading), np.flatnonzero(numbers[:, 0])
        if not len(sent):
            return h
        phi, redundancy, code, seeds = numbers[sent].astype(float).T
        choices = phi, np.rint(code).astype(int), self.modulations, self.grid
        beams = self.beamformer(known[sent], NUMPY)
        targets = Targets(self.link, self.zone, beams, fading[sent], *choices)
        if self.zone._map is None:
            effort = Effort.usual(self.zone, FINAL_SHARE, len(sent))
            rng = np.random.default_rng(seeds[:4].astype(int))
            places = Places.distinct(Search(targets.rankings()[0], effort, rng).run())
        else:
            places = whole_map(targets)
        rivals = worst_by_each_ranking(targets, places).h
        picks = targets.leakages(rivals, redundancy).argmax(axis=1)
        h[sent] = targets.channels(rivals[np.arange(len(sent)), picks])
        return h


def before_her_choice(
    zone: EveZone, blocks: Blocks[Tensor], num_subcarriers: int, context: Context
) -> Blocks[Tensor]:
    """`blocks` without their Eve, and with a draw of the zone's scattering."""
    fading = context.complex_normal([xp.shape(blocks.bob)[0], *zone._sample_shape])
    if (root := zone._fading_root) is not None:
        fading = times(fading, xp.constant(root + 0j, fading), xp)
    scattering = repeated(fading, num_subcarriers, xp)
    return blocks._replace(eves=blocks.eves[:, :0], scattering=scattering)


def at_random_places(zone: EveZone, blocks: Blocks[Tensor], context: Context) -> Blocks[Tensor]:
    """`blocks` with an Eve who does not search."""
    sample, fading = zone._sample, cast(Tensor, blocks.scattering)
    index = context.integers(len(sample), xp.shape(fading)[:1])
    parts = zone._scattered(sample, np.zeros(1)), zone._fading_level(sample)
    h, level = (xp.take(xp.constant(x.astype(complex), fading), index) for x in parts)
    return _with_eve(blocks, h + level * fading)


def _with_eve(blocks: Blocks[Tensor], h: Tensor) -> Blocks[Tensor]:
    """Eve's channel `h` [B, F, Me, M] stays the same over the symbols of a grid."""
    return Blocks(blocks.bob, repeated(h, blocks.bob.shape[1], xp)[:, None], blocks.estimate)
