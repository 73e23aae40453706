"""Channel draws from a .npz or .mat file. Loads neither Keras nor Sionna."""

import hashlib
import math
import re
import stat
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...common.checks import Array, InputError, check_samples
from ...link import WiretapLink
from ...transmission import Blocks
from .catalog import ChannelSpec
from .file_axes import HOW_TO_NAME, Lengths, advice, arrange, spelled
from .file_formats import Archive, Header, open_archive

MAX_ARRAY_BYTES = 500_000_000  # the channel arrays together, uncompressed
MAX_FILE_BYTES = 2_000_000_000  # a file may hold other arrays too, which are not loaded
_ESTIMATES = {"h_estimate": "h_bob", "h_eve_estimate": "h_eve"}  # and what each is an estimate of


class FileRows(NamedTuple):
    """Rows of a scenario's channel file. With Eve's `places` [K, F, Me, M], hers are zeros."""

    blocks: Blocks[Array]
    places: Array | None = None


class Reading(NamedTuple):
    """A file's draws, unscaled and in its order; how it was read; and what may be wrong in that.

    `places` are Eve's, [K, F, Me, M], if the file has them. `blocks.eves` is then all zeros.
    """

    blocks: Blocks[Array]
    summary: str
    cautions: list[str]
    places: Array | None = None


def read_channels(path: Path, link: WiretapLink, spec: ChannelSpec) -> Reading:
    """Read Bob's and Eve's channel and perhaps Alice's estimates, and check them against `link`."""
    names, stored, archive = _load(path, spec)
    antennas = {"rx_ant": link.num_bob_ant, "tx_ant": link.num_tx_ant}
    wanted: Lengths = {"rows": None, "subcarriers": None, **antennas}
    arrays, axes, said = {}, {}, list[str]()
    for role, name in names.items():
        key, named, lengths, shape = "axes", spec.axes, wanted, stored[name].shape
        is_eves, is_map = role.startswith("h_eve"), role == "h_eve_places"
        if is_eves:
            key, named = "eve_axes", spec.eve_axes or spec.axes
            lengths = {"rows": None, "eves": link.num_eves} | wanted | {"rx_ant": link.num_eve_ant}
        if is_map:  # whose places stand where the rows do
            lengths |= {"rows": None, "eves": 1}
            named = named and named.replace("places", "rows")
        label = f"{role}{f' = {name!r}' * (name != role)} {list(shape)}"
        try:
            values, axes[role] = arrange(stored[name], named, lengths, archive.is_matlab)
        except InputError as error:
            needs = ", ".join(f"{axis} = {n}" for axis, n in lengths.items() if n)
            reason = f"[link] and from reading {said[0]}" if said else "[link]"
            fix = advice(key, shape, lengths)
            if role in _ESTIMATES:
                fix = f"Save it as {_ESTIMATES[role]} is"
            raise InputError(
                f"{path}: {label} {error}. From {reason}, it needs {needs}. {fix}. {HOW_TO_NAME}"
            ) from None
        has_eves_axis = is_eves and not is_map
        arrays[role] = _checked(f"{path}: {label}", values if has_eves_axis else values[:, 0])
        wanted = wanted | {"rows": len(arrays["h_bob"]), "subcarriers": values.shape[2]}
        layout = spelled(axes[role], values.shape)
        said.append(f"{label} as {layout.replace('rows', 'places') if is_map else layout}")
    cautions = [
        f'{path}: {name} is not read; if it is Alice\'s estimate, set {role} = "{name}"'
        for name in archive.names
        if name not in stored and re.match(r"(?i)h.*(est|hat)", name)
        if (role := "h_eve_estimate" if "eve" in name.lower() else "h_estimate") not in names
    ]
    # The link fixes the length of every axis but the rows and the subcarriers.
    _, hers, *_ = names
    bob, eve, count = stored[names["h_bob"]], stored[names[hers]], arrays["h_bob"].shape[1]
    if count > 1 and not spec.axes and (bob.ndim < 4 or count > len(bob)):
        cautions.append(
            f"{path}: {said[0]} is a guess, since those {count} could also be "
            f"{'the rows' if count > len(bob) else 'antennas'}. If it is right, set axes = "
            f'"{", ".join(axes["h_bob"])}" and eve_axes = "{", ".join(axes[hers])}" in '
            f"[channel]; if not, name the true axes there, or correct num_tx_ant or num_bob_ant. "
            f"{HOW_TO_NAME}"
        )
        # Such a file fits a link with that many antennas too, and only MATLAB has to save it so.
        if bob.ndim == 2 and eve.shape[-1] == count and not archive.is_matlab:
            raise InputError(cautions[-1])
    if (places := arrays.get("h_eve_places")) is not None:
        shape = len(arrays["h_bob"]), 1, *places.shape[1:]
        arrays["h_eve"] = np.broadcast_to(np.complex64(0), shape)
    blocks = Blocks(arrays["h_bob"], arrays["h_eve"], arrays.get("h_estimate"))
    blocks = blocks._replace(eve_estimate=arrays.get("h_eve_estimate"))
    return Reading(blocks, f"Read {path}: {'; '.join(said)}", cautions, places)


def file_digest(path: Path) -> str:
    """The SHA-256 of a channel file's content, in hexadecimal. Take it before `read_channels`."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"the channel file {path} must be a file, not a folder or a device")
        if status.st_size > MAX_FILE_BYTES:
            raise InputError(
                f"the channel file {path} must have at most {MAX_FILE_BYTES / 1e6:g} MB, got "
                f"{math.ceil(status.st_size / 1e6)} MB; save fewer rows, and no other arrays"
            )
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"cannot read the channel file {path}: {error.strerror}") from None


def _load(path: Path, spec: ChannelSpec) -> tuple[dict[str, str], dict[str, Array], Archive]:
    """The variable of each role, the values of those variables, and the closed file."""
    reading = "its list of arrays"
    try:
        with path.open("rb") as file:
            archive = open_archive(path, file)
            names, headers, stored = _variables(path, spec, archive.names), {}, {}
            for reading in names.values():
                headers[reading] = archive.header(reading)
            _check_headers(path, headers)
            for reading in headers:
                stored[reading] = values = archive.load(reading)
                _check_complex(path, reading, values.dtype)  # which not every header tells
    except (InputError, MemoryError, ImportError, Warning):
        raise
    except Exception as error:  # the readers of these formats raise errors of a dozen kinds
        raise InputError(
            f"{path} is damaged or cut short: {reading} cannot be read ({error}); "
            "save or copy the file again"
        ) from error
    return names, stored, archive


def _variables(path: Path, spec: ChannelSpec, found: list[str]) -> dict[str, str]:
    """The name in the file of each role."""
    names = {"h_bob": spec.h_bob or "h_bob", "h_eve": spec.h_eve or "h_eve"}
    if spec.h_eve_places or (not spec.h_eve and "h_eve_places" in found and "h_eve" not in found):
        names = {"h_bob": names["h_bob"], "h_eve_places": spec.h_eve_places or "h_eve_places"}
    for role in _ESTIMATES:
        if getattr(spec, role) or role in found:
            names[role] = getattr(spec, role) or role
    if missing := [role for role, name in names.items() if name not in found]:
        listed = ", ".join(map(repr, found[:20])) + " and more" * (len(found) > 20)
        settings = " and ".join(f'{role} = "NAME"' for role in missing)
        raise InputError(
            f"{path} has no array {' or '.join(repr(names[role]) for role in missing)}; it has "
            f"{listed or 'none'}. Say which to read with {settings} in [channel]"
        )
    return names


def _check_headers(path: Path, headers: dict[str, Header]) -> None:
    size = 0
    for name, (shape, dtype) in headers.items():
        itemsize = _check_complex(path, name, dtype).itemsize
        if not shape or min(shape) < 1:
            raise InputError(f"{path}: {name} has no rows of channels; its shape is {list(shape)}")
        size += math.prod(shape) * itemsize
    if size > MAX_ARRAY_BYTES:
        raise InputError(
            f"{path}: {', '.join(headers)} must take at most {MAX_ARRAY_BYTES / 1e6:g} MB together "
            f"when uncompressed, got {math.ceil(size / 1e6)} MB; save fewer rows, or in single "
            "precision"
        )


def _check_complex(path: Path, name: str, dtype: np.dtype | str) -> np.dtype:
    if isinstance(dtype, str) or dtype.kind != "c" or dtype.itemsize > 16:
        raise InputError(
            f"{path}: {name} must hold complex numbers in single or double precision, got {dtype}. "
            "Save it as a plain array of its own; a channel needs its phase, as real + 1j * imag"
        )
    return dtype


def _checked(name: str, values: Array) -> Array:
    values = check_samples(name, np.ascontiguousarray(values, values.dtype.newbyteorder("=")))
    if not values.imag.any() and values.real.any():
        raise InputError(
            f"{name} is real-valued, with every imaginary part 0; a channel needs its phase"
        )
    return values
