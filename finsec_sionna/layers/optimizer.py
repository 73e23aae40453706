"""The optimizer as a layer."""

from functools import partial
from typing import Any

from ..backend.active import xp
from ..backend.inputs import Inputs
from ..backend.protocol import Tensor, TensorLike
from ..coding.design import check_coded
from ..common.checks import InputError
from ..design.allocation import Allocation
from ..design.base import BaseDesign, uses_eve_estimate
from ..link import WiretapLink
from ..transmission import Precoding, fused_policy
from .base import saveable, traceable
from .beamformer_layer import eves_estimate
from .link_model import Designed, optional_noise
from .symbol_layer import remember_beams


@saveable
class SecrecyOptimizer(Designed):
    """Sets the on-off threshold, power split and rates of every block.

    It reads tables inside the graph, and the adaptive rates carry gradients to `h_bob`. Without a
    `design` it does as `optimize` does, and rounds to the safe side: under independent Rayleigh
    fading `max_leakage` and `max_error` hold for every channel of Bob's, on average over Eve's, in
    either precision. On subcarriers it then goes by their mean gain, which promises nothing.

    Args:
        link: The link to design for.
        scheme: "adaptive" or "nonadaptive"; a `design` has its own.
        design: A result of `calibrate` for this link. Its rates hold for its own beams only, so
            give the precoder and the receivers the same `design`.

    Call arguments:
        h_bob: Alice's estimate of Bob's channel, [B, Nb, M] or [B, F, Nb, M].
        no_bob, no_eve: Noise variances that replace the link's, each a number or [B]; not with a
            calibrated design. The first call with `no_eve` takes some seconds to build tables.
        h_eve_estimate: Alice's estimate of Eve's channel, in the shape of `InformedChannels`, if
            the design was calibrated with one. The rates carry gradients to it too.

    Returns:
        An `Allocation` of tensors [B]. With real codes, `with_code` also gives each block's code.

    >>> link = WiretapLink(num_tx_ant=2, snr_bob_db=10, snr_eve_db=0, blocklength=200,
    ...                    max_leakage=0.01)
    >>> allocation = SecrecyOptimizer(link)([[[0.1, 0.1j]], [[1, 2j]]])
    >>> [round(float(rate), 1) for rate in allocation.secrecy_rate]
    [0.0, 3.0]
    """

    def __init__(
        self,
        link: WiretapLink,
        scheme: str = "adaptive",
        *,
        design: BaseDesign | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(link, scheme, design, **kwargs)

    def call(
        self,
        h_bob: TensorLike,
        no_bob: TensorLike | None = None,
        no_eve: TensorLike | None = None,
        h_eve_estimate: TensorLike | None = None,
    ) -> Allocation:
        beams = self._beams("h_bob", h_bob, h_eve_estimate)
        noise = optional_noise(Inputs(self._context), xp.shape(beams.channel)[:-3], no_bob, no_eve)
        allocation = fused_policy(partial(self._policy.allocate, xp=xp), beams, xp)(beams, noise)
        remember_beams(allocation.power_fraction, self._policy.beamformer)
        return allocation

    @traceable
    def with_code(
        self, h_estimate: TensorLike, h_eve_estimate: TensorLike | None = None
    ) -> tuple[Allocation, Tensor]:
        """The `Allocation` of a design for real codes, and each block's code, for `PacketEncoder`.

        `h_estimate` is the `h_bob` of a plain call. The code is an index [B] into `design.codes`,
        and is 0 in a silent block.
        """
        design = check_coded(self._design, "with_code")
        beams = self._beams("h_estimate", h_estimate, h_eve_estimate)
        allocation, code = fused_policy(partial(design._choose, xp=xp), beams, xp)(beams)
        remember_beams(allocation.power_fraction, self._policy.beamformer)
        return allocation, xp.integer(code) * xp.integer(allocation.transmit)

    def _beams(self, name: str, h_bob: TensorLike, h_eve_estimate: TensorLike | None) -> Precoding:
        """The design's beams with an axis of subcarriers, of which flat fading has one."""
        inputs = Inputs(self._context, Nb=self._link.num_bob_ant, M=self._link.num_tx_ant)
        (h,) = inputs.signals(**{name: (h_bob, ("Nb", "M"))})
        if len(h.shape) > 4:
            raise InputError(
                f"{name} must have shape [B, Nb, M] or [B, F, Nb, M], got {list(h.shape)}"
            )
        eves = []
        if uses_eve_estimate(self._design, h_eve_estimate):
            eves = eves_estimate(h, h_eve_estimate, self._link, self._context)
        if len(h.shape) < 4:
            h, eves = h[..., None, :, :], [x[..., None, :, :, :] for x in eves]
        return self._policy.beamformer.beams_for([h, *eves], xp)
