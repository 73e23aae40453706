"""A scenario: the fields of a link, a channel and a simulation, any of them swept."""

import itertools
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...calibration import budget
from ...channels.named.catalog import ChannelSpec
from ...coding.menu import DEFAULT_ITERATIONS, FAMILIES
from ...common import checks as check
from ...common.checks import InputError
from ...link import CHANNEL_SIZES, WiretapLink, check_link, check_streams, to_json
from .channel_file import inspect_file
from .keys import DEFAULTS, check_title, check_values
from .point import FileFacts, Point
from .toml_file import read_toml

FORMAT_VERSION = 5
MAX_POINTS = 100_000
_TOP_LEVEL = ("format_version", "title", *DEFAULTS)
_FOR_CODES = {"num_iter": ("ldpc",), "decoder": ("ldpc",), "constellation": FAMILIES}
_LINK_FIELDS = [name for name in DEFAULTS["link"] if name != "num_users"]
_STREAM_SIZES = ("num_streams", "num_bob_ant", "num_tx_ant")

ScenarioSource = str | os.PathLike[str] | Mapping[str, object] | WiretapLink


@dataclass(frozen=True)
class Scenario:
    """A checked scenario.

    Attributes:
        values: The values of every key, defaults included.
        files: The facts of each channel file, by its `ChannelSpec.file_key`.
        base: The folder that a `path` is relative to.
    """

    title: str
    values: dict[str, list[Any]]
    files: dict[str, FileFacts] = field(default_factory=dict)
    base: Path = field(default=Path(), compare=False, repr=False)

    def points(self) -> Iterator[Point]:
        """Every combination but the `skipped` ones; the last field changes fastest."""
        skipped = set(self.skipped)
        for combination in itertools.product(*self.values.values()):
            given = dict(zip(self.values, combination, strict=True))
            if tuple(given[name] for name in _STREAM_SIZES) not in skipped:
                yield self._point(given)

    @property
    def skipped(self) -> list[tuple[int, ...]]:
        """The values of `_STREAM_SIZES` that have more streams than antennas."""
        sizes = itertools.product(*(self.values[name] for name in _STREAM_SIZES))
        return [(streams, *ants) for streams, *ants in sizes if streams > min(ants)]

    @property
    def notes(self) -> list[str]:
        """Messages about the combinations that are skipped."""
        sizes = dict.fromkeys(
            f"num_streams = {streams} with "
            + (f"num_bob_ant = {bobs}" if streams > bobs else f"num_tx_ant = {alices}")
            for streams, bobs, alices in self.skipped
        )
        return [f"Skipped, since each stream needs an antenna: {'; '.join(sizes)}."] * bool(sizes)

    def as_data(self) -> dict[str, object]:
        """JSON data that `parse_scenario` reads back."""
        tables = {
            table: {
                name: list(map(to_json, self.values[name]))
                for name in names
                if self.values[name] != [None]
            }
            for table, names in DEFAULTS.items()
        }
        return {"format_version": FORMAT_VERSION, "title": self.title, **tables}

    def locate(self, path: str) -> Path:
        return self.base / Path(path).expanduser()

    def _point(self, given: dict[str, Any]) -> Point:
        if given["num_users"]:
            given["other_users"], given["decode_eve"] = given["other_users"] or "curious", False
        channel = ChannelSpec(**{name: given.pop(name) for name in DEFAULTS["channel"]})
        given["blocklength"] = given["blocklength"] or channel.num_data_symbols
        link = WiretapLink(**{name: given.pop(name) for name in _LINK_FIELDS})
        point = Point(link, **given, channel=channel, file=self.files.get(channel.file_key))
        uses_estimate = point.has_eve_estimate and point.design != "rayleigh"
        beamformer = point.beamformer or ("steered" if uses_estimate else "matched")
        is_the_papers = channel.is_rayleigh and beamformer == "matched" and link.num_streams == 1
        is_the_papers &= not (uses_estimate or point.num_users)
        design = point.design or ("rayleigh" if is_the_papers else "calibrated")
        calibrated, blocks = design == "calibrated", point.calibration_blocks
        is_ldpc = point.code == "ldpc"
        return replace(
            point,
            beamformer=beamformer,
            design=design,
            calibration_blocks=(blocks or _calibration_blocks(point)) if calibrated else None,
            confidence=point.confidence if calibrated else None,
            num_iter=(point.num_iter or DEFAULT_ITERATIONS[given["decoder"]]) if is_ldpc else None,
            decoder=point.decoder if is_ldpc else None,
            constellation=None if point.code == "ideal" else point.constellation,
            decode_eve=None if point.code == "ideal" else point.decode_eve,
        )


def load_scenario(source: ScenarioSource) -> Scenario:
    """Read and check a scenario file, or a mapping of the same shape, with its channel files."""
    source = {"link": source} if isinstance(source, WiretapLink) else source
    if isinstance(source, Mapping):
        return _completed(parse_scenario(source), Path.cwd())
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"scenario must be a path, a mapping or a WiretapLink, got {source!r:.80}")
    try:
        return _completed(parse_scenario(read_toml(Path(source))), Path(source).absolute().parent)
    except InputError as error:
        raise InputError(f"{os.fspath(source)}: {error}") from None


def parse_scenario(data: Mapping[str, object]) -> Scenario:
    """A scenario, with each value checked by itself. An earlier format only lacks later keys."""
    top = _known_keys(data, _TOP_LEVEL, "at the top level")
    if top.get("format_version", FORMAT_VERSION) not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"format_version must be 1 to {FORMAT_VERSION}, got {top['format_version']!r}; "
            "a newer file needs a newer finsec-sionna"
        )
    given: dict[str, list[object]] = {}
    for table, defaults in DEFAULTS.items():
        entries = top.get(table, {})
        if isinstance(entries, WiretapLink) and table == "link":
            entries = vars(check_link(entries))
        if not isinstance(entries, Mapping):
            raise InputError(f"{table} must be one table, headed [{table}], got {entries!r}")
        entries = defaults | _known_keys(entries, tuple(defaults), f"in [{table}]")
        for name, value in entries.items():
            value = check.on_host(name, value)
            value = value.tolist() if isinstance(value, np.ndarray) else value
            given[name] = list(value) if isinstance(value, list | tuple | range) else [value]
    left_out = [name for name, each in given.items() if each and each[0] is MISSING]
    has_grid = any(count is not None for count in given["num_ofdm_symbols"])
    follows = {"blocklength"} & set(left_out) if has_grid else set()
    if missing := [name for name in left_out if name not in follows]:
        raise InputError(f"[link] must set {', '.join(missing)}")
    size = math.prod(map(len, given.values()))
    if size > MAX_POINTS:
        raise InputError(f"a sweep must have at most {MAX_POINTS:,} points, got {size:,}")
    values = {k: [None] if k in follows else check_values(k, each) for k, each in given.items()}
    return Scenario(check_title(top.get("title", "")), values)


def _completed(scenario: Scenario, base: Path) -> Scenario:
    """The scenario with the facts of its files, after a check of each point as a whole."""
    scenario, values, seen = replace(scenario, base=base), scenario.values, set()
    files: dict[str, FileFacts] = {}
    # Unless at least one point is left, this is an error.
    check_streams(min(values["num_streams"]), max(values["num_bob_ant"]), max(values["num_tx_ant"]))
    for name, codes in _FOR_CODES.items():
        if values[name] != [DEFAULTS["simulation"][name]] and not set(codes) & set(values["code"]):
            wanted = " or ".join(map(repr, codes))
            raise InputError(f"{name} is for code = {wanted}, got code = {values['code']}")
    for point in scenario.points() if values["path"] != [None] else ():
        link, channel = point.drawn_link, point.channel
        if (shapes := (channel.file_key, *(getattr(link, k) for k in CHANNEL_SIZES))) in seen:
            continue
        seen.add(shapes)
        facts = inspect_file(scenario.locate(channel.path or ""), point, values["csi_error"])
        if files.setdefault(channel.file_key, facts) != facts:
            name = next((x for x in ("num_tx_ant", "num_users") if values[x][1:]), "num_bob_ant")
            raise InputError(f"{channel.path} fits one {name} only, got {values[name]}")
    scenario = replace(scenario, files=files)
    for point in scenario.points():
        point.check()
    return scenario


def _calibration_blocks(point: Point) -> int:
    """The default. Of a file it takes half, or more if the limits need it."""
    link, confidence = point.link, point.confidence or 0.99
    usual = budget.usual_blocks(link, confidence, point.channel.is_3gpp, point.has_zone)
    if sizes := point.downlink:
        usual = sizes.usual_blocks(confidence, point.channel.is_3gpp)
        confidence = sizes.users_confidence(confidence)
    usual = min(usual, point.most_calibration_blocks)
    if point.file:
        usual = min(usual, point.file.num_rows // 2)
    return max(usual, budget.least_blocks(link, confidence))


def _known_keys(
    table: Mapping[str, object], names: tuple[str, ...], where: str
) -> dict[str, object]:
    homes = {name: f"in [{home}]" for home, known in DEFAULTS.items() for name in known}
    homes |= dict.fromkeys(_TOP_LEVEL, "at the top of the file")
    entries = {}
    for key, value in table.items():
        name = str(key).strip().lower().replace("-", "_")
        if name in entries:
            raise InputError(f"{name} is set twice {where}, the second time as {key!r}")
        if name not in names:
            if name in homes:
                raise InputError(f"{name} belongs {homes[name]}, not {where}")
            # A key of another table has another meaning, unless this is a mere slip of the pen.
            hint = check.nearest(name, names, 0.6) or check.nearest(name, homes, 0.85)
            raise InputError(f"unknown key {key!r} {where}{hint or '; use ' + ', '.join(names)}")
        entries[name] = value
    return entries
