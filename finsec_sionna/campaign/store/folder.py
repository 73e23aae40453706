"""The result folder: its manifest, a file for each design and batch, the table and the plots.

A design or a batch is named after all that it depends on, so any scenario finds those that apply
to it, and none is ever replaced by another.
"""

import itertools
import json
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Self, TypeVar

from ...channels.named.catalog import RESPECIFIED_MODELS
from ...common.checks import InputError
from ...common.files import write_atomically
from ...common.locks import held
from ...common.records import is_intact, parse_json, sealed
from ...common.seeds import digest
from ..scenario.point import Point
from ..scenario.sweep import Scenario
from .batches import Batch, StoredDesign, Tally, summed
from .manifest import FORMAT_VERSION, MANIFEST, Manifest, Unreadable

_Record = TypeVar("_Record", Batch, StoredDesign)
_BEFORE_CDL_SPEEDS = ("0.1.", "0.2.", "0.3.", "0.4.")
_PLOT = re.compile(r"results(-\d+)?\.(png|pdf)")


class Folder:
    def __init__(self, path: Path, manifest: Manifest, scenario: Scenario) -> None:
        self.path, self.scenario, self._manifest = path, scenario, manifest

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        """An existing folder, to read."""
        try:
            manifest = Manifest.read(Path(path))
        except Unreadable as error:
            advice = ". Run its scenario into it again, which mends it and reuses the stored work"
            raise InputError(f"{error}{advice * _holds_work(Path(path))}") from None
        return cls(Path(path), manifest, manifest.parsed(manifest.scenario))

    @classmethod
    @contextmanager
    def claim(cls, path: Path, scenario: Scenario) -> Iterator[Self]:
        """A new or an earlier result folder, now for `scenario` and locked against other runs."""
        if not (path / MANIFEST).exists() and not _holds_work(path):
            _check_unused(path)
        try:
            path.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise InputError(
                f"the output must be a folder, but {path} is or lies in a file"
            ) from None
        with _locked(path):
            folder = cls(path, _manifest_of(path, scenario).followed_by(scenario), scenario)
            data = sealed(folder._manifest.model_dump(mode="json"))
            folder.write(MANIFEST, json.dumps(data, indent=2).encode())
            for name in ("designs", "pieces"):
                (path / name).mkdir(exist_ok=True)
            yield folder

    def locked(self) -> AbstractContextManager[None]:
        return _locked(self.path)

    def write(self, name: str, data: bytes) -> None:
        write_atomically(self.path / name, data)

    def store_table(self, table: bytes) -> Path | None:
        """Write `results.csv`. Another table there is kept with its plots, at the returned path."""
        current, kept = self.path / "results.csv", None
        if current.exists() and (earlier := current.read_bytes()) != table:
            names = (self.path / f"results.earlier-{n}.csv" for n in itertools.count(1))
            kept = next(name for name in names if not name.exists() or name.read_bytes() == earlier)
            for plot in [each for each in self.path.iterdir() if _PLOT.fullmatch(each.name)]:
                plot.replace(self.path / plot.name.replace("results", kept.stem, 1))
            current.replace(kept)  # last, so that after a kill the same name is chosen again
        self.write(current.name, table)
        return kept

    def store_design(self, point: Point, design: StoredDesign) -> None:
        self._store(f"designs/{point.design_name}.json", design, point)

    def design(self, point: Point) -> StoredDesign | None:
        stored = self._read(f"designs/{point.design_name}.json", StoredDesign, point)
        return stored if stored and stored.digest == digest([stored.design, stored.scale]) else None

    def store_batch(self, point: Point, design: StoredDesign, number: int, batch: Batch) -> None:
        self._store(_batch_name(point, design, number), batch, point)

    def batch(self, point: Point, design: StoredDesign, number: int) -> Batch | None:
        """A stored batch that was simulated with this design."""
        found = self._numbered_batch(point, number)
        if not (found and found.is_from(design.digest, design.prediction)):
            found = self._read(_batch_name(point, design, number), Batch, point)
        if not found or found.counts.num_blocks != len(point.batch_rows(number)):
            return None
        return found if found.is_from(design.digest, design.prediction) else None

    def tallies(self) -> list[Tally]:
        """How far each point has come."""
        return [self._tally(point) for point in self.scenario.points()]

    def _tally(self, point: Point) -> Tally:
        if first := self._numbered_batch(point, 0):  # which stands for a design: format 1 has none

            def like_the_first(number: int) -> Batch | None:
                batch = self._numbered_batch(point, number)
                return batch if batch and batch.is_from(first.design, first.prediction) else None

            if (tally := summed(point, like_the_first)).finished:
                return tally
        design = self.design(point)
        return summed(point, partial(self.batch, point, design)) if design else Tally(point)

    def _numbered_batch(self, point: Point, number: int) -> Batch | None:
        """A batch of format 1 or 2."""
        for index in self._point_numbers.get(point.batches_name, ()):
            batch = self._read(f"pieces/{index:05d}-{number:05d}.json", Batch, point)
            if batch and batch.counts.num_blocks == len(point.batch_rows(number)):
                return batch
        return None

    @cached_property
    def _point_numbers(self) -> dict[str, list[int]]:
        numbers: dict[str, list[int]] = {}
        if self._manifest.numbered:
            for index, point in enumerate(self._manifest.parsed(self._manifest.numbered).points()):
                numbers.setdefault(point.batches_name, []).append(index)
        return numbers

    def _may_be_of(self, point: Point, design: StoredDesign) -> bool:
        """Whether a design without a name fits the point, and no batch shows it to be another's."""
        if not design.fits(point):
            return False
        # A calibrated design serves several points only if they differ in Eve's decoding.
        names = {replace(point, decode_eve=x).batches_name for x in (None, False, True)}
        mark, used = design.digest[:8], self._designs_used
        mine = {each for name in names for each in used.get(name, ())}
        if (first := self._numbered_batch(point, 0)) and first.design:
            mine.add(first.design[:8])
        if point.design == "calibrated" and any(mark in used[x] for x in used.keys() - names):
            return mine == {mark}
        return mark in mine or not mine

    @cached_property
    def _designs_used(self) -> dict[str, set[str]]:
        """For each `batches_name` in the folder, the digests in the names of those batches."""
        used: dict[str, set[str]] = {}
        for path in self.path.glob("pieces/*-*-*-*.json"):
            *_, name, mark = path.stem.split("-")
            used.setdefault(name, set()).add(mark)
        return used

    def _store(self, name: str, record: _Record, point: Point) -> None:
        """A record that is there could not be used, and is kept under another name."""
        if (path := self.path / name).exists():
            path.replace(path.with_suffix(".unused"))
        self.write(name, _encoded(name, record, point))

    def _read(self, name: str, kind: type[_Record], point: Point) -> _Record | None:
        """A record that is damaged, misplaced or of another channel counts as missing."""
        if not (found := _decoded(self.path / name, kind)):
            return None
        record, file, own_name = found
        if own_name not in (name, None):  # formats before 5 have none
            return None
        if not own_name and isinstance(record, StoredDesign) and not self._may_be_of(point, record):
            return None
        # Formats before 4 left it to the manifest to notice that a channel file had changed.
        if (file or self._manifest.was_lost) and file != _file_behind(kind, point):
            return None
        ours = _version_on_sionna_2(record.versions)
        # Until it is run again, an earlier folder shows what it showed then.
        if point.channel.is_moving_cdl and ours.startswith(_BEFORE_CDL_SPEEDS):
            warnings.warn(
                f"{self.path} has results of version {ours} on Sionna 2, whose CDL users moved at "
                "half of speed on average. Those are wrong, and a run of the scenario simulates "
                "them again",
                stacklevel=1,
            )
            if self._manifest.format_version >= 5:
                return None
        is_run_again = self._manifest.format_version >= 3
        if is_run_again and point.channel.model in RESPECIFIED_MODELS and ours == "0.2.0":
            warnings.warn(
                f"{self.path} was begun with {point.channel.model!r} of TR 38.901 v19.2, which is "
                "now v16.1 on every Sionna; those results are kept, but not used",
                stacklevel=1,
            )
            return None
        return record


def _file_behind(kind: type[_Record], point: Point) -> str | None:
    """The checksum of the channel file that such a record is made from, if any."""
    is_read = kind is Batch or point.design == "calibrated"
    return point.file.sha256 if point.file and is_read else None


def _encoded(name: str, record: _Record, point: Point) -> bytes:
    """The record holds the `name` of its file, which ties it to its point."""
    origin = {"format_version": FORMAT_VERSION, "file": _file_behind(type(record), point)}
    data = sealed(origin | {"name": name} | record.model_dump(mode="json"))
    return json.dumps(data, separators=(",", ":")).encode()


def _decoded(path: Path, kind: type[_Record]) -> tuple[_Record, str | None, str | None] | None:
    """The record, its `_file_behind` and the name that it was stored under, if it is sound."""
    try:
        data = parse_json(path.read_bytes())
        is_sound = isinstance(data, dict) and is_intact(data)
        return (kind.model_validate(data), data.get("file"), data.get("name")) if is_sound else None
    except (FileNotFoundError, IsADirectoryError, ValueError):
        return None


def _holds_work(path: Path) -> bool:
    """Whether any design or batch there is ours."""
    designs = (_decoded(file, StoredDesign) for file in path.glob("designs/*.json"))
    return any(designs) or any(_decoded(file, Batch) for file in path.glob("pieces/*.json"))


def _manifest_of(path: Path, scenario: Scenario) -> Manifest:
    """The folder's own or, if it has none that can be read, one that begins with `scenario`."""
    try:
        return Manifest.read(path)
    except Unreadable:
        was_lost, file = _holds_work(path), path / MANIFEST
        if file.exists():
            if not was_lost:
                raise
            file.replace(path / f"campaign.damaged-{digest(file.read_bytes().hex())[:8]}.json")
        if was_lost:
            warnings.warn(
                f"{file} was missing or damaged, and is written anew; the stored designs and "
                "batches that still apply are reused",
                stacklevel=1,
            )
        return Manifest(scenario=scenario.as_data(), was_lost=was_lost)


def _version_on_sionna_2(versions: dict[str, str]) -> str:
    """The version of this package that made a record, or "" if it ran on another Sionna."""
    sionna = versions.get("sionna-no-rt") or versions.get("sionna", "")
    return versions.get("finsec-sionna", "") if sionna.startswith("2.") else ""


def _batch_name(point: Point, design: StoredDesign, number: int) -> str:
    size = len(point.batch_rows(number))
    return f"pieces/{number:05d}-{size}-{point.batches_name}-{design.digest[:8]}.json"


def _locked(path: Path) -> AbstractContextManager[None]:
    return held(path / ".lock", "a running campaign")


def _check_unused(path: Path) -> None:
    outputs = ("pieces", "designs", "results.csv", "results*.png", "results*.pdf")
    if taken := [found.name for name in outputs for found in path.glob(name)]:
        raise InputError(
            f"{path} already holds {taken[0]}, which no campaign there wrote; "
            "choose another output folder"
        )
