"""A fast decoder of Sionna's 5G LDPC codes for the CPU."""

from typing import Any

from sionna.phy.fec.ldpc import LDPC5GEncoder

from ..backend.active import xp
from ..backend.inputs import Inputs
from ..backend.protocol import Tensor, TensorLike
from ..coding.layered_decoder import LayeredDecoder
from ..coding.ldpc_graph import base_graph
from ..coding.menu import check_iterations
from ..common.checks import InputError
from .base import BaseLayer, saveable


@saveable
class LayeredLDPCDecoder(BaseLayer):
    """A decoder in place of Sionna's `LDPC5GDecoder`, and many times as fast on a CPU.

    It is belief propagation that updates one layer of checks after the other, and stops as soon as
    all hold. It needs Numba, from the extra `fast`. It runs on the host, so not under XLA, and has
    neither soft outputs nor gradients.

    Args:
        encoder: Any `LDPC5GEncoder`.
        num_iter: The most iterations, 1 to 1000.

    Call arguments:
        llr: Sionna's log P(1)/P(0) of the coded bits, [..., n]. Beyond ±20 they count as ±20.

    Returns:
        The information bits as zeros and ones, [..., k].

    >>> import numpy as np
    >>> from sionna.phy.fec.ldpc import LDPC5GEncoder
    >>> encoder = LDPC5GEncoder(100, 200)
    >>> bits = LayeredLDPCDecoder(encoder)(np.full((3, 200), -5.0))
    >>> tuple(bits.shape), float(bits[0, 0])
    ((3, 100), 0.0)
    """

    _encoder: LDPC5GEncoder

    def __init__(self, encoder: LDPC5GEncoder, num_iter: int = 50, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not isinstance(encoder, LDPC5GEncoder):
            raise InputError(f"encoder must be a Sionna LDPC5GEncoder, got {encoder!r:.80}")
        object.__setattr__(self, "_encoder", encoder)  # a module, which Keras would try to save
        self._num_iter, self._k, self._n = check_iterations(num_iter), encoder.k, encoder.n
        with xp.outside_graph():
            self._decode = LayeredDecoder(encoder, self._num_iter)

    def call(self, llr: TensorLike) -> Tensor:
        llr = Inputs(self._context).llrs("llr", llr, self._n)
        bits = self._decode(xp.reshape(llr, (-1, self._n)))
        return xp.reshape(bits, (*xp.shape(llr)[:-1], self._k))

    def _arguments(self) -> dict[str, object]:
        return {"encoder": self._encoder, "num_iter": self._num_iter}

    def _store(self, name: str, value: Any) -> object:
        if name != "encoder":
            return super()._store(name, value)
        sizes = {"k": value.k, "n": value.n, "num_bits_per_symbol": value.num_bits_per_symbol}
        return sizes | {"bg": base_graph(value)}

    @classmethod
    def _restore(cls, name: str, data: Any) -> object:
        return LDPC5GEncoder(**data) if name == "encoder" else super()._restore(name, data)
