"""The rules that give a downlink's beams: regularized zero-forcing, or a user's own."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..backend.arithmetic import adjoint, diagonal, inverse_root, power, sum_last, trace_product
from ..backend.protocol import ArrayOps, Tensor
from ..beamforming.certified import CertifiedBeamformer
from ..common.records import stored_as
from ..link import WiretapLink
from .reception import NullSpaceNoise, OwnNoise, UserBeams, inverse_with_diagonal
from .selection import Selection

_LEAST_RIDGE = 1e-9  # of a user's gain, so that two equal channels leave a matrix with an inverse


@stored_as("ZeroForcing")
@dataclass(frozen=True, eq=False)
class ZeroForcing:
    """Beams ∝ Hᴴ·(HHᴴ + α·I)⁻¹ of equal power, for the channels H of the k users who are served.

    The artificial noise fills the directions that H leaves. If there are none, the users get all
    power, unless the link fixes the split.

    Attributes:
        split: The users' share of the power.
        regularization: α over k times the users' noise variance.
        selection: What chooses the users of each block; `None` serves them all.
    """

    link: WiretapLink
    split: float
    regularization: float
    selection: Selection | None = None

    def __call__(self, h_estimate: Tensor, xp: ArrayOps) -> UserBeams:
        """The beams for channels [B, F, U, M]."""
        h = xp.double(h_estimate)
        if self.selection is None:
            return self._for_all(h, xp)
        xp.prepare(self, "_splits")
        picks = self.selection(h, self._splits, xp)[:, None]
        picks = xp.complex(picks, 0 * picks)
        signal, noise = self._for_all(xp.matmul(picks, h), xp)
        return UserBeams(xp.matmul(adjoint(picks, xp), signal), noise)

    @property
    def in_words(self) -> str:
        whom = "all users" if self.selection is None else "the users chosen for each block"
        kind = f"regularized (by {self.regularization:g}) " * bool(self.regularization)
        return f"The beams are {kind}zero-forcing to {whom}"

    def check_unchanged(self) -> None:
        """Only a user's own beams can change."""

    @property
    def _full_split(self) -> float:
        """The users' share when they leave no direction for the noise."""
        return self.link.power_fraction or 1.0

    @cached_property
    def _splits(self) -> list[float]:
        """The share of 1, 2, ... users together."""
        counts = range(1, len(self.selection.hidden) + 1 if self.selection else 0)
        return [self.split if k < self.link.num_tx_ant else self._full_split for k in counts]

    def _for_all(self, h: Tensor, xp: ArrayOps) -> UserBeams:
        """The beams to each row of `h` that is not all zeros."""
        gram = xp.matmul_adjoint(h, h)
        gains = diagonal(gram, xp)
        is_live = xp.cast(gains > 1e-30, gains)
        ridge, count = _LEAST_RIDGE * gains + (1 - is_live), sum_last(is_live, xp)[..., None]
        alpha = self.regularization * self.link.no_bob * count
        rows = xp.matmul(inverse_with_diagonal(gram, ridge + alpha, xp), h)
        split, noise = self.split, None
        if split < 1:
            nulling = rows
            if self.regularization:
                nulling = xp.matmul(inverse_with_diagonal(gram, ridge, xp), h)
            scale, split = xp.fused(lambda x, y: self._noise(x, y, xp))(h, nulling)
            noise = NullSpaceNoise(h, nulling, scale)

        def scaled(rows: Tensor, share: Tensor) -> Tensor:
            unit = inverse_root(sum_last(power(rows, xp), xp), xp)[..., 0]
            return xp.scale(rows, unit * xp.sqrt(share)[..., None] * is_live[..., None])

        return UserBeams(xp.fused(scaled)(rows, split / xp.maximum(count, 1.0)), noise)

    def _noise(self, h: Tensor, nulling: Tensor, xp: ArrayOps) -> tuple[Tensor, Any]:
        """The scale of the noise, and the users' share [B, F, 1]."""
        directions = self.link.num_tx_ant - trace_product(nulling, h, xp)
        scale = inverse_root(directions, xp, 0.5)
        is_full = xp.cast(scale[..., 0] <= 0, scale)
        split = self.split + (self._full_split - self.split) * is_full
        return scale * (1 - self.split) ** 0.5, split


@stored_as("CertifiedPrecoder")
@dataclass(frozen=True, eq=False)
class CertifiedPrecoder(CertifiedBeamformer):
    """A user's beamformer with a signal beam for each user, of whom there may be more than M."""

    _IS_FOR_USERS = True


@stored_as("OwnPrecoding")
@dataclass(frozen=True, eq=False)
class OwnPrecoding:
    """A user's beams. All signal beams together get the share `split`, and the noise the rest."""

    beamformer: CertifiedPrecoder
    split: float
    in_words = "The beams are your own"

    def __call__(self, h_estimate: Tensor, xp: ArrayOps) -> UserBeams:
        signal, noise = self.beamformer(h_estimate, xp).beams(xp)
        signal = adjoint(xp.double(signal), xp) * self.split**0.5
        if noise is None or self.split == 1:
            return UserBeams(signal, None)
        return UserBeams(signal, OwnNoise(adjoint(xp.double(noise), xp) * (1 - self.split) ** 0.5))

    def check_unchanged(self) -> None:
        self.beamformer.check_unchanged()


Precoder = ZeroForcing | OwnPrecoding
