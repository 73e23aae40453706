"""What Alice does in a block, and the interface of whatever decides it."""

from typing import NamedTuple, Protocol

from ..backend.protocol import ArrayOps, T, Tensor
from ..theory.beamformers import Beamform
from ..theory.precoding import Precoding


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
    """An exact or a calibrated design, as the layers run it."""

    @property
    def beamformer(self) -> Beamform | None: ...

    def allocate(
        self,
        h_estimate: T,
        no_bob: T | None,
        no_eve: T | None,
        xp: ArrayOps,
        beams: Precoding | None = None,
    ) -> Allocation:
        """For channels [..., F, Nb, M]. A noise variance of `None` is the link's own.

        `beams` are those that `beams_for` gives for `beamformer`.
        """


def on_off(
    xp: ArrayOps, transmit: Tensor, threshold: T | float, like: T, *settings: T | float
) -> Allocation:
    """The allocation that applies `settings` (φ, R_s, R_e) where `transmit` holds."""
    zeros = xp.zeros_like(like)
    return Allocation(
        transmit, zeros + threshold, *(xp.where(transmit, zeros + x, zeros) for x in settings)
    )
