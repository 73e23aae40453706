"""The artificial-noise precoder."""

from typing import Any

from .. import _checks as check
from ..theory.beam import direction, inner, noise_per_dimension, safe_sqrt
from .base import Block, Inputs, Tensor, saveable, xp


@saveable
class ANPrecoder(Block):
    """Beamforms to Bob and fills his null space with artificial noise, at a total power of 1.

        x = √φ·w·(√α·s + √(1 − α)·v) + √((1 − φ)/(M − 1))·(I − wwᴴ)·z

    Here w = h_bobᴴ/‖h_bob‖, and v and z are fresh CN(0, 1) noise from Sionna's generator. One
    antenna has no null space, and radiates only φ.

    Args:
        signal_share: α, the share of the beam's power that is signal. 1 is best.

    Call arguments:
        x: Unit-power symbols s, [B, n].
        h_bob: The channel that Alice precodes for, [B, 1, M].
        power_fraction: φ, a number or [B].
        transmit: Optional, [B]. Nothing is radiated where it is false.

    Returns:
        The signal on the antennas, [B, n, M].
    """

    def __init__(self, signal_share: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._signal_share = check.real("signal_share", signal_share, 0, 1)

    def call(self, x: Tensor, h_bob: Tensor, power_fraction: Any, transmit: Any = None) -> Tensor:
        inputs = Inputs(self._context)
        h_bob = inputs.complex("h_bob", h_bob, "B", 1, "M")
        x = inputs.complex("x", x, "B", "n")
        phi = inputs.per_block("power_fraction", power_fraction, 1)
        on = inputs.per_block("transmit", True if transmit is None else transmit, 1)
        size = xp.shape(x)
        noise = self._context.complex_normal([size[0], size[1], h_bob.shape[2]])
        return xp.fused(self._precode)(x, noise, h_bob, phi, on)

    def _precode(self, x: Tensor, noise: Tensor, h_bob: Tensor, phi: Tensor, on: Tensor) -> Tensor:
        unit = direction(h_bob)
        signal, along, across = (
            (on * safe_sqrt(share))[..., None]
            for share in (
                phi * self._signal_share,
                phi * (1 - self._signal_share),
                noise_per_dimension(phi, h_bob.shape[2]),
            )
        )
        # The part of z that the projection removes is independent of the rest, and serves as v.
        on_beam = xp.scale(x, signal) + xp.scale(inner(noise, unit), along - across)
        return xp.scale(noise, across[..., None]) + on_beam[..., None] * xp.conj(unit)

    def _arguments(self) -> dict[str, Any]:
        return {"signal_share": self._signal_share}
