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
