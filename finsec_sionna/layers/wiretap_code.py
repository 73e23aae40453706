"""A wiretap code from an invertible 2-universal hash."""

import hashlib
from typing import Any, Self

import keras
import numpy as np
from scipy.fft import next_fast_len

from .. import _checks as check
from .base import Block, Inputs, Tensor, saveable, xp

_MAX_BITS = 2**20


class ToeplitzHash:
    """Adds T·r to the secret bits s of a word [s, r] over GF(2). Doing so twice undoes it.

    T[i, j] = diagonals[j − i], for secret position i and random position j, so one list of
    diagonals serves every split of the word. [I, T] is a modified Toeplitz matrix, a 2-universal
    family (Hayashi and Tsurumaru). The product is a correlation, taken by FFT in double precision:
    its error is below 1e-6 at a million bits, so rounding makes it exact.
    """

    def __init__(self, diagonals: Any) -> None:
        self._width = len(diagonals)
        self._size = 2 * next_fast_len(self._width // 2 + 1, real=True)  # j > i, so nothing wraps
        self._spectrum = np.fft.rfft(diagonals, self._size).conj()

    @classmethod
    def from_seed(cls, seed: int, width: int) -> Self:
        # A fixed standard, where a library's generator could change what a saved seed means.
        stream = hashlib.shake_256(f"finsec-sionna wiretap {seed}".encode()).digest(width)
        return cls(np.frombuffer(stream, np.uint8) & 1)

    def __call__(self, word: Tensor, num_secret_bits: Any) -> Tensor:
        secret = xp.cast(xp.constant(np.arange(self._width), word) < num_secret_bits, word)
        spectrum = xp.rfft(xp.double(word * (1 - secret)), self._size)
        product = xp.irfft(spectrum * xp.constant(self._spectrum, spectrum), self._size)
        total = word + secret * xp.cast(xp.floor(product[..., : self._width] + 0.5), word)
        return total - 2 * xp.floor(total / 2)


@saveable
class WiretapEncoder(Block):
    """Hides k_s secret bits s behind k_r fresh random bits r: the output is [s + T·r, r] mod 2.

    The random bits come from Sionna's generator, which is fit for simulation only.

    Args:
        num_secret_bits: k_s, at least 1.
        num_random_bits: k_r, at least 0.
        seed: Picks the Toeplitz matrix T. It is public: Eve may know it.

    Call arguments:
        bits: Zeros and ones, [..., k_s].

    Returns:
        [..., k_s + k_r], for any Sionna encoder.
    """

    def __init__(
        self, num_secret_bits: int, num_random_bits: int, seed: int = 0, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self._num_secret_bits = check.integer("num_secret_bits", num_secret_bits, 1, _MAX_BITS)
        self._num_random_bits = check.integer("num_random_bits", num_random_bits, 0, _MAX_BITS)
        self._seed = check.integer("seed", seed, 0)
        self._width = self._num_secret_bits + self._num_random_bits
        self._hash = ToeplitzHash.from_seed(self._seed, self._width)

    def call(self, bits: Tensor) -> Tensor:
        bits = Inputs(self._context).bits("bits", bits, self._num_secret_bits)
        leading = [xp.shape(bits)[axis] for axis in range(len(bits.shape) - 1)]
        random = self._context.bits([*leading, self._num_random_bits])
        return self._hash(xp.concat([bits, random], -1), self._num_secret_bits)

    def _arguments(self) -> dict[str, Any]:
        return {
            "num_secret_bits": self._num_secret_bits,
            "num_random_bits": self._num_random_bits,
            "seed": self._seed,
        }


@saveable
class WiretapDecoder(Block):
    """Recovers the secret bits [..., k_s] from a decoder's hard decisions [..., k_s + k_r].

    Args:
        encoder: The `WiretapEncoder` to undo.
    """

    def __init__(self, encoder: WiretapEncoder, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not isinstance(encoder, WiretapEncoder):
            raise check.InputError(f"encoder must be a WiretapEncoder, got {encoder!r}")
        self._encoder = encoder

    def call(self, bits: Tensor) -> Tensor:
        encoder = self._encoder
        bits = Inputs(self._context).bits("bits", bits, encoder._width)
        return encoder._hash(bits, encoder._num_secret_bits)[..., : encoder._num_secret_bits]

    def _arguments(self) -> dict[str, Any]:
        return {"encoder": keras.saving.serialize_keras_object(self._encoder)}

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Self:
        arguments["encoder"] = keras.saving.deserialize_keras_object(arguments["encoder"])
        return cls(**arguments)
