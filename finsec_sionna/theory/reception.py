"""From a block's channels and its power split to the SINR of every receiver and subcarrier."""

from dataclasses import dataclass
from typing import Generic

from ..backend.protocol import ArrayOps, T
from ..common.checks import InputError
from ..link import WiretapLink
from .beam import gain
from .mmse import mmse

# Bob's SNR counts as no more than 140 dB, which is safe and keeps gain/no_bob finite.
MIN_NO_BOB = 1e-14


@dataclass(frozen=True)
class Blocks(Generic[T]):
    """Channels with every axis in place: flat fading is F = 1, and one Eve is K = 1.

    Attributes:
        bob: [..., F, 1, M].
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


def bob_sinr(blocks: Blocks[T], phi: T, no: T | float, xp: ArrayOps) -> T:
    """[..., F], for `phi` and `no` of shape [...]. Only a wrong estimate lets noise reach him."""
    phi = phi[..., None]
    no = no if isinstance(no, float) else xp.maximum(no, MIN_NO_BOB)[..., None]
    if blocks.estimate is None:
        return phi * gain(blocks.bob, xp) / no
    return phi * mmse(blocks.bob, blocks.estimate, phi, no, xp).response


def eve_sinr(blocks: Blocks[T], phi: T, no: T | float, xp: ArrayOps) -> T:
    """[..., K, F], for `phi` and `no` of shape [...]."""
    phi, no = phi[..., None, None], no if isinstance(no, float) else no[..., None, None]
    return phi * mmse(blocks.eves, blocks.known[..., None, :, :, :], phi, no, xp).response


def strongest(x: T, xp: ArrayOps) -> T:
    """The highest value of any Eve: [..., K] to [...]."""
    return x[..., 0] if x.shape[-1] == 1 else xp.amax(x, -1)


def check_subcarriers(link: WiretapLink, num_subcarriers: int) -> None:
    """Raise unless one codeword of `link` can be spread evenly over this many subcarriers."""
    check_spread(link.blocklength, num_subcarriers)
    if link.leakage_model == "proven" and num_subcarriers > 1:
        raise InputError(
            "leakage_model = 'proven' holds for flat channels only, got "
            f"{num_subcarriers} subcarriers; use 'exact'"
        )


def check_spread(blocklength: int, num_subcarriers: int) -> None:
    """Raise unless each subcarrier gets the same number of symbols."""
    if not num_subcarriers or blocklength % num_subcarriers:
        nearest = max(round(blocklength / max(num_subcarriers, 1)), 1) * num_subcarriers
        raise InputError(
            f"blocklength = {blocklength} must be a multiple of the number of subcarriers, "
            f"{num_subcarriers}, so that each carries the same share; the nearest is {nearest}"
        )
