"""Draws reduced to what calibration needs, in one pass and whatever the subcarriers."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..backend import NUMPY
from ..beamforming.certified import CertifiedBeamformer
from ..channels.samples import select
from ..common.checks import Array
from ..link import WiretapLink
from ..theory.beam import direction, inner, power
from ..theory.beamformers import Beamform, beams_for
from ..theory.modulation import Modulation
from ..theory.precoding import Precoding, virtual_blocks
from ..theory.reception import Blocks, bob_sinr, eve_sinr, eves_modulation
from .codewords import Reception, bitwise_reception, joined, reception
from .features import TINY, Exposure, effective_gain, usual_split

_PILOT_BYTES = 2**27  # of the draws that wait for Eve's covariance to be estimated from them
_WORKING_BYTES = 2**23  # small enough for the processor's cache
_MOST_JAMMING = 1e4  # which keeps a noiseless Eve's exposure finite


@dataclass(frozen=True)
class Summary:
    """One entry for each draw.

    Attributes:
        beam_power: What an antenna of an Eve gets of a full beam, over the share that she should.
    """

    gain: Array
    exposure: Array
    beam_power: Array
    bob: Reception
    eves: Reception
    modulations: Sequence[Modulation]

    def __getitem__(self, rows: Array) -> Self:
        features = self.gain[rows], self.exposure[rows], self.beam_power[rows]
        return type(self)(*features, self.bob[rows], self.eves[rows], self.modulations)

    def without_details(self) -> Self:
        return replace(self, eves=replace(self.eves, details=None))


def bytes_per_row(link: WiretapLink, subcarriers: int, splits: int, modulations: int) -> int:
    """The size of a row of a `Summary`, and of what is kept to test it for independence."""
    sinrs = subcarriers * link.num_streams
    details = sinrs * link.num_eves * (link.leakage_model == "proven")
    return 4 * splits * (2 if sinrs == 1 else 2 * modulations * (1 + link.num_eves) + details) + 56


def first_rows(
    batches: Iterator[Blocks[Array]], is_fitted: Array
) -> tuple[Blocks[Array], Iterator[Blocks[Array]]]:
    """The rows of the first batches that are marked `is_fitted`, and all batches again."""
    pilot, size = [], 0
    for batch in batches:
        pilot.append(batch)
        size += sum(h.nbytes for h in batch.tensors)
        if size > _PILOT_BYTES:
            break
    starts = np.cumsum([0, *(len(batch.bob) for batch in pilot)])
    parts = [
        select(b, is_fitted[i : i + len(b.bob)]).tensors
        for b, i in zip(pilot, starts, strict=False)
    ]
    return Blocks(*map(np.concatenate, zip(*parts, strict=True))), itertools.chain(pilot, batches)


def eve_covariance(eves: Array) -> tuple[Array, float]:
    """Her transmit covariance with a mean diagonal of 1, and the mean power of her entries."""
    m = eves.shape[-1]
    rows = eves.reshape(-1, m).astype(complex)
    total = rows.conj().T @ rows
    trace = float(np.trace(total).real)
    return (total * (m / trace), trace / rows.size) if trace else (np.eye(m, dtype=complex), 0.0)


def fit_exposure(link: WiretapLink, eves: Array) -> Exposure:
    covariance, mean_power = eve_covariance(eves)
    noise = (1 - usual_split(link)) * mean_power
    return Exposure(covariance, noise and noise / (link.no_eve + noise / _MOST_JAMMING))


def summarize(
    link: WiretapLink,
    batches: Iterable[Blocks[Array]],
    exposure: Exposure,
    splits: Array,
    modulations: Sequence[Modulation],
    beamformers: Sequence[Beamform | None],
) -> list[Summary]:
    """Of all draws under each of the beamformers, in one pass."""
    parts: list[list[Summary]] = [[] for _ in beamformers]
    for batch in batches:
        for mine, beamformer in zip(parts, beamformers, strict=True):
            for blocks in _in_parts(
                batch, len(splits), isinstance(beamformer, CertifiedBeamformer)
            ):
                beams = beams_for(beamformer, blocks.known, NUMPY)
                mine.append(_summarize(link, blocks, beams, exposure, splits, modulations))
    return [_joined(parts.pop(0)) for _ in beamformers]


def _in_parts(batch: Blocks[Array], splits: int, has_matrices: bool) -> Iterator[Blocks[Array]]:
    rows, eves, subcarriers, antennas, m = batch.eves.shape
    bobs = batch.bob.shape[-2]
    entries = eves * antennas * (splits * antennas + m) + (bobs - 1) * (splits * bobs + m)
    entries += has_matrices * m * m // 4
    size = max(_WORKING_BYTES // (16 * subcarriers * entries), 1)
    for start in range(0, rows, size):
        yield Blocks(*(h[start : start + size].astype(complex) for h in batch.tensors))


def _summarize(
    link: WiretapLink,
    blocks: Blocks[Array],
    beams: Precoding | None,
    exposure: Exposure,
    splits: Array,
    modulations: Sequence[Modulation],
) -> Summary:
    signal, noise = map(np.asarray, exposure.shares(blocks.known, beams, NUMPY))
    signal, heard = np.maximum(signal, TINY), virtual_blocks(blocks, beams, NUMPY)
    streams, is_coded = link.num_streams, modulations[0] is not None
    on_beams = heard.eves[..., :streams]
    if beams is None:
        beam = direction(blocks.known, NUMPY).conj()[:, None]
        on_beams = inner(blocks.eves, beam, NUMPY)[..., None]
    for_each_split = Blocks(*(h[:, None] for h in heard.tensors))
    bob = bob_sinr(for_each_split, splits, link.no_bob, NUMPY, streams, is_linear=is_coded)
    eves = eve_sinr(for_each_split, splits, link.no_eve, NUMPY, streams)
    eves_reception = reception(eves, [eves_modulation(m, streams) for m in modulations])
    if link.leakage_model == "proven" and eves.shape[-1] > 1:
        eves_reception = replace(eves_reception, details=np.minimum(eves, 1e30).astype(np.float32))
    return Summary(
        gain=np.asarray(effective_gain(link, blocks.known, beams, NUMPY)),
        exposure=exposure(signal, noise),
        beam_power=power(on_beams, NUMPY).sum(axis=-1).mean(axis=(1, 2, 3)) / signal,
        bob=(bitwise_reception if is_coded else reception)(bob[:, :, None], modulations),
        eves=eves_reception,
        modulations=modulations,
    )


def _joined(parts: Sequence[Summary]) -> Summary:
    *features, bob, eves, modulations = zip(*(vars(part).values() for part in parts), strict=True)
    gain, exposure, beam_power = map(np.concatenate, features)
    return Summary(gain, exposure, beam_power, joined(bob), joined(eves), modulations[0])
