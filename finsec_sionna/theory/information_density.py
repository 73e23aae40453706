"""The law of ι, the information density in nats of n independent symbols on the AWGN channel."""

import math
from collections.abc import Callable

import numpy as np

from ..common.checks import Array
from .decoding import LN2, moments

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
    values, weights = _pam_law(snr, 2 ** (num_bits_per_symbol // 2))
    values -= mean_and_variance(np.array(snr), 1, num_bits_per_symbol)[0] / 2

    def qam(tilts: Array, step: float, count: int) -> Array:
        # Writing a frequency's index as side·j + k turns the sums into one matrix product.
        side = math.isqrt(count - 1) + 1
        fine, coarse = (_powers(np.exp(1j * step * k * values), side) for k in (1, side))
        tilted = weights * np.exp(tilts[:, None, None] * values)
        one = ((tilted * coarse) @ fine.T).reshape(len(tilts), -1)[:, :count]
        return 2 * blocklength * np.log(one)  # a QAM symbol is two independent PAM symbols

    return qam


def _pam_law(snr: float, size: int) -> tuple[Array, Array]:
    """The information density of one PAM symbol at quadrature nodes, and their probabilities."""
    points = np.arange(1 - size, size, 2) * math.sqrt(3 * snr / (size**2 - 1))
    distance = (points[size // 2 :, None] - points)[..., None]  # the other half is its mirror image
    values = -np.log(np.mean(np.exp(-distance * (distance / 2 + _NOISE)), axis=1))
    weights = np.tile(np.exp(-(_NOISE**2) / 2), size // 2)
    return values.ravel(), weights / weights.sum()


def _powers(base: Array, count: int) -> Array:
    """base⁰ to base^(count − 1), as rows."""
    powers = np.ones((count, base.size), complex)
    for k in range(1, count):
        np.multiply(powers[k - 1], base, out=powers[k])
    return powers
