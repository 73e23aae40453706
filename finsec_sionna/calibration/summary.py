"""Draws reduced to what calibration needs, in one pass and whatever the subcarriers."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from ..backend import NUMPY
from ..common.checks import Array
from ..link import WiretapLink
from ..theory.beam import direction, inner, power
from ..theory.decoding import codeword_moments, effective_sinr, moments
from ..theory.qam import TABULATED
from ..theory.reception import Blocks, bob_sinr, eve_sinr
from ..theory.table import Axis
from .features import TINY, USUAL_SPLIT, Exposure, effective_gain

Modulation = int | None  # bits per symbol; `None` is Gaussian input
_PILOT_BYTES = 2**27  # of the draws that wait for Eve's covariance to be estimated from them
_WORKING_BYTES = 2**23  # small enough for the processor's cache
_MOST_JAMMING = 1e4  # which keeps a noiseless Eve's exposure finite
_FINE_LOG_SNR = Axis(-28.0, 10.0, 38_001)


@dataclass(frozen=True)
class Reception:
    """One receiver's codewords [modulation, row, split, listener].

    Attributes:
        sinr: The flat SINR with the codeword's capacity.
        variance: Its dispersion, or `None` on a flat channel, where that follows from `sinr`.
    """

    sinr: Array
    variance: Array | None

    def __getitem__(self, rows: Array) -> Self:
        variance = None if self.variance is None else self.variance[:, rows]
        return type(self)(self.sinr[:, rows], variance)

    def strongest(self, modulation: int) -> Array:
        """[row, split]."""
        return self.sinr[modulation % len(self.sinr)].max(axis=-1)

    def at(self, modulation: int, rows: Array, splits: Array) -> tuple[Array, Array | None]:
        """Both attributes at one split for each of `rows`: [row, listener]."""
        index = modulation % len(self.sinr), rows, splits
        variance = None if self.variance is None else self.variance[index]
        return self.sinr[index].astype(float), variance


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

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(*(values[rows] for values in vars(self).values()))


def bytes_per_row(link: WiretapLink, subcarriers: int, splits: int, modulations: int) -> int:
    """The size of a row of a `Summary`, and of what is kept to test it for independence."""
    return 4 * splits * (2 if subcarriers == 1 else 2 * modulations * (1 + link.num_eves)) + 56


def summarize(
    link: WiretapLink,
    batches: Iterable[Blocks[Array]],
    is_fitted: Array,
    splits: Array,
    modulations: Sequence[Modulation],
) -> tuple[Summary, Exposure]:
    """The summary of all draws. Only those marked `is_fitted` inform Eve's covariance."""
    stream, pilot, size = iter(batches), [], 0
    for batch in stream:
        pilot.append(batch)
        size += sum(h.nbytes for h in batch.tensors)
        if size > _PILOT_BYTES:
            break
    exposure = _fit_exposure(link, pilot, is_fitted)
    batches = itertools.chain(pilot, stream)
    return summarize_with(link, batches, exposure, splits, modulations), exposure


def summarize_with(
    link: WiretapLink,
    batches: Iterable[Blocks[Array]],
    exposure: Exposure,
    splits: Array,
    modulations: Sequence[Modulation],
) -> Summary:
    parts = [
        _summarize(link, part, exposure, splits, modulations)
        for batch in batches
        for part in _in_parts(batch, len(splits))
    ]
    features = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in ("gain", "exposure", "beam_power")
    }
    bob, eves = _joined([p.bob for p in parts]), _joined([p.eves for p in parts])
    return Summary(**features, bob=bob, eves=eves)


def _fit_exposure(link: WiretapLink, pilot: Sequence[Blocks[Array]], is_fitted: Array) -> Exposure:
    m, start = pilot[0].eves.shape[-1], 0
    total, count = np.zeros((m, m), complex), 0
    for batch in pilot:
        rows = batch.eves[is_fitted[start : start + len(batch.eves)]].reshape(-1, m).astype(complex)
        total += rows.conj().T @ rows
        start, count = start + len(batch.eves), count + rows.size
    trace = np.trace(total).real
    if not trace:
        return Exposure(np.eye(m, dtype=complex))
    noise = (1 - USUAL_SPLIT) * trace / count
    return Exposure(total * (m / trace), float(noise / (link.no_eve + noise / _MOST_JAMMING)))


def _in_parts(batch: Blocks[Array], splits: int) -> Iterator[Blocks[Array]]:
    rows, eves, subcarriers, antennas, m = batch.eves.shape
    size = max(_WORKING_BYTES // (16 * eves * subcarriers * antennas * (splits * antennas + m)), 1)
    for start in range(0, rows, size):
        yield Blocks(*(h[start : start + size].astype(complex) for h in batch.tensors))


def _summarize(
    link: WiretapLink,
    blocks: Blocks[Array],
    exposure: Exposure,
    splits: Array,
    modulations: Sequence[Modulation],
) -> Summary:
    beam = np.conj(direction(blocks.known, NUMPY))[:, None]
    for_each_split = Blocks(*(h[:, None] for h in blocks.tensors))
    share = np.maximum(exposure.beam_share(blocks.known, NUMPY), TINY)
    return Summary(
        gain=effective_gain(link, blocks.known, NUMPY),
        exposure=exposure.from_share(share, NUMPY),
        beam_power=power(inner(blocks.eves, beam, NUMPY), NUMPY).mean(axis=(1, 2, 3)) / share,
        bob=_receive(bob_sinr(for_each_split, splits, link.no_bob, NUMPY)[:, :, None], modulations),
        eves=_receive(eve_sinr(for_each_split, splits, link.no_eve, NUMPY), modulations),
    )


def _receive(sinr: Array, modulations: Sequence[Modulation]) -> Reception:
    """From SINRs [row, split, listener, subcarrier]."""
    sinr = np.clip(sinr, 0, 1e30)
    if sinr.shape[-1] == 1:
        return Reception(sinr.max(axis=2)[None].astype(np.float32), None)
    if modulations[0] is None:
        both = effective_sinr(sinr), codeword_moments(sinr)[1]
        return Reception(*(x[None].astype(np.float32) for x in both))
    nodes = _FINE_LOG_SNR.nearest(np.log(np.maximum(sinr, TINY)))
    table = _qam_table(tuple(modulations))
    means = sum(table[nodes[..., i]] for i in range(nodes.shape[-1])) / nodes.shape[-1]
    capacities, variances = np.moveaxis(means, (-1, -2), (0, 1))
    pairs = zip(modulations, capacities, strict=True)
    flat = [TABULATED[m].snr_for_capacity(capacity) for m, capacity in pairs if m]
    return Reception(np.array(flat, np.float32), variances.astype(np.float32))


@cache
def _qam_table(modulations: tuple[Modulation, ...]) -> Array:
    """[SNR, modulation, moment], so fine that the nearest node will do."""
    snr = np.exp(_FINE_LOG_SNR.nodes)
    return np.array([moments(snr, m) for m in modulations]).transpose(2, 0, 1).copy()


def _joined(parts: Sequence[Reception]) -> Reception:
    variances = [part.variance for part in parts if part.variance is not None]
    return Reception(
        np.concatenate([part.sinr for part in parts], 1),
        np.concatenate(variances, 1) if variances else None,
    )
