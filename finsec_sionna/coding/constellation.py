"""Bits to a constellation's points and back, with Sionna's labels. Importing this loads Sionna."""

import math
import warnings

import numpy as np
from sionna.phy.mapping import Constellation, pam

from ..backend.active import xp
from ..backend.protocol import Tensor
from ..common.checks import Array, InputError
from ..theory.modulation import (
    BITS_PER_SYMBOL,
    Points,
    Qam,
    Shaped,
    bits_per_symbol,
    label_bits,
    pam_levels,
)

_POWER_TOLERANCE = 1e-3


def sionna_constellation(qam: Qam, options: dict[str, str]) -> Constellation:
    """The `Constellation` of a modulation. `options` are the `block_options` of a context."""
    if isinstance(qam, Points):
        return Constellation("custom", bits_per_symbol(qam), points=qam.values, **options)
    if not isinstance(qam, Shaped):
        return Constellation("qam", qam, **options)
    m, levels = bits_per_symbol(qam), _levels_by_label(qam)
    # Even bits label the real part, and odd ones the imaginary part.
    re, im = (levels[label_bits(m)[:, axis::2] @ 2 ** np.arange(m // 2)[::-1]] for axis in (0, 1))
    return Constellation("custom", m, points=re + 1j * im, **options)


def read_points(constellation: Constellation) -> Points:
    """A copy of the points that Sionna's `Mapper` would send now, scaled to a mean power of 1."""
    x = xp.to_numpy(constellation()).astype(complex)  # the call centres and normalizes, if asked to
    if len(x) > 2 ** max(BITS_PER_SYMBOL):
        raise InputError(
            f"constellation must have 1 to {max(BITS_PER_SYMBOL)} bits per symbol, got "
            f"{constellation.num_bits_per_symbol}"
        )
    if not np.isfinite(x).all() or np.all(x == x[0]):
        raise InputError(f"constellation must have finite points that differ, got {x!s:.80}")
    power = np.mean(np.abs(x) ** 2)
    if abs(power - 1) > _POWER_TOLERANCE:
        warnings.warn(
            f"constellation has a mean power of {power:.3g}, and is scaled to the transmit power "
            "of 1; in a Mapper of your own, use design.codes[0].constellation",
            stacklevel=4,
        )
    return Points(tuple((z.real, z.imag) for z in (x / math.sqrt(power)).tolist()))


def demap(x_hat: Tensor, no_eff: Tensor, qam: Qam) -> Tensor:
    """The LLRs [B, n·m] of Sionna's "app" `Demapper`, limited to about ±69.

    The two axes of square QAM are independent, so this weighs 2·16 levels in place of 256 points.
    Sionna's demapper would take longer than the LDPC decoder.
    """
    parts = xp.stack([xp.real(x_hat), xp.imag(x_hat)])[:, None]
    values = np.array(qam.coordinates).T if isinstance(qam, Points) else _levels_by_label(qam)
    distances = (parts - xp.constant(values[..., None, None], no_eff)) ** 2
    if isinstance(qam, Points):
        distances = distances[:1] + distances[1:]
    num_axes, num_labels = distances.shape[:2]
    # With the symbols on the last axis, every operation is vectorized.
    exponents = xp.reshape(distances * (-1 / no_eff), (num_axes, num_labels, -1))
    weights = xp.exp(xp.maximum(exponents - xp.amax(exponents, 1)[:, None], -80.0))
    labels = label_bits(bits_per_symbol(qam) // num_axes).T
    one, zero = (xp.matmul(xp.constant(b, no_eff), weights) for b in (labels, 1 - labels))
    llrs = xp.transpose(xp.log(one + 1e-30) - xp.log(zero + 1e-30), (2, 1, 0))
    return xp.reshape(llrs, (-1, x_hat.shape[1] * bits_per_symbol(qam)))


def _levels_by_label(qam: Qam) -> Array:
    """The level of each label on one axis, at half the power of a symbol."""
    even = pam(bits_per_symbol(qam) // 2, precision="double").real
    return pam_levels(qam)[np.argsort(np.argsort(even))] / math.sqrt(2)
