"""The information that a user's own constellation carries, by Gauss–Hermite quadrature."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from ..common.checks import Array
from .decoding import margin, moments, spread
from .modulation import Points, bits_per_symbol, label_bits

_NODES, _NODE_WEIGHTS = np.polynomial.hermite.hermgauss(10)
_NOISE = np.add.outer(_NODES, 1j * _NODES).ravel()
_WEIGHTS = np.outer(_NODE_WEIGHTS, _NODE_WEIGHTS).ravel() / np.pi
_SNRS = np.geomspace(0.03, 30, 16)  # where the two kinds of input differ most


def information_of_bits(points: Points, snr: float) -> float:
    """Σ over the bits of E[log₂(2·P(bit | y))], which is what bitwise demapping gets."""
    bits = label_bits(bits_per_symbol(points))
    sums = [
        np.log2(2 * (bits == label).T @ posteriors).sum(axis=0)
        for label, posteriors in zip(bits, _posteriors(points, snr), strict=True)
    ]
    return float(np.mean(sums, axis=0) @ _WEIGHTS)


def leakage_excess(points: Points, blocklength: int, leakage: float) -> float:
    """The most that Eve's decoding probability exceeds `leakage`, as a factor, at any fixed SINR.

    The rate is the one that gives `leakage` for Gaussian input. No constellation has a higher
    capacity than that input, but points of uneven power can have a larger dispersion.
    """
    capacity, dispersion = moments(_SNRS)
    rate = capacity - ndtri(leakage) * spread(dispersion, blocklength)
    mean, variance = _moments(points)
    return float(ndtr(margin(mean, variance, blocklength, rate)).max() / leakage)


@cache
def _moments(points: Points) -> tuple[Array, Array]:
    """The capacity and the dispersion of the points at each of `_SNRS`."""
    posteriors = [[p[sent] for sent, p in enumerate(_posteriors(points, snr))] for snr in _SNRS]
    density = bits_per_symbol(points) + np.log2(posteriors)  # [snr, sent, noise]
    mean = (density @ _WEIGHTS).mean(axis=1)
    return mean, ((density - mean[:, None, None]) ** 2 @ _WEIGHTS).mean(axis=1)


def _posteriors(points: Points, snr: float) -> Iterator[Array]:
    """For each point that is sent: the probability [point, noise] of every point, given y."""
    x = np.sqrt(snr) * points.values
    for sent in x:
        likelihoods = np.exp(-np.minimum(np.abs((sent - x)[:, None] + _NOISE) ** 2, 100))
        yield likelihoods / likelihoods.sum(axis=0)
