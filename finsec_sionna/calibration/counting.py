"""Counting the blocks that Bob's real receiver loses. Importing this loads Sionna.

A code's measured curve is for one known SINR. On a grid, on subcarriers and on streams it only
predicts his errors. So the prediction lines the policies up, and decoded blocks certify one. A
limit too low for any count to prove is predicted, and what the count finds beyond that is added.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..backend.active import xp
from ..channels.sampler import Sampler
from ..coding.air import Air
from ..coding.code_set import CodeSet
from ..coding.measured_code import MeasuredCode
from ..coding.modem import Modem
from ..common.checks import Array
from ..link import WiretapLink, num_symbols
from ..transmission import Blocks
from .certificate import upper_limit
from .fit import BobsFit
from .summary import Summary
from .trial import Attacker, Sent, Trial

_ERRORS, _LEAST_BLOCKS = 300, 2000  # those at the limit, and the transmitted blocks that hold them
_MOST_BLOCKS, _LEAST_ERRORS = (
    300_000,
    30,
)  # that are decoded, and that a proof has to be able to bear
_MOST_SLOW_SYMBOLS = 2**22  # which take Sionna 2's decoder about a minute on a CPU
_SPARE_BYTES, _MOST_BYTES = 2**27, 2**31  # of channels, kept in case few blocks are sent, or at all
PROBE_ROWS = 800
_PROBE_SHIFTS = -0.4, 0.8  # of the log gain, which spans the edge at which Bob starts to fail
_MOST_LOSS_DB = 10.0


class Count(NamedTuple):
    """How Bob's errors are counted.

    Attributes:
        num_kept: The most fresh draws that may be decoded; 0 if none is.
        num_sent: The transmitted blocks to decode.
        is_proof: Whether those are enough to certify `max_error`.
    """

    num_kept: int = 0
    num_sent: int = 0
    is_proof: bool = False


def without_eves(blocks: Blocks[Array]) -> Blocks[Array]:
    """All that a count needs of the draws."""
    return blocks._replace(eves=blocks.eves[:, :0])


def plan_count(link: WiretapLink, sampler: Sampler, codes: CodeSet | None, num_fresh: int) -> Count:
    """A count of enough blocks to cost little throughput, as far as time and memory allow."""
    if not codes or (not sampler.grid and sampler.num_subcarriers * link.num_streams == 1):
        return Count()
    size = 8 * (sampler.num_elements + sampler.num_subcarriers) * link.num_bob_ant * link.num_tx_ant
    most = min(_MOST_BLOCKS, _MOST_BYTES // size)
    if codes.decoder != "layered" and not sampler.grid:
        most = min(most, _MOST_SLOW_SYMBOLS // num_symbols(link))
    num_sent = min(max(math.ceil(_ERRORS / link.max_error), _LEAST_BLOCKS), most)
    is_proof = most >= min(_LEAST_ERRORS / link.max_error, num_fresh)
    return Count(max(num_sent, _SPARE_BYTES // size), num_sent, is_proof)


def uncounted_caution(sent: Sent, link: WiretapLink) -> str:
    """What a count that is no proof does show."""
    count, lost = int(np.sum(sent.failed >= 0)), int(np.sum(sent.failed > 0))
    return (
        f"max_error = {link.max_error:g} is too low to be counted, so Bob's error is predicted, "
        f"and corrected by a count. His receiver lost {lost} of {count} blocks, which shows only "
        f"that his error is under {upper_limit(sent.counted_error, count, 0.01):.2g}"
    )


@dataclass(frozen=True)
class Receiver:
    """Sends random words to Bob, as `CodedLink` does, under the beams of a `fit`."""

    fit: BobsFit
    sampler: Sampler
    code_set: CodeSet
    codes: Sequence[MeasuredCode]

    def trial(
        self,
        rows: Summary,
        blocks: Blocks[Array],
        attacker: Attacker | None = None,
        predicted_by: Sequence[MeasuredCode] = (),
    ) -> Trial:
        """A trial on `rows`, of which the first have the channels `blocks`, and are decoded.

        Each is decoded once for each code and split, however many policies ask for it. With the
        codes that Bob's error is `predicted_by`, the count only corrects that prediction.
        """
        problem, sampler = self.fit.problem, self.sampler
        air = Air(
            problem.link,
            problem.beamformer,
            sampler.context,
            False,
            sampler.grid,
            sampler.propagate,
        )
        verdicts = np.full((len(self.codes), len(blocks.bob), len(problem.splits)), -1, np.int8)

        def has_failed(index: int, rows: Array, splits: Array) -> Array:
            modem = self.code_set.modem(index, self.codes[index])
            size = air.rows_at_a_time(modem, sampler.num_elements)
            new = np.flatnonzero(verdicts[index, rows, splits] < 0)
            for start in range(0, len(new), size):
                part = new[start : start + size]
                # A compiled decoder would be compiled again for another number of blocks.
                full = part if modem.is_layered else np.resize(part, size)
                failed = _send(air, modem, blocks.select(rows[full]), problem.splits[splits[full]])
                verdicts[index, rows[part], splits[part]] = failed[: len(part)]
            return verdicts[index, rows, splits]

        count = has_failed, len(blocks.bob), attacker, not predicted_by
        return Trial(rows, self.fit.gain_weight, predicted_by or self.codes, *count)

    def loss_db(self, rows: Summary, blocks: Blocks[Array]) -> float:
        """By how much Bob does worse than predicted, judged on these fitted draws.

        Alice is misled about each block's gain by another factor, so that some are sure to fail.
        The loss is the least that explains their number within its noise.
        """
        shifts = np.linspace(*_PROBE_SHIFTS, len(rows.gain))
        rows = replace(rows, gain=rows.gain * np.exp(-shifts))
        policy = self.fit.policies(self.codes)(0, 0)
        failed = float(self.trial(rows, blocks)(policy).error.sum())

        def excess(loss_db: float) -> float:
            trial = Trial(rows, self.fit.gain_weight, [c._worse_by(loss_db) for c in self.codes])
            return float(trial(policy).error.sum()) - failed

        noise = math.sqrt(failed + 1) / 2
        if abs(gap := excess(0)) <= noise:
            return 0.0
        end, goal = -math.copysign(_MOST_LOSS_DB, gap), math.copysign(noise, gap)
        if (excess(end) - goal) * gap > 0:
            return end
        return float(brentq(lambda loss_db: excess(loss_db) - goal, 0, end, xtol=0.01))


def _send(air: Air, modem: Modem, blocks: Blocks[Array], phi: Array) -> Array:
    """Whether any bit of each block's word is decoded wrongly."""
    modem, context = modem.for_few_blocks() if modem.is_layered else modem, modem.context
    word = context.bits([len(phi), modem.num_info_bits])
    x, flips = modem.modulate(word)
    h_bob, h_estimate = context.complex(blocks.bob), context.complex(blocks.known)
    no_eve = context.complex(np.zeros((len(phi), *blocks.eves.shape[2:]), np.complex64))
    decoded = modem.demodulate(*air(x, h_bob, no_eve, h_estimate, context.real(phi)), flips)
    return np.any(xp.to_numpy(decoded) != xp.to_numpy(word), axis=1)
