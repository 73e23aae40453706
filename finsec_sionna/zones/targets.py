"""The blocks that an Eve in a zone attacks, and how much of a threat each place is to them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self, cast

import numpy as np
from scipy.special import ndtri

from ..backend import NUMPY
from ..backend.protocol import Tensor
from ..common.checks import Array
from ..link import WiretapLink, num_symbols
from ..theory.decoding import codeword_moments, moments, spread
from ..theory.modulation import Modulation
from ..theory.table import Axis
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

_ENTRIES_AT_A_TIME = 2**16
_MOST_FORMS = 2**23  # entries of all blocks' covariances, up to which those are computed only once
# The root of a capacity in nats, on an axis so fine that the nearest node will do.
_ROOT_CAPACITY = Axis(0.0, 10.0, 40_001)
_SHARES_OF_THE_TAIL = (1.0, 0.0, 0.5, 1.6)  # see `Targets.rankings`


def before_the_search(blocks: Blocks[Array]) -> Blocks[Array]:
    """All that a search needs of a zone's draws: Alice's estimate, as `bob`, and the scattering."""
    no_eves = blocks.eves[:, :, : blocks.known.shape[1]]  # by subcarrier, also on a grid
    return Blocks(blocks.known, no_eves, scattering=blocks.scattering)


@dataclass(frozen=True)
class Targets:
    """The blocks that Eve attacks.

    The *threat* of a place to a block is the redundancy that it calls for: Eve's capacity there,
    plus `deviations` times the standard deviation √(V/n) of the information that she gets.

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
    deviations: float = 0.0

    @classmethod
    def of(
        cls,
        link: WiretapLink,
        zone: EveZone,
        beamformer: Beamformer,
        grid: Grid | None,
        blocks: Blocks[Array],
    ) -> Self:
        """The targets in `blocks` `before_the_search`, at an even split and with the ideal code."""
        beams = beamformer(blocks.bob.astype(np.complex64), NUMPY)
        zeros = np.zeros(len(blocks.bob), int)
        return cls(link, zone, beams, cast(Array, blocks.scattering), zeros + 0.5, zeros, grid=grid)

    def __len__(self) -> int:
        return len(self.phi)

    @property
    def channel_shape(self) -> tuple[int, ...]:
        """The shape [F, Me, M] of Eve's channel at a place."""
        return self.fading.shape[1:]

    def select(self, rows: Array | slice) -> Self:
        return replace(
            self,
            beams=self.beams.rearranged(lambda x: x[rows]),
            fading=self.fading[rows],
            phi=self.phi[rows],
            kinds=self.kinds[rows],
        )

    def rankings(self) -> list[Self]:
        """The same blocks with each number of `deviations` that can make another place the worst.

        The place that leaks most at the redundancy R has the highest (C − R)/√(V/n). If that is −z,
        it is the greatest threat at z deviations. So the rankings go from an even chance of a leak
        to one far below δ, and the first is that of δ/2. Where a codeword meets a single SINR, all
        rank the places alike.
        """
        if self.channel_shape[0] * min(self.link.num_eve_ant, self.link.num_streams) == 1:
            return [self]
        tail = -float(ndtri(min(self.link.max_leakage, 0.2) / 2))
        return [replace(self, deviations=share * tail) for share in _SHARES_OF_THE_TAIL]

    def channels(self, h: Array) -> Array:
        """Eve's channels, if she is at the place with the channel `h` in each block."""
        return self.zone._scattered(h, self.fading)

    def sinrs(self, h: Array) -> Array:
        """Eve's SINRs [B, K, SINR], for the channels `h` [B or 1, K, F, Me, M] of some places."""
        return self.sinrs_through(self.zone._scattered(h, self.fading[:, None]))

    def sinrs_through(self, eves: Array) -> Array:
        """The SINRs [B, K, SINR] of listeners whose whole channels are `eves` [B, K, F, R, M]."""
        blocks = Blocks(self.beams.channel, eves.astype(complex))
        return self._on_data(np.asarray(hear(self.link, blocks, self.beams, self.phi, NUMPY).eves))

    def leakages(self, h: Array, redundancy: Array) -> Array:
        """The leakage [B, K] of these blocks, which are all sent, at places `h` as for `sinrs`."""
        leakages = np.zeros((len(self), h.shape[1]))
        for kind in np.unique(self.kinds):
            rows = self.kinds == kind
            mine, rate = self.select(rows), redundancy[rows, None]
            size = max(_ENTRIES_AT_A_TIME // mine.fading.size, 1)
            for start in range(0, h.shape[1], size):
                part = slice(start, start + size)
                sinrs = mine.sinrs(h[rows if len(h) > 1 else slice(1), part])
                each = Heard(sinrs, sinrs[:, :, None])  # as if each place were a block of its own
                verdict = judge(self.link, each, rate + 1, rate, self.modulations[kind], NUMPY)
                leakages[rows, part] = verdict.leakage
        return leakages

    def threats(self, h: Array) -> Array:
        """The threat [B] of one place for each block, with the channels `h` [B, F, Me, M]."""
        link, threats = self.link, np.empty(len(h))
        modes = sinrs_at(self.channels(h), self.beams, self.phi[:, None], link.no_eve, NUMPY)
        sinrs = self._on_data(np.asarray(modes).reshape(len(h), -1))
        for kind in np.unique(self.kinds):
            hers = eves_modulation(self.modulations[kind], link.num_streams)
            mine = self.kinds == kind
            threats[mine] = self._threat(*codeword_moments(sinrs[mine], hers))
        return threats

    def worst_of(self, h: Array) -> Array:
        """For each block, the index of the greatest threat among the places `h` [K, F, Me, M]."""
        if self.channel_shape[0] == 1 or not (self.deviations or any(self.modulations)):
            return self.screen(h, lambda capacities: capacities.argmax(axis=1))
        return np.concatenate([threats.argmax(axis=1) for _, threats in self.threat_limits(h)])

    def threat_limits(self, h: Array) -> Iterator[tuple[slice, Array]]:
        """Some rows at a time, and the threats [row, K] of all places `h` to those blocks.

        They are upper limits if Eve hears several modes, which are taken to be equally strong.
        """
        link, streams = self.link, self.link.num_streams
        kinds = tuple(eves_modulation(each, streams) for each in self.modulations)
        tables = _moments_by_capacity(kinds, min(link.num_eve_ant, streams), streams)
        for rows, (nats,) in self._capacities(h, None):
            nodes = _ROOT_CAPACITY.nearest(np.sqrt(np.maximum(nats, 0)))
            nodes += self.kinds[rows, None] * _ROOT_CAPACITY.size
            yield rows, self._threat(*(self._mean(table.take(nodes)) for table in tables))

    def screen(
        self, h: Array, reduce: Callable[[Array], Array], splits: Array | None = None
    ) -> Array:
        """Eve's rough capacities [B, K] in nats at all places `h`, after `reduce` along the places.

        They are for Gaussian input. With `splits`, they are for those power fractions in place of
        each block's own, on a last axis.
        """
        results = [
            np.stack([reduce(self._mean(nats)) for nats in by_split], -1)
            for _, by_split in self._capacities(h, splits)
        ]
        return np.concatenate(results)[..., 0] if splits is None else np.concatenate(results)

    def _capacities(
        self, h: Array, splits: Array | None
    ) -> Iterator[tuple[slice, Iterator[Array]]]:
        """Some rows at a time, and for each split Eve's capacities [F, row, K] in nats."""
        link, zone = self.link, self.zone
        if zone.scattering:  # which acts as further antennas, on which the beams are fading·beams
            more = zone._fading_level(h) * np.eye(link.num_eve_ant) + 0 * h[..., :1]
            h = np.concatenate([np.sqrt(1 - zone.scattering) * h, more], -1)
        h = h.astype(np.complex64 if link.num_eve_ant == 1 else complex)
        places, phi = PlaceForms(h, link.no_eve, NUMPY), self.phi[:, None].astype(h.real.dtype)
        size = max(_ENTRIES_AT_A_TIME // (len(h) * h.shape[1]), h.shape[-1] ** 2 // 8, 1)
        fits = len(phi) * h.shape[1] * h.shape[-1] ** 2 <= _MOST_FORMS
        for start in range(0, len(phi), size):
            rows = slice(start, start + size)
            forms = [x[:, rows] for x in self._forms] if fits else self.select(rows)._forms
            each = places.capacities(forms, [phi[rows]] if splits is None else splits.tolist())
            yield rows, map(np.asarray, each)

    def _threat(self, mean: Array, variance: Array) -> Array:
        return mean + self.deviations * spread(variance, num_symbols(self.link))

    def _mean(self, values: Array) -> Array:
        """The mean over the subcarriers on the first axis, each as often as it carries data."""
        if len(values) == 1:
            return values[0]
        shares = self.grid.data_shares if self.grid else np.full(len(values), 1 / len(values))
        return np.tensordot(shares.astype(values.dtype), values, 1)

    def _on_data(self, sinrs: Array) -> Array:
        """SINRs [..., F·S] with each subcarrier's as often as it carries data, if that differs."""
        grid, lead = self.grid, sinrs.shape[:-1]
        if not grid or not np.ptp(grid.data_shares):
            return sinrs
        by_subcarrier = sinrs.reshape(*lead, len(grid.data_shares), -1)
        return by_subcarrier.take(grid.subcarriers[grid.data], -2).reshape(*lead, -1)

    @cached_property
    def _forms(self) -> list[Tensor]:
        def extended(columns: Tensor) -> Array:
            x = np.asarray(columns, np.complex64)
            return np.concatenate([x, self.fading @ x], -2) if self.zone.scattering else x

        signal, noise = self.beams.beams(NUMPY)
        beams = Beams(extended(signal), None if noise is None else extended(noise))
        return beam_forms(beams, self.link.num_eve_ant, NUMPY)


@cache
def _moments_by_capacity(modulations: tuple[Modulation, ...], modes: int, streams: int) -> Array:
    """[moment, modulation·node] of a symbol, if so many of the streams share a capacity evenly."""
    sinr = np.expm1(_ROOT_CAPACITY.nodes**2 / modes)
    both = np.hstack([np.array(moments(sinr, each)) for each in modulations])
    return (both * (modes / streams)).astype(np.float32)
