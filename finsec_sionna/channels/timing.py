"""When a block's channel is looked at, and what its movement and its delays mean for the model."""

import math
from dataclasses import dataclass

import numpy as np

from ..common.checks import Array, real
from ..link import WiretapLink

# Interference between subcarriers is worth a warning from either share on: the second is of
# Bob's noise.
_OF_THE_SIGNAL, _OF_THE_NOISE = 0.01, 0.25


@dataclass(frozen=True)
class Timing:
    """By default a block is a single instant, at which Alice knows the channel.

    Attributes:
        delay: The seconds from the channel that Alice knows to the block's first OFDM symbol.
        num_symbols, spacing, prefix: Of a resource grid: T, the distance of its subcarriers in Hz,
            and its cyclic prefix in seconds.
    """

    delay: float = 0.0
    num_symbols: int = 1
    spacing: float | None = None
    prefix: float = 0.0

    @property
    def step(self) -> float:
        """The seconds between time steps: an OFDM symbol's, or without a grid the delay."""
        return 1 / self.spacing + self.prefix if self.spacing else self.delay or 1.0

    @property
    def times(self) -> Array:
        """Those of Alice's knowledge, if it is old, and of each symbol. The first is 0."""
        symbols = self.delay + self.step * np.arange(self.num_symbols)
        return np.append(0, symbols) if self.delay else symbols

    @property
    def steps_before(self) -> int:
        """The whole steps that cover the delay."""
        return math.ceil(self.delay / self.step * (1 - 1e-6))


STILL = Timing()


def check_delay(value: object) -> float:
    return real("csi_delay", value, 0, 1, "; it is in seconds, so write 1e-3 for 1 ms")


def has_moved(gains: Array) -> bool:
    """Whether path gains [..., time step] change."""
    return bool(np.abs(gains - gains[..., :1]).max() > 1e-5 * np.abs(gains).max())


def unused_movement(name: str, grid: str = "resource_grid") -> str:
    return (
        f"{name} moves, but its speed has no effect: a block sees one instant of it, which Alice "
        f"knows. Give csi_delay for the age of her knowledge, or {grid} for a grid"
    )


def interference_cautions(
    name: str, gains: Array, delays: Array, timing: Timing, link: WiretapLink
) -> list[str]:
    """A message for each cause of interference between subcarriers that is too large to leave out.

    A path that turns by the angle θ in a symbol spills θ²/12 of its power. One that comes later
    than the prefix, by a share u of a symbol, spills 1 − (1 − u)².

    Args:
        gains: [..., path, time step], of the symbols of the block.
        delays: In a shape that broadcasts to [..., path].
    """
    powers = np.abs(gains[..., 0].astype(complex)) ** 2
    if not timing.spacing or not powers.any():
        return []
    turns = np.abs(gains[..., 1:2] - gains[..., :1]).astype(float) ** 2
    first = np.where(powers > 0, delays, delays.max()).min(axis=-1, keepdims=True)
    late = np.clip((delays - first - timing.prefix) * timing.spacing, 0, 1)
    spilled = {
        "Doppler shift": (
            turns.sum() / (timing.step * timing.spacing) ** 2 / 12,
            "a wider subcarrier spacing",
        ),
        "delay spread": ((powers * (1 - (1 - late) ** 2)).sum(), "a longer cyclic prefix"),
    }
    snr = link.num_tx_ant * powers.sum(axis=-1).mean() / link.no_bob
    most = _OF_THE_SIGNAL if name == "eve_channel" else min(_OF_THE_SIGNAL, _OF_THE_NOISE / snr)
    return [
        f"the {cause} of {name} is too large for the subcarriers to stay apart: about "
        f"{100 * share:.2g}% of the power would spill into others. That is not modelled, so "
        f"neither limit is sure to hold; use {remedy}"
        for cause, (total, remedy) in spilled.items()
        if (share := total / powers.sum()) > most
    ]
