"""Means over Bob's gain under independent Rayleigh fading. His SINR is φ·gain/no."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import trapezoid
from scipy.special import expit, ndtr

from ..common.checks import Array
from ..link import WiretapLink
from .decoding import margin, moments, snr_for_margin
from .gain_law import gain_law
from .numerics import integrate


def gains_above(link: WiretapLink, threshold: float, size: int) -> tuple[Array, Array]:
    """Rising nodes and weights for E[f(gain); gain > threshold]; none if that never happens.

    It is the trapezoid rule in the log-odds of the gain's quantile, which tolerates kinks in f.
    """
    law = gain_law(link)
    mass = law.tail(threshold)
    if mass < 1e-290:
        return np.empty(0), np.empty(0)
    share = expit(np.linspace(24, -24, size))
    weights = share * (1 - share)
    return law.quantile(mass * share), mass * weights / np.sum(weights)


def mean_loss(link: WiretapLink, threshold: float, error_at: Callable[[Array], Array]) -> float:
    """P(gain ≤ threshold) + E[error; gain > threshold], down to about 1e-12.

    Errors crowd just above the threshold, however rare that gain is. So the trapezoid rule takes
    even steps in the logarithm of ln(gain/threshold).
    """
    law = gain_law(link)
    low, high = max(threshold, float(law.quantile(1 - 1e-15))), float(law.quantile(1e-15))
    if low >= high:
        return 1.0
    above = np.log(high / low) * np.geomspace(1e-9, 1, 2401)
    gain = low * np.exp(above)
    errors = trapezoid(np.exp(law.log_density(gain)) * error_at(gain) * above, np.log(above))
    return min(float(law.cdf(threshold) + errors), 1.0)


def log_mass_and_error(
    link: WiretapLink, threshold: Array, snr_per_gain: Array, rate: Array, order: int
) -> tuple[Array, Array]:
    """ln P(gain > threshold) and E[error | gain > threshold] at a fixed rate, however rare that is.

    Errors are integrated with `order` nodes, from the threshold to where they become negligible.
    """
    law = gain_law(link)
    log_mass = law.log_tail(threshold)

    def integrand(u: Array) -> Array:
        gain = np.exp(u)
        z = margin(*moments(gain * snr_per_gain[..., None]), link.blocklength, rate[..., None])
        return np.exp(np.minimum(law.log_density(gain) - log_mass[..., None], 50)) * ndtr(-z)

    low = np.maximum(threshold, law.quantile(1 - 1e-10))
    safe = snr_for_margin(6.0, link.blocklength, rate) / snr_per_gain
    high = np.clip(safe, low, np.maximum(low, law.mean) + 7 * law.deviation + 16)
    return log_mass, np.minimum(integrate(integrand, np.log(low), np.log(high), order), 0.5)
