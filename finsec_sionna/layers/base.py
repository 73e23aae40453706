"""What makes a Keras layer behave as a Sionna block: precision, checked inputs and saving."""

import math
from typing import Any, Self

import keras
import numpy as np
from sionna.phy import config

from .. import _checks as check
from .. import backend
from ..link import WiretapLink, to_json

xp = backend.load()
Tensor = Any
saveable = keras.saving.register_keras_serializable(package="finsec_sionna")

FORMAT_VERSION = 1  # of a layer's configuration, and so of `.keras` files


class Block(keras.layers.Layer):
    """Base of all layers. A subclass returns its constructor's arguments from `_arguments`."""

    def __init__(self, *, precision: str | None = None, **kwargs: Any) -> None:
        if "dtype" in kwargs:
            raise check.InputError(
                f"use precision='single' or 'double' in place of dtype, got {kwargs['dtype']!r}"
            )
        precision = config.precision if precision is None else precision
        precision = check.choice("precision", precision, ("single", "double"))
        dtype = "float32" if precision == "single" else "float64"
        super().__init__(dtype=dtype, **{**kwargs, "autocast": False})
        # Keras would refuse Python numbers, and round NumPy's float64 to float32.
        self._allow_non_tensor_positional_args = True
        self._convert_input_args = False
        self._context = xp.Context(precision)
        self.built = True

    @property
    def precision(self) -> str:
        """ "single" or "double": `sionna.phy.config.precision` at construction, unless given."""
        return self._context.precision

    def get_config(self) -> dict[str, Any]:
        arguments = self._arguments()
        if "link" in arguments:
            arguments["link"] = {k: to_json(v) for k, v in vars(arguments["link"]).items()}
        common = {"name": self.name, "trainable": self.trainable, "precision": self.precision}
        return {"format_version": FORMAT_VERSION, **common, **arguments}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        arguments = dict(config)
        version = arguments.pop("format_version", None)
        if version != FORMAT_VERSION:
            raise check.InputError(
                f"format_version of a saved {cls.__name__} must be {FORMAT_VERSION}, got "
                f"{version!r}; a newer file needs a newer finsec-sionna"
            )
        if "link" in arguments:
            link = arguments["link"] | {"snr_eve_db": float(arguments["link"]["snr_eve_db"])}
            arguments["link"] = WiretapLink(**link)
        return cls._from_arguments(arguments)

    def _arguments(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Self:
        return cls(**arguments)


class Inputs:
    """Converts the arguments of one call, and checks them against each other.

    Shapes are always checked. Values are checked where reading them is free, which leaves out
    tensors in a graph and on an accelerator.
    """

    def __init__(self, context: Any, **sizes: int) -> None:
        self._context, self._sizes = context, sizes

    def complex(self, name: str, value: Any, *axes: str | int) -> Tensor:
        """A complex tensor whose axes have the given sizes. A name stands for one shared size."""
        x = self._context.complex(_numeric(name, value))
        self._match(name, x, axes)
        values = xp.host_values(x)
        if values is not None and not np.isfinite(values).all():
            raise check.InputError(f"{name} must be finite, got {values[~np.isfinite(values)][0]}")
        return x

    def real(self, name: str, value: Any, high: float = math.inf, finite: bool = True) -> Tensor:
        """A real tensor of any shape with entries from 0 to `high`."""
        value = _numeric(name, value)
        if xp.is_complex(value) if xp.is_tensor(value) else np.iscomplexobj(value):
            raise check.InputError(f"{name} must be real, got dtype {value.dtype}")
        x = self._context.real(value)
        values = xp.host_values(x) if xp.is_tensor(value) else value
        if values is not None:
            good = (values >= 0) & (values <= high) & (np.isfinite(values) | (not finite))
            check.reject(name, values, ~good, 0, high)
        return x

    def per_block(
        self, name: str, value: Any, high: float = math.inf, finite: bool = True
    ) -> Tensor:
        """A number or one value for each block, as a tensor of shape [] or [B]."""
        x = self.real(name, value, high, finite)
        if len(x.shape):
            self._match(name, x, ("B",), "be a number or ")
        return x

    def bits(self, name: str, value: Any, width: int) -> Tensor:
        """Zeros and ones of shape [..., width]."""
        x = self.real(name, value, 1)
        if not len(x.shape) or x.shape[-1] != width:
            raise check.InputError(f"{name} must have shape [..., {width}], got {list(x.shape)}")
        values = xp.host_values(x)
        if values is not None and np.any(values % 1):
            raise check.InputError(f"{name} must be 0 or 1, got {values[values % 1 > 0][0]}")
        return x

    def _match(self, name: str, x: Tensor, axes: tuple[str | int, ...], also: str = "") -> None:
        wanted = [self._sizes.get(a) if isinstance(a, str) else a for a in axes]
        shape = list(x.shape)
        if len(shape) != len(axes) or any(
            None not in pair and pair[0] != pair[1] for pair in zip(wanted, shape, strict=True)
        ):
            known = ", ".join(f"{a} = {self._sizes[a]}" for a in axes if a in self._sizes)
            rule = f"[{', '.join(map(str, axes))}]" + (f" with {known}" if known else "")
            raise check.InputError(f"{name} must {also}have shape {rule}, got {shape}")
        for axis, size in zip(axes, shape, strict=True):
            if isinstance(axis, str) and size is not None:
                self._sizes[axis] = size


def check_batch_size(value: Any) -> Any:
    """A batch size as an int, or as a scalar tensor if its value is not at hand."""
    if not xp.is_tensor(value):
        return check.integer("batch_size", value, 1)
    if len(value.shape):
        raise check.InputError(f"batch_size must be a scalar, got shape {list(value.shape)}")
    known = xp.host_values(value)
    return xp.integer(value) if known is None else check.integer("batch_size", known, 1)


def _numeric(name: str, value: Any) -> Any:
    if isinstance(value, keras.Variable):
        return value.value
    if xp.is_tensor(value):
        return value
    values = np.asarray(value)
    if values.dtype.kind not in "biufc":
        raise check.InputError(f"{name} must be a tensor, an array or a number, got {value!r}")
    return values
