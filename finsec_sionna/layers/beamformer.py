"""The base of our beamformer layers."""

from typing import Any

from ..backend.active import xp
from ..backend.inputs import Inputs
from ..backend.protocol import TensorLike
from ..beamforming.certified import CertifiedBeamformer
from ..common import checks as check
from ..theory.precoding import Beamform, Beams, matched
from .base import Block, saveable


class Beamformer(Block):
    """`_beamform` is the same beamformer as the formulas call it."""

    _beamform: Beamform | None

    def __init__(self, beamform: Beamform | None, num_streams: int = 1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if check.integer("num_streams", num_streams, 1) != 1:
            raise check.InputError(
                f"num_streams must be 1, as Bob has one antenna, got {num_streams!r}"
            )
        self._beamform = beamform

    @property
    def _is_ours(self) -> bool:
        """A subclass with a call of its own counts as a user's."""
        return type(self).call is Beamformer.call

    def call(self, h_estimate: TensorLike) -> Beams:
        inputs = Inputs(self._context, **antennas_of(self._beamform))
        (h,) = inputs.signals(h_estimate=(h_estimate, (1, "M")))
        return (self._beamform or matched)(h, xp).beams(xp)


@saveable
class DesignsBeamformer(Beamformer):
    """A user's beamformer as a design holds it: as it was certified, and not to be trained."""

    def __init__(self, certified: CertifiedBeamformer, **kwargs: Any) -> None:
        super().__init__(certified, **kwargs)

    def _arguments(self) -> dict[str, object]:
        return {"certified": self._beamform}


def antennas_of(beamform: Beamform | None) -> dict[str, int]:
    """The size M for `Inputs`, if the beamformer is for one."""
    example = getattr(beamform, "covariance", getattr(beamform, "probe", None))
    return {} if example is None else {"M": example.shape[-1]}
