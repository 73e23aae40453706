"""The proven bound on what Eve learns at a known SINR. docs/concepts/secrecy.md proves it.

With ι the information density of a block, r = k_r·ln 2 and D(t) = E[e^{−|ι − t|}], the bound is the
least value over t of E[(1 − e^{t − ι})⁺] + ½·√(e^{t − r}·D(t)). Its derivative vanishes only where

    r = t − ln 4D(t), and there the bound is B(t) = E[min(1, e^{ι − t})].

So t traces the whole curve of the bound against r, and nothing has to be searched. B and D are
inverse Laplace transforms of ι's moment function times 1/(s(1 − s)) and 2/(1 − s²).
Eve is also given the `second_channel`.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage
from scipy.interpolate import CubicHermiteSpline

from ..common import checks as check
from ..common.checks import Array
from ..link import check_spread
from .decoding import LN2, check_modulation, check_snr
from .information_density import (
    cumulants,
    mean_and_variance,
    second_channel,
    snr_at,
    snr_position,
)
from .modulation import Modulation, snr_knee
from .numerics import in_chunks, root
from .subcarrier_bound import spread_bound
from .table import Axis

FLOOR = 1e-20  # a smaller bound is rounded up to this
_MAX_BLOCKLENGTH = 1e6
_FAINT = 1e-4  # nats in a block that no longer change the shape of the curve
_CERTAIN = 3e-5  # a bound this close to 1 is rounded up to it
_ROW_STEP = 0.2
_COLUMNS = Axis(-6.0, 7.75, 551)  # asinh of r, in deviations of ι from where the bound leaves 1
_FIRST_COLUMN = -5.9  # that is read; the spline is bent nearer to the edge


def secrecy_bound(
    snr: ArrayLike,
    blocklength: ArrayLike,
    redundancy_rate: ArrayLike,
    num_bits_per_symbol: Modulation = None,
    axis: int | None = None,
) -> Array:
    """A proven upper bound on the total variation distance between Eve's view and the secret.

    The distance is that between what she sees given the secret and what she sees without it, for
    a random Toeplitz hash and scrambler in front of any code. The manual's page "Proven secrecy"
    has the conditions. The first three arguments broadcast. The result errs upward by 2% at most,
    and lies from 1e-20 to 1. Each new blocklength builds a table, in a fraction of a second.

    Args:
        snr: Eve's linear SINR, from 0 to `inf`.
        blocklength: Complex symbols n in a block, 1 to 1e6.
        redundancy_rate: Random bits per symbol, k_r/n.
        num_bits_per_symbol: As for `capacity`.
        axis: An axis of `snr` over which the block is spread evenly, such as the subcarriers. Its
            length has to divide n, and the other arguments broadcast with the remaining axes. For
            the modes of S streams, with Gaussian input only, give S·n symbols and an S-th of the
            rate.

    >>> round(float(secrecy_bound(1.0, 100, 1.3)), 3)
    0.045
    >>> round(float(secrecy_bound([0.0, 3.0], 100, 1.3, axis=0)), 3)
    0.028
    """
    return checked_bound(distance_at, snr, blocklength, redundancy_rate, num_bits_per_symbol, axis)


def checked_bound(
    bound: Callable[[Array, int, Array, Modulation], Array],
    snr: ArrayLike,
    blocklength: ArrayLike,
    redundancy_rate: ArrayLike,
    num_bits_per_symbol: Modulation,
    axis: int | None,
) -> Array:
    """A `bound` for SINRs [B, F] and one blocklength, applied to the arguments of a user."""
    modulation = check_modulation(num_bits_per_symbol)
    sinr = check_snr(snr)
    lengths = check.real_array("blocklength", blocklength)
    distinct = [check.integer("blocklength", n, 1, _MAX_BLOCKLENGTH) for n in np.unique(lengths)]
    rate = check.array("redundancy_rate", redundancy_rate)
    if axis is None:
        sinr = sinr[..., None]
    else:
        name = f"axis, for snr of shape {list(sinr.shape)},"
        sinr = np.moveaxis(sinr, check.integer(name, axis, -sinr.ndim, sinr.ndim - 1), -1)
    width = sinr.shape[-1]
    for n in distinct:
        check_spread(n, width)
    _, lengths, rate = check.broadcast(snr=sinr[..., 0], blocklength=lengths, redundancy_rate=rate)
    sinr, result = np.broadcast_to(sinr, (*rate.shape, width)), np.empty(rate.shape)
    for n in distinct:
        mine = lengths == n
        result[mine] = bound(sinr[mine], n, rate[mine], modulation)
    return result[()]


def distance_at(
    sinr: Array, blocklength: int, rate: Array, modulation: Modulation, floor: float = FLOOR
) -> Array:
    """`secrecy_bound` for SINRs [..., F], unchecked. Below `floor` it may be loose."""
    if sinr.shape[-1] == 1:
        return bound_at(sinr[..., 0], blocklength, rate, modulation)
    return np.maximum(spread_bound(sinr, blocklength, rate, modulation, floor), FLOOR)


def bound_at(sinr: Array, blocklength: int, rate: Array, num_bits_per_symbol: Modulation) -> Array:
    """`secrecy_bound`, unchecked. The rate may be negative: the bound is 1 from −2/n down."""
    return in_chunks(_table(blocklength, num_bits_per_symbol), sinr, rate, size=16384)


def rate_for_bound(
    sinr: Array, blocklength: int, bound: float, num_bits_per_symbol: Modulation
) -> Array:
    """The rate at which `bound_at` a finite SINR falls to `bound`, which lies in (FLOOR, 1)."""
    mean, variance = mean_and_variance(sinr, blocklength, num_bits_per_symbol)
    high = (mean + 12 * np.sqrt(variance) + 200) / (blocklength * LN2)

    def excess(rate: Array, sinr: Array) -> Array:
        return np.log(bound_at(sinr, blocklength, rate, num_bits_per_symbol) / bound)

    return root(excess, -3 / blocklength, high, (sinr,))


class BoundTable:
    """A bicubic spline of the bound's logarithm, in coordinates in which it changes slowly.

    Another bound that t traces overrides `OFFSET`, `kernels`, `row` and the call.

    Attributes:
        OFFSET: What a column adds to r − mean.
    """

    OFFSET = 2 * LN2

    def __init__(self, blocklength: int, num_bits_per_symbol: Modulation) -> None:
        self._code = blocklength, num_bits_per_symbol
        self._least_snr = _FAINT / blocklength
        self._knee = snr_knee(num_bits_per_symbol)
        self._top_snr = -self._knee * math.log(self._least_snr) if num_bits_per_symbol else 1e6
        low, high = snr_position(np.array([self._least_snr, self._top_snr]), self._knee)
        self._rows = Axis(low, high, math.ceil((high - low) / _ROW_STEP) + 1)
        snrs = snr_at(self._rows.nodes, self._knee)
        logs = [self._row_at(snr) for snr in snrs]
        self._spline = ndimage.spline_filter(np.array(logs), mode="mirror")

    def __call__(self, sinr: Array, rate: Array) -> Array:
        log, _ = self.log_bound(sinr, rate)
        bound = np.where(log > -_CERTAIN, 1.0, np.maximum(np.exp(log), FLOOR))
        return bound if self._code[1] else np.where(sinr == np.inf, 1.0, bound)

    def log_bound(self, sinr: Array, rate: Array) -> tuple[Array, Array]:
        """The spline's value, and the nats by which the redundancy lies below its first column."""
        blocklength, modulation = self._code
        snr = np.clip(sinr, self._least_snr, self._top_snr if modulation else np.finfo(float).max)
        mean, variance = mean_and_variance(snr, *self._code)
        excess = np.minimum(rate, 1e6) * (blocklength * LN2) - mean + self.OFFSET
        deviation = _deviation(variance)
        row = snr_position(np.minimum(snr, self._top_snr), self._knee)
        column = np.maximum(np.arcsinh(excess / deviation), _FIRST_COLUMN)
        where = [self._rows.position(row), _COLUMNS.position(column)]
        log = ndimage.map_coordinates(self._spline, where, mode="mirror", prefilter=False)
        return log, np.maximum(math.sinh(_FIRST_COLUMN) * deviation - excess, 0)

    @staticmethod
    def kernels(s: Array) -> Array:
        """What turns the moment function of ι into the transforms of B and D."""
        return np.stack([1 / s, 2 / (1 + s)]) / (1 - s)

    @staticmethod
    def row(t: Array, transforms: Array, scale: Array, nodes: Array) -> Array:
        """The log of the bound at the `nodes` of r − mean + `OFFSET`, from what `_curve` gives."""
        bound, closeness = transforms
        # Beyond both ends rounding takes over.
        end = np.argmax(bound < FLOOR / 1000)
        unresolved = (bound > 1 - _CERTAIN / 3) | (closeness <= 0)
        start = np.max(np.flatnonzero(unresolved[:end]), initial=-1) + 1
        t, bound, closeness = t[start:end], bound[start:end], closeness[start:end]
        r, slope = t - np.log(closeness), -closeness / (2 * bound)  # r − mean + ln 4, d ln B/dr
        rising = np.diff(np.maximum.accumulate(r), prepend=-np.inf) > 0
        spline = CubicHermiteSpline(r[rising], np.log(bound[rising]), slope[rising])
        logs = spline(np.clip(nodes, r[0], r[-1])) + slope[-1] * np.maximum(nodes - r[-1], 0)
        return np.where(nodes < r[0], 0.0, logs)

    def _row_at(self, snr: float) -> Array:
        deviation, *_ = _log_moments(snr, *self._code)
        return self.row(
            *_curve(snr, *self._code, self.kernels), np.sinh(_COLUMNS.nodes) * deviation
        )


_table = lru_cache(maxsize=64)(BoundTable)


def _deviation(variance: Array) -> Array:
    return np.sqrt(variance + second_channel(variance))


def _curve(
    snr: float, blocklength: int, modulation: Modulation, kernels: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """t − mean on an even grid, the two transforms there, and Chernoff's bound as their scale."""
    deviation, period, s, logs = _log_moments(snr, blocklength, modulation)
    first, peak = -7 * deviation - 13, logs[:, :1].real
    size = fft.next_fast_len(max(2 * s.shape[1] + 2, 1024), real=True)
    t = first + period / size * np.arange(size)
    spectrum = np.exp(logs - peak - 1j * s.imag * first) * kernels(s)
    log_scale = peak - s[:, :1].real * t  # Chernoff's bound, to which rounding is proportional
    both = fft.irfft(spectrum.conj(), size) * (size / period * np.exp(log_scale))
    best = np.where(log_scale[0] < log_scale[1], both[:, 0], both[:, 1])
    return t, best, np.exp(log_scale.min(axis=0))


@lru_cache(maxsize=2048)  # the rows of some tables, so that the table of another bound is cheap
def _log_moments(
    snr: float, blocklength: int, modulation: Modulation
) -> tuple[float, float, Array, Array]:
    """The deviation of ι, the period in t, two contours s, and ln E[e^{s(ι − mean)}]."""
    variance = mean_and_variance(np.array(snr), blocklength, modulation)[1]
    extra, deviation = float(second_channel(variance)), float(_deviation(variance))
    period = 40 * deviation + 110
    step = 2 * math.pi / period
    # One contour for the bulk of ι and one for its tail keep the relative accuracy in both.
    tilts = np.minimum([0.25, 0.75], np.array([1, 6]) / deviation)
    log_moments = cumulants(snr, blocklength, modulation)
    most = math.ceil(6.5 / math.sqrt(extra) / step)  # the second channel damps all beyond
    for count in (min(81, most), min(324, most), most):
        s = tilts[:, None] + 1j * step * np.arange(count)
        logs = log_moments(tilts, step, count) + extra / 2 * s * (1 + s)
        if np.max(logs[:, -count // 8 :].real - logs[:, :1].real) < -30:
            break
    return deviation, period, s, logs
