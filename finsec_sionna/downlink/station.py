"""All that Alice does with a block's estimate before she picks the rates."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

from ..backend.arithmetic import max_last, safe_sqrt, sum_last, swap_last, times, trace_product
from ..backend.protocol import ArrayOps, Tensor
from ..common.checks import Array
from ..common.records import stored_as
from ..link import WiretapLink
from ..theory.decoding import effective_sinr
from ..theory.table import Constant
from ..transmission import MIN_NO_BOB, Blocks, Heard
from .precoding import Precoder
from .reception import AtUsers, UserBeams, at_eves, at_users, heard
from .selection import RoughRates


class Plan(NamedTuple):
    """A batch's beams, what they give the users as Alice knows them, and the SINRs she expects.

    Attributes:
        expected: For each user, his own SINR and that of his strongest listener, [B, U, 2].
    """

    beams: UserBeams
    known: AtUsers
    expected: Tensor


@stored_as("OutsideEve")
@dataclass(frozen=True, eq=False)
class OutsideEve:
    """The mean powers at the outside Eves.

    Attributes:
        covariance: Their transmit covariance, with a mean diagonal of 1.
        snr: The mean power at one of their antennas, over its thermal noise.
    """

    covariance: Array
    snr: float

    def mean_sinrs(self, beams: UserBeams, xp: ArrayOps) -> Tensor:
        """The mean power of each codeword over that of all noise, [B, U]."""
        xp.prepare(self, "_covariance")
        covariance = self._covariance.like(beams.signal, xp)
        rows = beams.signal[..., None, :]
        signal = xp.fused(partial(trace_product, xp=xp))(times(rows, covariance, xp), rows)
        sinrs = signal * self.snr
        if beams.noise is not None:
            noise = beams.noise.share(covariance, xp)
            sinrs = sinrs / (1 + noise[..., None] * self.snr)
        return effective_sinr(swap_last(sinrs, xp), xp)

    @cached_property
    def _covariance(self) -> Constant:
        return Constant(self.covariance)


@stored_as("Station")
@dataclass(frozen=True, eq=False)
class Station:
    """Alice's beams, and the SINRs that she expects of them.

    Of a user's strongest listener she expects the higher of two SINRs that are rarely exceeded:

        factor·(the outside Eve's mean SINR)    and    (√(what the other users overhear) + slack)²

    The second is raised by the margin that a short packet needs, which the first hardly does.
    Calibration learns how the true SINRs go with these, so neither has to be exact.

    Attributes:
        no: A user's noise variance, with the mean interference from the error of Alice's estimate.
        allowances: The factor and the slack for 1, 2, ... users who are served, [count, 2]. The
            last row holds for all higher counts. The slack is 0 if Alice knows the users' channels.
    """

    link: WiretapLink
    other_users: str
    precoder: Precoder
    no: float
    outside: OutsideEve
    allowances: Array

    def plan(self, h_estimate: Tensor, xp: ArrayOps) -> Plan:
        """The plan for the users' channels as Alice knows them, [B, F, U, M]."""
        xp.prepare(self, "_allowances")
        xp.prepare(self, "rates")
        beams = self.precoder(h_estimate, xp)
        known = at_users(h_estimate, beams, self.link.no_bob, self.other_users, xp)

        def expected(beams: UserBeams, known: AtUsers, outside: Tensor) -> Tensor:
            count = sum_last(xp.cast(beams.powers(xp) > 0, outside), xp)
            row = xp.to_index(count - 1, 0, len(self.allowances) - 1)
            allowances = xp.take(self._allowances.like(outside, xp), row)
            eve = allowances[:, :1] * outside
            if known.overheard is not None:
                amplitude = safe_sqrt(strongest(known.overheard, xp), xp) + allowances[:, 1:]
                eve = xp.maximum(eve, self.rates.covering_sinr(amplitude * amplitude, xp))
            bob = effective_sinr(known.own_sinrs(self.no, xp), xp)
            return xp.clip(xp.stack([bob, eve], -1), 0.0, 1 / MIN_NO_BOB)

        outside = self.outside.mean_sinrs(beams, xp)
        return Plan(beams, known, xp.fused(expected)(beams, known, outside))

    def received(
        self, blocks: Blocks[Any], plan: Plan, other_users: str, xp: ArrayOps
    ) -> tuple[AtUsers, Tensor]:
        """What truly reaches the users, and the SINRs [B, U, K, F] of the outside Eves."""
        users = plan.known
        if blocks.estimate is not None or other_users != self.other_users:
            users = at_users(blocks.bob, plan.beams, self.link.no_bob, other_users, xp)
        return users, at_eves(blocks.eves, plan.beams, self.link.no_eve, xp)

    def hear(
        self, blocks: Blocks[Any], plan: Plan, other_users: str, xp: ArrayOps
    ) -> Heard[Tensor]:
        """The true SINRs if every user who is served is sent a packet, as calibration assumes."""
        return heard(self.link, *self.received(blocks, plan, other_users, xp), xp)

    @cached_property
    def rates(self) -> RoughRates:
        return RoughRates(self.link)

    @cached_property
    def _allowances(self) -> Constant:
        return Constant(self.allowances)


def strongest(sinrs: Tensor, xp: ArrayOps) -> Tensor:
    """The flat SINR [...] with the capacity of the best of the listeners [..., listener, F]."""
    return max_last(effective_sinr(sinrs, xp), xp)
