"""The paper's limits for a high SNR and for a noiseless Eve."""

import math

from scipy.special import wrightomega

from ..common import checks as check
from ..link import WiretapLink
from ..theory.decoding import LN2
from .nonadaptive import ramp, setting
from .split import check_null_space, noiseless_constant, require


def lambert_secrecy_rate(link: WiretapLink, expanded: bool = False) -> float:
    """The one-antenna non-adaptive R_s ≈ log₂e·W₀(Γ_b·2^(−R_e)) at a high SNR (Corollary 4).

    With `expanded`, W₀(x) is replaced by ln x − ln ln x. The paper prints σ_b² for Γ_b.

    >>> link = WiretapLink(num_tx_ant=1, snr_bob_db=30, snr_eve_db=0, blocklength=500,
    ...                    max_leakage=0.2, leakage_model="linearized")
    >>> round(lambert_secrecy_rate(link), 3)
    6.424
    """
    require(link, num_tx_ant=1)
    log_x = -math.log(link.no_bob) - setting(link, 0, 1)[2] * LN2
    if expanded and log_x < 1:
        raise check.InputError(f"the expansion needs Γ_b·2^(−R_e) ≥ e, got {math.exp(log_x):.4g}")
    return (log_x - math.log(log_x) if expanded else float(wrightomega(log_x))) / LN2


def noiseless_power_fraction(link: WiretapLink) -> float:
    """φ = 1/(√Λ + 1) with Λ = (M − 1)(δ^(1/(1 − M)) − 1).

    Both schemes tend to it against a noiseless Eve as Bob's SNR grows (Corollary 5).

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=float("inf"), blocklength=500,
    ...                    max_leakage=0.2, leakage_model="asymptotic")
    >>> round(noiseless_power_fraction(link), 3)
    0.407
    """
    check_null_space(link)
    return 1 / (math.sqrt(noiseless_constant(link)) + 1)


def high_snr_secrecy_rate(link: WiretapLink) -> float:
    """The non-adaptive R_s ≈ (W₀(2e·M!·Γ_b^M/(√Λ + 1)^(2M)) − 1)/(M ln 2) against a noiseless Eve.

    This is the printed formula, a rough guide only: it comes from the uncorrected Proposition 1.

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=30, snr_eve_db=float("inf"), blocklength=500,
    ...                    max_leakage=0.2, leakage_model="asymptotic")
    >>> round(high_snr_secrecy_rate(link), 3)
    7.647
    """
    m, phi = link.num_tx_ant, noiseless_power_fraction(link)
    log_x = 1 + LN2 + math.lgamma(m + 1) + m * math.log(phi**2 / link.no_bob)
    return max(float(wrightomega(log_x)) - 1, 0.0) / (m * LN2)


def high_snr_throughput(
    link: WiretapLink, secrecy_rate: float, power_fraction: float = 1.0
) -> float:
    """`nonadaptive_throughput` as Γ_b grows (Proposition 1, corrected).

    The loss is half ϱ₁^M/M! plus half the mean of ϱ^M/M! over [ϱ₁, ϱ₂]. The paper prints the first
    half alone, which is less than the outage. For long blocks the sum tends to ϱ₁^M/M!.

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=20, snr_eve_db=0, blocklength=500,
    ...                    max_leakage=0.2, leakage_model="asymptotic")
    >>> round(high_snr_throughput(link, 3.0, 0.8), 3)
    3.0
    """
    rate, phi, redundancy = setting(link, secrecy_rate, power_fraction)
    (low, high), m = ramp(link, rate, phi, redundancy), link.num_tx_ant
    if not high < 1:
        raise check.InputError(
            f"snr_bob_db must give ϱ₂ < 1, got {link.snr_bob_db:g} and ϱ₂ = {high:.4g}"
        )
    mean = sum(low**k * high ** (m - k) for k in range(m + 1)) / (m + 1)
    return rate * (1 - (low**m + mean) / 2 * math.exp(-math.lgamma(m + 1)))
