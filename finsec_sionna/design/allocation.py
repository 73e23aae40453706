"""What Alice does in a block."""

from typing import Any, NamedTuple


class Allocation(NamedTuple):
    """One entry per block: arrays from a design, tensors from a layer.

    Attributes:
        transmit: Whether Alice sends. If not, the power fraction and both rates are 0.
        threshold: The on-off threshold on ‖h_bob‖²; infinite when no secrecy is possible.
        power_fraction: The share φ of the power on Bob's beam. The rest is artificial noise.
        secrecy_rate: Secret bits per complex channel use, R_s.
        redundancy_rate: Random bits per complex channel use that hide them, R_e.
    """

    transmit: Any
    threshold: Any
    power_fraction: Any
    secrecy_rate: Any
    redundancy_rate: Any


def on_off(xp: Any, transmit: Any, threshold: Any, like: Any, *settings: Any) -> Allocation:
    """The allocation that applies `settings` (φ, R_s, R_e) where `transmit` holds."""
    zeros = xp.zeros_like(like)
    return Allocation(
        transmit, zeros + threshold, *(xp.where(transmit, zeros + x, zeros) for x in settings)
    )
