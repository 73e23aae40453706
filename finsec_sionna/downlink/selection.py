"""Choosing the users to serve in each block.

Users join one at a time, and Alice keeps the group that promised the highest secret sum rate. The
promise is for zero-forcing beams, whose gains follow from those of the last group without a solve.
It counts what the users who are left out overhear, since no beam is nulled at them. The choice
only has to be good: the rates are certified for whatever it picks.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..backend.arithmetic import diagonal, power, sum_last
from ..backend.protocol import ArrayOps, Tensor
from ..common.records import stored_as
from ..link import WiretapLink, message_rate
from ..theory.decoding import LN2, effective_sinr, moments, spread

_USERS_MARGIN = 2.2  # in standard deviations, about what a good rate keeps from his capacity
_MOST_LOOKAHEAD = 10_000  # gains of a beam at a user, that are tried out for each block
_LEAST_PIVOT = 1e-12  # of a user's gain; less is left of him only if he repeats others


class RoughRates:
    """About the rates that a calibration will find for the packets of a link."""

    def __init__(self, link: WiretapLink) -> None:
        self._blocklength, self._message = link.blocklength, message_rate(link)
        self._eves_margin = max(-float(ndtri(link.max_leakage)), 0.0)
        self._users_margin = max(-float(ndtri(link.max_error)), _USERS_MARGIN)

    def covering_sinr(self, sinr: Tensor, xp: ArrayOps) -> Tensor:
        """The SINR whose capacity is the redundancy that a listener of known `sinr` calls for."""
        return xp.expm1(self._rate(sinr, self._eves_margin, xp) * LN2)

    def promise(self, bob: Tensor, eve: Tensor, xp: ArrayOps) -> Tensor:
        """What a packet delivers, if its redundancy is the capacity at the SINR `eve`.

        A trace of the spare rate ranks the packets that deliver the same.
        """
        rate = self._rate(bob, -self._users_margin, xp) - xp.log1p(eve) / LN2
        if message := self._message:
            return (message + 0.01 * rate) * xp.cast(rate > message, rate) + 1e-6 * rate
        return xp.maximum(rate, 0.0) + 1e-6 * rate

    def _rate(self, sinr: Tensor, margin: float, xp: ArrayOps) -> Tensor:
        capacity, variance = moments(sinr, xp=xp)
        return capacity + margin * spread(variance, self._blocklength, xp)


class _Group(NamedTuple):
    """Zero-forcing to k of the users. The axis J is for several groups that are compared.

    Attributes:
        members: 1 for each of them, [B, J, U].
        gains: What each user receives of each beam that has a gain of 1, [B, J, F, k, U].
        costs: The power that such a beam takes, [B, J, F, k].
        outside: The power of each user's channel outside the members' span, [B, J, F, U].
    """

    members: Tensor
    gains: Tensor
    costs: Tensor
    outside: Tensor


@stored_as("UserSelection")
@dataclass(frozen=True, eq=False)
class Selection:
    """The greedy choice of users.

    Attributes:
        no: A user's noise variance, with the mean interference from the error of Alice's estimate.
        hidden: For 1, 2, ... users, the SINR of a listener whom Alice does not know, which a
            packet's redundancy has to cover.
    """

    link: WiretapLink
    other_users: str
    no: float
    hidden: tuple[float, ...]

    def __call__(self, h: Tensor, splits: list[float], xp: ArrayOps) -> Tensor:
        """The picks [B, slot, U] for channels [B, F, U, M]: a 1 in each slot that has a user.

        Args:
            splits: The share of the power for 1, 2, ... users together.
        """
        xp.prepare(self, "_rates")
        gram = xp.matmul_adjoint(h, h)
        return xp.fused(lambda gram: self._picks(gram, splits, xp))(gram)

    def _picks(self, gram: Tensor, splits: list[float], xp: ArrayOps) -> Tensor:
        users, slots = gram.shape[-1], len(splits)
        own = diagonal(gram, xp)[:, None]
        group = _Group(0 * own[:, :, 0], gram[:, None, :, :0], own[..., :0], own)
        # With more users than slots some are always left out, so it matters what they overhear.
        looks_ahead = slots < users and (users * (slots + 1)) ** 2 <= 2 * _MOST_LOOKAHEAD
        everyone = xp.constant(np.eye(users), own) + 0 * group.members
        picks, promises = [], []
        for split in splits:
            merit = xp.sum(xp.log(group.outside + 1e-30), 2)[:, 0]
            if looks_ahead:
                merit = self._promise(_joined(group, gram, everyone, own, xp)[0], split, xp)
            pick = _best(merit - 1e9 * group.members[:, 0], xp)[:, None]
            group, column, pivot = _joined(group, gram, pick, own, xp)
            rest = xp.scale(column, 1 / pivot)[:, 0]
            gram = gram - rest[..., :, None] * xp.conj(column[:, 0])[..., None, :]
            picks.append(pick)
            promises.append(self._promise(group, split, xp))
        last = _best(xp.concat(promises, 1), xp)
        is_used = xp.matmul(last, xp.constant(np.tri(slots), last))
        return xp.concat(picks, 1) * is_used[..., None]

    def _promise(self, group: _Group, split: float, xp: ArrayOps) -> Tensor:
        """The secret sum rate [B, J] of each group."""
        count, spare = group.costs.shape[-1], self.link.num_tx_ant - group.costs.shape[-1]
        signal = split / count / group.costs

        def flat(sinrs: Tensor) -> Tensor:
            return effective_sinr(xp.transpose(sinrs, (0, 1, 3, 2)), xp)

        bob = flat(signal / self.no)
        eve = xp.zeros_like(bob) + self.hidden[count - 1]
        if self.other_users != "trusted":
            noise = group.outside * ((1 - split) / spare if spare else 0.0) + self.no
            weights = ((1 - group.members)[:, :, None] / noise)[..., None, :]
            each = power(group.gains, xp) * weights
            together = sum_last(each, xp) if self.other_users == "colluding" else xp.amax(each, -1)
            eve = xp.maximum(eve, self._rates.covering_sinr(flat(together * signal), xp))
        return sum_last(self._rates.promise(bob, eve, xp), xp)

    @cached_property
    def _rates(self) -> RoughRates:
        return RoughRates(self.link)


def _joined(
    group: _Group, gram: Tensor, picks: Tensor, own: Tensor, xp: ArrayOps
) -> tuple[_Group, Tensor, Tensor]:
    """The groups that each of the `picks` [B, J, U] makes with the one `group`.

    `gram` [B, F, U, U] is that of the channels outside the group's span. Its column [B, J, F, U]
    and its pivot [B, J, F, 1] for each pick are returned too.
    """
    chosen = picks[:, :, None]

    def of_pick(x: Tensor) -> Tensor:  # [B, 1, F, rows, U] to [B, J, F, rows]
        return xp.sum(xp.scale(x, chosen[..., None, :]), -1)

    least = _LEAST_PIVOT * xp.sum(own * chosen, -1) + 1e-30
    pivot = xp.maximum(xp.sum(group.outside * chosen, -1), least)[..., None]
    column, at_pick = of_pick(gram[:, None]), of_pick(group.gains)
    new_gains = xp.scale(column, 1 / pivot)[..., None, :]
    joined = _Group(
        members=group.members + picks,
        gains=xp.concat([group.gains - at_pick[..., None] * new_gains, new_gains], -2),
        costs=xp.concat([group.costs + power(at_pick, xp) / pivot, 1 / pivot], -1),
        outside=xp.maximum(group.outside - power(column, xp) / pivot, 0.0),
    )
    return joined, column, pivot


def _best(merit: Tensor, xp: ArrayOps) -> Tensor:
    """1 at the highest of each row of `merit` [B, n], and 0 elsewhere."""
    index = xp.cast(xp.argmax(merit, 1), merit)[:, None]
    distance = index - xp.constant(np.arange(float(merit.shape[1])), merit)
    return xp.cast(distance * distance < 0.25, merit)
