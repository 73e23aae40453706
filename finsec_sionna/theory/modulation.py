"""Constellations: square QAM with even or with shaped levels, and a user's own points."""

from dataclasses import dataclass

import numpy as np

from ..common.checks import Array

BITS_PER_SYMBOL = (2, 4, 6, 8)


@dataclass(frozen=True)
class Shaped:
    """The `levels` of one axis: rising, symmetric about 0, and with a mean power of 1."""

    levels: tuple[float, ...]


@dataclass(frozen=True, repr=False)
class Points:
    """Any constellation: the real and imaginary part for each label, at a mean power of 1.

    The formulas for square QAM rest on two axes that are alike and independent, so none takes it.
    """

    coordinates: tuple[tuple[float, float], ...]

    @property
    def values(self) -> Array:
        """The points as complex numbers."""
        return np.array(self.coordinates) @ np.array([1, 1j])

    def __repr__(self) -> str:
        return f"a constellation of {len(self.coordinates)} points of your own"


Qam = int | Shaped | Points  # a number is the bits per symbol of even levels
Modulation = Qam | None  # `None` is Gaussian input


def bits_per_symbol(qam: Qam) -> int:
    if isinstance(qam, Points):
        return len(qam.coordinates).bit_length() - 1
    return 2 * (len(qam.levels).bit_length() - 1) if isinstance(qam, Shaped) else qam


def square_or_gaussian(modulation: Modulation) -> Modulation:
    """The input to take the formulas for. Gaussian input, which carries most, stands for points."""
    return None if isinstance(modulation, Points) else modulation


def label_bits(width: int) -> Array:
    """The bits [label, bit] of each label of that width, the highest first."""
    return (np.arange(2**width)[:, None] >> np.arange(width)[::-1]) & 1


def pam_levels(qam: Qam) -> Array:
    """The levels of one axis of square QAM, rising, at a mean power of 1."""
    if isinstance(qam, Points):
        raise TypeError(f"a formula for square QAM was given {qam}; please report this")
    if isinstance(qam, Shaped):
        return np.array(qam.levels)
    size = 2 ** (qam // 2)
    return np.arange(1 - size, size, 2) * np.sqrt(3 / (size**2 - 1))


def snr_knee(modulation: Modulation) -> float:
    """Once QAM saturates its errors fall like e^{−snr/knee}. Gaussian input never does."""
    return 8 / float(np.diff(pam_levels(modulation)).min()) ** 2 if modulation else 1e9
