"""A scenario: the fields of a link and of a simulation, any of them swept."""

import itertools
import math
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import InputError
from ..coding.menu import FAMILIES, measurement_trials, menu
from ..link import SCHEMES, WiretapLink, check_field, to_json
from .toml_file import COMMA_HINT, read_toml

FORMAT_VERSION = 1
MAX_POINTS = 100_000
_DEFAULTS: dict[str, dict[str, Any]] = {
    "link": {field.name: field.default for field in fields(WiretapLink)},
    "simulation": {
        "scheme": "adaptive",
        "code": "ideal",
        "num_blocks": 100_000,
        "relative_precision": None,
        "seed": 1,
    },
}
_TOP_LEVEL = ("format_version", "title", *_DEFAULTS)


@dataclass(frozen=True)
class Point:
    """One row of the results. With a `relative_precision`, `num_blocks` is only a cap."""

    link: WiretapLink
    scheme: str
    code: str
    num_blocks: int
    relative_precision: float | None
    seed: int


@dataclass(frozen=True)
class Scenario:
    """`values` has the checked values of every field, defaults included."""

    title: str
    values: dict[str, list[Any]]

    def points(self) -> Iterator[Point]:
        """Every combination; the last field changes fastest."""
        for combination in itertools.product(*self.values.values()):
            rest = dict(zip(self.values, combination, strict=True))
            link = WiretapLink(**{name: rest.pop(name) for name in _DEFAULTS["link"]})
            yield Point(link, **rest)

    def swept(self) -> dict[str, list[Any]]:
        """The swept fields, by their column in the results: `num_blocks` there is what ran."""
        return {
            "max_blocks" if name == "num_blocks" else name: values
            for name, values in self.values.items()
            if len(values) > 1
        }

    def as_data(self) -> dict[str, Any]:
        """JSON data that `parse_scenario` reads back."""
        tables = {
            table: {
                name: list(map(to_json, self.values[name]))
                for name in names
                if self.values[name] != [None]
            }
            for table, names in _DEFAULTS.items()
        }
        return {"format_version": FORMAT_VERSION, "title": self.title, **tables}


def load_scenario(source: str | os.PathLike[str] | Mapping[str, Any]) -> Scenario:
    """Read and check a scenario file, or a mapping of the same shape."""
    if isinstance(source, Mapping):
        return parse_scenario(source)
    try:
        return parse_scenario(read_toml(Path(source)))
    except InputError as error:
        raise InputError(f"{os.fspath(source)}: {error}") from None


def parse_scenario(data: Mapping[str, Any]) -> Scenario:
    data = _known_keys(data, _TOP_LEVEL, "at the top level")
    if data.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(
            f"format_version must be {FORMAT_VERSION}, got {data['format_version']!r}; "
            "a newer file needs a newer finsec-sionna"
        )
    given: dict[str, list[Any]] = {}
    for table, defaults in _DEFAULTS.items():
        entries = data.get(table, {})
        if not isinstance(entries, Mapping):
            raise InputError(f"{table} must be one table, headed [{table}], got {entries!r}")
        entries = defaults | _known_keys(entries, tuple(defaults), f"in [{table}]")
        if missing := [name for name, value in entries.items() if value is MISSING]:
            raise InputError(f"[{table}] must set {', '.join(missing)}")
        for name, value in entries.items():
            value = value.tolist() if isinstance(value, np.ndarray) else value
            many = isinstance(value, list | tuple | range)
            given[name] = list(value) if many else [value]
    size = math.prod(map(len, given.values()))
    if size > MAX_POINTS:
        raise InputError(f"a sweep must have at most {MAX_POINTS:,} points, got {size:,}")
    scenario = Scenario(_title(data.get("title", "")), {k: _sweep(k, v) for k, v in given.items()})
    if scenario.values["code"] != ["ideal"]:
        for point in scenario.points():
            if point.code != "ideal":
                menu(point.code, point.link)
                measurement_trials(point.link)
    return scenario


def _known_keys(table: Mapping[str, Any], names: tuple[str, ...], where: str) -> dict[str, Any]:
    homes = {name: f"in [{home}]" for home, known in _DEFAULTS.items() for name in known}
    homes |= dict.fromkeys(_TOP_LEVEL, "at the top of the file")
    entries = {}
    for key, value in table.items():
        name = str(key).strip().lower().replace("-", "_")
        if name in entries:
            raise InputError(f"{name} is set twice {where}, the second time as {key!r}")
        if name not in names:
            if name in homes:
                raise InputError(f"{name} belongs {homes[name]}, not {where}")
            hint = check.nearest(name, names) or check.nearest(name, homes)
            raise InputError(f"unknown key {key!r} {where}{hint or '; use ' + ', '.join(names)}")
        entries[name] = value
    return entries


def _sweep(name: str, values: list[Any]) -> list[Any]:
    if not values:
        raise InputError(f"{name} must have at least one value, got []")
    if len(values) > 1 and any(value is None for value in values):
        raise InputError(f"{name} must list numbers only, got {values!r}")
    checked = [_value(name, value) for value in values]
    value, count = Counter(checked).most_common(1)[0]
    if count > 1:
        raise InputError(f"{name} must list each value once, got {value!r} {count} times")
    return checked


def _value(name: str, value: Any) -> Any:
    if name == "scheme":
        return check.choice(name, value, SCHEMES)
    if name == "code":
        return check.choice(name, value, ("ideal", *FAMILIES))
    if isinstance(value, str) and name != "leakage_model":
        value = _quoted_number(name, value)
    if name == "num_blocks":
        return check.integer(name, value, 1, 1e12)
    if name == "seed":
        return check.integer(name, value, 0, 2**63 - 1)
    if name == "relative_precision":
        hint = "; it is a share, so write 0.05 for 5%"
        return None if value is None else check.real(name, value, 1e-6, 0.5, hint)
    return check_field(name, value)


def _quoted_number(name: str, text: str) -> Any:
    if re.search(r"\d,\s*\d|^\s*[1-9]\d{0,2}\.\d{3}\s*$", text):
        raise InputError(f"{name} = {text!r} is ambiguous, as a decimal comma is: {COMMA_HINT}")
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _title(title: Any) -> str:
    if not isinstance(title, str) or len(title) > 200:
        raise InputError(f"title must be text of at most 200 characters, got {title!r:.240}")
    if any(unicodedata.category(c) == "Cs" for c in title):
        raise InputError(f"title is in an unknown code page, got {title!r}; save the file as UTF-8")
    if any(unicodedata.category(c) == "Cc" for c in title):
        raise InputError(f"title must be one line without control characters, got {title!r}")
    return unicodedata.normalize("NFC", title)
