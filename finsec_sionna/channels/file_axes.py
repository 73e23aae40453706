"""Telling what each axis of a file's arrays means, or that it cannot be told.

An array has its full shape, or that shape without some axes of length 1. Axes are never moved.
"""

import warnings
from collections.abc import Mapping
from itertools import combinations
from pathlib import Path

from ..common.checks import InputError
from ..link import WiretapLink

Shape = tuple[int, ...]

_ROWS, _EVES, _SUBCARRIERS, _BOB = "rows", "num_eves", "subcarriers", "1"


def full_shapes(
    path: Path, stored: Mapping[str, Shape], link: WiretapLink, is_matlab: bool
) -> dict[str, Shape]:
    """The full shape of each array. The rows and subcarriers are those of `h_bob`."""
    bob = stored["h_bob"]
    rows, subcarriers = bob[0], bob[1] if len(bob) > 1 + (link.num_tx_ant > 1) else 1
    full = {}
    for name, shape in stored.items():
        axes = _axes(name, link, rows, subcarriers)
        if not _fits(shape, axes):
            raise InputError(f"{path}: {name} {_misfit(name, shape, axes)}")
        if not _is_full(shape, axes, is_matlab) and (doubt := _doubt(axes)):
            raise InputError(
                f"{path}: {name} of shape {list(shape)} could be read two ways, since {doubt}; "
                f"save it in the full shape {_spelled(axes)}"
            )
        full[name] = tuple(_usual(axes).values())
    if link.num_tx_ant == 1 < subcarriers and len(bob) == 2:
        _check_columns(path, stored, link, is_matlab)
    if subcarriers > rows and bob != full["h_bob"]:  # the link fixes neither of the two
        warnings.warn(
            f"{path}: h_bob of shape {list(bob)} is read as {rows} rows of {subcarriers} "
            "subcarriers; if it is the other way round, put the rows first in every array",
            stacklevel=3,
        )
    return full


def _axes(name: str, link: WiretapLink, rows: int, subcarriers: int) -> dict[str, int]:
    if name == "h_eve":
        between = {_EVES: link.num_eves, _SUBCARRIERS: subcarriers, "num_eve_ant": link.num_eve_ant}
    else:
        between = {_SUBCARRIERS: subcarriers, _BOB: 1}
    return {_ROWS: rows, **between, "num_tx_ant": link.num_tx_ant}


def _usual(axes: dict[str, int]) -> dict[str, int]:
    """One Eve and one subcarrier have no axis."""
    return {axis: n for axis, n in axes.items() if n > 1 or axis not in (_EVES, _SUBCARRIERS)}


def _spelled(axes: dict[str, int]) -> str:
    return f"[{', '.join(_usual(axes))}] = {list(_usual(axes).values())}"


def _long(shape: Shape) -> list[int]:
    return [n for n in shape if n > 1]


def _fits(shape: Shape, axes: dict[str, int]) -> bool:
    """Whether leaving out axes of length 1, other than the rows, gives `shape`."""
    rows, *others = axes.values()
    remaining = iter(others)
    in_order = all(n in remaining for n in shape[1:])
    return shape[0] == rows and in_order and _long(shape[1:]) == _long(tuple(others))


def _is_full(shape: Shape, axes: dict[str, int], is_matlab: bool) -> bool:
    """MATLAB cannot keep a trailing axis of length 1, so there none is asked for."""
    with_subcarriers = [n for axis, n in axes.items() if n > 1 or axis != _EVES]
    if is_matlab and axes[_ROWS] == 1 and len(shape) == 2:
        return not _long(shape)  # a row vector may well be a list of rows
    return any(
        list(shape) == full or (is_matlab and [*shape, *[1] * (len(full) - len(shape))] == full)
        for full in (list(_usual(axes).values()), with_subcarriers, list(axes.values()))
    )


def _doubt(axes: dict[str, int]) -> str | None:
    if axes[_ROWS] == 1 < axes[_SUBCARRIERS]:
        return f"it has one row of {axes[_SUBCARRIERS]} subcarriers or, transposed, that many rows"
    for (first, length), (second, other) in combinations(axes.items(), 2):
        if length == other > 1:
            return f"its axes for {first} and {second} both have length {length}"
    return None


def _misfit(name: str, shape: Shape, axes: dict[str, int]) -> str:
    wanted, antennas = tuple(axes.values()), axes["num_tx_ant"]
    if name == "h_bob":  # whose rows and subcarriers are not known from elsewhere
        rule = f"[rows, 1, {antennas}] or [rows, subcarriers, 1, {antennas}]"
        swapped = antennas in shape[:-1] and shape[-1] != antennas > 1
    else:
        rule = _spelled(axes)
        swapped = sorted(_long(shape)) == sorted(_long(wanted))
    if shape[0] != axes[_ROWS] and not swapped:
        cause = f"it has {shape[0]} rows, but h_bob has {axes[_ROWS]}"
    elif name == "h_bob":
        cause = f"the link has num_tx_ant = {antennas}, and Bob has one antenna"
    else:
        counts = ", ".join(f"{axis} = {n}" for axis, n in axes.items() if axis.startswith("num_"))
        cause = f"the link has {counts}, and h_bob has {axes[_SUBCARRIERS]} subcarrier(s)"
    if swapped:
        cause = f"its axes seem to be in another order, as in a transposed array; {cause}"
    return f"must have shape {rule}, got {list(shape)}: {cause}. Axes of length 1 may be left out"


def _check_columns(
    path: Path, stored: Mapping[str, Shape], link: WiretapLink, is_matlab: bool
) -> None:
    """With one antenna, the columns of a matrix may be subcarriers, or another link's antennas."""
    rows, columns = stored["h_bob"]
    flat = {name: _axes(name, link, rows, 1) | {"num_tx_ant": columns} for name in stored}
    if not all(_fits(stored[name], axes) for name, axes in flat.items()):
        return
    doubt = (
        f"{path}: h_bob of shape {[rows, columns]} could be read two ways: as {columns} "
        f"subcarriers, or as {columns} antennas where the link has num_tx_ant = 1"
    )
    if not is_matlab:
        raise InputError(f"{doubt}; save subcarriers in the full shape {[rows, columns, 1, 1]}")
    warnings.warn(f"{doubt}. It is read as subcarriers, which MATLAB saves so", stacklevel=4)
