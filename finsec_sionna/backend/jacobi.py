"""Eigenvalues and eigenvectors of small Hermitian matrices: Jacobi's method in the frameworks.

The frameworks' own `eigh` will not do. TensorFlow's gradient depends on the matrix's scale and does
not compile, XLA's vectors are inaccurate where eigenvalues lie far apart, and PyTorch's gradient
fails on a matrix with a row of zeros. On a GPU, both go to the host or take one matrix at a time.
NumPy's has none of these faults and is faster, so arrays keep it.
"""

import math
from functools import partial
from typing import cast

import numpy as np

from .arithmetic import diagonal, sum_last
from .protocol import ArrayOps, Backend, T

# As shares of the trace: what rounding leaves of an entry, and the least gap that has a gradient.
_ROUNDING, _LEAST_GAP = 1e-15, 1e-14


def eigenvalues(matrix: T, xp: ArrayOps) -> T:
    """The eigenvalues of positive semidefinite [..., n, n] in double precision, largest first."""
    if xp.NAME == "numpy":
        return cast(T, np.linalg.eigvalsh(matrix)[..., ::-1])
    xp = cast(Backend, xp)
    rows = xp.fused(partial(_diagonalize, xp=xp))(xp.stop_gradient(matrix))
    return sum_last(xp.real(xp.matmul(rows, matrix) * xp.conj(rows)), xp)


def eigenvectors(matrix: T, xp: ArrayOps) -> T:
    """Uᴴ of such matrices U·Λ·Uᴴ, in the order of their `eigenvalues`.

    The gradient does not go back through the rotations. It is that of first-order perturbation
    theory, du_i = Σ_j u_j·(u_jᴴ·dA·u_i)/(λ_i − λ_j), so it is right for first derivatives only.
    """
    if xp.NAME == "numpy":
        return cast(T, np.linalg.eigh(matrix)[1][..., ::-1].conj().swapaxes(-1, -2))
    xp = cast(Backend, xp)
    rows = xp.fused(partial(_diagonalize, xp=xp))(xp.stop_gradient(matrix))
    if not xp.may_need_gradient(matrix):
        return rows
    rotated = xp.matmul_adjoint(xp.matmul(rows, _of_unit_trace(matrix, xp)), rows)
    fixed = xp.stop_gradient(rotated)
    values = diagonal(fixed, xp)
    gaps = values[..., None] - values[..., None, :]
    return rows + xp.matmul(xp.scale(rotated - fixed, gaps / (gaps * gaps + _LEAST_GAP**2)), rows)


def _of_unit_trace(matrix: T, xp: Backend) -> T:
    trace = xp.stop_gradient(sum_last(diagonal(matrix, xp), xp))
    return xp.scale(matrix, 1 / xp.maximum(trace, 1e-250)[..., None, None])


def _diagonalize(matrix: T, xp: Backend) -> T:
    """Hestenes' one-sided method: rotate the rows of I + A until they are orthogonal.

    Row i is then (1 + λ_i)·u_iᴴ. The identity gives a direction to a λ_i of 0 too. A row is held as
    its real parts followed by its imaginary ones, with the blocks on the last axis.
    """
    n = matrix.shape[-1]
    flat = xp.reshape(_of_unit_trace(matrix, xp), (-1, n, n))
    re = xp.real(flat)
    x = xp.concat([re + xp.constant(np.eye(n), re), xp.imag(flat)], -1)
    x = xp.transpose(x, (1, 2, 0))
    x = xp.repeated(partial(_round, xp=xp), x, _num_sweeps(n) * (n - 1 + n % 2))
    x = xp.transpose(_sorted_unit_rows(x, xp), (2, 0, 1))
    return xp.reshape(xp.complex(x[..., :n], x[..., n:]), xp.shape(matrix))


def _num_sweeps(n: int) -> int:
    """A sweep turns each pair of rows once. The tests show that these reach rounding."""
    return math.ceil(4 * math.log2(n) - 2)


def _round(x: T, xp: ArrayOps) -> T:
    """Make each row of the first half orthogonal to one of the second, and change partners."""
    n, half = x.shape[0], x.shape[0] // 2
    p, q = x[:half], x[half : 2 * half]
    p_turned, q_turned = (xp.concat([-row[:, n:], row[:, :n]], 1) for row in (p, q))  # times i

    def dot(a: T, b: T) -> T:
        return xp.sum(a * b, 1)[:, None]

    gap, re, im = dot(p - q, p + q) / 2, dot(p, q), dot(p, q_turned)
    radius = xp.sqrt(gap * gap + re * re + im * im) + _ROUNDING
    divisor = xp.where(gap < 0, gap - radius, gap + radius)
    re, im = re / divisor, im / divisor  # the tangent of the smaller angle, with its phase
    cosine = 1 / xp.sqrt(1 + re * re + im * im)
    parts = cosine * (p + re * q + im * q_turned), cosine * (q - re * p + im * p_turned)
    rows = [part[i] for part in parts for i in range(half)] + [x[-1]] * (n % 2)
    # As in a round-robin tournament, all move on by one seat. Of an even number, one stays.
    seats = [*range(1 - n % 2, half), *range(n - 1, half - 1, -1)]
    comes_from = dict(zip(seats, seats[1:] + seats[:1], strict=True))
    return xp.stack([rows[comes_from.get(seat, seat)] for seat in range(n)])


def _sorted_unit_rows(x: T, xp: ArrayOps) -> T:
    """The longest first, and equal ones in their order."""
    n, lengths = x.shape[0], xp.sqrt(xp.sum(x * x, 1))
    other, own = lengths[None], lengths[:, None]
    is_earlier = xp.constant(np.tri(n, k=-1)[..., None], x)
    is_before = xp.cast(other >= own, x) * is_earlier + xp.cast(other > own, x) * (1 - is_earlier)
    offset = xp.sum(is_before, 1) - xp.constant(np.arange(n)[:, None, None], x)
    weights = xp.cast(offset * offset < 0.25, x) / lengths  # [place, row, block]
    return sum((weights[:, i, None] * x[i] for i in range(1, n)), weights[:, 0, None] * x[0])
