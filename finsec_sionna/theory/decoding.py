"""The normal approximation of Polyanskiy, Poor and Verdú, without its log(n)/2n term.

Functions with an `xp` argument take NumPy or a back end, so layers and design share each formula.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ..backend import NUMPY
from ..backend.arithmetic import max_last, mean_last
from ..backend.protocol import ArrayOps, T
from ..common import checks as check
from ..common.checks import Array
from .modulation import BITS_PER_SYMBOL, Modulation, Shaped
from .qam import qam_moments

LN2 = math.log(2)
TO_DB = 10 / math.log(10)  # from the natural log of an SINR
# Keeps the margin and its gradient finite at zero SNR, also in single precision.
_MIN_DISPERSION = 1e-24
MAX_SINR = 1e30  # stands for an infinite one, and has a finite gradient


def capacity(snr: ArrayLike, num_bits_per_symbol: Modulation = None) -> Array:
    """The capacity C in bits per complex channel use: log₂(1 + snr), or the information of QAM.

    Args:
        snr: Linear SNRs of any shape, which the result has too.
        num_bits_per_symbol: `None` for Gaussian input; 2, 4, 6 or 8 for uniform square QAM; or the
            `modulation` of a measured code, for its shaped levels.

    >>> float(capacity(3.0)), round(float(capacity(3.0, 2)), 3)
    (2.0, 1.691)
    """
    return moments(check_snr(snr), check_modulation(num_bits_per_symbol))[0][()]


def dispersion(snr: ArrayLike, num_bits_per_symbol: Modulation = None) -> Array:
    """The channel dispersion V in bit²: the variance of the information that one symbol carries.

    For Gaussian input it is (1 − (1 + snr)⁻²)·log₂²e.

    Args:
        snr, num_bits_per_symbol: As for `capacity`.

    >>> round(float(dispersion(1.0)), 3)
    1.561
    """
    return moments(check_snr(snr), check_modulation(num_bits_per_symbol))[1][()]


def success_probability(snr: ArrayLike, blocklength: ArrayLike, rate: ArrayLike) -> Array:
    """Probability 1 − Q((C − rate)/√(V/n)) of decoding n symbols at `rate` bits per symbol.

    This is the normal approximation. The arguments broadcast.

    Args:
        snr: The linear SNR. Zero rate at zero SNR gives 0.5, the limit of a falling SNR.
        blocklength: n, in complex symbols.
        rate: Bits per complex channel use.

    >>> round(float(success_probability(3.0, 200, 1.9)), 4)
    0.8443
    """
    length = check_blocklengths(blocklength)
    snr, rate = check_snr(snr), check.array("rate", rate)
    check.broadcast(snr=snr, blocklength=length, rate=rate)
    return ndtr(margin(*moments(snr), length, rate))


def moments(snr: T, num_bits_per_symbol: Modulation = None, xp: ArrayOps = NUMPY) -> tuple[T, T]:
    """Capacity and dispersion, unchecked."""
    if num_bits_per_symbol is not None:
        return qam_moments(snr, num_bits_per_symbol, xp)
    nats = xp.log1p(snr)
    return nats / LN2, -xp.expm1(-2 * nats) / LN2**2


def codeword_moments(
    sinr: T, num_bits_per_symbol: Modulation = None, xp: ArrayOps = NUMPY
) -> tuple[T, T]:
    """`moments` of a codeword that is spread evenly over the last axis: the means along it."""
    mean, variance = moments(xp.clip(sinr, 0.0, MAX_SINR), num_bits_per_symbol, xp)
    return mean_last(mean, xp), mean_last(variance, xp)


def spread_unbounded(sinr: T, xp: ArrayOps = NUMPY) -> T:
    """The SINRs, all infinite along the last axis if one is: the codeword's capacity then is."""
    is_unbounded = max_last(sinr, xp)[..., None] >= 0.99 * MAX_SINR
    return xp.where(is_unbounded, xp.zeros_like(sinr) + MAX_SINR, sinr)


def effective_sinr(sinr: T, xp: ArrayOps = NUMPY) -> T:
    """The flat SINR whose capacity is the mean of those along the last axis."""
    return sinr[..., 0] if sinr.shape[-1] == 1 else xp.expm1(mean_last(xp.log1p(sinr), xp))


def normal_cdf(z: T, xp: ArrayOps) -> T:
    """Φ(z). Beyond ±40 it is 0 or 1 in any precision, and z² could overflow in the gradient."""
    return xp.erfc(xp.clip(z, -40.0, 40.0) * -math.sqrt(0.5)) / 2


def spread(variance: T, blocklength: T | int, xp: ArrayOps = NUMPY) -> T:
    """√(V/n): the rate that one standard deviation of decoding margin costs."""
    return xp.sqrt(xp.maximum(variance, _MIN_DISPERSION)) / blocklength**0.5


def margin(mean: T, variance: T, blocklength: T | int, rate: T | float, xp: ArrayOps = NUMPY) -> T:
    """z = (C − rate)/√(V/n). Decoding succeeds with probability Φ(z)."""
    return (mean - rate) / spread(variance, blocklength, xp)


def snr_for_margin(z: float, blocklength: int, rate: Array) -> Array:
    """The SNR at which Gaussian input has margin z ≥ 0 at `rate` ≥ 0."""
    r, k = rate * LN2, z / math.sqrt(blocklength)
    if k <= 0:
        return np.expm1(r)
    # c = ln(1 + snr) is the zero of the convex c − r − k·v, where v = √(1 − e^(−2c)). Newton's
    # method descends to it from the bounds that v ≤ 1 and v ≤ √(2c) give.
    c = np.minimum(r + k, (k + np.sqrt(k * k + 2 * r)) ** 2 / 2)
    for _ in range(5):
        v = np.sqrt(-np.expm1(-2 * c))
        c = c - (c - r - k * v) / (1 - k * (1 - v * v) / v)
    return np.expm1(c)


def check_modulation(num_bits_per_symbol: Modulation) -> Modulation:
    """Return a supported number of bits per symbol, or `None` for Gaussian input."""
    if num_bits_per_symbol is None or isinstance(num_bits_per_symbol, Shaped):
        return num_bits_per_symbol
    bits = check.plain("num_bits_per_symbol", num_bits_per_symbol)
    if np.ndim(bits) or bits not in BITS_PER_SYMBOL:
        raise check.InputError(f"num_bits_per_symbol must be 2, 4, 6 or 8, got {bits!r}")
    return int(bits)


def check_blocklengths(blocklength: ArrayLike) -> Array:
    length = check.array("blocklength", blocklength, 1)
    if np.any(length % 1):
        check.integer("blocklength", length[length % 1 > 0].flat[0], 1)
    return length


def check_snr(snr: ArrayLike, name: str = "snr") -> Array:
    values = check.real_array(name, snr)
    check.reject(name, values, ~(values >= 0), 0, math.inf)
    return values
