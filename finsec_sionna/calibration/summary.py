"""Draws reduced to what calibration needs, in one pass and whatever the subcarriers."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from ..backend import NUMPY
from ..beamforming.certified import CertifiedBeamformer
from ..common.checks import Array
from ..design.calibrated_policy import TINY, Exposure, Features, bobs_gain, usual_split
from ..link import WiretapLink, num_symbols
from ..theory.bitwise import bitwise_curve
from ..theory.decoding import MAX_SINR, codeword_moments, effective_sinr, moments
from ..theory.modulation import Modulation
from ..theory.qam import tabulated
from ..theory.table import Axis
from ..transmission import Beamformer, Blocks, Grid, eves_modulation, hear

_PILOT_BYTES = 2**27  # of the draws that wait for Eve's covariance to be estimated from them
_ONE_ANTENNA_ROWS = 2000  # there is no covariance then, and only a count's probe needs the draws
_WORKING_BYTES = 2**23  # small enough for the processor's cache
_MOST_JAMMING = 1e4  # which keeps a noiseless Eve's exposure finite
_LEAST_GROUPS = 48  # into which the proof on a grid sorts the SINRs
_FINE_LOG_SNR = Axis(-28.0, 10.0, 38_001)  # so fine that the nearest node will do


@dataclass(frozen=True)
class Codewords:
    """One receiver's codewords [modulation, row, split, listener].

    Attributes:
        sinr: The flat SINR with the codeword's capacity.
        variance: Its dispersion, or `None` where that of `sinr` serves.
        details: Where the proven bound needs them, the SINRs of all subcarriers and modes:
            [row, split, listener, F·S].
    """

    sinr: Array
    variance: Array | None
    details: Array | None = None

    def __getitem__(self, rows: Array) -> Self:
        variance = None if self.variance is None else self.variance[:, rows]
        details = None if self.details is None else self.details[rows]
        return type(self)(self.sinr[:, rows], variance, details)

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
        exposure: From which the risk follows; against an Eve in a zone, one for each split.
        beam_power: What an antenna of an Eve gets of a full beam, over the share that she should.
    """

    gain: Array
    exposure: Array
    beam_power: Array
    bob: Codewords
    eves: Codewords
    modulations: Sequence[Modulation]

    def __getitem__(self, rows: Array) -> Self:
        features = self.gain[rows], self.exposure[rows], self.beam_power[rows]
        return type(self)(*features, self.bob[rows], self.eves[rows], self.modulations)

    def without_details(self) -> Self:
        return replace(self, eves=replace(self.eves, details=None))


def bytes_per_row(link: WiretapLink, subcarriers: int | None, splits: int, modulations: int) -> int:
    """The size of a row of a `Summary`, and of what is kept to test it for independence.

    `subcarriers` is `None` on a grid.
    """
    sinrs = subcarriers * link.num_streams if subcarriers else _num_groups(num_symbols(link))
    details = sinrs * link.num_eves * (link.leakage_model == "proven")
    return 4 * splits * (2 if sinrs == 1 else 2 * modulations * (1 + link.num_eves) + details) + 56


def first_rows(
    batches: Iterator[Blocks[Array]], is_fitted: Array
) -> tuple[Blocks[Array], Iterator[Blocks[Array]]]:
    """The rows of the first batches that are marked `is_fitted`, and all batches again."""
    pilot, size = [], 0
    for batch in batches:
        pilot.append(batch)
        size += sum(h.nbytes for h in batch if h is not None)
        has_enough = batch.bob.shape[-1] == 1 and len(pilot) * len(batch.bob) >= _ONE_ANTENNA_ROWS
        if size > _PILOT_BYTES or has_enough:
            break
    starts = np.cumsum([0, *(len(batch.bob) for batch in pilot)])
    count = int(is_fitted[: starts[-1]].sum())
    rows = pilot[0].map(lambda h: np.empty((count, *h.shape[1:]), h.dtype))
    for batch, start in zip(pilot, starts, strict=False):  # a join would hold them all twice
        mine, done = is_fitted[start : start + len(batch.bob)], is_fitted[:start].sum()
        for whole, part in zip(rows, batch.select(mine), strict=True):
            if whole is not None and part is not None:
                whole[done : done + len(part)] = part
    released = (pilot.pop(0) for _ in range(len(pilot)))  # each is freed once it has been used
    return rows, itertools.chain(released, batches)


def eve_covariance(eves: Array) -> tuple[Array, float]:
    """Her transmit covariance with a mean diagonal of 1, and the mean power of her entries."""
    m = eves.shape[-1]
    rows, total = eves.reshape(-1, m), np.zeros((m, m), complex)
    for part in np.array_split(rows, 1 + 16 * rows.size // _WORKING_BYTES):
        total += part.astype(complex).conj().T @ part
    trace = float(np.trace(total).real)
    return (total * (m / trace), trace / rows.size) if trace else (np.eye(m, dtype=complex), 0.0)


def fit_exposure(link: WiretapLink, eves: Array) -> Exposure:
    covariance, mean_power = eve_covariance(eves)
    noise = (1 - usual_split(link)) * mean_power
    return Exposure(covariance, noise and noise / (link.no_eve + noise / _MOST_JAMMING))


def summarize(
    link: WiretapLink,
    batches: Iterable[Blocks[Array]],
    exposure: Features,
    splits: Array,
    modulations: Sequence[Modulation],
    beamformers: Sequence[Beamformer],
    grid: Grid | None,
) -> list[Summary]:
    """Of all draws under each of the beamformers, in one pass."""
    parts: list[list[Summary]] = [[] for _ in beamformers]
    for batch in batches:
        for mine, beamformer in zip(parts, beamformers, strict=True):
            for blocks in _in_parts(
                batch, len(splits), isinstance(beamformer, CertifiedBeamformer)
            ):
                mine.append(
                    _summarize(link, blocks, beamformer, exposure, splits, modulations, grid)
                )
    return [_joined(parts.pop(0)) for _ in beamformers]


def _in_parts(batch: Blocks[Array], splits: int, has_matrices: bool) -> Iterator[Blocks[Array]]:
    rows, eves, subcarriers, antennas, m = batch.eves.shape
    bobs = batch.bob.shape[-2]
    entries = eves * antennas * (splits * antennas + m) + (bobs - 1) * (splits * bobs + m)
    entries += has_matrices * m * m // 4
    size = max(_WORKING_BYTES // (16 * subcarriers * entries), 1)
    for start in range(0, rows, size):
        yield batch.select(slice(start, start + size)).map(lambda h: h.astype(complex))


def _summarize(
    link: WiretapLink,
    blocks: Blocks[Array],
    beamformer: Beamformer,
    exposure: Features,
    splits: Array,
    modulations: Sequence[Modulation],
    grid: Grid | None,
) -> Summary:
    beams, is_coded = beamformer(blocks.known, NUMPY).with_gains(NUMPY), modulations[0] is not None
    exposures, beam_power = exposure.features(blocks, beams)
    for_each_split = blocks.map(lambda h: h[:, None]), beams.rearranged(lambda x: x[:, None])
    sinrs = hear(link, *for_each_split, splits, NUMPY, grid=grid, is_linear=is_coded)
    bob, eves = np.asarray(sinrs.bob), np.asarray(sinrs.eves)
    hers = _codewords(eves, [eves_modulation(m, link.num_streams) for m in modulations])
    if link.leakage_model == "proven" and eves.shape[-1] > 1:
        details = np.minimum(eves, MAX_SINR).astype(np.float32)
        hers = replace(hers, details=_rounded_up(details) if grid else details)
    return Summary(  # of copies, since a view would keep all subcarriers alive
        gain=np.array(bobs_gain(link, beams, NUMPY)),
        exposure=np.array(exposures),
        beam_power=np.array(beam_power),
        bob=(_bitwise_codewords if is_coded else _codewords)(bob[:, :, None], modulations),
        eves=hers,
        modulations=modulations,
    )


def _rounded_up(sinrs: Array) -> Array:
    """The highest SINR of each of a few equally large groups of like ones along the last axis.

    An Eve who had these could add noise to get the true ones, so a bound on her holds for both.
    """
    size = sinrs.shape[-1] // _num_groups(sinrs.shape[-1])
    return np.sort(sinrs)[..., size - 1 :: size].copy()


def _num_groups(count: int) -> int:
    return next(n for n in range(min(_LEAST_GROUPS, count), count + 1) if count % n == 0)


def _joined(parts: Sequence[Summary]) -> Summary:
    *features, bob, eves, modulations = zip(*(vars(part).values() for part in parts), strict=True)
    gain, exposure, beam_power = map(np.concatenate, features)
    codewords = _joined_codewords(bob), _joined_codewords(eves)
    return Summary(gain, exposure, beam_power, *codewords, modulations[0])


def _codewords(sinr: Array, modulations: Sequence[Modulation]) -> Codewords:
    """From SINRs [row, split, listener, F·S]."""
    sinr = np.clip(sinr, 0, MAX_SINR)
    if sinr.shape[-1] == 1:
        return Codewords(sinr.max(axis=2)[None].astype(np.float32), None)
    if modulations[0] is None:
        both = effective_sinr(sinr), codeword_moments(sinr)[1]
        return Codewords(*(x[None].astype(np.float32) for x in both))
    means = _means(_moment_table(tuple(modulations)), sinr)
    capacities, variances = np.moveaxis(means, (-1, -2), (0, 1))
    pairs = zip(modulations, capacities, strict=True)
    flat = [tabulated(m).snr_for_capacity(capacity) for m, capacity in pairs if m]
    return Codewords(np.array(flat, np.float32), variances.astype(np.float32))


def _bitwise_codewords(sinr: Array, modulations: Sequence[Modulation]) -> Codewords:
    """Likewise for a real decoder, whose error rate was measured at flat SINRs."""
    if sinr.shape[-1] == 1:
        return _codewords(sinr, modulations)
    curves = [bitwise_curve(m) for m in modulations if m]
    means = np.moveaxis(_means(_bitwise_table(tuple(modulations)), sinr), -1, 0)
    flat = [np.interp(x, *curve[::-1]) for x, curve in zip(means, curves, strict=True)]
    return Codewords(np.exp(flat).astype(np.float32), None)


def _joined_codewords(parts: Sequence[Codewords]) -> Codewords:
    sinr, variance, details = zip(*(vars(part).values() for part in parts), strict=True)
    return Codewords(
        np.concatenate(sinr, 1),
        None if variance[0] is None else np.concatenate(variance, 1),
        None if details[0] is None else np.concatenate(details),
    )


def _means(table: Array, sinr: Array) -> Array:
    """Of a table's rows at the SINRs along the last axis. A sparse product picks them fastest."""
    *lead, count = sinr.shape
    nodes = _FINE_LOG_SNR.nearest(np.log(np.clip(sinr, TINY, MAX_SINR).astype(np.float32))).ravel()
    starts = np.arange(0, len(nodes) + 1, count)
    picks = csr_array((np.ones(len(nodes)), nodes, starts), (len(starts) - 1, len(table)))
    return (picks @ table.reshape(len(table), -1)).reshape(*lead, *table.shape[1:]) / count


@cache
def _moment_table(modulations: tuple[Modulation, ...]) -> Array:
    """[SNR, modulation, moment]."""
    snr = np.exp(_FINE_LOG_SNR.nodes)
    return np.array([moments(snr, m) for m in modulations]).transpose(2, 0, 1).copy()


@cache
def _bitwise_table(modulations: tuple[Modulation, ...]) -> Array:
    """[SNR, modulation]."""
    return np.stack(
        [np.interp(_FINE_LOG_SNR.nodes, *bitwise_curve(m)) for m in modulations if m], 1
    )
