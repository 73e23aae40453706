"""The result folder: `campaign.json`, a file for each design and piece, `results.csv` and plots."""

import json
import os
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Self

from pydantic import TypeAdapter, ValidationError

from ...common.checks import InputError
from ...common.files import write_atomically
from ...common.locks import held
from ...common.seeds import digest
from ..scenario.point import FileFacts, Point
from ..scenario.sweep import Scenario, parse_scenario
from .batches import Piece, Prediction, StoredDesign, Tally
from .versions import versions

FORMAT_VERSION = 2
_MANIFEST = "campaign.json"


class Folder:
    """`refused` has the pieces that were met and are from another design than their point's."""

    def __init__(self, path: Path, scenario: Scenario) -> None:
        self.path, self.scenario = path, scenario
        self.refused: set[Path] = set()
        self._references: dict[int, tuple[str | None, Prediction]] = {}

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        """An existing folder, to read."""
        manifest = Path(path) / _MANIFEST
        try:
            data = json.loads(manifest.read_bytes())
            version, scenario = data["format_version"], data.get("scenario")
            files = TypeAdapter(dict[str, FileFacts]).validate_python(data.get("files", {}))
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(f"{path} is not a result folder: it has no {_MANIFEST}") from None
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{manifest} is damaged or not ours ({error!r})") from None
        if version not in range(1, FORMAT_VERSION + 1) or not isinstance(scenario, dict):
            raise InputError(
                f"{manifest} must have format_version 1 to {FORMAT_VERSION} and a scenario, got "
                f"version {version!r}; a newer folder needs a newer finsec-sionna"
            )
        return cls(Path(path), replace(parse_scenario(scenario), files=files))

    @classmethod
    @contextmanager
    def claim(cls, path: Path, scenario: Scenario) -> Iterator[Self]:
        """A new folder, or this scenario's own, locked against other runs."""
        folder = cls(path, scenario)
        if not (path / _MANIFEST).exists():
            folder._check_unused()
        try:
            path.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise InputError(
                f"the output must be a folder, but {path} is or lies in a file"
            ) from None
        with folder.locked():
            if (path / _MANIFEST).exists():
                folder._check_same_scenario()
            else:
                manifest = {
                    "format_version": FORMAT_VERSION,
                    "scenario": scenario.as_data(),
                    "files": {name: asdict(facts) for name, facts in scenario.files.items()},
                    "versions": versions(),
                }
                folder.write(_MANIFEST, json.dumps(manifest, indent=2).encode())
            for name in ("designs", "pieces"):
                (path / name).mkdir(exist_ok=True)
            yield folder

    def locked(self) -> AbstractContextManager[None]:
        return held(self.path / ".lock", "a running campaign")

    def write(self, name: str, data: bytes) -> None:
        write_atomically(self.path / name, data)

    def store_design(self, point: Point, design: StoredDesign) -> None:
        self.write(f"designs/{point.design_name}.json", design.model_dump_json().encode())
        self._references.clear()

    def design(self, point: Point) -> StoredDesign | None:
        """A stored design. A damaged one counts as missing, and so is made again."""
        try:
            text = (self.path / f"designs/{point.design_name}.json").read_bytes()
            stored = StoredDesign.model_validate_json(text)
        except (FileNotFoundError, ValidationError):
            return None
        return stored if stored.digest == digest([stored.design, stored.scale]) else None

    def store_piece(self, index: int, number: int, piece: Piece) -> None:
        """A refused piece in its place is kept, under another name."""
        path = self.path / _piece_name(index, number)
        if path in self.refused:
            self.refused.remove(path)
            path.replace(path.with_suffix(".other-design"))
        self.write(_piece_name(index, number), piece.model_dump_json().encode())

    def piece(self, index: int, point: Point, number: int) -> Piece | None:
        """A stored piece. One that is damaged or of another design counts as missing.

        Without a stored design, as in format 1, the first piece that is read stands for it.
        """
        path = self.path / _piece_name(index, number)
        try:
            piece = Piece.model_validate_json(path.read_bytes())
        except (FileNotFoundError, ValidationError):
            return None
        if index not in self._references:
            design = self.design(point)
            own = piece.design, piece.prediction
            self._references[index] = (design.digest, design.prediction) if design else own
        if piece.is_from(*self._references[index]):
            return piece
        self.refused.add(path)
        return None

    def tallies(self) -> list[Tally]:
        """How far each point has come."""
        points = enumerate(self.scenario.points())
        return [self.advance(index, Tally(point)) for index, point in points]

    def advance(self, index: int, tally: Tally) -> Tally:
        return tally.advance(lambda number: self.piece(index, tally.point, number))

    def warn_of_refusals(self, consequence: str) -> None:
        if self.refused:
            warnings.warn(
                f"{min(self.refused)} was made from another design than the rest of its point; "
                f"such pieces are refused, {consequence}",
                stacklevel=3,
            )

    def _check_unused(self) -> None:
        outputs = ("pieces", "designs", "results.csv", "results*.png", "results*.pdf")
        if taken := [found.name for name in outputs for found in self.path.glob(name)]:
            raise InputError(
                f"{self.path} already holds {taken[0]}, which no campaign there wrote; "
                "choose another output folder"
            )

    def _check_same_scenario(self) -> None:
        stored = Folder.open(self.path).scenario
        old, new = ({"title": s.title, **s.values} for s in (stored, self.scenario))
        for name in new:
            if old[name] != new[name]:
                raise InputError(
                    f"{self.path} belongs to a different scenario, with {name} = {old[name]!r:.80} "
                    f"in place of {new[name]!r:.80}; choose another output folder"
                )
        for name, facts in self.scenario.files.items():
            if stored.files.get(name) != facts:
                raise InputError(
                    f"{name} has changed since {self.path} was begun from it; put the file back, "
                    "or choose another output folder"
                )


def _piece_name(index: int, number: int) -> str:
    return f"pieces/{index:05d}-{number:05d}.json"
