"""`layers.audit`: how much Eve learns from any small code. Importing this loads Sionna."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from sionna.phy import config

from ..backend import host_copy
from ..backend.active import xp
from ..backend.protocol import Context, Tensor, TensorLike
from ..common import checks as check
from ..common.checks import Array, InputError
from ..common.progress import progress_bar
from ..theory.intervals import Estimate, estimate
from . import posterior

_KEPT_BYTES = 3 * 2**27  # of the codebook; the rest is encoded again whenever it is needed
_WORK, _LEAST_BLOCKS, _MOST_BLOCKS = 2**31, 500, 200_000  # by default: words times receptions
_MANY_SAMPLES = 1000  # of SINRs, from which on they are a sample of a law, and no list of cases
_POWER_TOLERANCE = 1.25


class AuditReport(NamedTuple):
    """What `audit` returns. Printing it gives a short summary.

    Attributes:
        bits: An `Estimate` of the mutual information between the secret and all that Eve receives.
        total_variation: Likewise, of the distance between her view given the secret and without.
        guess: Likewise, of the chance that her best guess of the whole secret is right.
        power: The mean power of the codebook's symbols.
        num_secret_bits, num_blocks: The secret's size, and the receptions that were averaged.
    """

    bits: Estimate
    total_variation: Estimate
    guess: Estimate
    power: float
    num_secret_bits: int
    num_blocks: int

    def __repr__(self) -> str:
        return (
            f"AuditReport of {self.num_blocks} receptions, at a mean power of {self.power:.4g}\n"
            f"  bits             {self.bits} of {self.num_secret_bits} secret bits\n"
            f"  total_variation  {self.total_variation}\n"
            f"  guess            {self.guess}, or {2.0**-self.num_secret_bits:.4g} blindly"
        )


def audit(
    encoder: Callable[..., Any],
    num_secret_bits: int,
    num_random_bits: int,
    sinr: TensorLike,
    num_blocks: int | None = None,
    *,
    progress: bool = True,
) -> AuditReport:
    """How much an Eve with the best possible receiver learns of a uniformly random secret.

    She knows the code, and gets √sinr times each symbol plus CN(0, 1). Every word is weighed, so
    the figures are exact but for the mean over the noise, which comes from Sionna's generator.
    Give Bob's SINR, and 1 − `guess` is the block error rate of his best decoder.

    Args:
        encoder: A function or a layer from secret bits [W, k_s] and random bits [W, k_r] to symbols
            [W, n], in NumPy or the framework. It must give the same symbols in every call.
        num_secret_bits, num_random_bits: k_s from 1 and k_r from 0, at most 22 together.
        sinr: Eve's linear SINR, which may be `inf`. Or samples of it to average over: [N], or
            [N, F] for subcarriers that each carry the next n/F symbols. Of an outcome's `sinr_eve`,
            leave out the blocks that were not sent.
        num_blocks: The receptions to average over. By default there are 500 to 200,000, for some
            seconds of work. Of 1,000 samples or more, each is then used at most once, so that the
            intervals cover the sampling of the SINRs too.
        progress: Whether to show a progress bar.

    Returns:
        An `AuditReport`, whose `bits`, `total_variation` and `guess` are each an `Estimate`.

    One secret bit is hidden as the parity of two BPSK symbols here:

    >>> import numpy as np
    >>> def parity(secret, random):
    ...     return 1 - 2 * np.hstack([(secret + random) % 2, random])
    >>> round(audit(parity, 1, 1, sinr=1.0, progress=False).bits.mean, 1)
    0.5
    """
    secret_bits = check.integer("num_secret_bits", num_secret_bits, 1)
    random_bits = check.integer("num_random_bits", num_random_bits, 0)
    posterior.check_size("num_secret_bits + num_random_bits", secret_bits + random_bits)
    samples = np.atleast_1d(check.real_array("sinr", host_copy(sinr, "sinr")))
    check.reject("sinr", samples, ~(samples >= 0), 0, np.inf)
    if not samples.size:
        raise InputError(f"sinr must have at least one value, got shape {list(samples.shape)}")
    count = (
        _usual_blocks(secret_bits, random_bits, len(samples)) if num_blocks is None else num_blocks
    )
    count, context = check.integer("num_blocks", count, 1), xp.Context(config.precision)

    with xp.outside_graph():
        codebook = _Codebook(encoder, secret_bits, random_bits, context)
        posterior.check_sinrs(samples.shape, codebook.num_symbols)
        samples = samples.reshape(len(samples), -1)
        order = np.argsort(xp.to_numpy(context.integers(2**31 - 1, [len(samples)])))
        steps = codebook.num_parts * (1 + -(-count // codebook.num_receptions))
        with progress_bar("Auditing", steps, progress) as advance:
            codebook.prepare(samples, advance)
            rows = np.split(np.resize(order, count), range(0, count, codebook.num_receptions)[1:])
            found = np.hstack([codebook.learned(samples[each], advance) for each in rows])
    if not 1 / _POWER_TOLERANCE <= codebook.power <= _POWER_TOLERANCE:
        warnings.warn(
            f"the symbols of encoder have a mean power of {codebook.power:.3g}, so Eve's SINR is "
            "that many times sinr; scale them to a mean power of 1",
            stacklevel=2,
        )
    bits, distance, guess = map(estimate, found, (secret_bits, 1.0, 1.0))
    return AuditReport(bits, distance, guess, codebook.power, secret_bits, count)


def _usual_blocks(secret_bits: int, random_bits: int, num_samples: int) -> int:
    """A secret takes about four times the work of a word."""
    affordable = _WORK // (2**secret_bits * (2**random_bits + 4))
    usual = min(max(affordable, _LEAST_BLOCKS), _MOST_BLOCKS)
    return min(usual, num_samples) if num_samples >= _MANY_SAMPLES else usual


class _Codebook:
    """The words of an encoder, a part at a time. A word's number starts with its secret."""

    def __init__(
        self, encoder: Callable[..., Any], secret_bits: int, random_bits: int, context: Context
    ) -> None:
        if not callable(encoder):
            raise InputError(f"encoder must be a function or a layer, got {encoder!r:.80}")
        self._encoder, self._context = encoder, context
        self._secret_bits, self._sizes = secret_bits, (2**secret_bits, 2**random_bits)
        self._shifts = np.arange(secret_bits + random_bits)[::-1]
        self._num_words = 2 ** len(self._shifts)
        some = np.random.default_rng(0).integers(self._num_words, size=64)
        self.num_symbols = 0
        first = self._try_out(some)
        self.num_symbols, self.power = first.shape[1], 0.0
        self._part, self.num_receptions = posterior.sizes_at_a_time(*self._sizes, self.num_symbols)
        self.num_parts = -(-self._num_words // self._part)
        if not _are_close(first, self._encode(some)):
            raise InputError(
                "encoder must give the same symbols in every call, but is random; take all "
                "randomness from its second argument, as WiretapEncoder does with random_bits="
            )
        # A code that fits into one call may be normalized over that call.
        if self.num_parts > 1 and not _are_close(first[:2], self._encode(some[:2])):
            raise InputError(
                f"with more than {self._part} words, encoder must treat each word by itself, but "
                "its result depends on the others in the batch; normalize by a constant"
            )

    def prepare(self, sinrs: Array, advance: Callable[[int], None]) -> None:
        """Check all words, find their power, and keep as many as fit in memory."""
        self._width, energy, peak, kept = sinrs.shape[1], 0.0, 0.0, list[Array]()
        for index in range(self.num_parts):
            words = self._encode(self._numbers(index))
            energies = np.square(np.abs(words), dtype=float).sum(axis=1)
            energy, peak = energy + energies.sum(), max(peak, energies.max())
            kept += [words] * (words.nbytes * index < _KEPT_BYTES)
            advance(1)
        self.power, self._first_words = energy / (self._num_words * self.num_symbols), kept[0]
        if peak and posterior.needs_double(float(sinrs.max()), peak):
            self._context = xp.Context("double", self._context.device)
            kept = kept[: 1 + _KEPT_BYTES // (16 * kept[0].size)]
        self._kept = [self._features(kept.pop(0)) for _ in range(len(kept))]

    def learned(self, sinrs: Array, advance: Callable[[int], None]) -> Array:
        """The fields of `Learned` for a random word at each of the SINRs [B, F]."""
        context = self._context
        numbers = xp.to_numpy(context.integers(self._num_words, [len(sinrs)]))
        sent = self._first_words[numbers] if self.num_parts == 1 else self._encode(numbers)
        capped = context.real(np.minimum(sinrs, 1e30))
        weights = posterior.reception(context.complex(sent), capped, context)
        found = posterior.learned(weights, self._parts(advance), *self._sizes)
        return np.array([xp.to_numpy(x) for x in found], float)

    def _parts(self, advance: Callable[[int], None]) -> Iterator[Tensor]:
        for index in range(self.num_parts):
            is_kept = index < len(self._kept)
            yield (
                self._kept[index] if is_kept else self._features(self._encode(self._numbers(index)))
            )
            advance(1)

    def _features(self, words: Array) -> Tensor:
        return posterior.features(self._context.complex(words), self._width)

    def _numbers(self, index: int) -> Array:
        return np.arange(index * self._part, min((index + 1) * self._part, self._num_words))

    def _try_out(self, numbers: Array) -> Array:
        """Find out whether the encoder takes tensors, arrays of floats or arrays of integers."""
        failures = []
        kinds: list[Callable[[Array], Any]] = [self._context.real, np.float32, np.int64]
        for self._convert in kinds:
            try:
                result = self._call(numbers)
            except Exception as error:
                failures.append(error)
            else:
                return self._checked(result, len(numbers))
        raise InputError(
            "encoder cannot be called with (secret_bits, random_bits): on tensors it raised "
            f"{failures[0]!r:.300}, and on NumPy arrays {failures[1]!r:.300}"
        ) from failures[0]

    def _call(self, numbers: Array) -> object:
        bits = (numbers[:, None] >> self._shifts & 1).astype(np.int8)
        return self._encoder(*map(self._convert, np.hsplit(bits, [self._secret_bits])))

    def _encode(self, numbers: Array) -> Array:
        return self._checked(self._call(numbers), len(numbers))

    def _checked(self, result: Any, count: int) -> Array:
        words = host_copy(result, "the result of encoder")
        length = self.num_symbols or (words.shape[1] if words.ndim == 2 else 0)
        if words.dtype.kind not in "cfiu" or words.shape != (count, length) or not length:
            raise InputError(
                f"encoder must give symbols of shape [W, n] = [{count}, {length or 'n'}] for "
                f"{count} words, got {list(words.shape)} of {words.dtype}"
            )
        if not np.isfinite(words).all():
            raise InputError(
                f"encoder must give finite symbols, got {words[~np.isfinite(words)][0]}"
            )
        return words.astype(np.complex64 if config.precision == "single" else complex, copy=False)


def _are_close(a: Array, b: Array) -> bool:
    return bool(np.abs(a - b).max() <= 1e-5 * np.abs(a).max())
