"""The sums that a result folder keeps of a batch's outcome. Importing this loads Sionna."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from ...backend import NUMPY
from ...backend.active import xp
from ...backend.protocol import Tensor
from ...coding.chain import CodedOutcome
from ...coding.measured_code import MeasuredCode
from ...common.checks import Array
from ...design.estimates import on_host
from ...design.outcome import Outcome
from ...downlink.simulation import CodedDownlinkOutcome, DownlinkOutcome
from ...theory.leaked_bits import bits_at
from ...theory.modulation import Modulation
from ...theory.secrecy_bound import distance_at
from ...transmission import Heard, judge
from ..scenario.point import Point
from ..store.batches import Counts


def ideal_counts(point: Point, outcome: Outcome, error: Tensor) -> Counts:
    delivered = on_host(outcome.allocation.secrecy_rate) * on_host(outcome.success)
    errors = on_host(error)
    return _counts(
        point, outcome, delivered, error_sum=errors.sum(), error_squares=np.square(errors).sum()
    )


def weighted_counts(point: Point, outcome: Outcome, weight: Tensor) -> Counts:
    _, _, _, rate, redundancy = map(on_host, outcome.allocation)
    sinrs = Heard(on_host(outcome.sinr_bob)[:, None], on_host(outcome.sinr_eve)[:, None, None])
    error = judge(point.link, sinrs, rate, redundancy, None, NUMPY).error
    weighted = outcome._replace(leakage=xp.double(outcome.leakage) * xp.double(weight))
    return ideal_counts(point, weighted, xp.from_numpy(cast(Array, error)))


def coded_counts(point: Point, outcome: CodedOutcome, codes: Sequence[MeasuredCode]) -> Counts:
    bits, failed = on_host(outcome.num_secret_bits), on_host(outcome.bit_errors_bob) > 0
    wrong = outcome.bit_errors_eve
    return _counts(
        point,
        outcome,
        bits * ~failed / point.link.blocklength,
        codes,
        block_errors_bob=failed.sum(),
        bit_errors_eve=None if wrong is None else on_host(wrong).sum(),
        num_secret_bits=bits.sum(),
    )


def downlink_counts(outcome: DownlinkOutcome | CodedDownlinkOutcome, packets: Counts) -> Counts:
    """The counts over all `packets`, with each user's share, and with the sum as the throughput."""
    delivered, sent = outcome._delivered, on_host(outcome.allocation.transmit)
    update = {
        "throughput_squares": float(np.square(delivered.sum(axis=1)).sum()),
        "user_throughput_sums": delivered.sum(axis=0).tolist(),
        "user_transmitted": sent.sum(axis=0).tolist(),
    }
    return packets.model_copy(update=update)


def _counts(
    point: Point,
    outcome: Outcome | CodedOutcome,
    delivered: Array,
    codes: Sequence[MeasuredCode] = (),
    /,
    **more: float | None,
) -> Counts:
    leakage = on_host(outcome.leakage)
    sums = {
        "num_blocks": len(delivered),
        "num_transmitted": on_host(outcome.allocation.transmit).sum(),
        "throughput_sum": delivered.sum(),
        "throughput_squares": np.square(delivered).sum(),
        "leakage_sum": leakage.sum(),
        "leakage_squares": np.square(leakage).sum(),
        "block_errors_bob": 0,
        "bit_errors_eve": 0,
        "num_secret_bits": 0,
    }
    if point.is_off_its_channel and point.num_elements == 1:
        sums |= _bound_sums(point, outcome, codes)
    return Counts.model_validate(
        {k: x if x is None else float(x) for k, x in (sums | more).items()}
    )


def _bound_sums(
    point: Point, outcome: Outcome | CodedOutcome, codes: Sequence[MeasuredCode]
) -> dict[str, float]:
    """The sums of both proven bounds over the blocks that were sent."""
    on, _, _, secrecy, redundancy = map(on_host, outcome.allocation)
    sinr, n = on_host(outcome.sinr_eve), point.link.blocklength
    groups: list[tuple[Array, Modulation]] = [(on > 0, None)]
    if isinstance(outcome, CodedOutcome):
        k, m = np.rint((secrecy + redundancy) * n), on_host(outcome.num_bits_per_symbol)
        kinds = {(c.num_info_bits, c.num_bits_per_symbol): c.modulation for c in codes}
        groups = [((k == size) & (m == order), qam) for (size, order), qam in kinds.items()]
    distance = bits = 0.0
    for mine, qam in groups:
        if mine.any():
            given = sinr[mine, None], n, redundancy[mine], qam
            distance += distance_at(*given).sum()
            bits += np.minimum(bits_at(*given), secrecy[mine] * n).sum()
    return {"bound_sum": distance, "leaked_bits_sum": bits}
