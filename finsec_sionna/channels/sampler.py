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
    """Stored rows of `h_bob`, `h_eve` and perhaps `h_estimate`, checked."""

    def __init__(self, link: WiretapLink, arrays: Sequence[Array]) -> None:
        for name, values in zip(Channels._fields, arrays, strict=False):
            check_samples(name, values)
        self.rows = to_blocks(link, arrays)
        self.num_subcarriers = arrays[0].shape[1] if arrays[0].ndim == 4 else None
        self.has_estimate = len(arrays) == 3


class _Resampler:
    """Samples as a `Source`. A draw picks rows at random, with replacement."""

    def __init__(self, samples: Samples, context: Context) -> None:
        self.num_subcarriers, self.has_estimate = samples.num_subcarriers, samples.has_estimate
        self.batch = 1
        self.is_rayleigh = self.is_slow = self.is_data_set = False
        self._context, self._count = context, len(samples.rows.bob)
        self._rows = [Constant(h) for h in samples.rows.tensors]

    def __call__(self, size: Size) -> Blocks[Tensor]:
        index, like = self._context.integers(self._count, [size]), self._context.complex(0.0)
        return Blocks(*(xp.take(h.like(like, xp), index) for h in self._rows))


class Sampler:
    """Draws `Blocks`. With `csi_error` it adds Alice's estimate."""

    def __init__(self, source: Source | Samples, csi_error: float, context: Context) -> None:
        self.samples = source if isinstance(source, Samples) else None
        self.source: Source = _Resampler(source, context) if isinstance(source, Samples) else source
        self.context, self.csi_error = context, csi_error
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


def on_host(blocks: Blocks[Tensor]) -> Blocks[Array]:
    return Blocks(*map(xp.to_numpy, blocks.tensors))
