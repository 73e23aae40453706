"""A policy against an Eve who picks her place: it hides each secret at the worst of some places.

For each block and split, Eve's predicted SINR is that at the strongest of the guarded places. Each
choice of a split and a rate then has its own redundancy, and Alice takes the one with the most
throughput. For a fixed message she takes the code that Bob is likeliest to decode, or with the
ideal code the split that leaves him the most rate to spare.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..backend import NUMPY
from ..backend.arithmetic import swap_last
from ..backend.protocol import ArrayOps, T, Tensor
from ..common.checks import Array
from ..common.records import stored_as
from ..design.allocation import Allocation, on_off
from ..design.calibrated_policy import TINY, FeaturePolicy, Memory, bobs_gain, worth
from ..link import WiretapLink, message_rate, num_symbols
from ..theory.decoding import LN2
from ..theory.table import Axis, Constant
from ..transmission import AnyBlocks, Beamformer, PlaceForms, Precoding, beam_forms, sinrs_at

_PLACES_AT_A_TIME = 256
_SPLIT_STEPS = 11  # between the splits at which the places are looked at; others are interpolated
USUAL_SHIFT = 0.05  # for Eve, at which the choices are made, so that a line of policies shares them


@stored_as("Guard")
@dataclass(frozen=True, eq=False)
class WorstPlaces:
    """The guarded `places` [P, F, Me, M], and the calibration's grid of `splits`.

    On a resource grid, `data_shares` [F] weigh the subcarriers by the data that they carry.
    """

    link: WiretapLink
    places: Array
    scattering: float
    splits: Array
    data_shares: Array | None = None

    def features(self, blocks: AnyBlocks[Array], beams: Precoding) -> tuple[Array, Array]:
        """Eve's predicted SINR [row, split], as a `Predictor` gives it."""
        return np.exp(self.log_predicted(beams, NUMPY)), np.ones(len(blocks.bob))

    def log_predicted(self, beams: Precoding, xp: ArrayOps) -> Tensor:
        """The log SINR [..., split] that the mean powers give her at the strongest place."""
        xp.prepare(self, "_constants")
        xp.prepare(self, "anchor_splits")
        lead = xp.shape(beams.channel)[:-3]
        beams = beams.rearranged(lambda x: xp.reshape(x, (-1, *x.shape[-3:])))
        parts = [beams]
        if not xp.is_tracing():  # a few rows at a time, for the processor's cache or the memory
            size = max(2 ** (10 if xp is NUMPY else 14) // beams.channel.shape[1], 64)
            starts = range(0, max(beams.channel.shape[0], 1), size)
            parts = [beams.rearranged(lambda x, i=i: x[i : i + size]) for i in starts]  # type: ignore[misc]
        capacities = xp.concat([self._capacities(part, xp) for part in parts], 0)
        return xp.reshape(self.from_capacities(capacities, xp), (*lead, len(self.splits)))

    @cached_property
    def anchors(self) -> Array:
        """The indices of the splits at which the places are looked at. The first is φ = 1."""
        last = len(self.splits) - 1
        return np.append(0, np.arange(1, last + 1, max(last // _SPLIT_STEPS, 1)))

    @cached_property
    def anchor_splits(self) -> list[float]:
        return self.splits[self.anchors].tolist()

    def from_capacities(self, capacities: Tensor, xp: ArrayOps) -> Tensor:
        """The log SINR [B, split] of each stream, from the capacities [B, anchor] in nats."""
        sinr = xp.expm1(xp.maximum(capacities / self.link.num_streams, 1e-6))
        return xp.matmul(xp.log(sinr), self._constants[0].like(sinr, xp))

    def _capacities(self, beams: Precoding, xp: ArrayOps) -> Tensor:
        _, identity, *places = self._constants
        link, share, like = self.link, self.scattering, xp.real(beams.channel)
        forms = beam_forms(beams.beams(xp), link.num_eve_ant, xp)
        if share:  # on average, scattering gives her the same share of all that is sent
            eye = identity.like(forms[0], xp)
            # As a sum, this trace makes `torch.compile` 2.13 write past the end of its result.
            traces = [xp.matmul(q, eye[:, None]) * (share / link.num_tx_ant) for q in forms]
            forms = [q * (1 - share) + x * eye for q, x in zip(forms, traces, strict=True)]
        splits: list[Any] = self.anchor_splits
        if xp.is_tracing():  # all at once keep the graph small, and the compiler fuses them
            splits = [xp.constant(np.array(splits), forms[0])[:, None, None, None]]
        strongest = []
        for part in places:
            h = part.like(xp.double(beams.channel) if link.num_eve_ant > 1 else beams.channel, xp)
            each = PlaceForms(h, link.no_eve, xp).capacities(forms, splits)
            peaks = xp.stack([xp.amax(self._mean(capacities, xp), -1) for capacities in each])
            strongest.append(peaks[0] if xp.is_tracing() else peaks)
        return xp.cast(swap_last(xp.amax(xp.stack(strongest), 0), xp), like)

    def _mean(self, capacities: Tensor, xp: ArrayOps) -> Tensor:
        """The mean over the subcarriers of [..., F, B, P], weighted by their data."""
        if self.data_shares is None:
            return xp.sum(capacities, -3) / capacities.shape[-3]
        shares = xp.cast(xp.constant(self.data_shares[:, None, None], capacities), capacities)
        return xp.sum(capacities * shares, -3)

    @cached_property
    def _constants(self) -> list[Constant]:
        """The weights [anchor, split] of the interpolation, the identity's form, and the places."""
        anchors, index = self.anchors, np.arange(len(self.splits))
        weights = np.array([np.interp(index, anchors, row) for row in np.eye(len(anchors))])
        identity = np.eye(self.link.num_tx_ant, dtype=np.float32).ravel()
        places = self.places.astype(np.complex64 if self.places.shape[-2] == 1 else complex)
        parts = np.array_split(places, math.ceil(len(places) / _PLACES_AT_A_TIME))
        return [Constant(x) for x in (weights, identity, *parts)]


@stored_as("Envelope")
@dataclass(frozen=True, eq=False)
class Envelope(WorstPlaces):
    """Predicts the SINR of the listener of a zone's envelope, so `places` is [1, F, M, M]."""

    def _capacities(self, beams: Precoding, xp: ArrayOps) -> Tensor:
        beams = beams.rearranged(lambda x: xp.double(x)[:, None])
        like = xp.real(beams.channel[..., :1, 0, 0])
        h = self._constants[-1].like(beams.channel, xp) + xp.zeros_like(beams.channel[..., :1, :1])
        phi = xp.constant(np.array(self.anchor_splits)[:, None], like) + xp.zeros_like(like)
        nats = xp.sum(xp.log1p(sinrs_at(h, beams, phi, self.link.no_eve, xp)), -1)
        return self._mean(xp.transpose(nats, (2, 0, 1)), xp)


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
class GuardingPolicy(FeaturePolicy):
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
    predictor: WorstPlaces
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
        gain = bobs_gain(self.link, beams, xp)
        return self.decide(gain, xp.cast(self.predictor.log_predicted(beams, xp), gain), xp)[:2]

    def decide(
        self, gain: T, log_eve: T, xp: ArrayOps, memory: Memory | None = None
    ) -> tuple[Allocation, T, T]:
        """The choices of `FeaturePolicy.decide`, for Eve's predicted log SINRs [..., split]."""
        if memory is None or self._replans:
            option = self._best_option(gain, log_eve, xp)
        else:
            key = id(self.options), self.log_gain
            if key not in memory:  # the options are kept too, or others could get their `id`
                memory[key] = self._best_option(gain, log_eve, xp), self.options
            option, _ = memory[key]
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

        The last is [..., pair], for each pair of a modulation and a split.
        """
        for name in ("_tables", "least_threshold", "_follows_gain"):
            xp.prepare(self, name)
        rate, snr_per_gain, success, margins, starts, _ = (x.like(gain, xp) for x in self._tables)
        node = self.log_gain.nearest(xp.log(xp.maximum(gain, TINY)), xp)
        rates = xp.take(rate, node)
        if self._follows_gain:
            rates = rates + xp.log1p(xp.take(snr_per_gain, node) * gain[..., None]) / LN2
        success = xp.take(success, node) * xp.cast(gain > self.least_threshold, gain)[..., None]
        log_eve = xp.concat([log_eve] * len(self.margins), -1)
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
        """The index of each choice's pair of a modulation and a split."""
        return self.options.modulation * self.margins.shape[1] + self.options.split

    @cached_property
    def _follows_gain(self) -> bool:
        return bool(self.options.snr_per_gain.any())

    @cached_property
    def _tables(self) -> list[Constant]:
        split, _, code, *by_gain = self.options
        choices = split, code, self.predictor.splits[split], np.arange(len(split)), self.pairs
        starts = np.arange(0.0, self.margins.size, self.log_eve.size)
        return [Constant(x) for x in (*by_gain, self.margins.ravel(), starts, np.stack(choices, 1))]


def _entry(values: T, index: T, xp: ArrayOps) -> T:
    """values[..., index], for each block's own index, which is a real number."""
    distance = index[..., None] - xp.constant(np.arange(float(values.shape[-1])), index)
    return xp.sum(values * xp.cast(distance * distance < 0.25, values), -1)
