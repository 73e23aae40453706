"""What a binary code gets out of a constellation when each bit is demapped by itself.

This is the capacity of bit-interleaved coded modulation (Caire, Taricco and Biglieri). A codeword
that meets several SINRs fails about as often as one at the flat SINR of the same mean.
"""

from functools import cache

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..common.checks import Array
from .modulation import Points, Qam, bits_per_symbol, pam_levels
from .points import information_of_bits

_NOISE = np.linspace(-6, 6, 49)  # quadrature nodes for one real dimension of noise
_LOG_SNR = np.arange(-10, 10, 0.1)


def bitwise_information(levels: Array, snr: float) -> float:
    """The bits per complex symbol, for the rising `levels` of one axis at a mean power of 1."""
    index, half = np.arange(len(levels)), len(levels) // 2  # the other half is its mirror image
    gray, distance = index ^ (index >> 1), np.sqrt(snr) * (levels[:half, None] - levels)[..., None]
    likelihoods = np.exp(-np.minimum((distance + _NOISE) ** 2 / 2, 100))  # [sent, supposed, noise]
    bits = (gray[:, None] >> np.arange(half.bit_length())) & 1
    agrees = bits[:half, :, None] == bits.T  # [sent, bit, supposed]
    posteriors = agrees @ likelihoods / likelihoods.sum(axis=1, keepdims=True)
    per_bit = np.average(np.log2(2 * posteriors), axis=2, weights=np.exp(-(_NOISE**2) / 2))
    return 2 * float(per_bit.sum(axis=1).mean())


@cache
def bitwise_curve(qam: Qam) -> tuple[Array, Array]:
    """ln snr and the information there, as far as that rises. Interpolate it either way."""
    if isinstance(qam, Points):
        nodes = np.linspace(_LOG_SNR[0], _LOG_SNR[-1], 41)  # few, since each takes long
        found = np.maximum.accumulate([information_of_bits(qam, snr) for snr in np.exp(nodes)])
        values, top = PchipInterpolator(nodes, found)(_LOG_SNR), found[-1]  # points may coincide
    else:
        levels, top = pam_levels(qam), bits_per_symbol(qam)
        values = np.array([bitwise_information(levels, snr) for snr in np.exp(_LOG_SNR)])
    rising = values < top * (1 - 1e-6)
    return _LOG_SNR[rising], values[rising]
