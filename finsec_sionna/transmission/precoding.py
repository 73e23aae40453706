"""Alice's beams for one estimate of Bob's channel. Leading axes are batch axes.

Alice sends x = √φ·signal·s + √(1 − φ)·noise·z. With W = [signal, √A·noise] that is W times what
the paper's precoder sends on S + A virtual antennas to a Bob who hears only the first S. So a
channel h·W goes through the paper's formulas, whatever made the beams.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from ..backend.arithmetic import (
    adjoint,
    diagonal,
    inner,
    inverse_root,
    of_unit_norm,
    power,
    squared_norm,
    sum_last,
    swap_last,
    times,
    trace_product,
)
from ..backend.protocol import ArrayOps, Backend, Tensor
from ..backend.small_products import minus_product
from ..common.checks import Array
from ..theory.table import Constant
from .eigenbeams import direction, direction_parts
from .streams import Arrival, gains_of_modes

_UNRESOLVED = 1e-12  # a difference that is a lesser share of its terms could be their rounding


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


def is_nearly_singular(covariance: Array) -> bool:
    """Whether single precision, at a mean diagonal of 1, may keep under five digits of a share."""
    return bool(np.linalg.eigvalsh(covariance)[0] < 0.02)


@dataclass(frozen=True, eq=False)
class Covariance:
    """A transmit covariance R with a mean diagonal of 1, in the forms that `shares` reads."""

    matrix: Array

    @cached_property
    def needs_double(self) -> bool:
        return is_nearly_singular(self.matrix)

    @cached_property
    def complex_form(self) -> Constant:
        return Constant(self.matrix)

    @cached_property
    def real_form(self) -> Constant:
        """u·R·uᴴ for a row u, as a quadratic form in [Re u, Im u]."""
        re, im = self.matrix.real, self.matrix.imag
        return Constant(np.block([[re, im], [-im, re]]))


class FactoredBeams(NamedTuple):
    """Any beams of unit norm, with noise = scale·(I − sparedᴴ·spared)·[basis, aimedᴴ].

    Kept in these factors, noise that has one basis for all blocks never takes M² numbers a block.
    They may be in double precision although the `channel` is not.

    Attributes:
        channel: The estimate that they were made for, [..., Nb, M].
        rows: signalᴴ, [..., S, M].
        basis: [M, A] or [..., M, A]; `None` for the identity, with matched beams.
        scale: [..., 1, 1]; `None` without noise.
        spared: Orthonormal rows [..., S, M] that get no noise, or `None`.
        gains: See `with_gains`.
        aimed: Further columns of the basis for each block, as rows [..., A', M]; or `None`.
        eve_estimate: Alice's estimate of all Eves' antennas, [..., K·Me, M], if she has one.
    """

    channel: Tensor
    rows: Tensor
    basis: Tensor | None = None
    scale: Tensor | None = None
    spared: Tensor | None = None
    gains: Tensor | None = None
    aimed: Tensor | None = None
    eve_estimate: Tensor | None = None

    @property
    def num_streams(self) -> int:
        return self.rows.shape[-2]

    @property
    def num_inputs(self) -> int:
        """The noise samples that `radiate` takes for each channel use: S + A."""
        columns = (self.rows if self.basis is None else self.basis).shape[-1]
        columns += 0 if self.aimed is None else self.aimed.shape[-2]
        return self.num_streams + (0 if self.scale is None else columns)

    def factored(self, xp: ArrayOps) -> FactoredBeams:
        return self

    def signal_rows(self, xp: ArrayOps) -> Tensor:
        return self.rows

    def beams(self, xp: ArrayOps) -> Beams:
        signal, noise = adjoint(self.rows, xp), self._scaled_noise(self._identity(xp), 1.0, xp)
        like = self.channel
        return Beams(xp.cast(signal, like), None if noise is None else xp.cast(noise, like))

    def rearranged(self, f: Callable[[Tensor], Tensor]) -> FactoredBeams:
        """The beams with `f` applied to every field that has batch axes."""
        return FactoredBeams(*_rearranged(self, f))

    def with_gains(self, xp: ArrayOps) -> FactoredBeams:
        """The beams with Bob's modes [..., 1, S] at φ = no = 1, if the noise spares him.

        His SINRs are then φ·gains/no at any split, so the policy and `hear` can share them. With
        more antennas than streams he does get noise, but apart from matched beams.
        """
        hears_all = self.num_streams == self.channel.shape[-2] or self.basis is None
        is_spared = self.scale is None or (self.spared is not None and hears_all)
        if self.gains is not None or not is_spared:
            return self
        gains = gains_of_modes(self.signal_at(self.channel, xp), xp)
        return self._replace(gains=xp.cast(gains, xp.real(self.channel)))

    def signal_at(self, h: Tensor, xp: ArrayOps) -> Tensor:
        """h·signal, [..., R, S]."""
        return xp.matmul_adjoint(xp.cast(h, self.rows), self.rows)

    def equivalent_channel(self, h: Tensor, xp: ArrayOps) -> tuple[Tensor, Tensor]:
        """The `h` and `h_bob` under which the paper's precoder gives `h` what one stream does."""
        virtual = self._virtual(h, xp)
        return virtual, xp.constant(np.ones((1,) * len(virtual.shape)), virtual)

    def arrival(self, h: Tensor, xp: ArrayOps) -> Arrival[Tensor]:
        """What reaches h [..., R, M]. Matched noise is never formed, which saves a large array."""
        if self.basis is not None or self.spared is None or self.scale is None:
            h = xp.cast(h, self.rows)
            signal = xp.double(self.signal_at(h, xp))
            if self.scale is None:
                return Arrival(signal, None)
            first, *more = self._noise_grams(h, xp)
            return Arrival(signal, xp.scale(sum(more, first), xp.double(self.scale * self.scale)))
        h, rows, scale = xp.double(h), xp.double(self.spared), xp.double(self.scale)

        def from_products(
            whole: Tensor, along: Tensor, overlap: Tensor, scale: Tensor
        ) -> Arrival[Tensor]:
            # The rows are orthonormal only to their own precision, which a strong Eve would notice.
            removed = xp.matmul_adjoint(2 * along - xp.matmul_adjoint(along, overlap), along)
            signal = xp.scale(along, inverse_root(sum_last(diagonal(overlap, xp), xp), xp))
            return Arrival(signal, xp.scale(whole - removed, scale * scale))

        whole, along = xp.matmul_adjoint(h, h), xp.matmul_adjoint(h, rows)
        return xp.fused(from_products)(whole, along, xp.matmul_adjoint(rows, rows), scale)

    def shares(self, covariance: Covariance, xp: ArrayOps) -> tuple[Tensor, Tensor]:
        """tr(signalᴴ·R·signal) and tr(noiseᴴ·R·noise).

        The second is a difference, whose terms nearly cancel if R lies along the spared rows.
        """
        xp.prepare(covariance, "complex_form")
        xp.prepare(covariance, "needs_double")
        like = xp.double(self.rows) if covariance.needs_double else self.rows
        r, rows = covariance.complex_form.like(like, xp), xp.cast(self.rows, like)
        signal = trace_product(times(rows, r, xp), rows, xp)
        if self.scale is None:
            return signal, xp.zeros_like(signal)
        basis = None if self.basis is None else xp.cast(self.basis, like)
        if basis is None:
            whole = sum_last(diagonal(r, xp), xp)
        else:
            whole = trace_product(xp.matmul(r, basis), basis, xp)
        if self.spared is None:
            noise = whole
        elif basis is None and not covariance.needs_double:
            noise = whole - signal * squared_norm(self.spared, xp)  # all that matched beams leave
        else:  # tr(R·P·basis·basisᴴ·P), with P multiplied out
            rows = xp.cast(self.spared, like)
            heard = times(rows, r, xp)
            sent = rows if basis is None else times(rows, xp.matmul_adjoint(basis, basis), xp)
            both = trace_product(_along(heard, rows, xp), _along(sent, rows, xp), xp)
            noise = whole - 2 * trace_product(heard, sent, xp) + both
        square = xp.cast(self.scale * self.scale, signal)[..., 0, 0]
        if self.aimed is not None:
            aimed = self._across(xp.cast(self.aimed, like), xp)
            noise = noise + xp.fused(partial(trace_product, xp=xp))(times(aimed, r, xp), aimed)
        return signal, xp.maximum(noise - _UNRESOLVED * whole, 0.0) * square

    def radiate(
        self, x: Tensor, noise: Tensor, signal: Tensor, along: Tensor, across: Tensor, xp: Backend
    ) -> Tensor:
        """Symbols [..., n, S] and `noise` [..., n, `num_inputs`] to the antennas, [..., n, M].

        The amplitudes [..., 1] are those of the `signal`, and of the noise `along` and `across` it.
        """
        streams = self.num_streams
        on_beams = xp.scale(x, signal[..., None]) + xp.scale(noise[..., :streams], along[..., None])
        virtual = xp.concat([on_beams, xp.scale(noise[..., streams:], across[..., None])], -1)
        return xp.matmul(virtual, swap_last(xp.cast(self._virtual(self._identity(xp), xp), x), xp))

    def _identity(self, xp: ArrayOps) -> Tensor:
        return xp.cast(xp.constant(np.eye(self.rows.shape[-1]), self.rows), self.rows)

    def _virtual(self, h: Tensor, xp: ArrayOps) -> Tensor:
        """h·W, [..., R, S + A], for h [..., R, M]."""
        h = xp.cast(h, self.rows)
        signal = self.signal_at(h, xp)
        noise = self._scaled_noise(h, (self.num_inputs - self.num_streams) ** 0.5, xp)
        return signal if noise is None else xp.concat([signal, noise], -1)

    def _scaled_noise(self, h: Tensor, factor: float, xp: ArrayOps) -> Tensor | None:
        """factor·h·noise."""
        if self.scale is None:
            return None
        parts = self._on_columns(self._across(h, xp), xp)
        return xp.scale(xp.concat(parts, -1), self.scale * factor)

    def _noise_grams(self, h: Tensor, xp: ArrayOps) -> list[Tensor]:
        """x·xᴴ in double precision, for each part x of h·noise/scale.

        What the spared rows would have got is taken away last, where a compiler can fuse it.
        """
        parts = self._on_columns(h, xp)
        if self.spared is None:
            return [xp.matmul_adjoint(x, x) for x in map(xp.double, parts)]
        spared = xp.cast(self.spared, h)
        along, removed = xp.matmul_adjoint(h, spared), self._on_columns(spared, xp)
        return [xp.gram_of_rest(x, along, rows) for x, rows in zip(parts, removed, strict=True)]

    def _on_columns(self, h: Tensor, xp: ArrayOps) -> list[Tensor]:
        """h times the columns of the `basis`, and times any `aimed` ones."""
        parts = [h if self.basis is None else times(h, self.basis, xp)]
        return parts if self.aimed is None else [*parts, xp.matmul_adjoint(h, self.aimed)]

    def _across(self, h: Tensor, xp: ArrayOps) -> Tensor:
        """h·(I − sparedᴴ·spared)."""
        if self.spared is None:
            return h
        spared = xp.cast(self.spared, h)
        return xp.fused(minus_product)(h, xp.matmul_adjoint(h, spared), spared)


class DirectBeam(NamedTuple):
    """The paper's matched beam to a single antenna, with the methods of `FactoredBeams`.

    The paper's formulas take Bob's `channel` itself, so no beams are formed. That short cut is 1.3
    to 2.5 times as fast.
    """

    channel: Tensor
    gains: Tensor | None = None
    eve_estimate: Tensor | None = None

    @property
    def num_streams(self) -> int:
        return 1

    @property
    def num_inputs(self) -> int:
        return self.channel.shape[-1]

    def signal_rows(self, xp: ArrayOps) -> Tensor:
        return direction(self.channel, xp)

    def factored(self, xp: ArrayOps) -> FactoredBeams:
        return matched_beams(self.channel, self.signal_rows(xp), None, xp)

    def beams(self, xp: ArrayOps) -> Beams:
        return self.factored(xp).beams(xp)

    def arrival(self, h: Tensor, xp: ArrayOps) -> Arrival[Tensor]:
        """What reaches a receiver with one antenna."""
        h, unit = xp.double(h), xp.complex(*direction_parts(self.channel, xp, double=True))
        signal = sum_last(h * xp.conj(unit), xp)[..., None]
        off_beam = xp.maximum(sum_last(power(h, xp), xp)[..., None] - power(signal, xp), 0.0)
        return Arrival(signal, xp.cast(off_beam / max(self.num_inputs - 1, 1), signal))

    def rearranged(self, f: Callable[[Tensor], Tensor]) -> DirectBeam:
        return type(self)(*_rearranged(self, f))

    def with_gains(self, xp: ArrayOps) -> DirectBeam:
        if self.gains is not None:
            return self
        return self._replace(gains=gains_of_modes(self.channel, xp))

    def equivalent_channel(self, h: Tensor, xp: ArrayOps) -> tuple[Tensor, Tensor]:
        return h, self.channel

    def shares(self, covariance: Covariance, xp: ArrayOps) -> tuple[Tensor, Tensor]:
        xp.prepare(covariance, "real_form")
        xp.prepare(covariance, "needs_double")
        parts = direction_parts(self.channel, xp, covariance.needs_double)
        unit = xp.concat([part[..., 0, :] for part in parts], -1)
        weighted = xp.matmul(unit, covariance.real_form.like(unit, xp))
        signal, m = sum_last(weighted * unit, xp), self.num_inputs
        return signal, xp.maximum(m - signal, 0.0) / max(m - 1, 1)

    def radiate(
        self, x: Tensor, noise: Tensor, signal: Tensor, along: Tensor, across: Tensor, xp: Backend
    ) -> Tensor:
        unit = self.signal_rows(xp)
        # The part of the noise that the projection removes is independent of the rest, and serves
        # as the noise along the beam.
        on_beam = xp.scale(x[..., 0], signal) + xp.scale(inner(noise, unit, xp), along - across)
        return xp.multiply_add(on_beam[..., None], xp.conj(unit), noise, across[..., None])


class Expectations(DirectBeam):
    """What Alice has in place of beams where a user gives the SINRs.

    She sends from one antenna, so `channel` is all ones. `gains` [..., F, 1, 2] are the SINRs that
    she expects at Bob and at Eve, the same on every subcarrier.
    """

    def of(self, receiver: int) -> Tensor:
        """[..., F], for Bob at 0 and Eve at 1."""
        return cast(Tensor, self.gains)[..., 0, receiver]

    def shares(self, covariance: Covariance, xp: ArrayOps) -> tuple[Tensor, Tensor]:
        return self.of(1), xp.zeros_like(self.of(1))


# Named tuples, since those pass in and out of compiled functions.
Precoding: TypeAlias = FactoredBeams | DirectBeam


def matched_beams(
    channel: Tensor, rows: Tensor, gains: Tensor | None, xp: ArrayOps
) -> FactoredBeams:
    """Even power on the `rows` of `eigenbeams`, with their `gains`, and even noise on the rest."""
    streams, m = rows.shape[-2:]

    def factors(rows: Tensor, gains: Tensor | None) -> tuple[Tensor, Tensor, Tensor | None]:
        heard = squared_norm(rows, xp)  # the streams that have a direction
        share = inverse_root(heard, xp)
        gains = None if gains is None else gains * (share * share)
        return xp.scale(rows, share), inverse_root(m - heard, xp), gains

    signal, scale, gains = xp.fused(factors)(rows, gains)
    if streams == m:
        return FactoredBeams(channel, signal, gains=gains)
    return FactoredBeams(channel, signal, scale=scale, spared=rows, gains=gains)


def from_beams(channel: Tensor, signal: Tensor, noise: Tensor | None, xp: ArrayOps) -> Precoding:
    """Any beams with batch axes, scaled to unit norm. Noise that is all zeros stays so."""

    def unit(x: Tensor) -> Tensor:  # in double precision, where no square overflows
        return xp.cast(of_unit_norm(xp.double(x), xp), x)

    rows = adjoint(unit(signal), xp)
    if noise is None:
        return FactoredBeams(channel, rows)
    return FactoredBeams(channel, rows, unit(noise), xp.ones_like(xp.real(noise[..., :1, :1])))


def _rearranged(beams: Precoding, f: Callable[[Tensor], Tensor]) -> list[Any]:
    return [x if x is None or len(x.shape) == 2 else f(x) for x in beams]


def _along(x: Tensor, rows: Tensor, xp: ArrayOps) -> Tensor:
    """x·rowsᴴ, in a form that a compiler fuses."""
    return xp.sum(x[..., None, :] * xp.conj(rows)[..., None, :, :], -1)
