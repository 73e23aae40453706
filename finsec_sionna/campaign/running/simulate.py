"""Simulating one batch, here or on a cluster's worker. Importing this loads Sionna."""

from collections.abc import Callable
from functools import cache, lru_cache

from ...backend.active import xp
from ...backend.devices import device_name
from ...backend.protocol import Tensor
from ...channels.named import named_sampler
from ...coding.chain import CodedChain
from ...coding.code_set import CodeSet
from ...common.checks import Array
from ...common.records import from_data
from ...design.outcome import Outcome, evaluate
from ...layers import ImportanceLink
from ...transmission import LINKS_NOISE, Blocks, Grid
from ..scenario.point import Point
from ..store.batches import Batch, Counts, StoredDesign
from ..store.versions import versions
from .counts import coded_counts, ideal_counts, weighted_counts


def simulate(
    point: Point, number: int, design: StoredDesign, file_rows: Blocks[Array] | None
) -> Batch:
    rows = point.batch_rows(number)
    stream = "simulation", point.seed
    sampler = named_sampler(point.channel, point.link, stream, rows.start, design.scale, file_rows)
    model = _model(point, design, sampler.grid)
    with xp.Context("single").seeded(point.seed_for(number)):
        counts = model(number, len(rows), sampler)
    return Batch(
        counts=counts,
        prediction=design.prediction,
        versions=versions(),
        design=design.digest,
        device=device_name(),
        is_weighted=point.sampling == "importance",
    )


_Draw = Callable[[int], Blocks[Tensor]]
# From the batch's number, its size and a function that draws that many channels.
_Model = Callable[[int, int, _Draw], Counts]


@lru_cache(maxsize=4)
def _model(point: Point, stored: StoredDesign, grid: Grid | None) -> _Model:
    design, context = from_data(stored.design), xp.Context("single")
    if point.code != "ideal":
        codes, is_brief = CodeSet.of(design, context), point.most_blocks < point.batch_size
        chain = CodedChain(
            design, codes, context, 0, bool(point.decode_eve), grid, is_brief=is_brief
        )
        return lambda number, size, draw: coded_counts(point, chain(draw(size)), design.codes)
    if point.sampling == "importance":
        layer = ImportanceLink(point.link, point.scheme, precision="single")
        return lambda number, size, draw: weighted_counts(point, *layer(size))
    policy = design._policy_for(point.link)

    def eager(blocks: Blocks[Tensor]) -> tuple[Outcome, Tensor]:
        return evaluate(point.link, policy, blocks, LINKS_NOISE, xp, grid)

    compiled = cache(lambda: xp.optimized(eager))

    def run(number: int, size: int, draw: _Draw) -> Counts:
        # Compiling pays only for many batches. The batch alone decides, so that the rounding is the
        # same on every worker.
        is_long = number >= xp.BATCHES_WORTH_COMPILING and size == point.batch_size
        outcome, error = (compiled() if is_long else eager)(draw(size))
        return ideal_counts(point, outcome, error)

    return run
