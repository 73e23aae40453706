"""Input checks. Each error names the field, the rule and the value."""

import difflib
import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class InputError(ValueError):
    """Input that breaks a rule. The command line shows it without a traceback and exits with 2."""

    # Or TensorFlow's AutoGraph would raise it again as something that is no ValueError.
    __init__ = Exception.__init__


def real(name: str, value: object, low: float, high: float, hint: str = "") -> float:
    """Return `value` as a float in [low, high]."""
    number = plain(name, value)
    if isinstance(number, bool) or not isinstance(number, Real) or not low <= number <= high:  # type: ignore[operator]
        raise InputError(f"{name} must be a number {_span(low, high)}, got {number!r}{hint}")
    return float(number) + 0.0  # turns -0.0 into 0.0


def integer(name: str, value: object, low: float, high: float = math.inf) -> int:
    """Return `value` as an int in [low, high]. A whole float such as 1e6 counts."""
    number = plain(name, value)
    whole = isinstance(number, Integral) or (isinstance(number, float) and number.is_integer())
    if isinstance(number, bool) or not whole or not low <= number <= high:
        raise InputError(f"{name} must be a whole number {_span(low, high)}, got {number!r}")
    return int(number)


def flag(name: str, value: object) -> bool:
    """Return `value` as a bool."""
    if not isinstance(value := plain(name, value), bool):
        raise InputError(f"{name} must be true or false, got {value!r}")
    return value


def choice(name: str, value: object, options: Collection[str]) -> str:
    """Return the option that `value` spells, whatever its case, hyphens and spaces."""
    if isinstance(value, str):
        for option in options:
            if _letters(option) == _letters(value):
                return option
    listed = ", ".join(map(repr, options))
    raise InputError(f"{name} must be one of {listed}, got {value!r}{nearest(value, options)}")


def nearest(word: object, options: Collection[str], likeness: float = 0.5) -> str:
    """A clause that suggests the closest option, or nothing when none is close."""
    close = difflib.get_close_matches(str(word).lower(), options, n=1, cutoff=likeness)
    return f"; did you mean {close[0]!r}?" if close else ""


def array(name: str, value: object, low: float = 0.0, high: float = math.inf) -> Array:
    """Return `value` as a float64 array with finite entries in [low, high]."""
    values = real_array(name, value)
    reject(name, values, ~(np.isfinite(values) & (values >= low) & (values <= high)), low, high)
    return values


def real_array(name: str, value: object) -> Array:
    """Return `value` as a float64 array, refusing text and complex numbers."""
    value = on_host(name, value)
    try:
        values = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} must be a regular array of numbers, got {value!r}") from error
    if values.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold real numbers, got {value!r}")
    return values.astype(float)


def broadcast(**arrays: Array) -> tuple[Array, ...]:
    """Return the arrays in their common shape."""
    try:
        return tuple(np.broadcast_arrays(*arrays.values()))
    except ValueError:
        shapes = " and ".join(str(values.shape) for values in arrays.values())
        raise InputError(f"{' and '.join(arrays)} must broadcast, got shapes {shapes}") from None


def reject(name: str, values: Array, bad: Array, low: float, high: float) -> None:
    """Raise for the first entry of `values` that is marked `bad`."""
    if np.any(bad):
        first = values[bad].flat[0].item()
        raise InputError(f"{name} must be a finite number {_span(low, high)}, got {first!r}")


def plain(name: str, value: object) -> Any:
    """Return a scalar array or tensor as a Python number, and anything else as `on_host` does."""
    x = on_host(name, value)
    return x.item() if isinstance(x, np.generic | np.ndarray) and not x.ndim else x


def on_host(name: str, value: Any) -> Any:
    """Return `value` with a NumPy array for each tensor in it, on any device. Refuse a mask.

    A tensor is known by its methods, so that no framework has to be loaded.
    """
    if isinstance(value, list | tuple):
        return value if all(map(np.isscalar, value)) else [on_host(name, x) for x in value]
    refuse_masked(name, value)
    if isinstance(value, int | float) or not hasattr(value, "numpy"):
        return value
    is_short = "bfloat16" in str(getattr(value, "dtype", ""))  # which NumPy lacks
    try:
        if hasattr(value, "detach"):  # PyTorch
            return (value.float() if is_short else value).numpy(force=True)
        return np.asarray(value.numpy(), np.float32 if is_short else None)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"{name} must be a tensor whose values can be read ({error})") from error


def refuse_masked(name: str, value: object) -> None:
    """Raise for masked entries, since NumPy and the frameworks would use what the mask hides."""
    if isinstance(value, list | tuple):
        for entry in value:
            refuse_masked(name, entry)
    elif isinstance(value, np.ma.MaskedArray) and (count := np.ma.count_masked(value)):
        raise InputError(
            f"{name} must have no masked entries, got {count} of {value.size}; leave their rows "
            "out of every array, or give them a value with .filled(value)"
        )


def _letters(word: str) -> str:
    return "".join(c for c in word.lower() if c not in "-_" and not c.isspace())


def _span(low: float, high: float) -> str:
    return f"of at least {low:.10g}" if high == math.inf else f"from {low:.10g} to {high:.10g}"


def check_samples(name: str, values: Array) -> Array:
    """`values`, if they are rows of finite complex numbers."""
    if values.dtype.kind != "c":
        raise InputError(
            f"{name} must hold complex numbers, got dtype {values.dtype}; magnitudes or real parts "
            "alone do not give a beam"
        )
    if not values.size or not values.ndim:
        raise InputError(f"{name} must have at least one row, got shape {list(values.shape)}")
    bad = np.flatnonzero(~np.isfinite(values).reshape(len(values), -1).all(axis=1))
    if len(bad):
        raise InputError(
            f"{name} must be finite, got NaN or infinity in {len(bad)} rows, the first at index "
            f"{bad[0]}; leave those rows out of every array"
        )
    return values
