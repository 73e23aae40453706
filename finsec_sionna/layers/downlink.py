"""A whole downlink to several users."""

from collections.abc import Mapping
from typing import Any, Self, cast

from ..backend.active import xp
from ..backend.inputs import check_batch_size
from ..backend.protocol import Size, Tensor
from ..calibration.calibrate import needs_trial
from ..common.checks import InputError, integer
from ..downlink.calibration import try_downlink
from ..downlink.design import DownlinkDesign
from ..downlink.simulation import (
    CodedDownlink,
    CodedDownlinkOutcome,
    DownlinkOutcome,
    ideal_outcome,
)
from ..link import WiretapLink, check_link, check_same_link, with_users
from ..transmission import Blocks
from .base import saveable
from .downlink_channel import DownlinkChannel
from .downlink_optimizer import DownlinkLayer


@saveable
class Downlink(DownlinkLayer):
    """Draws channels, serves the users of each block, and finds what each user and listener gets.

    A design for the ideal code is simulated without symbols, as in `SecureLink`. One for real codes
    sends bits as `PacketEncoder` and `PacketDecoder` do, with all codewords and the noise added in
    the air. Each user then equalizes with his true channel, and takes all else for noise.

    Args:
        link: The link of the design.
        channel: A `DownlinkChannel`. On another one than the design was calibrated on, the design
            is tried first, with a warning if it clearly breaks a user's limit.
        design: A result of `calibrate` for this link and channel.
        seed: The public seed of the wiretap code, as for `CodedLink`.

    Call arguments:
        batch_size: The number of fading blocks B.

    Returns:
        An `Outcome` or, with real codes, a `CodedOutcome`, of tensors [B, U]. Its `throughput` is
        the sum over the users, and its `users` are each one's own outcome.

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=15, snr_eve_db=0, blocklength=200,
    ...                    max_leakage=0.1)
    >>> channel = DownlinkChannel(link, 2)
    >>> design = calibrate(link, channel, num_blocks=2000, progress=False)
    >>> out = Downlink(link, channel=channel, design=design)(1000)
    >>> tuple(out.leakage.shape), out.users[1].throughput.mean > 3
    ((1000, 2), True)
    """

    def __init__(
        self,
        link: WiretapLink,
        channel: DownlinkChannel,
        design: DownlinkDesign,
        *,
        seed: int = 0,
        _is_loading: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(design, **kwargs)
        check_same_link(design.link, check_link(link))
        if not isinstance(channel, DownlinkChannel):
            raise InputError(f"channel must be a DownlinkChannel, got {channel!r:.80}")
        if channel.num_users != len(design.users):
            raise InputError(
                f"num_users of channel must be the design's, {len(design.users)}, got "
                f"{channel.num_users}"
            )
        self._link, self._channel, self._seed = link, channel, integer("seed", seed, 0)
        self._build_parts()
        design._check_subcarriers(self._sampler.num_subcarriers)
        if needs_trial(design, channel, _is_loading):
            drawn = with_users(link, channel.num_users)
            try_downlink(design, self._sampler, channel.other_users, drawn)

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        return super().from_config({**config, "_is_loading": True})

    def call(self, batch_size: Size) -> DownlinkOutcome | CodedDownlinkOutcome:
        drawn = self._sampler(check_batch_size(batch_size)).placed(self._context)
        blocks, other_users = cast(Blocks[Tensor], drawn), self._channel.other_users
        if self._coded:
            return self._coded(blocks, other_users)
        return ideal_outcome(self._design, blocks, other_users)[0]

    def _build_parts(self) -> None:
        self._sampler, self._coded = self._channel._sampler_of_users(self._link), None
        if self._design._is_coded:
            with xp.outside_graph():
                self._coded = CodedDownlink(self._design, self._context, self._seed)

    def _place(self, precision: str, device: object) -> None:
        super()._place(precision, device)
        self._build_parts()

    def _arguments(self) -> dict[str, object]:
        given = {"link": self._link, "channel": self._channel, "seed": self._seed}
        return {**super()._arguments(), **given}
