"""A calibrated policy that weighs each block's options, where no table could hold the best one.

It is for an Eve whose predicted SINR differs from split to split: one who picks her place, or one
of whom Alice has an estimate. Each choice of a split and a rate then has its own redundancy, and
Alice takes the one with the most throughput. For a fixed message she takes the code that Bob is
likeliest to decode, or with the ideal code the split that leaves him the most rate to spare.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np

from ..backend.protocol import ArrayOps, T, Tensor
from ..common.checks import Array
from ..common.records import stored_as
from ..link import WiretapLink, message_rate, num_symbols
from ..theory.decoding import LN2
from ..theory.table import Axis, Constant
from ..transmission import Beamformer, Precoding
from .allocation import Allocation, on_off
from .calibrated_policy import TINY, FeaturePolicy, Memory, Predictor, bobs_gain, worth

USUAL_SHIFT = 0.05  # for Eve, at which the choices are made, so that a line of policies shares them
LEAST_SINR = 1e-6  # that Eve is taken to have: in a deeper null, rounding would set her SINR
_ROWS_AT_A_TIME = 4096  # in a calibration, whose draws times the options would not fit in memory


class SplitPredictor(Predictor, Protocol):
    """What predicts Eve's SINR at each of a calibration's power `splits`."""

    @property
    def splits(self) -> Array: ...

    def log_predicted(self, beams: Precoding, xp: ArrayOps, wanted: Array | None = None) -> Tensor:
        """The log of her predicted SINR [..., split], at all splits or the `wanted` indices."""


@stored_as("Offers")
class RateOptions(NamedTuple):
    """What Alice may send. Rates are those of one stream.

    Attributes:
        split, modulation, code: Indices, [choice].
        rate, snr_per_gain: R_s + R_e is `rate` + log₂(1 + `snr_per_gain`·gain); [gain, choice].
        success: Bob's expected probability, or 0 where `max_error` forbids the choice.
    """

    split: Array
    modulation: Array
    code: Array
    rate: Array
    snr_per_gain: Array
    success: Array


@stored_as("GuardingPolicy", predictor="exposure", log_eve="log_risk", options="offers")
@dataclass(frozen=True, eq=False)
class OptionPolicy(FeaturePolicy):
    """The rule by which each block picks among the `options`.

    Attributes:
        margins: By how much the log SNR of the redundancy exceeds the predicted one: [modulation,
            split, prediction].
        eve_shift: Comes on top of that.
        fixed_need: The log SNR of the non-adaptive scheme's redundancy, before the shift. A block
            that needs more is silent.
        least_secrecy: No lower secrecy rate is sent.
    """

    link: WiretapLink
    num_subcarriers: int
    beamformer: Beamformer
    predictor: SplitPredictor
    log_gain: Axis
    log_eve: Axis
    margins: Array
    options: RateOptions
    is_coded: bool
    eve_shift: float = 0.0
    fixed_need: float | None = None
    least_secrecy: float = 1e-6
    gain_weight = 0.0

    def choose(self, beams: Precoding, xp: ArrayOps) -> tuple[Allocation, Tensor]:
        self.check_subcarriers(beams.channel.shape[-3])
        xp.prepare(self, "_used_splits")
        gain, (used, places) = bobs_gain(self.link, beams, xp), self._used_splits
        log_eve = xp.cast(self.predictor.log_predicted(beams, xp, used), gain)
        return xp.fused(partial(self.decide, xp=xp))(gain, xp.permute(log_eve, places, -1))[:2]

    def decide(
        self, gain: T, log_eve: T, xp: ArrayOps, memory: Memory | None = None
    ) -> tuple[Allocation, T, T]:
        """The choices of `FeaturePolicy.decide`, for Eve's predicted log SINRs [..., split]."""
        if memory is None:
            option = self._best_option(gain, log_eve, xp)
        else:
            option = self._remembered_option(gain, log_eve, xp, memory)
        split, code, phi, rate, success, needed = option
        transmit = success > 0
        if self.fixed_need is not None:
            transmit = xp.logical_and(transmit, needed <= self.fixed_need)
            needed = xp.zeros_like(needed) + self.fixed_need
        redundancy = self.redundancy(needed, self.eve_shift, xp)
        zeros, streams, secrecy = xp.zeros_like(gain), self.link.num_streams, rate - redundancy
        fits = secrecy > self.least_secrecy
        if message := message_rate(self.link) / streams:
            fits, secrecy = self.spare(rate, redundancy) >= 0, zeros + message
            redundancy = rate - message if self.is_coded else redundancy
        transmit = xp.logical_and(transmit, fits)
        threshold = xp.where(transmit, zeros + self.least_threshold, zeros + math.inf)
        settings = phi, secrecy * streams, redundancy * streams
        return on_off(xp, transmit, threshold, gain, *settings), code, split

    def _remembered_option(self, gain: T, log_eve: T, xp: ArrayOps, memory: Memory) -> list[T]:
        """`_best_option` of a calibration's draws, unless the last policy has found the same."""
        key = id(self.options), self.log_gain, self._replans and self.eve_shift
        if key not in memory:
            starts = range(0, max(gain.shape[0], 1), _ROWS_AT_A_TIME)
            rows = (slice(start, start + _ROWS_AT_A_TIME) for start in starts)
            parts = [self._best_option(gain[each], log_eve[each], xp) for each in rows]
            memory.clear()
            # The options are kept too, or others could get their `id`.
            memory[key] = [xp.concat(x, 0) for x in zip(*parts, strict=True)], self.options
        return memory[key][0]

    def _best_option(self, gain: T, log_eve: T, xp: ArrayOps) -> list[T]:
        """The best option's split, code and φ, and what `weigh` gives for it."""
        rates, success, needed = self.weigh(gain, log_eve, xp)
        shift = self.eve_shift if self._replans else USUAL_SHIFT
        spare = self.spare(rates, xp.permute(self.redundancy(needed, shift, xp), self.pairs, -1))
        payoff = spare * success
        if self.link.num_secret_bits:
            payoff = success if self.is_coded else spare
        score = worth(spare, payoff, xp) - 1e3 * xp.cast(success <= 0, spare)
        best = xp.to_index(xp.argmax(score, len(score.shape) - 1), 0, len(self.pairs) - 1)
        picked = xp.take(self._tables[-1].like(gain, xp), best)
        split, code, phi, choice, pair = (picked[..., i] for i in range(5))
        entries = (rates, choice), (success, choice), (needed, pair)
        return [split, code, phi, *(_entry(values, index, xp) for values, index in entries)]

    def weigh(self, gain: T, log_eve: T, xp: ArrayOps) -> tuple[T, T, T]:
        """The rates and Bob's success [..., choice], and the log SNR that each redundancy needs.

        The last is [..., pair], for each pair of a modulation and a split that a choice has.
        """
        for name in ("_tables", "_splits_of_pairs", "least_threshold", "_follows_gain"):
            xp.prepare(self, name)
        rate, snr_per_gain, success, margins, starts, _ = (x.like(gain, xp) for x in self._tables)
        node = self.log_gain.nearest(xp.log(xp.maximum(gain, TINY)), xp)
        rates = xp.take(rate, node)
        if self._follows_gain:
            rates = rates + xp.log1p(xp.take(snr_per_gain, node) * gain[..., None]) / LN2
        success = xp.take(success, node) * xp.cast(gain > self.least_threshold, gain)[..., None]
        log_eve = xp.permute(log_eve, self._splits_of_pairs, -1)
        position = self.log_eve.position(log_eve, xp)
        below = xp.clip(xp.floor(position), 0.0, self.log_eve.size - 2.0)
        index = xp.to_index(below + starts, 0, self.margins.size - 2)
        low, high = xp.take(margins, index), xp.take(margins, index + 1)
        return rates, success, log_eve + low + (high - low) * (position - below)

    def redundancy(self, log_snr: T, shift: float, xp: ArrayOps) -> T:
        """The rate for this log SNR and shift; with a real code, in whole bits."""
        rate = xp.log1p(xp.exp(xp.clip(log_snr + shift, -80.0, 80.0))) / LN2
        n = num_symbols(self.link)
        return -xp.floor(-rate * n) / n if self.is_coded else rate

    def spare(self, rate: T, redundancy: T) -> T:
        """The rate that is left beside the redundancy and any fixed message.

        With a real code it is a whole number of bits, so half a bit keeps rounding from turning
        0 negative.
        """
        bits = (self.link.num_secret_bits or 0) - 0.5 * self._replans
        return rate - redundancy - bits / num_symbols(self.link)

    @property
    def _replans(self) -> bool:
        """Whether the choices depend on `eve_shift`: a message in a code has no bits to give up."""
        return self.is_coded and self.link.num_secret_bits is not None

    @property
    def used_codes(self) -> list[int]:
        return sorted(set(self.options.code[self.options.success.any(axis=0)].tolist()))

    @cached_property
    def least_threshold(self) -> float:
        """The lower edge of the lowest cell of gains in which Bob could be sent anything."""
        nodes = self.log_gain.nodes
        usable = nodes[self.options.success.any(axis=1)]
        return math.exp(usable[0] - (nodes[1] - nodes[0]) / 2) if len(usable) else math.inf

    @property
    def top_rate(self) -> float:
        gain = 10 * math.exp(self.log_gain.high)
        rates = self.options.rate + np.log2(1 + self.options.snr_per_gain * gain)
        return message_rate(self.link) or float(rates.max()) * self.link.num_streams

    @cached_property
    def pairs(self) -> Array:
        """The index of each choice's pair of a modulation and a split, among those in use."""
        return self._pairs[1]

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        """The pairs in use, as rows of the flattened `margins`, and which one each choice has."""
        rows = self.options.modulation * self.margins.shape[1] + self.options.split
        return np.unique(rows, return_inverse=True)

    @cached_property
    def _used_splits(self) -> tuple[Array, Array]:
        """The indices of the options' splits, and for every split a place among them."""
        used = np.unique(self.options.split)
        return used, np.searchsorted(used[:-1], np.arange(self.margins.shape[1]))

    @cached_property
    def _splits_of_pairs(self) -> Array:
        return self._pairs[0] % self.margins.shape[1]

    @cached_property
    def _follows_gain(self) -> bool:
        return bool(self.options.snr_per_gain.any())

    @cached_property
    def _tables(self) -> list[Constant]:
        split, _, code, *by_gain = self.options
        choices = split, code, self.predictor.splits[split], np.arange(len(split)), self.pairs
        starts = self._pairs[0] * float(self.log_eve.size)
        return [Constant(x) for x in (*by_gain, self.margins.ravel(), starts, np.stack(choices, 1))]


def _entry(values: T, index: T, xp: ArrayOps) -> T:
    """values[..., index], for each block's own index, which is a real number."""
    distance = index[..., None] - xp.constant(np.arange(float(values.shape[-1])), index)
    return xp.sum(values * xp.cast(distance * distance < 0.25, values), -1)
