"""The paper's adaptive secrecy rate at a known SNR: Theorem 2 and Corollary 1."""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from ..common import checks as check
from ..theory.decoding import LN2, moments, spread

_SWITCH = math.sqrt(math.pi / 2)  # C − R_e in units of √(V/n) at the switch point


def adaptive_secrecy_rate(snr: float, blocklength: int, redundancy_rate: float) -> float:
    """The R_s in [0, C − R_e] with the most throughput R_s·p_s at Bob's linear `snr` (Theorem 2).

    Up to `switch_snr` it is C − R_e; above, it is the zero of the throughput's derivative.

    >>> round(adaptive_secrecy_rate(7.0, 200, 1.0), 3)
    1.798
    """
    room, unit = _room(snr, blocklength, redundancy_rate)
    return best_rate(room, unit)


def switch_snr(blocklength: int, redundancy_rate: float) -> float:
    """The SNR γ° at which C − √(πV/2n) = R_e, above which Alice backs off from C − R_e.

    >>> round(switch_snr(200, 1.0), 3)
    1.164
    """
    n, rate = check.integer("blocklength", blocklength, 1), _rate(redundancy_rate)

    def excess(snr: float) -> float:
        mean, unit = capacity_and_spread(snr, n)
        return mean - _SWITCH * unit - rate

    low = math.sqrt(0.5 + math.sqrt(0.25 + math.pi / (2 * n))) - 1
    return brentq(excess, low, 2 * math.expm1(_SWITCH / math.sqrt(n) + rate * LN2), xtol=1e-300)


def secrecy_rate_lower_bound(snr: float, blocklength: int, redundancy_rate: float) -> float:
    """C − R_e − √(2V/n·ln(½ + (C − R_e)/√(2πV/n))), at most the best R_s (Corollary 1).

    Below `switch_snr` the printed root has a negative argument. There the best rate, C − R_e, is
    returned.

    >>> round(secrecy_rate_lower_bound(7.0, 200, 1.0), 3)
    1.791
    """
    room, unit = _room(snr, blocklength, redundancy_rate)
    return room - unit * math.sqrt(2 * max(math.log(0.5 + room / (2 * _SWITCH * unit)), 0))


def best_rate(room: float, unit: float) -> float:
    """Theorem 2 for room = C − R_e and unit = √(V/n)."""

    def slope(rate: float) -> float:
        z = (room - rate) / unit
        return ndtr(z) - rate / unit * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)

    return room if slope(room) >= 0 else brentq(slope, 0, room)


def capacity_and_spread(snr: float, blocklength: int) -> tuple[float, float]:
    """C and √(V/n)."""
    mean, variance = moments(np.asarray(snr))
    return float(mean), float(spread(variance, blocklength))


def _room(snr: float, blocklength: int, redundancy_rate: float) -> tuple[float, float]:
    snr, n = check.real("snr", snr, 0, 1e30), check.integer("blocklength", blocklength, 1)
    mean, unit = capacity_and_spread(snr, n)
    return max(mean - _rate(redundancy_rate), 0.0), unit


def _rate(redundancy_rate: float) -> float:
    return check.real("redundancy_rate", redundancy_rate, 0, 100)
