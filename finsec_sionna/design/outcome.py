"""What Bob and Eve get from a policy, under the normal approximation."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

from ..backend.protocol import ArrayOps, Tensor
from ..link import WiretapLink
from ..theory.intervals import Estimate
from ..transmission import (
    AnyBlocks,
    Blocks,
    Grid,
    Heard,
    Noise,
    Precoding,
    fused_policy,
    fused_with_solver,
    hear,
    judge,
)
from . import estimates
from .allocation import Allocation, Policy

# Puts Eve at her worst place in each block, for its allocation and the index of its code.
Attacking = Callable[[Any, Allocation, Tensor], Blocks[Tensor]]


class Outcome(NamedTuple):
    """What a `SecureLink` returns: tensors [B]. Printing it gives a short summary.

    In a silent block the SINRs and both probabilities are 0.

    Your own model can return one too: `Outcome(allocation, sinr_bob, sinr_eve, success, leakage)`.
    Its figures then ignore the probabilities of silent blocks, and raise unless there is one
    probability for each block. The intervals take the blocks to be independent draws.

    Attributes:
        allocation: What Alice did.
        sinr_bob, sinr_eve: The linear SINRs; of several Eves, the highest. On subcarriers and
            streams it is the one SINR that, on all of them, would give the same capacity.
        success: The probability that Bob decodes.
        leakage: The probability that Eve's channel carries the redundancy rate.

    >>> import finsec_sionna as fs
    >>> from finsec_sionna import layers
    >>> link = fs.WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=200,
    ...                       max_leakage=0.01)
    >>> out = layers.SecureLink(link)(100_000)
    >>> tuple(out.leakage.shape), round(out.mean_leakage.mean, 2)
    ((100000,), 0.01)
    """

    allocation: Allocation
    sinr_bob: Tensor
    sinr_eve: Tensor
    success: Tensor
    leakage: Tensor

    @property
    def throughput(self) -> Estimate:
        """An `Estimate` of the secret bits per channel use, over all blocks."""
        return estimates.throughput(self, self.success)

    @property
    def loss(self) -> Estimate:
        """An `Estimate` of the share of packets that Alice holds back or Bob fails to decode."""
        return estimates.loss(estimates.per_block(self, "success", self.success)[1])

    @property
    def mean_leakage(self) -> Estimate | None:
        """An `Estimate` of the leakage over the transmitted blocks; `None` without any."""
        return estimates.mean_leakage(self)

    def __repr__(self) -> str:
        return estimates.describe(self)


class Transmission(NamedTuple):
    """A batch of blocks up to the receivers' SINRs. `blocks` have Eve at her place."""

    allocation: Allocation
    code: Tensor
    blocks: AnyBlocks[Tensor]
    sinrs: Heard[Tensor]


def transmit(
    choose: Callable[[Precoding], tuple[Allocation, Tensor]],
    attack: Attacking | None,
    listen: Callable[[AnyBlocks[Tensor], Precoding, Tensor], Heard[Tensor]],
    blocks: AnyBlocks[Tensor],
    beams: Precoding,
    xp: ArrayOps,
) -> Transmission:
    """The steps of every link: Alice chooses, Eve picks her place, and the receivers listen.

    Args:
        choose: Gives the allocation and the index of each block's code.
        listen: `hear`, from the blocks, the beams and the power fraction.
    """
    beams = beams.with_gains(xp)
    allocation, code = choose(beams)
    blocks = attack(blocks, allocation, code) if attack else blocks
    return Transmission(allocation, code, blocks, listen(blocks, beams, allocation.power_fraction))


def evaluate(
    link: WiretapLink,
    policy: Policy,
    blocks: AnyBlocks[Tensor],
    noise: Noise,
    xp: ArrayOps,
    grid: Grid | None = None,
    attack: Attacking | None = None,
    is_rayleigh: bool = False,
) -> tuple[Outcome, Tensor]:
    """The outcome, and Bob's error probability, which 1 − `success` would round to 0.

    `is_rayleigh` vouches that the entries of the channels are independent and CN(0, 1).
    """

    def run(blocks: AnyBlocks[Tensor], beams: Precoding, noise: Noise) -> tuple[Outcome, Tensor]:
        def choose(beams: Precoding) -> tuple[Allocation, Tensor]:
            allocation = fused_policy(partial(policy.allocate, xp=xp), beams, xp)(beams, noise)
            return allocation, 0 * allocation.power_fraction

        listen = partial(hear, link, xp=xp, noise=noise, grid=grid, is_rayleigh=is_rayleigh)
        sent = transmit(choose, attack, listen, blocks, beams, xp)
        return xp.fused(partial(outcome_of, link, xp=xp))(sent.allocation, sent.sinrs)

    beams = policy.beamformer.beams_for(blocks.estimates(xp), xp)
    if grid or attack:  # a user's estimator may not run under XLA, and a search does not
        return run(blocks, beams, noise)
    return fused_with_solver(run, blocks.channels(xp)[1], beams, xp)(blocks, beams, noise)


def outcome_of(
    link: WiretapLink, allocation: Allocation, sinrs: Heard[Tensor], xp: ArrayOps
) -> tuple[Outcome, Tensor]:
    """What `evaluate` returns, from the SINRs."""
    verdict = judge(link, sinrs, allocation.secrecy_rate, allocation.redundancy_rate, None, xp)
    success = cast(Tensor, verdict.success)
    outcome = Outcome(allocation, *sinrs.effective(xp), success, verdict.leakage)
    return outcome, cast(Tensor, verdict.error)
