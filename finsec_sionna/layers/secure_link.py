"""A whole link under the normal approximation."""

from typing import Any

from ..backend.active import xp
from ..backend.inputs import Inputs
from ..backend.protocol import Size, TensorLike
from ..common.checks import InputError
from ..design.base import BaseDesign
from ..design.outcome import Outcome, evaluate
from ..link import WiretapLink
from .base import saveable
from .channel import WiretapChannel
from .link_model import LinkModel, optional_noise


@saveable
class SecureLink(LinkModel):
    """Draws channels, allocates for each block, and finds what Bob and Eve get, without symbols.

    On subcarriers one codeword is spread over all of them, with a beam and noise for each. On a
    resource grid Bob's SINRs are those behind his equalizer, with his estimation error as noise.
    With an `EveZone`, each call searches anew for the worst place in each block, against any
    design.

    Args:
        link: The link to design for.
        scheme: "adaptive" or "nonadaptive"; a `design` has its own.
        channel: A `WiretapChannel`; by default independent Rayleigh fading.
        design: A result of `calibrate` for this link and channel. Any channel but the default kind
            needs one to keep the limits.

    Call arguments:
        batch_size: The number of fading blocks B.
        no_bob, no_eve: Noise variances that replace the link's, as in `SecrecyOptimizer`.

    Returns:
        An `Outcome`.

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=200,
    ...                    max_leakage=0.01)
    >>> round(SecureLink(link)(100_000).throughput.mean, 1)
    2.6
    """

    def __init__(
        self,
        link: WiretapLink,
        scheme: str = "adaptive",
        channel: WiretapChannel | None = None,
        *,
        design: BaseDesign | None = None,
        **kwargs: Any,
    ) -> None:
        if isinstance(design, BaseDesign) and design._IS_CODED:
            raise InputError(
                "design was made with codes=, and so is for CodedLink; SecureLink needs one without"
            )
        super().__init__(link, scheme, channel, design, **kwargs)

    def call(
        self, batch_size: Size, no_bob: TensorLike | None = None, no_eve: TensorLike | None = None
    ) -> Outcome:
        blocks = self._draw(batch_size)
        noise = optional_noise(Inputs(self._context), xp.shape(blocks.bob)[:1], no_bob, no_eve)
        link, policy, sampler = self._link, self._policy, self._sampler
        if sampler.zone and no_eve is not None:
            raise InputError(
                "no_eve cannot be given with an EveZone; put her path loss into its channels"
            )
        attack = sampler.attack(link, policy.beamformer)
        outcome, _ = evaluate(
            link, policy, blocks, noise, xp, sampler.grid, attack, sampler.is_rayleigh
        )
        return outcome
