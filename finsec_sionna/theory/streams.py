"""Several streams at one receiver, in double precision. Leading axes are batch axes.

`h` is a channel [..., R, S + A] from the virtual antennas of `precoding`. With G its first S
columns and K the covariance of the artificial and the thermal noise, all follows from the S × S
matrix Q = φ·GᴴK⁻¹G.
"""

from functools import reduce

import numpy as np

from ..backend.protocol import ArrayOps, T
from .beam import adjoint, diagonal, power, safe_sqrt, scaled, sum_last
from .mmse import resolvable
from .unrolled import MOST_ROWS, Complex, eliminate, entries


def modes(h: T, num_streams: int, phi: T, no: T | float, xp: ArrayOps) -> T:
    """The eigenvalues of Q, falling: the SINRs [..., S] when all streams are decoded jointly."""
    q = _response(h, num_streams, phi, no, xp)
    if num_streams > 2:
        rising = xp.eigvalsh(q)
        return _stacked([rising[..., -1 - s] for s in range(num_streams)], phi, xp)

    def of_one_or_two(q: T, phi: T) -> T:
        first, last = xp.real(q[..., 0, 0]), xp.real(q[..., -1, -1])
        if num_streams == 1:
            return _stacked([first], phi, xp)
        mean, half = (first + last) / 2, (first - last) / 2
        gap = safe_sqrt(half * half + power(q[..., 0, 1], xp), xp)
        return _stacked([mean + gap, mean - gap], phi, xp)

    return xp.fused(of_one_or_two)(q, phi)


def linear_sinrs(h: T, num_streams: int, phi: T, no: T | float, xp: ArrayOps) -> T:
    """The SINRs [..., S] behind a linear MMSE filter, to which the other streams are noise."""
    q = _response(h, num_streams, phi, no, xp)
    if num_streams == 2:
        own, across = diagonal(q, xp), power(q[..., 0, 1], xp)
        return _stacked([own[..., s] - across / (1 + own[..., 1 - s]) for s in (0, 1)], phi, xp)
    return xp.cast(_separated(q, xp)[2], phi)


def linear_filter(h: T, num_streams: int, phi: T, no: T | float, xp: ArrayOps) -> tuple[T, T, T]:
    """That filter [..., S, R], and the gain and the SINR of each of its outputs, [..., S]."""
    signal, solved = _solved(h, num_streams, phi, no, xp)
    amplitude = safe_sqrt(xp.double(phi), xp)[..., None, None]
    matched = scaled(adjoint(solved, xp), amplitude, xp)
    inverse, gains, sinrs = _separated(scaled(xp.matmul(matched, signal), amplitude, xp), xp)
    return xp.cast(xp.matmul(inverse, matched), h), xp.cast(gains, phi), xp.cast(sinrs, phi)


def _separated(q: T, xp: ArrayOps) -> tuple[T, T, T]:
    """(I + Q)⁻¹, whose diagonal holds the mean squared errors; the gains; and the SINRs."""
    identity = xp.constant(np.eye(q.shape[-1]), q) + xp.zeros_like(q)
    inverse = xp.solve_positive(identity + q, identity)
    gains = xp.maximum(diagonal(xp.matmul(inverse, q), xp), 0.0)
    return inverse, gains, gains / diagonal(inverse, xp)


def _response(h: T, num_streams: int, phi: T, no: T | float, xp: ArrayOps) -> T:
    """Q."""
    phi, no = xp.double(phi), no if isinstance(no, float) else xp.double(no)
    if h.shape[-1] == num_streams:
        rows = adjoint(xp.double(h), xp)
        gram = xp.matmul_adjoint(rows, rows)
        noise = resolvable(no, sum_last(diagonal(gram, xp), xp), 1, xp)
        return scaled(gram, (phi / noise)[..., None, None], xp)
    if max(h.shape[-2], num_streams) > MOST_ROWS:
        signal, solved = _solved(h, num_streams, phi, no, xp)
        return scaled(xp.matmul(adjoint(signal, xp), solved), phi[..., None, None], xp)

    def unrolled(signal: T, jamming: T, phi: T, no: T | float) -> T:
        k, no = entries(jamming, xp), _thermal(signal, jamming, no, xp)
        pivots = [row[i].re * (1 - phi) + no for i, row in enumerate(k)]
        lower = [[x.scaled(1 - phi) for x in row[:i]] for i, row in enumerate(k)]
        columns = [list(column) for column in zip(*entries(signal, xp), strict=True)]
        eliminate(pivots, lower, *columns)
        weights = [phi / pivot for pivot in pivots]

        def entry(left: list[Complex[T]], right: list[Complex[T]]) -> T:
            terms = zip(left, right, weights, strict=True)
            total = reduce(Complex.__add__, (y.times_conj(x).scaled(w) for x, y, w in terms))
            return xp.complex(total.re, total.im)

        return xp.stack([xp.stack([entry(x, y) for y in columns], -1) for x in columns], -2)

    return xp.fused(unrolled)(*_parts(h, num_streams, xp), phi, no)


def _solved(h: T, num_streams: int, phi: T, no: T | float, xp: ArrayOps) -> tuple[T, T]:
    """G and K⁻¹G."""
    signal, jamming = _parts(h, num_streams, xp)
    thermal = _thermal(signal, jamming, no if isinstance(no, float) else xp.double(no), xp)
    covariance = scaled(jamming, 1 - xp.double(phi)[..., None, None], xp) + scaled(
        xp.constant(np.eye(h.shape[-2]), jamming), thermal[..., None, None], xp
    )
    return signal, xp.solve_positive(covariance, signal + xp.zeros_like(covariance[..., :1]))


def _parts(h: T, num_streams: int, xp: ArrayOps) -> tuple[T, T]:
    """G, and the covariance of artificial noise at full power."""
    signal, noise = xp.double(h[..., :num_streams]), xp.double(h[..., num_streams:])
    return signal, xp.matmul_adjoint(noise, noise) * (1 / max(noise.shape[-1], 1))


def _thermal(signal: T, jamming: T, no: T | float, xp: ArrayOps) -> T:
    total = sum_last(diagonal(jamming, xp) + sum_last(power(signal, xp), xp), xp)
    return resolvable(no, total, 1, xp)


def _stacked(sinrs: list[T], like: T, xp: ArrayOps) -> T:
    """Rounding can leave a mode that the receiver has too few antennas for just below 0."""
    return xp.cast(xp.maximum(xp.stack(sinrs, -1), 0.0), like)
