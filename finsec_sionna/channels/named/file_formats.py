"""Named arrays in .npz and .mat files: first their headers, and then their values."""

import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol

import numpy as np
from scipy import io

from ...common.checks import Array, InputError

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MATLAB_TYPES: dict[str, np.dtype] = {"double": np.dtype("c16"), "single": np.dtype("c8")}
# MATLAB 5's types of data elements. It may store whole numbers in a smaller type than their class.
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBER_TYPES |= {12: "i8", 13: "u8"}
_COMPRESSED = 15


class Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype | str  # text for what is no array of numbers


class Archive(Protocol):
    names: list[str]
    is_matlab: bool

    def header(self, name: str) -> Header: ...
    def load(self, name: str) -> Array: ...


def open_archive(path: Path, file: BinaryIO) -> Archive:
    """The open `file`, read according to its content and not its ending."""
    start = file.read(520)
    file.seek(0)
    if start.startswith(b"PK"):
        return _Npz(file)
    if start[512:] == _HDF5 and start.startswith(b"MATLAB"):
        return _Mat73(file)
    if start[124:128] in (b"\0\1IM", b"\1\0MI"):
        return _Mat5(file)
    raise InputError(
        f"{path} must be a .npz file, or a .mat file of version 5 to 7.3, but {_foreign(start)}; "
        "save it with numpy.savez, or with save -v7 in MATLAB or Octave"
    )


def _foreign(start: bytes) -> str:
    if not start:
        return "it is empty"
    if start.startswith(b"\x93NUMPY"):
        return "it is a .npy file, which holds one array and no name"
    if _HDF5 in (start[:8], start[512:]):
        return "it is HDF5 without MATLAB's header, so the order of its axes is unknown"
    if start.startswith(b"MATLAB"):
        return "its header is damaged or cut short"
    return f"it starts with {start[:16]!r}"


class _Npz:
    is_matlab = False

    def __init__(self, file: BinaryIO) -> None:
        self._archive = archive = zipfile.ZipFile(file)
        self._members = {member.removesuffix(".npy"): member for member in archive.namelist()}
        self.names = list(self._members)

    def header(self, name: str) -> Header:
        npy = np.lib.format
        with self._archive.open(self._members[name]) as member:
            old = npy.read_magic(member) == (1, 0)
            read = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
            shape, _, dtype = read(member)
        return Header(shape, "pickled objects, which are not loaded" if dtype.hasobject else dtype)

    def load(self, name: str) -> Array:
        with self._archive.open(self._members[name]) as member:
            return np.lib.format.read_array(member, allow_pickle=False)


class _Mat5:
    """Versions 5, 6 and 7. SciPy's headers do not say which arrays are real."""

    is_matlab = True

    def __init__(self, file: BinaryIO) -> None:
        # Each variable by itself: `whosmat` fails on a whole file that holds a string, a table or
        # another object. SciPy before 1.18 calls those "None", and their content has no name.
        self._variables = dict(io.matlab.varmats_from_mat(file))
        self.names = [name for name in self._variables if name not in ("None", "")]

    def header(self, name: str) -> Header:
        try:
            ((_, shape, kind),) = io.whosmat(self._variables[name])
        except TypeError:  # an object has no shape
            return Header((), "a MATLAB object, such as a string or a table")
        return Header(shape, _MATLAB_TYPES.get(kind, f"MATLAB's class {kind}"))

    def load(self, name: str) -> Array:
        """Not by `loadmat`, which trusts the types in a file, and crashes on a damaged one."""
        data, (shape, dtype) = self._variables[name].getvalue(), self.header(name)
        order = "<" if data[126:128] == b"IM" else ">"
        kind, content = next(_elements(memoryview(data)[128:], order))
        if kind == _COMPRESSED:
            most, inflater = 16 * math.prod(shape) + 4096, zlib.decompressobj()
            inflated = inflater.decompress(content, most)
            if not inflater.eof:
                raise ValueError("its compressed data do not end where they should")
            _, content = next(_elements(memoryview(inflated), order))
        _flags, _shape, _name, *parts = _elements(content, order)
        real, *imag = (
            np.frombuffer(part, order + _NUMBER_TYPES[kind]).reshape(shape, order="F")
            for kind, part in parts
        )
        if not imag:
            return real
        values = np.empty(shape, dtype)
        values.real, (values.imag,) = real, imag
        return values


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and content of each data element in a row of them, as MATLAB 5 lays them out."""
    while len(data):
        kind, size = struct.unpack_from(order + "II", data)
        start, end = 8, 8 + size + -size % 8
        if kind >> 16:  # up to four bytes share the eight of their tag
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        yield kind, data[start : start + size]
        data = data[end:]


class _Mat73:
    """HDF5, with the axes reversed and a complex number as a pair of fields."""

    is_matlab = True

    def __init__(self, file: BinaryIO) -> None:
        import h5py  # type: ignore[import-untyped, unused-ignore]

        self._root = h5py.File(file, "r")
        self.names = [name for name in self._root if not name.startswith("#")]

    def header(self, name: str) -> Header:
        if self._points_elsewhere(name):
            return Header((), "a link or data in another file, which are not followed")
        node = self._root[name]
        kind = node.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if "MATLAB_sparse" in node.attrs:
            return Header((), "MATLAB's class sparse")
        if kind not in _MATLAB_TYPES or not hasattr(node, "dtype"):
            return Header((), f"MATLAB's class {'struct' if kind in _MATLAB_TYPES else kind}")
        if node.attrs.get("MATLAB_empty"):
            return Header((0,), _MATLAB_TYPES[kind])
        dtype = node.dtype
        if set(dtype.names or ()) == {"real", "imag"}:
            dtype = np.result_type(dtype["real"], dtype["imag"], np.complex64)
        return Header(node.shape[::-1], dtype)

    def _points_elsewhere(self, name: str) -> bool:
        if type(self._root.get(name, getlink=True)).__name__ != "HardLink":
            return True
        node = self._root[name]
        return bool(getattr(node, "external", None) or getattr(node, "is_virtual", False))

    def load(self, name: str) -> Array:
        node = self._root[name]
        size = sum(node.dtype[part].itemsize for part in node.dtype.names or ())
        if size not in (0, node.dtype.itemsize) or len(node.chunks or node.shape) != node.ndim:
            raise ValueError("its header contradicts itself")  # on which HDF5 crashes or hangs
        stored = node[()]
        if not stored.dtype.names:
            return stored.T
        values = np.empty(stored.shape[::-1], self.header(name).dtype)
        values.real, values.imag = stored["real"].T, stored["imag"].T
        return values
