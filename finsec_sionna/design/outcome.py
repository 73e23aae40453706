"""What Bob and Eve get from a policy, under the normal approximation."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..backend.protocol import ArrayOps, P, R, Tensor
from ..link import WiretapLink
from ..theory.beamformers import beams_for
from ..theory.decoding import codeword_margin, effective_sinr, normal_cdf
from ..theory.intervals import Estimate
from ..theory.mmse import fused_if_small, is_weak_on_rayleigh_fading
from ..theory.precoding import Precoding, virtual_blocks, virtual_bob
from ..theory.reception import Blocks, bob_sinr, eve_modes, eve_sinr, strongest
from ..theory.unrolled import MOST_ROWS
from . import estimates
from .allocation import Allocation, Policy


class Outcome(NamedTuple):
    """What a `SecureLink` returns: tensors [B]. Printing it gives a short summary.

    In a silent block the SINRs and both probabilities are 0.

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
    def mean_leakage(self) -> Estimate | None:
        """An `Estimate` of the leakage over the transmitted blocks; `None` without any."""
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
    is_rayleigh: bool = False,
) -> tuple[Outcome, Tensor]:
    """The outcome, and Bob's error probability, which 1 − `success` would round to 0.

    `is_rayleigh` vouches that the entries of the channels are independent and CN(0, 1).
    """
    streams, sizes = link.num_streams, (link.num_tx_ant, link.num_eve_ant)
    is_weak = is_rayleigh and no_eve is None and is_weak_on_rayleigh_fading(*sizes, link.no_eve)
    margin = partial(codeword_margin, blocklength=link.blocklength, xp=xp, num_streams=streams)

    def fused(f: Callable[P, R], h: Tensor) -> Callable[P, R]:
        needs_matrix_routines = streams > 2 or link.num_bob_ant > MOST_ROWS
        return f if needs_matrix_routines else fused_if_small(f, h, xp)

    def allocate(
        known: Tensor, no_bob: Tensor | None, no_eve: Tensor | None, beams: Precoding | None
    ) -> Allocation:
        return policy.allocate(known, no_bob, no_eve, xp, beams)

    def hear(channels: tuple[Tensor, ...], phi: Tensor, no: Tensor | None) -> Tensor:
        return bob_sinr(Blocks(*channels), phi, link.no_bob if no is None else no, xp, streams)

    def judge(allocation: Allocation, bob: Tensor, eves: Tensor) -> tuple[Outcome, Tensor]:
        on, _, _, rate, redundancy = allocation
        z_bob = margin(bob, rate=rate + redundancy)
        z_eve = strongest(margin(eves, rate=redundancy[..., None]), xp)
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
        blocks, phi = Blocks(*channels), allocation.power_fraction
        no = link.no_eve if no_eve is None else no_eve
        if beams and streams > 1:
            eves = eve_modes(beams.for_each_eve().heard(blocks.eves, xp), phi, no, xp)
            blocks = virtual_bob(blocks, beams, xp)
        else:
            blocks = virtual_blocks(blocks, beams, xp)
            eves = eve_sinr(blocks, phi, no, xp, is_weak=is_weak and not beams)
        bob = fused(hear, blocks.bob)(blocks.tensors, phi, no_bob)
        return xp.fused(judge)(allocation, bob, eves)

    beams = beams_for(policy.beamformer, blocks.known, xp)
    return fused(run, blocks.eves)(blocks.tensors, no_bob, no_eve, beams)
