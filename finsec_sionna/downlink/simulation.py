"""A batch of a downlink's blocks, with the ideal code or with real bits. This loads Sionna."""

from typing import Any, NamedTuple, cast

import numpy as np

from ..backend.active import xp
from ..backend.arithmetic import power, swap_last
from ..backend.protocol import Context, Tensor
from ..coding.chain import CodedOutcome, qam_leakage
from ..coding.design import WithCodes
from ..coding.packets import Packets, whole_bits
from ..common.checks import Array
from ..design import estimates
from ..design.allocation import Allocation
from ..design.outcome import Outcome, outcome_of
from ..theory.intervals import Estimate, estimate
from ..transmission import Blocks, Heard, receive
from .design import DownlinkDesign
from .reception import AtUsers, UserBeams, heard
from .station import Plan

_LEAST_GAIN = 1e-12  # of a codeword at its user; with less, he has received nothing


class _OfAllUsers:
    """What the outcome of a downlink has beyond that of one user."""

    _OF_ONE_USER: Any
    allocation: Allocation

    @property
    def users(self) -> list[Any]:
        """Each user's own outcome, of tensors [B]."""
        everyone = self._OF_ONE_USER(*cast(Any, self))
        return [of_user(everyone, index) for index in range(self.allocation.transmit.shape[1])]

    @property
    def throughput(self) -> Estimate:
        """An `Estimate` of the sum of the users' secret bits per channel use."""
        most = estimates.on_host(self.allocation.secrecy_rate).sum(axis=1).max()
        return estimate(self._delivered.sum(axis=1), most)

    @property
    def _delivered(self) -> Array:
        """The secret bits per channel use that each user decodes in each block, [B, U]."""
        return estimates.on_host(self.allocation.secrecy_rate) * estimates.on_host(self._decoded)

    @property
    def _decoded(self) -> Tensor:
        raise NotImplementedError

    def __repr__(self) -> str:
        try:
            sent = estimates.on_host(self.allocation.transmit)
            lines = [
                f"{type(self).__name__} of {len(sent)} blocks",
                f"  throughput  {self.throughput} secret bits per channel use, in all",
            ]
            for index, user in enumerate(self.users):
                lines.append(
                    f"  user {index:<6} {user.throughput.mean:.4g} bit in "
                    f"{100 * sent[:, index].mean():.3g}% of the blocks; leakage {user.mean_leakage}"
                )
        except Exception:  # each framework has its own error for a tensor without values
            return estimates.describe(self)
        return "\n".join(lines)


class DownlinkOutcome(_OfAllUsers, Outcome):
    """An `Outcome` of tensors [B, U]. Printing it gives each user's figures.

    `throughput` is the sum over the users, and `users` has each one's own `Outcome`. `loss` and
    `mean_leakage` are over the packets of all users. `sinr_eve` is that of a packet's strongest
    listener, who may be another user.
    """

    _OF_ONE_USER = Outcome

    @property
    def _decoded(self) -> Tensor:
        return self.success


class CodedDownlinkOutcome(_OfAllUsers, CodedOutcome):
    """The `DownlinkOutcome` with the fields of a `CodedOutcome`. No listener decodes."""

    _OF_ONE_USER = CodedOutcome

    @property
    def _decoded(self) -> Tensor:
        return self.bit_errors_bob < 1


class _Sent(NamedTuple):
    """A batch up to the receivers' SINRs, in double precision."""

    plan: Plan
    allocation: Allocation
    code: Tensor
    sinrs: Heard[Tensor]


def of_user(fields: Any, index: int) -> Any:
    """One user's column of each tensor [B, U] in a named tuple."""
    if isinstance(fields, tuple):
        return type(fields)(*(of_user(field, index) for field in fields))
    return None if fields is None else fields[:, index]


def in_precision(allocation: Allocation, like: Tensor) -> Allocation:
    """The allocation, with its numbers in the precision of the real tensor `like`."""
    return Allocation(allocation.transmit, *(xp.cast(x, like) for x in allocation[1:]))


def choose(design: DownlinkDesign, h_estimate: Tensor) -> tuple[Plan, Allocation, Tensor]:
    """Alice's beams, allocation and codes for estimates [B, F, U, M]."""
    plan = design._station.plan(h_estimate, xp)
    return plan, *xp.fused(lambda plan: design._choose_for(plan, xp))(plan)


def radiate(symbols: Tensor, beams: UserBeams, is_sent: Tensor, context: Context) -> Tensor:
    """The symbols [B, F, U, n] on their beams, with artificial noise, as [B, F, n, M].

    The noise stays on as long as any user `is_sent` [B, U] a packet.
    """
    signal, noise = beams.columns(xp)
    signal = xp.scale(xp.cast(signal, symbols), is_sent[:, None, None])
    x = xp.matmul(signal, symbols)
    if noise is not None:
        z = context.complex_normal([*xp.shape(x)[:2], noise.shape[-1], xp.shape(x)[-1]])
        x = x + xp.matmul(xp.scale(xp.cast(noise, x), xp.amax(is_sent, 1)[:, None, None, None]), z)
    return swap_last(x, xp)


def ideal_outcome(
    design: DownlinkDesign, blocks: Blocks[Tensor], other_users: str
) -> tuple[DownlinkOutcome, Tensor]:
    """The outcome, and each user's error probability, which 1 − `success` would round to 0."""
    sent, like = _send(design, blocks, other_users), xp.real(blocks.bob[:1, 0, 0, 0])

    def judged(allocation: Allocation, sinrs: Heard[Tensor]) -> tuple[Outcome, Tensor]:
        (_, *figures), error = outcome_of(design.link, allocation, sinrs, xp)
        outcome = Outcome(in_precision(allocation, like), *(xp.cast(x, like) for x in figures))
        return outcome, error

    outcome, error = xp.fused(judged)(sent.allocation, sent.sinrs)
    return DownlinkOutcome(*outcome), error


class CodedDownlink:
    """Sends real bits to all users at once. Each decodes his own, with all else taken as noise."""

    def __init__(self, design: DownlinkDesign, context: Context, seed: int) -> None:
        self._design, self._context = design, context
        self._packets = {
            index: Packets(cast(WithCodes, user), context, seed)
            for index, user in enumerate(design.users)
            if not user.reason
        }

    def __call__(self, blocks: Blocks[Tensor], other_users: str) -> CodedDownlinkOutcome:
        design, context, blocks = self._design, self._context, blocks.map(xp.stop_gradient)
        sent = _send(design, blocks, other_users)
        like = xp.real(blocks.bob[:1, 0, 0, 0])
        allocation, code = in_precision(sent.allocation, like), context.real(sent.code)
        count = whole_bits(allocation.secrecy_rate, design.link.blocklength)
        assessed = [
            qam_leakage(design.link, cast(WithCodes, user), *(of_user(x, index) for x in sent[1:]))
            for index, user in enumerate(design.users)
        ]
        modulation, leakage = (context.real(xp.stack(x, 1)) for x in zip(*assessed, strict=True))
        sinr_bob, sinr_eve = map(context.real, sent.sinrs.effective(xp))
        return CodedDownlinkOutcome(
            allocation=allocation,
            num_bits_per_symbol=xp.integer(modulation),
            num_secret_bits=xp.integer(count),
            bit_errors_bob=xp.integer(self._bit_errors(blocks.bob, sent, code, count)),
            bit_errors_eve=None,
            leakage=leakage,
            sinr_bob=sinr_bob,
            sinr_eve=sinr_eve,
        )

    def _bit_errors(self, h: Tensor, sent: _Sent, code: Tensor, count: Tensor) -> Tensor:
        """Each user's wrong secret bits, [B, U]."""
        context, link = self._context, self._design.link
        size, width = xp.shape(h)[:2]
        axes = size, width, link.blocklength // h.shape[1]
        nothing = xp.zeros_like(h[..., 0, :1]) + xp.constant(np.zeros(axes[2]), h)
        symbols, secrets = [nothing] * h.shape[2], {}
        for index, packets in self._packets.items():
            bits = context.bits([size, packets.k])
            x, header = packets.encode(bits, code[:, index], count[:, index])
            symbols[index], secrets[index] = xp.reshape(x, axes), (bits, header)
        x = radiate(xp.stack(symbols, 2), sent.plan.beams, xp.cast(count > 0, count), context)
        y = receive(x, h, context.real(link.no_bob), context, xp)
        gain = xp.sum(h * xp.conj(xp.cast(sent.plan.beams.signal, h)), -1)[:, :, None]
        x_hat = xp.scale(y * xp.conj(gain), 1 / xp.maximum(power(gain, xp), _LEAST_GAIN**2))
        no_eff = 1 / xp.maximum(context.real(sent.sinrs.bob), _LEAST_GAIN)
        errors = [xp.zeros_like(count[:, 0])] * h.shape[2]
        for index, (bits, header) in secrets.items():
            mine, packets = x_hat[..., index], self._packets[index]
            variance = no_eff[:, index, :, None] + xp.zeros_like(xp.real(mine))
            is_secret = xp.constant(np.arange(packets.k), count) < count[:, index, None]
            wrong = (packets.decode(mine, variance, header) - bits) ** 2
            errors[index] = xp.sum(wrong * xp.cast(is_secret, wrong), 1)
        return xp.stack(errors, 1)


def _send(design: DownlinkDesign, blocks: Blocks[Tensor], other_users: str) -> _Sent:
    plan, allocation, code = choose(design, blocks.known)
    users, eves = design._station.received(blocks, plan, other_users, xp)

    def of_packets(users: AtUsers, eves: Tensor, transmit: Tensor) -> Heard[Tensor]:
        is_sent = xp.cast(transmit, eves)
        sinrs = heard(design.link, users, eves, xp, is_sent)
        return sinrs._replace(eves=sinrs.eves * is_sent[..., None, None])

    sinrs = xp.fused(of_packets)(users, eves, allocation.transmit)
    return _Sent(plan, allocation, code, sinrs)
