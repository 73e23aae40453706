"""Complex arithmetic on any back end. Leading axes are batch axes."""

from .protocol import ArrayOps, T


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


def max_last(x: T, xp: ArrayOps) -> T:
    """The maximum over the last axis."""
    return x[..., 0] if x.shape[-1] == 1 else xp.amax(x, -1)


def swap_last(x: T, xp: ArrayOps) -> T:
    """The transpose of each matrix."""
    rank = len(x.shape)
    return xp.transpose(x, (*range(rank - 2), rank - 1, rank - 2))


def inner(x: T, row: T, xp: ArrayOps) -> T:
    """The sum of x·row over antennas: [..., n, A] and [..., 1, A] to [..., n]."""
    return xp.matmul(x, swap_last(row, xp))[..., 0]


def safe_sqrt(x: T, xp: ArrayOps) -> T:
    """√x, with a gradient of 0 in place of the infinite one at zero."""
    return xp.where(x > 0, xp.sqrt(xp.where(x > 0, x, xp.ones_like(x))), x * 0)


def adjoint(x: T, xp: ArrayOps) -> T:
    return xp.conj(swap_last(x, xp))


def trace_product(x: T, y: T, xp: ArrayOps) -> T:
    """Re tr(x·yᴴ)."""
    return sum_last(sum_last(xp.real(x) * xp.real(y) + xp.imag(x) * xp.imag(y), xp), xp)


def squared_norm(x: T, xp: ArrayOps) -> T:
    """The squared Frobenius norm of each matrix."""
    return sum_last(sum_last(power(x, xp), xp), xp)


def diagonal(x: T, xp: ArrayOps) -> T:
    """The real part of that of each square matrix."""
    size = x.shape[-1]
    return xp.real(xp.reshape(x, (*xp.shape(x)[:-2], size * size))[..., :: size + 1])


def times(rows: T, matrix: T, xp: ArrayOps) -> T:
    """rows·matrix. With one matrix for all blocks it is a single large product, which is faster."""
    if len(matrix.shape) > 2:
        return xp.matmul(rows, matrix)
    product = xp.matmul(xp.reshape(rows, (-1, matrix.shape[0])), matrix)
    return xp.reshape(product, (*xp.shape(rows)[:-1], matrix.shape[1]))


def inverse_root(square: T, xp: ArrayOps, least: float = 0.0) -> T:
    """1/√square as [..., 1, 1], or 0 for a beam that is too small to have a direction."""
    square = xp.maximum(square, 0.0)[..., None, None]
    is_zero = xp.cast(square <= least, square)
    return xp.barrier((1 - is_zero) / xp.sqrt(square + is_zero))


def of_unit_norm(x: T, xp: ArrayOps) -> T:
    """Each matrix over its Frobenius norm. One that is all zeros stays so."""
    return xp.scale(x, inverse_root(squared_norm(x, xp), xp))
