"""Draws reduced to what calibration needs, in one pass and whatever the subcarriers."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from ...backend import NUMPY
from ...beamforming.certified import CertifiedBeamformer
from ...common.checks import Array
from ...design.calibrated_policy import TINY, EvePredictor, Predictor, bobs_gain, usual_split
from ...link import WiretapLink
from ...theory.bitwise import bitwise_curve
from ...theory.decoding import MAX_SINR, codeword_moments, effective_sinr, moments
from ...theory.modulation import Modulation
from ...theory.qam import tabulated
from ...theory.table import Axis
from ...transmission import AnyBlocks, Beamformer, eves_modulation, hear
from .problem import Problem

_WORKING_BYTES = 2**23  # small enough for the processor's cache
_MOST_JAMMING = 1e4  # which keeps a noiseless Eve's predicted SINR finite
_FINE_LOG_SNR = Axis(-28.0, 10.0, 38_001)  # so fine that the nearest node will do


@dataclass(frozen=True)
class Codewords:
    """One receiver's codewords [modulation, row, split, listener].

    Attributes:
        sinr: The flat SINR with the codeword's capacity.
        variance: The codeword's dispersion, or `None` where that of `sinr` serves.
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
        """The strongest listener's SINR [row, split]."""
        return self.sinr[modulation % len(self.sinr)].max(axis=-1)

    def at(self, kind: int, rows: Array, splits: Array) -> tuple[Array, Array | None, Array]:
        """The three attributes for the modulation of this `kind`, at one split for each of `rows`.

        They are [row, listener, 1], [row, listener] and [row, listener, SINR]. Without details the
        flat SINR stands for them.
        """
        index = kind % len(self.sinr), rows, splits
        sinr = self.sinr[index].astype(float)[..., None]
        variance = None if self.variance is None else self.variance[index]
        return sinr, variance, sinr if self.details is None else self.details[rows, splits]


@dataclass(frozen=True)
class Summary:
    """One entry for each draw.

    Attributes:
        predicted: Eve's predicted SINR; against an Eve in a zone, one for each split.
        beam_power: What an antenna of an Eve gets of a full beam, over the share that she should.
    """

    gain: Array
    predicted: Array
    beam_power: Array
    bob: Codewords
    eves: Codewords
    modulations: Sequence[Modulation]

    def __getitem__(self, rows: Array) -> Self:
        features = self.gain[rows], self.predicted[rows], self.beam_power[rows]
        return type(self)(*features, self.bob[rows], self.eves[rows], self.modulations)

    def without_details(self) -> Self:
        return replace(self, eves=replace(self.eves, details=None))


def eve_covariance(eves: Array) -> tuple[Array, float]:
    """Eve's transmit covariance with a mean diagonal of 1, and the mean power of her entries."""
    m = eves.shape[-1]
    rows, total = eves.reshape(-1, m), np.zeros((m, m), complex)
    for part in np.array_split(rows, 1 + 16 * rows.size // _WORKING_BYTES):
        total += part.astype(complex).conj().T @ part
    trace = float(np.trace(total).real)
    return (total * (m / trace), trace / rows.size) if trace else (np.eye(m, dtype=complex), 0.0)


def fit_predictor(link: WiretapLink, eves: Array) -> EvePredictor:
    covariance, mean_power = eve_covariance(eves)
    noise = (1 - usual_split(link)) * mean_power
    return EvePredictor(covariance, noise and noise / (link.no_eve + noise / _MOST_JAMMING))


def summarize(
    problem: Problem,
    batches: Iterable[AnyBlocks[Array]],
    predictor: Predictor,
    beamformers: Sequence[Beamformer],
) -> list[Summary]:
    """A summary of all draws under each of the beamformers, in one pass."""
    parts: list[list[Summary]] = [[] for _ in beamformers]
    for batch in batches:
        for mine, beamformer in zip(parts, beamformers, strict=True):
            for blocks in _in_parts(problem, batch, isinstance(beamformer, CertifiedBeamformer)):
                mine.append(_summarize(problem, blocks, beamformer, predictor))
    return [_joined(parts.pop(0)) for _ in beamformers]


def _in_parts(
    problem: Problem, batch: AnyBlocks[Array], has_matrices: bool
) -> Iterator[AnyBlocks[Array]]:
    """A few rows at a time, in double precision."""
    link, splits, (rows, elements) = problem.link, len(problem.splits), batch.bob.shape[:2]
    m, bobs, antennas = link.num_tx_ant, link.num_bob_ant, link.num_eve_ant
    entries = link.num_eves * antennas * (splits * antennas + m) + (bobs - 1) * (splits * bobs + m)
    entries += has_matrices * m * m // 4
    size = max(_WORKING_BYTES // (16 * elements * entries), 1)
    for start in range(0, rows, size):
        yield batch.select(slice(start, start + size)).map(NUMPY.double)


def _summarize(
    problem: Problem, blocks: AnyBlocks[Array], beamformer: Beamformer, predictor: Predictor
) -> Summary:
    link, modulations = problem.link, problem.modulations
    grid, is_coded = problem.grid, problem.is_coded
    beams = beamformer.beams_for(blocks.estimates(NUMPY), NUMPY).with_gains(NUMPY)
    predicted, beam_power = predictor.features(blocks, beams)
    for_each_split = blocks.map(lambda h: h[:, None]), beams.rearranged(lambda x: x[:, None])
    sinrs = hear(link, *for_each_split, problem.splits, NUMPY, grid=grid, is_linear=is_coded)
    bob, eves = np.asarray(sinrs.bob), np.asarray(sinrs.eves)
    hers = _codewords(eves, [eves_modulation(m, link.num_streams) for m in modulations])
    return Summary(  # of copies, since a view would keep all subcarriers alive
        gain=np.array(bobs_gain(link, beams, NUMPY)),
        predicted=np.array(predicted),
        beam_power=np.array(beam_power),
        bob=(_bitwise_codewords if is_coded else _codewords)(bob[:, :, None], modulations),
        eves=replace(hers, details=problem.metric.details(eves, grid)),
        modulations=modulations,
    )


def _joined(parts: Sequence[Summary]) -> Summary:
    *features, bob, eves, modulations = zip(*(vars(part).values() for part in parts), strict=True)
    gain, predicted, beam_power = map(np.concatenate, features)
    codewords = _joined_codewords(bob), _joined_codewords(eves)
    return Summary(gain, predicted, beam_power, *codewords, modulations[0])


def _codewords(sinr: Array, modulations: Sequence[Modulation]) -> Codewords:
    """The codewords that meet the SINRs [row, split, listener, F·S]."""
    sinr = np.clip(sinr, 0, MAX_SINR)
    if sinr.shape[-1] == 1:
        return Codewords(sinr.max(axis=2, initial=0)[None].astype(np.float32), None)
    if modulations[0] is None:
        both = effective_sinr(sinr), codeword_moments(sinr)[1]
        return Codewords(*(x[None].astype(np.float32) for x in both))
    means = _means(_moment_table(tuple(modulations)), sinr)
    capacities, variances = np.moveaxis(means, (-1, -2), (0, 1))
    pairs = zip(modulations, capacities, strict=True)
    flat = [tabulated(m).snr_for_capacity(capacity) for m, capacity in pairs if m]
    return Codewords(np.array(flat, np.float32), variances.astype(np.float32))


def _bitwise_codewords(sinr: Array, modulations: Sequence[Modulation]) -> Codewords:
    """`_codewords` for a real decoder, whose error rate was measured at flat SINRs."""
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
    """The mean of a table's rows at the SINRs on the last axis, by a sparse product."""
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
