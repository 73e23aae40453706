"""What makes a Keras layer behave as a Sionna block: precision, device, copying and saving."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, Concatenate, Self, TypeVar, cast

import keras
from sionna.phy import config

from ..backend.active import xp
from ..backend.keras_objects import from_keras_config
from ..backend.keras_private import Layer, SharedWeight, is_model_input
from ..backend.protocol import P, R
from ..common import checks as check
from ..common.records import check_depth, from_data, to_data
from ..link import link_data, link_from_data

FORMAT_VERSION = 5  # of a layer's configuration, and so of `.keras` files
# The arguments that are complex, in whichever layer they occur.
_COMPLEX = ("x", "y", "h", "h_bob", "h_eve", "h_estimate", "h_eve_estimate")

_Layer = TypeVar("_Layer", bound="BaseLayer")


def saveable(layer: type[_Layer]) -> type[_Layer]:
    """Register a layer under the name that `.keras` files know it by."""
    keras.saving.register_keras_serializable(package="finsec_sionna")(layer)
    return layer


class BaseLayer(xp.LayerMixin, Layer):  # type: ignore[name-defined]
    """Base of all layers. A subclass returns its constructor's arguments from `_arguments`."""

    def __init__(
        self, *, precision: str | None = None, device: object = None, **kwargs: Any
    ) -> None:
        if "dtype" in kwargs:
            raise check.InputError(
                f"use precision='single' or 'double' in place of dtype, got {kwargs['dtype']!r}"
            )
        precision = config.precision if precision is None else precision
        precision = check.choice("precision", precision, ("single", "double"))
        super().__init__(dtype=_dtype(precision), **kwargs)
        self._context = xp.Context(precision, device)
        self.built = True

    @property
    def precision(self) -> str:
        """ "single" or "double": `sionna.phy.config.precision` at construction, unless given."""
        return self._context.precision

    @property
    def device(self) -> str:
        """Where the layer computes: on Sionna 2, `config.device` at construction unless given."""
        return self._context.device

    def compute_output_spec(self, *args: object, **kwargs: object) -> object:
        _refuse_real_inputs(inspect.signature(self.call).bind(*args, **kwargs).arguments)
        return super().compute_output_spec(*args, **kwargs)

    def get_config(self) -> dict[str, Any]:
        stored = {name: self._store(name, value) for name, value in self._arguments().items()}
        return {"format_version": FORMAT_VERSION, **self._options(), **stored}

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        stored = check_depth(dict(config))
        version = stored.pop("format_version", None)
        if version not in range(1, FORMAT_VERSION + 1):
            raise check.InputError(
                f"format_version of a saved {cls.__name__} must be 1 to {FORMAT_VERSION}, got "
                f"{version!r}; a newer file needs a newer finsec-sionna"
            )
        return _rebuild(cls, {name: cls._restore(name, data) for name, data in stored.items()})

    def __reduce__(self) -> tuple[object, ...]:
        """Keras copies a layer through a file, which could not hold a user's channel or code."""
        if not type(self).__module__.startswith("finsec_sionna."):
            return super().__reduce__()  # a subclass may have more state than its arguments
        device = self._context.block_options.get("device")
        return _rebuild, (type(self), {**self._arguments(), **self._options(), "device": device})

    def _arguments(self) -> dict[str, object]:
        raise NotImplementedError

    def _options(self) -> dict[str, object]:
        return {"name": self.name, "trainable": self.trainable, "precision": self.precision}

    def _store(self, name: str, value: Any) -> object:
        """An argument of the constructor as JSON data."""
        if name == "link":
            return link_data(value)
        if isinstance(value, BaseLayer):
            return keras.saving.serialize_keras_object(value)
        return to_data(value)

    @classmethod
    def _restore(cls, name: str, data: Any) -> object:
        """The argument that `_store` wrote, in this release or an earlier one."""
        if name == "link":
            return link_from_data(data)
        if isinstance(data, dict) and "class_name" in data:
            return from_keras_config(data)
        return from_data(data)

    def _track_weights(self, parts: Mapping[str, object]) -> None:
        """Let Keras and the framework find the weights of a user's trainable objects."""
        self._channel_layers = [s for s in parts.values() if isinstance(s, keras.layers.Layer)]
        weights: dict[int, SharedWeight] = {}
        for name, part in parts.items():
            is_layer = isinstance(part, keras.layers.Layer)
            finders = [] if is_layer else xp.parameter_finders(part)
            if is_layer or finders:
                self._adopt(name, part)
            weights |= {id(find()): SharedWeight(find) for find in finders}
        self._channel_weights = list(weights.values())
        for weight in self._channel_weights:
            weight.trainable &= self.trainable

    def _check_precision(self, precision: str) -> None:
        """Raise, before anything is converted, if the layer cannot change to this precision."""

    def _place(self, precision: str, device: object) -> None:
        """Change precision or device. A subclass remakes what it built from the old context."""
        self._context = xp.Context(precision, device)
        self.dtype_policy = _dtype(precision)


@saveable
class MethodCall(BaseLayer):
    """Stands for a method of `layer` in a Functional model, whose nodes have to be layers."""

    def __init__(self, layer: BaseLayer, method: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._layer, self._method = layer, check.choice("method", method, _TRACEABLE)

    def __call__(self, *arguments: object) -> object:
        """Keras's own would refuse a list of arguments that mixes tensors and numbers."""
        if any(isinstance(x, keras.KerasTensor) for x in arguments):
            return keras.Operation.symbolic_call(self, *arguments)
        return self.call(*arguments)

    def call(self, *arguments: object) -> object:
        return getattr(self._layer, self._method)(*arguments)

    def _arguments(self) -> dict[str, object]:
        return {"layer": self._layer, "method": self._method}


_TRACEABLE: set[str] = set()


def traceable(
    method: Callable[Concatenate[_Layer, P], R],
) -> Callable[Concatenate[_Layer, P], R]:
    """Let a layer's method take `keras.Input`, as the call of the layer does."""
    _TRACEABLE.add(method.__name__)

    @functools.wraps(method)
    def call(self: _Layer, /, *args: P.args, **kwargs: P.kwargs) -> R:
        if not any(isinstance(x, keras.KerasTensor) for x in (*args, *kwargs.values())):
            return method(self, *args, **kwargs)
        bound = inspect.signature(method).bind(self, *args, **kwargs)
        bound.apply_defaults()
        _refuse_real_inputs(bound.arguments)
        node = MethodCall(self, method.__name__, precision=self.precision)
        return cast(R, node(*bound.args[1:]))

    return call


def _refuse_real_inputs(arguments: Mapping[str, Any]) -> None:
    for name in _COMPLEX:
        x = arguments.get(name)
        if not isinstance(x, keras.KerasTensor) or "complex" in x.dtype:
            continue
        # Symbols that a model computes may well be real.
        if name != "x" or is_model_input(x):
            raise check.InputError(
                f"{name} must be complex, got a Keras tensor of {x.dtype}, which would drop the "
                "imaginary part; give keras.Input dtype='complex64' or 'complex128'"
            )


def _rebuild(kind: type[_Layer], arguments: dict[str, Any]) -> _Layer:
    return kind(**arguments)


def _dtype(precision: str) -> str:
    return "float32" if precision == "single" else "float64"
