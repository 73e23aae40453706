"""Numba's disk cache, made safe to rely on.

Numba runs whatever machine code it finds there, and fails if it cannot write there.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba

from ..common.files import write_atomically


def compiled_once(function: Callable[..., None], types: tuple[Any, ...], **options: Any) -> Any:
    """`function` for arguments of these `types`: from the cache if that is sound, or else anew."""
    kernel = None
    with suppress(Exception):  # no folder to write to, a full disk, or a file that is no pickle
        kernel = numba.njit(cache=True, **options)(function)
        folder, name = Path(kernel.stats.cache_path), Path(function.__code__.co_filename).stem
        seal, pattern = folder / f"{name}.sha256", f"{name}.*.nb[ic]"
        if not seal.exists() or seal.read_bytes() != _digest(folder, pattern):
            for path in folder.glob(pattern):
                path.unlink(missing_ok=True)
        kernel.compile(types)
        if kernel.stats.cache_misses:
            write_atomically(seal, _digest(folder, pattern))
    return kernel if kernel and kernel.signatures else numba.njit(**options)(function)


def _digest(folder: Path, pattern: str) -> bytes:
    content = b"".join(path.read_bytes() for path in sorted(folder.glob(pattern)))
    return hashlib.sha256(content).hexdigest().encode()
