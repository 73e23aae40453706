"""Sources of rows that are stored or numbered. Importing this loads Sionna."""

from collections.abc import Callable, Sequence
from typing import Self, cast

from ...backend.active import xp
from ...backend.protocol import Context, Size, Tensor
from ...common.checks import Array, check_samples
from ...link import WiretapLink
from ...theory.table import Constant
from ...transmission import AnyBlocks
from ..shapes import InformedChannels, to_blocks
from .channels import Sampling, Source


class Samples(Source):
    """Stored `rows`, which are picked at random."""

    def __init__(
        self, rows: AnyBlocks[Array], num_subcarriers: int | None, context: Context
    ) -> None:
        self.rows, self.num_subcarriers, self._context = rows, num_subcarriers, context
        self._constants = rows.map(Constant)

    @classmethod
    def of_channels(
        cls, link: WiretapLink, arrays: Sequence[Array], sampling: Sampling, context: Context
    ) -> Self:
        """The samples in a user's `h_bob`, `h_eve` and perhaps Alice's estimates."""
        sampling.refuse_delay("a channel from samples", arrays)
        for name, values in zip(InformedChannels._fields, arrays, strict=False):
            if values is not None:
                check_samples(name, values)
        rows = to_blocks(link, arrays, grid=sampling.grid)
        subcarriers = arrays[0].shape[1] if arrays[0].ndim == 4 else None
        subcarriers = sampling.grid.is_data.shape[1] if sampling.grid else subcarriers
        source = cls(rows, subcarriers, context)
        source.note_estimates(rows)
        return source

    def __call__(self, size: Size) -> AnyBlocks[Tensor]:
        index = self._context.integers(len(self.rows.bob), [size])
        like = self.rows.map(lambda h: 0.0).placed(self._context).bob
        return self._constants.map(lambda h: xp.take(h.like(like, xp), index))


class NumberedRows(Source):
    """The rows that `read` gives by their numbers, each once and in order."""

    def __init__(
        self,
        read: Callable[[range], AnyBlocks[Tensor]],
        num_subcarriers: int | None,
        first: int = 0,
        is_slow: bool = False,
    ) -> None:
        self._read, self._next = read, first
        self.num_subcarriers, self.is_slow = num_subcarriers, is_slow

    @classmethod
    def of(cls, stored: AnyBlocks[Array], order: Array, context: Context) -> Self:
        """The `stored` rows with the indices in `order`."""

        def read(numbers: range) -> AnyBlocks[Tensor]:
            return stored.select(order[numbers.start : numbers.stop]).placed(context)

        source = cls(read, stored.bob.shape[1])
        source.note_estimates(stored)
        return source

    def __call__(self, size: Size) -> AnyBlocks[Tensor]:
        numbers = range(self._next, self._next + cast(int, size))
        self._next = numbers.stop
        return self._read(numbers)
