"""Bob's beam, and the complex arithmetic around it."""

import numpy as np

from ..backend.active import Tensor, xp


def power(x: Tensor) -> Tensor:
    """|x|², with a gradient at zero."""
    return xp.real(x) ** 2 + xp.imag(x) ** 2


def inner(x: Tensor, row: Tensor) -> Tensor:
    """Σ x·row over antennas: [B, n, A] and [B, 1, A] to [B, n]."""
    return xp.matmul(x, xp.transpose(row, (0, 2, 1)))[..., 0]


def safe_sqrt(x: Tensor) -> Tensor:
    """√x, with a gradient of 0 in place of the infinite one at zero."""
    return xp.where(x > 0, xp.sqrt(xp.where(x > 0, x, xp.ones_like(x))), x * 0)


def gain(h_bob: Tensor) -> Tensor:
    """‖h_bob‖², [B]."""
    squares, m = power(h_bob[:, 0]), h_bob.shape[2]
    # On a CPU, adding a few columns is several times faster than reducing a short axis.
    return sum(squares[:, i] for i in range(m)) if m <= 8 else xp.sum(squares, 1)


def direction(h_bob: Tensor) -> Tensor:
    """h_bob/‖h_bob‖, [B, 1, M]: the conjugate of the beam.

    A zero channel has no direction, and gets that of the first antenna.
    """
    square = gain(h_bob)[:, None, None]
    zero = xp.cast(square < 1e-24, square)
    first = xp.constant(np.eye(1, h_bob.shape[2]), square) * zero
    norm = 1 / xp.sqrt(square + zero)
    return xp.complex((xp.real(h_bob) + first) * norm, xp.imag(h_bob) * norm)


def noise_per_dimension(phi: Tensor, num_tx_ant: int) -> Tensor:
    """The power of artificial noise in each dimension of Bob's null space, if he has one."""
    return (1 - phi) * (1 / (num_tx_ant - 1) if num_tx_ant > 1 else 0.0)
