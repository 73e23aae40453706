"""The optimizer of a downlink as a layer."""

from typing import Any

from ..backend.active import xp
from ..backend.inputs import Inputs
from ..backend.protocol import Tensor, TensorLike
from ..common.checks import InputError
from ..design.allocation import Allocation
from ..downlink.design import DownlinkDesign
from ..downlink.simulation import choose, in_precision
from .base import BaseLayer, saveable, traceable


class DownlinkLayer(BaseLayer):
    """A layer that runs the design of a downlink."""

    def __init__(self, design: DownlinkDesign, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not isinstance(design, DownlinkDesign):
            raise InputError(
                f"design must be a result of calibrate on a DownlinkChannel, got {design!r:.80}"
            )
        design._station.precoder.check_unchanged()
        self._design = design

    @property
    def design(self) -> DownlinkDesign:
        """The design that was given, also after loading from a file."""
        return self._design

    def _estimate(self, h_estimate: TensorLike) -> Tensor:
        """The checked estimate as [B, F, U, M]."""
        h = Inputs(self._context).complex("h_estimate", h_estimate)
        self._design._check_shape(h.shape)
        return h if len(h.shape) == 4 else h[:, None]

    def _arguments(self) -> dict[str, object]:
        return {"design": self._design}


@saveable
class DownlinkOptimizer(DownlinkLayer):
    """Chooses the users of each block, and sets their powers and rates.

    The adaptive rates carry gradients to `h_estimate`. They keep the limits only on the beams of a
    `DownlinkPrecoder` with the same design and the same `h_estimate`.

    Args:
        design: A result of `calibrate` on a `DownlinkChannel`.

    Call arguments:
        h_estimate: Alice's estimate of the users' channels, [B, U, M] or [B, F, U, M].

    Returns:
        An `Allocation` of tensors [B, U], in which `power_fraction` is a user's share of the whole
        power.

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=15, snr_eve_db=0, blocklength=200,
    ...                    max_leakage=0.1)
    >>> design = calibrate(link, DownlinkChannel(link, 2), num_blocks=2000, progress=False)
    >>> allocation = DownlinkOptimizer(design)([[[2, 0, 0, 0], [0, 0, 0, 0]]])
    >>> [bool(is_sent) for is_sent in allocation.transmit[0]]
    [True, False]
    """

    def call(self, h_estimate: TensorLike) -> Allocation:
        return self._chosen(h_estimate)[0]

    @traceable
    def with_code(self, h_estimate: TensorLike) -> tuple[Allocation, Tensor]:
        """The `Allocation` of a design for real codes, and the index [B, U] of each user's code.

        Column u of both goes to the `PacketEncoder` of `design.users[u]`.
        """
        if not self._design._is_coded:
            raise InputError("with_code needs a design from calibrate(codes=...), got one without")
        allocation, code = self._chosen(h_estimate)
        return allocation, xp.integer(code)

    def _chosen(self, h_estimate: TensorLike) -> tuple[Allocation, Tensor]:
        h = self._estimate(h_estimate)
        _, allocation, code = choose(self._design, h)
        return in_precision(allocation, xp.real(h[:1, 0, 0, 0])), code
