"""The fading channels of several users and of the outside Eves."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Self, cast

from ..backend.inputs import check_batch_size
from ..backend.protocol import Size, Tensor, TensorLike
from ..calibration.calibrate import Arguments
from ..channels.arguments import ChannelArguments, copies
from ..channels.inspection.spoilage import warn_if_spoiled
from ..channels.sampler import Sampler
from ..channels.sources.channels import ChannelSource
from ..common import checks as check
from ..common.checks import Array
from ..downlink.calibration import calibrate_sampler
from ..downlink.design import DownlinkDesign
from ..link import OTHER_USERS, WiretapLink, check_same_channel, with_users
from ..transmission import Blocks
from ..zones.zone import EveZone
from .base import saveable
from .channel import ChannelLayer

# Inside, the users are the antennas of one Bob.
_WORDS = {"h_bob": "h_users", "bob_channel": "user_channel", "num_bob_ant": "num_users", "Nb": "U"}
_NOT_YET = {
    "resource_grid": "a resource grid",
    "estimator": "a resource grid",
    "eve_csi_error": "an estimate of the outside Eve",
    "h_eve_estimate": "an estimate of the outside Eve",
}


class DownlinkChannels(NamedTuple):
    """One draw of a `DownlinkChannel` for each of B blocks, with an axis F only on subcarriers.

    Attributes:
        h_users: [B, F, U, M].
        h_eve: As in `Channels`.
        h_estimate: What Alice takes `h_users` to be.
    """

    h_users: Tensor
    h_eve: Tensor
    h_estimate: Tensor


@saveable
class DownlinkChannel(ChannelLayer):
    """Draws the channels of U users, each with one antenna, and of the outside Eves.

    A channel is used as given, so a far user has a weaker one. Resource grids, zones, several
    antennas at a user and an estimate of an outside Eve are refused.

    Args:
        link: Gives Alice's antennas, the outside Eves, the limits, and each user's SNR as Bob's.
        num_users: U, from 1 to 64. There may be more than Alice has antennas.
        user_channel: A channel as for `WiretapChannel`, of one user or of all: a flat one with 1 or
            U antennas, or a `ChannelModel` with 1 or U receivers. By default it is Rayleigh fading.
        eve_channel, csi_error, csi_delay, frequencies: As for `WiretapChannel`.
        source: Draws jointly: a callable from the batch size to `(h_users, h_eve)` and perhaps
            `h_estimate`, or a `ChannelModel` whose first U receivers are the users and whose others
            are the Eves.
        other_users: What the other users do about a user's packet. "curious" ones each listen
            alone, "colluding" ones pool their signals, and "trusted" ones do not listen.

    Call arguments:
        batch_size: The number of fading blocks B.

    Returns:
        `h_users` [B, U, M] or [B, F, U, M], and `h_eve` as in `Channels`.

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=200,
    ...                    max_leakage=0.01)
    >>> [tuple(h.shape) for h in DownlinkChannel(link, 3).draw(10)]
    [(10, 3, 4), (10, 1, 4), (10, 3, 4)]
    """

    def __init__(
        self,
        link: WiretapLink,
        num_users: int,
        user_channel: ChannelSource | None = None,
        eve_channel: ChannelSource | None = None,
        *,
        source: ChannelSource | None = None,
        csi_error: float = 0.0,
        frequencies: TensorLike | None = None,
        other_users: str = "curious",
        csi_delay: float = 0.0,
        _samples: tuple[Array, ...] | None = None,
        **kwargs: Any,
    ) -> None:
        for name in sorted(kwargs.keys() & _NOT_YET.keys()):
            raise check.InputError(f"a downlink does not work with {_NOT_YET[name]}, got {name}")
        if isinstance(eve_channel, EveZone):
            raise check.InputError("a downlink does not work with an EveZone as Eve's channel")
        super().__init__(**kwargs)
        self._link, self._num_users = link, with_users(link, num_users).num_bob_ant
        self._other_users = check.choice("other_users", other_users, OTHER_USERS)
        sources = user_channel, eve_channel, source
        with _in_words_for_users():
            given = ChannelArguments(
                *sources, csi_error, frequencies, None, csi_delay, None, _samples
            )
            self._hold(given, with_users(link, num_users))
        if self._sampler.has_eve_estimate:
            raise check.InputError(f"a downlink does not work with {_NOT_YET['h_eve_estimate']}")

    @classmethod
    def from_samples(
        cls,
        link: WiretapLink,
        h_users: TensorLike,
        h_eve: TensorLike,
        h_estimate: TensorLike | None = None,
        other_users: str = "curious",
        **kwargs: Any,
    ) -> Self:
        """A channel of stored rows in the shapes of `draw`, like `WiretapChannel.from_samples`."""
        if isinstance(h_eve, EveZone):
            kwargs = {**kwargs, "eve_channel": h_eve}
        with _in_words_for_users():
            rows = copies(h_users, h_eve, h_estimate, None)
        if rows[0].ndim not in (3, 4):
            raise check.InputError(
                f"h_users must have shape [B, U, M] or [B, F, U, M], got {list(rows[0].shape)}"
            )
        channel = cls(link, rows[0].shape[-2], other_users=other_users, _samples=rows, **kwargs)
        warn_if_spoiled(cast(Blocks[Array], channel._sampler.samples), None)
        return channel

    @property
    def num_users(self) -> int:
        """The number of users U."""
        return self._num_users

    @property
    def other_users(self) -> str:
        """Whether the users are "curious", "colluding" or "trusted"."""
        return self._other_users

    def call(self, batch_size: Size) -> tuple[Tensor, Tensor]:
        return self.draw(batch_size)[:2]

    def draw(self, batch_size: Size) -> DownlinkChannels:
        """`h_users`, `h_eve`, and Alice's `h_estimate` of the users' channels."""
        return DownlinkChannels(*cast(Any, self._sampler.for_users(check_batch_size(batch_size))))

    def _sampler_of_users(self, link: WiretapLink) -> Sampler:
        """The draws for a `Downlink` or for `calibrate`, whose `link` has to fit."""
        check_same_channel(self._link, link)
        drawn = with_users(link, self._num_users)
        sampler = self._sampler if link == self._link else self._given.sampler(drawn, self._context)
        if (type(self).call, type(self).draw) != (DownlinkChannel.call, DownlinkChannel.draw):
            raise check.InputError(
                f"{type(self).__name__} must not override call or draw; pass its draws as source"
            )
        sampler.check_blocklength(link)
        return sampler

    def _calibrate(self, link: WiretapLink, arguments: Arguments) -> DownlinkDesign:
        sampler = self._sampler_of_users(link)
        return calibrate_sampler(link, self._num_users, self._other_users, sampler, arguments)

    def _arguments(self) -> dict[str, object]:
        given = self._given
        names = "eve_channel", "source", "csi_error", "frequencies", "csi_delay", "_samples"
        return {
            "link": self._link,
            "num_users": self._num_users,
            "user_channel": given.bob_channel,
            "other_users": self._other_users,
            **{name: getattr(given, name) for name in names},
        }


@contextmanager
def _in_words_for_users() -> Iterator[None]:
    """Let the errors of the checks that `WiretapChannel` shares name this class's arguments."""
    try:
        yield
    except check.InputError as error:
        message = re.sub(rf"\b({'|'.join(_WORDS)})\b", lambda word: _WORDS[word[0]], str(error))
        raise check.InputError(message) from error.__cause__
