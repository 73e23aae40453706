"""The base of the layers that may be given a resource grid."""

from typing import Any

import numpy as np
from sionna.phy.ofdm import ResourceGrid

from ..backend.active import xp
from ..backend.protocol import Tensor
from ..channels.grids.resource_grid import check_grid, describe_grid, rebuild_grid
from ..common.checks import Array, InputError
from .base import BaseLayer

DATA, PILOT = 0, 1  # in `ResourceGrid.build_type_grid`


class HeldGrid:
    """A grid inside a plain object: on PyTorch it is a module, which Keras would wrap and save.

    Attributes:
        kinds: What each element holds, [S, T, fft_size].
        is_data: Whether any stream has data there, [T, F], on the used subcarriers only.
    """

    def __init__(self, value: ResourceGrid) -> None:
        self.value = check_grid(value)
        with xp.outside_graph():
            self.kinds: Array = xp.to_numpy(value.build_type_grid())[0]
        self.is_data = (self.kinds == DATA).any(axis=0)[:, (self.kinds <= PILOT).any(axis=(0, 1))]
        self._data = np.flatnonzero(self.is_data)

    def check_blocklength(self, blocklength: int | None) -> None:
        if blocklength not in (None, count := int(self.value.num_data_symbols)):
            raise InputError(
                f"blocklength must be the num_data_symbols of resource_grid, {count}, got "
                f"{blocklength}"
            )

    def data_of(self, name: str, x: Tensor, num_trailing: int) -> Tensor:
        """`x` [..., T, F, trailing axes], with one axis of its data elements in place of T, F."""
        axis, shape = len(x.shape) - num_trailing - 2, xp.shape(x)
        if axis < 0 or tuple(x.shape[axis : axis + 2]) != self.is_data.shape:
            raise InputError(
                f"{name} must have the axes [T, F] = {list(self.is_data.shape)} of resource_grid "
                f"before its last {num_trailing} axes, got shape {list(x.shape)}"
            )
        flat = xp.reshape(x, (*shape[:axis], self.is_data.size, *shape[axis + 2 :]))
        return xp.permute(flat, self._data, axis)


class GridLayer(BaseLayer):
    """A layer that saves and restores its argument `resource_grid`."""

    def _store(self, name: str, value: Any) -> object:
        return describe_grid(value) if name == "resource_grid" else super()._store(name, value)

    @classmethod
    def _restore(cls, name: str, data: Any) -> object:
        return rebuild_grid(data) if name == "resource_grid" else super()._restore(name, data)
