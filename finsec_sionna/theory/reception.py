"""From a block's channels and power split to the SINR of every receiver, subcarrier and mode."""

from dataclasses import dataclass
from typing import Generic

from ..backend.protocol import ArrayOps, T
from ..common.checks import InputError
from .beam import gain
from .mmse import mmse
from .modulation import Modulation
from .streams import Heard, heard_on, linear_sinrs, modes

# Bob's SNR counts as no more than 140 dB, which is safe and keeps gain/no_bob finite.
MIN_NO_BOB = 1e-14


@dataclass(frozen=True)
class Blocks(Generic[T]):
    """Channels with every axis in place: flat fading is F = 1, and one Eve is K = 1.

    Attributes:
        bob: [..., F, Nb, M].
        eves: [..., K, F, Me, M].
        estimate: What Alice takes `bob` to be, or `None` if she knows it.
    """

    bob: T
    eves: T
    estimate: T | None = None

    @property
    def known(self) -> T:
        """The channel that Alice precodes and allocates for."""
        return self.bob if self.estimate is None else self.estimate

    @property
    def tensors(self) -> tuple[T, ...]:
        """The arguments that make these blocks again."""
        return (self.bob, self.eves) + (() if self.estimate is None else (self.estimate,))


def bob_sinr(
    blocks: Blocks[T],
    phi: T,
    no: T | float,
    xp: ArrayOps,
    num_streams: int = 1,
    is_linear: bool = False,
) -> T:
    """[..., F·S], for `phi` and `no` of shape [...] and the blocks of `virtual_blocks`.

    They are his modes or, if he `is_linear`, the SINRs behind his MMSE filter.
    """
    phi = phi[..., None]
    no = no if isinstance(no, float) else xp.maximum(no, MIN_NO_BOB)[..., None]
    if num_streams > 1:
        receive = linear_sinrs if is_linear else modes
        return _merged(receive(heard_on(blocks.bob, num_streams, xp), phi, no, xp), xp)
    if blocks.estimate is None:
        return phi * gain(blocks.bob, xp) / no
    return phi * mmse(blocks.bob, blocks.estimate, phi, no, xp).response


def eve_sinr(
    blocks: Blocks[T],
    phi: T,
    no: T | float,
    xp: ArrayOps,
    num_streams: int = 1,
    is_weak: bool = False,
) -> T:
    """[..., K, F·S], likewise. She decodes all streams jointly. `is_weak` is for `mmse`."""
    if num_streams > 1:
        return eve_modes(heard_on(blocks.eves, num_streams, xp), phi, no, xp)
    phi, no = phi[..., None, None], no if isinstance(no, float) else no[..., None, None]
    return phi * mmse(blocks.eves, blocks.known[..., None, :, :1, :], phi, no, xp, is_weak).response


def eve_modes(heard: Heard[T], phi: T, no: T | float, xp: ArrayOps) -> T:
    """`eve_sinr` for several streams."""
    phi, no = phi[..., None, None], no if isinstance(no, float) else no[..., None, None]
    return _merged(modes(heard, phi, no, xp), xp)


def eves_modulation(num_bits_per_symbol: Modulation, num_streams: int) -> Modulation:
    """Streams mix at her antennas, so QAM counts as Gaussian input, which carries the most."""
    return num_bits_per_symbol if num_streams == 1 else None


def _merged(sinr: T, xp: ArrayOps) -> T:
    """A codeword's symbols meet the modes as they meet the subcarriers: each as often."""
    return xp.reshape(sinr, (*xp.shape(sinr)[:-2], sinr.shape[-2] * sinr.shape[-1]))


def strongest(x: T, xp: ArrayOps) -> T:
    """The highest value of any Eve: [..., K] to [...]."""
    return x[..., 0] if x.shape[-1] == 1 else xp.amax(x, -1)


def check_spread(blocklength: int, num_subcarriers: int) -> None:
    """Raise unless each subcarrier gets the same number of symbols."""
    if not num_subcarriers or blocklength % num_subcarriers:
        nearest = max(round(blocklength / max(num_subcarriers, 1)), 1) * num_subcarriers
        raise InputError(
            f"blocklength = {blocklength} must be a multiple of the number of subcarriers, "
            f"{num_subcarriers}, so that each carries the same share; the nearest is {nearest}"
        )
