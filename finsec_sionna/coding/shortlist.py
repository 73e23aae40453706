"""Which codes of a menu are worth measuring and compiling, judged before any is."""

import numpy as np
from scipy.special import ndtr

from ..common.checks import Array
from ..theory.decoding import margin, moments
from .measured_code import MeasuredCode

# The share of the whole menu's throughput that the list has to reach.
_ENOUGH = 0.993
# With one code to choose, a few are measured, since the stand-ins may rank them wrongly.
_RUNNERS_UP = 3


def stand_in(num_info_bits: int, num_bits_per_symbol: int, blocklength: int) -> MeasuredCode:
    """A guess at a 5G code's curve: the normal approximation, 1 dB and more to the right."""
    snr_db, blocks = np.arange(-30, 45, 0.02), 10**12
    mean, variance = moments(10 ** (snr_db / 10), num_bits_per_symbol)
    z = margin(mean, variance, blocklength, num_info_bits / blocklength)
    steep = np.flatnonzero(np.abs(z) < 6.5)
    steep = steep[:: max(len(steep) // 16, 1)]
    return MeasuredCode(
        num_info_bits=num_info_bits,
        num_bits_per_symbol=num_bits_per_symbol,
        snr_db=tuple(snr_db[steep] + 0.7 + 0.15 * num_bits_per_symbol),
        block_errors=tuple(np.rint(blocks * ndtr(-z[steep]))),
        num_blocks=(blocks,) * len(steep),
    )


def shortlist(values: Array) -> list[int]:
    """The indices of few codes that get nearly all the throughput.

    `values` [code, cell] is what each code would add to it in each cell; the best one is used.
    """
    if values.shape[1] == 1:
        return sorted(i for i in np.argsort(-values[:, 0])[:_RUNNERS_UP].tolist() if values[i, 0])
    goal, kept = _ENOUGH * values.max(axis=0).sum(), list(range(len(values)))
    if not goal:
        return []
    while len(kept) > 1:
        without = [values[[j for j in kept if j != i]].max(axis=0).sum() for i in kept]
        if max(without) < goal:
            break
        del kept[int(np.argmax(without))]
    return kept
