"""`campaign.json`, which says what a result folder holds."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel

from ...common.checks import InputError
from ...common.records import is_intact, parse_json
from ..scenario.point import FileFacts
from ..scenario.sweep import Scenario, parse_scenario
from .versions import versions

FORMAT_VERSION = 5
MANIFEST = "campaign.json"


class Unreadable(InputError):
    """A manifest that is missing or damaged."""


class Manifest(BaseModel):
    """Scenarios are in the form of `Scenario.as_data`.

    Attributes:
        scenario, earlier: The one that was run last, and the others.
        numbered: The scenario of a folder that began in format 1 or 2. Those formats named a batch
            by the number of its point in that scenario.
        files: The channel files of all of them.
        was_lost: Whether this replaces a damaged one, whose `files` and `numbered` are gone.
        versions: Of the packages that the folder began with.
    """

    format_version: int = FORMAT_VERSION
    scenario: dict[str, Any]
    earlier: list[dict[str, Any]] = []
    numbered: dict[str, Any] | None = None
    files: dict[str, FileFacts] = {}
    was_lost: bool = False
    versions: dict[str, str] = versions()

    @classmethod
    def read(cls, folder: Path) -> Self:
        path = folder / MANIFEST
        try:
            data = parse_json(path.read_bytes())
            version = data["format_version"]
            if version <= FORMAT_VERSION:
                return cls._checked(data)
        except (FileNotFoundError, NotADirectoryError):
            raise Unreadable(f"{folder} is not a result folder: it has no {MANIFEST}") from None
        except (ValueError, KeyError, TypeError) as error:
            raise Unreadable(f"{path} is damaged or not ours ({error!r:.300})") from None
        raise InputError(
            f"{path} must have format_version 1 to {FORMAT_VERSION}, got version {version!r}; a "
            "newer folder needs a newer finsec-sionna. If it is only damaged, delete that file"
        )

    @classmethod
    def _checked(cls, data: dict[str, Any]) -> Self:
        if not is_intact(data):
            raise ValueError("it does not match its checksum")
        numbered = {"numbered": data["scenario"]} if data["format_version"] < 3 else {}
        manifest = cls.model_validate(data | numbered)
        for scenario in filter(None, (manifest.scenario, manifest.numbered)):
            parse_scenario(scenario)
        return manifest

    def parsed(self, scenario: dict[str, Any]) -> Scenario:
        return replace(parse_scenario(scenario), files=self.files)

    def followed_by(self, scenario: Scenario) -> Self:
        """A design is stored under the name of its channel file, so that file must not change."""
        for name, facts in scenario.files.items():
            if self.files.get(name, facts).sha256 != facts.sha256:
                raise InputError(
                    f"{name} has changed since this result folder was begun from it; put the file "
                    "back, give the new one another name, or choose another output folder"
                )
        data = scenario.as_data()
        update = {
            "format_version": FORMAT_VERSION,
            "scenario": data,
            "earlier": [each for each in (*self.earlier, self.scenario) if each != data],
            "files": self.files | scenario.files,
        }
        return self.model_copy(update=update)
