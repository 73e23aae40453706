"""A codeword's SINRs on all subcarriers and streams, reduced to one SINR and a dispersion."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from ..common.checks import Array
from ..theory.bitwise import bitwise_curve
from ..theory.decoding import codeword_moments, effective_sinr, moments
from ..theory.modulation import Modulation
from ..theory.qam import tabulated
from ..theory.table import Axis
from .features import TINY

_FINE_LOG_SNR = Axis(-28.0, 10.0, 38_001)  # so fine that the nearest node will do


@dataclass(frozen=True)
class Reception:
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


def reception(sinr: Array, modulations: Sequence[Modulation]) -> Reception:
    """From SINRs [row, split, listener, F·S]."""
    sinr = np.clip(sinr, 0, 1e30)
    if sinr.shape[-1] == 1:
        return Reception(sinr.max(axis=2)[None].astype(np.float32), None)
    if modulations[0] is None:
        both = effective_sinr(sinr), codeword_moments(sinr)[1]
        return Reception(*(x[None].astype(np.float32) for x in both))
    means = _means(_moment_table(tuple(modulations)), sinr)
    capacities, variances = np.moveaxis(means, (-1, -2), (0, 1))
    pairs = zip(modulations, capacities, strict=True)
    flat = [tabulated(m).snr_for_capacity(capacity) for m, capacity in pairs if m]
    return Reception(np.array(flat, np.float32), variances.astype(np.float32))


def bitwise_reception(sinr: Array, modulations: Sequence[Modulation]) -> Reception:
    """Likewise for a real decoder, whose error rate was measured at flat SINRs."""
    if sinr.shape[-1] == 1:
        return reception(sinr, modulations)
    curves = [bitwise_curve(m) for m in modulations if m]
    means = np.moveaxis(_means(_bitwise_table(tuple(modulations)), sinr), -1, 0)
    flat = [np.interp(x, *curve[::-1]) for x, curve in zip(means, curves, strict=True)]
    return Reception(np.exp(flat).astype(np.float32), None)


def joined(parts: Sequence[Reception]) -> Reception:
    sinr, variance, details = zip(*(vars(part).values() for part in parts), strict=True)
    return Reception(
        np.concatenate(sinr, 1),
        None if variance[0] is None else np.concatenate(variance, 1),
        None if details[0] is None else np.concatenate(details),
    )


def _means(table: Array, sinr: Array) -> Array:
    """Of a table's rows at the SINRs along the last axis."""
    nodes = _FINE_LOG_SNR.nearest(np.log(np.maximum(sinr, TINY)))
    return np.asarray(sum(table[nodes[..., i]] for i in range(nodes.shape[-1]))) / nodes.shape[-1]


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
