"""What an optimal receiver learns of a secret, by weighing every word of a small code.

A word is sent, and received as y = √sinr·x + CN(0, 1). The likelihoods of all words, summed over
their random bits, give the posterior P of the secret. Importing this loads Sionna.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..backend.active import xp
from ..backend.arithmetic import power, safe_sqrt
from ..backend.protocol import Context, Tensor
from ..common.checks import InputError

MOST_WORDS = 2**22
_WORDS_AT_A_TIME, _TILE = 2**12, 2**21  # likelihoods that stay in the processor's cache
_MOST_SUMS = 2**24  # of the secrets' likelihoods, that are held at once
_MOST_SINR = 1e10  # stands for infinity: it tells any words apart that single precision can
_MOST_ENERGY_IN_SINGLE = 3e3  # of a received word; log-likelihoods are differences of such


class Learned(NamedTuple):
    """What one reception tells of the secret, each [B]. The means are the figures of the code.

    Attributes:
        bits: The secret's bits less the entropy of P. Its mean is the mutual information.
        total_variation: The distance of P from the uniform distribution.
        guess: The highest probability in P: the chance that the best guess is right.
    """

    bits: Tensor
    total_variation: Tensor
    guess: Tensor


def check_size(name: str, num_bits: float) -> None:
    if num_bits > math.log2(MOST_WORDS):
        raise InputError(
            f"{name} must give at most 2^22 words, since each is weighed, got 2^{num_bits:g}; for "
            "a larger code, fs.leaked_bits_bound gives a proven upper bound"
        )


def check_sinrs(shape: tuple[int, ...], num_symbols: int) -> None:
    if len(shape) not in (1, 2) or (len(shape) == 2 and num_symbols % (shape[1] or math.inf)):
        raise InputError(
            "sinr must have shape [B], or [B, F] for F subcarriers that share the "
            f"n = {num_symbols} symbols evenly, got {list(shape)}"
        )


def needs_double(most_sinr: float, most_energy: float) -> bool:
    """Whether single precision would blur the likelihoods of words of up to this energy."""
    return most_sinr * most_energy > _MOST_ENERGY_IN_SINGLE


def sizes_at_a_time(num_secrets: int, num_random: int, num_symbols: int) -> tuple[int, int]:
    """How many words, and how many receptions, to weigh at once.

    The words are all those of some secrets, or an equal share of those of one.
    """
    most = max(min(_WORDS_AT_A_TIME, MOST_WORDS // num_symbols), 1)
    words = min(most // num_random, num_secrets) * num_random
    if not words:
        words = next(size for size in range(most, 0, -1) if num_random % size == 0)
    sums = max(num_secrets, num_secrets * num_random // words)
    return words, max(min(_TILE // max(words, num_symbols), _MOST_SUMS // sums), 1)


def features(words: Tensor, width: int) -> Tensor:
    """The terms [W, 2n + F + 1] of the words [W, n] in which a log-likelihood is linear."""
    energies = xp.sum(xp.reshape(power(words, xp), (-1, width, words.shape[1] // width)), -1)
    return xp.concat([_side_by_side(words), energies, xp.ones_like(energies[:, :1])], 1)


def reception(sent: Tensor, sinr: Tensor, context: Context) -> Tensor:
    """Receive the words `sent` [B, n] at SINRs [B, F], and return the weights of the `features`.

    They give each word's log-likelihood less that of the word that was sent. Its exponential has a
    mean of 1, so it cannot overflow, and no pass over all words has to find the largest.
    """
    x = _side_by_side(sent)
    sinr, count = xp.clip(xp.cast(sinr, x), 0.0, _MOST_SINR), sent.shape[1]
    gain = safe_sqrt(sinr, xp)
    if (width := sinr.shape[1]) > 1:
        gain = xp.permute(gain, np.arange(2 * count) % count // (count // width))
    signal, noise = gain * x, xp.cast(_side_by_side(context.complex_normal(xp.shape(sent))), x)
    y = signal + noise
    own = xp.sum(signal * (y + noise), 1)[:, None]
    return xp.concat([y * (2 * gain), -sinr, -own], 1)


def learned(weights: Tensor, parts: Iterable[Tensor], num_secrets: int, num_random: int) -> Learned:
    """The figures, from the `weights` of a `reception` and the `features` of all words."""
    sums = []
    for part in parts:
        likelihoods = xp.exp(xp.matmul_adjoint(weights, part))
        sums.append(_sum_of_each(likelihoods, max(part.shape[0] // num_random, 1)))
    each = _sum_of_each(xp.concat(sums, 1), num_secrets)
    # P over the uniform distribution. In this form a faint signal is no small difference.
    ratio = each * (num_secrets / xp.sum(each, 1)[:, None])
    nats = xp.sum(ratio * xp.log(xp.maximum(ratio, 1e-30)), 1) / num_secrets
    return Learned(
        bits=xp.clip(nats / math.log(2), 0.0, math.log2(num_secrets)),
        total_variation=xp.sum(xp.maximum(ratio - 1, 0.0), 1) / num_secrets,
        guess=xp.amax(ratio, 1) / num_secrets,
    )


def _side_by_side(x: Tensor) -> Tensor:
    return xp.concat([xp.real(x), xp.imag(x)], 1)


def _sum_of_each(values: Tensor, groups: int) -> Tensor:
    """The sums [B, groups] of equally many neighbouring columns."""
    size = values.shape[1] // groups
    return values if size == 1 else xp.sum(xp.reshape(values, (-1, groups, size)), 2)
