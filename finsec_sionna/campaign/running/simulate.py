"""Simulating one batch, here or on a cluster's worker. Importing this loads Sionna."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any

from ...backend.active import xp
from ...backend.devices import device_name
from ...backend.protocol import Context
from ...channels.named.draws import named_sampler
from ...channels.named.files import FileRows
from ...channels.sampler import Sampler
from ...coding.chain import CodedChain
from ...coding.code_set import CodeSet
from ...common.records import from_data
from ...design.outcome import Outcome, evaluate
from ...downlink.design import DownlinkDesign
from ...downlink.simulation import CodedDownlink, ideal_outcome
from ...layers import ImportanceLink
from ...transmission import LINKS_NOISE, AnyBlocks
from ..scenario.point import Point
from ..store.batches import Batch, Counts, StoredDesign
from ..store.versions import versions
from .counts import coded_counts, downlink_counts, ideal_counts, weighted_counts


def simulate(point: Point, number: int, design: StoredDesign, file_rows: FileRows | None) -> Batch:
    rows = point.batch_rows(number)
    stream, link = ("simulation", point.seed), point.drawn_link
    sampler = named_sampler(point.channel, link, stream, rows.start, design.scale, file_rows)
    model = _model(_Work(point, design, sampler))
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


_Model = Callable[[int, int, Sampler], Counts]  # from a batch's number, size and sampler


@dataclass(frozen=True)
class _Work:
    """The samplers of a point's batches differ in their rows only, so any serves a model."""

    point: Point
    stored: StoredDesign
    sampler: Sampler = field(compare=False)


@lru_cache(maxsize=4)
def _model(work: _Work) -> _Model:
    point, sampler = work.point, work.sampler
    design, context = from_data(work.stored.design), sampler.context
    if point.downlink:
        return _downlink_model(point, design, point.downlink.other_users, context)
    if point.code != "ideal":
        codes, is_brief = CodeSet.of(design, context), point.most_blocks < point.batch_size
        chain = CodedChain(design, codes, sampler, context, 0, bool(point.decode_eve), is_brief)
        return lambda number, size, draw: coded_counts(point, chain(draw(size)), design.codes)
    if point.sampling == "importance":
        layer = ImportanceLink(point.link, point.scheme, precision="single")
        return lambda number, size, draw: weighted_counts(point, *layer(size))
    policy = design._policy_for(point.link)
    attack = sampler.attack(point.link, policy.beamformer)

    def eager(blocks: AnyBlocks[Any]) -> tuple[Outcome, Any]:
        return evaluate(point.link, policy, blocks, LINKS_NOISE, xp, sampler.grid, attack)

    compiled = cache(lambda: xp.optimized(eager))

    def run(number: int, size: int, draw: Sampler) -> Counts:
        # Compiling pays only for many batches. The batch alone decides, so that the rounding is the
        # same on every worker.
        is_long = number >= xp.BATCHES_WORTH_COMPILING and size == point.batch_size and not attack
        outcome, error = (compiled() if is_long else eager)(draw(size))
        return ideal_counts(point, outcome, error)

    return run


def _downlink_model(
    point: Point, design: DownlinkDesign, other_users: str, context: Context
) -> _Model:
    coded = None if point.code == "ideal" else CodedDownlink(design, context, 0)

    def run(number: int, size: int, draw: Sampler) -> Counts:
        blocks: Any = draw(size)
        if coded:
            outcome = coded(blocks, other_users)
            return downlink_counts(outcome, coded_counts(point, outcome, ()))
        ideal, error = ideal_outcome(design, blocks, other_users)
        return downlink_counts(ideal, ideal_counts(point, ideal, error))

    return run
