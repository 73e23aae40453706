"""Measured error rates, kept on disk between runs."""

import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

from pydantic import BaseModel, ValidationError

from ..common.files import write_atomically
from ..common.locks import held
from ..common.seeds import digest
from .measured_code import MeasuredCode

_WAIT_SECONDS = 300


class _Entry(BaseModel):
    """A cache file. The digest covers the key and the counts, so a damaged file is not trusted."""

    key: dict[str, object]
    code: MeasuredCode
    digest: str


def cached(key: dict[str, object], compute: Callable[[], MeasuredCode]) -> MeasuredCode:
    path = _cache_folder() / f"{digest(key)[:32]}.json"
    code = None
    try:
        if code := _read(path, key):
            return code
        path.parent.mkdir(parents=True, exist_ok=True)
        # A second process waits, and then reads.
        with held(path.with_suffix(".lock"), "the measurement of a code", _WAIT_SECONDS):
            code = _read(path, key)
            if code is None:
                code = compute()
                entry = _Entry(key=key, code=code, digest=digest([key, vars(code)]))
                write_atomically(path, entry.model_dump_json().encode())
    except OSError as error:
        warnings.warn(f"error rates are not cached ({error}); set FINSEC_CACHE_DIR", stacklevel=2)
    return code or compute()


def _read(path: Path, key: Mapping[str, object]) -> MeasuredCode | None:
    try:
        entry = _Entry.model_validate_json(path.read_bytes())
    except (FileNotFoundError, ValidationError):
        return None
    return entry.code if entry.digest == digest([key, vars(entry.code)]) else None


def _cache_folder() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return Path(os.environ.get("FINSEC_CACHE_DIR") or base / "finsec-sionna")
