"""The precoder of a downlink."""

from ..backend.active import xp
from ..backend.inputs import Inputs
from ..backend.protocol import Tensor, TensorLike
from ..common.checks import InputError
from ..design.allocation import Allocation
from ..downlink.simulation import radiate
from .base import saveable
from .downlink_optimizer import DownlinkLayer
from .packet_encoder import check_fields


@saveable
class DownlinkPrecoder(DownlinkLayer):
    """Sends all users' symbols at once on the design's beams, and adds artificial noise.

        x = Σ_u signal_u·s_u + noise·z

    The beams are those of `design.beams`, and z is fresh CN(0, 1) noise from Sionna's generator.
    The sum is over the users who are sent a packet. The noise keeps its power if some are not,
    since the others' secrecy rests on it. Nothing is radiated in a block without any packet.

    Args:
        design: A result of `calibrate` on a `DownlinkChannel`.

    Call arguments:
        symbols: Unit-power symbols, [B, U, n]. On F subcarriers they are [B, U, F, n/F], or
            [B, U, n] with the symbols of one subcarrier after those of another.
        h_estimate: Alice's estimate of the users' channels, [B, U, M] or [B, F, U, M].
        allocation: What `DownlinkOptimizer` gave for that estimate. Only its `transmit` is read.

    Returns:
        The signal on the antennas, [B, n, M], or [B, F, n/F, M] for symbols [B, U, F, n/F].

    >>> import numpy as np
    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=15, snr_eve_db=0, blocklength=200,
    ...                    max_leakage=0.1)
    >>> channel = DownlinkChannel(link, 2)
    >>> design = calibrate(link, channel, num_blocks=2000, progress=False)
    >>> h = channel.draw(5).h_estimate
    >>> tuple(DownlinkPrecoder(design)(np.ones((5, 2, 200)), h, design.allocate(h)).shape)
    (5, 200, 4)
    """

    def call(self, symbols: TensorLike, h_estimate: TensorLike, allocation: Allocation) -> Tensor:
        inputs, h = Inputs(self._context), self._estimate(h_estimate)
        size, (width, users, m) = xp.shape(h)[0], h.shape[1:]
        x = inputs.complex("symbols", symbols)
        is_spread = len(x.shape) == 4
        wanted = [h.shape[0], users, *[width] * is_spread]
        fits = all(
            None in pair or pair[0] == pair[1] for pair in zip(x.shape, wanted, strict=False)
        )
        if len(x.shape) != len(wanted) + 1 or not fits or (not is_spread and x.shape[-1] % width):
            raise InputError(
                f"symbols must have shape [B, U, n] or [B, U, F, n/F] with the B = {h.shape[0]}, "
                f"U = {users} and F = {width} of h_estimate, got {list(x.shape)}"
            )
        transmit = check_fields("allocation", allocation, Allocation).transmit
        is_sent = inputs.real("allocation.transmit", transmit, 1)
        inputs.same_shape("allocation.transmit", is_sent, h[:, 0, :, 0])
        count = x.shape[-1] if is_spread else x.shape[-1] // width
        x = xp.transpose(xp.reshape(x, (size, users, width, count)), (0, 2, 1, 3))
        sent = radiate(x, self._design._station.precoder(h, xp), is_sent, self._context)
        return sent if is_spread else xp.reshape(sent, (size, width * count, m))
