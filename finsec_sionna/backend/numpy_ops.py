"""`ArrayOps` on NumPy, for design without a framework."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..common.checks import Array
from .protocol import P, R
from .small_products import minus_product

NAME = "numpy"

asinh, exp, expm1, log, log1p = np.arcsinh, np.exp, np.expm1, np.log, np.log1p
sqrt, floor, erfc, maximum, clip = np.sqrt, np.floor, special.erfc, np.maximum, np.clip
where, logical_and, zeros_like, ones_like = np.where, np.logical_and, np.zeros_like, np.ones_like
real, imag, conj, sum, amax = np.real, np.imag, np.conj, np.sum, np.max
concat, stack, reshape, argmax = np.concatenate, np.stack, np.reshape, np.argmax
matmul, scale, solve_positive, prepare = np.matmul, np.multiply, np.linalg.solve, getattr


def transpose(x: Array, axes: Sequence[int]) -> Array:
    return x.transpose(axes).copy()


def complex(real: Array, imag: Array) -> Array:
    return real + 1j * imag


def matmul_adjoint(x: Array, y: Array) -> Array:
    return x @ y.conj().swapaxes(-1, -2)


def gram_of_rest(x: Array, columns: Array, rows: Array) -> Array:
    rest = double(minus_product(x, columns, rows))
    return matmul_adjoint(rest, rest)


def cast(x: Array, like: Array) -> Array:
    return np.asarray(x, like.dtype)


def double(x: Array) -> Array:
    return np.asarray(x, np.result_type(x, float))


def epsilon(x: Array) -> float:
    return float(np.finfo(float).eps)


def to_index(x: Array, low: int, high: int) -> Array:
    return np.clip(x.astype(np.intp), low, high)


def take(values: Array, index: Array) -> Array:
    return values.take(index, axis=0)


def permute(x: Array, order: Array, axis: int = 1) -> Array:
    return x.take(order, axis)


def constant(values: ArrayLike, like: Array) -> Array:
    return np.asarray(values)


def placement(x: Array) -> str:
    return NAME


def barrier(x: Array) -> Array:
    return x


def is_tracing() -> bool:
    return False


def fused(f: Callable[P, R]) -> Callable[P, R]:
    return f


def shape(x: Array) -> list[int]:
    return list(x.shape)


def inverse_form(matrix: Array, column: Array) -> Array:
    return np.sum((column.conj() * solve_positive(matrix, column)).real, (-2, -1))
