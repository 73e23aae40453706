"""Any beams, as the paper's link on virtual antennas. Leading axes are batch axes.

Alice sends x = √φ·signal·s + √(1 − φ)·noise·z. With W = [signal, √A·noise] that is W times what
the paper's precoder sends on 1 + A antennas to a Bob who hears only the first. So a channel h·W
goes through the same formulas as any other, whatever made the beams.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..backend.protocol import ArrayOps, T, Tensor
from ..common.checks import Array
from ..common.records import stored_as
from .beam import direction, sum_last, swap_last
from .reception import Blocks
from .table import Constant


class Beams(NamedTuple):
    """What a beamformer returns: x = √φ·signal·s + √(1 − φ)·noise·z, with z ~ CN(0, I).

    Attributes:
        signal: [..., M, S], for S streams.
        noise: [..., M, A], for A streams of artificial noise; or `None` for no such noise.
    """

    signal: Tensor
    noise: Tensor | None


class Precoding(NamedTuple):
    """Beams of unit norm, with noise = scale·(I − sparedᴴ·spared)·basis.

    Kept in these factors, noise that has one basis for all blocks never takes M² numbers a block.

    Attributes:
        signal_rows: signalᴴ, [..., S, M].
        basis: [M, A] or [..., M, A]; `None` without noise.
        scale: [..., 1, 1].
        spared: Orthonormal rows [..., S, M] that get no noise, or `None`.
    """

    signal_rows: Tensor
    basis: Tensor | None = None
    scale: Tensor | None = None
    spared: Tensor | None = None

    def beams(self, xp: ArrayOps) -> Beams:
        signal = xp.conj(swap_last(self.signal_rows, xp))
        return Beams(signal, self._noise_at(self._identity(xp), 1.0, xp))

    def matrix(self, xp: ArrayOps) -> Tensor:
        """W, [..., M, S + A]."""
        return self.virtual(self._identity(xp), xp)

    def received(self, h: Tensor, xp: ArrayOps) -> Beams:
        """The beams as they arrive through h [..., R, M]."""
        return Beams(xp.matmul_adjoint(h, self.signal_rows), self._noise_at(h, 1.0, xp))

    def virtual(self, h: Tensor, xp: ArrayOps) -> Tensor:
        """h·W, [..., R, S + A]."""
        signal = xp.matmul_adjoint(h, self.signal_rows)
        noise = self._noise_at(h, 1.0 if self.basis is None else self.basis.shape[-1] ** 0.5, xp)
        return signal if noise is None else xp.concat([signal, noise], -1)

    def rearranged(self, f: Callable[[Tensor], Tensor]) -> "Precoding":
        """With `f` applied to every factor that has batch axes."""
        factors: list[Any] = [x if x is None or len(x.shape) == 2 else f(x) for x in self]
        return Precoding(*factors)

    def for_each_eve(self) -> "Precoding":
        return self.rearranged(lambda x: x[:, None])

    def shares(self, covariance: Tensor, xp: ArrayOps) -> tuple[Tensor, Tensor]:
        """tr(signalᴴ·R·signal) and tr(noiseᴴ·R·noise), for a `covariance` R."""
        signal = _inner(times(self.signal_rows, covariance, xp), self.signal_rows, xp)
        if self.basis is None or self.scale is None:
            return signal, xp.zeros_like(signal)
        noise = _inner(xp.matmul(covariance, self.basis), self.basis, xp)
        if (rows := self.spared) is not None:  # tr(R·P·basis·basisᴴ·P), with P multiplied out
            heard = times(rows, covariance, xp)
            sent = times(rows, xp.matmul_adjoint(self.basis, self.basis), xp)
            both = _inner(_along(heard, rows, xp), _along(sent, rows, xp), xp)
            noise = noise - 2 * _inner(heard, sent, xp) + both
        return signal, xp.maximum(noise, 0.0) * (self.scale * self.scale)[..., 0, 0]

    def _identity(self, xp: ArrayOps) -> Tensor:
        return xp.constant(np.eye(self.signal_rows.shape[-1]), self.signal_rows)

    def _noise_at(self, h: Tensor, factor: float, xp: ArrayOps) -> Tensor | None:
        """factor·h·noise."""
        if self.basis is None or self.scale is None:
            return None
        noise, scale = times(h, self.basis, xp), self.scale * factor
        if self.spared is None:
            return _scaled(noise, scale, xp)

        def without(noise: Tensor, along: Tensor, sent: Tensor, scale: Tensor) -> Tensor:
            for stream in range(sent.shape[-2]):  # faster than a product of such small matrices
                noise = noise - along[..., stream, None] * sent[..., None, stream, :]
            return _scaled(noise, scale, xp)

        along, sent = xp.matmul_adjoint(h, self.spared), times(self.spared, self.basis, xp)
        return xp.fused(without)(noise, along, sent, scale)


class Beamform(Protocol):
    """A beamformer, as the formulas call it. Where one is optional, `None` is the paper's."""

    def __call__(self, h_estimate: Tensor, xp: ArrayOps, /) -> Precoding:
        """For channels [..., 1, M]."""


@stored_as("Steering")
@dataclass(frozen=True, eq=False)
class Steering:
    """signal ∝ (I + avoidance·R)⁻¹·v and noise ∝ (I − vvᴴ)·R^½, for Bob's direction v.

    Attributes:
        covariance: Eve's transmit covariance R, with a mean diagonal of 1.
    """

    covariance: Array
    avoidance: float

    def __call__(self, h_estimate: T, xp: ArrayOps) -> Precoding:
        xp.prepare(self, "_matrices")
        return xp.fused(lambda h: self._precoding(h, xp))(h_estimate)

    def _precoding(self, h_estimate: T, xp: ArrayOps) -> Precoding:
        row = direction(h_estimate, xp)
        leaning, root, rest = (each.like(row, xp) for each in self._matrices)
        signal = times(row, leaning, xp)
        signal = _scaled(signal, inverse_norm(signal, xp), xp)
        if len(self.covariance) == 1:
            return Precoding(signal)
        # Where all of Eve's power lies along Bob's direction, no noise can reach her.
        return Precoding(signal, root, inverse_norm(times(row, rest, xp), xp, 1e-10), row)

    @cached_property
    def _matrices(self) -> list[Constant]:
        """The last gives the noise's squared norm, tr R − vᴴRv, without a difference."""
        covariance, identity = self.covariance, np.eye(len(self.covariance))
        leaning = np.linalg.inv(identity + self.avoidance * covariance) * (1 + self.avoidance)
        rest = np.trace(covariance) * identity - covariance
        return [Constant(x) for x in (leaning, hermitian_root(covariance), hermitian_root(rest))]


def beams_for(beamformer: Beamform | None, h_estimate: Tensor, xp: ArrayOps) -> Precoding | None:
    return None if beamformer is None else beamformer(h_estimate, xp)


def matched(h_estimate: T, xp: ArrayOps) -> Precoding:
    """The paper's beams. Its own formulas are a short cut that never forms them."""
    row, m = direction(h_estimate, xp), h_estimate.shape[-1]
    if m == 1:
        return Precoding(row)
    scale = xp.ones_like(xp.real(row[..., :1])) / math.sqrt(m - 1)
    return Precoding(row, xp.constant(np.eye(m), row), scale, row)


def from_beams(signal: Tensor, noise: Tensor | None, xp: ArrayOps) -> Precoding:
    """Any beams with batch axes, scaled to unit norm. Noise that is all zeros stays so."""

    def unit(x: Tensor) -> Tensor:  # in double precision, where no square overflows
        return xp.cast(_scaled(xp.double(x), inverse_norm(xp.double(x), xp), xp), x)

    rows = xp.conj(swap_last(unit(signal), xp))
    if noise is None:
        return Precoding(rows)
    return Precoding(rows, unit(noise), xp.ones_like(xp.real(noise[..., :1, :1])))


def virtual_blocks(blocks: Blocks[Any], beams: Precoding | None, xp: ArrayOps) -> Blocks[Any]:
    """The blocks on which the paper's precoder gives every receiver what `beams` give it.

    The channel that Alice precodes for has only its first entry, since the others are 0.
    """
    if beams is None:
        return blocks
    eves = beams.for_each_eve().virtual(blocks.eves, xp)
    if blocks.estimate is None and beams.spared is not None:  # Bob gets no noise
        return Blocks(xp.matmul_adjoint(blocks.bob, beams.signal_rows), eves)
    bob = beams.virtual(blocks.bob, xp)
    return Blocks(bob, eves, first_antenna(bob[..., :1], xp))


def first_antenna(like: T, xp: ArrayOps) -> T:
    """The channel [..., 1, antennas] that hears only the first of the antennas of `like`."""
    shape = (1,) * (len(like.shape) - 1) + (like.shape[-1],)
    return xp.constant(np.eye(1, shape[-1]).reshape(shape), like)


def hermitian_root(matrix: Array) -> Array:
    """Of a positive semidefinite matrix, which may be singular."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.conj().T


def times(rows: T, matrix: T, xp: ArrayOps) -> T:
    """rows·matrix. With one matrix for all blocks it is a single large product, which is faster."""
    if len(matrix.shape) > 2:
        return xp.matmul(rows, matrix)
    product = xp.matmul(xp.reshape(rows, (-1, matrix.shape[0])), matrix)
    return xp.reshape(product, (*xp.shape(rows)[:-1], matrix.shape[1]))


def squared_norm(x: T, xp: ArrayOps) -> T:
    return _inner(x, x, xp)


def inverse_norm(x: T, xp: ArrayOps, least_square: float = 0.0) -> T:
    """1/‖x‖ of each matrix as [..., 1, 1], or 0 where it is too small to have a direction."""
    square = squared_norm(x, xp)[..., None, None]
    is_zero = xp.cast(square <= least_square, square)
    return (1 - is_zero) / xp.sqrt(square + is_zero)


def _inner(x: T, y: T, xp: ArrayOps) -> T:
    """Re tr(x·yᴴ)."""
    return sum_last(sum_last(xp.real(x) * xp.real(y) + xp.imag(x) * xp.imag(y), xp), xp)


def _along(x: T, rows: T, xp: ArrayOps) -> T:
    """x·rowsᴴ, in a form that a compiler fuses."""
    return xp.sum(x[..., None, :] * xp.conj(rows)[..., None, :, :], -1)


def _scaled(x: T, factor: T, xp: ArrayOps) -> T:
    return x * xp.cast(factor, x)
