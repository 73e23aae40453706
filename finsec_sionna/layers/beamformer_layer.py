"""The base of our beamformer layers."""

from typing import Any

from ..backend.active import xp
from ..backend.inputs import Inputs
from ..backend.protocol import Context, Tensor, TensorLike
from ..channels.shapes import eves_beside
from ..common import checks as check
from ..link import MAX_BOB_ANTENNAS, WiretapLink
from ..transmission import Beamformer, Beams
from .base import BaseLayer, saveable


class BeamformerLayer(BaseLayer):
    """`_beamformer` is the same beamformer as the formulas call it.

    A design's beamformer has the design's link as `_design_link`, and takes no other antennas.
    """

    _beamformer: Beamformer

    def __init__(
        self, beamformer: Beamformer, _design_link: WiretapLink | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self._beamformer, self._design_link = beamformer, _design_link

    @property
    def _is_ours(self) -> bool:
        """A subclass with a call of its own counts as a user's."""
        return type(self).call is BeamformerLayer.call

    def call(self, h_estimate: TensorLike, h_eve_estimate: TensorLike | None = None) -> Beams:
        antennas = antennas_of(self._beamformer, self._design_link)
        h = bobs_channel("h_estimate", h_estimate, antennas, self._context)
        eves = eves_estimate(h, h_eve_estimate, self._design_link, self._context)
        return self._beamformer.beams_for([h, *eves], xp).beams(xp)

    def _arguments(self) -> dict[str, object]:
        return {"_design_link": self._design_link}


@saveable
class DesignsBeamformer(BeamformerLayer):
    """A design's beamformer that has no public layer: a user's, or one for an estimate of Eve.

    It is as it was certified, and not to be trained.
    """

    def __init__(self, certified: Beamformer, **kwargs: Any) -> None:
        super().__init__(certified, **kwargs)

    def _arguments(self) -> dict[str, object]:
        return {**super()._arguments(), "certified": self._beamformer}


def antennas_of(beamformer: Beamformer, link: WiretapLink | None) -> dict[str, int]:
    """The antenna counts Nb and M, as far as a design's `link` or else the beams fix them."""
    return {"Nb": link.num_bob_ant, "M": link.num_tx_ant} if link else beamformer.antennas


def bobs_channel(
    name: str, value: TensorLike, antennas: dict[str, int], context: Context
) -> Tensor:
    """The channel that beams are made for. Without its axis Nb, blocks would pass for antennas."""
    (h,) = Inputs(context, **antennas).signals(**{name: (value, ("Nb", "M"))})
    if h.shape[-2] not in range(1, 2 if len(h.shape) == 2 else MAX_BOB_ANTENNAS + 1):
        raise check.InputError(
            f"{name} must have shape [B, Nb, M], for Bob's 1 to {MAX_BOB_ANTENNAS} antennas Nb, "
            f"got {list(h.shape)}"
        )
    return h


def eves_estimate(
    h_bob: Tensor, given: TensorLike | None, link: WiretapLink | None, context: Context
) -> list[Tensor]:
    """The checked `h_eve_estimate` as [..., K, Me, M], in a list that is empty without one."""
    if given is None:
        return []
    return [eves_beside(h_bob, Inputs(context).complex("h_eve_estimate", given), link, xp)]
