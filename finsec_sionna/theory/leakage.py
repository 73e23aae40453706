"""The information leakage probability and its inverse, the redundancy rate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from ..common import checks as check
from ..common.checks import Array
from ..link import LEAKAGE_MODELS, WiretapLink, check_link, check_one_stream
from . import eve
from .decoding import LN2, check_modulation, margin, moments, spread
from .modulation import Modulation, bits_per_symbol
from .numerics import bisect, in_chunks, integrate, root
from .secrecy_bound import FLOOR, bound_at, rate_for_bound

_ORDER = 96  # quadrature nodes
_NEGLIGIBLE = 1e-11  # the share of an integral that its limits may cut off
_SPARE_BITS = 0.02  # added to a proven block, so that integrating again never gives more than δ
_HUGE_SINR = 1e150  # stands for an unbounded SINR


def leakage_probability(
    link: WiretapLink,
    redundancy_rate: ArrayLike,
    power_fraction: ArrayLike = 1.0,
    *,
    signal_share: float = 1.0,
    num_bits_per_symbol: Modulation = None,
    model: str = "exact",
) -> Array:
    """The probability that Eve's Rayleigh channel could carry the random bits that hide the secret.

    It is the paper's O_e = E[1 − ε(γ_e, n, R_e)]. The rate and the power fraction broadcast.
    Values below about 1e-90 lose their relative accuracy; proven ones stop falling near 1e-20.
    Nothing leaks without power on the beam, or when every bit of a QAM symbol is random.

    Args:
        link: Gives the antennas, Eve's SNR and the blocklength.
        redundancy_rate: R_e, in random bits per complex channel use.
        power_fraction: The share φ of the power on Bob's beam.
        signal_share: The share α of the beam's power that is signal rather than noise.
        num_bits_per_symbol: As for `capacity`.
        model: The result is that leakage, whatever `link.leakage_model` is, unless another
            model is named here. "proven" gives the mean of `secrecy_bound` over Eve's channel;
            "linearized" and "asymptotic" are the paper's approximations.

    >>> import finsec_sionna as fs
    >>> link = fs.WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=200,
    ...                       max_leakage=0.01)
    >>> fs.leakage_probability(link, [1.0, 2.0], power_fraction=0.5).round(4).tolist()
    [0.0594, 0.0004]
    """
    model = check.choice("model", model, LEAKAGE_MODELS)
    leakage = _checked(link, model, signal_share, num_bits_per_symbol)
    rate = check.array("redundancy_rate", redundancy_rate)
    phi = check.array("power_fraction", power_fraction, 0, 1)
    rate, phi = check.broadcast(redundancy_rate=rate, power_fraction=phi)
    return in_chunks(leakage.probability, rate, phi, link.no_eve)[()]


def redundancy_rate(
    link: WiretapLink,
    power_fraction: ArrayLike = 1.0,
    *,
    signal_share: float = 1.0,
    num_bits_per_symbol: Modulation = None,
) -> Array:
    """The least R_e ≥ 0 whose leakage under `link.leakage_model` is at most `link.max_leakage`.

    It is in random bits per complex channel use, and `inf` when no rate is enough.

    Args:
        link, power_fraction, signal_share, num_bits_per_symbol: As for `leakage_probability`.

    >>> link = WiretapLink(num_tx_ant=1, snr_bob_db=3, snr_eve_db=0, blocklength=100,
    ...                    max_leakage=0.2)
    >>> round(float(redundancy_rate(link)), 5)
    1.39146
    """
    leakage = _checked(link, check_link(link).leakage_model, signal_share, num_bits_per_symbol)
    phi = check.array("power_fraction", power_fraction, 0, 1)
    return np.maximum(in_chunks(leakage.rate, phi, link.no_eve), 0)[()]


def signed_redundancy_rate(link: WiretapLink, phi: Array, no: Array) -> Array:
    """`redundancy_rate` at any noise variance, continued below zero so that it has no kink."""
    return in_chunks(_checked(link, link.leakage_model).rate, phi, no)


def linearization(blocklength: int, rate: Array | float) -> tuple[Array, Array]:
    """The centre θ² and half-width θ/2β of the SNR ramp that the paper puts in place of Q."""
    centre = np.expm1(rate * LN2)
    return centre, math.pi * np.sqrt(centre / blocklength)


@dataclass(frozen=True)
class _Leakage:
    """One leakage model. SINR arguments are before `signal_share`; arrays are flat."""

    link: WiretapLink
    model: str
    signal_share: float = 1.0
    num_bits_per_symbol: Modulation = None

    def probability(self, rate: Array, phi: Array, no: Array) -> Array:
        fixed, sinr = self._fixed_sinr(phi, no)
        result = self._success(sinr, rate) * (sinr > 0)  # what is not sent cannot leak
        rate, phi, no = rate[~fixed], phi[~fixed], no[~fixed]
        # Tail times success at any one SINR bounds the result from below. The best such bound
        # says how deep the integral has to reach.
        probes = phi[:, None] * np.exp(np.arange(-30.0, 60.0, 0.5))
        bound = eve.tail(self.link, probes, phi[:, None], no[:, None])
        depth = _NEGLIGIBLE * np.max(bound * self._success(probes, rate[:, None]), axis=-1)
        depth = np.maximum(depth, 1e-100)
        levels = np.stack([np.full_like(depth, 1 - _NEGLIGIBLE), depth])
        bottom, top = np.log(eve.quantile(self.link, levels, phi, no))
        result[~fixed] = self._mean_success(rate, phi, no, depth, bottom, top)
        return result

    def rate(self, phi: Array, no: Array) -> Array:
        limit = self.link.max_leakage
        if limit == 1:
            return np.zeros_like(phi)
        fixed, sinr = self._fixed_sinr(phi, no)
        result = np.where(sinr > 0, self._rate_at(sinr, limit), 0.0)
        if self.signal_share == 1 and self.num_bits_per_symbol is None:
            result[sinr > 0] = np.inf
        if not np.all(fixed):
            result[~fixed] = self._solve(phi[~fixed], no[~fixed])
        return np.where(result > self._ceiling * (1 - 1e-9), self._ceiling, result)

    @property
    def _ceiling(self) -> float:
        """The rate at which every bit of a symbol is random, so that nothing is left to leak."""
        return bits_per_symbol(self.num_bits_per_symbol) if self.num_bits_per_symbol else math.inf

    def _solve(self, phi: Array, no: Array) -> Array:
        limit = self.link.max_leakage
        if self.model == "asymptotic":
            return self._rate_at(eve.quantile(self.link, limit, phi, no), limit)
        depth = _NEGLIGIBLE * limit
        levels = np.array([[1 - _NEGLIGIBLE], [limit / 2], [depth]])
        bottom, middle, top = np.log(eve.quantile(self.link, levels, phi, no))
        # Eve either is above her δ/2 quantile or decodes at it: a rate that holds each event to
        # δ/2 is enough.
        high = self._rate_at(np.exp(middle), limit / 2) * (1 + 1e-9)

        def excess(rate: Array, phi: Array, no: Array, bottom: Array, top: Array) -> Array:
            leakage = self._mean_success(rate, phi, no, depth, bottom, top)
            return np.log(np.maximum(leakage, depth) / min(limit, 1 - 1e-7))

        return root(excess, *self._bracket(top, high), (phi, no, bottom, top))

    def _bracket(self, top: Array, high: Array) -> tuple[Array, Array]:
        """A rate that leaks more than δ and one that leaks less, given that `high` is enough."""
        low = np.zeros_like(high)
        if self.model == "exact" and self.link.max_leakage >= 0.5:
            # Far enough below zero that Eve decodes at any SINR.
            low -= 12 * spread(moments(np.exp(top))[1], self.link.blocklength)
        return low, np.minimum(high, self._ceiling)

    def _mean_success(
        self, rate: Array, phi: Array, no: Array, depth: Array | float, bottom: Array, top: Array
    ) -> Array:
        """E[success] over ln SINR, integrated only where both its density and success vary.

        Either may be far sharper than the other. Their overlap is never wider than the sharper
        one, so a fixed number of nodes resolves both. Outside [bottom, top] the density is
        negligible, and so is a success probability below `depth`.
        """
        steps = 16 if self.model == "exact" else 52  # a kink has to lie on the limit
        low, high = self._limits(np.maximum(rate, 0), (depth, 1 - _NEGLIGIBLE), bottom, top, steps)
        start, end = np.exp(low), np.exp(high)
        outside = eve.tail(self.link, end, phi, no) * self._success(end, rate)
        outside += np.where(low == bottom, _NEGLIGIBLE * self._success(start, rate), 0)
        return np.minimum(self._integral(rate, phi, no, low, high, _ORDER) + outside, 1)

    def _limits(
        self, rate: Array, levels: Sequence[Array | float], bottom: Array, top: Array, steps: int
    ) -> tuple[Array, Array]:
        """ln SINR just before success passes the first level, and just after the second."""
        both = np.stack(np.broadcast_arrays(*levels, rate)[:2])
        below, above = bisect(lambda u: self._success(np.exp(u), rate) > both, bottom, top, steps)
        return below[0], above[1]

    def _integral(
        self, rate: Array, phi: Array, no: Array, low: Array, high: Array, order: int
    ) -> Array:
        """E[success; low < ln SINR < high]."""

        def integrand(u: Array) -> Array:
            sinr = np.exp(u)
            density = eve.log_sinr_density(self.link, sinr, phi[:, None], no[:, None])
            return density * self._success(sinr, rate[:, None])

        return integrate(integrand, low, high, order)

    def _fixed_sinr(self, phi: Array, no: Array) -> tuple[Array, Array]:
        """Where the SINR does not depend on Eve's channel, and its value there."""
        dark = (phi < 1e-100) | (self.signal_share == 0)
        unbounded = eve.is_unbounded(self.link, phi, no) & ~dark
        return dark | unbounded, np.where(unbounded, _HUGE_SINR, 0.0)

    def _success(self, sinr: Array, rate: Array) -> Array:
        sinr = eve.with_signal_share(sinr, self.signal_share)
        if self.model == "linearized":
            centre, half = linearization(self.link.blocklength, np.minimum(rate, 900))
            return np.clip(0.5 + (sinr - centre) / np.maximum(2 * half, 1e-150), 0, 1)
        mean, variance = moments(sinr, self.num_bits_per_symbol)
        if self.model == "asymptotic":
            return (mean > rate).astype(float)
        return ndtr(margin(mean, variance, self.link.blocklength, rate)) * (rate < self._ceiling)

    def _rate_at(self, sinr: Array, success: float) -> Array:
        """The rate that is decoded with probability `success` at a known SINR."""
        sinr = eve.with_signal_share(sinr, self.signal_share)
        if self.model == "linearized":
            offset = (0.5 - success) * math.pi / math.sqrt(self.link.blocklength)
            return moments((offset + np.sqrt(offset**2 + sinr)) ** 2)[0]
        mean, variance = moments(sinr, self.num_bits_per_symbol)
        if self.model == "asymptotic":
            return mean
        return mean - ndtri(success) * spread(variance, self.link.blocklength)


class _Proven(_Leakage):
    """The mean of the proven bound, which takes the place of Eve's success probability."""

    def rate(self, phi: Array, no: Array) -> Array:
        rate = super().rate(phi, no)
        spare = np.where(rate == 0, 0.0, _SPARE_BITS / self.link.blocklength)
        return np.minimum(rate + spare, self._ceiling)

    def probability(self, rate: Array, phi: Array, no: Array) -> Array:
        return super().probability(rate, phi, no) * (rate < self._ceiling)

    def _bracket(self, top: Array, high: Array) -> tuple[Array, Array]:
        return np.full_like(high, -3 / self.link.blocklength), high

    def _mean_success(
        self, rate: Array, phi: Array, no: Array, depth: Array | float, bottom: Array, top: Array
    ) -> Array:
        """The bound need not reach 0 or 1. Outside the limits it counts with its highest value.

        It leaves its least value slowly, so the range far below its rise gets nodes of its own.
        """
        highest = self._success(np.exp(top), rate)
        levels = np.maximum(depth, 2 * FLOOR), (1 - _NEGLIGIBLE) * highest
        start, end = self._limits(rate, levels, bottom, top, 16)
        start = np.minimum(start, end)
        knee = np.maximum(start, end - 5)
        first, last = np.exp(start), np.exp(end)
        inside = self._integral(rate, phi, no, start, knee, _ORDER // 2)
        inside += self._integral(rate, phi, no, knee, end, _ORDER)
        below = (1 - eve.tail(self.link, first, phi, no)) * self._success(first, rate)
        return np.minimum(below + inside + eve.tail(self.link, last, phi, no) * highest, 1)

    def _success(self, sinr: Array, rate: Array) -> Array:
        sinr = eve.with_signal_share(sinr, self.signal_share)
        sinr = np.where(sinr >= _HUGE_SINR, np.inf, sinr)
        return bound_at(sinr, self.link.blocklength, rate, self.num_bits_per_symbol)

    def _rate_at(self, sinr: Array, success: float) -> Array:
        sinr = eve.with_signal_share(sinr, self.signal_share)
        return rate_for_bound(sinr, self.link.blocklength, success, self.num_bits_per_symbol)


def _checked(
    link: WiretapLink, model: str, signal_share: float = 1.0, modulation: Modulation = None
) -> _Leakage:
    if model == "linearized" and modulation is not None:
        raise check.InputError(
            "the 'linearized' leakage model holds for Gaussian input only, "
            f"got num_bits_per_symbol={modulation!r}"
        )
    share = check.real("signal_share", signal_share, 0, 1)
    kind = _Proven if model == "proven" else _Leakage
    return kind(check_one_stream(link), model, share, check_modulation(modulation))
