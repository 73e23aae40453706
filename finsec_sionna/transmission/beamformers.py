"""Our own beamformers, as the formulas call them. Leading axes are batch axes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..backend.arithmetic import adjoint, inverse_root, of_unit_norm, squared_norm, times
from ..backend.protocol import ArrayOps, Tensor
from ..common.checks import Array, InputError
from ..common.records import stored_as
from ..theory.numerics import hermitian_root
from ..theory.table import Constant
from .eigenbeams import eigenbeams, without_jumps
from .precoding import (
    DirectBeam,
    Expectations,
    FactoredBeams,
    Precoding,
    is_nearly_singular,
    matched_beams,
)
from .unrolled import solve

NEEDS_EVE_ESTIMATE = (
    "h_eve_estimate must be given, since the design or its beamformer was made for an estimate of "
    "Eve; a WiretapChannel has one with eve_csi_error, or with h_eve_estimate in its source or "
    "samples"
)


class Beamformer:
    """A rule that gives Alice's beams from her estimate of Bob's channel.

    One that `sees_subcarriers` may make the beams of one subcarrier depend on the others.
    """

    sees_subcarriers = True

    def __call__(self, h_estimate: Tensor, xp: ArrayOps) -> Precoding:
        """The beams for channels [..., Nb, M]."""
        raise NotImplementedError

    def informed(self, h_estimate: Tensor, eve_estimate: Tensor, xp: ArrayOps) -> Precoding:
        """The beams if Alice also has an estimate [..., K, Me, M] of the Eves. Most ignore it."""
        return self(h_estimate, xp)

    def beams_for(self, estimates: Sequence[Tensor], xp: ArrayOps) -> Precoding:
        """The beams for Bob's estimate and perhaps the Eves', which they pass on to the policy."""
        if len(estimates) == 1:
            return self(estimates[0], xp)
        beams = self.informed(estimates[0], estimates[1], xp)
        return beams._replace(eve_estimate=_all_antennas(estimates[1], xp))

    @property
    def antennas(self) -> dict[str, int]:
        """The sizes among Nb and M that the beamformer is made for, by their names."""
        return {}

    @property
    def in_words(self) -> str | None:
        """The beams' name in a design's summary; `None` for every layer's default beams."""
        return "your own"

    @property
    def may_jump(self) -> bool:
        """Whether it is known to give very different beams for some nearly equal channels."""
        return False

    @property
    def smoothed(self) -> "Beamformer":
        """The beamformer without such jumps. Joint decoding of all streams hears no change."""
        return self

    def check_unchanged(self) -> None:
        """Raise if it gives other beams than it did when it was certified."""


class _OnEigenbeams(Beamformer):
    """A dataclass whose beams start from Bob's strongest directions V."""

    num_streams: int
    smooth: bool
    sees_subcarriers = False

    @property
    def may_jump(self) -> bool:
        return self.num_streams > 1 and not self.smooth

    @cached_property
    def smoothed(self) -> Beamformer:
        return replace(self, smooth=True) if self.may_jump else self  # type: ignore[type-var]

    def _directions(self, h: Tensor, xp: ArrayOps) -> tuple[Tensor, Tensor | None]:
        rows, gains = eigenbeams(h, self.num_streams, xp)
        is_mixed = self.smooth and self.num_streams > 1
        return without_jumps(rows, h, xp) if is_mixed else rows, gains


@stored_as("Matched")
@dataclass(frozen=True)
class Matched(_OnEigenbeams):
    """signal ∝ V and noise ∝ I − VVᴴ, for Bob's strongest directions V."""

    num_streams: int = 1
    smooth: bool = False

    def __call__(self, h_estimate: Tensor, xp: ArrayOps) -> Precoding:
        if h_estimate.shape[-2] == self.num_streams == 1:
            return DirectBeam(h_estimate)
        return matched_beams(h_estimate, *self._directions(h_estimate, xp), xp)

    @property
    def in_words(self) -> str | None:
        return "matched" if self.num_streams > 1 else None


@stored_as("Steering")
@dataclass(frozen=True, eq=False)
class Steering(_OnEigenbeams):
    """signal ∝ (I + avoidance·R)⁻¹·V and noise ∝ (I − VVᴴ)·R^½, for Bob's strongest directions V.

    Attributes:
        covariance: Eve's transmit covariance R, with a mean diagonal of 1.
    """

    covariance: Array
    avoidance: float
    num_streams: int = 1
    smooth: bool = False

    def __call__(self, h_estimate: Tensor, xp: ArrayOps) -> Precoding:
        xp.prepare(self, "_matrices")
        xp.prepare(self, "_needs_double")
        factors: Callable[[Tensor], tuple[Tensor, ...]] = partial(self._factors, xp=xp)
        factors = xp.fused(factors) if h_estimate.shape[-2] == 1 else factors
        return FactoredBeams(h_estimate, *factors(h_estimate))

    @property
    def antennas(self) -> dict[str, int]:
        return {"M": len(self.covariance)}

    @property
    def in_words(self) -> str:
        return f"steered (avoidance {self.avoidance:g})"

    def _factors(self, h_estimate: Tensor, xp: ArrayOps) -> tuple[Tensor, ...]:
        """The fields of `FactoredBeams` from `rows` on."""
        streams, m = self.num_streams, len(self.covariance)
        exact, rows = self._bobs_rows(h_estimate, xp)
        leaning, root, rest = self._matrices
        signal = of_unit_norm(times(rows, leaning.like(rows, xp), xp), xp)
        if streams == m:
            return (signal,)
        # The noise's squared norm is tr R − tr VᴴRV. For one stream that needs no difference.
        if streams == 1:
            square = squared_norm(times(rows, rest.like(rows, xp), xp), xp)
        else:
            square = m - squared_norm(times(exact, root.like(exact, xp), xp), xp)
        # Where all of Eve's power lies along Bob's directions, no noise can reach her.
        scale = xp.cast(inverse_root(square, xp, 1e-10), xp.real(rows))
        return signal, root.like(rows, xp), scale, rows

    def _bobs_rows(self, h_estimate: Tensor, xp: ArrayOps) -> tuple[Tensor, Tensor]:
        """Vᴴ as exactly as it was found, and in the precision that the beams are to have."""
        is_exact = self.num_streams > 1 or self._needs_double
        exact, _ = self._directions(xp.double(h_estimate) if is_exact else h_estimate, xp)
        return exact, exact if self._needs_double else xp.cast(exact, h_estimate)

    @cached_property
    def _needs_double(self) -> bool:
        """Where Eve lies almost along Bob, the noise is a small difference of large terms."""
        return is_nearly_singular(self.covariance)

    @cached_property
    def _matrices(self) -> list[Constant]:
        covariance, identity = self.covariance, np.eye(len(self.covariance))
        leaning = np.linalg.inv(identity + self.avoidance * covariance) * (1 + self.avoidance)
        rest = np.trace(covariance) * identity - covariance
        return [Constant(x) for x in (leaning, hermitian_root(covariance), hermitian_root(rest))]


@stored_as("InformedSteering")
@dataclass(frozen=True, eq=False)
class InformedSteering(Steering):
    """`Steering` with a covariance R = ĤᴴĤ + C for each block, from an estimate Ĥ of the Eves.

    Attributes:
        covariance: C, the covariance of the estimate's error. R has a mean diagonal of 1.
        weight: What Alice's estimate is multiplied by, to give Ĥ on that scale.
    """

    weight: float = 1.0

    def __call__(self, h_estimate: Tensor, xp: ArrayOps) -> Precoding:
        raise InputError(NEEDS_EVE_ESTIMATE)

    def informed(self, h_estimate: Tensor, eve_estimate: Tensor, xp: ArrayOps) -> Precoding:
        xp.prepare(self, "_matrices")
        xp.prepare(self, "_needs_double")
        bobs_rows: Callable[[Tensor], Sequence[Tensor]] = partial(self._bobs_rows, xp=xp)
        _, rows = (xp.fused(bobs_rows) if h_estimate.shape[-2] == 1 else bobs_rows)(h_estimate)
        eve = xp.cast(_all_antennas(eve_estimate, xp), rows) * self.weight
        signal = xp.fused(partial(of_unit_norm, xp=xp))(self._leaning(rows, eve, xp))
        if self.num_streams == len(self.covariance):
            return FactoredBeams(h_estimate, signal)
        # The noise is (I − VVᴴ)·[C^½, Ĥᴴ], since that matrix is a root of R too.
        root = self._matrices[1].like(rows, xp)

        def factor(eve: Tensor, *on_bob: Tensor) -> Tensor:
            """1 over the noise's norm: that of both parts, less what would have reached Bob."""
            whole = squared_norm(root, xp) + squared_norm(eve, xp)
            return inverse_root(whole - sum(squared_norm(x, xp) for x in on_bob), xp, 1e-10)

        scale = xp.fused(factor)(eve, times(rows, root, xp), xp.matmul_adjoint(rows, eve))
        return FactoredBeams(h_estimate, signal, root, scale, rows, aimed=eve)

    @property
    def in_words(self) -> str:
        return f"steered by the estimate of Eve (avoidance {self.avoidance:g})"

    def _leaning(self, rows: Tensor, eve: Tensor, xp: ArrayOps) -> Tensor:
        """Vᴴ·(I + avoidance·R)⁻¹, up to a factor.

        With L = (1 + avoidance)·(I + avoidance·C)⁻¹ and a = avoidance/(1 + avoidance), Woodbury's
        identity makes it Vᴴ·L − a·Vᴴ·L·Ĥᴴ·(I + a·Ĥ·L·Ĥᴴ)⁻¹·Ĥ·L. L is the same for all blocks, so
        the matrix to solve has only a row for each of the Eves' antennas. If those are as many as
        Alice's, her own M × M matrix is the smaller one.
        """
        (antennas, m), avoidance = eve.shape[-2:], self.avoidance
        if antennas >= m:
            columns = adjoint(xp.double(eve), xp)
            fixed = xp.constant(np.eye(m) + avoidance * self.covariance, columns)
            matrix = fixed + xp.matmul_adjoint(columns, columns) * avoidance
            solved = solve(matrix, adjoint(xp.double(rows), xp), xp)
            return xp.cast(adjoint(solved, xp), rows)
        leaning, share = self._matrices[0].like(rows, xp), avoidance / (1 + avoidance)
        his, hers = times(rows, leaning, xp), times(eve, leaning * share, xp)
        matrix = xp.matmul_adjoint(hers, eve) + xp.constant(np.eye(antennas), eve)
        solved = solve(matrix, xp.matmul_adjoint(eve, his), xp)
        return his - xp.matmul(adjoint(solved, xp), hers)


def _all_antennas(eve_estimate: Tensor, xp: ArrayOps) -> Tensor:
    """[..., K, Me, M] as [..., K·Me, M]."""
    eves, antennas, m = eve_estimate.shape[-3:]
    return xp.reshape(eve_estimate, (*xp.shape(eve_estimate)[:-3], eves * antennas, m))


@stored_as("WithoutBeams")
@dataclass(frozen=True)
class WithoutBeams(Beamformer):
    """Stands in where a user gives the SINRs. It takes what Alice expects of them, [..., F, 2].

    Unless she `knows_eve`, she expects the same of Eve in every block.
    """

    knows_eve: bool

    def __call__(self, h_estimate: Tensor, xp: ArrayOps) -> Precoding:
        expected = h_estimate[..., None, :]
        ones = xp.ones_like(expected[..., :1])
        known = expected if self.knows_eve else xp.concat([expected[..., :1], ones], -1)
        return Expectations(xp.complex(ones, 0 * ones), known)

    @property
    def in_words(self) -> None:
        return None
