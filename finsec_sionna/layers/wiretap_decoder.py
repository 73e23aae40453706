"""The decoder of the wiretap code."""

from typing import Any

from ..backend.inputs import Inputs
from ..backend.protocol import Tensor, TensorLike
from ..common.checks import InputError
from .base import BaseLayer, saveable
from .wiretap_encoder import WiretapEncoder


@saveable
class WiretapDecoder(BaseLayer):
    """Recovers the secret bits [..., k_s] from a decoder's hard decisions [..., k_s + k_r].

    Args:
        encoder: The `WiretapEncoder` to undo.

    Call arguments:
        bits: Zeros and ones, [..., k_s + k_r].
        diagonals: The diagonals of the hash matrix that the encoder was given, if any.

    Returns:
        The secret bits, [..., k_s].

    >>> encoder = WiretapEncoder(3, 5)
    >>> diagonals = encoder.draw_diagonals(1)
    >>> word = encoder([[1, 0, 1]], diagonals)
    >>> [int(bit) for bit in WiretapDecoder(encoder)(word, diagonals)[0]]
    [1, 0, 1]
    """

    def __init__(self, encoder: WiretapEncoder, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not isinstance(encoder, WiretapEncoder):
            raise InputError(f"encoder must be a WiretapEncoder, got {encoder!r}")
        self._encoder = encoder

    def call(self, bits: TensorLike, diagonals: TensorLike | None = None) -> Tensor:
        encoder, inputs = self._encoder, Inputs(self._context)
        word = inputs.bits("bits", bits, encoder._hash.width)
        return encoder._mix(inputs, word, diagonals)[..., : encoder._num_secret_bits]

    def _arguments(self) -> dict[str, object]:
        return {"encoder": self._encoder}
