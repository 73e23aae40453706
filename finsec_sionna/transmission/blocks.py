"""What is drawn for a batch of fading blocks: the channels, or the SINRs that a user gives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from ..backend.protocol import ArrayOps, Context, T, Tensor
from ..common.checks import Array


class Blocks(NamedTuple, Generic[T]):
    """Channels with every axis in place: flat fading is F = 1, and one Eve is K = 1.

    Attributes:
        bob: [..., F, Nb, M]; on a `Grid`, with all T·F elements in place of the F subcarriers.
        eves: [..., K, F, Me, M], likewise. K is 0 for an Eve who has yet to pick her place.
        estimate: What Alice takes `bob` to be, [..., F, Nb, M], or `None` if she knows it.
        scattering: For such an Eve, the fading that comes on top of any place, [..., F, Me, M].
        eve_estimate: What Alice takes `eves` to be, [..., K, F, Me, M], if she has an estimate.
    """

    bob: T
    eves: T
    estimate: T | None = None
    scattering: T | None = None
    eve_estimate: T | None = None

    @property
    def known(self) -> T:
        """The channel that Alice precodes and allocates for."""
        return self.bob if self.estimate is None else self.estimate

    def estimates(self, xp: ArrayOps) -> tuple[T, ...]:
        """All that Alice knows, for `beams_for`: `known`, and perhaps the Eves' estimate."""
        if self.eve_estimate is None:
            return (self.known,)
        return self.known, xp.transpose(self.eve_estimate, (0, 2, 1, 3, 4))

    def channels(self, xp: ArrayOps) -> tuple[T, T]:
        """The channels of Bob and of the Eves."""
        return self.bob, self.eves

    def map(self, f: Callable[[Any], Any]) -> Blocks[Any]:
        """The blocks with `f` applied to every field that is set."""
        return Blocks(*[h if h is None else f(h) for h in self])

    def select(self, rows: Array | slice) -> Blocks[T]:
        return self.map(lambda h: h[rows])

    def placed(self, context: Context) -> Blocks[Tensor]:
        """The blocks as tensors in the precision and on the device of `context`."""
        return self.map(context.complex)


class SinrBlocks(NamedTuple, Generic[T]):
    """A user's linear SINRs at full power, with the methods of `Blocks`.

    Attributes:
        bob: [..., F].
        eves: [..., K, F].
        expected: What Alice expects of Bob and of the strongest Eve, [..., 2].
    """

    bob: T
    eves: T
    expected: T

    @property
    def known(self) -> T:
        """`expected` for each subcarrier, [..., F, 2]."""
        return self.expected[..., None, :] + 0 * self.bob[..., None]

    def estimates(self, xp: ArrayOps) -> tuple[T, ...]:
        return (self.known,)

    def channels(self, xp: ArrayOps) -> tuple[T, T]:
        """The channels of single antennas that have these SINRs at a noise variance of 1."""
        bob, eves = (xp.sqrt(x)[..., None, None] for x in (self.bob, self.eves))
        return xp.complex(bob, xp.zeros_like(bob)), xp.complex(eves, xp.zeros_like(eves))

    def map(self, f: Callable[[Any], Any]) -> SinrBlocks[Any]:
        return SinrBlocks(*[f(x) for x in self])

    def select(self, rows: Array | slice) -> SinrBlocks[T]:
        return self.map(lambda x: x[rows])

    def placed(self, context: Context) -> SinrBlocks[Tensor]:
        return self.map(context.real)


AnyBlocks: TypeAlias = Blocks[T] | SinrBlocks[T]
_Rows = TypeVar("_Rows", bound=AnyBlocks[Array])


def joined(parts: Sequence[_Rows]) -> _Rows:
    """The rows of all `parts`, one after another."""
    fields: list[Any] = [
        None if x[0] is None else np.concatenate(x) for x in zip(*parts, strict=True)
    ]
    return type(parts[0])(*fields)


def repeated(h: T, width: int, xp: ArrayOps) -> T:
    """The first `width` matrices of each block, which start again where they run out."""
    return h if h.shape[-3] == width else xp.permute(h, np.arange(width) % h.shape[-3], -3)
