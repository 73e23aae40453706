"""A user's beamformer as it was when a design was certified with it."""

import copy
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from .. import backend
from ..backend.protocol import ArrayOps, Tensor
from ..common.checks import Array, InputError
from ..common.records import stored_as
from ..theory.precoding import Precoding

if TYPE_CHECKING:
    from .checked import CheckedBeamformer


@stored_as("CertifiedBeamformer")
@dataclass(frozen=True, eq=False)
class CertifiedBeamformer:
    """A `Beamform` that training cannot change unseen. Only calling it loads Keras.

    Attributes:
        source: The Keras configuration as JSON text, with its `weights`. What has none is a copy
            of the user's object or, failing that, the object itself, and cannot be stored.
        probe, response: A few channels, and the beams that they got at the time.
    """

    source: str | Callable[..., Any]
    weights: tuple[Array, ...]
    precision: str
    probe: Array
    response: Array

    @classmethod
    def of(cls, function: Callable[..., Any], probe: Array, precision: str) -> Self:
        """`probe` has the axes of `WiretapChannel.draw`."""
        original = cls(function, (), precision, probe, probe)
        original = replace(original, response=original._respond())
        import keras

        weights = tuple(function.get_weights()) if isinstance(function, keras.layers.Layer) else ()
        for make_copy in (_configuration, _keras_copy, copy.deepcopy):
            with suppress(Exception):  # whatever keeps this kind of copy from working
                copied = replace(original, source=make_copy(function), weights=weights)
                copied.check_unchanged()
                return copied
        return original

    def __call__(self, h_estimate: Tensor, xp: ArrayOps) -> Precoding:
        backend.load().prepare(self, "_checked")
        if not xp.is_tracing():
            self.check_unchanged()
        lead, block = xp.shape(h_estimate)[:-2], h_estimate.shape[-2:]
        subcarriers = lead[-1:] if self.probe.ndim == 4 else []
        beams = self._checked(xp.reshape(h_estimate, (-1, *subcarriers, *block)), xp)
        return beams.rearranged(lambda x: xp.reshape(x, (*lead, *x.shape[-2:])))

    def check_unchanged(self) -> None:
        from .checked import are_close

        if not are_close(self.response, self._respond()):
            raise InputError(
                "the beamformer has changed since this design was calibrated with it, as by more "
                "training, so the certificate is stale; calibrate again"
            )

    def _respond(self) -> Array:
        xp = backend.load()
        with xp.outside_graph():
            return xp.to_numpy(
                self._checked.columns(xp.Context(self.precision).complex(self.probe))
            )

    @cached_property
    def _checked(self) -> "CheckedBeamformer":
        xp = backend.load()  # before Keras, whose back end it sets
        import keras

        from .checked import CheckedBeamformer

        context = xp.Context(self.precision)
        function: Any = self.source
        with xp.outside_graph():
            if isinstance(function, str):
                function = keras.saving.deserialize_keras_object(json.loads(function))
            if self.weights:
                function(context.complex(self.probe))  # which builds it
                function.set_weights(self.weights)
            checked = CheckedBeamformer(function, context)
            checked.columns(context.complex(self.probe))  # which tries it out
        return checked


def _configuration(function: Any) -> str:
    import keras

    from ..channels.storage import is_known_to_keras

    if not is_known_to_keras(function):
        raise ValueError("Keras could not find it again")
    configuration = keras.saving.serialize_keras_object(function)
    configuration.pop("build_config", None)  # a call builds it, even without a `build` method
    return json.dumps(configuration)


def _keras_copy(layer: Any) -> Any:
    return type(layer).from_config(layer.get_config())
