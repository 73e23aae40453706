"""What a policy achieves on a set of draws."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from ..backend import NUMPY
from ..coding.measured_code import MeasuredCode
from ..common.checks import Array
from ..link import WiretapLink
from ..transmission import Sinrs, judge, proven_bound
from .policy import CalibratedPolicy, log_risk
from .summary import Summary


class Means(NamedTuple):
    """The means of `Sent` that a certificate limits, or limits on them."""

    leakage: float
    limited_leakage: float
    error: float

    @property
    def worse_leakage(self) -> float:
        return max(self.leakage, self.limited_leakage)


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
    def means(self) -> Means:
        """They are 0 if nothing is sent."""
        limited = self.leakage, self.limited_leakage, self.worst_error
        return Means(*(float(x.sum()) / max(self.size, 1) for x in limited))


class Trial:
    """Runs policies that share a `gain_weight` on the same draws."""

    def __init__(self, rows: Summary, gain_weight: float, codes: Sequence[MeasuredCode]) -> None:
        self._rows, self._codes, self.size = rows, codes, len(rows.gain)
        self._risk = log_risk(rows.exposure, rows.gain, gain_weight, NUMPY)

    def __call__(self, policy: CalibratedPolicy, with_bound: bool = False) -> Sent:
        """With `with_bound`, `limited_leakage` is the proven bound under any leakage model."""
        allocation, code_of, split_of = policy.decide(self._rows.gain, self._risk, NUMPY)
        on, _, _, secrecy, redundancy = map(np.asarray, allocation)
        with_bound = with_bound or policy.link.leakage_model == "proven"
        parts = [np.empty((len(Sent._fields), 0))]
        for index in np.unique(code_of[on]).astype(int):
            rows = np.flatnonzero(on & (code_of == index))
            code = self._codes[index] if self._codes else None
            choices = split_of[rows].astype(int), secrecy[rows], redundancy[rows]
            parts.append(np.array(self._sent(policy.link, code, rows, *choices, with_bound)))
        return Sent(*np.hstack(parts))

    def _sent(
        self,
        link: WiretapLink,
        code: MeasuredCode | None,
        rows: Array,
        splits: Array,
        secrecy: Array,
        redundancy: Array,
        with_bound: bool,
    ) -> Sent:
        """Of the `rows` that have this code."""
        summary, modulation = self._rows, code.modulation if code else None
        kind = summary.modulations.index(modulation)
        bob, bob_dispersion = summary.bob.at(kind, rows, splits)
        eves, eves_dispersion = summary.eves.at(kind, rows, splits)
        his_dispersion = None if bob_dispersion is None else bob_dispersion[:, 0]
        sinrs = Sinrs(bob, eves[..., None], his_dispersion, eves_dispersion)
        verdict = judge(link, sinrs, secrecy, redundancy, modulation, NUMPY)
        limited, details = verdict.leakage, summary.eves.details
        if with_bound:
            each = sinrs.eves if details is None else details[rows, splits]
            limited = proven_bound(link, each, redundancy, modulation)
        if code is None:
            error = cast(Array, verdict.error)
            return Sent(secrecy, verdict.leakage, limited, error, error)
        snr_db = 10 * np.log10(np.maximum(bob[:, 0], 1e-12))
        errors = code.block_error_rate(snr_db), code._block_error_limit(snr_db)
        return Sent(secrecy, verdict.leakage, limited, *errors)
