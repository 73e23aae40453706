"""The directions in which Bob hears Alice best: the right singular vectors of his channel."""

import numpy as np

from ..backend.protocol import ArrayOps, T
from ..link import check_streams
from .beam import diagonal, direction, power, safe_sqrt, scaled, squared_norm, sum_last

# Shares of the channel's power. The first is added unevenly to its modes, so that no two are equal.
_TIE_BREAK, _UNHEARD = 1e-12, 1e-10


def eigenbeams(h: T, num_streams: int, xp: ArrayOps) -> T:
    """Vᴴ [..., S, M] of channels [..., Nb, M]: orthonormal rows, the strongest first.

    A singular vector has no phase of its own. Here beam s reaches Bob's antenna s with phase 0, so
    that what he receives changes smoothly from subcarrier to subcarrier, and has no delay.
    """
    check_streams(num_streams, *h.shape[-2:])
    if h.shape[-2] == 1:
        return direction(h, xp)
    exact = xp.double(h)
    gram = xp.fused(lambda gram: _without_ties(gram, xp))(xp.matmul_adjoint(exact, exact))
    if h.shape[-2] == 2:
        combiners = xp.fused(lambda gram: _two_combiners(gram, xp))(gram)[..., :num_streams, :]
    else:
        vectors = xp.eigh(gram)[1]
        combiners = xp.fused(lambda vectors: _combiners(vectors, num_streams, xp))(vectors)
    return xp.cast(xp.fused(lambda rows: _orthonormal(rows, xp))(xp.matmul(combiners, exact)), h)


def _without_ties(gram: T, xp: ArrayOps) -> T:
    """Equal modes have no order, and no finite gradient."""
    step = _TIE_BREAK * sum_last(diagonal(gram, xp), xp)[..., None, None] + 1e-60
    return gram + scaled(xp.constant(np.diag(np.linspace(1, 0, gram.shape[-1])), gram), step, xp)


def _combiners(eigenvectors: T, num_streams: int, xp: ArrayOps) -> T:
    """Uᴴ [..., S, Nb] with a real diagonal, from columns in rising order."""
    columns = [eigenvectors[..., -1 - stream] for stream in range(num_streams)]
    return xp.stack([xp.conj(u) * _phase(u[..., s, None], xp) for s, u in enumerate(columns)], -2)


def _two_combiners(gram: T, xp: ArrayOps) -> T:
    """`_combiners` for two antennas. They are one rotation, which takes no iterations."""
    half, across = xp.real(gram[..., 0, 0] - gram[..., 1, 1]) / 2, gram[..., 0, 1]
    tilt = half / xp.sqrt(half * half + power(across, xp) + 1e-200)
    cosine, sine = (safe_sqrt(xp.maximum(x, 0.0) / 2, xp) for x in (1 + tilt, 1 - tilt))
    same, other = xp.cast(cosine, gram), scaled(_phase(across, xp), sine, xp)
    return xp.stack([xp.stack([same, other], -1), xp.stack([-xp.conj(other), same], -1)], -2)


def _phase(x: T, xp: ArrayOps) -> T:
    """x/|x|, and 1 for 0."""
    is_zero = xp.cast(power(x, xp) < 1e-200, xp.real(x))
    return scaled(x + xp.cast(is_zero, x), 1 / xp.sqrt(power(x, xp) + is_zero), xp)


def _orthonormal(rows: T, xp: ArrayOps) -> T:
    """By Gram–Schmidt. A stream beyond the channel's rank gets a fixed direction in its place."""
    streams, m = rows.shape[-2:]
    done = [direction(rows[..., :1, :], xp)]
    least = _UNHEARD * squared_norm(rows[..., :1, :], xp) + 1e-24
    for stream in range(1, streams):
        row = rows[..., stream : stream + 1, :]
        chirp = xp.constant(np.exp(1j * stream * np.arange(1, m + 1) ** 2), rows)
        row = xp.where((squared_norm(row, xp) > least)[..., None, None], row, chirp)
        for earlier in done:
            row = row - sum_last(row * xp.conj(earlier), xp)[..., None] * earlier
        done.append(direction(row, xp))
    return xp.concat(done, -2)
