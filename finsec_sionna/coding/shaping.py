"""Moving the levels of QAM to where a binary code gets the most out of them.

The bits stay uniform and keep their Gray labels, so the proven bound still applies.
"""

from functools import cache

import numpy as np
from scipy.optimize import minimize

from ..common.checks import Array
from ..theory.bitwise import bitwise_information
from ..theory.modulation import Shaped

_MARGIN_DB = 1.0  # above the SNR at which capacity equals its rate
_WIDEST_GAP = 6.0  # times the narrowest, so that the tables of a modulation reach its saturation


@cache
def shaped_levels(num_bits_per_symbol: int, rate: float) -> Shaped:
    """The levels for codes of about `rate` bits per symbol."""
    snr, count = (2**rate - 1) * 10 ** (_MARGIN_DB / 10), 2 ** (num_bits_per_symbol // 2 - 1)
    found = minimize(
        lambda gaps: -bitwise_information(_levels(gaps), snr),
        np.linspace(1, 2, count),
        method="SLSQP",
        bounds=[(1, _WIDEST_GAP)] * count,
        tol=1e-7,
    )
    # Rounded, so that the rounding errors of a machine seldom change them.
    return Shaped(tuple(_levels(np.round(found.x / found.x.min(), 1)).tolist()))


def _levels(gaps: Array) -> Array:
    """The levels at a mean power of 1, from the gap across 0 and the gaps that follow outward."""
    upper = np.cumsum(gaps) - gaps[0] / 2
    return np.concatenate([-upper[::-1], upper]) / np.sqrt(np.mean(upper**2))
