"""Square QAM with even or with shaped levels. Its two axes are alike and independent."""

from dataclasses import dataclass

import numpy as np

from ..common.checks import Array

BITS_PER_SYMBOL = (2, 4, 6, 8)


@dataclass(frozen=True)
class Shaped:
    """The `levels` of one axis: rising, symmetric about 0, and with a mean power of 1."""

    levels: tuple[float, ...]


Qam = int | Shaped  # a number is the bits per symbol of even levels
Modulation = Qam | None  # `None` is Gaussian input


def bits_per_symbol(qam: Qam) -> int:
    return 2 * (len(qam.levels).bit_length() - 1) if isinstance(qam, Shaped) else qam


def pam_levels(qam: Qam) -> Array:
    """Those of one axis, rising, at a mean power of 1."""
    if isinstance(qam, Shaped):
        return np.array(qam.levels)
    size = 2 ** (qam // 2)
    return np.arange(1 - size, size, 2) * np.sqrt(3 / (size**2 - 1))


def snr_knee(modulation: Modulation) -> float:
    """Once QAM saturates its errors fall like e^{−snr/knee}. Gaussian input never does."""
    return 8 / float(np.diff(pam_levels(modulation)).min()) ** 2 if modulation else 1e9
