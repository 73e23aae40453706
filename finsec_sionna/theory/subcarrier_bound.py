"""The bound of `secrecy_bound` for a block whose symbols meet different SINRs.

There are too many such blocks for a table, so each is computed by itself. The subcarriers are
independent given the channel, so the moment function of ι is the product of theirs. Both terms of
the bound, A(t) = E[(1 − e^{t − ι})⁺] and D(t), are integrals of it along Re s = tilt.

Every step errs upward. Any t gives a bound, and a few iterations find the best. The trapezoid rule
adds shifted copies of A and D, which are positive. `_ALLOWANCE` covers rounding and the cut tail.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from ..backend import NUMPY
from ..common.checks import Array
from .decoding import LN2
from .information_density import (
    Cumulants,
    cumulants,
    mean_and_variance,
    second_channel,
    snr_at,
    snr_position,
)
from .modulation import Modulation, Qam, snr_knee
from .table import Axis

_TILTS = 2.0, 7.0  # over the deviation of ι: one for its bulk, and one for its tail
_MOST_TILT = 0.75
_FADED, _ALLOWANCE = 1e-11, 1e-9  # of the integrand's peak
_ITERATIONS = 5
_QAM_SNRS = Axis(-28.0, 23.0, 409)  # `snr_position`; beyond them, 1e6 symbols change by 1e-4 nats
_ENTRIES_AT_A_TIME = 2**16
_FACTORS_AT_A_TIME = 32  # whose product stays within double precision


def spread_bound(
    sinr: Array, blocklength: int, rate: Array, modulation: Modulation, floor: float
) -> Array:
    """The proven bound for SINRs [..., F] and a `rate` [...]. Below `floor` it may be loose."""
    bound = by_contours(Contours, sinr, blocklength, rate, modulation, floor)
    is_unbounded = (sinr == np.inf).any(axis=-1) & (modulation is None)
    return np.where(is_unbounded, 1.0, np.minimum(bound * (1 + 1e-4), 1))


def by_contours(
    kind: type["Contours"],
    sinr: Array,
    blocklength: int,
    rate: Array,
    modulation: Modulation,
    floor: float,
) -> Array:
    """The bound that this `kind` of contours gives. An infinite SINR counts as a very high one."""
    shape = sinr.shape[:-1]
    sinr = sinr.reshape(-1, sinr.shape[-1]).astype(float)
    rate = np.broadcast_to(rate, shape).ravel()
    limits = snr_at(_QAM_SNRS.nodes[[0, -1]], snr_knee(modulation)) if modulation else (0, 1e300)
    sinr, repeats = np.clip(sinr, *limits), blocklength // sinr.shape[1]
    mean, variance = (x.sum(axis=1) for x in mean_and_variance(sinr, repeats, modulation))
    extra = second_channel(variance)
    excess = np.minimum(rate, 1e6) * (blocklength * LN2) - mean

    bound = np.empty(len(sinr))
    # Blocks of a like deviation share a contour.
    octaves = np.ceil(np.log2(variance + extra)) / 2
    for octave in np.unique(octaves):
        rows = np.flatnonzero(octaves == octave)
        contours = kind(2.0**octave, repeats, modulation)
        bound[rows] = contours.at_any_excess(sinr[rows], extra[rows], excess[rows], floor)
    return bound.reshape(shape)


class Contours:
    """The nodes s = tilt + i·step·k for blocks in which ι has up to this `deviation`.

    Another bound overrides `at_any_excess`, `_log_chernoff` and `_integrate`.
    """

    def __init__(self, deviation: float, repeats: int, modulation: Modulation) -> None:
        self._deviation, self._repeats, self._modulation = deviation, repeats, modulation
        self._step = 2 * math.pi / (12 * deviation + 80)
        self._tilts = sorted({min(tilt / deviation, _MOST_TILT) for tilt in _TILTS})

    def at_any_excess(self, sinr: Array, extra: Array, excess: Array, floor: float) -> Array:
        """`bound`, also where the redundancy lies too far below the mean of ι for the contours."""
        bound, is_open = np.ones(len(sinr)), excess > -4 * self._deviation - 10
        bound[is_open] = self.bound(sinr[is_open], extra[is_open], excess[is_open], floor)
        return bound

    def bound(self, sinr: Array, extra: Array, excess: Array, floor: float) -> Array:
        """`excess` is r − mean, and `extra` the variance of the second channel."""
        peaks = [self._log_moments(sinr, extra, tilt, 1)[:, 0].real for tilt in self._tilts]
        tilts = np.array(self._tilts)[:, None]
        chernoff = self._log_chernoff(np.array(peaks), tilts, excess)
        bound, best = np.exp(chernoff.min(axis=0)), chernoff.argmin(axis=0)
        for index, tilt in enumerate(self._tilts):
            rows = np.flatnonzero((best == index) & (bound > floor))
            count = math.ceil(8 / self._deviation / self._step)
            while len(rows):  # until the integrand has faded, which the second channel ensures
                parts = np.array_split(rows, math.ceil(len(rows) * count / _ENTRIES_AT_A_TIME))
                unfinished = []
                for part in filter(len, parts):
                    logs = self._log_moments(sinr[part], extra[part], tilt, count)
                    ends = logs.real[:, -count // 8 :].max(axis=1) - logs.real[:, 0]
                    done = ends < math.log(_FADED)
                    bound[part[done]] = self._integrate(logs[done], tilt, excess[part[done]])
                    unfinished.append(part[~done])
                rows, count = np.concatenate(unfinished), math.ceil(1.6 * count)
        return bound

    def _log_chernoff(self, peaks: Array, tilts: Array, excess: Array) -> Array:
        """The log of a rough bound [tilt, block], which needs the moments at the tilts alone."""
        return LN2 + (peaks - tilts * (excess + 2 * LN2)) / (1 + tilts)

    def _log_moments(self, sinr: Array, extra: Array, tilt: float, count: int) -> Array:
        """ln E[e^{s(ι − mean)}] at the first `count` nodes: [block, node]."""
        s = tilt + 1j * self._step * np.arange(count)
        logs = extra[:, None] / 2 * s * (1 + s)
        table = (
            _qam_moments(self._modulation, tilt, self._step, count) if self._modulation else None
        )
        for start in range(0, sinr.shape[1], _FACTORS_AT_A_TIME):
            product = np.ones_like(logs)
            for snr in sinr.T[start : start + _FACTORS_AT_A_TIME]:
                if table is None:
                    product *= 1 - (snr / (1 + snr))[:, None] * s**2  # its inverse; see `cumulants`
                else:
                    taps = _QAM_SNRS.taps(snr_position(snr, snr_knee(self._modulation)), NUMPY)
                    product *= sum(table[i] * np.asarray(weight)[:, None] for i, weight in taps)
            # The power is a whole number, so the branch of the logarithm is no matter.
            logs += (-self._repeats if table is None else self._repeats) * np.log(product + 1e-300)
        return logs

    def _transform(
        self, logs: Array, tilt: float
    ) -> tuple[Array, Array, Callable[[Array, Array], Array]]:
        """The nodes s, each block's peak, and the inverse transform for a kernel at each block's t.

        The last is the log of the integral, divided by Chernoff's factor e^{peak − tilt·t}.
        """
        peak = logs[:, 0].real
        moments = np.exp(logs - peak[:, None]).T * (self._step / math.pi)
        moments[0] /= 2

        def log_integral(kernel: Array, t: Array) -> Array:
            terms = moments * kernel[:, None]
            total = np.polynomial.polynomial.polyval(np.exp(-1j * self._step * t), terms, False)
            return np.log(np.maximum(total.real, 0) + _ALLOWANCE * terms[0].real)

        return tilt + 1j * self._step * np.arange(logs.shape[1]), peak, log_integral

    def _integrate(self, logs: Array, tilt: float, excess: Array) -> Array:
        s, peak, log_integral = self._transform(logs, tilt)
        for_a, for_d = 1 / (s * (1 + s)), 2 / (1 - s * s)
        log_d = np.full(len(peak), -math.log1p(self._deviation))
        for _ in range(_ITERATIONS):  # toward r = t − ln 4D(t)
            t = (excess + 2 * LN2 + peak + log_d) / (1 + tilt)
            log_d = log_integral(for_d, t)
        chernoff = peak - tilt * t
        both = chernoff + log_integral(for_a, t), (t - excess + chernoff + log_d) / 2 - LN2
        return np.exp(np.minimum(np.logaddexp(*both), 0))


@lru_cache(maxsize=128)
def _qam_moments(modulation: Qam, tilt: float, step: float, count: int) -> Array:
    """E[e^{s(ι − mean)}] of one symbol: [SNR, node]."""
    laws = _qam_laws(modulation)
    return np.exp([law(np.array([tilt]), step, count)[0] for law in laws])


@cache
def _qam_laws(modulation: Qam) -> list[Cumulants]:
    snrs = snr_at(_QAM_SNRS.nodes, snr_knee(modulation))
    return [cumulants(snr, 1, modulation) for snr in snrs]
