"""The base of Bob's and Eve's receivers: unbiased MMSE estimators that know the precoder."""

from typing import Any

from ..backend.active import xp
from ..backend.inputs import Inputs
from ..backend.protocol import Tensor, TensorLike
from ..common import checks as check
from ..design.base import BaseDesign
from ..theory.eve import with_signal_share
from ..theory.mmse import fused_if_small, mmse
from ..theory.signals import as_received, equalize
from .base import traceable
from .beamformed import Beamformed
from .beamformer import antennas_of


class Receiver(Beamformed):
    _ANTENNAS: str | int

    def __init__(
        self,
        signal_share: float = 1.0,
        *,
        beamformer: Any = None,
        design: BaseDesign | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(beamformer, design, **kwargs)
        self._signal_share = check.real("signal_share", signal_share, 0, 1)

    def call(
        self,
        y: TensorLike,
        h: TensorLike,
        h_bob: TensorLike,
        power_fraction: TensorLike,
        no: TensorLike,
    ) -> tuple[Tensor, Tensor]:
        inputs = Inputs(self._context, **antennas_of(self._beamform))
        h_bob, h, y = inputs.signals(
            h_bob=(h_bob, (1, "M")), h=(h, (self._ANTENNAS, "M")), y=(y, ("n", self._ANTENNAS))
        )
        h, h_bob = as_received(h, h_bob, self._beams(h_bob, power_fraction), xp)
        return fused_if_small(self._equalize, h, xp)(
            y, h, h_bob, *_levels(inputs, power_fraction, no)
        )

    @traceable
    def sinr(
        self, h: TensorLike, h_bob: TensorLike, power_fraction: TensorLike, no: TensorLike
    ) -> Tensor:
        """The SINR of each block, [B], without any symbols. It is 1/`no_eff`."""
        inputs = Inputs(self._context, **antennas_of(self._beamform))
        h_bob, h = inputs.signals(h_bob=(h_bob, (1, "M")), h=(h, (self._ANTENNAS, "M")))
        h, h_bob = as_received(h, h_bob, self._beams(h_bob, power_fraction), xp)
        return fused_if_small(self._sinr, h, xp)(h, h_bob, *_levels(inputs, power_fraction, no))

    def _sinr(self, h: Tensor, h_bob: Tensor, phi: Tensor, no: Tensor) -> Tensor:
        return with_signal_share(phi * mmse(h, h_bob, phi, no, xp).response, self._signal_share)

    def _equalize(
        self, y: Tensor, h: Tensor, h_bob: Tensor, phi: Tensor, no: Tensor
    ) -> tuple[Tensor, Tensor]:
        return equalize(y, h, h_bob, phi, no, self._signal_share, xp)

    def _arguments(self) -> dict[str, object]:
        return {**super()._arguments(), "signal_share": self._signal_share}


def _levels(inputs: Inputs, power_fraction: TensorLike, no: TensorLike) -> tuple[Tensor, Tensor]:
    return inputs.per_block("power_fraction", power_fraction, 1), inputs.per_block("no", no)
