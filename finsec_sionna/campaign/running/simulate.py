"""Simulating one batch, here or on a cluster's worker. Importing this loads Sionna."""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache

import numpy as np
from scipy.special import ndtr

from ...backend.active import xp
from ...backend.devices import device_name
from ...backend.protocol import Tensor
from ...coding.chain import CodedChain, CodedOutcome
from ...coding.code_set import CodeSet
from ...coding.measured_code import MeasuredCode
from ...common.checks import Array
from ...common.records import from_data
from ...design.estimates import on_host
from ...design.outcome import Outcome, evaluate
from ...layers import ImportanceLink
from ...theory.decoding import codeword_margin
from ...theory.reception import Blocks
from ...theory.secrecy_bound import bound_at
from ..scenario.point import Point
from ..store.batches import Batch, Counts, StoredDesign
from ..store.versions import versions
from .draws import draw


def simulate(
    point: Point, number: int, design: StoredDesign, file_rows: Blocks[Array] | None
) -> Batch:
    rows, model = point.batch_rows(number), _model(point, design)
    with xp.Context("single").seeded(point.batch_seed(number)):
        counts = model(
            number, len(rows), lambda: draw(point, "simulation", rows, design.scale, file_rows)
        )
    return Batch(
        counts=counts,
        prediction=design.prediction,
        versions=versions(),
        design=design.digest,
        device=device_name(),
        is_weighted=point.sampling == "importance",
    )


_Draw = Callable[[], Blocks[Tensor]]
# From the batch's number, its size and a function that draws its channels.
_Model = Callable[[int, int, _Draw], Counts]


@lru_cache(maxsize=4)
def _model(point: Point, stored: StoredDesign) -> _Model:
    design, context = from_data(stored.design), xp.Context("single")
    if point.code != "ideal":
        codes, is_brief = CodeSet.of(design, context), point.most_blocks < point.batch_size
        chain = CodedChain(design, codes, context, 0, bool(point.decode_eve), is_brief)
        return lambda number, size, draw: _coded_counts(point, chain(draw()), design.codes)
    if point.sampling == "importance":
        layer = ImportanceLink(point.link, point.scheme, precision="single")
        return lambda number, size, draw: _weighted_counts(point, *layer(size))
    policy = design._policy

    def eager(*channels: Tensor) -> tuple[Outcome, Tensor]:
        return evaluate(point.link, policy, Blocks(*channels), None, None, xp)

    compiled = cache(lambda: xp.optimized(eager))

    def run(number: int, size: int, draw: _Draw) -> Counts:
        # Compiling pays only for many batches. The batch alone decides, so that the rounding is the
        # same on every worker.
        is_long = number >= xp.BATCHES_WORTH_COMPILING and size == point.batch_size
        outcome, error = (compiled() if is_long else eager)(*draw().tensors)
        return _ideal_counts(point, outcome, on_host(error))

    return run


def _ideal_counts(point: Point, outcome: Outcome, error: Array) -> Counts:
    delivered = on_host(outcome.allocation.secrecy_rate) * on_host(outcome.success)
    return _counts(
        point, outcome, delivered, error_sum=error.sum(), error_squares=np.square(error).sum()
    )


def _weighted_counts(point: Point, outcome: Outcome, weight: Tensor) -> Counts:
    on, _, _, rate, redundancy = map(on_host, outcome.allocation)
    z = codeword_margin(
        on_host(outcome.sinr_bob)[:, None], point.link.blocklength, rate + redundancy
    )
    weighted = outcome._replace(leakage=xp.double(outcome.leakage) * xp.double(weight))
    return _ideal_counts(point, weighted, on * ndtr(-z))


def _coded_counts(point: Point, outcome: CodedOutcome, codes: Sequence[MeasuredCode]) -> Counts:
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
    if point.is_off_its_channel and point.num_subcarriers == 1:
        sums["bound_sum"] = _bound_sum(point, outcome, codes)
    return Counts.model_validate(
        {k: x if x is None else float(x) for k, x in (sums | more).items()}
    )


def _bound_sum(
    point: Point, outcome: Outcome | CodedOutcome, codes: Sequence[MeasuredCode]
) -> float:
    on, _, _, secrecy, redundancy = map(on_host, outcome.allocation)
    sinr, n = on_host(outcome.sinr_eve), point.link.blocklength
    if not isinstance(outcome, CodedOutcome):
        return float(bound_at(sinr[on > 0], n, redundancy[on > 0], None).sum())
    k, m, total = np.rint((secrecy + redundancy) * n), on_host(outcome.num_bits_per_symbol), 0.0
    for size, qam in {
        (c.num_info_bits, c.num_bits_per_symbol): c.modulation for c in codes
    }.items():
        if (mine := (k == size[0]) & (m == size[1])).any():
            total += bound_at(sinr[mine], n, redundancy[mine], qam).sum()
    return total
