"""Our own beamformers, as the formulas call them. Leading axes are batch axes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ..backend.protocol import ArrayOps, T, Tensor
from ..common.checks import Array
from ..common.records import stored_as
from .beam import scaled, squared_norm
from .eigenbeams import eigenbeams
from .precoding import Precoding, inverse_root, times
from .table import Constant


class Beamform(Protocol):
    """A beamformer, as the formulas call it. Where one is optional, `None` is the paper's."""

    def __call__(self, h_estimate: Tensor, xp: ArrayOps, /) -> Precoding:
        """For channels [..., Nb, M]."""


@stored_as("Matched")
@dataclass(frozen=True)
class Matched:
    """signal ∝ V and noise ∝ I − VVᴴ, for Bob's strongest directions V."""

    num_streams: int = 1

    def __call__(self, h_estimate: T, xp: ArrayOps) -> Precoding:
        rows = eigenbeams(h_estimate, self.num_streams, xp)
        return xp.fused(lambda rows: self._precoding(rows, xp))(rows)

    def _precoding(self, rows: T, xp: ArrayOps) -> Precoding:
        m, heard = rows.shape[-1], squared_norm(rows, xp)  # the streams that have a direction
        signal = scaled(rows, inverse_root(heard, xp), xp)
        if self.num_streams == m:
            return Precoding(signal)
        return Precoding(signal, None, inverse_root(m - heard, xp), rows)


@stored_as("Steering")
@dataclass(frozen=True, eq=False)
class Steering:
    """signal ∝ (I + avoidance·R)⁻¹·V and noise ∝ (I − VVᴴ)·R^½, for Bob's strongest directions V.

    Attributes:
        covariance: Eve's transmit covariance R, with a mean diagonal of 1.
    """

    covariance: Array
    avoidance: float
    num_streams: int = 1

    def __call__(self, h_estimate: T, xp: ArrayOps) -> Precoding:
        xp.prepare(self, "_matrices")
        if h_estimate.shape[-2] == 1:
            return xp.fused(lambda h: self._precoding(h, xp))(h_estimate)
        return self._precoding(h_estimate, xp)

    def _precoding(self, h_estimate: T, xp: ArrayOps) -> Precoding:
        streams, m = self.num_streams, len(self.covariance)
        exact = eigenbeams(xp.double(h_estimate) if streams > 1 else h_estimate, streams, xp)
        rows = xp.cast(exact, h_estimate)
        leaning, root, rest = self._matrices
        signal = times(rows, leaning.like(rows, xp), xp)
        signal = scaled(signal, inverse_root(squared_norm(signal, xp), xp), xp)
        if streams == m:
            return Precoding(signal)
        # The noise's squared norm is tr R − tr VᴴRV. For one stream that needs no difference.
        if streams == 1:
            square = squared_norm(times(rows, rest.like(rows, xp), xp), xp)
        else:
            square = m - squared_norm(times(exact, root.like(exact, xp), xp), xp)
        # Where all of Eve's power lies along Bob's directions, no noise can reach her.
        scale = xp.cast(inverse_root(square, xp, 1e-10), xp.real(rows))
        return Precoding(signal, root.like(rows, xp), scale, rows)

    @cached_property
    def _matrices(self) -> list[Constant]:
        covariance, identity = self.covariance, np.eye(len(self.covariance))
        leaning = np.linalg.inv(identity + self.avoidance * covariance) * (1 + self.avoidance)
        rest = np.trace(covariance) * identity - covariance
        return [Constant(x) for x in (leaning, hermitian_root(covariance), hermitian_root(rest))]


def matched(num_streams: int) -> Matched | None:
    return Matched(num_streams) if num_streams > 1 else None


def beams_for(beamformer: Beamform | None, h_estimate: Tensor, xp: ArrayOps) -> Precoding | None:
    """`None` for the paper's link, whose own formulas are a short cut that never forms them."""
    if beamformer is None and h_estimate.shape[-2] == 1:
        return None
    return (beamformer or Matched())(h_estimate, xp)


def hermitian_root(matrix: Array) -> Array:
    """Of a positive semidefinite matrix, which may be singular."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.conj().T
