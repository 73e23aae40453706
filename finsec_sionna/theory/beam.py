"""Bob's beam, and the complex arithmetic around it. Leading axes are batch axes."""

import numpy as np

from ..backend.protocol import ArrayOps, T


def power(x: T, xp: ArrayOps) -> T:
    """|x|², with a gradient at zero. Eagerly, TensorFlow's `**` is many times slower than `*`."""
    re, im = xp.real(x), xp.imag(x)
    return re * re + im * im


def sum_last(x: T, xp: ArrayOps) -> T:
    """The sum over the last axis."""
    size = x.shape[-1]
    if size is None or size > 8:
        return xp.sum(x, -1)
    # On a CPU, adding a few columns is several times faster than reducing a short axis.
    return sum((x[..., i] for i in range(1, size)), x[..., 0])


def mean_last(x: T, xp: ArrayOps) -> T:
    """The mean over the last axis."""
    return x[..., 0] if x.shape[-1] == 1 else sum_last(x, xp) / x.shape[-1]


def swap_last(x: T, xp: ArrayOps) -> T:
    """The transpose of each matrix."""
    rank = len(x.shape)
    return xp.transpose(x, (*range(rank - 2), rank - 1, rank - 2))


def inner(x: T, row: T, xp: ArrayOps) -> T:
    """Σ x·row over antennas: [..., n, A] and [..., 1, A] to [..., n]."""
    return xp.matmul(x, swap_last(row, xp))[..., 0]


def safe_sqrt(x: T, xp: ArrayOps) -> T:
    """√x, with a gradient of 0 in place of the infinite one at zero."""
    return xp.where(x > 0, xp.sqrt(xp.where(x > 0, x, xp.ones_like(x))), x * 0)


def adjoint(x: T, xp: ArrayOps) -> T:
    return xp.conj(swap_last(x, xp))


def scaled(x: T, factor: T, xp: ArrayOps) -> T:
    """Complex numbers times real ones."""
    return x * xp.cast(factor, x)


def trace_product(x: T, y: T, xp: ArrayOps) -> T:
    """Re tr(x·yᴴ)."""
    return sum_last(sum_last(xp.real(x) * xp.real(y) + xp.imag(x) * xp.imag(y), xp), xp)


def squared_norm(x: T, xp: ArrayOps) -> T:
    """Of each matrix."""
    return sum_last(sum_last(power(x, xp), xp), xp)


def diagonal(x: T, xp: ArrayOps) -> T:
    """The real part of that of each square matrix."""
    size = x.shape[-1]
    return xp.real(xp.reshape(x, (*xp.shape(x)[:-2], size * size))[..., :: size + 1])


def gain(h_bob: T, xp: ArrayOps) -> T:
    """‖h_bob‖², of a row or a column: [..., 1, M] or [..., Nb, 1] to [...]."""
    return xp.barrier(squared_norm(h_bob, xp))


def direction_parts(h_bob: T, xp: ArrayOps, double: bool = False) -> tuple[T, T]:
    """The real and imaginary part of h_bob/‖h_bob‖, [..., 1, M]: the conjugate of the beam.

    A zero channel has no direction, and gets that of the first antenna.
    """
    re, im = xp.real(h_bob), xp.imag(h_bob)
    if double:
        re, im = xp.double(re), xp.double(im)
    square = sum_last(re * re + im * im, xp)[..., None]
    is_zero, norm = normalizer(square, xp)
    return (re + xp.constant(np.eye(1, h_bob.shape[-1]), square) * is_zero) * norm, im * norm


def normalizer(gain: T, xp: ArrayOps) -> tuple[T, T]:
    """What to add to the first entry of a channel of this gain, and what then to multiply it by."""
    is_zero = xp.cast(gain < 1e-24, gain)
    return is_zero, 1 / xp.sqrt(gain + is_zero)


def direction(h_bob: T, xp: ArrayOps) -> T:
    """`direction_parts` as one complex tensor."""
    return xp.complex(*direction_parts(h_bob, xp))


def noise_per_dimension(phi: T, num_tx_ant: int) -> T:
    """The power of artificial noise in each dimension of Bob's null space, if he has one."""
    return (1 - phi) * (1 / (num_tx_ant - 1) if num_tx_ant > 1 else 0.0)
