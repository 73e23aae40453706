"""The codewords of Sionna's 5G LDPC encoder, from sparse products on the host.

Sionna's own takes longer on a CPU than the layered decoder does.
"""

import numpy as np
from scipy import sparse
from sionna.phy.fec.ldpc import LDPC5GEncoder

from ..backend.active import xp
from ..backend.protocol import Tensor
from .ldpc_graph import CORE_ROWS, bit_sources


class HostEncoder:
    """Information bits [B, k] to coded bits [B, n]."""

    def __init__(self, encoder: LDPC5GEncoder) -> None:
        sources, z, start = bit_sources(encoder).ravel(), encoder.z, encoder.k_ldpc
        self._sent, self._start = np.argsort(sources)[: encoder.n], start
        checks = sparse.csr_array(encoder.pcm, dtype=np.uint8)
        checks = checks[: len(sources) - start, : len(sources)]
        core = [checks[row * z : (row + 1) * z] for row in range(CORE_ROWS)]
        # In the sum of the core rows, all parity bits but a rotation of the first z cancel. Every
        # other row then has one column of them that is still unknown.
        total = sum(core[1:], core[0])
        total.data %= 2
        self._steps = [total[:, start : start + z].T @ total, *core[:-1], checks[CORE_ROWS * z :]]

    def __call__(self, bits: Tensor) -> Tensor:
        shape = xp.shape(bits)[0], len(self._sent)
        return xp.eagerly("the LDPC encoder of decoder='layered'", self._encode, bits, bits, shape)

    def _encode(self, bits: Tensor) -> Tensor:
        words, end = np.zeros((self._steps[0].shape[1], bits.shape[0]), np.uint8), self._start
        words[: bits.shape[1]] = xp.to_numpy(bits).T
        for step in self._steps:
            words[end : end + step.shape[0]] = (step @ words) & 1
            end += step.shape[0]
        return xp.cast(xp.from_numpy(np.ascontiguousarray(words[self._sent].T)), bits)
