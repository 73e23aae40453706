"""What each axis of a file's arrays means: as a scenario names them, or else in the usual order."""

import re
from collections.abc import Sequence
from itertools import combinations, permutations

import numpy as np

from ...common.checks import Array, InputError, choice

AXES = ("rows", "eves", "subcarriers", "rx_ant", "tx_ant")  # in the usual order
HOW_TO_NAME = (
    f"The names of axes are {', '.join(AXES)}. A number in place of a name picks that entry, "
    'counting from 0: "rows, 0, tx_ant" reads the first of several antennas at a receiver. '
    "In eve_axes, h_eve_places has places where h_eve has rows"
)

Axes = Sequence[str]
Shape = tuple[int, ...]
Lengths = dict[str, int | None]  # that an array's axes must have; `None` where any will do


def check_axes(key: str, value: object) -> str:
    """The normal form of an order of axes, such as "tx_ant, 0, rows"."""
    words = re.findall(r"[^\s,;()\[\]]+", value) if isinstance(value, str) else []
    is_of_places = key == "eve_axes" and "places" in map(str.lower, words)
    words = ["rows" if is_of_places and word.lower() == "places" else word for word in words]
    axes = [
        word if re.fullmatch("[0-9]{1,9}", word) else choice(f"a name in {key}", word, AXES)
        for word in words
    ]
    if "rows" not in axes or len(axes) > 16 or any(axes.count(axis) > 1 for axis in AXES):
        raise InputError(
            f'{key} must be text such as "tx_ant, rows" that names rows, the axis of the draws, '
            f"and no axis twice, got {value!r}. {HOW_TO_NAME}"
        )
    return ", ".join(axes).replace("rows", "places" if is_of_places else "rows")


def arrange(
    values: Array, named: str | None, wanted: Lengths, is_matlab: bool
) -> tuple[Array, Axes]:
    """`values` with all of `AXES`, and the axes that they were stored with.

    The text of an error goes on from the array's name.
    """
    axes = named.split(", ") if named else _usual_axes(values.shape, wanted, is_matlab)
    shape = _shape_on(axes, values.shape, wanted, is_matlab)
    picked = values.reshape(shape)[tuple(int(a) if a.isdigit() else slice(None) for a in axes)]
    present = [axis for axis in axes if axis in AXES]
    ordered = picked.transpose([present.index(axis) for axis in AXES if axis in present])
    return np.expand_dims(ordered, [i for i, axis in enumerate(AXES) if axis not in present]), axes


def spelled(axes: Axes, shape: Shape) -> str:
    """The stored `axes` of an array that `arrange` gave this `shape`."""
    lengths = dict(zip(AXES, shape, strict=True))
    return " x ".join(f"{lengths[a]} {a}" if a in AXES else f"entry {a} only" for a in axes)


def advice(key: str, shape: Shape, wanted: Lengths) -> str:
    """Advice on naming the axes. Of all orders that fit, it offers the one with the most rows."""
    long = _long(shape)
    fitting = [axes for axes in permutations(wanted, len(long)) if _fits(long, axes, wanted)]
    if not fitting:
        return f"Correct the antenna counts or num_eves in [link], or set {key} in [channel]"
    likely = ", ".join(max(fitting, key=lambda axes: long[axes.index("rows")]))
    text = f'If that is what its axes are, set {key} = "{likely}" in [channel]'
    if "subcarriers" in likely and wanted["subcarriers"] is None:
        text += f', or "{likely.replace("subcarriers", "0")}" for the first of Bob\'s antennas'
        text += ", or set num_bob_ant for all of them"
    return text


def _shape_on(axes: Axes, shape: Shape, wanted: Lengths, is_matlab: bool) -> Shape:
    """A length for each of `axes`. An axis of length 1 may be missing from either side."""
    padded = shape + (1,) * (len(axes) - len(shape))  # MATLAB drops trailing axes of length 1
    if len(padded) == len(axes) and (is_matlab or padded == shape) and _fits(padded, axes, wanted):
        return padded
    long = _long(shape)
    places = combinations(range(len(axes)), len(long)) if len(shape) != len(axes) else ()
    readings = (dict(zip(each, long, strict=True)) for each in places)
    shapes = (tuple(reading.get(i, 1) for i in range(len(axes))) for reading in readings)
    fitting = [each for each in shapes if _fits(each, axes, wanted)]
    fitting = [each for each in fitting if each[axes.index("rows")] > 1] or fitting
    if len(fitting) == 1:
        return fitting[0]
    problem = "could be read two ways with" if fitting else "does not fit"
    remedy = ", unless each of its axes has one name" * bool(fitting)
    raise InputError(f'{problem} the axes "{", ".join(axes)}"{remedy}')


def _usual_axes(shape: Shape, wanted: Lengths, is_matlab: bool) -> Axes:
    """The usual order without some axes of length 1, unless the shape would hide another order."""
    orders = (("rows", *rest) for rest in combinations(list(wanted)[1:], len(shape) - 1))
    fitting = [axes for axes in orders if _fits(shape, axes, wanted)]
    if not fitting:
        raise InputError(f"does not fit the usual order, {', '.join(wanted)}")
    axes, long = fitting[-1], _long(shape)  # the others differ only in what has length 1
    is_full = {"rx_ant", "tx_ant"} <= set(axes) or (is_matlab and wanted["tx_ant"] == 1)
    if len(set(long)) < len(long) and not is_full:
        raise InputError("could be read two ways, since two axes are equally long")
    if shape[0] == 1 < dict(zip(axes, shape, strict=True)).get("subcarriers", 1) and len(shape) < 4:
        raise InputError("could be read two ways, as one row or transposed")
    return axes


def _long(shape: Shape) -> Shape:
    return tuple(n for n in shape if n > 1)


def _fits(shape: Shape, axes: Axes, wanted: Lengths) -> bool:
    found = list(zip(axes, shape, strict=True))
    return (
        "rows" in axes
        and all(int(axis) < n for axis, n in found if axis.isdigit())
        and all(wanted.get(axis, 1) in (None, dict(found).get(axis, 1)) for axis in AXES)
    )
