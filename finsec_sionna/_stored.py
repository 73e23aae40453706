"""Links, designs and arrays as strict JSON data, for `.keras` files and result folders.

The names of the classes below and of their fields are part of both formats. Nothing else is ever
rebuilt, and no pickle is read.
"""

import base64
import io
import math
import zlib
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from ._checks import InputError
from .coding.design import CalibratedCodedDesign, CodedDesign, CodeTable
from .coding.measured_code import MeasuredCode
from .coding.menu import Family
from .design.calibration.design import CalibratedDesign
from .design.calibration.features import Exposure
from .design.calibration.policy import CalibratedPolicy
from .design.optimize import Design
from .link import WiretapLink
from .theory.table import Axis

_KINDS: dict[str, type] = {
    "WiretapLink": WiretapLink,
    "Design": Design,
    "CalibratedDesign": CalibratedDesign,
    "CalibratedPolicy": CalibratedPolicy,
    "Exposure": Exposure,
    "Axis": Axis,
    "CodedDesign": CodedDesign,
    "CalibratedCodedDesign": CalibratedCodedDesign,
    "CodeTable": CodeTable,
    "MeasuredCode": MeasuredCode,
    "Family": Family,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}


def to_data(value: object) -> object:
    if isinstance(value, np.ndarray):
        file = io.BytesIO()
        np.save(file, value, allow_pickle=False)
        return {"npy": base64.b64encode(zlib.compress(file.getvalue(), 1)).decode()}
    if type(value) in _NAMES:
        names = [f.name for f in fields(value)] if is_dataclass(value) else Axis._fields
        return {"kind": _NAMES[type(value)], **{n: to_data(getattr(value, n)) for n in names}}
    if isinstance(value, tuple | list):
        return [to_data(entry) for entry in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else {"float": str(value)}
    if value is None or isinstance(value, str | int):
        return value
    raise InputError(
        "to be saved, codes must be 'ldpc' or 'polar'; your own pairs cannot be stored"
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
    return _KINDS[data["kind"]](**{k: _rebuild(v) for k, v in data.items() if k != "kind"})
