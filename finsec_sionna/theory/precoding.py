"""Any beams, as the paper's link on virtual antennas. Leading axes are batch axes.

Alice sends x = √φ·signal·s + √(1 − φ)·noise·z. With W = [signal, √A·noise] that is W times what
the paper's precoder sends on S + A antennas to a Bob who hears only the first S. So a channel h·W
goes through the same formulas as any other, whatever made the beams.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from ..backend.protocol import ArrayOps, T, Tensor
from .beam import adjoint, diagonal, gain, mean_last, scaled, squared_norm, sum_last, trace_product
from .reception import Blocks
from .streams import Heard, heard_on


class Beams(NamedTuple):
    """What a beamformer returns: x = √φ·signal·s + √(1 − φ)·noise·z, with z ~ CN(0, I).

    Attributes:
        signal: [..., M, S], for S streams.
        noise: [..., M, A], for A streams of artificial noise; or `None` for no such noise.

    >>> from finsec_sionna import layers
    >>> signal, noise = layers.MatchedBeamformer()([[[1, 1j, 0, 2]]])
    >>> tuple(signal.shape), tuple(noise.shape)
    ((1, 4, 1), (1, 4, 4))
    """

    signal: Tensor
    noise: Tensor | None


class Precoding(NamedTuple):
    """Beams of unit norm, with noise = scale·(I − sparedᴴ·spared)·basis.

    Kept in these factors, noise that has one basis for all blocks never takes M² numbers a block.

    Attributes:
        signal_rows: signalᴴ, [..., S, M].
        basis: [M, A] or [..., M, A]; `None` for the identity, with matched beams.
        scale: [..., 1, 1]; `None` without noise.
        spared: Orthonormal rows [..., S, M] that get no noise, or `None`.
    """

    signal_rows: Tensor
    basis: Tensor | None = None
    scale: Tensor | None = None
    spared: Tensor | None = None

    @property
    def num_streams(self) -> int:
        return self.signal_rows.shape[-2]

    def beams(self, xp: ArrayOps) -> Beams:
        return Beams(adjoint(self.signal_rows, xp), self._noise_at(self._identity(xp), 1.0, xp))

    def matrix(self, xp: ArrayOps) -> Tensor:
        """W, [..., M, S + A]."""
        return self.virtual(self._identity(xp), xp)

    def virtual(self, h: Tensor, xp: ArrayOps) -> Tensor:
        """h·W, [..., R, S + A], for h [..., R, M]."""
        signal = xp.matmul_adjoint(h, self.signal_rows)
        noise = self._noise_at(h, (h if self.basis is None else self.basis).shape[-1] ** 0.5, xp)
        return signal if noise is None else xp.concat([signal, noise], -1)

    def heard(self, h: Tensor, xp: ArrayOps) -> Heard[Tensor]:
        """What reaches h [..., R, M]. Matched noise is never formed, which saves a large array."""
        if self.basis is not None or self.spared is None or self.scale is None:
            return heard_on(self.virtual(h, xp), self.num_streams, xp)
        h, rows, scale = xp.double(h), xp.double(self.spared), xp.double(self.scale)

        def from_products(
            whole: Tensor, along: Tensor, overlap: Tensor, scale: Tensor
        ) -> Heard[Tensor]:
            # The rows are orthonormal only to their own precision, which a strong Eve would notice.
            removed = xp.matmul_adjoint(2 * along - xp.matmul_adjoint(along, overlap), along)
            signal = scaled(along, inverse_root(sum_last(diagonal(overlap, xp), xp), xp), xp)
            return Heard(signal, scaled(whole - removed, scale * scale, xp))

        whole, along = xp.matmul_adjoint(h, h), xp.matmul_adjoint(h, rows)
        return xp.fused(from_products)(whole, along, xp.matmul_adjoint(rows, rows), scale)

    def spares(self, h_estimate: Tensor) -> bool:
        """Whether Bob, on the channel that these beams are for, can hear them free of the noise.

        With more antennas than streams Bob does get noise, but apart from matched beams.
        """
        hears_all = self.num_streams == h_estimate.shape[-2] or self.basis is None
        return self.scale is None or (self.spared is not None and hears_all)

    def rearranged(self, f: Callable[[Tensor], Tensor]) -> Precoding:
        """With `f` applied to every factor that has batch axes."""
        factors: list[Any] = [x if x is None or len(x.shape) == 2 else f(x) for x in self]
        return Precoding(*factors)

    def for_each_eve(self) -> Precoding:
        return self.rearranged(lambda x: x[:, None])

    def shares(self, covariance: Tensor, xp: ArrayOps) -> tuple[Tensor, Tensor]:
        """tr(signalᴴ·R·signal) and tr(noiseᴴ·R·noise), for a `covariance` R."""
        signal = trace_product(times(self.signal_rows, covariance, xp), self.signal_rows, xp)
        if self.scale is None:
            return signal, xp.zeros_like(signal)
        square, basis = (self.scale * self.scale)[..., 0, 0], self.basis
        if basis is None:  # all that the matched beams leave
            total = sum_last(diagonal(covariance, xp), xp)
            return signal, xp.maximum(
                total - signal * squared_norm(cast(Tensor, self.spared), xp), 0.0
            ) * square
        noise = trace_product(xp.matmul(covariance, basis), basis, xp)
        if (rows := self.spared) is not None:  # tr(R·P·basis·basisᴴ·P), with P multiplied out
            heard = times(rows, covariance, xp)
            sent = times(rows, xp.matmul_adjoint(basis, basis), xp)
            both = trace_product(_along(heard, rows, xp), _along(sent, rows, xp), xp)
            noise = noise - 2 * trace_product(heard, sent, xp) + both
        return signal, xp.maximum(noise, 0.0) * square

    def _identity(self, xp: ArrayOps) -> Tensor:
        return xp.constant(np.eye(self.signal_rows.shape[-1]), self.signal_rows)

    def _noise_at(self, h: Tensor, factor: float, xp: ArrayOps) -> Tensor | None:
        """factor·h·noise."""
        if self.scale is None:
            return None

        def on_basis(rows: Tensor) -> Tensor:
            return rows if self.basis is None else times(rows, self.basis, xp)

        noise, scale = on_basis(h), self.scale * factor
        if self.spared is None:
            return scaled(noise, scale, xp)

        def without(noise: Tensor, along: Tensor, sent: Tensor, scale: Tensor) -> Tensor:
            for stream in range(sent.shape[-2]):  # faster than a product of such small matrices
                noise = noise - along[..., stream, None] * sent[..., None, stream, :]
            return scaled(noise, scale, xp)

        along, sent = xp.matmul_adjoint(h, self.spared), on_basis(self.spared)
        return xp.fused(without)(noise, along, sent, scale)


def mean_gain(h_estimate: T, beams: Precoding | None, xp: ArrayOps) -> T:
    """Bob's gain on one matched beam, averaged over subcarriers: [..., F, Nb, M] to [...]."""
    heard = h_estimate if beams is None else xp.matmul_adjoint(h_estimate, beams.signal_rows)
    return cast(T, mean_last(gain(heard, xp), xp))


def from_beams(signal: Tensor, noise: Tensor | None, xp: ArrayOps) -> Precoding:
    """Any beams with batch axes, scaled to unit norm. Noise that is all zeros stays so."""

    def unit(x: Tensor) -> Tensor:  # in double precision, where no square overflows
        exact = xp.double(x)
        return xp.cast(scaled(exact, inverse_root(squared_norm(exact, xp), xp), xp), x)

    rows = adjoint(unit(signal), xp)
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
    return replace(virtual_bob(blocks, beams, xp), eves=eves)


def virtual_bob(blocks: Blocks[Any], beams: Precoding | None, xp: ArrayOps) -> Blocks[Any]:
    """`virtual_blocks` for Bob alone."""
    if beams is None:
        return blocks
    if blocks.estimate is None and beams.spares(blocks.bob):
        return replace(blocks, bob=xp.matmul_adjoint(blocks.bob, beams.signal_rows))
    bob = beams.virtual(blocks.bob, xp)
    return replace(blocks, bob=bob, estimate=first_antenna(bob[..., :1], xp))


def first_antenna(like: T, xp: ArrayOps) -> T:
    """The channel [..., 1, antennas] that hears only the first of the antennas of `like`."""
    shape = (1,) * (len(like.shape) - 1) + (like.shape[-1],)
    return xp.constant(np.eye(1, shape[-1]).reshape(shape), like)


def times(rows: T, matrix: T, xp: ArrayOps) -> T:
    """rows·matrix. With one matrix for all blocks it is a single large product, which is faster."""
    if len(matrix.shape) > 2:
        return xp.matmul(rows, matrix)
    product = xp.matmul(xp.reshape(rows, (-1, matrix.shape[0])), matrix)
    return xp.reshape(product, (*xp.shape(rows)[:-1], matrix.shape[1]))


def inverse_root(square: T, xp: ArrayOps, least: float = 0.0) -> T:
    """1/√square as [..., 1, 1], or 0 for a beam that is too small to have a direction."""
    square = xp.maximum(square, 0.0)[..., None, None]
    is_zero = xp.cast(square <= least, square)
    return xp.barrier((1 - is_zero) / xp.sqrt(square + is_zero))


def _along(x: T, rows: T, xp: ArrayOps) -> T:
    """x·rowsᴴ, in a form that a compiler fuses."""
    return xp.sum(x[..., None, :] * xp.conj(rows)[..., None, :, :], -1)
