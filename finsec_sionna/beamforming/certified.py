"""A user's beamformer as it was when a design was certified with it."""

import copy
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

from .. import backend
from ..backend.protocol import ArrayOps, Context, Tensor
from ..common.checks import Array, InputError
from ..common.records import parse_json, stored_as
from ..link import WiretapLink
from ..transmission import NEEDS_EVE_ESTIMATE, Beamformer, Precoding

if TYPE_CHECKING:
    from .checked import CheckedBeamformer


@stored_as("CertifiedBeamformer")
@dataclass(frozen=True, eq=False)
class CertifiedBeamformer(Beamformer):
    """A beamformer that training cannot change unseen. Only calling it loads Keras.

    Attributes:
        source: The Keras configuration as JSON text, with its `weights`. What has none is a copy
            of the user's object or, failing that, the object itself, and cannot be stored.
        probe, response: A few channels, and the beams that they got at the time.
        eve_probe: The estimate of Eve that went with them, if the beamformer reads one.
    """

    _IS_FOR_USERS: ClassVar[bool] = False

    source: str | Callable[..., Any]
    weights: tuple[Array, ...]
    precision: str
    probe: Array
    response: Array
    eve_probe: Array | None = None

    @classmethod
    def of(
        cls,
        function: Callable[..., Any],
        probe: Array,
        precision: str,
        eve_probe: Array | None = None,
    ) -> Self:
        """The probes have the axes of `WiretapChannel.draw`."""
        original = cls(function, (), precision, probe, probe, eve_probe)
        original = replace(original, response=original._respond())
        import keras

        weights = tuple(function.get_weights()) if isinstance(function, keras.layers.Layer) else ()
        for make_copy in (_configuration, _keras_copy, copy.deepcopy):
            with suppress(Exception):  # whatever keeps this kind of copy from working
                copied = replace(original, source=make_copy(function), weights=weights)
                copied.check_unchanged()
                return copied
        return original

    def check_storable(self) -> None:
        """`to_data` calls this."""
        if isinstance(self.source, str):
            return
        from ..backend.keras_objects import is_registered

        if is_registered(self.source):
            raise InputError(
                f"to be saved, the beamformer {self.source!r:.80} must give the same beams when it "
                "is rebuilt from its config and weights, but does not; let get_config return all "
                "of its arguments, and register the objects among those too"
            )

    def __call__(self, h_estimate: Tensor, xp: ArrayOps) -> Precoding:
        return self.informed(h_estimate, None, xp)

    def informed(self, h_estimate: Tensor, eve_estimate: Tensor | None, xp: ArrayOps) -> Precoding:
        if self.eve_probe is None:
            eve_estimate = None
        elif eve_estimate is None:
            raise InputError(NEEDS_EVE_ESTIMATE)
        backend.load().prepare(self, "_checked")
        if not xp.is_tracing():
            self.check_unchanged()
        lead, block = xp.shape(h_estimate)[:-2], h_estimate.shape[-2:]
        subcarriers = lead[-1:] if self.probe.ndim == 4 else []
        h = xp.reshape(h_estimate, (-1, *subcarriers, *block))
        beams = self._checked.informed(h, eve_estimate, xp)
        return beams.rearranged(lambda x: xp.reshape(x, (*lead, *x.shape[-2:])))

    @property
    def antennas(self) -> dict[str, int]:
        return {"Nb": self.probe.shape[-2], "M": self.probe.shape[-1]}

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
            return xp.to_numpy(self._checked.columns(*self._probes(xp.Context(self.precision))))

    def _probes(self, context: Context) -> list[Tensor]:
        return [context.complex(x) for x in (self.probe, self.eve_probe) if x is not None]

    @cached_property
    def _checked(self) -> "CheckedBeamformer":
        xp = backend.load()  # before Keras, whose back end it sets
        from ..backend.keras_objects import from_keras_config
        from .checked import CheckedBeamformer

        context = xp.Context(self.precision)
        function: Any = self.source
        with xp.outside_graph():
            if isinstance(function, str):
                function = from_keras_config(parse_json(function))
            checked = CheckedBeamformer(function, context, self._IS_FOR_USERS)
            if self.weights:
                checked.call(*self._probes(context))  # which builds it
                function.set_weights(self.weights)
            checked.columns(*self._probes(context))  # which tries it out
        return checked


def certifiable(
    given: Any,
    link: WiretapLink,
    num_subcarriers: int | None,
    has_eve_estimate: bool,
    context: Context,
) -> Beamformer:
    """The beamformer of one of our layers, or else a user's own, tried and held as it is now."""
    from .checked import CheckedBeamformer, probes, public_eves

    lead = [num_subcarriers] if num_subcarriers else []
    bob = [*lead, link.num_bob_ant, link.num_tx_ant]
    eves = [*lead, link.num_eves, link.num_eve_ant, link.num_tx_ant]
    estimates = probes(bob, eves) if has_eve_estimate else probes(bob)
    probe, eve_probe = estimates[0], None
    if has_eve_estimate:
        eve_probe = public_eves(estimates[1], backend.NUMPY)
    if getattr(given, "_is_ours", False) is True:  # on a class, it is a property
        given(probe, h_eve_estimate=eve_probe)  # which refuses other antenna counts
        beamformer = given._beamformer
    else:
        eve_probe = eve_probe if CheckedBeamformer(given, context).reads_eve else None
        beamformer = CertifiedBeamformer.of(given, probe, context.precision, eve_probe)
    if (found := beamformer.beams_for(estimates, backend.NUMPY).num_streams) != link.num_streams:
        raise InputError(
            f"beamformer must give the link's num_streams = {link.num_streams} signal beams, got "
            f"{found}"
        )
    return beamformer


def _configuration(function: Any) -> str:
    import keras

    from ..backend.keras_objects import is_known_to_keras

    if not is_known_to_keras(function):
        raise ValueError("Keras could not find it again")
    configuration = keras.saving.serialize_keras_object(function)
    configuration.pop("build_config", None)  # a call builds it, even without a `build` method
    return json.dumps(configuration)


def _keras_copy(layer: Any) -> Any:
    return type(layer).from_config(layer.get_config())
