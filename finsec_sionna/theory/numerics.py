"""Root finding, search and quadrature, each over a whole array of problems at once."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize.elementwise import find_root

from ..common.checks import Array

_legendre = cache(np.polynomial.legendre.leggauss)


def root(
    f: Callable[..., Array], low: ArrayLike, high: ArrayLike, args: tuple[ArrayLike, ...] = ()
) -> Array:
    """The zero of f(x, *args), which must change sign between `low` and `high`."""
    found = find_root(f, (low, high), args=args, tolerances={"xrtol": 1e-11, "fatol": 1e-11})
    if not np.all(found.success):
        raise ArithmeticError(
            f"root finding failed with SciPy status {np.unique(found.status)}; "
            "please report this together with the link"
        )
    return found.x


def bisect(
    is_past: Callable[[Array], Array | bool], low: Array, high: Array, steps: int
) -> tuple[Array, Array]:
    """The bracket around where `is_past` turns true, or the end of the range if it never turns.

    Unlike `root`, it suits a function that has steps or may never cross its level.
    """
    for _ in range(steps):
        middle = (low + high) / 2
        past = is_past(middle)
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return low, high


def maximize(
    f: Callable[[Array], Array], low: ArrayLike, high: ArrayLike, grids: Sequence[int]
) -> Array:
    """The argument of the largest f in [low, high].

    The first grid spans the whole range, so the highest of several peaks wins. Each later grid
    spans the two cells around the best point, and a parabola through the last three refines it.
    `f` gets the candidates along a new last axis.
    """
    low, high = np.asarray(low, float)[..., None], np.asarray(high, float)[..., None]
    for size in grids:
        step = (high - low) / (size - 1)
        values = f(low + step * np.arange(size))
        best = np.argmax(values, axis=-1, keepdims=True)
        inner = np.clip(best, 1, size - 2)
        centre = low + step * inner
        low, high = centre - step, centre + step
    left, middle, right = (np.take_along_axis(values, inner + i, -1) for i in (-1, 0, 1))
    bend = 2 * middle - left - right
    vertex = (right - left) / np.where(bend > 0, 2 * bend, 1.0)
    return (centre + step * np.where(bend > 0, np.clip(vertex, -1, 1), best - inner))[..., 0]


def integrate(f: Callable[[Array], Array], low: Array, high: Array, order: int) -> Array:
    """∫ f from `low` to `high` by Gauss–Legendre. `f` gets the nodes along a new last axis."""
    nodes, weights = _legendre(order)
    half = np.asarray((high - low) / 2)
    return half * np.sum(weights * f(low[..., None] + half[..., None] * (1 + nodes)), axis=-1)


def in_chunks(f: Callable[..., Array], *args: ArrayLike, size: int = 1024) -> Array:
    """f over the broadcast arguments, `size` flat entries at a time, to stay within the cache."""
    arrays = np.broadcast_arrays(*args)
    flat = [array.ravel() for array in arrays]
    result = np.empty(flat[0].size)
    for start in range(0, result.size, size):
        part = slice(start, start + size)
        result[part] = f(*(array[part] for array in flat))
    return result.reshape(arrays[0].shape)


def hermitian_root(matrix: Array) -> Array:
    """The square root of a positive semidefinite matrix, which may be singular."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.conj().T
