"""The base of Bob's and Eve's receivers: unbiased MMSE estimators that know the precoder."""

from typing import Any

from ..backend.active import xp
from ..backend.inputs import Inputs
from ..backend.protocol import Tensor, TensorLike
from ..common import checks as check
from ..design.base import BaseDesign
from ..theory.eve import with_signal_share
from ..theory.mmse import fused_if_small
from ..theory.signals import as_received, equalize, sinrs
from .base import traceable
from .beamformed import Beamformed
from .beamformer import bobs_channel


class Receiver(Beamformed):
    _ANTENNAS: str  # the name of their axis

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
        inputs, h_bob = Inputs(self._context), self._precoded_for(h_bob)
        h_bob, h, y = inputs.signals(
            h_bob=(h_bob, ("Nb", "M")), h=(h, (self._ANTENNAS, "M")), y=(y, ("n", self._ANTENNAS))
        )
        h, h_bob, streams = self._behind_beams(h, h_bob, power_fraction)

        def run(
            y: Tensor, h: Tensor, h_bob: Tensor, phi: Tensor, no: Tensor
        ) -> tuple[Tensor, Tensor]:
            x_hat, no_eff = equalize(y, h, h_bob, phi, no, self._signal_share, streams, xp)
            return (x_hat, no_eff) if streams > 1 else (x_hat[..., 0], no_eff[..., 0])

        return fused_if_small(run, h, xp)(y, h, h_bob, *_levels(inputs, power_fraction, no))

    @traceable
    def sinr(
        self, h: TensorLike, h_bob: TensorLike, power_fraction: TensorLike, no: TensorLike
    ) -> Tensor:
        """The SINR of each block, [B], without any symbols. It is 1/`no_eff`.

        With several streams it gives the modes, [B, S], highest first: the SINRs of a receiver that
        decodes all streams jointly. Their capacities add up to more than those of 1/`no_eff`.
        """
        inputs, h_bob = Inputs(self._context), self._precoded_for(h_bob)
        h_bob, h = inputs.signals(h_bob=(h_bob, ("Nb", "M")), h=(h, (self._ANTENNAS, "M")))
        h, h_bob, streams = self._behind_beams(h, h_bob, power_fraction)

        def run(h: Tensor, h_bob: Tensor, phi: Tensor, no: Tensor) -> Tensor:
            return with_signal_share(sinrs(h, h_bob, phi, no, streams, xp), self._signal_share)

        return fused_if_small(run, h, xp)(h, h_bob, *_levels(inputs, power_fraction, no))

    def _precoded_for(self, h_bob: TensorLike) -> Tensor:
        return bobs_channel("h_bob", h_bob, self._beamform, self._context)

    def _behind_beams(
        self, h: Tensor, h_bob: Tensor, power_fraction: TensorLike
    ) -> tuple[Tensor, Tensor, int]:
        """Both channels `as_received`, and the number of streams."""
        beams = self._beams(h_bob, power_fraction)
        return *as_received(h, h_bob, beams, xp), beams.num_streams if beams else 1

    def _arguments(self) -> dict[str, object]:
        return {**super()._arguments(), "signal_share": self._signal_share}


def _levels(inputs: Inputs, power_fraction: TensorLike, no: TensorLike) -> tuple[Tensor, Tensor]:
    return inputs.per_block("power_fraction", power_fraction, 1), inputs.per_block("no", no)
