"""A whole link under the normal approximation."""

from typing import Any, NamedTuple

from ..design.allocation import Allocation
from ..design.policy import MIN_NO_BOB, allocate
from ..link import WiretapLink
from ..theory.beam import gain
from ..theory.mmse import mmse
from .base import Tensor, saveable, xp
from .channel import WiretapChannel
from .decoding_success import success
from .link_model import LinkModel
from .optimizer import optional_noise


class Outcome(NamedTuple):
    """Tensors [B]. In a silent block the SINRs and both probabilities are 0.

    Attributes:
        allocation: What Alice did.
        sinr_bob, sinr_eve: The linear SINRs.
        success: The probability that Bob decodes. The mean of `secrecy_rate * success` over all
            blocks is the throughput.
        leakage: The probability that Eve's channel carries the redundancy rate. Its mean over the
            transmitted blocks is the figure that `max_leakage` limits.
    """

    allocation: Allocation
    sinr_bob: Tensor
    sinr_eve: Tensor
    success: Tensor
    leakage: Tensor


@saveable
class SecureLink(LinkModel):
    """Draws channels, optimizes each block, and finds what Bob and Eve get. No symbols are sent.

    Args:
        link: The link to design for.
        scheme: "adaptive" or "nonadaptive".
        channel: A `WiretapChannel`; by default independent Rayleigh fading.

    Call arguments:
        batch_size: The number of fading blocks B.
        no_bob, no_eve: As for `SecrecyOptimizer`.

    Returns:
        An `Outcome`.
    """

    def __init__(
        self,
        link: WiretapLink,
        scheme: str = "adaptive",
        channel: WiretapChannel | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(link, scheme, channel, **kwargs)

    def call(self, batch_size: Any, no_bob: Any = None, no_eve: Any = None) -> Outcome:
        inputs, h_bob, h_eve = self._draw(batch_size)
        return xp.fused(self._evaluate)(h_bob, h_eve, *optional_noise(inputs, no_bob, no_eve))

    def _evaluate(self, h_bob: Tensor, h_eve: Tensor, no_bob: Any, no_eve: Any) -> Outcome:
        link, eta = self._link, gain(h_bob)
        allocation = allocate(link, self._scheme, eta, no_bob, no_eve, xp)
        on, _, phi, rate, redundancy = allocation
        sinr_bob = phi * eta / (link.no_bob if no_bob is None else xp.maximum(no_bob, MIN_NO_BOB))
        sinr_eve = phi * mmse(h_eve, h_bob, phi, link.no_eve if no_eve is None else no_eve)[0]
        bob = success(sinr_bob, link.blocklength, rate + redundancy)
        eve = success(sinr_eve, link.blocklength, redundancy)
        return Outcome(allocation, sinr_bob, sinr_eve, *(p * xp.cast(on, p) for p in (bob, eve)))
