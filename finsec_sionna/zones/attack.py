"""An Eve who searches a zone against a batch of a link model. Importing this loads Sionna."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..backend import NUMPY
from ..backend.active import xp
from ..backend.arithmetic import times
from ..backend.protocol import Context, Size, Tensor
from ..common.checks import Array
from ..link import WiretapLink
from ..theory.modulation import Modulation
from ..transmission import Beamformer, Blocks, Grid, repeated
from .search import FINAL_SHARE, Effort, Places, Search, whole_map, worst_by_each_ranking
from .targets import Targets
from .zone import EveZone


@dataclass(frozen=True)
class Attack:
    """Each call searches anew. `modulations` are those of a design's codes."""

    link: WiretapLink
    zone: EveZone
    beamformer: Beamformer
    context: Context
    modulations: Sequence[Modulation]
    grid: Grid | None

    def __call__(
        self, blocks: Blocks[Tensor], phi: Tensor, redundancy: Tensor, code: Tensor
    ) -> Blocks[Tensor]:
        """`blocks`, whose `eves` hold only the scattering, with Eve at each one's worst place.

        The search takes one tensor, since that is what can leave a graph.
        """
        known, size = blocks.known, xp.shape(phi)[0]
        fading = blocks.eves[:, 0, : known.shape[1]]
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
        return blocks._replace(eves=repeated(h, blocks.eves.shape[2], xp)[:, None])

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


def draw_fading(zone: EveZone, size: Size, context: Context) -> Tensor:
    """Each block's scattering, [B, 1, F or 1, Me, M]."""
    fading, root = context.complex_normal([size, 1, *zone._sample_shape]), zone._fading_root
    return fading if root is None else times(fading, xp.constant(root + 0j, fading), xp)


def at_random_places(zone: EveZone, blocks: Blocks[Tensor], context: Context) -> Blocks[Tensor]:
    """`blocks`, whose `eves` hold only the scattering, with an Eve who does not search."""
    sample, fading = zone._sample, blocks.eves
    index = context.integers(len(sample), xp.shape(fading)[:2])
    parts = zone._scattered(sample, np.zeros(1)), zone._fading_level(sample)
    h, level = (xp.take(xp.constant(x.astype(complex), fading), index) for x in parts)
    return blocks._replace(eves=repeated(h, fading.shape[2], xp) + level * fading)
