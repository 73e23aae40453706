"""A channel code with its scrambler and QAM mapper: bits to symbols and back."""

import copy
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Self

import numpy as np
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.fec.polar import Polar5GEncoder
from sionna.phy.mapping import Mapper, pam

from ..backend.active import xp
from ..backend.protocol import Context, Tensor
from .menu import Family
from .polar_list import LIST_SIZE, PolarListDecoder

Block = Callable[[Tensor], Tensor]
MEMORY_BYTES = 2**28  # for the tensors of one batch
_BYTES_PER_CODED_BIT = 160  # what a message-passing decoder holds


class Modem:
    """`batch` is the number of codewords that its decoder should get at a time."""

    def __init__(
        self,
        encoder: Block,
        decoder: Block,
        num_info_bits: int,
        num_bits_per_symbol: int,
        blocklength: int,
        context: Context,
        family: str | None = None,
    ) -> None:
        self.num_info_bits, self.num_bits_per_symbol = num_info_bits, num_bits_per_symbol
        self.blocklength, self.context = blocklength, context
        self.batch = 64  # which suits a processor's cache
        if context.accelerated and family != "polar":
            fitting = MEMORY_BYTES // (_BYTES_PER_CODED_BIT * blocklength * num_bits_per_symbol)
            self.batch = min(max(fitting, 2), 2048)
        self.encoder, self.decoder = encoder, decoder
        self._mapper = Mapper("qam", num_bits_per_symbol, **context.block_options)
        encoder(context.real(np.zeros((1, num_info_bits))))  # its first call checks its input
        self._compile(jit=family == "ldpc")

    def without_xla(self) -> Self:
        """A copy that starts seconds sooner, and decodes LDPC codes at a third of the rate."""
        other = copy.copy(self)
        other._compile(jit=False)
        return other

    def modulate(self, bits: Tensor) -> tuple[Tensor, Tensor]:
        """Symbols [B, n], and the public scrambling sequence that makes them uniform."""
        flips = self.context.bits([bits.shape[0], self.blocklength * self.num_bits_per_symbol])
        return self._encode(bits, flips), flips

    def _compile(self, jit: bool) -> None:
        self._encode = xp.compiled(self._to_symbols, jit)
        self.demodulate = xp.compiled(self._demodulate, jit)

    def _to_symbols(self, bits: Tensor, flips: Tensor) -> Tensor:
        codeword = self.context.real(self.encoder(bits))
        return self._mapper(codeword + flips - 2 * codeword * flips)

    def _demodulate(self, x_hat: Tensor, no_eff: Tensor, flips: Tensor) -> Tensor:
        """Information bits [B, k] from symbols and their error variances, both [B, n]."""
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
        exponents = -((part[..., None] - levels) ** 2) / no_eff[..., None]
        weights = xp.exp(xp.maximum(exponents - xp.amax(exponents, 2)[..., None], -80.0))
        one, zero = (xp.matmul(weights, xp.constant(b, no_eff)) for b in (labels, 1 - labels))
        llrs.append(xp.log(one + 1e-30) - xp.log(zero + 1e-30))
    return xp.reshape(xp.stack(llrs, 3), (-1, x_hat.shape[1] * num_bits_per_symbol))


def decoder_settings(family: Family) -> dict[str, object]:
    if family.name == "ldpc":
        return {"cn_update": "boxplus", "num_iter": family.num_iter}
    return {"list_size": LIST_SIZE}


def builtin_modem(family: Family, k: int, m: int, blocklength: int, context: Context) -> Modem:
    """A 5G code with k bits on m-bit symbols. Links share it, so it is compiled only once."""
    return _builtin(family, k, m, blocklength, context.precision, context.device)


@lru_cache(maxsize=64)
def _builtin(
    family: Family, k: int, m: int, blocklength: int, precision: str, device: str
) -> Modem:
    context = xp.Context(precision, device)
    options = context.block_options
    if family.name == "ldpc":
        encoder = LDPC5GEncoder(k, m * blocklength, num_bits_per_symbol=m, **options)
        decoder = LDPC5GDecoder(encoder, **decoder_settings(family), **options)
    else:
        encoder = Polar5GEncoder(k, m * blocklength, **options)
        decoder = PolarListDecoder(encoder, context)
    return Modem(encoder, decoder, k, m, blocklength, context, family.name)
