"""The result of a calibration of a downlink."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..backend import NUMPY, host_copy
from ..backend.protocol import ArrayOps, Tensor
from ..calibration.result.design import weaknesses_in_words
from ..calibration.result.sinr_design import SinrDesign
from ..common.checks import Array, InputError
from ..common.records import stored_as
from ..design.allocation import Allocation
from ..design.base import BaseDesign
from ..link import WiretapLink
from ..theory.intervals import Estimate
from ..transmission import Beams
from .station import Plan, Station

_LISTENERS = {
    "curious": "from the outside Eves and from each other user",
    "colluding": "from the outside Eves and from all other users together",
    "trusted": "from the outside Eves only",
}


@stored_as("DownlinkDesign")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DownlinkDesign(BaseDesign):
    """What `calibrate` returns for a `DownlinkChannel`. Printing it gives a short summary.

    With probability `confidence`, every user's mean leakage and mean error over the packets sent to
    him are within the link's limits, on the channel that was calibrated on. The figures are
    measured as if every user who is served were sent a packet. One who is not disturbs nobody, so
    a `Downlink` may deliver a little more.

    Attributes:
        link, scheme, confidence: As given.
        users: Each user's own design, with the attributes of a `CalibratedDesign`. Its `throughput`
            and `transmit_probability` are over all blocks, and its `reason` says why he is sent
            nothing, if so. With real codes it is the design for his `PacketEncoder`.
        num_blocks: The distinct draws used.
        independent_rows, cautions: As in a `CalibratedDesign`.

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=15, snr_eve_db=0, blocklength=200,
    ...                    max_leakage=0.1)
    >>> design = calibrate(link, DownlinkChannel(link, 2), num_blocks=2000, progress=False)
    >>> [round(user.throughput) for user in design.users]
    [4, 4]
    """

    _IS_CALIBRATED = True

    link: WiretapLink
    scheme: str
    confidence: float
    num_blocks: int
    users: tuple[SinrDesign, ...]
    independent_rows: int | None = None
    cautions: tuple[str, ...] = ()
    _station: Station

    @property
    def other_users(self) -> str:
        """Whether the users were taken to be "curious", "colluding" or "trusted"."""
        return self._station.other_users

    @property
    def power_fraction(self) -> float:
        """The share of the power for all users together, where there is room for noise."""
        return self._station.precoder.split

    @property
    def regularization(self) -> float | None:
        """The α of the beams, over `no_bob` times the users served; `None` for your own beams."""
        return getattr(self._station.precoder, "regularization", None)

    @property
    def throughput(self) -> float:  # type: ignore[override]
        """The sum of the users' decoded secret bits per channel use."""
        return sum(user.throughput for user in self.users)

    @property
    def throughput_interval(self) -> tuple[float, float]:
        """The sum of the users' 95% intervals, which is on the wide side."""
        low, high = np.sum([user.throughput_interval or (0, 0) for user in self.users], axis=0)
        return float(low), float(high)

    @property
    def transmit_probability(self) -> float:  # type: ignore[override]
        """The mean over the users of the share of blocks in which each is sent a packet."""
        return sum(user.transmit_probability for user in self.users) / len(self.users)

    @property
    def loss(self) -> float:
        """The mean over the users of the share of packets held back or not decoded."""
        return sum(user.loss for user in self.users) / len(self.users)

    @property
    def leakage(self) -> float | None:
        """The measured mean leakage over all packets that are sent; `None` without any."""
        return self._over_packets("leakage")

    @property
    def secrecy_bound(self) -> float | None:
        """The mean of the users' `secrecy_bound` over all packets, where they have one."""
        return self._over_packets("secrecy_bound")

    @property
    def leaked_bits_bound(self) -> float | None:
        """The mean of the users' `leaked_bits_bound` over all packets, where they have one."""
        return self._over_packets("leaked_bits_bound")

    @property
    def _secret_bits(self) -> float | None:
        return self._over_packets("_secret_bits")

    @property
    def reason(self) -> str | None:  # type: ignore[override]
        """Why nothing is sent to anyone, if so."""
        is_silent = all(user.reason for user in self.users)
        return f"no user can be served: for user 0, {self.users[0].reason}" if is_silent else None

    def allocate(self, h_estimate: ArrayLike) -> Allocation:
        """What each user is sent, as arrays [B, U], for estimates [B, U, M] or [B, F, U, M].

        `power_fraction` is a user's share of the whole power, and `threshold` is on his SINR.
        """
        plan = self._station.plan(self._checked(h_estimate)[0], NUMPY)
        return Allocation(*map(np.asarray, self._choose_for(plan, NUMPY)[0]))

    def beams(self, h_estimate: ArrayLike) -> Beams:
        """The signal beams [..., M, U] and those of the noise [..., M, A], as NumPy arrays.

        They have their powers, which are at most 1 in all. A user who is not served has a beam of
        zeros. One who is served but is sent no packet keeps his beam, and its power is not used.
        """
        h, is_flat = self._checked(h_estimate)
        signal, noise = self._station.precoder(h, NUMPY).columns(NUMPY)
        columns = signal, np.zeros_like(signal[..., :1]) if noise is None else noise
        return Beams(*(x[:, 0] if is_flat else x for x in columns))

    def _choose_for(self, plan: Plan, xp: ArrayOps) -> tuple[Allocation, Tensor]:
        """The allocation and the index of each user's code, [B, U]."""
        powers, width = plan.beams.powers(xp), np.zeros((self._num_subcarriers, 1))
        choices = []
        for index, user in enumerate(self.users):
            expected = plan.expected[:, index, None] + xp.constant(width, powers)
            allocation, code = user._policy.choose(user._beamformer(expected, xp), xp)
            choices.append((*allocation, code))
        *fields, code = (xp.stack(each, 1) for each in zip(*choices, strict=True))
        allocation = Allocation(*fields)
        on = xp.cast(allocation.transmit, powers)
        return allocation._replace(power_fraction=powers * on), code * on

    def _checked(self, h_estimate: ArrayLike) -> tuple[Array, bool]:
        """The estimate as [B, F, U, M], and whether it came without an axis F."""
        h = host_copy(h_estimate, "h_estimate")
        self._check_shape(h.shape)
        if h.dtype.kind not in "cfiu" or not np.isfinite(h).all():
            raise InputError(f"h_estimate must be finite numbers, got {h!r:.200}")
        return (h if h.ndim == 4 else h[:, None]).astype(complex), h.ndim == 3

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        users, m = len(self.users), self.link.num_tx_ant
        if len(shape) not in (3, 4) or tuple(shape[-2:]) != (users, m):
            raise InputError(
                f"h_estimate must have shape [B, U, M] or [B, F, U, M] with U = {users} users and "
                f"M = {m}, got {list(shape)}"
            )
        self._check_subcarriers(shape[1] if len(shape) == 4 else 1)

    def _check_single_user(self) -> None:
        raise InputError(
            "design is for a downlink to several users; use design.beams, Downlink, "
            "DownlinkOptimizer or DownlinkPrecoder, and design.users[u] for user u's PacketEncoder"
        )

    @property
    def _is_coded(self) -> bool:
        return self.users[0]._IS_CODED

    @property
    def _num_subcarriers(self) -> int:
        return self.users[0]._num_subcarriers

    def _check_subcarriers(self, count: int) -> None:
        self.users[0]._check_subcarriers(count)

    def _over_packets(self, name: str) -> float | None:
        sent = [user for user in self.users if not user.reason]
        values = [getattr(user, name) for user in sent]
        if not sent or None in values:
            return None
        return float(np.average(values, weights=[user.transmit_probability for user in sent]))

    def _prediction(self) -> dict[str, Any]:
        sent = [user for user in self.users if not user.reason]
        highest = {
            name: max((getattr(user, name) for user in sent), default=None)
            for name in ("leakage_high", "error_high")
        }
        return highest | {
            "threshold": min((user._policy.least_threshold for user in sent), default=math.inf),
            "leakage": self.leakage,
            "secrecy_bound": self.secrecy_bound,
            "throughput_interval": self.throughput_interval,
            "error_is_counted": bool(sent) and all(user.error_is_counted for user in sent),
        }

    def _max_rate(self) -> float:
        return sum(user._max_rate() for user in self.users if not user.reason)

    def _system_in_words(self) -> str:
        link, count = self.link, len(self.users)
        return (
            f"{link.num_tx_ant} antennas, {count} user{'s' * (count > 1)} at {link.snr_bob_db:g} "
            f"dB, Eve at {link.snr_eve_db:g} dB"
        )

    def _figures(self) -> list[str]:
        throughput, link = Estimate(self.throughput, *self.throughput_interval), self.link
        return [
            f"The sum of the throughputs is {throughput} secret bits per channel use.",
            f"At {100 * self.confidence:g}% confidence, on the channel that was calibrated on, "
            "every user's mean over his packets is",
            f"at most {link.max_leakage:g} for the leakage and {link.max_error:g} for the error; "
            "single packets may exceed that by far.",
            f"Each packet is kept {_LISTENERS[self.other_users]}.",
            f"{self._station.precoder.in_words}, with {self.power_fraction:.0%} of the power.",
        ]

    def _delivery(self) -> list[str]:
        return [
            f"User {index} is sent nothing, because {user.reason}."
            if user.reason
            else f"User {index} gets {user.throughput:.4g} bit in "
            f"{100 * user.transmit_probability:.3g}% of the blocks, with a leakage of "
            f"{user.leakage:.3g} and an error of {user.error:.3g}."
            for index, user in enumerate(self.users)
        ]

    def _knowledge(self) -> list[str]:
        lines = [
            "Each user is taken to know his channel, and a listener to remove other codewords."
        ]
        if self._is_coded:
            lines.append(
                "The errors are those that Gaussian noise in place of other codewords gives."
            )
        return lines

    def _limits(self) -> list[str]:
        return weaknesses_in_words(self.independent_rows, self.cautions)
