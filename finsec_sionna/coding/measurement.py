"""Measuring a code's block error rate on AWGN, and caching the counts."""

import hashlib
import json
import math
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import sionna
from filelock import FileLock
from pydantic import BaseModel, ValidationError

from .. import __version__
from .._files import write_atomically
from ..backend.active import Tensor, xp
from ..theory.decoding import capacity, moments, spread
from .measured_code import MeasuredCode
from .modem import DECODER_SETTINGS, Modem, builtin_modem

_ENOUGH_ERRORS = 100
_SPAN_DB = 25  # how far above capacity a code may still have errors before it is given up


class _Entry(BaseModel):
    """A cache file. The digest covers the key and the counts, so a damaged file is not trusted."""

    key: dict[str, Any]
    code: MeasuredCode
    digest: str


def measure(modem: Modem, num_trials: int) -> MeasuredCode:
    """Step up from capacity until `num_trials` blocks pass without an error.

    The seed is fixed, so that a link gets the same design with or without a cache, and Sionna's
    generator is left as it was.
    """
    context, k, m = modem.context, modem.num_info_bits, modem.num_bits_per_symbol

    @xp.compiled
    def count_errors(no: Tensor) -> Tensor:
        bits = context.bits([modem.batch, k])
        x, flips = modem.modulate(bits)
        y = x + xp.scale(context.complex_normal(x.shape), xp.sqrt(no)[:, None])
        return xp.sum(xp.integer(xp.sum((modem.demodulate(y, no, flips) - bits) ** 2, 1) > 0))

    first, step = _grid(k / modem.blocklength, m, modem.blocklength)
    points: list[tuple[float, int, int]] = []
    snr_db = first
    with context.seeded(int(_digest([k, m, modem.blocklength])[:15], 16)):
        while snr_db < first + _SPAN_DB and (not points or points[-1][1]):
            no = context.real(np.full(modem.batch, 10 ** (-snr_db / 10)))
            errors = blocks = 0
            while errors < _ENOUGH_ERRORS and blocks < num_trials and not 0 < errors == blocks:
                errors, blocks = errors + int(count_errors(no)), blocks + modem.batch
            points.append((round(snr_db, 6), errors, blocks))
            snr_db += step * (1.5 if errors == blocks else 1)
    snrs, counts, totals = zip(*points, strict=True)
    return MeasuredCode(
        num_info_bits=k, num_bits_per_symbol=m, snr_db=snrs, block_errors=counts, num_blocks=totals
    )


def measure_builtin(
    family: str, k: int, m: int, blocklength: int, context: Any, num_trials: int
) -> MeasuredCode:
    """`measure` for a built-in code, through the cache."""
    key = {
        "format_version": 1,
        "code": [family, k, m, blocklength],
        "decoder": DECODER_SETTINGS[family],
        "stop": [num_trials, _ENOUGH_ERRORS],
        "arithmetic": [xp.NAME, context.precision, context.accelerated],
        "versions": [__version__, sionna.__version__],
    }
    return _cached(
        key, lambda: measure(builtin_modem(family, k, m, blocklength, context), num_trials)
    )


def _cached(key: dict[str, Any], compute: Callable[[], MeasuredCode]) -> MeasuredCode:
    code = None
    try:
        path = _cache_folder() / f"{_digest(key)[:32]}.json"
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):  # a second process waits, and then reads
            code = _read(path, key)
            if code is None:
                code = compute()
                entry = _Entry(key=key, code=code, digest=_digest([key, vars(code)]))
                write_atomically(path, entry.model_dump_json().encode())
    except OSError as error:
        warnings.warn(f"error rates are not cached ({error}); set FINSEC_CACHE_DIR", stacklevel=2)
    return code or compute()


def _read(path: Path, key: dict[str, Any]) -> MeasuredCode | None:
    try:
        entry = _Entry.model_validate_json(path.read_bytes())
    except (FileNotFoundError, ValidationError):
        return None
    return entry.code if entry.digest == _digest([key, vars(entry.code)]) else None


def _cache_folder() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return Path(os.environ.get("FINSEC_CACHE_DIR") or base / "finsec-sionna")


def _digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def _grid(rate: float, m: int, blocklength: int) -> tuple[float, float]:
    """The SNR where capacity equals `rate`, and a step of about one decoding margin, in dB."""
    snr_db = np.arange(-30, 40, 0.05)
    rates = capacity(10 ** (snr_db / 10), m)
    i = int(np.clip(np.searchsorted(rates, min(rate, 0.99 * m)), 1, len(rates) - 1))
    unit = spread(moments(np.array(10 ** (snr_db[i] / 10)), m)[1], blocklength)
    step = 1.1 * unit / ((rates[i] - rates[i - 1]) / 0.05)
    return round(float(snr_db[i]), 2), math.ceil(min(step, 1.0) * 20) / 20
