"""What a binary code gets out of Gray-labelled QAM when each bit is demapped by itself.

This is the capacity of bit-interleaved coded modulation (Caire, Taricco and Biglieri). A codeword
that meets several SINRs fails about as often as one at the flat SINR of the same mean.
"""

from functools import cache

import numpy as np
from scipy.special import logsumexp

from ..common.checks import Array
from .modulation import Qam, bits_per_symbol, pam_levels

_NOISE = np.linspace(-6, 6, 49)  # quadrature nodes for one real dimension of noise
_LOG_SNR = np.arange(-10, 10, 0.1)


def bitwise_information(levels: Array, snr: float) -> float:
    """In bits per complex symbol, for the rising `levels` of one axis at a mean power of 1."""
    index = np.arange(len(levels))
    gray, distance = index ^ (index >> 1), np.sqrt(snr) * (levels[:, None] - levels)[..., None]
    log_likelihoods = -((distance + _NOISE) ** 2) / 2  # [sent, supposed, noise]
    bits = (gray >> np.arange(len(levels).bit_length() - 1)[:, None]) & 1
    agrees = (bits[:, :, None] == bits[:, None])[..., None]
    losses = logsumexp(log_likelihoods, axis=1) - logsumexp(log_likelihoods[None], axis=2, b=agrees)
    mean_losses = np.average(losses.mean(axis=1), axis=1, weights=np.exp(-(_NOISE**2) / 2))
    return 2 * float(np.sum(1 - mean_losses / np.log(2)))


@cache
def bitwise_curve(qam: Qam) -> tuple[Array, Array]:
    """ln snr and the information there, as far as that rises. Interpolate it either way."""
    levels = pam_levels(qam)
    values = np.array([bitwise_information(levels, snr) for snr in np.exp(_LOG_SNR)])
    rising = values < bits_per_symbol(qam) * (1 - 1e-6)
    return _LOG_SNR[rising], values[rising]
