"""Bob's and Eve's receivers. Both are unbiased MMSE estimators that know the precoder."""

import math
from typing import Any

from .. import _checks as check
from ..theory.beam import inner
from ..theory.eve import with_signal_share
from ..theory.mmse import mmse
from .base import Block, Inputs, Tensor, saveable, xp

# At a lower SINR the estimate is 0 and its variance 1e12: Sionna's demapper then gives LLRs of 0.
_MIN_SINR = 1e-12


class _Receiver(Block):
    _ANTENNAS: str | int

    def __init__(self, signal_share: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._signal_share = check.real("signal_share", signal_share, 0, 1)

    def call(
        self, y: Tensor, h: Tensor, h_bob: Tensor, power_fraction: Any, no: Any
    ) -> tuple[Tensor, Tensor]:
        inputs = Inputs(self._context)
        setting = self._setting(inputs, h, h_bob, power_fraction, no)
        return xp.fused(self._equalize)(inputs.complex("y", y, "B", "n", self._ANTENNAS), *setting)

    def sinr(self, h: Tensor, h_bob: Tensor, power_fraction: Any, no: Any) -> Tensor:
        """The SINR of each block, [B], without any symbols. It is 1/`no_eff`."""
        setting = self._setting(Inputs(self._context), h, h_bob, power_fraction, no)
        return xp.fused(lambda *args: self._solve(*args)[0])(*setting)

    def _setting(self, inputs: Inputs, h: Any, h_bob: Any, phi: Any, no: Any) -> list[Tensor]:
        h_bob = inputs.complex("h_bob", h_bob, "B", 1, "M")
        h = inputs.complex("h", h, "B", self._ANTENNAS, "M")
        return [h, h_bob, inputs.per_block("power_fraction", phi, 1), inputs.per_block("no", no)]

    def _solve(self, h: Tensor, h_bob: Tensor, phi: Tensor, no: Tensor) -> tuple[Any, Any, Any]:
        response, make_filter = mmse(h, h_bob, phi, no)
        return with_signal_share(phi * response, self._signal_share), response, make_filter

    def _equalize(
        self, y: Tensor, h: Tensor, h_bob: Tensor, phi: Tensor, no: Tensor
    ) -> tuple[Tensor, Tensor]:
        sinr, response, make_filter = self._solve(h, h_bob, phi, no)
        dark, ones = sinr < _MIN_SINR, xp.ones_like(sinr)
        bias = xp.where(dark, ones, response) * xp.sqrt(xp.where(dark, ones, phi * ones))
        bias *= math.sqrt(self._signal_share or 1)
        weights = xp.scale(make_filter(), xp.where(dark, 0 * ones, 1 / bias)[:, None])
        x_hat = inner(y, weights[:, None])
        no_eff = 1 / xp.where(dark, _MIN_SINR * ones, sinr)
        return x_hat, no_eff[:, None] * xp.ones_like(xp.real(x_hat))

    def _arguments(self) -> dict[str, Any]:
        return {"signal_share": self._signal_share}


@saveable
class MMSEEavesdropper(_Receiver):
    """Eve's best linear receiver. She knows both channels and the power split.

    With g = h·w and K the covariance of the artificial and thermal noise at her antennas, her SINR
    is αφ·gᴴK⁻¹g.

    Args:
        signal_share: The α of the precoder.

    Call arguments:
        y: What her antennas receive, [B, n, Me].
        h: Her channel, [B, Me, M].
        h_bob: The channel that Alice precoded for, [B, 1, M].
        power_fraction: φ, a number or [B].
        no: Her noise variance, a number or [B]. 0 is allowed.

    Returns:
        `x_hat` and its error variance `no_eff`, both [B, n], ready for Sionna's `Demapper`.
    """

    _ANTENNAS = "Me"


@saveable
class LegitimateReceiver(_Receiver):
    """Bob's receiver: `MMSEEavesdropper` with one antenna, so y is [B, n, 1] and h is [B, 1, M].

    Where `h` equals `h_bob` and α = 1, his SINR is φ‖h‖²/no. Where `h_bob` is only an estimate,
    artificial noise reaches him, and `no_eff` includes it.
    """

    _ANTENNAS = 1
