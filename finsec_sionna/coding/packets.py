"""Secret bits through the hash and a modem to symbols, and back: the two ends of a coded link."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backend.active import xp
from ..backend.protocol import Context, Tensor
from ..link import num_symbols
from .code_set import CodeSet
from .design import WithCodes
from .hash import seeded_hash
from .layout import Layout
from .modem import Modem


class PacketHeader(NamedTuple):
    """All that is public about a batch of packets: Bob needs it to decode, and Eve may know it.

    Attributes:
        code: The index of each block's code in `design.codes`, [B].
        num_secret_bits: How many of its bits each block carries, [B]; 0 in a silent block.
        scrambler: Zeros and ones that were added to the coded bits, [B, most coded bits].
        diagonals: The hash matrix, as for `WiretapEncoder`, [B, most information bits]. Under
            `leakage_model="proven"` each block has its own. A shorter code uses the first entries
            of this row and of the scrambler's.

    >>> PacketHeader._fields
    ('code', 'num_secret_bits', 'scrambler', 'diagonals')
    """

    code: Tensor
    num_secret_bits: Tensor
    scrambler: Tensor
    diagonals: Tensor


class PacketCode:
    """The wiretap code on top of one modem, for blocks that all use this modem.

    A *word* [B, k] has its secret bits in front of `boundary` [B, 1], and random bits from there
    on. `diagonals` [B, k] give each block a hash matrix, in place of the one that `seed` picks.
    """

    def __init__(self, modem: Modem, seed: int) -> None:
        self.modem, self.hash = modem, seeded_hash(seed, modem.num_info_bits)

    def encode(
        self, word: Tensor, boundary: Tensor, flips: Tensor, diagonals: Tensor | None
    ) -> Tensor:
        """The symbols [B, n·S] of the words, whose coded bits are scrambled by `flips`."""
        return self.modem.to_symbols(self.hash(word, boundary, diagonals), flips)

    def decode(
        self,
        x_hat: Tensor,
        no_eff: Tensor,
        boundary: Tensor,
        flips: Tensor,
        diagonals: Tensor | None,
    ) -> Tensor:
        """The decoded words [R, B, k], with zeros in place of their random bits.

        `x_hat` and `no_eff` are [R·B, n·S]: the rows of R receivers, one receiver after another.
        """
        size = flips.shape[0]
        flips = xp.concat([flips] * (x_hat.shape[0] // size), 0)
        mixed = xp.reshape(self.modem.demodulate(x_hat, no_eff, flips), (-1, size, self.hash.width))
        word = self.hash(mixed, boundary, diagonals)
        return word * self.hash.secret_mask(word, boundary)


class Packets:
    """Runs each block of a batch through the `PacketCode` that a design chose for it.

    Attributes:
        k: The most secret bits of any block.
        widths: The most coded bits, and the most information bits, of any code in use.
    """

    def __init__(self, design: WithCodes, context: Context, seed: int) -> None:
        link, code_set = design.link, CodeSet.of(design, context)
        self._link, self._context, self.k = link, context, design._most_secret_bits()
        self.layout = Layout(link, design._num_subcarriers, design._is_for_a_grid)
        modems = {i: code_set.modem(i, code) for i, code in design._used_codes().items()}
        self._batches = {i: modem.batch for i, modem in modems.items()}
        self.widths = (
            max((modem.num_coded_bits for modem in modems.values()), default=0),
            max((modem.num_info_bits for modem in modems.values()), default=0),
        )
        self._diagonals = seeded_hash(seed, self.widths[1]).diagonals.astype(float)
        codes = {i: PacketCode(modem, seed) for i, modem in modems.items()}
        self._encoders = {i: xp.compiled(self._encoder(code)) for i, code in codes.items()}
        self._decoders = {i: xp.compiled(self._decoder(code)) for i, code in codes.items()}

    def encode(self, bits: Tensor, code: Tensor, count: Tensor) -> tuple[Tensor, PacketHeader]:
        """The symbols [B, *layout.shape] that carry the first `count` [B] of `bits` [B, k]."""
        context, size = self._context, xp.shape(bits)[0]
        flips, random = (context.bits([size, width]) for width in self.widths)
        diagonals = xp.zeros_like(random) + xp.constant(self._diagonals, random)
        if self._link.leakage_model == "proven":  # whose proof averages over matrices
            diagonals = context.bits([size, self.widths[1]])
        header = PacketHeader(xp.integer(code), xp.integer(count), flips, diagonals)
        zeros = _zeros(count, num_symbols(self._link))
        x = self._by_code(self._encoders, xp.complex(zeros, zeros), header, bits, random)
        return self.layout.arrange(x), header

    def decode(self, x_hat: Tensor, no_eff: Tensor, header: PacketHeader) -> Tensor:
        """The secret bits [B, k], from symbols and their error variances [B, *layout.shape]."""
        x_hat, no_eff = self.layout.collect(x_hat), self.layout.collect(no_eff)
        return self._by_code(self._decoders, _zeros(no_eff[:, 0], self.k), header, x_hat, no_eff)

    def _by_code(
        self,
        functions: dict[int, Callable[..., Tensor]],
        out: Tensor,
        header: PacketHeader,
        *tensors: Tensor,
    ) -> Tensor:
        """`out`, with the row of each block that is sent replaced by the result for its code."""
        code, count, *public = (self._context.real(field) for field in header)
        arguments = [xp.stop_gradient(x) for x in (*tensors, count[:, None], *public)]
        for index, function in functions.items():
            selected = xp.logical_and(count > 0, equals(code, index))
            out = xp.update_rows(out, selected, function, arguments, self._batches[index])
        return out

    def _encoder(self, code: PacketCode) -> Callable[..., Tensor]:
        k, n = code.modem.num_info_bits, code.modem.num_coded_bits

        def encode(
            bits: Tensor, random: Tensor, boundary: Tensor, flips: Tensor, diagonals: Tensor
        ) -> Tensor:
            secret = code.hash.secret_mask(bits, boundary)
            word = secret * _resized(bits, k) + (1 - secret) * random[:, :k]
            return code.encode(word, boundary, flips[:, :n], diagonals[:, :k])

        return encode

    def _decoder(self, code: PacketCode) -> Callable[..., Tensor]:
        k, n = code.modem.num_info_bits, code.modem.num_coded_bits

        def decode(
            x_hat: Tensor, no_eff: Tensor, boundary: Tensor, flips: Tensor, diagonals: Tensor
        ) -> Tensor:
            word = code.decode(x_hat, no_eff, boundary, flips[:, :n], diagonals[:, :k])
            return _resized(word[0], self.k)

        return decode


def whole_bits(rate: Tensor, blocklength: int) -> Tensor:
    """The number of bits in a block at that rate, without the rate's rounding error."""
    return xp.floor(rate * blocklength + 0.5)


def equals(x: Tensor, whole_number: Tensor | int) -> Tensor:
    return (x - whole_number) ** 2 < 0.25


def _zeros(rows: Tensor, width: int) -> Tensor:
    """Zeros [B, width] in the type of `rows` [B], whose length a graph may leave open."""
    return xp.zeros_like(rows)[:, None] + xp.constant(np.zeros(width), rows)


def _resized(bits: Tensor, width: int) -> Tensor:
    """The first `width` columns of `bits`, filled up with zeros."""
    return xp.concat([bits[:, :width], _zeros(bits[:, 0], max(width - bits.shape[1], 0))], 1)
