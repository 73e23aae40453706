"""Functions tabulated on uniform grids, read the same way by NumPy and inside a graph."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self, cast

import numpy as np

from ..backend import NUMPY
from ..backend.protocol import ArrayOps, T
from ..common.checks import Array
from ..common.records import stored_as


@stored_as("Axis")
class Axis(NamedTuple):
    """`size` evenly spaced nodes from `low` to `high`. One node means a constant."""

    low: float
    high: float
    size: int

    @property
    def nodes(self) -> Array:
        if self.size == 1:
            return np.array([self.low])  # which may be infinite
        return np.linspace(self.low, self.high, self.size)

    def refined(self, factor: int) -> Self:
        return self._replace(size=(self.size - 1) * factor + 1)

    def shifted(self, offset: float) -> Self:
        return self._replace(low=self.low + offset, high=self.high + offset)

    def nearest(self, x: T, xp: ArrayOps = NUMPY) -> T:
        """The index of the node nearest to x."""
        return xp.to_index(self.position(x, xp) + 0.5, 0, self.size - 1)

    def taps(self, x: T | None, xp: ArrayOps) -> list[tuple[T | int, T | float]]:
        """The indices and weights of the cubic through the four nodes nearest to x."""
        if self.size == 1 or x is None:
            return [(0, 1.0)]
        position = xp.barrier(self.position(x, xp))
        base = xp.clip(xp.floor(position), 1.0, self.size - 3.0)
        t, index = position - base, xp.to_index(base, 1, self.size - 3)
        outer, inner = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
        weights = (outer * (2 - t), inner * (t - 1), -inner * t, outer * (t + 1))
        return [(index + offset, weight) for offset, weight in enumerate(weights, -1)]

    def position(self, x: T, xp: ArrayOps = NUMPY) -> T:
        scale = (self.size - 1) / (self.high - self.low) if self.size > 1 else 0.0
        return xp.clip((x - self.low) * scale, 0.0, self.size - 1.0)


CONSTANT = Axis(0.0, 0.0, 1)


@dataclass(frozen=True, eq=False)
class Constant:
    """An array that is copied to each type and device only once."""

    values: Array
    _copies: dict[object, object] = field(default_factory=dict, repr=False)

    def like(self, x: T, xp: ArrayOps) -> T:
        key = xp.placement(x)
        if key is None:
            return xp.constant(self.values, x)
        if key not in self._copies:
            self._copies[key] = xp.constant(self.values, x)
        return cast(T, self._copies[key])

    def __reduce__(self) -> tuple[type, tuple[Array]]:
        return Constant, (self.values,)


class Table:
    """Values on `rows` × `columns`, interpolated by cubics and constant beyond the edges."""

    def __init__(self, rows: Axis, columns: Axis, values: Array) -> None:
        self.rows, self.columns, self.values = rows, columns, values
        self._flat = Constant(values.ravel())
        self._only_value = float(values.item()) if values.size == 1 else None

    def __call__(self, row: T | None, column: T | None, xp: ArrayOps = NUMPY) -> T | float:
        """The coordinate on an axis with one node may be `None`."""
        if self._only_value is not None:
            return self._only_value
        flat = self._flat.like(cast(T, row if self.columns.size == 1 else column), xp)
        taps = self.columns.taps(column, xp)
        if self.rows.size > 1:
            rows = self.rows.taps(row, xp)
            taps = [(i * self.columns.size + j, u * v) for i, u in rows for j, v in taps]
        first, *others = (xp.take(flat, cast(T, index)) * weight for index, weight in taps)
        return xp.barrier(sum(others, first))


class Curve:
    """A `Table` of a function of one variable."""

    def __init__(self, axis: Axis, values: Array) -> None:
        self._table = Table(CONSTANT, axis, values[None])

    def __call__(self, x: T, xp: ArrayOps = NUMPY) -> T:
        return cast(T, self._table(None, x, xp))
