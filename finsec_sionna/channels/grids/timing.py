"""When a block's channel is looked at, and what its movement and its delays mean for the model."""

import math
from dataclasses import dataclass

import numpy as np

from ...common.checks import Array, real
from ...link import WiretapLink, num_symbols

_OF_THE_SIGNAL = 0.01  # interference between subcarriers that is worth a warning at any noise
# Of x·√(2n·ln(1/ε)). Up to it, Bob lost at most about 1.4 times as much with the true waveform.
_MOST_SHIFT = 0.55


@dataclass(frozen=True)
class Timing:
    """When a block's channel is read; by default at one instant, at which Alice knows it.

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
        """The times of Alice's knowledge, if it is old, and of each symbol. The first is 0."""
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

    A design leaves Bob no margin at any SNR. Interference that adds a share x to his noise moves a
    codeword of n symbols by about x·√n standard deviations, which multiplies an error rate ε by up
    to exp(x·√(2n·ln(1/ε))). It reaches him through the matched beam, or from all sides as the
    artificial noise does. Strong blocks weigh more, since those are sent.

    Args:
        gains: [..., transmit antenna, path, time step], of the symbols of the block.
        delays: In a shape that broadcasts to those without their time steps.
    """
    a = gains[..., 0].astype(complex)
    powers = np.abs(a) ** 2
    if not timing.spacing or not powers.any():
        return []
    turns = gains[..., :2][..., -1] - a
    first = np.where(powers > 0, delays, delays.max()).min(axis=-1, keepdims=True)
    late = np.clip((delays - first - timing.prefix) * timing.spacing, 0, 1)
    spilled = {
        "Doppler shift": (
            turns / (timing.step * timing.spacing * 12**0.5),
            "a wider subcarrier spacing",
        ),
        "delay spread": (a * np.sqrt(1 - (1 - late) ** 2), "a longer cyclic prefix"),
    }
    h, strengths = a.sum(axis=-1, keepdims=True), powers.sum(axis=(-2, -1))
    beam = h.conj() / np.maximum(np.linalg.norm(h, axis=-2, keepdims=True), 1e-300)

    def heard(paths: Array) -> tuple[float, float]:
        """The mean power of `paths` from all sides, and through the beam."""
        both = (np.abs(paths) ** 2).mean(axis=-2), np.abs((paths * beam).sum(axis=-2)) ** 2
        all_sides, beamed = (np.average(x.sum(axis=-1), weights=strengths) for x in both)
        return all_sides, beamed

    # Where Bob has moved since Alice's look, some of her artificial noise is part of his noise.
    age = np.mean(timing.times[-timing.num_symbols :] ** 2) / timing.step**2
    split = link.power_fraction or 1.0  # a design that is free to do so drops it for a fast Bob
    noise = link.no_bob + (1 - split) * min(age * heard(turns)[0], heard(a)[0])
    harmless = _MOST_SHIFT / math.sqrt(2 * num_symbols(link) * math.log(1 / link.max_error))
    messages = []
    for cause, (paths, remedy) in spilled.items():
        share, added = np.sum(np.abs(paths) ** 2) / powers.sum(), max(heard(paths)) / noise
        hurts_bob = name != "eve_channel" and bool(added > harmless)
        if share > _OF_THE_SIGNAL or hurts_bob:
            effect = f", and add {added:.1%} to Bob's noise, where {harmless:.1%} is harmless"
            messages.append(
                f"the {cause} of {name} is too large for the subcarriers to stay apart: about "
                f"{100 * share:.2g}% of the power would spill into others{effect * hurts_bob}. "
                f"That is not modelled, so neither limit is sure to hold; use {remedy}"
            )
    return messages
