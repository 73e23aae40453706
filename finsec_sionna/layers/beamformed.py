"""The base of the layers that send or receive symbols, and the guard against mixed-up beams."""

import warnings
import weakref
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from ..backend.active import xp
from ..backend.protocol import Tensor
from ..beamforming.certified import CertifiedBeamformer
from ..beamforming.checked import CheckedBeamformer, probe_channels
from ..channels import storage
from ..common.checks import InputError
from ..design.base import BaseDesign
from ..theory.beamformers import Beamform, Matched, Steering, beams_for
from ..theory.precoding import Precoding
from .base import Block
from .beamformer import Beamformer, DesignsBeamformer
from .matched_beamformer import MatchedBeamformer
from .steered_beamformer import SteeredBeamformer

# By the `id` of each power fraction that an optimizer gave and that is still alive: its beams.
_MADE_FOR: dict[int, Beamform | None] = {}


class Beamformed(Block):
    _beamformer: Any

    def __init__(self, beamformer: Any, design: BaseDesign | None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if design is not None:
            if beamformer is not None or not isinstance(design, BaseDesign):
                raise InputError(
                    f"give a design or a beamformer, got design={design!r:.80} and "
                    f"beamformer={beamformer!r:.80}"
                )
            beamformer = design.beamformer
        object.__setattr__(self, "_beamformer", beamformer)  # `_track_weights` tells Keras of it
        self._beamform = self._resolved()
        if isinstance(self._beamform, CheckedBeamformer):
            self._track_weights({"beamformer": beamformer})

    def _beams(self, h_bob: Tensor, power_fraction: object) -> Precoding | None:
        """Those for `h_bob`, or `None` for the paper's. `power_fraction` is as the user gave it."""
        wanted = self._beamform
        if _can_follow_tensors():
            wanted = _MADE_FOR.get(id(power_fraction), wanted)
        if wanted is not self._beamform and not self._has_beams_of(wanted, h_bob.shape[-2:]):
            warnings.warn(
                f"{type(self).__name__} has another beamformer than the design that power_fraction "
                "came from, so the rates do not keep the leakage limit; give the precoder and both "
                "receivers design=design",
                stacklevel=1,
            )
        return beams_for(self._beamform, h_bob, xp)

    def _has_beams_of(self, other: Beamform | None, antennas: Sequence[int]) -> bool:
        probe = getattr(other, "probe", probe_channels(antennas))
        with xp.outside_graph():
            h = self._context.complex(probe)
            mine, theirs = (_covariances(f or Matched(), h) for f in (self._beamform, other))
        return all(np.allclose(a, b, atol=1e-4) for a, b in zip(mine, theirs, strict=True))

    def _resolved(self) -> Beamform | None:
        given = self._beamformer
        if given is None or (isinstance(given, Beamformer) and given._is_ours):
            return getattr(given, "_beamform", None)
        return CheckedBeamformer(given, self._context)

    def _place(self, precision: str, device: object) -> None:
        super()._place(precision, device)
        self._beamform = self._resolved()

    def _arguments(self) -> dict[str, object]:
        return {"beamformer": self._beamformer}

    def _store(self, name: str, value: Any) -> object:
        if name != "beamformer" or not storage.is_known_to_keras(value):
            return super()._store(name, value)
        return keras.saving.serialize_keras_object(value)


def layer_of(design: Any) -> Beamformer:
    """`design.beamformer`."""
    beamform = design._policy.beamformer
    if isinstance(beamform, CertifiedBeamformer):
        beamform.check_unchanged()
        return DesignsBeamformer(beamform)
    if not isinstance(beamform, Steering):
        return MatchedBeamformer(design.link.num_streams)
    layer = SteeredBeamformer(beamform.covariance, beamform.avoidance, beamform.num_streams)
    layer._beamform = beamform  # the very one, so that the guard has nothing to compare
    return layer


def remember_beams(power_fraction: Tensor, beamform: Beamform | None) -> None:
    """So that a layer which is handed this very tensor can tell whether it has the same beams."""
    if _can_follow_tensors():
        _MADE_FOR[id(power_fraction)] = beamform
        weakref.finalize(power_fraction, _MADE_FOR.pop, id(power_fraction), None)


def _can_follow_tensors() -> bool:
    return xp.NAME == "tensorflow" or not xp.is_tracing()


def _covariances(beamform: Beamform, h: Tensor) -> list[Any]:
    """Of the signal and the noise: all that a receiver can tell of them."""
    beams = beamform(h, xp).beams(xp)
    return [0.0 if x is None else xp.to_numpy(xp.matmul_adjoint(x, x)) for x in beams]
