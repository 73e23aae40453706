"""What a policy achieves on a set of draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..backend import NUMPY
from ..coding.measured_code import MeasuredCode
from ..common.checks import Array
from ..link import num_symbols
from ..theory.decoding import margin, moments
from ..theory.modulation import Modulation
from ..theory.reception import eves_modulation
from ..theory.secrecy_bound import bound_at
from ..theory.subcarrier_bound import spread_bound
from .features import log_risk
from .policy import CalibratedPolicy
from .summary import Summary

_NEGLIGIBLE = 1e-3  # of δ: below it, Chernoff's bound may stand in for the proven one


class Sent(NamedTuple):
    """Arrays with an entry for each transmitted block.

    Attributes:
        limited_leakage: What the link's leakage model limits: `leakage`, or the proven bound.
        worst_error: Bob's `error` at the upper end of a real code's measurement.
    """

    secrecy_rate: Array
    leakage: Array
    limited_leakage: Array
    error: Array
    worst_error: Array

    @property
    def size(self) -> int:
        return len(self.leakage)

    @property
    def limited_means(self) -> list[float]:
        """The means that are held against δ, δ and `max_error`; 0 if nothing is sent."""
        limited = self.leakage, self.limited_leakage, self.worst_error
        return [float(x.sum()) / max(self.size, 1) for x in limited]


class Trial:
    """Runs policies that share a `gain_weight` on the same draws."""

    def __init__(self, rows: Summary, gain_weight: float, codes: Sequence[MeasuredCode]) -> None:
        self._rows, self._codes, self.size = rows, codes, len(rows.gain)
        self._risk = log_risk(rows.exposure, rows.gain, gain_weight, NUMPY)

    def __call__(self, policy: CalibratedPolicy, with_bound: bool = False) -> Sent:
        """With `with_bound`, `limited_leakage` is the proven bound under any leakage model."""
        link, n, streams = policy.link, num_symbols(policy.link), policy.link.num_streams
        allocation, code_of, split_of = policy.decide(self._rows.gain, self._risk, NUMPY)
        on, _, _, secrecy, redundancy = map(np.asarray, allocation)
        parts = [np.empty((len(Sent._fields), 0))]
        for index in np.unique(code_of[on]).astype(int):
            rows = np.flatnonzero(on & (code_of == index))
            splits, code = split_of[rows].astype(int), self._codes[index] if self._codes else None
            m = code.modulation if code else None
            kind, random = self._rows.modulations.index(m), redundancy[rows, None] / streams
            eves_m, details = eves_modulation(m, streams), self._rows.eves.details
            eves, bob = (each.at(kind, rows, splits) for each in (self._rows.eves, self._rows.bob))
            limited = leakage = ndtr(_margin(*eves, eves_m, n, random).max(axis=1))
            if details is not None:
                floor = _NEGLIGIBLE * link.max_leakage
                limited = spread_bound(details[rows, splits], n, random, m, floor).max(axis=1)
            elif with_bound or link.leakage_model == "proven":
                limited = bound_at(eves[0], n, random, m).max(axis=1)
            if code:
                snr_db = 10 * np.log10(np.maximum(bob[0][:, 0], 1e-12))
                error, worst = code.block_error_rate(snr_db), code._block_error_limit(snr_db)
            else:
                rate = secrecy[rows, None] / streams + random
                error = worst = ndtr(-_margin(*bob, m, n, rate)[:, 0])
            parts.append(np.array([secrecy[rows], leakage, limited, error, worst]))
        return Sent(*np.hstack(parts))


def _margin(sinr: Array, variance: Array | None, m: Modulation, n: int, rate: Array) -> Array:
    mean, flat_variance = moments(sinr, m)
    return margin(mean, flat_variance if variance is None else variance, n, rate)
