"""Predicting the SINR of an Eve who picks her place: that at the strongest of some places."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import NUMPY
from ..backend.arithmetic import swap_last
from ..backend.protocol import ArrayOps, Tensor
from ..common.checks import Array
from ..common.records import stored_as
from ..link import WiretapLink
from ..theory.table import Constant
from ..transmission import AnyBlocks, PlaceForms, Precoding, beam_forms, sinrs_at

_PLACES_AT_A_TIME = 256
_SPLIT_STEPS = 11  # between the splits at which the places are looked at; others are interpolated


@stored_as("Guard")
@dataclass(frozen=True, eq=False)
class WorstPlaces:
    """The guarded `places` [P, F, Me, M], and the calibration's grid of `splits`.

    On a resource grid, `data_shares` [F] weigh the subcarriers by the data that they carry.
    """

    link: WiretapLink
    places: Array
    scattering: float
    splits: Array
    data_shares: Array | None = None

    def features(self, blocks: AnyBlocks[Array], beams: Precoding) -> tuple[Array, Array]:
        """Eve's predicted SINR [row, split], as a `Predictor` gives it."""
        return np.exp(self.log_predicted(beams, NUMPY)), np.ones(len(blocks.bob))

    def log_predicted(self, beams: Precoding, xp: ArrayOps, wanted: Array | None = None) -> Tensor:
        """The log SINR [..., split] that the mean powers give her at the strongest place."""
        xp.prepare(self, "_constants")
        xp.prepare(self, "anchor_splits")
        lead = xp.shape(beams.channel)[:-3]
        beams = beams.rearranged(lambda x: xp.reshape(x, (-1, *x.shape[-3:])))
        parts = [beams]
        if not xp.is_tracing():  # a few rows at a time, for the processor's cache or the memory
            size = max(2 ** (10 if xp is NUMPY else 14) // beams.channel.shape[1], 64)
            starts = range(0, max(beams.channel.shape[0], 1), size)
            parts = [beams.rearranged(lambda x, i=i: x[i : i + size]) for i in starts]  # type: ignore[misc]
        capacities = xp.concat([self._capacities(part, xp) for part in parts], 0)
        log_sinr = xp.reshape(self.from_capacities(capacities, xp), (*lead, len(self.splits)))
        return log_sinr if wanted is None else xp.permute(log_sinr, wanted, -1)

    @cached_property
    def anchors(self) -> Array:
        """The indices of the splits at which the places are looked at. The first is φ = 1."""
        last = len(self.splits) - 1
        return np.append(0, np.arange(1, last + 1, max(last // _SPLIT_STEPS, 1)))

    @cached_property
    def anchor_splits(self) -> list[float]:
        return self.splits[self.anchors].tolist()

    def from_capacities(self, capacities: Tensor, xp: ArrayOps) -> Tensor:
        """The log SINR [B, split] of each stream, from the capacities [B, anchor] in nats."""
        sinr = xp.expm1(xp.maximum(capacities / self.link.num_streams, 1e-6))
        return xp.matmul(xp.log(sinr), self._constants[0].like(sinr, xp))

    def _capacities(self, beams: Precoding, xp: ArrayOps) -> Tensor:
        _, identity, *places = self._constants
        link, share, like = self.link, self.scattering, xp.real(beams.channel)
        forms = beam_forms(beams.beams(xp), link.num_eve_ant, xp)
        if share:  # on average, scattering gives her the same share of all that is sent
            eye = identity.like(forms[0], xp)
            # As a sum, this trace makes `torch.compile` 2.13 write past the end of its result.
            traces = [xp.matmul(q, eye[:, None]) * (share / link.num_tx_ant) for q in forms]
            forms = [q * (1 - share) + x * eye for q, x in zip(forms, traces, strict=True)]
        splits: list[Any] = self.anchor_splits
        if xp.is_tracing():  # all at once keep the graph small, and the compiler fuses them
            splits = [xp.constant(np.array(splits), forms[0])[:, None, None, None]]
        strongest = []
        for part in places:
            h = part.like(xp.double(beams.channel) if link.num_eve_ant > 1 else beams.channel, xp)
            each = PlaceForms(h, link.no_eve, xp).capacities(forms, splits)
            peaks = xp.stack([xp.amax(self._mean(capacities, xp), -1) for capacities in each])
            strongest.append(peaks[0] if xp.is_tracing() else peaks)
        return xp.cast(swap_last(xp.amax(xp.stack(strongest), 0), xp), like)

    def _mean(self, capacities: Tensor, xp: ArrayOps) -> Tensor:
        """The mean over the subcarriers of [..., F, B, P], weighted by their data."""
        if self.data_shares is None:
            return xp.sum(capacities, -3) / capacities.shape[-3]
        shares = xp.cast(xp.constant(self.data_shares[:, None, None], capacities), capacities)
        return xp.sum(capacities * shares, -3)

    @cached_property
    def _constants(self) -> list[Constant]:
        """The weights [anchor, split] of the interpolation, the identity's form, and the places."""
        anchors, index = self.anchors, np.arange(len(self.splits))
        weights = np.array([np.interp(index, anchors, row) for row in np.eye(len(anchors))])
        identity = np.eye(self.link.num_tx_ant, dtype=np.float32).ravel()
        places = self.places.astype(np.complex64 if self.places.shape[-2] == 1 else complex)
        parts = np.array_split(places, math.ceil(len(places) / _PLACES_AT_A_TIME))
        return [Constant(x) for x in (weights, identity, *parts)]


@stored_as("Envelope")
@dataclass(frozen=True, eq=False)
class Envelope(WorstPlaces):
    """Predicts the SINR of the listener of a zone's envelope, so `places` is [1, F, M, M]."""

    def _capacities(self, beams: Precoding, xp: ArrayOps) -> Tensor:
        beams = beams.rearranged(lambda x: xp.double(x)[:, None])
        like = xp.real(beams.channel[..., :1, 0, 0])
        h = self._constants[-1].like(beams.channel, xp) + xp.zeros_like(beams.channel[..., :1, :1])
        phi = xp.constant(np.array(self.anchor_splits)[:, None], like) + xp.zeros_like(like)
        nats = xp.sum(xp.log1p(sinrs_at(h, beams, phi, self.link.no_eve, xp)), -1)
        return self._mean(xp.transpose(nats, (2, 0, 1)), xp)
