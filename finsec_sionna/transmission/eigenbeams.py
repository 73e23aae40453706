"""The directions in which Bob hears Alice best: the right singular vectors of his channel."""

import numpy as np

from ..backend.arithmetic import diagonal, power, safe_sqrt, sum_last
from ..backend.jacobi import eigenvectors
from ..backend.protocol import ArrayOps, T
from ..link import check_streams
from .unrolled import is_small

# Shares of the channel's power. The first is added unevenly to its modes, so that no two are equal.
_TIE_BREAK, _UNHEARD = 1e-12, 1e-10


def direction_parts(h_bob: T, xp: ArrayOps, double: bool = False) -> tuple[T, T]:
    """The real and imaginary part of h_bob/‖h_bob‖, [..., 1, M]: the conjugate of the beam.

    A zero channel has no direction, and gets that of the first antenna.
    """
    re, im = xp.real(h_bob), xp.imag(h_bob)
    if double:
        re, im = xp.double(re), xp.double(im)
    square = sum_last(re * re + im * im, xp)[..., None]
    is_zero, norm = normalizer(square, xp)
    return (re + xp.constant(np.eye(1, h_bob.shape[-1]), square) * is_zero) * norm, im * norm


def normalizer(gain: T, xp: ArrayOps) -> tuple[T, T]:
    """What to add to the first entry of a channel of this gain, and what then to multiply it by."""
    is_zero = xp.cast(gain < 1e-24, gain)
    return is_zero, 1 / xp.sqrt(gain + is_zero)


def direction(h_bob: T, xp: ArrayOps) -> T:
    """`direction_parts` as one complex tensor."""
    return xp.complex(*direction_parts(h_bob, xp))


def eigenbeams(h: T, num_streams: int, xp: ArrayOps) -> tuple[T, T | None]:
    """Vᴴ [..., S, M] of channels [..., Nb, M]: orthonormal rows, the strongest first.

    With several antennas, their gains [..., 1, S] are found on the way, and returned too.

    A singular vector has no phase of its own. Here beam s reaches Bob's antenna s with phase 0, so
    that what he receives has no delay.
    A stream beyond the rank of the channel has no direction, and its row is 0.
    """
    check_streams(num_streams, *h.shape[-2:])
    if h.shape[-2] == 1:
        return direction(h, xp), None
    if h.shape[-2] == 2 and is_small(h, xp):
        return xp.fused(lambda h: _eigenbeams(h, num_streams, xp))(h)
    return _eigenbeams(h, num_streams, xp)


def without_jumps(rows: T, h: T, xp: ArrayOps) -> T:
    """The `eigenbeams` of `h`, mixed by a unitary matrix so that they change smoothly with `h`.

    Singular vectors jump where two swap their order, and where the phase of one is undefined. The
    space that they span does not. These beams depend on that space alone: beam s reaches Bob's
    antenna s with phase 0, and none of the antennas before it. Givens rotations get there.
    """
    streams, m = rows.shape[-2:]
    exact = xp.double(rows)
    both = xp.concat([exact, xp.matmul_adjoint(exact, xp.double(h[..., :streams, :]))], -1)
    beams = [both[..., s, :] for s in range(streams)]  # each with what the antennas get of it
    for s in range(streams):
        for later in range(s + 1, streams):
            own, other = beams[s], beams[later]
            turn = direction(xp.stack([own[..., m + s], other[..., m + s]], -1), xp)
            cosine, sine = turn[..., :1], turn[..., 1:]
            beams[s] = xp.conj(cosine) * own + xp.conj(sine) * other
            beams[later] = cosine * other - sine * own
    beams[-1] = beams[-1] * xp.conj(_phase(beams[-1][..., -1:], xp))
    return xp.cast(xp.stack(beams, -2)[..., :m], rows)


def _eigenbeams(h: T, num_streams: int, xp: ArrayOps) -> tuple[T, T]:
    exact = xp.double(h)
    gram = xp.fused(lambda gram: _without_ties(gram, xp))(xp.matmul_adjoint(exact, exact))
    if h.shape[-2] == 2:
        combiners = xp.fused(lambda gram: _two_combiners(gram, xp))(gram)[..., :num_streams, :]
    else:
        combiners = xp.fused(lambda gram: _combiners(gram, num_streams, xp))(gram)
    return xp.fused(lambda rows: _normalized(rows, xp))(xp.cast(xp.matmul(combiners, exact), h))


def _without_ties(gram: T, xp: ArrayOps) -> T:
    """Equal modes have no order, and no finite gradient."""
    step = _TIE_BREAK * sum_last(diagonal(gram, xp), xp)[..., None, None] + 1e-60
    return gram + xp.scale(xp.constant(np.diag(np.linspace(1, 0, gram.shape[-1])), gram), step)


def _combiners(gram: T, num_streams: int, xp: ArrayOps) -> T:
    """Uᴴ [..., S, Nb] with a real diagonal."""
    rows = eigenvectors(gram, xp)
    own = xp.stack([rows[..., s, s] for s in range(num_streams)], -1)
    return rows[..., :num_streams, :] * xp.conj(_phase(own, xp))[..., None]


def _two_combiners(gram: T, xp: ArrayOps) -> T:
    """`_combiners` for two antennas. They are one rotation, which takes no iterations."""
    half, across = xp.real(gram[..., 0, 0] - gram[..., 1, 1]) / 2, gram[..., 0, 1]
    tilt = xp.barrier(half / xp.sqrt(half * half + power(across, xp) + 1e-200))
    cosine, sine = (safe_sqrt(xp.maximum(x, 0.0) / 2, xp) for x in (1 + tilt, 1 - tilt))
    same, other = xp.cast(cosine, gram), xp.scale(_phase(across, xp), sine)
    return xp.stack([xp.stack([same, other], -1), xp.stack([-xp.conj(other), same], -1)], -2)


def _phase(x: T, xp: ArrayOps) -> T:
    """x/|x|, and 1 for 0."""
    is_zero = xp.cast(power(x, xp) < 1e-200, xp.real(x))
    return xp.scale(x + xp.cast(is_zero, x), 1 / xp.sqrt(power(x, xp) + is_zero))


def _normalized(rows: T, xp: ArrayOps) -> tuple[T, T]:
    """A dead channel has no directions, and gets those of the first antennas."""
    gains = xp.barrier(sum_last(power(rows, xp), xp))[..., None]
    is_dead, _ = normalizer(gains[..., :1, :], xp)
    is_heard = xp.cast(gains > _UNHEARD * gains[..., :1, :], gains) * (1 - is_dead)
    factor = xp.barrier(is_heard / xp.sqrt(gains + (1 - is_heard)))
    first_antennas = xp.constant(np.eye(rows.shape[-2], rows.shape[-1]), gains) * is_dead
    unit = xp.complex(xp.real(rows) * factor + first_antennas, xp.imag(rows) * factor)
    return unit, (gains * is_heard)[..., None, :, 0]
