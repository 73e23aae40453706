"""The MMSE solution against null-space noise, accurate in single precision."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend.active import Tensor, xp
from .beam import direction, noise_per_dimension, power


def mmse(h: Tensor, h_bob: Tensor, phi: Tensor, no: Any) -> tuple[Tensor, Callable[[], Tensor]]:
    """gᴴK⁻¹g [B], and a function that returns the filter gᴴK⁻¹ [B, R], for a channel h [B, R, M].

    g = h·w is the beam as received, and K = b·GGᴴ + no·I the covariance of all that is off the
    beam, with G = h(I − wwᴴ). Forming K would square its condition number and drown a strong Eve's
    thermal noise in rounding. So the rows of [G, I] are made orthogonal by modified Gram–Schmidt,
    under the weights b and no. The same row operations whiten g, and leave the whitening matrix
    in the place of I.
    """
    rows, m = h.shape[1], h.shape[2]
    ops: Any = _Entries if rows <= 4 and rows * m <= 16 else _Stacked
    identity = xp.constant(np.eye(rows)[None], h)
    h, unit, whitener = ops.split(h), ops.split(direction(h_bob))[0], ops.split(identity)
    g = ops.sum(h * ops.conj(unit), 1)
    leak = h - g[:, None] * unit

    # Noise below the rounding of the channel cannot be told from none. This floor also keeps a
    # noiseless receiver's SINR finite.
    level = ops.unwrap(ops.sum(ops.power(g), 0)) / rows
    floor = (2 * xp.epsilon(level)) ** 2 * (level + xp.cast(level + no < 1e-30, level))
    b, no = ops.wrap(noise_per_dimension(phi, m)), ops.wrap(xp.maximum(floor, no))

    steps = []
    for row in range(rows):
        variance = b * ops.sum(ops.power(leak[0]), 0) + no * ops.sum(ops.power(whitener[0]), 0)
        steps.append((g[0], variance, whitener[0]))
        if row < rows - 1:
            first, second = (
                ops.scale(ops.sum(x[1:] * ops.conj(x[0]), 1), weight / variance)
                for x, weight in ((leak, b), (whitener, no))
            )
            overlap = first + second
            g = g[1:] - overlap * g[0]
            leak, whitener = (x[1:] - overlap[:, None] * x[0] for x in (leak, whitener))

    def make_filter() -> Tensor:
        return ops.join(sum(ops.scale(ops.conj(g), 1 / v) * w for g, v, w in steps))

    return ops.unwrap(sum(ops.power(g) / v for g, v, _ in steps)), make_filter


class _Stacked:
    """A batch of matrices as one tensor [R, M, B], so that sums run along long rows."""

    sum, conj, power, scale = xp.sum, xp.conj, power, xp.scale
    wrap = unwrap = lambda x: x

    @staticmethod
    def split(x: Tensor) -> Tensor:
        return xp.transpose(x, (1, 2, 0))

    @staticmethod
    def join(x: Tensor) -> Tensor:
        return xp.transpose(x, (1, 0))


class _Entries:
    """A batch of small matrices as a NumPy object array [R, M, 1] of tensors [B].

    It is indexed and broadcast as `_Stacked` is, but its arithmetic unrolls into operations on
    single entries. XLA fuses those into a kernel three times as fast.
    """

    sum = np.sum
    conj, power = np.frompyfunc(xp.conj, 1, 1), np.frompyfunc(power, 1, 1)
    scale = np.frompyfunc(xp.scale, 2, 1)

    @staticmethod
    def wrap(x: Tensor) -> Any:
        box = np.empty(1, object)
        box[0] = x
        return box

    @staticmethod
    def unwrap(box: Any) -> Tensor:
        return box[0]

    @staticmethod
    def split(x: Tensor) -> Any:
        entries = np.empty((x.shape[1], x.shape[2], 1), object)
        for i, j, k in np.ndindex(entries.shape):
            entries[i, j, k] = x[:, i, j]
        return entries

    @staticmethod
    def join(x: Any) -> Tensor:
        return xp.stack(list(x[:, 0]), 1)
