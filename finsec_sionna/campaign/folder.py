"""The result folder: `campaign.json`, a file for each piece, `results.csv` and plots."""

import json
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout
from pydantic import ValidationError

from .. import __version__
from .._checks import InputError
from .._files import write_atomically
from .pieces import Piece, Tally, Task, tally
from .scenario import Point, Scenario, parse_scenario

FORMAT_VERSION = 1
_MANIFEST = "campaign.json"
_PACKAGES = ("numpy", "scipy", "keras", "sionna", "sionna-no-rt", "tensorflow", "torch")


class Folder:
    def __init__(self, path: Path, scenario: Scenario) -> None:
        self.path, self.scenario = path, scenario

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        """An existing folder, to read."""
        manifest = Path(path) / _MANIFEST
        try:
            data = json.loads(manifest.read_bytes())
            version, scenario = data["format_version"], data.get("scenario")
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(f"{path} is not a result folder: it has no {_MANIFEST}") from None
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{manifest} is damaged or not ours ({error!r})") from None
        if version != FORMAT_VERSION or not isinstance(scenario, dict):
            raise InputError(
                f"{manifest} must have format_version {FORMAT_VERSION} and a scenario, got version "
                f"{version!r}; a newer folder needs a newer finsec-sionna"
            )
        return cls(Path(path), parse_scenario(scenario))

    @classmethod
    @contextmanager
    def claim(cls, path: Path, scenario: Scenario) -> Iterator[Self]:
        """A new folder, or this scenario's own, locked against other runs."""
        folder = cls(path, scenario)
        folder._check_owner()
        try:
            path.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise InputError(
                f"the output must be a folder, but {path} is or lies in a file"
            ) from None
        with folder.locked():
            if not folder._check_owner():
                manifest = {
                    "format_version": FORMAT_VERSION,
                    "scenario": scenario.as_data(),
                    "versions": versions(),
                }
                folder.write(_MANIFEST, json.dumps(manifest, indent=2).encode())
            (path / "pieces").mkdir(exist_ok=True)
            yield folder

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The operating system drops the lock when its holder dies, so none is ever stale."""
        lock = FileLock(self.path / ".lock", timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(f"{self.path} is in use by a running campaign") from None
        try:
            yield
        finally:
            lock.release()

    def write(self, name: str, data: bytes) -> None:
        write_atomically(self.path / name, data)

    def store(self, task: Task, piece: Piece) -> None:
        self.write(_piece_name(task.index, task.number), piece.model_dump_json().encode())

    def piece(self, index: int, number: int) -> Piece | None:
        """A stored piece. A damaged one counts as missing, and so is simulated again."""
        try:
            return Piece.model_validate_json((self.path / _piece_name(index, number)).read_bytes())
        except (FileNotFoundError, ValidationError):
            return None

    def tally(self, index: int, point: Point) -> Tally:
        return tally(point, lambda number: self.piece(index, number))

    def _check_owner(self) -> bool:
        """Whether this scenario has begun here. Raises if going on would overwrite other work."""
        if not (self.path / _MANIFEST).exists():
            outputs = ("pieces", "results.csv", "results*.png", "results*.pdf")
            if taken := [found.name for name in outputs for found in self.path.glob(name)]:
                raise InputError(
                    f"{self.path} already holds {taken[0]}, which no campaign there wrote; "
                    "choose another output folder"
                )
            return False
        stored = Folder.open(self.path).scenario
        old, new = ({"title": s.title, **s.values} for s in (stored, self.scenario))
        for name in new:
            if old[name] != new[name]:
                raise InputError(
                    f"{self.path} belongs to a different scenario, with {name} = {old[name]!r:.80} "
                    f"in place of {new[name]!r:.80}; choose another output folder"
                )
        return True


def versions() -> dict[str, str]:
    """The versions of everything that a result depends on."""
    found = {"finsec-sionna": __version__, "python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _piece_name(index: int, number: int) -> str:
    return f"pieces/{index:05d}-{number:05d}.json"
