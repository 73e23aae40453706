"""From a block's channels, beams and power split to the SINRs of every receiver."""

from collections.abc import Callable
from typing import Generic, NamedTuple

import numpy as np

from ..backend import NUMPY
from ..backend.arithmetic import max_last, squared_norm, sum_last
from ..backend.protocol import ArrayOps, P, R, T, Tensor
from ..link import WiretapLink
from ..theory.decoding import MAX_SINR, effective_sinr, spread_unbounded
from .blocks import AnyBlocks, SinrBlocks
from .grid import Grid
from .mmse import is_weak_on_rayleigh_fading, mmse
from .precoding import DirectBeam, Expectations, FactoredBeams, Precoding
from .streams import Arrival, linear_sinrs, modes
from .unrolled import MOST_ROWS, is_small

# Bob's SNR counts as no more than 140 dB, which is safe and keeps gain/no_bob finite.
MIN_NO_BOB = 1e-14
_HIGHEST_FLOOR = 2e-14  # that `resolvable` puts on the noise, as a share of ‖h‖²


class Noise(NamedTuple):
    """Noise variances [...] in place of the link's; `None` keeps the link's own."""

    bob: Tensor | None = None
    eve: Tensor | None = None


LINKS_NOISE = Noise()


class Heard(NamedTuple, Generic[T]):
    """The SINRs that a codeword meets, each equally often: one for each subcarrier and stream.

    Attributes:
        bob: [..., F·S].
        eves: [..., K, F·S].
        bob_dispersion, eves_dispersion: [...] and [..., K]. They are set where the SINRs were
            reduced to the one with the same capacity, to save memory: its dispersion is another.
    """

    bob: T
    eves: T
    bob_dispersion: T | None = None
    eves_dispersion: T | None = None

    def effective(self, xp: ArrayOps) -> tuple[T, T]:
        """The one SINR [...] with the capacity of Bob's, and that of the strongest Eve's."""
        return effective_sinr(self.bob, xp), max_last(effective_sinr(self.eves, xp), xp)


def hear(
    link: WiretapLink,
    blocks: AnyBlocks[Tensor],
    beams: Precoding,
    phi: Tensor,
    xp: ArrayOps,
    noise: Noise = LINKS_NOISE,
    *,
    grid: Grid | None = None,
    is_linear: bool = False,
    is_rayleigh: bool = False,
) -> Heard[Tensor]:
    """The SINRs of Bob and of each Eve. She decodes all streams jointly.

    If rounding cannot tell her capacity from an infinite one, all her SINRs are `MAX_SINR`.

    Args:
        beams: The beams for `blocks.known`.
        phi: The power fraction, [...].
        grid: The blocks' grid. Bob then has its receiver, and all SINRs are of its data elements.
        is_linear: Whether Bob has a linear MMSE filter, to which the other streams are noise.
        is_rayleigh: Vouches that the entries of the channels are independent and CN(0, 1).
    """
    if isinstance(blocks, SinrBlocks):  # the user has done this step
        eves = spread_unbounded(phi[..., None, None] * blocks.eves, xp)
        return Heard(phi[..., None] * blocks.bob, eves)
    no = link.no_bob if noise.bob is None else xp.maximum(noise.bob, MIN_NO_BOB)[..., None]
    h_eves = blocks.eves
    if grid:
        bob = grid.bobs_sinrs(blocks.bob, beams, phi[..., None], no, xp)
        h_eves, beams = grid.on_data(h_eves, xp), grid.beams_on_data(beams, xp)
    elif blocks.estimate is None:
        bob = _expected_sinrs(beams, phi[..., None], no, xp, is_linear)
    else:
        bob = sinrs_at(blocks.bob, beams, phi[..., None], no, xp, is_linear)
    no = link.no_eve if noise.eve is None else noise.eve[..., None, None]
    is_weak = (
        is_rayleigh
        and noise.eve is None
        and isinstance(beams, DirectBeam)
        and is_weak_on_rayleigh_fading(link.num_tx_ant, link.num_eve_ant, link.no_eve)
    )
    for_each_eve = beams.rearranged(lambda x: x[..., None, :, :, :])
    given = h_eves, for_each_eve, phi[..., None, None], no
    if is_weak or not may_be_noiseless(h_eves, no):
        return Heard(_merged(bob, xp), _merged(sinrs_at(*given, xp, is_weak=is_weak), xp))
    return Heard(_merged(bob, xp), spread_unbounded(_merged(eves_sinrs(*given, xp), xp), xp))


def sinrs_at(
    h: Tensor,
    beams: Precoding,
    phi: Tensor,
    no: Tensor | float,
    xp: ArrayOps,
    is_linear: bool = False,
    is_weak: bool = False,
) -> Tensor:
    """The SINRs [..., S] of one receiver with the channel h [..., R, M], as in `hear`."""
    if isinstance(beams, FactoredBeams) and (beams.num_streams > 1 or not is_small(h, xp)):
        solve = linear_sinrs if is_linear and beams.num_streams > 1 else modes
        return solve(beams.arrival(h, xp), phi, no, xp)
    return (phi * mmse(*beams.equivalent_channel(h, xp), phi, no, xp, is_weak).response)[..., None]


def eves_sinrs(
    h: Tensor, beams: Precoding, phi: Tensor, no: Tensor | float, xp: ArrayOps
) -> Tensor:
    """`sinrs_at` for an Eve who `may_be_noiseless`. It takes twice as long.

    The solvers put a floor on the noise. If her capacity falls when that floor is raised, then it
    was the floor that set it, and her true one may be infinite. All her modes are `MAX_SINR` then.
    """
    floor = _HIGHEST_FLOOR * squared_norm(xp.double(h), xp)
    no = no if isinstance(no, float) else xp.double(no)
    sinrs, duller = (sinrs_at(h, beams, phi, level, xp) for level in (no, 100 * floor + no))
    loss = sum_last(xp.log1p(sinrs) - xp.log1p(duller), xp)
    is_unbounded = xp.logical_and(floor > no, loss > 0.1)[..., None]
    return xp.where(is_unbounded, xp.zeros_like(sinrs) + MAX_SINR, sinrs)


def may_be_noiseless(h: Tensor, no: object) -> bool:
    """Whether the noise could lie under the floor that the solvers put on it.

    Only an array is read. A tensor is taken to have a gain of under 70 dB.
    """
    if not isinstance(no, int | float):
        return True
    most_gain = np.max(squared_norm(h, NUMPY), initial=0) if isinstance(h, np.ndarray) else 1e7
    return bool(no <= _HIGHEST_FLOOR * most_gain)


def effective_gain(beams: Precoding, phi: float, no: float, xp: ArrayOps) -> Tensor:
    """The flat gain that gives each stream the mean capacity that Alice expects at this split.

    It is [...] for channels [..., F, Nb, M], and counts the artificial noise that reaches Bob.
    """
    if isinstance(beams, Expectations):
        return beams.of(0)[..., 0]
    beams = beams.with_gains(xp)
    if beams.gains is not None and beams.num_streams == beams.channel.shape[-3] == 1:
        return beams.gains[..., 0, 0, 0]
    split = xp.zeros_like(xp.real(beams.channel[..., :1, 0, 0])) + phi
    return effective_sinr(_merged(_expected_sinrs(beams, split, no, xp), xp), xp) * (no / phi)


def fused_with_solver(
    f: Callable[P, R], h: Tensor, beams: Precoding, xp: ArrayOps
) -> Callable[P, R]:
    """`xp.fused` for a function that finds the SINRs at `h`, unless that takes matrix routines.

    On a CPU, those of XLA are slow.
    """
    needs_routines = beams.num_streams > 2 or beams.channel.shape[-2] > MOST_ROWS
    return xp.fused(f) if is_small(h, xp) and not needs_routines else f


def fused_policy(f: Callable[P, R], beams: Precoding, xp: ArrayOps) -> Callable[P, R]:
    """`xp.fused` for a policy's choice on these beams, which may solve for an estimate of Eve."""
    estimate = beams.eve_estimate
    return xp.fused(f) if estimate is None else fused_with_solver(f, estimate, beams, xp)


def _expected_sinrs(
    beams: Precoding, phi: Tensor, no: Tensor | float, xp: ArrayOps, is_linear: bool = False
) -> Tensor:
    """Bob's `sinrs_at` the very channel that the beams were made for."""
    gains = beams.with_gains(xp).gains
    if gains is None:
        return sinrs_at(beams.channel, beams, phi, no, xp, is_linear)
    if is_linear and isinstance(beams, FactoredBeams) and beams.num_streams > 1:
        signal = xp.double(beams.signal_at(beams.channel, xp))
        return linear_sinrs(Arrival(signal, None), phi, no, xp)
    return phi[..., None] * gains[..., 0, :] / (no if isinstance(no, float) else no[..., None])


def _merged(sinr: T, xp: ArrayOps) -> T:
    """[..., F, S] to [..., F·S]."""
    return xp.reshape(sinr, (*xp.shape(sinr)[:-2], sinr.shape[-2] * sinr.shape[-1]))
