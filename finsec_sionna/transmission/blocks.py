"""The channels of a batch of fading blocks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple

import numpy as np

from ..backend.protocol import ArrayOps, T
from ..common.checks import Array


class Blocks(NamedTuple, Generic[T]):
    """Channels with every axis in place: flat fading is F = 1, and one Eve is K = 1.

    Attributes:
        bob: [..., F, Nb, M]; on a `Grid`, with all T·F elements in place of the F subcarriers.
        eves: [..., K, F, Me, M], likewise.
        estimate: What Alice takes `bob` to be, [..., F, Nb, M], or `None` if she knows it.
    """

    bob: T
    eves: T
    estimate: T | None = None

    @property
    def known(self) -> T:
        """The channel that Alice precodes and allocates for."""
        return self.bob if self.estimate is None else self.estimate

    def map(self, f: Callable[[Any], Any]) -> Blocks[Any]:
        """With `f` applied to every field that is set."""
        return Blocks(*[h if h is None else f(h) for h in self])

    def select(self, rows: Array | slice) -> Blocks[T]:
        return self.map(lambda h: h[rows])

    @staticmethod
    def joined(parts: Sequence[Blocks[Array]]) -> Blocks[Array]:
        """The rows of all `parts`, one after another."""
        return Blocks._make(
            None if field[0] is None else np.concatenate(field)
            for field in zip(*parts, strict=True)
        )


def repeated(h: T, width: int, xp: ArrayOps) -> T:
    """The first `width` matrices of each block, which start again where they run out."""
    return h if h.shape[-3] == width else xp.permute(h, np.arange(width) % h.shape[-3], -3)
