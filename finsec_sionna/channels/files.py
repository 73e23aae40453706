"""Channel draws from a .npz or .mat file. Loads neither Keras nor Sionna."""

import hashlib
import math
import re
import stat
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..common.checks import Array, InputError
from ..link import WiretapLink
from .file_axes import full_shapes
from .file_formats import Archive, Header, opened

MAX_ARRAY_BYTES = 500_000_000  # the channel arrays together, uncompressed
MAX_FILE_BYTES = 2_000_000_000  # a file may hold other arrays too, which are not loaded

_NAMES = ("h_bob", "h_eve", "h_estimate")


@dataclass(frozen=True, eq=False)
class ChannelRows:
    """A file's N draws, unscaled, in its order and its precision.

    Attributes:
        h_bob: [N, 1, M], or [N, F, 1, M] with F > 1 subcarriers.
        h_eve: [N, Me, M] or [N, F, Me, M]. With K > 1 Eves, an axis K follows N.
        h_estimate: Alice's estimate of `h_bob`, in its shape, if the file has one.
    """

    h_bob: Array
    h_eve: Array
    h_estimate: Array | None


def read_channels(path: Path, link: WiretapLink) -> ChannelRows:
    """Read `h_bob`, `h_eve` and perhaps `h_estimate`, and check them against `link`."""
    _check_file(path)
    reading = "its list of arrays"
    try:
        with opened(path) as archive:
            headers = {}
            for reading in _channel_names(path, archive):
                headers[reading] = archive.header(reading)
            _check_headers(path, headers)
            stored = {name: header.shape for name, header in headers.items()}
            arrays = {}
            for reading, shape in full_shapes(path, stored, link, archive.is_matlab).items():
                arrays[reading] = _checked(path, reading, archive.load(reading).reshape(shape))
    except (InputError, MemoryError, ImportError, Warning):
        raise
    except PermissionError as error:
        raise _unreadable(path, error) from None
    except Exception as error:  # the readers of these formats raise errors of a dozen kinds
        raise InputError(
            f"{path} is damaged or cut short: {reading} cannot be read ({error}); "
            "save or copy the file again"
        ) from error
    return ChannelRows(arrays["h_bob"], arrays["h_eve"], arrays.get("h_estimate"))


def file_digest(path: Path) -> str:
    """The SHA-256 of a channel file's content, in hexadecimal."""
    _check_file(path)
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise _unreadable(path, error) from None


def _unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot read the channel file {path}: {error.strerror}")


def _check_file(path: Path) -> None:
    try:
        status = path.stat()
    except OSError as error:
        raise _unreadable(path, error) from None
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"the channel file {path} must be a file, not a folder or a device")
    if status.st_size > MAX_FILE_BYTES:
        raise InputError(
            f"the channel file {path} must have at most {MAX_FILE_BYTES / 1e6:g} MB, got "
            f"{math.ceil(status.st_size / 1e6)} MB; save fewer rows, and no other arrays"
        )


def _channel_names(path: Path, archive: Archive) -> list[str]:
    for name in _NAMES[:2]:
        if name not in archive.names:
            found = ", ".join(map(repr, archive.names[:20])) or "no array"
            raise InputError(
                f"{path} must hold h_bob, h_eve and perhaps h_estimate, but {name} is missing; "
                f"it has {found}{' and more' if len(archive.names) > 20 else ''}"
            )
    if "h_estimate" in archive.names:
        return list(_NAMES)
    for name in filter(re.compile(r"(?i)h.*(est|hat)").match, archive.names):
        warnings.warn(
            f"{path}: {name} is not read; if it is Alice's estimate, name it h_estimate",
            stacklevel=3,
        )
    return list(_NAMES[:2])


def _check_headers(path: Path, headers: dict[str, Header]) -> None:
    size = 0
    for name, (shape, dtype) in headers.items():
        if isinstance(dtype, str) or dtype.kind != "c" or dtype.itemsize > 16:
            raise _not_complex(path, name, dtype)
        if not shape or min(shape) < 1:
            raise InputError(f"{path}: {name} has no rows of channels; its shape is {list(shape)}")
        size += math.prod(shape) * dtype.itemsize
    if size > MAX_ARRAY_BYTES:
        raise InputError(
            f"{path}: {', '.join(headers)} must take at most {MAX_ARRAY_BYTES / 1e6:g} MB together "
            f"when uncompressed, got {math.ceil(size / 1e6)} MB; save fewer rows, or in single "
            "precision"
        )


def _not_complex(path: Path, name: str, dtype: np.dtype | str) -> InputError:
    found = str(dtype)
    if not isinstance(dtype, str) and dtype.kind in "fiu":
        found = f"real values ({dtype}); a channel needs its phase, so save real + 1j * imag"
    return InputError(
        f"{path}: {name} must hold complex numbers in single or double precision, got {found}"
    )


def _checked(path: Path, name: str, values: Array) -> Array:
    if values.dtype.kind != "c":
        raise _not_complex(path, name, values.dtype)
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    bad = np.flatnonzero(~np.isfinite(values).reshape(len(values), -1).all(axis=1))
    if bad.size:
        raise InputError(
            f"{path}: {name} must be finite, but has NaN or inf in {bad.size} of its {len(values)} "
            f"rows, first in row {bad[0]} (counting from 0); remove those rows from every array"
        )
    if not values.imag.any() and values.real.any():
        raise InputError(
            f"{path}: {name} is real-valued, with every imaginary part 0; a channel needs its phase"
        )
    return values
