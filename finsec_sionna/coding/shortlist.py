"""Which codes of a menu are worth measuring and compiling, judged before any is."""

from itertools import repeat

import numpy as np
from scipy.special import ndtr

from ..common.checks import Array
from ..theory.bitwise import bitwise_curve
from ..theory.decoding import TO_DB, margin, moments
from ..theory.modulation import Qam, square_or_gaussian
from .measured_code import MeasuredCode, measured_code

# The share of the whole menu's throughput that the list has to reach. A fast decoder affords more.
_ENOUGH = {"sionna": 0.993, "layered": 0.996}
# With one code to choose, a few are measured, since the stand-ins may rank them wrongly.
_RUNNERS_UP = 3
_MORE_LOSS = 0.05  # than with the whole menu, for a fixed message
_LOSS_DB = {"sionna": 1.1, "layered": 0.8}  # of a real code, roughly


def stand_in(num_info_bits: int, qam: Qam, blocklength: int, decoder: str) -> MeasuredCode:
    """A guess at a 5G code's curve: the normal approximation for bitwise demapping, moved right."""
    snr_db, blocks = np.arange(-30, 45, 0.02), 10**12
    mean, variance = moments(10 ** (snr_db / 10), square_or_gaussian(qam))
    z = margin(mean, variance, blocklength, num_info_bits / blocklength)
    steep = np.flatnonzero(np.abs(z) < 6.5)
    steep = steep[:: max(len(steep) // 16, 1)]
    log_snr, information = bitwise_curve(qam)
    bitwise_db = np.interp(mean[steep], information, log_snr) * TO_DB
    moved_db = np.maximum(bitwise_db, snr_db[steep]) + _LOSS_DB[decoder]
    errors = np.rint(blocks * ndtr(-z[steep]))
    return measured_code(num_info_bits, qam, zip(moved_db, errors, repeat(blocks)))


def shortlist(values: Array, decoder: str, has_message: bool) -> list[int]:
    """The indices of few codes that get nearly all the throughput, or nearly the least loss.

    `values` [code, cell] is what each code would add to the throughput in each cell; the best one
    is used. If the link `has_message`, they are shares of its packets.
    """
    totals = values.sum(axis=1)
    leaders = [i for i in np.argsort(-totals)[:_RUNNERS_UP].tolist() if totals[i]]
    if values.shape[1] == 1 or not leaders:
        return sorted(leaders)
    best, kept = values.max(axis=0).sum(), list(range(len(values)))
    goal = best - _MORE_LOSS * max(1 - best, 1e-9) if has_message else _ENOUGH[decoder] * best
    while len(kept) > 1:
        without = [values[[j for j in kept if j != i]].max(axis=0).sum() for i in kept]
        if max(without) < max(goal, best / 2):
            break
        del kept[int(np.argmax(without))]
    return sorted({*kept, *leaders}) if has_message else kept
