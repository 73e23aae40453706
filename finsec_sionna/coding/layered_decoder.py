"""The layered LDPC decoder as a function of tensors. It runs on the host, on all usable cores."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from sionna.phy.fec.ldpc import LDPC5GEncoder

from ..backend.active import xp
from ..backend.protocol import Tensor
from ..common.checks import Array, InputError
from ..common.cores import usable_cores
from .ldpc_graph import tanner_graph
from .menu import require_numba

_MAX_LLR = 20.0  # as in Sionna's decoder
_WIDTH = 384  # checks side by side, which keeps the vector units busy and the work in the cache
_BITS_FOR_A_THREAD = 10_000  # fewer would not repay starting one


class LayeredDecoder:
    """Sionna's LLRs [B, n] to the information bits [B, k], in the same type."""

    def __init__(self, encoder: LDPC5GEncoder, num_iter: int) -> None:
        require_numba()
        self._graph, self._num_iter = tuple(tanner_graph(encoder)), num_iter
        self._k, self._lanes = encoder.k, math.ceil(_WIDTH / encoder.z)

    def __call__(self, llr: Tensor) -> Tensor:
        def decode(llr: Tensor) -> Tensor:
            return xp.cast(xp.from_numpy(self._decode(xp.to_numpy(llr))), llr)

        shape = xp.shape(llr)[0], self._k
        return xp.eagerly("the layered LDPC decoder", decode, xp.stop_gradient(llr), llr, shape)

    def _decode(self, llr: Array) -> Array:
        from .ldpc_kernel import decode

        if np.isnan(llr).any():
            raise InputError("llr must be numbers, which may be infinite, got NaN")
        bits = np.empty((len(llr), self._k), np.float32)
        threads = max(min(usable_cores(), llr.size // _BITS_FOR_A_THREAD, len(llr)), 1)

        def work(llr: Array, bits: Array) -> None:
            ratios = np.clip(llr, -_MAX_LLR, _MAX_LLR).astype(np.float32, order="C", copy=False)
            np.exp(np.negative(ratios, out=ratios), out=ratios)
            lanes = max(min(self._lanes, len(llr) // 2), 1)  # an idle one costs as much as any
            decode(self._graph, lanes, self._num_iter, ratios, bits)

        mine, *others = zip(
            np.array_split(llr, threads), np.array_split(bits, threads), strict=True
        )
        with ThreadPoolExecutor(threads) as pool:
            running = [pool.submit(work, *part) for part in others]
            work(*mine)
            for each in running:
                each.result()
        return bits
