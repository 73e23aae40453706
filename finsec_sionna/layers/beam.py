"""Bob's beam, and what an MMSE receiver makes of the signal on it and the noise around it.

The batch is the last axis here, so that sums over a few antennas run along long rows.
"""

from typing import Any

import numpy as np

from .base import Tensor, xp


def batch_last(h: Tensor) -> Tensor:
    """[B, R, M] to [R, M, B]."""
    return xp.transpose(h, (1, 2, 0))


def power(x: Tensor) -> Tensor:
    """|x|², with a gradient at zero."""
    return xp.real(x) ** 2 + xp.imag(x) ** 2


def scale(x: Tensor, factor: Tensor) -> Tensor:
    """A complex tensor times a real one."""
    return xp.complex(xp.real(x) * factor, xp.imag(x) * factor)


def safe_sqrt(x: Tensor) -> Tensor:
    """√x, with a gradient of 0 in place of the infinite one at zero."""
    return xp.where(x > 0, xp.sqrt(xp.where(x > 0, x, xp.ones_like(x))), x * 0)


def direction(h_bob: Tensor) -> tuple[Tensor, Tensor]:
    """h_bob/‖h_bob‖ [M, B], the conjugate of the beam, and the gain [B].

    A zero channel has no direction, and gets that of the first antenna.
    """
    h = batch_last(h_bob)[0]
    gain = xp.sum(power(h), 0)
    zero = xp.cast(gain < 1e-24, gain)
    first = xp.constant(np.eye(h.shape[0], 1), gain) * zero
    norm = 1 / xp.sqrt(gain + zero)
    return xp.complex((xp.real(h) + first) * norm, xp.imag(h) * norm), gain


def noise_per_dimension(phi: Tensor, num_tx_ant: int) -> Tensor:
    """The power of artificial noise in each dimension of Bob's null space, if he has one."""
    return (1 - phi) * (1 / (num_tx_ant - 1) if num_tx_ant > 1 else 0.0)


def mmse(h: Tensor, unit: Tensor, phi: Tensor, no: Tensor) -> tuple[Tensor, Any]:
    """gᴴK⁻¹g [B], and a function that returns the filter gᴴK⁻¹ [R, B].

    g = h·w is the beam as received, and K = b·GGᴴ + no·I the covariance of all that is off the
    beam, with G = h(I − wwᴴ). Forming K would square its condition number and drown a strong Eve's
    thermal noise in rounding. So the rows of [G, I] are made orthogonal by modified Gram–Schmidt,
    under the weights b and no. The same row operations whiten g, and leave the whitening matrix
    in the place of I.
    """
    h = batch_last(h)
    rows, m = h.shape[0], h.shape[1]
    g = xp.sum(h * xp.conj(unit), 1)
    leak = h - g[:, None] * unit
    whitener = xp.constant(np.eye(rows)[..., None], h)
    # Noise below the rounding of the channel cannot be told from none. This floor also keeps a
    # noiseless receiver's SINR finite.
    level = xp.sum(power(h), (0, 1)) / (rows * m)
    no = xp.maximum(no + 0 * level, xp.epsilon(level) ** 2 * (level + xp.cast(level == 0, level)))
    b = noise_per_dimension(phi, m)
    total, steps = 0.0, []
    for row in range(rows):
        variance = b * xp.sum(power(leak[0]), 0) + no * xp.sum(power(whitener[0]), 0)
        total += power(g[0]) / variance
        steps.append((g[0], variance, whitener[0]))
        if row < rows - 1:
            overlap = scale(xp.sum(leak[1:] * xp.conj(leak[0]), 1), b / variance) + scale(
                xp.sum(whitener[1:] * xp.conj(whitener[0]), 1), no / variance
            )
            g = g[1:] - overlap * g[0]
            leak, whitener = (x[1:] - overlap[:, None] * x[0] for x in (leak, whitener))
    return total, lambda: sum(scale(xp.conj(g), 1 / v) * w for g, v, w in steps)
