"""The encoder of a wiretap code from an invertible 2-universal hash."""

from typing import Any

from ..backend.active import xp
from ..backend.inputs import Inputs, check_batch_size
from ..backend.protocol import Size, Tensor, TensorLike
from ..coding.hash import seeded_hash
from ..common import checks as check
from .base import BaseLayer, saveable

_MAX_BITS = 2**20


@saveable
class WiretapEncoder(BaseLayer):
    """Hides k_s secret bits s behind k_r fresh random bits r: the output is [s + T·r, r] mod 2.

    The random bits come from Sionna's generator, which is fit for simulation only.

    Args:
        num_secret_bits: k_s, at least 1.
        num_random_bits: k_r, at least 0.
        seed: Picks the Toeplitz matrix T. It is public: Eve may know it.

    Call arguments:
        bits: Zeros and ones, [..., k_s].
        diagonals: Optional zeros and ones [..., k_s + k_r] that give each block its own public
            matrix T[i, j] = diagonals[k_s + j − i], as the proven bound needs.
        random_bits: Optional zeros and ones [..., k_r] in place of fresh ones, as `audit` needs.

    Returns:
        [..., k_s + k_r], for any Sionna encoder.

    >>> tuple(WiretapEncoder(3, 5)([[1, 0, 1]]).shape)
    (1, 8)
    """

    def __init__(
        self, num_secret_bits: int, num_random_bits: int, seed: int = 0, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self._num_secret_bits = check.integer("num_secret_bits", num_secret_bits, 1, _MAX_BITS)
        self._num_random_bits = check.integer("num_random_bits", num_random_bits, 0, _MAX_BITS)
        self._seed = check.integer("seed", seed, 0)
        self._hash = seeded_hash(self._seed, self._num_secret_bits + self._num_random_bits)

    def call(
        self,
        bits: TensorLike,
        diagonals: TensorLike | None = None,
        random_bits: TensorLike | None = None,
    ) -> Tensor:
        inputs = Inputs(self._context)
        secret = inputs.bits("bits", bits, self._num_secret_bits)
        random = self._context.bits([*xp.shape(secret)[:-1], self._num_random_bits])
        if random_bits is not None:
            given = inputs.bits("random_bits", random_bits, self._num_random_bits)
            inputs.same_shape("random_bits", given, random)
            random = given
        return self._mix(inputs, xp.concat([secret, random], -1), diagonals)

    def draw_diagonals(self, batch_size: Size) -> Tensor:
        """A uniformly drawn matrix for each block, [B, k_s + k_r], for encoder and decoder."""
        return self._context.bits([check_batch_size(batch_size), self._hash.width])

    def _mix(self, inputs: Inputs, word: Tensor, diagonals: TensorLike | None) -> Tensor:
        if diagonals is None:
            return self._hash(word, self._num_secret_bits)
        matrices = inputs.bits("diagonals", diagonals, self._hash.width)
        inputs.same_shape("diagonals", matrices, word)
        return self._hash(word, self._num_secret_bits, matrices)

    def _arguments(self) -> dict[str, object]:
        return {
            "num_secret_bits": self._num_secret_bits,
            "num_random_bits": self._num_random_bits,
            "seed": self._seed,
        }
