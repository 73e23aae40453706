"""Rayleigh channels of Eve, drawn so that she often leaks, and the weights that undo this.

The powers of the chain in `reflections` are independent Gamma variables. The proposal is a mixture:

- plain draws, which bound every weight;
- wide draws, in which the logarithm of each power is shifted and spread;
- aimed draws, which are wide ones with ‖g‖² log-normal around what beats the remaining noise.

Of several Eves only the first is changed. They are alike, so the weight treats her as any of them.
"""

import math
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, softmax

from ...backend import NUMPY
from ...backend.arithmetic import power
from ...backend.protocol import ArrayOps, Context, Size, T, Tensor
from ...common.checks import Array, InputError
from ...design.rayleigh import RayleighPolicy
from ...link import WiretapLink
from ...theory.bob import gains_above
from ...theory.decoding import margin, moments
from ...theory.intervals import MAX_WEIGHT
from ...theory.table import CONSTANT, Axis
from .reflections import assemble, chain_sizes, residual_noise

_PARTS, _PLAIN, _WIDE = MAX_WEIGHT, 1, 2  # of the mixture
_AIMED = _PARTS - _PLAIN - _WIDE
_NUM_DRAWS = 10_000  # in each round of a fit
_MAX_ROUNDS = 40
_SPLIT_STEP = 0.25  # between fitted power splits, in `_log_odds`


class _Fit(NamedTuple):
    """The proposal for one power split.

    Wide draws turn each ln power into shift + spread·ln power. In aimed draws, ln ‖g‖² is
    N(offset + slope·ln noise, width²).
    """

    shifts: Array
    spreads: Array
    offset: float
    slope: float
    width: float


class Proposal:
    """Fitted to the power splits and rates of `policy`, from a fixed seed of its own.

    A poor fit would widen the interval of an estimate. It cannot bias it.
    """

    def __init__(self, link: WiretapLink, policy: RayleighPolicy) -> None:
        self._link, self._sizes = link, chain_sizes(link)
        self._splits, phis, rates, shares = _settings(link, policy)
        plain = np.random.default_rng(0).gamma(self._sizes, size=(_NUM_DRAWS, len(self._sizes)))
        drawn = np.log(plain)
        pairs = zip(phis, rates, strict=True)
        fits, log_leakages = zip(*(_fit(link, drawn, *pair) for pair in pairs), strict=True)
        _refuse_rare_blocks(link, np.array(log_leakages), shares)
        self._fits = [np.array(column) for column in zip(*fits, strict=True)]

    def draw(
        self, h_bob: Tensor, phi: Tensor, batch_size: Size, context: Context, xp: ArrayOps
    ) -> tuple[Tensor, Tensor]:
        """Eve's channels [B, K, Me, M] and weights [B], for h_bob [B, 1, M] and φ [B].

        The arguments and `context` must be in double precision.
        """
        link, sizes = self._link, self._sizes
        entries = context.complex_normal([batch_size, link.num_eves, sum(sizes)])
        aim = math.sqrt(2) * xp.real(context.complex_normal([batch_size, 1]))
        part = xp.cast(context.integers(_PARTS, [batch_size, 1]), phi)
        part = part * xp.constant(np.eye(1, link.num_eves), phi)
        phi = phi[:, None]
        row = self._splits.nearest(_log_odds(link, phi, xp), xp)
        fit = (xp.take(xp.constant(column, phi), row) for column in self._fits)
        shifts, spreads, offset, slope, width = fit

        chain = [entries[..., a:b] for a, b in pairwise(accumulate(sizes, initial=0))]
        drawn = xp.log(xp.stack([xp.sum(power(vector, xp), -1) for vector in chain], -1))
        logs = xp.where(part[..., None] < _PLAIN, drawn, shifts + spreads * drawn)
        centre = offset + slope * xp.log(residual_noise(link, xp.exp(logs), phi, xp))
        beam = xp.where(part < _PLAIN + _WIDE, logs[..., 0], centre + width * aim)
        logs = xp.concat([beam[..., None], logs[..., 1:]], -1)

        wide = _log_ratios(logs, shifts, spreads, xp.constant(sizes, phi), xp)
        log_normal = -(((beam - centre) / width) ** 2 + math.log(2 * math.pi)) / 2 - xp.log(width)
        log_gamma = sizes[0] * beam - xp.exp(beam) - math.lgamma(sizes[0])
        aimed = xp.sum(wide[..., 1:], -1) + log_normal - log_gamma
        ratios = [xp.exp(xp.clip(log, -500.0, 500.0)) for log in (xp.sum(wide, -1), aimed)]
        mixture = _PLAIN + _WIDE * ratios[0] + _AIMED * ratios[1]

        stretch = xp.exp((logs - drawn) / 2)
        chain = [xp.scale(vector, stretch[..., k, None]) for k, vector in enumerate(chain)]
        return assemble(chain, h_bob[:, None], xp), _PARTS * link.num_eves / xp.sum(mixture, -1)


def _log_ratios(logs: T, shifts: T, spreads: T, sizes: T, xp: ArrayOps) -> T:
    """The log of the density of each ln power in wide draws over that in plain ones."""
    drawn = (logs - shifts) / spreads
    return sizes * (drawn - logs) - xp.exp(drawn) + xp.exp(logs) - xp.log(spreads)


def _log_odds(link: WiretapLink, phi: T, xp: ArrayOps) -> T:
    """The beam's power over that of all noise at Eve: the scale on which a fit changes slowly."""
    return xp.log(xp.maximum(phi, 1e-9) / (1 - phi + link.no_eve / link.num_eve_ant + 1e-9))


def _settings(link: WiretapLink, policy: RayleighPolicy) -> tuple[Axis, Array, Array, Array]:
    """Even steps over Alice's splits; for each a φ and its R_e, and the share of sent blocks."""
    threshold = float(np.asarray(policy.at_gain(np.zeros(1)).threshold)[0])
    gain, weights = gains_above(link, threshold, 1001)
    on, _, phi, _, rate = map(np.asarray, policy.at_gain(gain))
    if not on.any():
        return CONSTANT, np.ones(1), np.zeros(1), np.ones(1)
    odds = _log_odds(link, phi[on], NUMPY)
    splits = Axis(odds.min(), odds.max(), 1 + round(np.ptp(odds) / _SPLIT_STEP))
    nearest = np.argmin(np.abs(odds - splits.nodes[:, None]), axis=1)
    shares = np.bincount(splits.nearest(odds), weights[on] / weights[on].sum(), splits.size)
    return splits, phi[on][nearest], rate[on][nearest], shares


def _refuse_rare_blocks(link: WiretapLink, log_leakages: Array, shares: Array) -> None:
    """Bob is drawn plainly, so an interval would miss what leaks in blocks that he seldom has."""
    order = np.argsort(-log_leakages)
    leaked = (shares * softmax(log_leakages))[order]
    missed = leaked[np.cumsum(shares[order]) < 1e-4].sum() / leaked.sum()
    if missed > 0.02:
        raise InputError(
            f"importance sampling cannot confirm this design: with leakage_model = "
            f"{link.leakage_model!r} and max_leakage = {link.max_leakage:g}, about {missed:.0%} of "
            "its leakage is in blocks that Alice sends less than once in 10,000; use the 'exact' "
            "model or the nonadaptive scheme, or read the leakage from `optimize`"
        )


def _fit(link: WiretapLink, drawn: Array, phi: Array, rate: Array) -> tuple[_Fit, float]:
    """A fit, and the log of a rough estimate of one Eve's leakage.

    This is the cross-entropy method: each ln power gets the mean and spread that it has in leaks.
    """
    sizes = np.array(chain_sizes(link))
    mean, deviation = drawn.mean(axis=0), drawn.std(axis=0)
    shifts, spreads, arrivals = np.zeros(len(sizes)), np.ones(len(sizes)), 0
    for _ in range(_MAX_ROUNDS):
        logs = shifts + spreads * drawn
        powers = np.exp(logs)
        noise = residual_noise(link, powers, phi, NUMPY)
        sinr = phi * powers[:, 0] / noise
        log_weights = -np.sum(_log_ratios(logs, shifts, spreads, sizes, NUMPY), axis=1)
        log_leaks = log_weights + log_ndtr(margin(*moments(sinr), link.blocklength, rate))
        share = softmax(log_leaks)
        # Until leaks are common, the tenth of the draws that comes closest stands in for them.
        elite = sinr >= np.quantile(sinr, 0.9)
        if arrivals or share[~elite].sum() > 0.2:
            arrivals += 1
        else:
            share = softmax(np.where(elite, log_weights, -np.inf))
        centre = share @ logs
        # A spread below 1 would thin the tail, and with it make rare weights huge.
        spreads = np.maximum(np.sqrt(share @ (logs - centre) ** 2) / deviation, 1)
        shifts = centre - spreads * mean
        if arrivals == 3:
            break
    x, y = np.log(noise), logs[:, 0]
    (variance, covariance), _ = np.cov(x, y, aweights=share, bias=True)
    slope = covariance / (variance + 1e-6)
    offset = share @ (y - slope * x)
    # A law that is too narrow costs far more than one that is too wide.
    width = 1.25 * math.sqrt(share @ (y - slope * x - offset) ** 2)
    return _Fit(shifts, spreads, offset, slope, width), logsumexp(log_leaks, b=1 / len(drawn))
