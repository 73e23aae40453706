"""A source of channels together with Alice's knowledge of them."""

import math
from collections.abc import Callable, Sequence
from typing import Self, cast

from ..backend.active import xp
from ..backend.protocol import Context, Size, Tensor
from ..common import checks as check
from ..common.checks import Array
from ..link import WiretapLink
from ..theory.table import Constant
from ..transmission import Blocks
from .samples import check_samples
from .shapes import Channels, to_blocks
from .sources import Source


class Samples(Source):
    """Stored `h_bob`, `h_eve` and perhaps `h_estimate`, whose rows are picked at random."""

    def __init__(self, link: WiretapLink, arrays: Sequence[Array], context: Context) -> None:
        for name, values in zip(Channels._fields, arrays, strict=False):
            check_samples(name, values)
        self.rows, self._context = to_blocks(link, arrays), context
        self.num_subcarriers = arrays[0].shape[1] if arrays[0].ndim == 4 else None
        self.has_estimate = len(arrays) == 3
        self._constants = self.rows.map(Constant)

    def __call__(self, size: Size) -> Blocks[Tensor]:
        index, like = self._context.integers(len(self.rows.bob), [size]), self._context.complex(0.0)
        return self._constants.map(lambda h: xp.take(h.like(like, xp), index))


class NumberedRows(Source):
    """The rows that `read` gives by their numbers, each once and in order."""

    def __init__(
        self,
        read: Callable[[range], Blocks[Tensor]],
        num_subcarriers: int | None,
        first: int = 0,
        is_slow: bool = False,
    ) -> None:
        self._read, self._next = read, first
        self.num_subcarriers, self.is_slow = num_subcarriers, is_slow

    @classmethod
    def of(cls, stored: Blocks[Array], order: Array, context: Context) -> Self:
        """The `stored` rows with the indices in `order`."""

        def read(numbers: range) -> Blocks[Tensor]:
            return stored.select(order[numbers.start : numbers.stop]).map(context.complex)

        return cls(read, stored.bob.shape[1])

    def __call__(self, size: Size) -> Blocks[Tensor]:
        numbers = range(self._next, self._next + cast(int, size))
        self._next = numbers.stop
        return self._read(numbers)


class Sampler:
    """Draws `Blocks`, to which `csi_error` adds Alice's MMSE estimate of entries of unit power.

    A sampler that `is_seeded` runs under a hashed seed only, which has no neighbours to avoid.
    """

    def __init__(
        self, source: Source, csi_error: float, context: Context, is_seeded: bool = False
    ) -> None:
        self.source, self.context, self.csi_error = source, context, csi_error
        self.samples = source.rows if isinstance(source, Samples) else None
        if self.csi_error and source.has_estimate:
            raise check.InputError(
                f"csi_error must be 0 when h_estimate is given, got {csi_error!r}"
            )
        self.is_rayleigh = self.source.is_rayleigh and not self.csi_error
        self.num_subcarriers, self._is_seeded = source.num_subcarriers or 1, is_seeded

    def __call__(self, size: Size) -> Blocks[Tensor]:
        if not self._is_seeded:
            self.context.decorrelate()
        blocks, error = self.source(size), self.csi_error
        if not error:
            return blocks
        noise = self.context.complex_normal(xp.shape(blocks.bob))
        estimate = blocks.bob * (1 - error) + noise * math.sqrt(error * (1 - error))
        return blocks._replace(estimate=estimate)
