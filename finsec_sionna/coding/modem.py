"""A channel code with its scrambler and QAM mapper: bits to symbols and back."""

import copy
from collections.abc import Callable
from functools import lru_cache
from typing import Self, cast

import numpy as np
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.fec.polar import Polar5GEncoder
from sionna.phy.mapping import Mapper

from ..backend.active import xp
from ..backend.protocol import Context, Tensor
from ..theory.modulation import Qam, bits_per_symbol
from .constellation import demap, sionna_constellation
from .layered_decoder import LayeredDecoder
from .ldpc_encoder import HostEncoder
from .menu import Family
from .polar_list import LIST_SIZE, PolarListDecoder

Coder = Callable[[Tensor], Tensor]
MEMORY_BYTES = 2**28  # for the tensors of one batch
_BYTES_PER_CODED_BIT = 160  # what a message-passing decoder holds
_BITS_IN_A_LAYERED_BATCH = 2**19


class Modem:
    """A channel code with its mapper. Its decoder should get `batch` codewords at a time."""

    def __init__(
        self,
        encoder: Coder,
        decoder: Coder,
        num_info_bits: int,
        qam: Qam,
        blocklength: int,
        context: Context,
        family: Family | None = None,
    ) -> None:
        self.num_info_bits, self.qam = num_info_bits, qam
        self.num_bits_per_symbol = m = bits_per_symbol(qam)
        self.blocklength, self.num_coded_bits, self.context = blocklength, blocklength * m, context
        self.batch = 64  # which suits a processor's cache
        self.is_layered = isinstance(decoder, LayeredDecoder)
        if self.is_layered:
            self.batch = min(max(_BITS_IN_A_LAYERED_BATCH // (blocklength * m), 16), 256)
        elif context.accelerated and not isinstance(decoder, PolarListDecoder):
            fitting = MEMORY_BYTES // (_BYTES_PER_CODED_BIT * blocklength * m)
            self.batch = min(max(fitting, 2), 2048)
        self.encoder, self.decoder = encoder, decoder
        self._mapper = Mapper(
            constellation=sionna_constellation(qam, context.block_options), **context.block_options
        )
        encoder(context.real(np.zeros((1, num_info_bits))))  # its first call checks its input
        self._compile(jit=family is not None and isinstance(decoder, LDPC5GDecoder))

    def for_few_blocks(self) -> Self:
        """A copy that starts sooner: without XLA or, with the layered decoder, without a graph."""
        other = copy.copy(self)
        other._compile(jit=False)
        if self.is_layered:
            other.to_symbols, other.demodulate = other._to_symbols, other._demodulate
        return other

    def modulate(self, bits: Tensor) -> tuple[Tensor, Tensor]:
        """Symbols [B, n], and the public scrambling sequence that makes them uniform."""
        flips = self.context.bits([bits.shape[0], self.num_coded_bits])
        return self.to_symbols(bits, flips), flips

    def _compile(self, jit: bool) -> None:
        self.to_symbols = xp.compiled(self._to_symbols, jit)
        self.demodulate = xp.compiled(self._demodulate, jit)

    def _to_symbols(self, bits: Tensor, flips: Tensor) -> Tensor:
        codeword = self.context.real(self.encoder(bits))
        return self._mapper(codeword + flips - 2 * codeword * flips)

    def _demodulate(self, x_hat: Tensor, no_eff: Tensor, flips: Tensor) -> Tensor:
        """Information bits [B, k] from symbols and their error variances, both [B, n]."""
        llr = demap(x_hat, no_eff, self.qam)
        return self.context.real(self.decoder(llr * (1 - 2 * flips)))


def decoder_settings(family: Family) -> dict[str, object]:
    if family.decoder == "layered":
        return {"schedule": "layered", "num_iter": family.num_iter}
    if family.name == "ldpc":
        return {"cn_update": "boxplus", "num_iter": family.num_iter}
    return {"list_size": LIST_SIZE}


def builtin_modem(family: Family, k: int, qam: Qam, blocklength: int, context: Context) -> Modem:
    """A 5G code with k bits. Links share it, so it is compiled only once."""
    return _builtin(family, k, qam, blocklength, context.precision, context.device)


@lru_cache(maxsize=64)
def _builtin(
    family: Family, k: int, qam: Qam, blocklength: int, precision: str, device: str
) -> Modem:
    context = xp.Context(precision, device)
    options, m = context.block_options, bits_per_symbol(qam)
    decoder: Coder
    if family.name == "ldpc":
        encoder = LDPC5GEncoder(k, m * blocklength, num_bits_per_symbol=m, **options)
        if family.decoder == "layered":
            decoder = LayeredDecoder(encoder, cast(int, family.num_iter))
            encoder = HostEncoder(encoder)
        else:
            decoder = LDPC5GDecoder(encoder, **decoder_settings(family), **options)
    else:
        encoder = Polar5GEncoder(k, m * blocklength, **options)
        decoder = PolarListDecoder(encoder, context)
    return Modem(encoder, decoder, k, qam, blocklength, context, family)
