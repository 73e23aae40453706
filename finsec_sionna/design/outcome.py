"""What Bob and Eve get from a policy, under the normal approximation."""

from typing import NamedTuple

from ..backend.protocol import ArrayOps, Tensor
from ..link import WiretapLink
from ..theory.decoding import codeword_margin, effective_sinr, normal_cdf
from ..theory.intervals import Estimate
from ..theory.mmse import fused_if_small
from ..theory.precoding import Precoding, beams_for, virtual_blocks
from ..theory.reception import Blocks, bob_sinr, eve_sinr, strongest
from . import estimates
from .allocation import Allocation, Policy


class Outcome(NamedTuple):
    """Tensors [B]. In a silent block the SINRs and both probabilities are 0.

    Attributes:
        allocation: What Alice did.
        sinr_bob, sinr_eve: The linear SINRs; of several Eves, the highest. On subcarriers it is
            the flat SINR with the same mean capacity.
        success: The probability that Bob decodes.
        leakage: The probability that Eve's channel carries the redundancy rate.
    """

    allocation: Allocation
    sinr_bob: Tensor
    sinr_eve: Tensor
    success: Tensor
    leakage: Tensor

    @property
    def throughput(self) -> Estimate:
        """Secret bits per channel use over all blocks: `mean`, and a 95% `low` and `high`."""
        return estimates.throughput(self, self.success)

    @property
    def mean_leakage(self) -> Estimate | None:
        """Likewise over the transmitted blocks, which `max_leakage` limits; `None` without any."""
        return estimates.mean_leakage(self)

    def __repr__(self) -> str:
        return estimates.describe(self)


def evaluate(
    link: WiretapLink,
    policy: Policy,
    blocks: Blocks[Tensor],
    no_bob: Tensor | None,
    no_eve: Tensor | None,
    xp: ArrayOps,
) -> tuple[Outcome, Tensor]:
    """The outcome, and Bob's error probability, which 1 − `success` would round to 0."""

    def allocate(
        known: Tensor, no_bob: Tensor | None, no_eve: Tensor | None, beams: Precoding | None
    ) -> Allocation:
        return policy.allocate(known, no_bob, no_eve, xp, beams)

    def judge(
        allocation: Allocation, channels: tuple[Tensor, ...], eves: Tensor, no: Tensor | float
    ) -> tuple[Outcome, Tensor]:
        on, _, phi, rate, redundancy = allocation
        bob = bob_sinr(Blocks(*channels), phi, no, xp)
        z_bob = codeword_margin(bob, link.blocklength, rate + redundancy, xp=xp)
        z_eve = strongest(codeword_margin(eves, link.blocklength, redundancy[..., None], xp=xp), xp)
        success, error, leakage = (
            normal_cdf(z, xp) * xp.cast(on, z) for z in (z_bob, -z_bob, z_eve)
        )
        sinrs = effective_sinr(bob, xp), strongest(effective_sinr(eves, xp), xp)
        return Outcome(allocation, *sinrs, success, leakage), error

    def run(
        channels: tuple[Tensor, ...],
        no_bob: Tensor | None,
        no_eve: Tensor | None,
        beams: Precoding | None,
    ) -> tuple[Outcome, Tensor]:
        allocation = xp.fused(allocate)(Blocks(*channels).known, no_bob, no_eve, beams)
        blocks = virtual_blocks(Blocks(*channels), beams, xp)
        no = link.no_eve if no_eve is None else no_eve
        eves = eve_sinr(blocks, allocation.power_fraction, no, xp)
        return xp.fused(judge)(
            allocation, blocks.tensors, eves, link.no_bob if no_bob is None else no_bob
        )

    beams = beams_for(policy.beamformer, blocks.known, xp)
    return fused_if_small(run, blocks.eves, xp)(blocks.tensors, no_bob, no_eve, beams)
