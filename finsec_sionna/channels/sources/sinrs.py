"""Draws of a user's SINRs, from arrays or from a function. Importing this loads Sionna."""

import math

import numpy as np

from ...backend.active import xp
from ...backend.protocol import Context, Size, Tensor
from ...common.checks import Array, InputError
from ...link import WiretapLink
from ...transmission import SinrBlocks
from ..sinrs import Sinrs, as_blocks, checked
from .channels import ChannelSource, Source, of_batch_size, trying
from .models import at_any_size
from .stored import Samples

_TRIAL_ROWS = 5  # unlike the usual numbers of Eves or subcarriers, so that swapped axes show


def stored_sinrs(link: WiretapLink, sinrs: Sinrs, context: Context) -> Samples:
    source = Samples(as_blocks(sinrs, link.num_eves), _num_subcarriers(sinrs), context)
    source.knows_eve = sinrs.expected_eve is not None
    return source


class SinrFunction(Source):
    """A user's function of SINRs. It runs in Python even in a graph, so that NumPy draws anew."""

    def __init__(self, link: WiretapLink, function: ChannelSource, context: Context) -> None:
        self._num_eves, self._context = link.num_eves, context
        with trying("sinrs", function, context):
            self._function = of_batch_size(function)
            sinrs, blocks = self._draw(_TRIAL_ROWS)
        self.num_subcarriers = _num_subcarriers(sinrs)
        self.knows_eve = sinrs.expected_eve is not None
        self._shapes = [field.shape[1:] for field in blocks]
        self._like = context.real(0.0)

    def __call__(self, size: Size) -> SinrBlocks[Tensor]:
        ends = np.cumsum([0, *map(math.prod, self._shapes)]).tolist()
        rows = xp.eagerly("a function of SINRs", self._rows, size, self._like, [size, ends[-1]])
        parts = zip(ends, ends[1:], self._shapes, strict=False)
        return SinrBlocks(*[xp.reshape(rows[:, a:b], (size, *shape)) for a, b, shape in parts])

    def _rows(self, size: Size) -> Tensor:
        """All fields side by side, since only one tensor can leave Python for a graph."""
        count = int(size)  # type: ignore[arg-type]
        sinrs, blocks = self._draw(count)
        has_changed = self.knows_eve == (sinrs.expected_eve is None)
        if has_changed or _num_subcarriers(sinrs) != self.num_subcarriers:
            raise InputError("sinrs must give the same fields and subcarriers in every call")
        fields = [field.reshape(count, -1) for field in blocks]
        return self._context.real(np.hstack(fields))

    def _draw(self, count: int) -> tuple[Sinrs, SinrBlocks[Array]]:
        sinrs = checked(at_any_size(self._function, count))
        if (shape := list(np.shape(sinrs.bob)))[:1] != [count]:
            raise InputError(
                f"sinrs.bob must have the B = {count} rows that were asked for, got shape {shape}"
            )
        return sinrs, as_blocks(sinrs, self._num_eves)


def _num_subcarriers(sinrs: Sinrs) -> int | None:
    return np.shape(sinrs.bob)[1] if np.ndim(sinrs.bob) == 2 else None
