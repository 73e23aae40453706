"""The paper's non-adaptive throughput in closed form, and its optimum.

Bob's Q-function is linearized, so these throughputs are a little off the true ones of `optimize`.
The redundancy rate follows `link.leakage_model`.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import gammaincc, gammainccinv

from ..common import checks as check
from ..link import WiretapLink
from ..theory.decoding import LN2
from ..theory.leakage import linearization, redundancy_rate
from .split import Solution, check_null_space, eve_threshold, require, top_split


def nonadaptive_threshold(
    link: WiretapLink, secrecy_rate: float, power_fraction: float = 1.0
) -> float:
    """μ = (2^(R_s + R_e) − 1)/(φΓ_b). The paper's multi-antenna form lacks the "− 1".

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=500,
    ...                    max_leakage=0.2, leakage_model="asymptotic")
    >>> round(nonadaptive_threshold(link, 2.0, 0.8), 3)
    0.915
    """
    return ramp(link, *setting(link, secrecy_rate, power_fraction))[0]


def nonadaptive_throughput(
    link: WiretapLink, secrecy_rate: float, power_fraction: float = 1.0
) -> float:
    """T = R_s·(Γ̄(M, ϱ₁) + ΔΓ/(ϱ₂ − ϱ₁))/2, where ϱ₁ and ϱ₂ are the gains at which the ramp
    that stands for Bob's Q-function is ½ and 0.

    With one antenna it is the paper's R_s·(1 + Y)·exp(−θ²/Γ_b)/2.

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=500,
    ...                    max_leakage=0.2, leakage_model="asymptotic")
    >>> round(nonadaptive_throughput(link, 2.0, 0.8), 3)
    1.97
    """
    return _throughput(link, *setting(link, secrecy_rate, power_fraction))


def nonadaptive_secrecy_rate(link: WiretapLink, power_fraction: float = 1.0) -> float:
    """The R_s that maximizes `nonadaptive_throughput`: for M = 1, the root of G (Theorem 4).

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=500,
    ...                    max_leakage=0.2, leakage_model="asymptotic")
    >>> round(nonadaptive_secrecy_rate(link, 0.8), 3)
    3.053
    """
    _, phi, redundancy = setting(link, 0, power_fraction)
    return _best_rate(link, phi, redundancy)


def nonadaptive_power_fraction(link: WiretapLink, secrecy_rate: float) -> float:
    """The φ that maximizes `nonadaptive_throughput`, for the links of Theorem 7.

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=500,
    ...                    max_leakage=0.2, leakage_model="asymptotic")
    >>> round(nonadaptive_power_fraction(link, 2.0), 3)
    0.83
    """
    check_null_space(link)
    rate = check.real("secrecy_rate", secrecy_rate, 1e-9, 100)
    return _peak(lambda phi: _throughput(link, rate, phi, _redundancy(link, phi)), top_split(link))


def nonadaptive_optimum(link: WiretapLink) -> Solution:
    """The peak of `nonadaptive_throughput`, for one antenna or for the links of Theorem 7.

    >>> link = WiretapLink(num_tx_ant=1, snr_bob_db=10, snr_eve_db=0, blocklength=500,
    ...                    max_leakage=0.2, leakage_model="linearized")
    >>> round(nonadaptive_optimum(link).secrecy_rate, 2)
    1.69
    """

    def solve(phi: float, redundancy: float) -> Solution:
        rate = _best_rate(link, phi, redundancy)
        return Solution(phi, rate, redundancy, _throughput(link, rate, phi, redundancy))

    require(link)
    if link.num_tx_ant == 1:
        return solve(*setting(link, 0, 1)[1:])
    check_null_space(link)
    phi = _peak(lambda phi: solve(phi, _redundancy(link, phi)).throughput, top_split(link))
    return solve(phi, _redundancy(link, phi))


def setting(
    link: WiretapLink, secrecy_rate: float, power_fraction: float
) -> tuple[float, float, float]:
    """R_s and φ, checked, and the R_e that goes with them."""
    require(link)
    phi = check.real("power_fraction", power_fraction, 1e-9, 1)
    return check.real("secrecy_rate", secrecy_rate, 0, 100), phi, float(redundancy_rate(link, phi))


def ramp(link: WiretapLink, rate: float, phi: float, redundancy: float) -> tuple[float, float]:
    """ϱ₁ and ϱ₂."""
    centre, half = linearization(link.blocklength, rate + redundancy)
    return float(centre * link.no_bob / phi), float((centre + half) * link.no_bob / phi)


def _throughput(link: WiretapLink, rate: float, phi: float, redundancy: float) -> float:
    if rate == 0 or redundancy == math.inf:
        return 0.0
    low, high = ramp(link, rate, phi, redundancy)
    orders = np.arange(1, link.num_tx_ant + 1)
    tails = gammaincc(orders, low)
    # ΔΓ/(ϱ₂ − ϱ₁) is the mean of Γ̄(M, ·) over the ramp; on a very short one ΔΓ is all rounding.
    if high - low < 1e-5:
        return float(rate * (tails[-1] + gammaincc(link.num_tx_ant, (low + high) / 2)) / 2)
    return float(rate * (tails[-1] + np.sum(tails - gammaincc(orders, high)) / (high - low)) / 2)


def _best_rate(link: WiretapLink, phi: float, redundancy: float) -> float:
    if redundancy == math.inf:
        return 0.0
    top_gain = ramp(link, 0, phi, redundancy)[0] + gammainccinv(link.num_tx_ant, 1e-3)
    top = math.log1p(phi * top_gain / link.no_bob) / LN2 - redundancy
    return _peak(lambda rate: _throughput(link, rate, phi, redundancy), top)


def _redundancy(link: WiretapLink, phi: float) -> float:
    return math.log1p(phi * eve_threshold(link, phi)[0]) / LN2


def _peak(f: Callable[[float], float], top: float) -> float:
    """The peak in (0, top] of a function that rises and then falls, but may underflow to 0."""
    grid = np.linspace(0, top, 17)
    best = 1 + int(np.argmax([f(x) for x in grid[1:]]))
    bounds = grid[best - 1], grid[min(best + 1, 16)]
    found = minimize_scalar(lambda x: -f(x), bounds=bounds, options={"xatol": 1e-9 * top})
    return top if f(top) > -found.fun else float(found.x)
