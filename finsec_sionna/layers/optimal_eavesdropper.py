"""The best receiver that an Eve can have for a small code."""

import math
from typing import Any

import numpy as np

from ..backend.active import xp
from ..backend.inputs import Inputs
from ..backend.protocol import Tensor, TensorLike
from ..coding import posterior
from ..coding.posterior import Learned
from ..common.checks import InputError
from .base import BaseLayer, saveable


@saveable
class OptimalEavesdropper(BaseLayer):
    """What an Eve who weighs every word of a codebook learns of its secret, with gradients.

    For each SINR a random word x is sent, and she gets √sinr·x + CN(0, 1), with noise from Sionna's
    generator. Summing the words' likelihoods over the random bits gives her posterior P(secret).
    The means of the results over many receptions are unbiased, so a code can be trained on them.
    At Bob's SINR, 1 − `guess` is the block error rate of his best decoder.

    Call arguments:
        codebook: The symbols [secrets, random words, n] of up to 2²² words, at a mean power of 1.
        sinr: Linear SINRs [B], or [B, F] for subcarriers that each carry the next n/F symbols.
            `inf` is a noiseless Eve.

    Returns:
        `bits`, `total_variation` and `guess`, each [B], as a `Learned`.

    A noiseless Eve learns all of one bit on BPSK, and one without a signal nothing:

    >>> learned = OptimalEavesdropper()([[[1]], [[-1]]], [float("inf"), 0.0])
    >>> [round(float(bits), 3) for bits in learned.bits]
    [1.0, 0.0]
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)

    def call(self, codebook: TensorLike, sinr: TensorLike) -> Learned:
        inputs = Inputs(self._context)
        shape = getattr(codebook, "shape", None) or np.shape(codebook)  # before any copy is made
        if len(shape) != 3 or not all(shape):
            raise InputError(
                f"codebook must have shape [secrets, random words, n], got {list(shape)}"
            )
        secrets, random, n = shape
        posterior.check_size("codebook", math.log2(secrets * random))
        words = xp.reshape(inputs.complex("codebook", codebook), (secrets * random, n))
        given = inputs.real("sinr", sinr, finite=False)
        posterior.check_sinrs(given.shape, n)
        sinrs = given if len(given.shape) == 2 else given[:, None]

        words = words if _fits_single(words, sinrs) else xp.double(words)
        sent = xp.take(words, self._context.integers(secrets * random, xp.shape(sinrs)[:1]))
        weights = posterior.reception(sent, sinrs, self._context)
        size, count = posterior.sizes_at_a_time(secrets, random, n)
        batches = [weights]
        if xp.is_tracing():  # a graph cannot afford a node for each part
            size = secrets * random
        else:
            batches = [weights[i : i + count] for i in range(0, max(weights.shape[0], 1), count)]
        starts = range(0, secrets * random, size)
        parts = [posterior.features(words[i : i + size], sinrs.shape[1]) for i in starts]
        found = [posterior.learned(batch, parts, secrets, random) for batch in batches]
        return Learned(*(xp.cast(xp.concat(x, 0), sinrs) for x in zip(*found, strict=True)))

    def _arguments(self) -> dict[str, object]:
        return {}


def _fits_single(words: Tensor, sinrs: Tensor) -> bool:
    """Whether single precision will do. Values that cannot be read might call for more."""
    values, levels = xp.host_values(words), xp.host_values(sinrs)
    if values is None or levels is None:
        return False
    energy = float(np.einsum("wn,wn->w", values, values.conj()).real.max())
    return not (energy and posterior.needs_double(float(levels.max(initial=0)), energy))
