"""The law of an MMSE eavesdropper's SINR under null-space artificial noise.

With power fraction φ and ξ = (1/φ − 1)/(M − 1), the SINR exceeds x with probability
P(Poisson(x·no/φ) + Binomial(M − 1, ξx/(1 + ξx)) < M_e). This is the paper's distribution written as
a sum of positive terms, so it keeps its relative accuracy far into the tail. Of K independent Eves
the strongest counts, and her tail is 1 − (1 − T)^K, where T is that of one.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import binom, gammaincc, gammaln, xlog1py

from ..backend.protocol import T
from ..common.checks import Array
from ..link import WiretapLink
from .numerics import root

_TINY = 1e-300


def tail(link: WiretapLink, sinr: Array, phi: Array, no: Array) -> Array:
    """P(SINR > sinr)."""
    one = _tail_of_one(link, sinr, phi, no)
    return one if link.num_eves == 1 else -np.expm1(xlog1py(link.num_eves, -one))


def _tail_of_one(link: WiretapLink, sinr: Array, phi: Array, no: Array) -> Array:
    mean = sinr * no / phi
    terms = _binomial_terms(link, _odds(link, sinr, phi))
    return np.minimum(
        sum(np.exp(log) * gammaincc(link.num_eve_ant - k, mean) for k, log in terms), 1
    )


def log_sinr_density(link: WiretapLink, sinr: Array, phi: Array, no: Array) -> Array:
    """The density of ln SINR at ln `sinr`."""
    mean, odds = sinr * no / phi, _odds(link, sinr, phi)
    log_mean, share = np.log(np.maximum(mean, _TINY)), odds / (1 + odds)
    total = np.zeros_like(mean)
    for k, log in _binomial_terms(link, odds):
        # The tail falls as the count leaves M_e − 1, by a Poisson step or a binomial one.
        j = link.num_eve_ant - 1 - k
        steps = mean + (link.num_tx_ant - 1 - k) * share
        total += np.exp(log + j * log_mean - mean - gammaln(j + 1)) * steps
    if link.num_eves == 1:
        return total
    return total * link.num_eves * (1 - _tail_of_one(link, sinr, phi, no)) ** (link.num_eves - 1)


def quantile(link: WiretapLink, probability: Array | float, phi: Array, no: Array) -> Array:
    """The SINR that is exceeded with `probability`. The SINR must be bounded."""

    def excess(u: Array, level: Array, phi: Array, no: Array) -> Array:
        return np.log(np.maximum(tail(link, phi * np.exp(u), phi, no), _TINY)) - level

    level = np.log(np.clip(probability, 1e-100, 1 - 1e-12))
    return phi * np.exp(root(excess, -80.0, 300.0, (level, phi, no)))


def is_unbounded(link: WiretapLink, phi: Array, no: Array) -> Array:
    """Whether the SINR is infinite: Eve is noiseless, and meets no interference or nulls it all."""
    return (no == 0) & ((phi == 1) | (link.num_eve_ant >= link.num_tx_ant))


def with_signal_share(sinr: T, signal_share: float) -> T:
    """The SINR left when only `signal_share` (α) of the beam's power is signal: αγ/((1 − α)γ + 1).

    It holds for Bob and for Eve, since noise along the beam arrives as the signal does.
    """
    return signal_share * sinr / ((1 - signal_share) * sinr + 1)


def noise_per_dimension(phi: T, num_tx_ant: int) -> T:
    """The power of artificial noise in each dimension of Bob's null space, if he has one."""
    return (1 - phi) * (1 / (num_tx_ant - 1) if num_tx_ant > 1 else 0.0)


def _odds(link: WiretapLink, sinr: Array, phi: Array) -> Array:
    return sinr * (1 - phi) / (phi * max(link.num_tx_ant - 1, 1))


def _binomial_terms(link: WiretapLink, odds: Array) -> Iterator[tuple[int, Array]]:
    trials = link.num_tx_ant - 1
    log_odds, log_none = np.log(np.maximum(odds, _TINY)), -trials * np.log1p(odds)
    for k in range(min(link.num_eve_ant, trials + 1)):
        yield k, np.log(binom(trials, k)) + k * log_odds + log_none
