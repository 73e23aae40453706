"""What a policy achieves on a set of draws."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from ..backend import NUMPY
from ..coding.measured_code import MeasuredCode
from ..common.checks import Array
from ..link import WiretapLink
from ..transmission import Sinrs, judge, proven_bound
from .policy import CalibratedPolicy, log_risk
from .summary import Summary

# Whether Bob fails on some draws, from the index of a code, their rows and the index of each split.
Decoder = Callable[[int, Array, Array], Array]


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
        has_error: 1 where those two are known, and 0 for a block that was left out of a count.
    """

    secrecy_rate: Array
    leakage: Array
    limited_leakage: Array
    error: Array
    worst_error: Array
    has_error: Array

    @property
    def size(self) -> int:
        return len(self.leakage)

    @property
    def counts(self) -> Means:
        """The blocks that each of the `means` is over."""
        return Means(self.size, self.size, int(self.has_error.sum()))

    @property
    def means(self) -> Means:
        """They are 0 if nothing is sent."""
        limited = self.leakage, self.limited_leakage, self.worst_error
        return Means(
            *(float(x.sum()) / max(n, 1) for x, n in zip(limited, self.counts, strict=True))
        )


class Trial:
    """Runs policies that share a `gain_weight` on the same draws.

    With a `decoder`, Bob's errors are counted on the first `num_decoded` draws, and not predicted.
    """

    def __init__(
        self,
        rows: Summary,
        gain_weight: float,
        codes: Sequence[MeasuredCode],
        decoder: Decoder | None = None,
        num_decoded: int = 0,
    ) -> None:
        self._rows, self._codes, self.size = rows, codes, len(rows.gain)
        self._decoder, self.num_decoded = decoder, num_decoded
        self._risk = log_risk(rows.exposure, rows.gain, gain_weight, NUMPY)

    def __call__(self, policy: CalibratedPolicy, with_bound: bool = False) -> Sent:
        """With `with_bound`, `limited_leakage` is the proven bound under any leakage model."""
        allocation, code_of, split_of = policy.decide(self._rows.gain, self._risk, NUMPY)
        on, _, _, secrecy, redundancy = map(np.asarray, allocation)
        with_bound = with_bound or policy.link.leakage_model == "proven"
        parts = [np.empty((len(Sent._fields), 0))]
        for index in np.unique(code_of[on]).astype(int):
            rows = np.flatnonzero(on & (code_of == index))
            choices = split_of[rows].astype(int), secrecy[rows], redundancy[rows]
            parts.append(np.array(self._sent(policy.link, index, rows, *choices, with_bound)))
        return Sent(*np.hstack(parts))

    def _sent(
        self,
        link: WiretapLink,
        index: int,
        rows: Array,
        splits: Array,
        secrecy: Array,
        redundancy: Array,
        with_bound: bool,
    ) -> Sent:
        """Of the `rows` that have the code of this `index`."""
        code = self._codes[index] if self._codes else None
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
        has_error = np.ones(len(rows), bool)
        if code is None:
            error = worst_error = cast(Array, verdict.error)
        elif self._decoder:
            has_error, error = rows < self.num_decoded, np.zeros(len(rows))
            error[has_error] = self._decoder(index, rows[has_error], splits[has_error])
            worst_error = error
        else:
            snr_db = 10 * np.log10(np.maximum(bob[:, 0], 1e-12))
            error, worst_error = code.block_error_rate(snr_db), code._block_error_limit(snr_db)
        return Sent(secrecy, verdict.leakage, limited, error, worst_error, has_error)
