"""Choosing the users to serve in each block.

Users join one at a time, and Alice keeps the group that promised the highest secret sum rate. The
promise is for zero-forcing beams, whose gains follow from those of the last group without a solve.
It counts what the users who are left out overhear, since no beam is nulled at them. The choice
only has to be good: the rates are certified for whatever it picks.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..backend.arithmetic import diagonal, power, sum_last
from ..backend.protocol import ArrayOps, Tensor
from ..common.checks import Array
from ..common.records import stored_as
from ..link import WiretapLink, message_rate
from ..theory.decoding import effective_sinr, moments
from ..theory.secrecy_rate import rate_of

# In standard deviations, about what calibrated rates keep from each receiver's capacity.
_BOBS_MARGIN, _EVES_MARGIN = 2.0, 1.0
_MOST_LOOKAHEAD = 10_000  # gains of a beam at a user, that are tried out for each block
_LEAST_PIVOT = 1e-12  # of a user's gain; less is left of him only if he repeats others


def promised_rate(link: WiretapLink, bob: Tensor, eve: Tensor, xp: ArrayOps) -> Tensor:
    """About what a packet delivers at these SINRs. A trace of the spare rate ranks the ties."""
    margins = max(-float(ndtri(link.max_error)), _BOBS_MARGIN), _EVES_MARGIN
    rate = rate_of(moments(bob, xp=xp), moments(eve, xp=xp), link.blocklength, *margins, xp)
    if message := message_rate(link):
        return (message + 0.01 * rate) * xp.cast(rate > message, rate) + 1e-6 * rate
    return xp.maximum(rate, 0.0) + 1e-6 * rate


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
    hidden: Array

    def __call__(self, h: Tensor, splits: list[float], xp: ArrayOps) -> Tensor:
        """The picks [B, slot, U] for channels [B, F, U, M]: a 1 in each slot that has a user.

        Args:
            splits: The share of the power for 1, 2, ... users together.
        """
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
        eve = xp.zeros_like(signal) + float(self.hidden[count - 1])
        if self.other_users != "trusted":
            noise = group.outside * ((1 - split) / spare if spare else 0.0) + self.no
            weights = ((1 - group.members)[:, :, None] / noise)[..., None, :]
            each = power(group.gains, xp) * weights
            together = sum_last(each, xp) if self.other_users == "colluding" else xp.amax(each, -1)
            eve = xp.maximum(eve, together * signal)
        bob, eve = (
            effective_sinr(xp.transpose(x, (0, 1, 3, 2)), xp) for x in (signal / self.no, eve)
        )
        return sum_last(promised_rate(self.link, bob, eve, xp), xp)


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
