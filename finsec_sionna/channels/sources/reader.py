"""Reading any number of rows from a Sionna `ChannelModel`."""

import atexit
import math
import weakref
from collections.abc import Callable

import numpy as np
from sionna.phy.channel import ChannelModel, CIRDataset

from ...backend.active import xp
from ...backend.protocol import Context, Size, Tensor
from ...common.checks import Array
from ..grids.timing import Timing
from .bulk import BulkDraws
from .models import frequency_response, num_steps, paths

# Rows times time steps in one call: a clustered model's rays take far more memory than its result.
_MOST_STEPS = 2000
_DATA_SETS: weakref.WeakSet[CIRDataset] = weakref.WeakSet()  # that have been read


@atexit.register
def _stop_reading_ahead() -> None:
    """TensorFlow reads a data set ahead on a thread, and hangs if Python ends meanwhile."""
    for model in list(_DATA_SETS):
        model.batch_size = model.batch_size  # which drops its iterator


class ModelReader:
    """A function from the batch size to [B, rx, time·F, ant, M].

    `batch` is the size that a model with a topology or a data set always gives, and else `None`.
    A topology's rows keep their order unless only some are wanted, or it `always_shuffles`.
    """

    def __init__(
        self,
        name: str,
        model: ChannelModel,
        frequencies: Array | None,
        timing: Timing,
        context: Context,
    ) -> None:
        self._name, self._model, self._frequencies = name, model, frequencies
        self._timing, self._context, self.always_shuffles = timing, context, False
        if isinstance(model, CIRDataset):
            _DATA_SETS.add(model)
        self.probe = self._read(2)
        self._has_fixed_batch = self.probe.shape[0] != 2 or self._read(3).shape[0] != 3
        self.batch = self.probe.shape[0] if self._has_fixed_batch else None
        self._most_rows = math.ceil(_MOST_STEPS / num_steps(model, timing))

    def in_bulk(self, bulk: BulkDraws) -> Callable[[Size], Tensor]:
        """A faster function for the eager calls of a long run, or else this reader."""
        draw = bulk.of(self._model, self._timing, self._context)
        return (lambda size: frequency_response(*draw(size), self._frequencies)) if draw else self

    def __call__(self, size: Size) -> Tensor:
        if xp.is_tracing() and not self._has_fixed_batch:
            return self._read(size)
        what, shape = f"{self._name}, with its fixed batch size,", (size, *self.probe.shape[1:])
        return xp.eagerly(what, self._gather, size, self.probe, shape)

    def _gather(self, size: int) -> Tensor:
        parts, missing = [], int(size)
        while missing:
            part = self._read(min(missing, self._most_rows))
            # Or a small batch would always have the same few places.
            shuffles = self.always_shuffles or part.shape[0] > missing
            if shuffles and self._has_fixed_batch and not isinstance(self._model, CIRDataset):
                keys = self._context.integers(2**31 - 1, part.shape[:1])
                part = xp.take(part, xp.constant(np.argsort(xp.to_numpy(keys)), keys))
            parts.append(part[:missing])
            missing -= parts[-1].shape[0]
        return parts[0] if len(parts) == 1 else xp.concat(parts, 0)

    def _read(self, size: Size) -> Tensor:
        drawn = paths(self._model, size, self._timing, self._context)
        return frequency_response(*drawn, self._frequencies)
