"""Where the symbols of a codeword lie on a block's subcarriers, streams or resource grid."""

from functools import lru_cache

import numpy as np

from ..backend.active import xp
from ..backend.protocol import Tensor
from ..common.checks import Array
from ..link import WiretapLink, num_symbols


class Layout:
    """Arranges codewords [B, n·S] for a precoder, and puts a receiver's values back in order.

    On subcarriers and streams a fixed interleaver shuffles the symbols, so that no pattern of the
    code meets one of the fading. On a grid they stay in the order of Sionna's `ResourceGridMapper`.

    Attributes:
        shape: The axes of one block: [F, n/F, S] without an F or S of 1, or on a grid [1, S, n].
    """

    def __init__(self, link: WiretapLink, num_subcarriers: int, is_grid: bool = False) -> None:
        n, width, streams = link.blocklength, num_subcarriers, link.num_streams
        spread = (*[width] * (width > 1), n // width, *[streams] * (streams > 1))
        self.shape, self._size = (1, streams, n) if is_grid else spread, num_symbols(link)
        self._orders = None if is_grid or width * streams == 1 else _interleaver(self._size)

    def arrange(self, x: Tensor) -> Tensor:
        """Codewords [B, n·S] as [B, *shape]."""
        return xp.reshape(xp.permute(x, self._orders[0]) if self._orders else x, (-1, *self.shape))

    def collect(self, values: Tensor) -> Tensor:
        """Values [B, *shape] as [B, n·S], in the order of the codeword."""
        values = xp.reshape(values, (-1, self._size))
        return xp.permute(values, self._orders[1]) if self._orders else values


@lru_cache(maxsize=16)
def _interleaver(size: int) -> tuple[Array, Array]:
    """A permutation and its inverse. Certificates rest on it, so its generator is a frozen one."""
    order = np.random.RandomState(0).permutation(size)
    return order, np.argsort(order)
