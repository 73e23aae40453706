"""What each user hears of his own codeword, and what everyone else hears of it.

A listener is taken to remove the other codewords, so only thermal and artificial noise disturb her.
Channels are [B, F, U, M] for the users and [B, K, F, Me, M] for the outside Eves.
"""

from typing import NamedTuple

import numpy as np

from ..backend.arithmetic import (
    adjoint,
    diagonal,
    power,
    squared_norm,
    sum_last,
    swap_last,
    times,
    trace_product,
)
from ..backend.protocol import ArrayOps, Tensor
from ..link import WiretapLink
from ..transmission import Beams, Heard, resolvable, solve


class OwnNoise(NamedTuple):
    """Any artificial noise, as the conjugated beams' `rows` [B, F, A, M] with their powers."""

    rows: Tensor

    def at(self, h: Tensor, xp: ArrayOps) -> Tensor:
        """What the channels [..., B, F, rx, M] receive of each beam, [..., B, F, rx, A]."""
        return xp.matmul_adjoint(h, self.rows)

    def share(self, covariance: Tensor, xp: ArrayOps) -> Tensor:
        """The mean power [B, F] at an antenna with this transmit covariance of mean diagonal 1."""
        return trace_product(times(self.rows, covariance, xp), self.rows, xp)


class NullSpaceNoise(NamedTuple):
    """The noise scale·(I − servedᴴ·nulling), with the methods of `OwnNoise`, and never formed.

    Attributes:
        served, nulling: The channels H of the users who are served, and (HHᴴ)⁻¹·H: [B, F, k, M].
        scale: [B, F, 1, 1].
    """

    served: Tensor
    nulling: Tensor
    scale: Tensor

    def at(self, h: Tensor, xp: ArrayOps) -> Tensor:
        spanned = xp.matmul(xp.matmul_adjoint(h, self.served), self.nulling)
        return xp.fused(lambda h, x, scale: xp.scale(h - x, scale))(h, spanned, self.scale)

    def share(self, covariance: Tensor, xp: ArrayOps) -> Tensor:
        def rest(heard: Tensor, served: Tensor, scale: Tensor) -> Tensor:
            outside = served.shape[-1] - trace_product(heard, served, xp)
            return xp.maximum(outside, 0.0) * (scale * scale)[..., 0, 0]

        return xp.fused(rest)(times(self.nulling, covariance, xp), self.served, self.scale)


class UserBeams(NamedTuple):
    """The beams of a batch, in double precision. Their powers add up to at most 1.

    Attributes:
        signal: The conjugated beams as rows [B, F, U, M], with zeros for a user who is not served.
        noise: `None` without artificial noise.
    """

    signal: Tensor
    noise: OwnNoise | NullSpaceNoise | None

    def powers(self, xp: ArrayOps) -> Tensor:
        """Each user's share of the power, [B, U]."""
        return xp.sum(sum_last(power(self.signal, xp), xp), 1) / self.signal.shape[1]

    def columns(self, xp: ArrayOps) -> Beams:
        """The beams as matrices [B, F, M, U] and [B, F, M, A]."""
        identity = xp.constant(np.eye(self.signal.shape[-1]), self.signal)
        return Beams(adjoint(self.signal, xp), self.noise and self.noise.at(identity, xp))


class AtUsers(NamedTuple):
    """What reaches the users.

    Attributes:
        codewords: The power at which each user receives each codeword, [B, F, user, codeword].
        jamming: The power of the artificial noise at each user, [B, F, U].
        overheard: The SINR of each user's codeword at the others, [B, U, listener, F], or `None`
            if they are trusted. Colluding users are one listener.
    """

    codewords: Tensor
    jamming: Tensor
    overheard: Tensor | None

    def own_sinrs(self, no: float, xp: ArrayOps, is_sent: Tensor | None = None) -> Tensor:
        """Each user's SINRs [B, U, F], if all codewords are sent or those with 1 in `is_sent`."""
        size = self.codewords.shape[-1]
        heard = self.codewords if is_sent is None else self.codewords * is_sent[:, None, None]
        own = xp.constant(np.eye(size), heard)
        signal, interference = (sum_last(heard * mask, xp) for mask in (own, 1 - own))
        return swap_last(signal / (interference + self.jamming + no), xp)


def at_users(h: Tensor, beams: UserBeams, no: float, other_users: str, xp: ArrayOps) -> AtUsers:
    h = xp.double(h)
    signal = xp.matmul_adjoint(h, beams.signal)
    noise = beams.noise and beams.noise.at(h, xp)
    others = 1 - np.eye(h.shape[-2])

    def powers(signal: Tensor, noise: Tensor | None) -> AtUsers:
        codewords = power(signal, xp)
        jamming = 0 * codewords[..., 0] if noise is None else sum_last(power(noise, xp), xp)
        if other_users != "curious":
            return AtUsers(codewords, jamming, None)
        alone = codewords * xp.constant(others, jamming) / (jamming[..., None] + no)
        return AtUsers(codewords, jamming, xp.transpose(alone, (0, 3, 2, 1)))

    received = xp.fused(powers)(signal, noise)
    if other_users != "colluding":
        return received
    pooled = _pooled(signal * xp.constant(others, signal), noise, no, xp)
    return received._replace(overheard=swap_last(pooled, xp)[:, :, None])


def at_eves(h: Tensor, beams: UserBeams, no: float, xp: ArrayOps) -> Tensor:
    """The SINRs [B, U, K, F] of each codeword behind each outside Eve's MMSE filter."""
    h = xp.transpose(xp.double(h), (1, 0, 2, 3, 4))  # so that the beams hold for all Eves
    signal = xp.matmul_adjoint(h, beams.signal)
    level = resolvable(no, squared_norm(h, xp), 1, xp)[..., None]
    if beams.noise is None:
        sinrs = xp.sum(power(signal, xp), -2) / level
    elif h.shape[-2] == 1:
        jamming = sum_last(power(beams.noise.at(h, xp), xp), xp)
        sinrs = power(signal[..., 0, :], xp) / (jamming + level)
    else:
        inverse = _inverse_covariance(beams.noise.at(h, xp), level, xp)
        sinrs = xp.sum(xp.real(xp.matmul(inverse, signal) * xp.conj(signal)), -2)
    return xp.transpose(xp.maximum(sinrs, 0.0), (1, 3, 0, 2))


def heard(
    link: WiretapLink, users: AtUsers, eves: Tensor, xp: ArrayOps, is_sent: Tensor | None = None
) -> Heard[Tensor]:
    """The SINRs [B, U, F] of the users, and [B, U, listener, F] of all who listen to each.

    On flat fading only the strongest listener counts, and the others are left out.
    """
    listeners = eves if users.overheard is None else xp.concat([eves, users.overheard], 2)
    if listeners.shape[-1] == 1:
        listeners = xp.amax(listeners, 2)[:, :, None]
    return Heard(users.own_sinrs(link.no_bob, xp, is_sent), listeners)


def _pooled(signal: Tensor, noise: Tensor | None, no: float, xp: ArrayOps) -> Tensor:
    """The SINRs [B, F, U] of each codeword at an MMSE filter over all users but its own.

    `signal` has zeros where a user meets his own codeword. With Σ the covariance of the noise at
    all users, leaving out user u makes the SINR gᴴΣ⁻¹g − |(Σ⁻¹g)_u|²/(Σ⁻¹)_uu.
    """
    if noise is None:
        return xp.sum(power(signal, xp), -2) / no
    level = resolvable(no, squared_norm(noise, xp), 1, xp)[..., None]
    inverse = _inverse_covariance(noise, level, xp)
    solved = xp.matmul(inverse, signal)
    own = xp.sum(power(solved, xp) * xp.constant(np.eye(signal.shape[-1]), level), -2)
    whole = xp.sum(xp.real(solved * xp.conj(signal)), -2)
    return xp.maximum(whole - own / diagonal(inverse, xp), 0.0)


def _inverse_covariance(noise: Tensor, level: Tensor, xp: ArrayOps) -> Tensor:
    """(noise·noiseᴴ + level·I)⁻¹, for a `level` [..., 1]."""
    return inverse_with_diagonal(xp.matmul_adjoint(noise, noise), level, xp)


def inverse_with_diagonal(gram: Tensor, added: Tensor, xp: ArrayOps) -> Tensor:
    """The inverse of a positive semidefinite matrix, once `added` [..., row] is on its diagonal."""
    identity = xp.constant(np.eye(gram.shape[-1]), gram)
    matrix = gram + xp.scale(identity, added[..., None])
    return solve(matrix, identity + xp.zeros_like(matrix), xp)
