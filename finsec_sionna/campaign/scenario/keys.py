"""The keys of a scenario, with their defaults and their checks."""

import os
import re
import unicodedata
from collections import Counter
from dataclasses import fields

from ...channels.named.catalog import AXES_KEYS, MODELS, ChannelSpec, check_key
from ...coding.menu import CONSTELLATIONS, DECODERS, FAMILIES, check_iterations
from ...common import checks as check
from ...common.checks import InputError
from ...link import BEAMFORMERS, SCHEMES, WiretapLink, check_field, check_num_users
from .toml_file import COMMA_HINT

# `None` leaves the value to each point.
DEFAULTS: dict[str, dict[str, object]] = {
    "link": {field.name: field.default for field in fields(WiretapLink)} | {"num_users": None},
    "channel": {field.name: field.default for field in fields(ChannelSpec)},
    "simulation": {
        "scheme": "adaptive",
        "code": "ideal",
        "num_blocks": 100_000,
        "relative_precision": None,
        "seed": 1,
        "design": None,
        "calibration_blocks": None,
        "confidence": 0.99,
        "sampling": "plain",
        "num_iter": None,
        "decode_eve": True,
        "beamformer": None,
        "decoder": "sionna",
        "constellation": "qam",
    },
}
_CHOICES = {
    "scheme": SCHEMES,
    "code": ("ideal", *FAMILIES),
    "design": ("rayleigh", "calibrated"),
    "beamformer": BEAMFORMERS,
    "decoder": DECODERS,
    "constellation": CONSTELLATIONS,
    "sampling": ("plain", "importance"),
}
_OPTIONAL = {name for table in DEFAULTS.values() for name, x in table.items() if x is None}


def check_values(name: str, values: list[object]) -> list[object]:
    """The normal forms of all that one key is set to."""
    if not values:
        raise InputError(f"{name} must have at least one value, got []")
    if len(values) > 1 and any(value is None for value in values):
        raise InputError(f"{name} must list values only, got {values!r}")
    if name in AXES_KEYS and values[1:] and all(re.fullmatch(r"[\w-]+", str(v)) for v in values):
        values = [", ".join(map(str, values))]  # a list of single names is one order, and no sweep
    checked = [_value(name, value) for value in values]
    value, count = Counter(checked).most_common(1)[0]
    if count > 1:
        raise InputError(f"{name} must list each value once, got {value!r} {count} times")
    return checked


def check_title(title: object) -> str:
    if not isinstance(title, str) or len(title) > 200:
        raise InputError(f"title must be text of at most 200 characters, got {title!r:.240}")
    if any(unicodedata.category(c) == "Cs" for c in title):
        raise InputError(f"title is in an unknown code page, got {title!r}; save the file as UTF-8")
    if any(unicodedata.category(c) == "Cc" for c in title):
        raise InputError(f"title must be one line without control characters, got {title!r}")
    return unicodedata.normalize("NFC", title)


def _value(name: str, value: object) -> object:
    if value is None and name in _OPTIONAL:
        return None
    if name in _CHOICES:
        return check.choice(name, value, _CHOICES[name])
    if name == "decode_eve":
        return check.flag(name, value)
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, str) and name not in (
        "leakage_model",
        "model",
        "estimator",
        "other_users",
        *MODELS["file"],
    ):
        value = _quoted_number(name, value)
    if name in ("num_blocks", "calibration_blocks"):
        return check.integer(name, value, 1, 1e12)
    if name == "num_users":
        return check_num_users(value)
    if name == "seed":
        return check.integer(name, value, 0, 2**63 - 1)
    if name == "num_iter":
        return check_iterations(value)
    if name == "relative_precision":
        return check.real(name, value, 1e-6, 0.5, "; it is a share, so write 0.05 for 5%")
    if name == "confidence":
        return check.real(name, value, 0.5, 1 - 1e-9, "; it is a share, so write 0.99 for 99%")
    return check_key(name, value) if name in DEFAULTS["channel"] else check_field(name, value)


def _quoted_number(name: str, text: str) -> object:
    if re.search(r"\d,\s*\d|^\s*[1-9]\d{0,2}\.\d{3}\s*$", text):
        raise InputError(f"{name} = {text!r} is ambiguous, as a decimal comma is: {COMMA_HINT}")
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text
