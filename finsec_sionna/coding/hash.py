"""The invertible 2-universal hash of the wiretap code."""

import hashlib

import numpy as np
from scipy.fft import next_fast_len

from ..backend.active import xp
from ..backend.protocol import Tensor
from ..common.checks import Array


class ToeplitzHash:
    """Adds T·r to the secret bits s of a word [s, r] over GF(2). Doing so twice undoes it.

    T[i, j] = diagonals[j − i], for secret position i and random position j, so one list of
    diagonals serves every split of the word. [I, T] is a modified Toeplitz matrix, a 2-universal
    family (Hayashi and Tsurumaru). The product is a correlation, taken by FFT in double precision:
    its error is below 1e-6 at a million bits, so rounding makes it exact.
    """

    def __init__(self, diagonals: Array) -> None:
        self.diagonals, self.width = diagonals, len(diagonals)
        self._size = 2 * next_fast_len(self.width // 2 + 1, real=True)  # j > i, so nothing wraps
        self._spectrum = np.fft.rfft(diagonals, self._size).conj()

    def __call__(
        self, word: Tensor, num_secret_bits: Tensor | int, diagonals: Tensor | None = None
    ) -> Tensor:
        """The word with T·r added. `diagonals` [..., width] give each word a matrix of its own."""
        secret = self.secret_mask(word, num_secret_bits)
        spectrum = xp.rfft(xp.double(word * (1 - secret)), self._size)
        if diagonals is None:
            spectrum = spectrum * xp.constant(self._spectrum, spectrum)
        else:
            spectrum = spectrum * xp.conj(xp.rfft(xp.double(diagonals), self._size))
        product = xp.irfft(spectrum, self._size)[..., : self.width]
        total = word + secret * xp.cast(xp.floor(product + 0.5), word)
        return total - 2 * xp.floor(total / 2)

    def secret_mask(self, word: Tensor, num_secret_bits: Tensor | int) -> Tensor:
        """1 at the secret positions of a word, and 0 at the random ones."""
        return xp.cast(xp.constant(np.arange(self.width), word) < num_secret_bits, word)


def seeded_hash(seed: int, width: int) -> ToeplitzHash:
    """The hash that a public seed stands for."""
    # A fixed standard, where a library's generator could change what a saved seed means.
    stream = hashlib.shake_256(f"finsec-sionna wiretap {seed}".encode()).digest(width)
    return ToeplitzHash(np.frombuffer(stream, np.uint8) & 1)
