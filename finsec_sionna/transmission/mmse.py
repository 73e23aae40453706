"""The MMSE solution against null-space noise.

For a channel h [..., R, M], g = h·w is the beam as received, and Σ = b·(hhᴴ − ggᴴ) + no·I is the
covariance of all that is off the beam. Against a strong Eve Σ is nearly singular, and single
precision would drown her thermal noise in rounding. So Σ is formed and solved in double precision,
unless the caller knows that she is too weak for that to matter.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic

import numpy as np

from ..backend.arithmetic import diagonal
from ..backend.protocol import ArrayOps, T
from ..theory.eve import noise_per_dimension
from .eigenbeams import direction_parts, normalizer
from .unrolled import MOST_ROWS, Complex, eliminate, entries, is_small, substituted


@dataclass(frozen=True)
class Solution(Generic[T]):
    """`response` is gᴴΣ⁻¹g [...], the SINR over φ. `make_filter` gives gᴴΣ⁻¹ [..., R]."""

    response: T
    make_filter: Callable[[], T]


def mmse(h: T, h_bob: T, phi: T, no: T | float, xp: ArrayOps, is_weak: bool = False) -> Solution[T]:
    """The solution in the precision of `h`. The batch axes of all arguments broadcast.

    An `h_bob` with a single entry stands for a beam from the first antenna, as on virtual ones.
    """
    if is_weak and h.shape[-2] > MOST_ROWS:
        return _solve_by_matrices(h, h_bob, noise_per_dimension(phi, h.shape[-1]), no, xp)
    solve = _solve_by_entries if is_small(h, xp) else _solve_by_matrices
    b = noise_per_dimension(xp.double(phi), h.shape[-1])
    exact = solve(h, h_bob, b, no if isinstance(no, float) else xp.double(no), xp)
    return Solution(xp.cast(exact.response, phi), lambda: xp.cast(exact.make_filter(), h))


def is_weak_on_rayleigh_fading(num_tx_ant: int, num_eve_ant: int, no: float) -> bool:
    """Whether Σ's condition number stays under 300, so that single precision keeps five digits."""
    most_gain = (num_tx_ant**0.5 + num_eve_ant**0.5 + 5) ** 2  # but once in 1e10 channels
    return most_gain / max(num_tx_ant - 1, 1) < 300 * no


def resolvable(no: T | float, total_power: T, num_tx_ant: int, xp: ArrayOps) -> T:
    """Noise below the rounding of Σ cannot be told from none. This keeps every SINR finite."""
    level = total_power / num_tx_ant
    return xp.maximum(1e-14 * (level + xp.cast(level + no <= 1e-250, level)), no)


def _solve_by_matrices(h: T, h_bob: T, b: T, no: T | float, xp: ArrayOps) -> Solution[T]:
    """The solution by matrix routines, in the precision of `b`."""
    rows, m = h.shape[-2:]

    def covariance(gram: T, g: T, b: T, no: T | float) -> T:
        noise = resolvable(no, xp.sum(diagonal(gram, xp), -1), m, xp)[..., None, None]
        off_beam, b = gram - g * xp.conj(g[..., None, :, 0]), b[..., None, None]
        thermal = noise * xp.constant(np.eye(rows), b)
        return xp.complex(xp.real(off_beam) * b + thermal, xp.imag(off_beam) * b)

    is_double = xp.epsilon(b) < 1e-10
    h = xp.double(h) if is_double else h
    g, gram = h[..., :1], xp.matmul_adjoint(h, h)
    if h_bob.shape[-1] == m:
        unit = xp.fused(lambda h: direction_parts(h, xp, double=is_double))(h_bob)
        g = xp.matmul_adjoint(h, xp.complex(*unit))
    if rows <= MOST_ROWS:

        def unrolled(gram: T, g: T, b: T, no: T | float) -> Solution[T]:
            k, beam = entries(gram, xp), entries(g, xp)
            return _solve_unrolled([row[0] for row in beam], lambda i, j: k[i][j], b, no, m, xp)

        response = xp.fused(lambda *given: unrolled(*given).response)(gram, g, b, no)
        return Solution(response, lambda: unrolled(gram, g, b, no).make_filter())
    k = xp.fused(covariance)(gram, g, b, no)
    response = xp.inverse_form(k, g)
    return Solution(response, lambda: xp.conj(xp.solve_positive(k, g)[..., 0]))


def _solve_by_entries(h: T, h_bob: T, b: T, no: T | float, xp: ArrayOps) -> Solution[T]:
    size, m = h.shape[-2:]
    rank = len(h.shape)
    # With the batch axes last, every operation runs along long contiguous rows.
    re, im, bob_re, bob_im = (
        xp.double(xp.barrier(xp.transpose(part(x), (rank - 2, rank - 1, *range(rank - 2)))))
        for x in (h, h_bob)
        for part in (xp.real, xp.imag)
    )
    rows, bob = [Complex(re[i], im[i]) for i in range(size)], Complex(bob_re[0], bob_im[0])

    def total(x: T) -> T:
        return sum((x[i] for i in range(1, m)), x[0])

    def dot(x: Complex[T], y: Complex[T]) -> Complex[T]:
        product = x.times_conj(y)
        return Complex(total(product.re), total(product.im))

    g = [Complex(x.re[0], x.im[0]) for x in rows]
    if h_bob.shape[-1] == m:
        is_zero, norm = normalizer(total(bob.power()), xp)
        pairs = zip(rows, g, strict=True)
        g = [(dot(x, bob) - first.scaled(-is_zero)).scaled(norm) for x, first in pairs]

    def gram(i: int, j: int) -> Complex[T]:
        return Complex(*[total(rows[i].power())] * 2) if i == j else dot(rows[i], rows[j])

    return _solve_unrolled(g, gram, b, no, m, xp)


def _solve_unrolled(
    g: list[Complex[T]],
    gram: Callable[[int, int], Complex[T]],
    b: T,
    no: T | float,
    num_tx_ant: int,
    xp: ArrayOps,
) -> Solution[T]:
    """`gram` gives the entries of hhᴴ, of whose diagonal only the real part is read."""
    size, powers = len(g), [gram(i, i).re for i in range(len(g))]
    no = resolvable(no, sum(powers[1:], powers[0]), num_tx_ant, xp)
    pivots = [(whole - beam.power()) * b + no for whole, beam in zip(powers, g, strict=True)]
    lower = [
        [(gram(i, j) - g[i].times_conj(g[j])).scaled(b) for j in range(i)] for i in range(size)
    ]
    eliminate(pivots, lower, g)

    def make_filter() -> T:
        return xp.stack([xp.complex(x.re, -x.im) for x in substituted(pivots, lower, g)], -1)

    terms = [beam.power() / d for beam, d in zip(g, pivots, strict=True)]
    return Solution(xp.barrier(sum(terms[1:], terms[0])), make_filter)
