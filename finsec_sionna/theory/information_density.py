"""The law of ι, the information density in nats of n independent symbols on the AWGN channel."""

import math
from collections.abc import Callable

import numpy as np

from ..common.checks import Array
from .decoding import LN2, moments
from .qam import pam_losses

# ln E[e^{s(ι − mean)}] at s = tilt + i·step·(0, 1, …, count − 1); a row for each tilt in [0, 1).
Cumulants = Callable[[Array, float, int], Array]

_NOISE = np.linspace(-8, 8, 161)  # quadrature nodes for one real dimension of noise


def mean_and_variance(
    snr: Array, blocklength: int, num_bits_per_symbol: int | None
) -> tuple[Array, Array]:
    """Those of ι. For Gaussian input the variance exceeds `dispersion`: block power varies too."""
    if num_bits_per_symbol is None:
        return blocklength * np.log1p(snr), 2 * blocklength * (snr / (1 + snr))
    mean, variance = moments(snr, num_bits_per_symbol)
    return blocklength * LN2 * mean, blocklength * LN2**2 * variance


def cumulants(snr: float, blocklength: int, num_bits_per_symbol: int | None) -> Cumulants:
    """The cumulant function of ι about the mean that `mean_and_variance` gives."""

    def gaussian(tilts: Array, step: float, count: int) -> Array:
        # ι − mean = √(snr/(1 + snr))·(G₁ − G₂), with independent Gamma(n) variables.
        s = tilts[:, None] + 1j * step * np.arange(count)
        return -blocklength * np.log(1 - snr / (1 + snr) * s**2)

    if num_bits_per_symbol is None:
        return gaussian
    losses, weights = pam_losses(snr, num_bits_per_symbol, _NOISE)
    mean = mean_and_variance(np.array(snr), 1, num_bits_per_symbol)[0]
    values = (num_bits_per_symbol * LN2 - mean) / 2 - losses

    def qam(tilts: Array, step: float, count: int) -> Array:
        # Writing a frequency's index as side·j + k turns the sums into one matrix product.
        side = math.isqrt(count - 1) + 1
        bases = (np.exp(1j * step * k * values) for k in (1, side))
        fine, coarse = (np.vander(base, side, increasing=True) for base in bases)
        tilted = weights * np.exp(tilts[:, None, None] * values)
        one = ((tilted * coarse.T) @ fine).reshape(len(tilts), -1)[:, :count]
        return 2 * blocklength * np.log(one)  # a QAM symbol is two independent PAM symbols

    return qam
