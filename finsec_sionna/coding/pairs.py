"""A user's own encoder and decoder, made to look like the built-in ones."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..backend.active import xp
from ..backend.protocol import Context, Tensor
from ..common.checks import Array, InputError
from ..theory.modulation import BITS_PER_SYMBOL, Points, bits_per_symbol
from .modem import Coder, Modem

Pair: TypeAlias = tuple[Callable[..., Any], Callable[..., Any]]
_WORDS = 64  # on which an encoder is tried


def pair_modem(
    name: str, pair: Pair, blocklength: int, context: Context, points: Points | None = None
) -> Modem:
    """The modem of a pair, after a check that the two fit the block and each other."""
    k, n = _sizes(name, pair, blocklength, [bits_per_symbol(points)] if points else BITS_PER_SYMBOL)
    bits = np.random.default_rng(0).integers(0, 2, (2, k))
    try:
        encode, decode = (_first_output(block, context) for block in pair)
        codewords = xp.to_numpy(encode(context.real(bits)))
        llr = context.real(20 * codewords - 10)
        decoded = xp.to_numpy(decode(llr))
        encode, decode = _for_graphs(encode, context.real(bits)), _for_graphs(decode, llr)
        xp.compiled(decode)(llr)
    except Exception as error:
        raise InputError(f"{name} cannot be used: a trial run raised {error!r:.300}") from error
    if np.array_equal(decoded, codewords) and not np.array_equal(decoded, bits):
        decode = _unencoded(decode, lambda u: xp.to_numpy(encode(context.real(u))), k)
        decoded = xp.to_numpy(decode(llr))
    if not np.array_equal(decoded, bits):
        raise InputError(
            f"the decoder of {name} must turn LLRs into hard decisions on its {k} bits or on its "
            "codeword, but did not for a noiseless one; Sionna's decoders need hard_out=True"
        )
    return Modem(encode, decode, k, points or n // blocklength, blocklength, context)


def is_affine(modem: Modem) -> bool:
    """Whether the encoder is linear over GF(2), but for a fixed scrambler, on random words."""
    words = np.random.default_rng(1).integers(0, 2, (3, _WORDS, modem.num_info_bits))
    words = np.concatenate([words, words.sum(axis=0, keepdims=True) % 2])
    codewords = [xp.to_numpy(modem.encoder(modem.context.real(each))) for each in words]
    return not np.any(np.sum(codewords, axis=0) % 2)


def _sizes(name: str, pair: Pair, blocklength: int, bits: Sequence[int]) -> tuple[int, int]:
    if not isinstance(pair, tuple | list) or len(pair) != 2 or not all(map(callable, pair)):
        raise InputError(f"{name} must be an (encoder, decoder) pair, got {pair!r}")
    k, n = getattr(pair[0], "k", None), getattr(pair[0], "n", None)
    lengths = [m * blocklength for m in bits]
    if k is None or n not in lengths:
        hint = "; call a convolutional, turbo or CRC encoder once on [1, k] bits to fix its length"
        hint *= k is None
        raise InputError(
            f"the encoder of {name} must have attributes k and n, with n one of {lengths} to fill "
            f"the block's {blocklength} symbols, got k = {k}, n = {n}{hint}"
        )
    return int(k), int(n)


def _first_output(block: Callable[..., Any], context: Context) -> Coder:
    """`block` with its bits as the only result. Some also return a CRC's verdict or their state."""

    def call(x: Tensor) -> Tensor:
        result = block(x)
        bits = context.real(result[0] if isinstance(result, tuple | list) else result)
        return xp.reshape(bits, (x.shape[0], -1))

    return call


def _for_graphs(block: Coder, example: Tensor) -> Coder:
    """`block` as a function that can be traced in any number of graphs.

    Sionna's blocks branch on tensors, and some rebuild themselves when another has run. What they
    build inside one graph is of no use in the next, so an eager call comes first.
    """
    graph = xp.compiled(block, foreign=True)

    def call(x: Tensor) -> Tensor:
        if not xp.is_tracing():
            return block(x)
        with xp.outside_graph():
            block(example)
        return graph(x)

    return call


def _unencoded(decode: Coder, encode: Callable[[Array], Array], k: int) -> Coder:
    """A decoder that gives the k bits of a linear code, from one that gives its codeword."""
    offset = encode(np.zeros((1, k))).astype(bool)
    # Row operations bring [G | I] to a form whose pivot columns are the identity.
    rows = np.hstack([encode(np.eye(k)).astype(bool) ^ offset, np.eye(k, dtype=bool)])
    pivots = []
    for index in range(k):
        pivots.append(int(np.argmax(rows[index, :-k])))
        others = rows[:, pivots[-1]] & (np.arange(k) != index)
        rows[others] ^= rows[index]
    order, inverse = np.array(pivots), rows[:, -k:].astype(float)

    def call(llr: Tensor) -> Tensor:
        known = xp.permute(decode(llr), order) + xp.constant(offset[:, order].astype(float), llr)
        total = xp.matmul(known, xp.constant(inverse, llr))
        return total - 2 * xp.floor(total / 2)

    return call
