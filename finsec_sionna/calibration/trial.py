"""What a policy achieves on a set of draws."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from ..backend import NUMPY
from ..coding.measured_code import MeasuredCode
from ..common.checks import Array
from ..design.allocation import Allocation
from ..design.calibrated_policy import FeaturePolicy, Memory, log_risk
from ..link import WiretapLink
from ..theory.modulation import Modulation
from ..transmission import Heard, judge, proven_bound
from .summary import Summary

# Whether Bob fails on some draws, from the index of a code, their rows and the index of each split.
Decoder = Callable[[int, Array, Array], Array]
# Eve's SINRs [row, place, SINR] at her worst places, from each row's split and code, and their
# modulations.
Attacker = Callable[[Array, Array, Sequence[Modulation]], Array]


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
        failed: 1 if Bob's real receiver lost the block, 0 if it did not, and −1 if it got none.
    """

    secrecy_rate: Array
    leakage: Array
    limited_leakage: Array
    error: Array
    worst_error: Array
    has_error: Array
    failed: Array

    @property
    def counted_error(self) -> float:
        """The share of the decoded blocks that Bob lost; 0 without any."""
        return int(np.sum(self.failed > 0)) / max(int(np.sum(self.failed >= 0)), 1)

    def with_shortfall(self) -> "Sent":
        """With Bob's predicted errors raised by what the decoded blocks lost beyond them."""
        is_decoded = self.failed >= 0

        def raised(error: Array) -> Array:
            shortfall = (self.failed - error)[is_decoded].sum() / max(is_decoded.sum(), 1)
            return np.minimum(error + max(shortfall, 0), 1)

        return self._replace(error=raised(self.error), worst_error=raised(self.worst_error))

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

    With a `decoder`, Bob's errors are counted on the first `num_decoded` draws. If the count
    `is_proof` it takes the place of the prediction, and else it only corrects the prediction.
    With an `attacker`, Eve's SINRs are searched for, and not read from the `rows`.
    """

    def __init__(
        self,
        rows: Summary,
        gain_weight: float,
        codes: Sequence[MeasuredCode],
        decoder: Decoder | None = None,
        num_decoded: int = 0,
        attacker: Attacker | None = None,
        is_proof: bool = False,
    ) -> None:
        self._rows, self._codes, self.size = rows, codes, len(rows.gain)
        self._decoder, self.num_decoded, self.is_proof = decoder, num_decoded, is_proof
        self._attacker, self._memory = attacker, Memory()
        self.is_searched, self.is_coded = attacker is not None, bool(codes)
        self.is_costly = bool(decoder or attacker)  # for each new code or split of a row
        self._risk = log_risk(rows.exposure, rows.gain, gain_weight, NUMPY)

    def choices(self, policy: FeaturePolicy) -> tuple[Allocation, Array, Array]:
        """What it `decide`s on these draws."""
        return policy.decide(self._rows.gain, self._risk, NUMPY, self._memory)

    def __call__(self, policy: FeaturePolicy, with_bound: bool = False) -> Sent:
        """With `with_bound`, `limited_leakage` is the proven bound under any leakage model."""
        allocation, code_of, split_of = self.choices(policy)
        attacked, modulations = None, [code.modulation for code in self._codes] or (None,)
        if self._attacker:
            attacked = self._attacker(split_of.astype(int), code_of.astype(int), modulations)
        on, _, _, secrecy, redundancy = map(np.asarray, allocation)
        with_bound = with_bound or policy.link.leakage_model == "proven"
        parts = [np.empty((len(Sent._fields), 0))]
        for index in np.unique(code_of[on]).astype(int):
            rows = np.flatnonzero(on & (code_of == index))
            choices = split_of[rows].astype(int), secrecy[rows], redundancy[rows]
            parts.append(
                np.array(self._sent(policy.link, index, rows, *choices, attacked, with_bound))
            )
        sent = Sent(*np.hstack(parts))
        return sent.with_shortfall() if self._decoder and not self.is_proof else sent

    @property
    def error_floor(self) -> float:
        """The least error that the codes' measurements can show, at any SNR."""
        return max((float(code._upper_limits()[-1]) for code in self._codes), default=0.0)

    def _sent(
        self,
        link: WiretapLink,
        index: int,
        rows: Array,
        splits: Array,
        secrecy: Array,
        redundancy: Array,
        attacked: Array | None,
        with_bound: bool,
    ) -> Sent:
        """Of the `rows` that have the code of this `index`."""
        code = self._codes[index] if self._codes else None
        summary, modulation = self._rows, code.modulation if code else None
        kind = summary.modulations.index(modulation)
        bob, bob_dispersion = summary.bob.at(kind, rows, splits)
        eves, eves_dispersion = summary.eves.at(kind, rows, splits)
        his_dispersion = None if bob_dispersion is None else bob_dispersion[:, 0]
        sinrs = Heard(bob, eves[..., None], his_dispersion, eves_dispersion)
        details = summary.eves.details
        if attacked is not None:
            sinrs, details = Heard(bob, attacked[rows], his_dispersion), None
        verdict = judge(link, sinrs, secrecy, redundancy, modulation, NUMPY)
        limited = verdict.leakage
        if with_bound:
            each = sinrs.eves if details is None else details[rows, splits]
            limited = proven_bound(link, each, redundancy, modulation)
        has_error, failed = np.ones(len(rows), bool), np.full(len(rows), -1.0)
        if self._decoder:
            decoded = rows < self.num_decoded
            failed[decoded] = self._decoder(index, rows[decoded], splits[decoded])
        if code is None:
            error = worst_error = cast(Array, verdict.error)
        elif self.is_proof:
            has_error = failed >= 0
            error = worst_error = np.maximum(failed, 0)
        else:
            snr_db = 10 * np.log10(np.maximum(bob[:, 0], 1e-12))
            error, worst_error = code._error_on(link, snr_db), code._block_error_limit(snr_db)
        return Sent(secrecy, verdict.leakage, limited, error, worst_error, has_error, failed)
