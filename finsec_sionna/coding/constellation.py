"""Bits to QAM points and back, with Sionna's labels. Importing this loads Sionna."""

import math

import numpy as np
from sionna.phy.mapping import Constellation, pam

from ..backend.active import xp
from ..backend.protocol import Tensor
from ..common.checks import Array
from ..theory.modulation import Qam, Shaped, bits_per_symbol, pam_levels


def sionna_constellation(qam: Qam, options: dict[str, str]) -> Constellation:
    """`options` are the `block_options` of a context."""
    if not isinstance(qam, Shaped):
        return Constellation("qam", qam, **options)
    m, levels = bits_per_symbol(qam), _levels_by_label(qam)
    # Even bits label the real part, and odd ones the imaginary part.
    re, im = (levels[_bits(m)[:, axis::2] @ 2 ** np.arange(m // 2)[::-1]] for axis in (0, 1))
    return Constellation("custom", m, points=re + 1j * im, **options)


def demap(x_hat: Tensor, no_eff: Tensor, qam: Qam) -> Tensor:
    """The LLRs [B, n·m] of Sionna's "app" `Demapper` for QAM, limited to about ±69.

    The two axes of square QAM are independent, so this weighs 2·16 levels in place of 256 points.
    Sionna's demapper would take longer than the LDPC decoder.
    """
    half = bits_per_symbol(qam) // 2
    levels = xp.constant(_levels_by_label(qam), no_eff)
    labels = _bits(half)
    llrs = []
    for part in (xp.real(x_hat), xp.imag(x_hat)):
        exponents = -((part[..., None] - levels) ** 2) / no_eff[..., None]
        weights = xp.exp(xp.maximum(exponents - xp.amax(exponents, 2)[..., None], -80.0))
        one, zero = (xp.matmul(weights, xp.constant(b, no_eff)) for b in (labels, 1 - labels))
        llrs.append(xp.log(one + 1e-30) - xp.log(zero + 1e-30))
    return xp.reshape(xp.stack(llrs, 3), (-1, x_hat.shape[1] * 2 * half))


def _levels_by_label(qam: Qam) -> Array:
    """Those of one axis, at half the power of a symbol."""
    even = pam(bits_per_symbol(qam) // 2, precision="double").real
    return pam_levels(qam)[np.argsort(np.argsort(even))] / math.sqrt(2)


def _bits(width: int) -> Array:
    """Of each label, the highest first."""
    return (np.arange(2**width)[:, None] >> np.arange(width)[::-1]) & 1
