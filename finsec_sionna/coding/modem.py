"""A channel code with its scrambler and QAM mapper: bits to symbols and back."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.fec.polar import Polar5GEncoder
from sionna.phy.mapping import Mapper, pam

from .._checks import InputError
from ..backend.active import Tensor, xp
from ..theory.qam import MODULATIONS
from .polar_list import LIST_SIZE, PolarListDecoder

DECODER_SETTINGS: dict[str, dict[str, Any]] = {
    "ldpc": {"cn_update": "boxplus", "num_iter": 20},
    "polar": {"list_size": LIST_SIZE},
}


class Modem:
    """`batch` is the number of codewords that its decoder should get at a time."""

    def __init__(
        self, encoder: Any, decoder: Any, blocklength: int, context: Any, family: str | None = None
    ) -> None:
        self.num_info_bits, self.num_bits_per_symbol = int(encoder.k), encoder.n // blocklength
        self.blocklength, self.context = blocklength, context
        self.batch = 2048 if context.accelerated and family != "polar" else 64
        self.encoder, self.decoder = encoder, decoder
        self._mapper = Mapper("qam", self.num_bits_per_symbol, **context.block_options)
        encoder(context.real(np.zeros((1, self.num_info_bits))))  # its first call checks its input
        self._encode = xp.compiled(self._to_symbols, jit=family == "ldpc")
        self.demodulate = xp.compiled(self._demodulate, jit=family == "ldpc")

    def modulate(self, bits: Tensor) -> tuple[Tensor, Tensor]:
        """Symbols [B, n], and the public scrambling sequence that makes them uniform."""
        flips = self.context.bits([bits.shape[0], self.blocklength * self.num_bits_per_symbol])
        return self._encode(bits, flips), flips

    def _to_symbols(self, bits: Tensor, flips: Tensor) -> Tensor:
        codeword = self.context.real(self.encoder(bits))
        return self._mapper(codeword + flips - 2 * codeword * flips)

    def _demodulate(self, x_hat: Tensor, no_eff: Tensor, flips: Tensor) -> Tensor:
        """Information bits [B, k] from symbols [B, n] with error variance [B]."""
        llr = demap(x_hat, no_eff, self.num_bits_per_symbol)
        return self.context.real(self.decoder(llr * (1 - 2 * flips)))


def demap(x_hat: Tensor, no_eff: Tensor, num_bits_per_symbol: int) -> Tensor:
    """The LLRs [B, n·m] of Sionna's "app" `Demapper` for QAM, limited to about ±69.

    The two axes of square QAM are independent, so this weighs 2·16 levels in place of 256 points.
    Sionna's demapper would take longer than the LDPC decoder.
    """
    half = num_bits_per_symbol // 2
    levels = xp.constant(pam(half, precision="double").real / math.sqrt(2), no_eff)
    labels = (np.arange(2**half)[:, None] >> np.arange(half)[::-1]) & 1
    llrs = []
    for part in (xp.real(x_hat), xp.imag(x_hat)):
        exponents = -((part[..., None] - levels) ** 2) / no_eff[:, None, None]
        weights = xp.exp(xp.maximum(exponents - xp.amax(exponents, 2)[..., None], -80.0))
        one, zero = (xp.matmul(weights, xp.constant(b, no_eff)) for b in (labels, 1 - labels))
        llrs.append(xp.log(one + 1e-30) - xp.log(zero + 1e-30))
    return xp.reshape(xp.stack(llrs, 3), (-1, x_hat.shape[1] * num_bits_per_symbol))


def builtin_modem(family: str, k: int, m: int, blocklength: int, context: Any) -> Modem:
    """A 5G code with k bits on m-bit symbols. Links share it, so it is compiled only once."""
    return _builtin(family, k, m, blocklength, tuple(context.block_options.items()))


@lru_cache(maxsize=64)
def _builtin(family: str, k: int, m: int, blocklength: int, key: Any) -> Modem:
    options = dict(key)
    context = xp.Context(options["precision"])
    if family == "ldpc":
        encoder = LDPC5GEncoder(k, m * blocklength, num_bits_per_symbol=m, **options)
        decoder = LDPC5GDecoder(encoder, **DECODER_SETTINGS[family], **options)
    else:
        encoder = Polar5GEncoder(k, m * blocklength, **options)
        decoder = PolarListDecoder(encoder, context)
    return Modem(encoder, decoder, blocklength, context, family)


def user_modem(name: str, pair: Any, blocklength: int, context: Any) -> Modem:
    """A user's (encoder, decoder), after a check that the two fit the block and each other."""
    if not isinstance(pair, tuple | list) or len(pair) != 2 or not all(map(callable, pair)):
        raise InputError(f"{name} must be an (encoder, decoder) pair, got {pair!r}")
    encoder, decoder = pair
    k, n = getattr(encoder, "k", None), getattr(encoder, "n", None)
    lengths = [m * blocklength for m in MODULATIONS]
    if k is None or n not in lengths:
        raise InputError(
            f"the encoder of {name} must have attributes k and n, with n one of {lengths} to fill "
            f"blocklength = {blocklength} with QAM symbols, got k = {k}, n = {n}"
        )
    bits = np.random.default_rng(0).integers(0, 2, (2, k))
    llr = 20 * context.real(encoder(context.real(bits))) - 10
    decoded = xp.compiled(lambda llr: decoder(llr))(llr)
    if not xp.is_tensor(decoded) or not np.array_equal(xp.to_numpy(decoded), bits):
        raise InputError(
            f"the decoder of {name} must turn LLRs into hard decisions on its {k} bits, "
            "but did not for a noiseless codeword"
        )
    return Modem(encoder, decoder, blocklength, context)
