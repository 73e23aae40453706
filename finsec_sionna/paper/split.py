"""The paper's adaptive power split: Lemma 2, Theorem 7 and Algorithm 1.

They rest on the asymptotic leakage of a one-antenna Eve, and refuse any other link.
"""

import math
from typing import NamedTuple

from scipy.optimize import brentq
from scipy.special import ndtr

from ..common import checks as check
from ..link import WiretapLink, check_link
from ..theory.decoding import LN2
from .adaptive import best_rate, capacity_and_spread


class Solution(NamedTuple):
    """A power split, its rates, and the throughput that the paper's formulas give them.

    Attributes:
        power_fraction: The share φ of the power on Bob's beam.
        secrecy_rate, redundancy_rate, throughput: R_s, R_e and T, in bits per channel use.

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=500,
    ...                    max_leakage=0.2, leakage_model="asymptotic")
    >>> [round(x, 2) for x in alternating_optimization(link, gain=4.0)]
    [0.88, 3.83, 1.18, 3.81]
    """

    power_fraction: float
    secrecy_rate: float
    redundancy_rate: float
    throughput: float


def normalized_eve_threshold(link: WiretapLink, power_fraction: float) -> float:
    """ρ_e(φ) = (2^R_e − 1)/φ: the SINR that Eve exceeds with probability δ, over φ.

    The adaptive threshold on the gain is ρ_e(0)/Γ_b. For a noiseless Eve, ρ_e = Λ/(1 − φ).

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=500,
    ...                    max_leakage=0.2, leakage_model="asymptotic")
    >>> round(normalized_eve_threshold(link, 1.0), 3)
    1.609
    """
    check_null_space(link)
    return eve_threshold(link, check.real("power_fraction", power_fraction, 0, 1))[0]


def optimal_power_fraction(link: WiretapLink, gain: float, secrecy_rate: float) -> float:
    """The φ that gives Bob the best chance of decoding `secrecy_rate` at this gain (Theorem 7).

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=500,
    ...                    max_leakage=0.2, leakage_model="asymptotic")
    >>> round(optimal_power_fraction(link, gain=4.0, secrecy_rate=2.0), 3)
    0.877
    """
    check_null_space(link)
    snr, rate = _snr(link, gain), check.real("secrecy_rate", secrecy_rate, 0, 100)
    if snr <= eve_threshold(link, 0)[0]:
        threshold = eve_threshold(link, 0)[0] * link.no_bob
        raise check.InputError(f"gain must be above the threshold {threshold:.6g}, got {gain!r}")
    return _best_split(link, snr, rate)


def full_power_gain(link: WiretapLink, secrecy_rate: float) -> float:
    """The least gain at which `secrecy_rate` is feasible and φ = 1 is best (Theorem 7).

    It is `inf` unless A₁ < 1, that is, unless ρ_e(1)/(1 + ρ_e(1)) < 1/(1 + Γ_e).

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=-10, blocklength=500,
    ...                    max_leakage=0.2, leakage_model="asymptotic")
    >>> round(full_power_gain(link, 2.0), 3)
    0.364
    """
    check_null_space(link)
    rate = check.real("secrecy_rate", secrecy_rate, 0, 100)
    if top_split(link) < 1:
        return math.inf
    a, b = _terms(link, 1, rate)
    if a >= 1:
        return math.inf
    least = math.expm1(b)
    if _slope(link, 1, least, rate) >= 0:
        return least * link.no_bob
    return brentq(lambda snr: _slope(link, 1, snr, rate), least, 2 / (1 - a)) * link.no_bob


def alternating_optimization(link: WiretapLink, gain: float, tolerance: float = 1e-10) -> Solution:
    """Algorithm 1 for one block: Theorems 7 and 2 in turn, until the throughput settles.

    It stops at a relative change below `tolerance`. Below the threshold every field is 0.

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=3, snr_eve_db=0, blocklength=500,
    ...                    max_leakage=0.2, leakage_model="asymptotic")
    >>> round(alternating_optimization(link, 2.429).throughput, 4)
    1.0793
    """
    check_null_space(link)
    snr, tolerance = _snr(link, gain), check.real("tolerance", tolerance, 1e-13, 1)
    best = Solution(0.0, 0.0, 0.0, 0.0)
    if snr <= eve_threshold(link, 0)[0]:
        return best
    while True:  # the throughput is bounded, and each further round has to raise it
        phi = _best_split(link, snr, best.secrecy_rate)
        redundancy = math.log2(1 + phi * eve_threshold(link, phi)[0])
        mean, unit = capacity_and_spread(phi * snr, link.blocklength)
        room = max(mean - redundancy, 0)
        rate, before = best_rate(room, unit), best.throughput
        best = Solution(phi, rate, redundancy, rate * float(ndtr((room - rate) / unit)))
        if best.throughput - before <= tolerance * before:  # no division: `before` may be 0
            return best


def require(link: WiretapLink, **fields: object) -> None:
    """Raise unless the link has these values, which a formula of the paper assumes."""
    check_link(link)
    always = {"max_error": 0.5, "num_eves": 1, "num_bob_ant": 1, "num_secret_bits": None}
    for name, value in (always | fields).items():
        if getattr(link, name) != value:
            raise check.InputError(
                f"this formula of the paper needs {name} = {value!r}, got {getattr(link, name)!r}; "
                "`optimize` takes any link"
            )


def check_null_space(link: WiretapLink) -> None:
    require(link, num_eve_ant=1, leakage_model="asymptotic")
    check.integer("num_tx_ant", link.num_tx_ant, 2)


def noiseless_constant(link: WiretapLink) -> float:
    """Λ = (M − 1)(δ^(1/(1 − M)) − 1)."""
    return (link.num_tx_ant - 1) * math.expm1(math.log(link.max_leakage) / (1 - link.num_tx_ant))


def top_split(link: WiretapLink) -> float:
    """The highest φ worth trying: against a noiseless Eve, φ = 1 has no finite redundancy."""
    return 1.0 if link.no_eve or link.max_leakage == 1 else 1 - 1e-12


def eve_threshold(link: WiretapLink, phi: float) -> tuple[float, float]:
    """ρ_e(φ), and its derivative from Lemma 2."""
    no, nulls, depth = link.no_eve, link.num_tx_ant - 1, -math.log(link.max_leakage)
    if depth == 0:
        return 0.0, 0.0
    if no == 0:
        scale = 1 / (1 - phi) if phi < 1 else math.inf
        return noiseless_constant(link) * scale, noiseless_constant(link) * scale**2
    share = (1 - phi) / nulls
    rho = brentq(
        lambda r: r * no + nulls * math.log1p(share * r) - depth, 0, 2 * depth / no, xtol=1e-300
    )
    return rho, rho / ((1 + share * rho) * no + 1 - phi)


def _best_split(link: WiretapLink, snr: float, rate: float) -> float:
    top = top_split(link)
    if _slope(link, top, snr, rate) >= 0:
        return top
    return brentq(lambda phi: _slope(link, phi, snr, rate), 1e-30, top)


def _slope(link: WiretapLink, phi: float, snr: float, rate: float) -> float:
    """dL/dφ times the positive φ√(λ_b² − 1). At φ = 1 it is the paper's X(ρ_b)."""
    (a, b), sinr = _terms(link, phi, rate), phi * snr
    return sinr - a * (1 + sinr) - (math.log1p(sinr) - b) / (2 + sinr)


def _terms(link: WiretapLink, phi: float, rate: float) -> tuple[float, float]:
    """A_φ and B_φ."""
    rho, slope = eve_threshold(link, phi)
    return phi * (rho + phi * slope) / (1 + phi * rho), math.log1p(phi * rho) + rate * LN2


def _snr(link: WiretapLink, gain: float) -> float:
    return check.real("gain", gain, 0, 1e30) / link.no_bob
