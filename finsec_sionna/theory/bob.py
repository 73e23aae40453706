"""Bob's side: his gain ‖h‖² is Gamma(M, 1), and his SINR is φ·gain/no."""

import numpy as np
from scipy.special import expit, gammaincc, gammainccinv, gammaincinv, gammaln, ndtr

from ..common.checks import Array
from ..link import WiretapLink
from .decoding import margin, moments, snr_for_margin
from .numerics import integrate


def gain_tail(num_tx_ant: int | Array, gain: Array | float) -> Array:
    """P(‖h‖² > gain)."""
    return gammaincc(num_tx_ant, gain)


def gains_above(num_tx_ant: int, threshold: float, size: int) -> tuple[Array, Array]:
    """Rising nodes and weights for E[f(gain); gain > threshold]; none if that never happens.

    It is the trapezoid rule in the log-odds of the gain's quantile, which tolerates kinks in f.
    """
    mass = gain_tail(num_tx_ant, threshold)
    if mass < 1e-290:
        return np.empty(0), np.empty(0)
    share = expit(np.linspace(24, -24, size))
    weights = share * (1 - share)
    return gain_quantile(num_tx_ant, mass * share), mass * weights / np.sum(weights)


def gain_quantile(num_tx_ant: int, probability: Array | float) -> Array:
    """The gain that is exceeded with `probability`."""
    return gammainccinv(num_tx_ant, probability)


def log_mean_success(
    link: WiretapLink, threshold: Array, snr_per_gain: Array, rate: Array, order: int
) -> Array:
    """ln E[success; gain > threshold] at a fixed rate, finite however rare a transmission is.

    Errors are integrated with `order` nodes, from the threshold to where they become negligible.
    """
    m = link.num_tx_ant
    far = np.maximum(threshold, 600.0)  # where the tail underflows, its asymptote takes over
    asymptote = _log_density(m, far) - np.log(far - m + 1)
    mass = gain_tail(m, threshold)
    log_mass = np.where(mass > 1e-290, np.log(np.maximum(mass, 1e-290)), asymptote)

    def integrand(u: Array) -> Array:
        gain = np.exp(u)
        z = margin(*moments(gain * snr_per_gain[..., None]), link.blocklength, rate[..., None])
        return np.exp(np.minimum(_log_density(m, gain) - log_mass[..., None], 50)) * ndtr(-z)

    low = np.maximum(threshold, gammaincinv(m, 1e-10))
    safe = snr_for_margin(6.0, link.blocklength, rate) / snr_per_gain
    high = np.clip(safe, low, np.maximum(low, m) + 7 * np.sqrt(m) + 16)
    error = integrate(integrand, np.log(low), np.log(high), order)
    return log_mass + np.log1p(-np.minimum(error, 0.5))


def _log_density(m: int, gain: Array) -> Array:
    """The log of the density of ln gain."""
    return m * np.log(gain) - gain - gammaln(m)
