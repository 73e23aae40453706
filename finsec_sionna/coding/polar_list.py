"""CRC-aided successive-cancellation list decoding (Tal and Vardy) of Sionna's 5G polar codes.

Sionna's own list decoder copies every path's whole state at every bit, which leaves a few blocks
a second at 1024 bits on a CPU. This one passes a permutation up the tree instead. It is NumPy, and
so runs on the host.
"""

import numpy as np
from sionna.phy.fec.polar import Polar5GEncoder

from ..backend.active import xp
from ..backend.protocol import Context, Tensor
from ..backend.sionna_private import sent_positions
from ..common.checks import Array

LIST_SIZE = 8
_CERTAIN = 100.0  # the LLR of a known bit


class PolarListDecoder:
    """LLRs [B, n] of an uplink `Polar5GEncoder` to its information bits [B, k]."""

    def __init__(self, encoder: Polar5GEncoder, context: Context) -> None:
        self._k, self._context = encoder.k, context
        self._free = np.ones(encoder.n_polar, bool)
        self._free[encoder.frozen_pos] = False
        self._sent = sent_positions(encoder)
        self._shortened = ~_transform(self._free, np.logical_or)
        self._crc = xp.to_numpy(encoder.enc_crc(context.real(np.eye(self._k))))[:, self._k :]

    def __call__(self, llr: Tensor) -> Tensor:
        def decode(llr: Tensor) -> Tensor:
            return self._context.real(self._decode(xp.to_numpy(llr)))

        shape = xp.shape(llr)[0], self._k
        return xp.eagerly("the list decoder of codes='polar'", decode, llr, llr, shape)

    def _decode(self, llr: Array) -> Array:
        # From here on an LLR is log P(0)/P(1). Repeated bits add up; punctured ones stay 0.
        mother = np.zeros((len(llr), len(self._free)), np.float32)
        np.subtract.at(mother.T, self._sent, np.clip(llr, -_CERTAIN, _CERTAIN).T)
        mother[:, self._shortened] = _CERTAIN
        start = np.full((len(llr), LIST_SIZE), np.inf)
        start[:, 0] = 0
        words, metric, _ = _descend(np.repeat(mother[:, None], LIST_SIZE, 1), self._free, start)
        bits = _transform(words, np.logical_xor)[..., self._free].astype(np.float32)
        parity = np.einsum("blk,kc->blc", bits[..., : self._k], self._crc) % 2
        failed = np.any(parity != bits[..., self._k :], axis=-1)
        return bits[np.arange(len(llr)), np.argmin(metric + 1e9 * failed, axis=1), : self._k]


def _descend(llr: Array, free: Array, metric: Array) -> tuple[Array, Array, Array]:
    """Decode one node. Returns each surviving path's codeword, metric and parent path."""
    blocks = np.arange(len(llr))[:, None]
    if not free[:-1].any():  # all zeros or, if the last bit is free, perhaps all ones
        metric = metric + np.sum(np.maximum(-llr, 0) + _correction(llr), axis=-1)
        if not free[-1]:
            parent = np.broadcast_to(np.arange(LIST_SIZE), metric.shape)
            return np.zeros(llr.shape, bool), metric, parent
        both = np.concatenate([metric, metric + llr.sum(axis=-1)], axis=1)
        best = np.argsort(both, axis=1, kind="stable")[:, :LIST_SIZE]
        words = np.broadcast_to((best >= LIST_SIZE)[..., None], llr.shape)
        return words, both[blocks, best], best % LIST_SIZE
    half = len(free) // 2
    a, b = llr[..., :half], llr[..., half:]
    xor = (np.abs(a + b) - np.abs(a - b)) / 2 + _correction(a + b) - _correction(a - b)
    left, metric, first = _descend(xor, free[:half], metric)
    a, b = a[blocks, first], b[blocks, first]
    right, metric, second = _descend(np.where(left, b - a, b + a), free[half:], metric)
    words = np.concatenate([left[blocks, second] ^ right, right], axis=-1)
    return words, metric, first[blocks, second]


def _correction(x: Array) -> Array:
    return np.log1p(np.exp(-np.minimum(np.abs(x), 30)))


def _transform(bits: Array, combine: np.ufunc) -> Array:
    """The polar butterfly along the last axis. With XOR it is its own inverse."""
    bits = bits.copy()
    for stage in range(bits.shape[-1].bit_length() - 1):
        pairs = bits.reshape(*bits.shape[:-1], -1, 2, 1 << stage)
        combine(pairs[..., 0, :], pairs[..., 1, :], out=pairs[..., 0, :])
    return bits
