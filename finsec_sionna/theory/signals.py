"""Symbols through the precoder, the channel and an MMSE receiver. Leading axes are batch axes."""

import math

from ..backend.protocol import Backend, Context, Tensor
from .beam import direction, inner, noise_per_dimension, safe_sqrt, swap_last
from .eve import with_signal_share
from .mmse import mmse
from .precoding import Precoding, first_antenna
from .streams import heard_on, linear_filter, modes

# At a lower SINR the estimate is 0 and its variance 1e12: Sionna's demapper then gives LLRs of 0.
_MIN_SINR = 1e-12


def precode(
    x: Tensor,
    noise: Tensor,
    h_bob: Tensor,
    phi: Tensor,
    on: Tensor | float,
    signal_share: float,
    xp: Backend,
    matrix: Tensor | None = None,
) -> Tensor:
    """Symbols [..., n, S] and CN(0, 1) `noise` [..., n, M] to the signal on the antennas.

    With the `matrix` of a `Precoding`, `noise` is for its virtual antennas.
    """
    streams, antennas = x.shape[-1], noise.shape[-1]
    signal, along, across = (
        (safe_sqrt(share, xp) * on)[..., None]
        for share in (
            phi * signal_share,
            phi * (1 - signal_share),
            noise_per_dimension(phi, antennas - streams + 1),
        )
    )
    if matrix is not None:
        on_beams = xp.scale(x, signal[..., None]) + xp.scale(noise[..., :streams], along[..., None])
        virtual = xp.concat([on_beams, xp.scale(noise[..., streams:], across[..., None])], -1)
        return xp.matmul(virtual, swap_last(matrix, xp))
    unit = direction(h_bob, xp)
    # The part of the noise that the projection removes is independent of the rest, and serves as
    # the noise along the beam.
    on_beam = xp.scale(x[..., 0], signal) + xp.scale(inner(noise, unit, xp), along - across)
    return xp.multiply_add(on_beam[..., None], xp.conj(unit), noise, across[..., None])


def receive(x: Tensor, h: Tensor, no: Tensor, context: Context, xp: Backend) -> Tensor:
    """y = h·x + noise: x [..., n, M] and h [..., R, M] to [..., n, R]."""

    def add(y: Tensor, noise: Tensor, no: Tensor) -> Tensor:
        return y + xp.scale(noise, safe_sqrt(no, xp)[..., None, None])

    y = xp.matmul(x, swap_last(h, xp))
    return xp.fused(add)(y, context.complex_normal(xp.shape(y)), no)


def as_received(
    h: Tensor, h_bob: Tensor, beams: Precoding | None, xp: Backend
) -> tuple[Tensor, Tensor]:
    """The `h` and `h_bob` under which a receiver of the paper's precoder sees these beams."""
    if beams is None:
        return h, h_bob
    virtual = beams.virtual(h, xp)
    return virtual, first_antenna(virtual[..., :1], xp)


def sinrs(
    h: Tensor, h_bob: Tensor, phi: Tensor, no: Tensor, num_streams: int, xp: Backend
) -> Tensor:
    """The SINR [...] of one stream, or the modes [..., S] of several."""
    if num_streams > 1:
        return modes(heard_on(h, num_streams, xp), phi, no, xp)
    return phi * mmse(h, h_bob, phi, no, xp).response


def equalize(
    y: Tensor,
    h: Tensor,
    h_bob: Tensor,
    phi: Tensor,
    no: Tensor,
    signal_share: float,
    num_streams: int,
    xp: Backend,
) -> tuple[Tensor, Tensor]:
    """The unbiased linear estimate of the symbols and its error variance, both [..., n, S]."""
    if num_streams > 1:
        weights, gain, sinr = linear_filter(heard_on(h, num_streams, xp), phi, no, xp)
        weights = xp.cast(weights, h)
    else:
        solution = mmse(h, h_bob, phi, no, xp)
        weights, response = solution.make_filter()[..., None, :], solution.response[..., None]
        gain, sinr = safe_sqrt(phi, xp)[..., None] * response, phi[..., None] * response
    sinr = with_signal_share(sinr, signal_share)
    dark, ones = sinr < _MIN_SINR, xp.ones_like(sinr)
    bias = xp.where(dark, ones, gain) * math.sqrt(signal_share or 1)
    weights = xp.scale(weights, xp.where(dark, 0 * ones, 1 / bias)[..., None])
    x_hat = xp.matmul(y, swap_last(weights, xp))
    no_eff = 1 / xp.where(dark, _MIN_SINR * ones, sinr)
    return x_hat, no_eff[..., None, :] * xp.ones_like(xp.real(x_hat))
