"""The base of our beamformer layers."""

from typing import Any

from ..backend.active import xp
from ..backend.inputs import Inputs
from ..backend.protocol import Context, Tensor, TensorLike
from ..beamforming.certified import CertifiedBeamformer
from ..common import checks as check
from ..link import MAX_BOB_ANTENNAS
from ..theory.beamformers import Beamform, Matched, Steering
from ..theory.precoding import Beams
from .base import Block, saveable


class Beamformer(Block):
    """`_beamform` is the same beamformer as the formulas call it."""

    _beamform: Beamform | None

    def __init__(self, beamform: Beamform | None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._beamform = beamform

    @property
    def _is_ours(self) -> bool:
        """A subclass with a call of its own counts as a user's."""
        return type(self).call is Beamformer.call

    def call(self, h_estimate: TensorLike) -> Beams:
        h = bobs_channel("h_estimate", h_estimate, self._beamform, self._context)
        return (self._beamform or Matched())(h, xp).beams(xp)


@saveable
class DesignsBeamformer(Beamformer):
    """A user's beamformer as a design holds it: as it was certified, and not to be trained."""

    def __init__(self, certified: CertifiedBeamformer, **kwargs: Any) -> None:
        super().__init__(certified, **kwargs)

    def _arguments(self) -> dict[str, object]:
        return {"certified": self._beamform}


def antennas_of(beamform: Beamform | None) -> dict[str, int]:
    """Those of the sizes Nb and M that the beamformer is made for, as `Inputs` takes them."""
    if isinstance(beamform, CertifiedBeamformer):
        return {"Nb": beamform.probe.shape[-2], "M": beamform.probe.shape[-1]}
    return {"M": len(beamform.covariance)} if isinstance(beamform, Steering) else {}


def bobs_channel(
    name: str, value: TensorLike, beamform: Beamform | None, context: Context
) -> Tensor:
    """The channel that beams are made for. Without its axis Nb, blocks would pass for antennas."""
    (h,) = Inputs(context, **antennas_of(beamform)).signals(**{name: (value, ("Nb", "M"))})
    if h.shape[-2] not in range(1, 2 if len(h.shape) == 2 else MAX_BOB_ANTENNAS + 1):
        raise check.InputError(
            f"{name} must have shape [B, Nb, M], for Bob's 1 to {MAX_BOB_ANTENNAS} antennas Nb, "
            f"got {list(h.shape)}"
        )
    return h
