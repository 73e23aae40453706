"""A source of channels together with Alice's knowledge of them."""

import math
from collections.abc import Sequence

from ..backend.active import xp
from ..backend.protocol import Context, Size, Tensor
from ..common import checks as check
from ..common.checks import Array
from ..link import WiretapLink
from ..theory.reception import Blocks
from ..theory.table import Constant
from .samples import check_samples
from .shapes import Channels, to_blocks
from .sources import Source


class Samples:
    """Stored `h_bob`, `h_eve` and perhaps `h_estimate` as a `Source` that picks rows at random."""

    batch = 1
    is_rayleigh = is_slow = is_data_set = False

    def __init__(self, link: WiretapLink, arrays: Sequence[Array], context: Context) -> None:
        for name, values in zip(Channels._fields, arrays, strict=False):
            check_samples(name, values)
        self.rows, self._context = to_blocks(link, arrays), context
        self.num_subcarriers = arrays[0].shape[1] if arrays[0].ndim == 4 else None
        self.has_estimate = len(arrays) == 3
        self._constants = [Constant(h) for h in self.rows.tensors]

    def __call__(self, size: Size) -> Blocks[Tensor]:
        index, like = self._context.integers(len(self.rows.bob), [size]), self._context.complex(0.0)
        return Blocks(*(xp.take(h.like(like, xp), index) for h in self._constants))


class Sampler:
    """Draws `Blocks`. With `csi_error` it adds Alice's estimate."""

    def __init__(self, source: Source, csi_error: float, context: Context) -> None:
        self.source, self.context, self.csi_error = source, context, csi_error
        self.samples = source.rows if isinstance(source, Samples) else None
        if self.csi_error and source.has_estimate:
            raise check.InputError(
                f"csi_error must be 0 when h_estimate is given, got {csi_error!r}"
            )
        self.is_rayleigh = self.source.is_rayleigh and not self.csi_error

    def __call__(self, size: Size) -> Blocks[Tensor]:
        self.context.decorrelate()
        return with_estimate(self.source(size), self.csi_error, self.context)


def with_estimate(blocks: Blocks[Tensor], csi_error: float, context: Context) -> Blocks[Tensor]:
    """Add the MMSE estimate of unit-power entries whose error has the variance `csi_error`."""
    if not csi_error:
        return blocks
    noise = context.complex_normal(xp.shape(blocks.bob))
    estimate = blocks.bob * (1 - csi_error) + noise * math.sqrt(csi_error * (1 - csi_error))
    return Blocks(blocks.bob, blocks.eves, estimate)


def as_tensors(stored: Blocks[Array], csi_error: float, context: Context) -> Blocks[Tensor]:
    """Stored rows, with Alice's estimate."""
    return with_estimate(Blocks(*map(context.complex, stored.tensors)), csi_error, context)
