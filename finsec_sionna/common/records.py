"""Links, designs and arrays as strict JSON data, for `.keras` files and result folders.

The names given to `stored_as`, and the fields of those classes, are part of the formats. Nothing
else is ever rebuilt, and no pickle is read.
"""

import base64
import io
import json
import math
import zlib
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

from .checks import InputError
from .seeds import digest

_Class = TypeVar("_Class", bound=type)
_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}
_KEYS: dict[type, dict[str, str]] = {}
_MOST_LEVELS = 100  # far more than any format has, and far less than Python can recurse into
_TOO_DEEP = f"lists and tables must be nested at most {_MOST_LEVELS} deep, got more"


def stored_as(name: str, **keys: str) -> Callable[[_Class], _Class]:
    """Let a dataclass or a named tuple be stored under `name`, wherever it lives.

    `keys` gives the stored name of each field that has been renamed since.
    """

    def register(kind: _Class) -> _Class:
        _CLASSES[name], _NAMES[kind], _KEYS[kind] = kind, name, keys
        return kind

    return register


def parse_json(text: str | bytes) -> Any:
    """The data of a JSON file. Whatever is wrong with the text raises a `ValueError`."""
    try:
        return check_depth(json.loads(text))
    except RecursionError:
        raise InputError(_TOO_DEEP) from None


def check_depth(data: Any) -> Any:
    """Return the `data` of a file, unless walking or printing it could exhaust the stack."""
    level: list[Any] = [[data]]
    for _ in range(_MOST_LEVELS + 1):
        parts = (x.values() if isinstance(x, dict) else x for x in level)
        level = [x for part in parts for x in part if isinstance(x, dict | list)]
    if level:
        raise InputError(_TOO_DEEP)
    return data


def sealed(data: dict[str, Any]) -> dict[str, Any]:
    """JSON data with a checksum, which finds damage and is no defence against forgery."""
    return {**data, "checksum": digest(data)}


def is_intact(data: dict[str, Any]) -> bool:
    """Whether `sealed` data is as it was. Formats before 4 had no checksum, and pass."""
    if "checksum" not in data:
        return data.get("format_version", 1) in (1, 2, 3)
    return data["checksum"] == digest({k: v for k, v in data.items() if k != "checksum"})


def to_data(value: Any) -> object:
    if isinstance(value, np.ndarray):
        file = io.BytesIO()
        np.save(file, value, allow_pickle=False)
        return {"npy": base64.b64encode(zlib.compress(file.getvalue(), 1)).decode()}
    if type(value) in _NAMES:
        getattr(value, "check_storable", lambda: None)()  # which may know a better reason
        names = [f.name for f in fields(value)] if is_dataclass(value) else value._fields
        data = {_KEYS[type(value)].get(n, n): to_data(getattr(value, n)) for n in names}
        return {"kind": _NAMES[type(value)], **data}
    if isinstance(value, tuple | list):
        return [to_data(entry) for entry in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else {"float": str(value)}
    if value is None or isinstance(value, str | int):
        return value
    raise InputError(
        "to be saved, codes must be 'ldpc' or 'polar' by name, and a beamformer ours or registered "
        f"with keras.saving.register_keras_serializable; your own {value!r:.80} cannot be stored"
    )


def from_data(data: object) -> Any:
    try:
        return _rebuild(data)
    except (KeyError, TypeError, ValueError, EOFError, zlib.error) as error:
        raise InputError(f"a stored design or array is damaged ({error!r:.200})") from None


def _rebuild(data: object) -> object:
    if isinstance(data, list):
        return tuple(map(_rebuild, data))
    if not isinstance(data, dict):
        return data
    if "npy" in data:
        file = io.BytesIO(zlib.decompress(base64.b64decode(data["npy"])))
        return np.load(file, allow_pickle=False)
    if "float" in data:
        return float(data["float"])
    kind = _CLASSES[data["kind"]]
    names: dict[str, str] = {key: name for name, key in _KEYS[kind].items()}
    return kind(**{names.get(k, str(k)): _rebuild(v) for k, v in data.items() if k != "kind"})
