"""What Alice does in a block, and the interface of whatever decides it."""

from typing import NamedTuple, Protocol, cast

from ..backend.arithmetic import mean_last
from ..backend.protocol import ArrayOps, T, Tensor
from ..transmission import Beamformer, Noise, Precoding


class Allocation(NamedTuple):
    """What Alice does in each block: arrays from a design, or tensors [B] from a layer.

    Attributes:
        transmit: Whether Alice sends. If not, the power fraction and both rates are 0.
        threshold: The on-off threshold on Bob's gain; infinite when no secrecy is possible.
        power_fraction: The share φ of the power on Bob's beam. The rest is artificial noise.
        secrecy_rate: Secret bits per complex channel use, R_s.
        redundancy_rate: Random bits per complex channel use that hide them, R_e.

    >>> import finsec_sionna as fs
    >>> link = fs.WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=200,
    ...                       max_leakage=0.01)
    >>> allocation = fs.optimize(link).allocate([0.1, 4.0])
    >>> allocation.transmit.tolist(), allocation.secrecy_rate.round(1).tolist()
    ([False, True], [0.0, 2.8])
    """

    transmit: Tensor
    threshold: Tensor
    power_fraction: Tensor
    secrecy_rate: Tensor
    redundancy_rate: Tensor


class Policy(Protocol):
    """Alice's rule for her beams, split and rates: the part of a design that the layers run."""

    @property
    def beamformer(self) -> Beamformer: ...

    def allocate(self, beams: Precoding, noise: Noise, xp: ArrayOps) -> Allocation:
        """The allocation for the beams of channels [..., F, Nb, M]."""


def mean_gain(beams: Precoding, xp: ArrayOps) -> Tensor:
    """Bob's gain [...] on one matched beam, averaged over the subcarriers."""
    return mean_last(cast(Tensor, beams.with_gains(xp).gains)[..., 0, 0], xp)


def on_off(
    xp: ArrayOps, transmit: Tensor, threshold: T | float, like: T, *settings: T | float
) -> Allocation:
    """The allocation that applies `settings` (φ, R_s, R_e) where `transmit` holds."""
    zeros = xp.zeros_like(like)
    return Allocation(
        transmit, zeros + threshold, *(xp.where(transmit, zeros + x, zeros) for x in settings)
    )
