"""The law of Bob's gain on the strongest beam, under independent Rayleigh fading.

The gain is the largest eigenvalue of hhᴴ. With one antenna at either end that is a Gamma variable.
"""

import math
from functools import cache
from typing import Protocol

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import expit, gammainc, gammaincc, gammainccinv, gammaln, log_expit, logit

from ..common.checks import Array
from ..link import WiretapLink

_RAREST = 1e-290  # below this, a tail is continued by its asymptote


class GainLaw(Protocol):
    mean: float
    deviation: float

    def tail(self, gain: Array | float) -> Array:
        """The probability of a higher gain."""

    def log_tail(self, gain: Array) -> Array:
        """The logarithm of the tail, which stays finite where the tail underflows."""

    def cdf(self, gain: Array | float) -> Array:
        """1 − `tail`, accurate down to 1e-15."""

    def log_density(self, gain: Array) -> Array:
        """The log of the density of ln gain."""

    def quantile(self, probability: Array | float) -> Array:
        """The gain that is exceeded with `probability`."""


def gain_law(link: WiretapLink) -> GainLaw:
    fewer, more = sorted((link.num_bob_ant, link.num_tx_ant))
    return _Gamma(more) if fewer == 1 else _largest_eigenvalue(fewer, more)


class _Gamma:
    def __init__(self, antennas: int) -> None:
        self.mean, self.deviation = float(antennas), math.sqrt(antennas)

    def tail(self, gain: Array | float) -> Array:
        return gammaincc(self.mean, gain)

    def cdf(self, gain: Array | float) -> Array:
        return gammainc(self.mean, gain)

    def log_tail(self, gain: Array) -> Array:
        far, mass = np.maximum(gain, 600.0), self.tail(gain)
        asymptote = self.log_density(far) - np.log(far - self.mean + 1)
        return np.where(mass > _RAREST, np.log(np.maximum(mass, _RAREST)), asymptote)

    def log_density(self, gain: Array) -> Array:
        return self.mean * np.log(gain) - gain - gammaln(self.mean)

    def quantile(self, probability: Array | float) -> Array:
        return gammainccinv(self.mean, probability)


class _LargestEigenvalue:
    """The law of a Wishart matrix's largest eigenvalue: a spline of log-odds against ln gain."""

    def __init__(self, fewer: int, more: int) -> None:
        log_gain, log_odds = _tabulate(fewer, more)
        self._ends, self._degree = (log_gain[0], log_gain[-1]), fewer + more - 2
        self._spline = make_interp_spline(log_gain, log_odds, k=5)
        self._inverse = make_interp_spline(log_odds[::-1], log_gain[::-1], k=5)
        self._slope, self._least_odds = self._spline.derivative(), log_odds[-1]
        odds = np.linspace(-20, 20, 81)
        gains, weights = self.quantile(expit(odds)), expit(odds) * expit(-odds)
        self.mean = float(np.average(gains, weights=weights))
        self.deviation = math.sqrt(np.average((gains - self.mean) ** 2, weights=weights))

    def tail(self, gain: Array | float) -> Array:
        return np.exp(self.log_tail(np.minimum(gain, 1e100)))

    def log_tail(self, gain: Array) -> Array:
        return log_expit(self._log_odds(gain))

    def cdf(self, gain: Array | float) -> Array:
        return expit(-self._log_odds(np.minimum(gain, 1e100)))

    def log_density(self, gain: Array) -> Array:
        odds, top = self._log_odds(gain), math.exp(self._ends[1])
        slope = np.maximum(gain - top, 0) - self._slope(self._within(gain))
        return log_expit(odds) + log_expit(-odds) + np.log(slope)

    def quantile(self, probability: Array | float) -> Array:
        odds = np.clip(logit(probability), self._least_odds, self._inverse.t[-1])
        return np.exp(self._inverse(odds))

    def _within(self, gain: Array) -> Array:
        return np.clip(np.log(np.maximum(gain, 1e-300)), *self._ends)

    def _log_odds(self, gain: Array) -> Array:
        top = math.exp(self._ends[1])
        beyond = np.maximum(gain, top)
        return self._spline(self._within(gain)) + self._degree * np.log(beyond / top) - beyond + top


_largest_eigenvalue = cache(_LargestEigenvalue)


def _tabulate(fewer: int, more: int) -> tuple[Array, Array]:
    """ln gain and the tail's log-odds, from where the tail is 1 − 1e-15 until it underflows.

    The usual determinant of incomplete Gamma functions cancels badly. In the basis of the
    orthonormal Laguerre functions ψ it is P(gain ≤ x) = det ∫₀ˣ ψψᵀ = det(I − ∫ₓ^∞ ψψᵀ), whose
    matrices have their eigenvalues in [0, 1]. The first form serves one tail, the second the other.
    """
    edge = (math.sqrt(fewer) + math.sqrt(more)) ** 2
    roots = np.geomspace(1e-4, 0.5, 150, endpoint=False), np.arange(0.5, edge**0.5 + 30, 0.05)
    edges = np.concatenate([[0], *roots]) ** 2
    nodes, weights = np.polynomial.legendre.leggauss(10)
    half = np.diff(edges)[:, None] / 2
    psi = _laguerre(edges[:-1, None] + half * (1 + nodes), fewer, more - fewer)
    panels = (psi * (half * weights)[:, None]) @ psi.swapaxes(1, 2)
    below = np.linalg.eigvalsh(np.cumsum(panels, axis=0)[:-1])
    above = np.linalg.eigvalsh(np.cumsum(panels[::-1], axis=0)[-2::-1])[:, ::-1]
    logs = np.where(
        below < 0.5, np.log(np.maximum(below, 1e-300)), np.log1p(-np.minimum(above, 0.5))
    )
    log_cdf = logs.sum(axis=1)
    kept = (log_cdf > math.log(1e-15)) & (log_cdf < -1e-302)
    return np.log(edges[1:-1][kept]), np.log(-np.expm1(log_cdf[kept])) - log_cdf[kept]


def _laguerre(x: Array, count: int, order: int) -> Array:
    """The first `count` orthonormal Laguerre functions of this order: [panel, function, node]."""
    functions = [0 * x, np.exp((order * np.log(x) - x - gammaln(order + 1)) / 2)]
    for k in range(count - 1):
        step = (2 * k + 1 + order - x) * functions[-1] - math.sqrt(k * (k + order)) * functions[-2]
        functions.append(step / math.sqrt((k + 1) * (k + 1 + order)))
    return np.stack(functions[1:], axis=1)
