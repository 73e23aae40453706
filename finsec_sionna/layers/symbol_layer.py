"""The base of the layers that send or receive symbols, and the guard against mixed-up beams."""

import warnings
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from ..backend.active import xp
from ..backend.keras_objects import is_known_to_keras
from ..backend.notes import Notes
from ..backend.protocol import Tensor, TensorLike
from ..beamforming.certified import CertifiedBeamformer
from ..beamforming.checked import CheckedBeamformer, probes
from ..common.checks import InputError, real
from ..design.base import BaseDesign
from ..link import WiretapLink
from ..transmission import Beamformer, InformedSteering, Matched, Precoding, Steering
from .base import BaseLayer
from .beamformer_layer import (
    BeamformerLayer,
    DesignsBeamformer,
    antennas_of,
    bobs_channel,
    eves_estimate,
)
from .matched_beamformer import MatchedBeamformer
from .steered_beamformer import SteeredBeamformer

_MADE_FOR = Notes[Beamformer]()  # of a power fraction that an optimizer gave: its design's beams
SENT_ON = Notes[Beamformer]()  # of a precoded grid, and of what is received of it: its beams
NUM_STREAMS = Notes[int]()  # of the SINRs that a receiver gave for several streams


class SymbolLayer(BaseLayer):
    """`_given` is the argument `beamformer`, and `_beamformer` the same as the formulas call it."""

    _given: Any

    def __init__(self, beamformer: Any, design: BaseDesign | None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if design is not None:
            if beamformer is not None or not isinstance(design, BaseDesign):
                raise InputError(
                    f"give a design or a beamformer, got design={design!r:.80} and "
                    f"beamformer={beamformer!r:.80}"
                )
            beamformer = design.beamformer
        object.__setattr__(self, "_given", beamformer)  # `_track_weights` tells Keras of it
        self._beamformer = self._resolved()
        self._design_link = getattr(beamformer, "_design_link", None)
        if isinstance(self._beamformer, CheckedBeamformer):
            self._track_weights({"beamformer": beamformer})

    @property
    def _antennas(self) -> dict[str, int]:
        return antennas_of(self._beamformer, self._design_link)

    def _bobs_channel(self, h_bob: TensorLike) -> Tensor:
        return bobs_channel("h_bob", h_bob, self._antennas, self._context)

    def _eves_estimate(self, h_bob: Tensor, h_eve_estimate: TensorLike | None) -> list[Tensor]:
        return eves_estimate(h_bob, h_eve_estimate, self._design_link, self._context)

    def _beams(self, h_bob: Tensor, eves: Sequence[Tensor], power_fraction: object) -> Precoding:
        """The beams for the estimates, with a warning if `power_fraction` was made for others.

        Args:
            eves: From `_eves_estimate`. `h_bob` may have gained axes of length 1 since.
        """
        eves = [xp.reshape(x, (*xp.shape(h_bob)[:-2], *x.shape[-3:])) for x in eves]
        beams = self._beamformer.beams_for([h_bob, *eves], xp)
        wanted = _MADE_FOR.get(power_fraction) or self._beamformer
        is_same = wanted is self._beamformer or wanted.smoothed == self._beamformer.smoothed
        if not is_same and not self._has_beams_of(wanted, h_bob, eves):
            warnings.warn(
                f"{type(self).__name__} has another beamformer than the design that power_fraction "
                "came from, so the rates do not keep the leakage limit; give the precoder and both "
                "receivers design=design",
                stacklevel=1,
            )
        return beams

    def _has_beams_of(self, other: Beamformer, h_bob: Tensor, eves: Sequence[Tensor]) -> bool:
        subcarriers = getattr(other, "probe", np.empty(0)).shape[1:-2]
        shapes = h_bob.shape[-2:], *(x.shape[-3:] for x in eves)
        with xp.outside_graph():
            known = list(map(self._context.complex, probes(*([*subcarriers, *x] for x in shapes))))
            try:
                mine, theirs = (_covariances(f, known) for f in (self._beamformer, other))
            except InputError:  # the other needs an estimate of Eve, or has other antennas
                return False
        return all(np.allclose(a, b, atol=1e-4) for a, b in zip(mine, theirs, strict=True))

    def _resolved(self) -> Beamformer:
        given = self._given
        if given is None:
            return Matched()
        if isinstance(given, BeamformerLayer) and given._is_ours:
            return given._beamformer
        return CheckedBeamformer(given, self._context)

    def _place(self, precision: str, device: object) -> None:
        super()._place(precision, device)
        self._beamformer = self._resolved()

    def _arguments(self) -> dict[str, object]:
        return {"beamformer": self._given}

    def _store(self, name: str, value: Any) -> object:
        if name != "beamformer" or not is_known_to_keras(value):
            return super()._store(name, value)
        return keras.saving.serialize_keras_object(value)


class WithSignalShare(SymbolLayer):
    """A layer for flat channels, where a share of the beam's own power may be noise too."""

    def __init__(
        self,
        signal_share: float = 1.0,
        *,
        beamformer: Any = None,
        design: BaseDesign | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(beamformer, design, **kwargs)
        self._signal_share = real("signal_share", signal_share, 0, 1)

    def _arguments(self) -> dict[str, object]:
        return {**super()._arguments(), "signal_share": self._signal_share}


def layer_of(
    beamformer: Matched | Steering | CertifiedBeamformer, link: WiretapLink
) -> BeamformerLayer:
    """The layer that `design.beamformer` returns."""
    if isinstance(beamformer, CertifiedBeamformer | InformedSteering):
        beamformer.check_unchanged()
        return DesignsBeamformer(beamformer, _design_link=link)
    options: dict[str, Any] = {"smooth": beamformer.smooth, "_design_link": link}
    if isinstance(beamformer, Matched):
        return MatchedBeamformer(beamformer.num_streams, **options)
    layer = SteeredBeamformer(
        beamformer.covariance, beamformer.avoidance, beamformer.num_streams, **options
    )
    layer._beamformer = beamformer  # the very one, so that the guard has nothing to compare
    return layer


def remember_beams(power_fraction: Tensor, beamformer: Beamformer) -> None:
    """Note a design's beams, so that a layer which gets this very tensor can compare its own."""
    _MADE_FOR.put(power_fraction, beamformer)


def _covariances(beamformer: Beamformer, estimates: Sequence[Tensor]) -> list[Any]:
    """The covariances of the signal and the noise, which are all that an SINR depends on."""
    beams = beamformer.beams_for(estimates, xp).beams(xp)
    return [0.0 if x is None else xp.to_numpy(xp.matmul_adjoint(x, x)) for x in beams]
