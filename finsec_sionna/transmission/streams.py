"""Several streams at one receiver, in double precision. Leading axes are batch axes.

With G the signal beams as received, and Σ the covariance of the artificial and the thermal noise,
all follows from the S × S matrix Q = φ·GᴴΣ⁻¹G.
"""

from __future__ import annotations

from typing import Generic, NamedTuple

import numpy as np

from ..backend.arithmetic import adjoint, diagonal, power, safe_sqrt, squared_norm, sum_last
from ..backend.jacobi import eigenvalues
from ..backend.protocol import ArrayOps, T
from .mmse import resolvable
from .unrolled import MOST_ROWS, Complex, eliminate, entries, inverse_trace


class Arrival(NamedTuple, Generic[T]):
    """G [..., R, S], and the covariance [..., R, R] of any artificial noise at full power."""

    signal: T
    jamming: T | None


def modes(arrival: Arrival[T], phi: T, no: T | float, xp: ArrayOps) -> T:
    """The eigenvalues of Q, falling: the SINRs [..., S] when all streams are decoded jointly."""
    return _eigenvalues(_response(arrival, phi, no, xp), phi, xp)


def predicted_modes(arrival: Arrival[T], errors: tuple[T, T], phi: T, no: float, xp: ArrayOps) -> T:
    """The `modes` that Alice expects of a receiver, from what arrives over her estimate of him.

    The estimate's error adds the mean powers `errors` = (e_s, e_n) of the signal and the noise to
    each antenna. So Σ gains (1 − φ)·e_n·I, and each mode φ·e_s·tr(Σ⁻¹)/S.
    """
    (signal, jamming), (stray_signal, stray_noise) = arrival, map(xp.double, errors)
    level = _thermal(signal, jamming, (1 - phi) * stray_noise + no, xp)
    size, streams = signal.shape[-2:]
    if jamming is None:
        trace = size / level
    elif size <= MOST_ROWS:

        def unrolled(jamming: T, phi: T, level: T) -> T:
            return inverse_trace(*_covariance(jamming, phi, level, xp))

        trace = xp.fused(unrolled)(jamming, phi, level)
    else:
        identity = xp.constant(np.eye(size), jamming)
        trace = sum_last(diagonal(_solved(Arrival(identity, jamming), phi, level, xp), xp), xp)
    return modes(arrival, phi, level, xp) + (phi * stray_signal * trace / streams)[..., None]


def gains_of_modes(signal: T, xp: ArrayOps) -> T:
    """The `modes` [..., 1, S] at φ = no = 1 of a G without artificial noise, or of a single row."""
    if 1 in signal.shape[-2:]:
        return xp.fused(lambda g: xp.barrier(squared_norm(g, xp)))(signal)[..., None, None]
    rows = adjoint(xp.double(signal), xp)
    return _eigenvalues(xp.matmul_adjoint(rows, rows), xp.real(signal), xp)[..., None, :]


def linear_sinrs(arrival: Arrival[T], phi: T, no: T | float, xp: ArrayOps) -> T:
    """The SINRs [..., S] behind a linear MMSE filter, to which the other streams are noise."""
    q = _response(arrival, phi, no, xp)
    if q.shape[-1] == 2:
        own, across = diagonal(q, xp), power(q[..., 0, 1], xp)
        return _stacked([own[..., s] - across / (1 + own[..., 1 - s]) for s in (0, 1)], phi, xp)
    return xp.cast(_separated(q, xp)[2], phi)


def linear_filter(arrival: Arrival[T], phi: T, no: T | float, xp: ArrayOps) -> tuple[T, T, T]:
    """The linear MMSE filter [..., S, R], and the gain and the SINR [..., S] of each output."""
    signal, solved = arrival.signal, _solved(arrival, phi, no, xp)
    amplitude = safe_sqrt(xp.double(phi), xp)[..., None, None]
    matched = xp.scale(adjoint(solved, xp), amplitude)
    inverse, gains, sinrs = _separated(xp.scale(xp.matmul(matched, signal), amplitude), xp)
    return xp.matmul(inverse, matched), xp.cast(gains, phi), xp.cast(sinrs, phi)


def _eigenvalues(q: T, like: T, xp: ArrayOps) -> T:
    """The eigenvalues of Q, largest first, in the precision of `like`."""
    if q.shape[-1] == 1:
        return xp.cast(xp.real(q[..., 0]), like)
    if q.shape[-1] > 2:
        return xp.cast(xp.maximum(eigenvalues(q, xp), 0.0), like)

    def of_two(q: T, like: T) -> T:
        first, last = xp.real(q[..., 0, 0]), xp.real(q[..., 1, 1])
        mean, half = (first + last) / 2, (first - last) / 2
        gap = safe_sqrt(half * half + power(q[..., 0, 1], xp), xp)
        return _stacked([mean + gap, mean - gap], like, xp)

    return xp.fused(of_two)(q, like)


def _separated(q: T, xp: ArrayOps) -> tuple[T, T, T]:
    """(I + Q)⁻¹, whose diagonal holds the mean squared errors; the gains; and the SINRs."""
    identity = xp.constant(np.eye(q.shape[-1]), q) + xp.zeros_like(q)
    inverse = xp.solve_positive(identity + q, identity)
    gains = xp.maximum(diagonal(xp.matmul(inverse, q), xp), 0.0)
    return inverse, gains, gains / diagonal(inverse, xp)


def _response(arrival: Arrival[T], phi: T, no: T | float, xp: ArrayOps) -> T:
    """Q."""
    phi, no = xp.double(phi), no if isinstance(no, float) else xp.double(no)
    signal, jamming = arrival
    if jamming is None or max(signal.shape[-2:]) > MOST_ROWS:
        solved = _solved(arrival, phi, no, xp)
        q = xp.matmul_adjoint(adjoint(signal, xp), adjoint(solved, xp))
        return xp.scale(q, phi[..., None, None])

    def unrolled(signal: T, jamming: T, phi: T, no: T | float) -> T:
        pivots, lower = _covariance(jamming, phi, _thermal(signal, jamming, no, xp), xp)
        columns = [list(column) for column in zip(*entries(signal, xp), strict=True)]
        eliminate(pivots, lower, *columns)
        weights = [phi / pivot for pivot in pivots]

        def entry(left: list[Complex[T]], right: list[Complex[T]]) -> T:
            terms = zip(left, right, weights, strict=True)
            first, *others = [y.times_conj(x).scaled(w) for x, y, w in terms]
            total = sum(others, first)
            return xp.complex(total.re, total.im)

        return xp.stack([xp.stack([entry(x, y) for y in columns], -1) for x in columns], -2)

    return xp.fused(unrolled)(signal, jamming, phi, no)


def _covariance(jamming: T, phi: T, no: T, xp: ArrayOps) -> tuple[list[T], list[list[Complex[T]]]]:
    """The diagonal and the lower part of Σ, entry by entry."""
    k = entries(jamming, xp)
    pivots = [row[i].re * (1 - phi) + no for i, row in enumerate(k)]
    return pivots, [[x.scaled(1 - phi) for x in row[:i]] for i, row in enumerate(k)]


def _solved(arrival: Arrival[T], phi: T, no: T | float, xp: ArrayOps) -> T:
    """Σ⁻¹G."""
    signal, jamming = arrival
    no = _thermal(signal, jamming, no if isinstance(no, float) else xp.double(no), xp)
    if jamming is None:
        return xp.scale(signal, 1 / no[..., None, None])
    thermal = xp.scale(xp.constant(np.eye(jamming.shape[-1]), jamming), no[..., None, None])
    covariance = xp.scale(jamming, 1 - xp.double(phi)[..., None, None]) + thermal
    return xp.solve_positive(covariance, signal + xp.zeros_like(covariance[..., :1]))


def _thermal(signal: T, jamming: T | None, no: T | float, xp: ArrayOps) -> T:
    total = squared_norm(signal, xp)
    if jamming is not None:
        total = total + sum_last(diagonal(jamming, xp), xp)
    return resolvable(no, total, 1, xp)


def _stacked(sinrs: list[T], like: T, xp: ArrayOps) -> T:
    """Rounding can leave a mode that the receiver has too few antennas for just below 0."""
    return xp.barrier(xp.cast(xp.maximum(xp.stack(sinrs, -1), 0.0), like))
