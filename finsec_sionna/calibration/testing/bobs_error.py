"""How Bob's errors are found: predicted from his SINRs, or counted by decoding.

A code's measured curve is for one known SINR. On a grid, on subcarriers and on streams it only
predicts his errors. So the prediction orders the policies, and decoded blocks certify one. A limit
too low for any count to prove is predicted, and what the count finds beyond that is added.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ...coding.measured_code import MeasuredCode
from ...common.checks import Array
from ...link import num_symbols
from ...theory.decoding import TO_DB
from ...transmission import AnyBlocks
from ..draws import Draws
from ..fitting.halves import KeptRows
from ..fitting.plan import Menu, Plan
from .fixed_sequence import mean, upper_limit
from .trial import Sent, Trial, trial_of

_ERRORS, _LEAST_BLOCKS = 300, 2000  # those at the limit, and the transmitted blocks that hold them
_MOST_BLOCKS, _LEAST_ERRORS = 300_000, 30  # that are decoded, and that a proof has to bear
_MOST_SLOW_SYMBOLS = 2**22  # which take Sionna 2's decoder about a minute on a CPU
_SPARE_BYTES, _MOST_BYTES = 2**27, 2**31  # of channels, kept in case few blocks are sent, or at all
_PROBE_SHIFTS = -0.4, 0.8  # of the log gain, which spans the edge at which Bob starts to fail
_MOST_LOSS_DB = 10.0
# A Bob who beats the prediction by more than the probe misleads Alice hardly fails in it. Its count
# then says nothing of how much better he is, and a guess could pick codes that he cannot decode.
_MOST_GAIN_DB = TO_DB * _PROBE_SHIFTS[1]
_OTHER_CODES_DB = 0.5  # a loss of Bob's receiver from which other codes of a menu may be better


class BobsError:
    """Bob's errors as his SINRs predict them. The subclasses decode.

    Attributes:
        is_counted: Whether a count certifies `max_error`.
        is_costly: Whether each new code or split of a fresh block takes long.
    """

    is_counted = is_costly = False

    def aim(self, max_error: float, provable: float) -> float:
        """The error that the fit aims at, if the fresh draws could prove this one."""
        return provable

    def keep(self, fresh: Array) -> list[KeptRows]:
        """What to keep of the draws, of which those with these numbers are fresh."""
        return []

    def adapt(self, plan: Plan) -> Plan:
        """The plan that allows for Bob's real receiver."""
        return plan

    def judged(self, sent: Sent) -> Sent:
        """The fresh blocks that a policy has `sent`, with the errors that are tested."""
        return sent

    def num_tested(self, num_fresh: int) -> int:
        """The fresh draws that are evidence for Bob's limit."""
        return num_fresh

    def floor(self, codes: Sequence[MeasuredCode]) -> float:
        """The least mean error that a test could see, at any SNR."""
        return error_floor(codes)

    def is_within(self, trial: Trial, sent: Sent, share: float, provable: float) -> bool:
        """Whether the blocks `sent` in a trial predict at most that `share` of a provable error."""
        return mean(sent.worst_error) <= above_floor(trial.codes, share, provable)

    def counted_error(self, sent: Sent) -> float:
        """The share of the decoded blocks that Bob lost; 0 without any."""
        return 0.0

    def cautions(self, sent: Sent) -> list[str]:
        return []


class Decoded(BobsError):
    """A count of up to `num_sent` transmitted blocks, among the first `num_kept` fresh draws."""

    is_costly = True

    def __init__(self, draws: Draws, menu: Menu, num_sent: int, num_kept: int) -> None:
        self._draws, self._menu, self.num_sent, self._num_kept = draws, menu, num_sent, num_kept

    def keep(self, fresh: Array) -> list[KeptRows]:
        self._kept = KeptRows(fresh[: self._num_kept], lambda x: x._replace(eves=x.eves[:, :0]))
        return [self._kept]

    def adapt(self, plan: Plan) -> Plan:
        blocks = self._kept.take()
        if plan.codes:
            loss_db = self._loss_db(plan)
            is_large = abs(loss_db) > _OTHER_CODES_DB
            codes = (is_large and self._menu.measure(plan.fit, loss_db)) or plan.codes
            plan = replace(plan, codes=codes, loss_db=loss_db, holds_choices=True)
        fitted = trial_of(plan, plan.halves.fitted)
        sent_share = max(fitted(plan.policies(0, 0)).size, 1) / fitted.size
        self._decode = _Decoder(
            self._draws, self._menu, plan, blocks.select(slice(round(self.num_sent / sent_share)))
        )
        return plan

    def counted_error(self, sent: Sent) -> float:
        return mean(self._decode(sent)[1])

    def _loss_db(self, plan: Plan) -> float:
        """By how much Bob does worse than predicted, judged on the first fitted draws.

        Alice is misled about each block's gain by another factor, so that some are sure to fail.
        The loss is the least that explains their number within its noise.
        """
        blocks, policy = plan.halves.first_draws, plan.policies(0, 0)
        rows = plan.halves.fitted[np.arange(len(blocks.bob))]
        rows = replace(rows, gain=rows.gain * np.exp(-np.linspace(*_PROBE_SHIFTS, len(rows.gain))))
        decode = _Decoder(self._draws, self._menu, plan, blocks)
        failed = float(decode(trial_of(plan, rows)(policy))[1].sum())

        def excess(loss_db: float) -> float:
            predicted = trial_of(replace(plan, loss_db=loss_db), rows)(policy).error
            return float(predicted.sum()) - failed

        noise = math.sqrt(failed + 1) / 2
        if abs(gap := excess(0)) <= noise:
            return 0.0
        end = -_MOST_GAIN_DB if gap > 0 else _MOST_LOSS_DB
        goal = math.copysign(noise, gap)
        if (excess(end) - goal) * gap > 0:
            return end
        return float(brentq(lambda loss_db: excess(loss_db) - goal, 0, end, xtol=0.01))


class Counted(Decoded):
    """The count takes the place of the prediction."""

    is_counted = True

    def aim(self, max_error: float, provable: float) -> float:
        return max_error  # since the count has a margin of its own

    def judged(self, sent: Sent) -> Sent:
        (is_decoded, failed), error = self._decode(sent), np.zeros(sent.size)
        error[is_decoded] = failed
        return sent._replace(error=error, worst_error=error, has_error=is_decoded)

    def num_tested(self, num_fresh: int) -> int:
        return self._decode.num_rows

    def floor(self, codes: Sequence[MeasuredCode]) -> float:
        return 0.0

    def is_within(self, trial: Trial, sent: Sent, share: float, provable: float) -> bool:
        # A count can show fewer errors than the measured curves, which end at a sixth of the floor.
        return mean(sent.error) <= max(share * provable, error_floor(trial.codes) / 4)


class Corrected(Decoded):
    """The count is too short to be a proof, and adds what it finds beyond the prediction."""

    def judged(self, sent: Sent) -> Sent:
        is_decoded, failed = self._decode(sent)

        def raised(error: Array) -> Array:
            return np.minimum(error + max(mean(failed - error[is_decoded]), 0), 1)

        return sent._replace(error=raised(sent.error), worst_error=raised(sent.worst_error))

    def cautions(self, sent: Sent) -> list[str]:
        _, failed = self._decode(sent)
        return [
            f"max_error = {self._draws.link.max_error:g} is too low to be counted, so Bob's error "
            f"is predicted, and corrected by a count. His receiver lost {failed.sum()} of "
            f"{len(failed)} blocks, which shows only that his error is under "
            f"{upper_limit(mean(failed), len(failed), 0.01):.2g}"
        ]


def bobs_error_for(draws: Draws, menu: Menu) -> BobsError:
    """A count of enough blocks to cost little throughput, as far as time and memory allow."""
    link = draws.link
    if not menu.codes or draws.num_elements * link.num_streams == 1:
        return BobsError()
    size = 8 * (draws.num_elements + draws.num_subcarriers) * link.num_bob_ant * link.num_tx_ant
    if draws.has_eve_estimate:  # which the beams are made from
        size += 8 * draws.num_subcarriers * link.num_eves * link.num_eve_ant * link.num_tx_ant
    most = min(_MOST_BLOCKS, _MOST_BYTES // size)
    if menu.codes.decoder != "layered" and not draws.grid:
        most = min(most, _MOST_SLOW_SYMBOLS // num_symbols(link))
    num_sent = min(max(math.ceil(_ERRORS / link.max_error), _LEAST_BLOCKS), most)
    kind = Counted if most >= min(_LEAST_ERRORS / link.max_error, draws.count // 2) else Corrected
    return kind(draws, menu, num_sent, max(num_sent, _SPARE_BYTES // size))


def error_floor(codes: Sequence[MeasuredCode]) -> float:
    """The least error that the codes' measurements can show, at any SNR."""
    return max((float(code._upper_limits()[-1]) for code in codes), default=0.0)


def above_floor(codes: Sequence[MeasuredCode], multiple: float, error: float) -> float:
    """A `multiple` of an `error`, counted from the floor that no margin for Bob gets under."""
    floor = error_floor(codes)
    return floor + multiple * max(error - floor, 0.01 * floor)


class _Decoder:
    """Decodes the first rows of a trial, which have the channels `blocks`.

    Each is decoded once for each code and split, however many policies ask for it.
    """

    def __init__(self, draws: Draws, menu: Menu, plan: Plan, blocks: AnyBlocks[Array]) -> None:
        self._plan, self._blocks, self.num_rows = plan, blocks, len(blocks.bob)
        self._send = draws.sender(plan.halves.beamformer, menu.codes, plan.codes)
        shape = len(plan.codes), self.num_rows, len(plan.fit.problem.splits)
        self._verdicts = np.full(shape, -1, np.int8)

    def __call__(self, sent: Sent) -> tuple[Array, Array]:
        """Which of the blocks are among those rows, and for each of them 1 if Bob loses it."""
        is_decoded = sent.row < self.num_rows
        codes, rows, splits = index = tuple(
            x[is_decoded] for x in (sent.code, sent.row, sent.split)
        )
        is_new = self._verdicts[index] < 0
        for code in np.unique(codes[is_new]).tolist():
            mine = is_new & (codes == code)
            phi = self._plan.fit.problem.splits[splits[mine]]
            failed = self._send(code, self._blocks, rows[mine], phi)
            self._verdicts[code, rows[mine], splits[mine]] = failed
        return is_decoded, self._verdicts[index].astype(int)
