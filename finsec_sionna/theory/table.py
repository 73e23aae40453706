"""Functions tabulated on uniform grids, read the same way by NumPy and inside a graph."""

from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array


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

    def refined(self, factor: int) -> "Axis":
        return self._replace(size=(self.size - 1) * factor + 1)

    def taps(self, x: Any, xp: Any) -> list[tuple[Any, Any]]:
        """The indices and weights of the cubic through the four nodes nearest to x."""
        if self.size == 1:
            return [(0, 1.0)]
        scale = (self.size - 1) / (self.high - self.low)
        position = xp.clip((x - self.low) * scale, 0.0, self.size - 1.0)
        base = xp.clip(xp.floor(position), 1.0, self.size - 3.0)
        t, index = position - base, xp.to_index(base, 1, self.size - 3)
        outer, inner = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
        weights = (outer * (2 - t), inner * (t - 1), -inner * t, outer * (t + 1))
        return [(index + offset, weight) for offset, weight in enumerate(weights, -1)]


@dataclass(frozen=True, eq=False)
class Table:
    """Values on `rows` × `columns`, interpolated by cubics and constant beyond the edges."""

    rows: Axis
    columns: Axis
    values: Array
    _copies: dict[Any, Any] = field(default_factory=dict, repr=False)

    def __call__(self, row: Any, column: Any, xp: Any) -> Any:
        if self.values.size == 1:
            return self.values.item()
        flat = self._flat(row if self.columns.size == 1 else column, xp)
        taps = self.columns.taps(column, xp)
        if self.rows.size > 1:
            rows = self.rows.taps(row, xp)
            taps = [(i * self.columns.size + j, u * v) for i, u in rows for j, v in taps]
        total = reduce(add, (weight * xp.take(flat, index) for index, weight in taps))
        return xp.barrier(total)

    def _flat(self, like: Any, xp: Any) -> Any:
        """The values in the type and on the device of `like`, copied there only once."""
        key = xp.placement(like)
        if key not in self._copies:
            self._copies[key] = xp.constant(self.values.ravel(), like)
        return self._copies[key]


CONSTANT = Axis(0.0, 0.0, 1)


class _NumPyOps:
    """NumPy, with the few operations that a back end has and NumPy lacks."""

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    @staticmethod
    def barrier(x: Array) -> Array:
        return x

    @staticmethod
    def placement(x: Any) -> None:
        return None

    @staticmethod
    def constant(values: Array, like: Any) -> Array:
        return values

    @staticmethod
    def take(values: Array, index: Array) -> Array:
        return values.take(index, axis=0)

    @staticmethod
    def to_index(x: Array, low: int, high: int) -> Array:
        return x.astype(np.intp)

    @staticmethod
    def epsilon(x: Any) -> float:
        return float(np.finfo(float).eps)


NUMPY = _NumPyOps()
