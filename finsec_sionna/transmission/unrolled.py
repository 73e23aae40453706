"""Tiny matrices, entry by entry: a library call for each of them is slow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic

from ..backend.protocol import ArrayOps, T, Tensor

MOST_ROWS = 4


@dataclass(frozen=True)
class Complex(Generic[T]):
    """A complex tensor as two real ones, which is what compilers can fuse."""

    re: T
    im: T

    def __add__(self, other: Complex[T]) -> Complex[T]:
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: Complex[T]) -> Complex[T]:
        return Complex(self.re - other.re, self.im - other.im)

    def scaled(self, factor: T | float) -> Complex[T]:
        return Complex(self.re * factor, self.im * factor)

    def times(self, other: Complex[T]) -> Complex[T]:
        return Complex(
            self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
        )

    def times_conj(self, other: Complex[T]) -> Complex[T]:
        return Complex(
            self.re * other.re + self.im * other.im, self.im * other.re - self.re * other.im
        )

    def power(self) -> T:
        return self.re * self.re + self.im * self.im


def is_small(h: Tensor, xp: ArrayOps) -> bool:
    """Whether unrolling pays, which it does for longer where a compiler fuses the result."""
    rows, m = h.shape[-2:]
    return rows <= MOST_ROWS and rows * m <= (32 if xp.is_tracing() else 8)


def entries(x: T, xp: ArrayOps) -> list[list[Complex[T]]]:
    """Each entry of the matrices `x` as a contiguous tensor."""
    rank = len(x.shape)
    order = rank - 2, rank - 1, *range(rank - 2)
    re, im = (xp.barrier(xp.transpose(part(x), order)) for part in (xp.real, xp.imag))
    return [[Complex(re[i, j], im[i, j]) for j in range(x.shape[-1])] for i in range(x.shape[-2])]


def eliminate(diagonal: list[T], lower: list[list[Complex[T]]], *columns: list[Complex[T]]) -> None:
    """Σ = LDLᴴ in place: Σ's `diagonal` becomes D, its `lower` part LD, and each column L⁻¹·it."""
    for j, _ in enumerate(diagonal):
        for i in range(j + 1, len(diagonal)):
            factor = lower[i][j].scaled(1 / diagonal[j])
            for column in columns:
                column[i] = column[i] - factor.times(column[j])
            diagonal[i] = diagonal[i] - lower[i][j].power() / diagonal[j]
            for k in range(j + 1, i):
                lower[i][k] = lower[i][k] - factor.times_conj(lower[k][j])


def inverse_trace(diagonal: list[T], lower: list[list[Complex[T]]]) -> T:
    """tr(Σ⁻¹) = Σ_ij |(L⁻¹)_ij|²/D_i, for a Σ as `eliminate` takes it."""
    eliminate(diagonal, lower)
    factors = [[x.scaled(-1 / d) for x, d in zip(row, diagonal, strict=False)] for row in lower]
    terms = [1 / pivot for pivot in diagonal]
    for j, _ in enumerate(diagonal):
        column: dict[int, Complex[T]] = {}  # of L⁻¹, below its diagonal of ones
        for i in range(j + 1, len(diagonal)):
            column[i] = sum((factors[i][k].times(x) for k, x in column.items()), factors[i][j])
            terms.append(column[i].power() / diagonal[i])
    return sum(terms[1:], terms[0])


def solve(matrix: T, column: T, xp: ArrayOps) -> T:
    """`xp.solve_positive`, entry by entry where a compiler makes that the faster way."""
    if matrix.shape[-1] > MOST_ROWS or not xp.is_tracing():
        return xp.solve_positive(matrix, column)

    def unrolled(matrix: T, columns: T) -> T:
        k, sides = entries(matrix, xp), [list(x) for x in zip(*entries(columns, xp), strict=True)]
        pivots, lower = [row[i].re for i, row in enumerate(k)], [row[:i] for i, row in enumerate(k)]
        eliminate(pivots, lower, *sides)
        solved = [substituted(pivots, lower, side) for side in sides]
        return xp.stack(
            [xp.stack([xp.complex(x.re, x.im) for x in side], -1) for side in solved], -1
        )

    return xp.fused(unrolled)(matrix, column)


def substituted(
    diagonal: list[T], lower: list[list[Complex[T]]], column: list[Complex[T]]
) -> list[Complex[T]]:
    """Σ⁻¹ times the original column, from what `eliminate` has left of Σ and of the column."""
    solved = list(column)
    for j in reversed(range(len(diagonal))):
        for i in range(j + 1, len(diagonal)):
            solved[j] = solved[j] - solved[i].times_conj(lower[i][j])
        solved[j] = solved[j].scaled(1 / diagonal[j])
    return solved
