"""Symbols through the precoder, the channel and an MMSE receiver. Leading axes are batch axes."""

import math

from ..backend.arithmetic import adjoint, safe_sqrt, squared_norm, swap_last
from ..backend.protocol import Backend, Context, Tensor
from ..theory.eve import noise_per_dimension, with_signal_share
from .mmse import mmse
from .precoding import FactoredBeams, Precoding
from .streams import Arrival, linear_filter

# At a lower SINR the estimate is 0 and its variance 1e12: Sionna's demapper then gives LLRs of 0.
_MIN_SINR = 1e-12


def precode(
    x: Tensor,
    noise: Tensor,
    beams: Precoding,
    phi: Tensor,
    on: Tensor | float,
    signal_share: float,
    xp: Backend,
) -> Tensor:
    """Symbols [..., n, S] and CN(0, 1) `noise` [..., n, `beams.num_inputs`] to the antennas."""
    signal, along, across = (
        (safe_sqrt(share, xp) * on)[..., None]
        for share in (
            phi * signal_share,
            phi * (1 - signal_share),
            noise_per_dimension(phi, beams.num_inputs - beams.num_streams + 1),
        )
    )
    return beams.radiate(x, noise, signal, along, across, xp)


def receive(x: Tensor, h: Tensor, no: Tensor, context: Context, xp: Backend) -> Tensor:
    """y = h·x + noise: x [..., n, M] and h [..., R, M] to [..., n, R]."""

    def add(y: Tensor, noise: Tensor, no: Tensor) -> Tensor:
        return y + xp.scale(noise, safe_sqrt(no, xp)[..., None, None])

    y = xp.matmul(x, swap_last(h, xp))
    return xp.fused(add)(y, context.complex_normal(xp.shape(y)), no)


def equalize(
    y: Tensor,
    h: Tensor,
    beams: Precoding,
    phi: Tensor,
    no: Tensor,
    signal_share: float,
    xp: Backend,
) -> tuple[Tensor, Tensor]:
    """The unbiased linear estimate of the symbols and its error variance, both [..., n, S]."""
    if isinstance(beams, FactoredBeams) and beams.num_streams > 1:
        weights, gain, sinr = linear_filter(beams.arrival(h, xp), phi, no, xp)
    else:
        solution = mmse(*beams.equivalent_channel(h, xp), phi, no, xp)
        weights, response = solution.make_filter()[..., None, :], solution.response[..., None]
        gain, sinr = safe_sqrt(phi, xp)[..., None] * response, phi[..., None] * response
    gain = gain * math.sqrt(signal_share or 1)
    return _unbiased(y, weights, gain, with_signal_share(sinr, signal_share), xp)


def equalize_by_estimate(
    y: Tensor, h_hat: Tensor, no: Tensor, xp: Backend
) -> tuple[Tensor, Tensor]:
    """`equalize` for a receiver who takes `h_hat` [..., R, S] for the channel of the streams.

    He takes all else for white noise of the variances `no` [..., R], as `LMMSEEqualizer` does.
    """
    whitening = 1 / xp.sqrt(no)
    white = xp.scale(h_hat, whitening[..., None])
    if h_hat.shape[-1] == 1:
        weights = adjoint(white, xp)
        gain = sinr = squared_norm(white, xp)[..., None]
    else:
        full_power = xp.ones_like(no[..., 0])
        weights, gain, sinr = linear_filter(Arrival(xp.double(white), None), full_power, 1.0, xp)
    return _unbiased(xp.scale(y, whitening[..., None, :]), weights, gain, sinr, xp)


def _unbiased(
    y: Tensor, weights: Tensor, gain: Tensor, sinr: Tensor, xp: Backend
) -> tuple[Tensor, Tensor]:
    """The symbols and their error variances behind a filter [..., S, R] of this gain and SINR."""
    dark, ones = sinr < _MIN_SINR, xp.ones_like(sinr)
    factor = xp.where(dark, 0 * ones, 1 / xp.where(dark, ones, gain))
    weights = xp.scale(xp.cast(weights, y), factor[..., None])
    x_hat = xp.matmul(y, swap_last(weights, xp))
    no_eff = 1 / xp.where(dark, _MIN_SINR * ones, sinr)
    return x_hat, no_eff[..., None, :] * xp.ones_like(xp.real(x_hat))
