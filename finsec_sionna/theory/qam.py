"""Mutual information and dispersion of square QAM, with uniform bits, on complex AWGN."""

from functools import cache, cached_property
from typing import cast

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import logsumexp

from ..backend import NUMPY
from ..backend.protocol import ArrayOps, T
from ..common.checks import Array
from .modulation import Qam, bits_per_symbol, pam_levels, snr_knee
from .table import Axis, Curve

_LOW_SNR = 1e-6


def qam_moments(snr: T, qam: Qam, xp: ArrayOps = NUMPY) -> tuple[T, T]:
    """Mean (bit) and variance (bit²) of the information density of one symbol."""
    if xp.NAME == "numpy":
        return cast(tuple[T, T], _exact_moments(np.asarray(snr), qam))
    return tabulated(qam).moments(snr, xp)


class _Tabulated:
    """The moments as tables, for a graph or for millions of SNRs."""

    _LOG_SNR = Axis(-28.0, 10.0, 1521)

    def __init__(self, qam: Qam) -> None:
        self._qam = qam

    def moments(self, snr: T, xp: ArrayOps = NUMPY) -> tuple[T, T]:
        xp.prepare(self, "_curves")
        log_snr, (mean, variance) = xp.log(xp.maximum(snr, 1e-30)), self._curves
        return mean(log_snr, xp), variance(log_snr, xp)

    def snr_for_capacity(self, capacity: Array) -> Array:
        """The inverse of the mean. It stops rising where the constellation is saturated."""
        log_snr, top = self._LOG_SNR.nodes, bits_per_symbol(self._qam) * (1 - 1e-6)
        means = self._curves[0](log_snr)
        rising, capacity = means < top, np.maximum(capacity, means[0])
        return np.exp(np.interp(np.log(capacity), np.log(means[rising]), log_snr[rising]))

    @cached_property
    def _curves(self) -> list[Curve]:
        both = _exact_moments(np.exp(self._LOG_SNR.nodes), self._qam)
        return [Curve(self._LOG_SNR, values) for values in both]


_TABLES: dict[Qam, _Tabulated] = {}


def tabulated(qam: Qam) -> _Tabulated:
    """A plain dictionary, since `torch.compile` would skip a function's cache."""
    return _TABLES.setdefault(qam, _Tabulated(qam))


def pam_losses(snr: float, qam: Qam, noise: Array) -> tuple[Array, Array]:
    """−ln P(sent | received) on one axis of QAM at evenly spaced `noise`, and each one's weight."""
    points = pam_levels(qam) * np.sqrt(snr)
    size = len(points)
    distance = (points[size // 2 :, None] - points)[..., None]  # the other half is its mirror image
    weights = np.tile(np.exp(-(noise**2) / 2), size // 2)
    return logsumexp(-distance * (distance / 2 + noise), axis=1).ravel(), weights / weights.sum()


def _exact_moments(snr: Array, qam: Qam) -> tuple[Array, Array]:
    spline, top = _moment_spline(qam)
    logs = spline(np.log(np.clip(snr, _LOW_SNR, top)))
    linear = np.minimum(snr, _LOW_SNR) / _LOW_SNR  # both moments are proportional to a small SNR
    mean = bits_per_symbol(qam) / (1 + np.exp(-logs[..., 0]))
    return mean * linear, np.where(snr < top, np.exp(logs[..., 1]) * linear, 0.0)


@cache
def _moment_spline(qam: Qam) -> tuple[make_interp_spline, float]:
    """Log-odds of the mean and log of the variance against log SNR, and the SNR where they end.

    A square QAM symbol is two independent PAM symbols. The variance is unconditional, as it must
    be for independent uniform symbols.
    """
    top = 40 * snr_knee(qam)  # where both are within 1e-17 of their limits
    log_snr = np.linspace(np.log(_LOW_SNR), np.log(top), 160)
    logs = []
    for snr in np.exp(log_snr):
        losses, weights = pam_losses(snr, qam, np.linspace(-13, 13, 261))
        mean_loss = weights @ losses / np.log(2)
        variance = 2 * weights @ (losses / np.log(2) - mean_loss) ** 2
        logs.append(np.log([bits_per_symbol(qam) / (2 * mean_loss) - 1, variance]))
    return make_interp_spline(log_snr, logs, k=5), top
