"""The design of a link: its throughput-optimal threshold, power split and rates."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ..common import checks as check
from ..common.checks import Array
from ..common.records import stored_as
from ..link import SCHEMES, WiretapLink, check_link, message_rate, secret_in_words
from ..theory.bob import gains_above, mean_loss
from ..theory.decoding import margin, moments, success_probability
from ..theory.gain_law import gain_law
from ..theory.leakage import leakage_probability
from ..theory.leaked_bits import mean_leaked_bits
from ..theory.modulation import Modulation
from .allocation import Allocation
from .base import BaseDesign, refuse_nan
from .rayleigh import RayleighPolicy, is_eve_unstoppable

_RAREST_PACKET = 1e-12  # a fixed message that could be sent less often counts as not fitting


class SentBlocks(NamedTuple):
    """Kinds of transmitted block with one `modulation` for Eve, and how often each occurs."""

    modulation: Modulation
    weights: Array
    power_fraction: Array
    secrecy_rate: Array
    redundancy_rate: Array


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExactDesign(BaseDesign):
    """A design for independent Rayleigh fading, whose figures are computed and not sampled."""

    link: WiretapLink
    scheme: str
    threshold: float
    throughput: float
    transmit_probability: float
    reason: str | None = None

    @property
    def leakage(self) -> float | None:
        """The probability that a transmitted block leaks; `None` if none is transmitted."""
        return self._mean(*self._leakages)

    @property
    def worst_leakage(self) -> float | None:
        """The leakage for the worst of Bob's channels; above δ only under an approximate model."""
        return float(self._leakages[0].max()) if len(self._leakages[0]) else None

    @cached_property
    def secrecy_bound(self) -> float | None:
        """The proven bound, averaged over Eve's fading and transmitted blocks.

        It is `None` if there are none. Only `leakage_model="proven"` keeps it within δ.
        """
        return self._mean(*self._weighted_leakages("proven")) if self._has_proof else None

    @cached_property
    def leaked_bits_bound(self) -> float | None:
        """The proven bound on the bits that Eve learns of a packet, averaged likewise."""

        def bits(blocks: SentBlocks) -> Array:
            secret_bits = blocks.secrecy_rate * self.link.blocklength
            given = blocks.redundancy_rate, blocks.power_fraction, secret_bits
            return mean_leaked_bits(self.link, *given, blocks.modulation)

        return self._mean(*self._weighted(bits)) if self._has_proof else None

    @property
    def _secret_bits(self) -> float | None:
        return self._mean(*self._weighted(lambda x: x.secrecy_rate * self.link.blocklength))

    @cached_property
    def _leakages(self) -> tuple[Array, Array]:
        return self._weighted_leakages("exact")

    @property
    def _has_proof(self) -> bool:
        """Whether the proven bounds cover the design's symbols."""
        return True

    def _sent_blocks(self) -> list[SentBlocks]:
        """The kinds of transmitted block, by their modulation."""
        raise NotImplementedError

    def _weighted(self, figure: Callable[[SentBlocks], Array]) -> tuple[Array, Array]:
        """A figure of each kind of transmitted block, and how often that kind occurs."""
        groups = self._sent_blocks()
        values, weights = [figure(x) for x in groups], [x.weights for x in groups]
        return np.concatenate([[], *values]), np.concatenate([[], *weights])

    def _weighted_leakages(self, model: str) -> tuple[Array, Array]:
        def leakages(blocks: SentBlocks) -> Array:
            given = self.link, blocks.redundancy_rate, blocks.power_fraction
            return leakage_probability(*given, num_bits_per_symbol=blocks.modulation, model=model)

        return self._weighted(leakages)

    def _mean(self, leakages: Array, weights: Array) -> float | None:
        refuse_nan("leakage", leakages)
        return float(np.average(leakages, weights=weights)) if len(leakages) else None

    def _prediction(self) -> dict[str, Any]:
        names = "threshold", "leakage", "worst_leakage", "secrecy_bound"
        return {name: getattr(self, name) for name in names}

    def _figures(self) -> list[str]:
        return [
            f"The throughput is {self.throughput:.4g} secret bits per channel use.",
            f"The leakage is {self.leakage:.3g}, and {self.worst_leakage:.3g} for the worst of "
            f"Bob's channels; the limit is {self.link.max_leakage:g}.",
            "It is a mean over Eve's channel, under independent Rayleigh fading.",
        ]


@stored_as("Design")
@dataclass(frozen=True, kw_only=True, repr=False)
class Design(ExactDesign):
    """The exact design that `optimize` returns. Printing it gives a short summary.

    Attributes:
        link: The link that was designed.
        scheme: "adaptive" or "nonadaptive".
        threshold: Alice sends when Bob's gain is above it. The gain is ‖h_bob‖², which for
            several antennas is the square of the largest singular value.
        throughput: Correctly decoded secret bits per complex channel use, over all blocks.
        transmit_probability: The share of blocks in which Alice sends.
        loss: The share of packets that Alice holds back or Bob fails to decode. It is accurate
            down to 1e-9.
        reason: Why the throughput is zero, if it is.

    >>> import finsec_sionna as fs
    >>> link = fs.WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=200,
    ...                       max_leakage=0.01)
    >>> design = fs.optimize(link)
    >>> round(design.throughput, 2), round(design.leakage, 4)
    (2.58, 0.01)
    """

    @cached_property
    def loss(self) -> float:
        """The share of packets that Alice holds back or Bob fails to decode."""

        def error_at(gain: Array) -> Array:
            on, _, phi, rate, redundancy = map(np.asarray, self.allocate(gain))
            snr, n = phi * gain / self.link.no_bob, self.link.blocklength
            return np.where(on, ndtr(-margin(*moments(snr), n, rate + redundancy)), 1.0)

        return 1.0 if self.reason else mean_loss(self.link, self.threshold, error_at)

    def allocate(self, gain: ArrayLike) -> Allocation:
        """What Alice does at each `gain` of Bob's; the fields have the shape of `gain`."""
        fields = self._policy.at_gain(check.array("gain", gain))
        return Allocation(*map(np.asarray, fields))

    @property
    def _policy(self) -> RayleighPolicy:  # type: ignore[override]
        return RayleighPolicy(self.link, self.scheme)

    def _max_rate(self) -> float:
        # The last node is a gain that fewer than one in 1e10 transmissions exceed.
        gains, _ = gains_above(self.link, self.threshold, 2)
        return float(np.max(self.allocate(gains).secrecy_rate, initial=0))

    def _sent_blocks(self) -> list[SentBlocks]:
        gain, weights = gains_above(self.link, math.inf if self.reason else self.threshold, 161)
        on, _, *settings = map(np.asarray, self.allocate(gain))
        return [SentBlocks(None, weights[on], *(x[on] for x in settings))]


def optimize(link: WiretapLink, scheme: str = "adaptive") -> Design:
    """The design with the most secret throughput on independent Rayleigh fading.

    It keeps `link.max_leakage` and `link.max_error` for every channel of Bob's, on average over
    Eve's. With `link.num_secret_bits` it is the design that loses the fewest packets. Any other
    channel, and several streams, need `layers.calibrate`.

    Args:
        link: The link to design for.
        scheme: "adaptive" sets the power split and rates from each block's gain. "nonadaptive"
            fixes them, and only switches Alice on and off.

    Returns:
        A `Design`. On a link without secrecy it has an infinite threshold and a `reason`.

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=3, snr_eve_db=0, blocklength=500,
    ...                    max_leakage=0.2)
    >>> round(optimize(link).throughput, 3), round(optimize(link, "nonadaptive").throughput, 3)
    (1.541, 0.946)
    """
    link, scheme = check_link(link), check.choice("scheme", scheme, SCHEMES)
    policy = RayleighPolicy(link, scheme)
    threshold = float(np.asarray(policy.at_gain(np.zeros(())).threshold))
    gain, weights = gains_above(link, threshold, 2401)
    _, _, phi, rate, redundancy = map(np.asarray, policy.at_gain(gain))
    success = success_probability(phi * gain / link.no_bob, link.blocklength, rate + redundancy)
    throughput = float(np.sum(weights * rate * success))
    sent = float(gain_law(link).tail(threshold))
    if link.num_secret_bits and sent < _RAREST_PACKET:
        throughput = sent = 0.0
    return Design(
        link=link,
        scheme=scheme,
        threshold=threshold,
        throughput=throughput,
        transmit_probability=sent,
        reason=None if throughput else _why_silent(link, threshold),
    )


def _why_silent(link: WiretapLink, threshold: float) -> str:
    message = f"{secret_in_words(link)} in blocklength = {link.blocklength}"
    if threshold < math.inf:
        return (
            f"{message if link.num_secret_bits else 'secrecy'} needs a gain above {threshold:.4g}, "
            f"which Bob's channel (mean gain {gain_law(link).mean:.4g}) practically never reaches"
        )
    if not is_eve_unstoppable(link):
        return f"{message} is {message_rate(link):.4g} bits per channel use, beyond any channel"
    if link.power_fraction == 1:
        return "no secrecy is possible against a noiseless Eve with power_fraction = 1"
    return (
        f"no secrecy is possible: a noiseless Eve with num_eve_ant = {link.num_eve_ant} ≥ "
        f"num_tx_ant = {link.num_tx_ant} cancels all artificial noise and decodes any rate"
    )
