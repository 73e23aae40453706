"""The law of ι, the information density in nats of n independent symbols on the AWGN channel."""

import math
from collections.abc import Callable

import numpy as np

from ..common.checks import Array
from .decoding import LN2, moments
from .modulation import Modulation, bits_per_symbol
from .qam import pam_losses

# ln E[e^{s(ι − mean)}] at s = tilt + i·step·(0, 1, …, count − 1); a row for each tilt in [0, 1).
Cumulants = Callable[[Array, float, int], Array]

_NOISE = np.linspace(-8, 8, 161)  # quadrature nodes for one real dimension of noise


def mean_and_variance(snr: Array, blocklength: int, modulation: Modulation) -> tuple[Array, Array]:
    """The moments of ι. For Gaussian input the variance exceeds `dispersion`, as power varies."""
    if modulation is None:
        return blocklength * np.log1p(snr), 2 * blocklength * (snr / (1 + snr))
    mean, variance = moments(snr, modulation)
    return blocklength * LN2 * mean, blocklength * LN2**2 * variance


def second_channel(variance: Array) -> Array:
    """The variance v of a faint second channel that the proven bound gives Eve.

    It adds N(v/2, v) to ι, which is worth v/2 to v nats: under 0.3 bit at any blocklength. More
    information never lowers the bound. It makes the transforms converge, and it is the margin that
    covers every numerical error.
    """
    return 0.01 + 2e-4 * np.sqrt(variance)


def snr_position(snr: Array, knee: float) -> Array:
    """The scale on which the law of ι changes evenly: ln snr below the knee, and snr above it."""
    return np.log(np.expm1(snr / knee))


def snr_at(position: Array, knee: float) -> Array:
    return knee * np.log1p(np.exp(position))


def cumulants(snr: float, blocklength: int, modulation: Modulation) -> Cumulants:
    """The cumulant function of ι about the mean that `mean_and_variance` gives."""

    def gaussian(tilts: Array, step: float, count: int) -> Array:
        # ι − mean = √(snr/(1 + snr))·(G₁ − G₂), with independent Gamma(n) variables.
        s = tilts[:, None] + 1j * step * np.arange(count)
        return -blocklength * np.log(1 - snr / (1 + snr) * s**2)

    if modulation is None:
        return gaussian
    losses, weights = pam_losses(snr, modulation, _NOISE)
    mean = mean_and_variance(np.array(snr), 1, modulation)[0]
    values = (bits_per_symbol(modulation) * LN2 - mean) / 2 - losses

    def qam(tilts: Array, step: float, count: int) -> Array:
        # Writing a frequency's index as side·j + k turns the sums into one matrix product.
        side = math.isqrt(count - 1) + 1
        bases = (np.exp(1j * step * k * values) for k in (1, side))
        fine, coarse = (np.vander(base, side, increasing=True) for base in bases)
        tilted = weights * np.exp(tilts[:, None, None] * values)
        one = ((tilted * coarse.T) @ fine).reshape(len(tilts), -1)[:, :count]
        return 2 * blocklength * np.log(one)  # a QAM symbol is two independent PAM symbols

    return qam
