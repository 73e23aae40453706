"""The proven bound on the bits that Eve learns. docs/concepts/secrecy.md proves it.

With ι the information density of a block in nats, r = k_r·ln 2, G(t) = E[(ι − t)⁺] and
A(t) = E[(1 − e^{t − ι})⁺], the bound is the least value over t of e^{t − r} + G(t) − A(t). Its
derivative vanishes where

    r = t − ln A(t), and there the bound is G(t).

So t traces the whole curve, as it does for the bound on the total variation, and the same numerical
methods serve. G and A are inverse Laplace transforms of ι's moment function times 1/s² and
1/(s(1 + s)).
"""

import math
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicHermiteSpline

from ..common.checks import Array
from ..link import WiretapLink
from . import eve
from .decoding import LN2
from .modulation import Modulation
from .numerics import bisect, in_chunks, integrate
from .secrecy_bound import FLOOR, BoundTable, checked_bound
from .subcarrier_bound import Contours, by_contours

_MARGIN = 1.001  # covers the interpolation where the second channel is a tiny share of the bound
_RESOLVED = 1e-10  # of Chernoff's bound; rounding spoils a transform that is smaller
_ORDER = 64  # quadrature nodes for each of four ranges of Eve's SINR


def leaked_bits_bound(
    snr: ArrayLike,
    blocklength: ArrayLike,
    redundancy_rate: ArrayLike,
    num_bits_per_symbol: Modulation = None,
    axis: int | None = None,
) -> Array:
    """A proven upper bound on the bits that Eve learns of a uniformly random secret in one block.

    They are the mutual information between the secret and all that she sees, for a random Toeplitz
    hash and scrambler in front of any code. The manual's page "Proven secrecy" has the conditions.
    The bound does not depend on the secret's length, which is of course a bound too. It errs
    upward, by under 1% for usual codes, and is at least 1e-20.

    Args:
        snr, blocklength, redundancy_rate, num_bits_per_symbol, axis: As for `secrecy_bound`.

    >>> round(float(leaked_bits_bound(1.0, 100, 1.3)), 1)
    0.2
    """
    return checked_bound(bits_at, snr, blocklength, redundancy_rate, num_bits_per_symbol, axis)


def bits_at(
    sinr: Array, blocklength: int, rate: Array, modulation: Modulation, floor: float = FLOOR
) -> Array:
    """`leaked_bits_bound` for SINRs [..., F], unchecked. Below `floor` it may be loose."""
    if sinr.shape[-1] == 1:
        nats = in_chunks(_table(blocklength, modulation), sinr[..., 0], rate, size=16384)
    else:
        nats = by_contours(_BitContours, sinr, blocklength, rate, modulation, floor)
    is_unbounded = (sinr == np.inf).any(axis=-1) & (modulation is None)
    return np.where(is_unbounded, np.inf, np.maximum(nats * (_MARGIN / LN2), FLOOR))


def mean_leaked_bits(
    link: WiretapLink, rate: Array, phi: Array, secret_bits: Array, modulation: Modulation
) -> Array:
    """The mean of the bound over Eve's Rayleigh fading, for each of some blocks [B].

    In no fade does she learn more than the block's `secret_bits`.
    """

    def learned(log_sinr: Array, rate: Array, most: Array) -> Array:
        return np.minimum(
            bits_at(np.exp(log_sinr)[..., None], link.blocklength, rate, modulation), most
        )

    def mean(rate: Array, phi: Array, most: Array) -> Array:
        no = np.full_like(phi, link.no_eve)
        bottom, top = np.log(eve.quantile(link, np.array([[1 - 1e-9], [1e-30]]), phi, no))
        # The bound bends where it passes a thousandth of a bit and ten bits, and then stops.
        levels = np.minimum(np.array([[1e-3], [10], [math.inf]]), most * (1 - 1e-9))
        bends = bisect(lambda u: learned(u, rate, most) > levels, bottom, top, 16)[1]
        edges = bottom, np.maximum(bends[0] - 0.5, bottom), *bends

        def integrand(u: Array) -> Array:
            density = eve.log_sinr_density(link, np.exp(u), phi[:, None], no[:, None])
            return density * learned(u, rate[:, None], most[:, None])

        inside = sum(integrate(integrand, *ends, _ORDER) for ends in pairwise(edges))
        return inside + eve.tail(link, np.exp(edges[-1]), phi, no) * most

    result = np.array(secret_bits, float)
    is_bounded = ~eve.is_unbounded(link, phi, np.array(link.no_eve))
    if is_bounded.any():
        result[is_bounded] = in_chunks(mean, *(x[is_bounded] for x in (rate, phi, secret_bits)))
    return result


class _BitsTable(BoundTable):
    """The bound in nats. Far below the mean of ι it grows by just what the redundancy lacks."""

    OFFSET = 0.0

    def __call__(self, sinr: Array, rate: Array) -> Array:
        log, shortfall = self.log_bound(sinr, rate)
        return np.exp(log) + shortfall

    @staticmethod
    def kernels(s: Array) -> Array:
        return np.stack([1 / s**2, 1 / (s * (1 + s))])

    @staticmethod
    def row(t: Array, transforms: Array, scale: Array, nodes: Array) -> Array:
        # Beyond the end, the log of the bound is concave, and so lies under its tangent.
        end = np.argmax((transforms[1] < _RESOLVED * scale) & (t > 0))
        t, (bound, share) = t[:end], transforms[:, :end]
        r, slope = t - np.log(share), -share / bound
        spline = CubicHermiteSpline(r, np.log(bound), slope)
        logs = spline(np.clip(nodes, r[0], r[-1])) + slope[-1] * np.maximum(nodes - r[-1], 0)
        return np.where(nodes < r[0], np.log(bound[0] + np.maximum(r[0] - nodes, 0)), logs)


_table = lru_cache(maxsize=64)(_BitsTable)


class _BitContours(Contours):
    """The bound in nats, for a block whose symbols meet different SINRs."""

    def _log_chernoff(self, peaks: Array, tilts: Array, excess: Array) -> Array:
        # G − A ≤ E[(ι − t)⁺] ≤ E[e^{tilt·(ι − t)}]/(e·tilt)
        return LN2 + (peaks - 1 - np.log(tilts) - tilts * excess) / (1 + tilts)

    def _integrate(self, logs: Array, tilt: float, excess: Array) -> Array:
        s, peak, log_integral = self._transform(logs, tilt)

        def at(log_a: Array) -> Array:
            """The t with r = t − ln A(t), if A is e^log_a times Chernoff's bound."""
            return (excess + peak + log_a) / (1 + tilt)

        # A may fall far faster than Chernoff's bound, so an iteration would not converge.
        ends = np.full_like(peak, -35), np.ones_like(peak)
        t = at(bisect(lambda x: x > log_integral(1 / (s * (1 + s)), at(x)), *ends, 13)[0])
        return np.exp(t - excess) + np.exp(peak - tilt * t + log_integral(1 / (s * s * (1 + s)), t))

    def at_any_excess(self, sinr: Array, extra: Array, excess: Array, floor: float) -> Array:
        """Each nat of redundancy that is missing adds at most one to the bound."""
        nearest = np.maximum(excess, -4 * self._deviation - 10)
        return self.bound(sinr, extra, nearest, floor) + (nearest - excess)
