"""The draws of a calibration in two halves, summarized under each beamformer that competes."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..common.checks import Array
from ..design.calibrated_policy import Exposure
from ..transmission import Beamformer, Blocks, Matched
from ..zones.targets import before_the_search
from .counting import PROBE_ROWS
from .problem import Problem
from .steering import choose_steering, steering_for_zone
from .summary import Summary, first_rows, fit_exposure, summarize


class Halves(NamedTuple):
    """The draws under one beamformer: those to fit on, and those that may only certify.

    `pilot` has the channels of the first fitted draws.
    """

    beamformer: Beamformer
    exposure: Exposure
    fitted: Summary
    fresh: Summary
    pilot: Blocks[Array]


class KeptRows:
    """What `reduce` leaves of the draws with these `numbers`, kept as the batches pass."""

    def __init__(self, numbers: Array, reduce: Callable[[Blocks[Array]], Blocks[Array]]) -> None:
        self._numbers, self._reduce = numbers, reduce
        self._parts: list[Blocks[Array]] = []

    @classmethod
    def for_a_search(cls, numbers: Array) -> "KeptRows":
        return cls(numbers, before_the_search)

    def watch(self, batches: Iterator[Blocks[Array]]) -> Iterator[Blocks[Array]]:
        start, wanted = 0, np.sort(self._numbers)
        for batch in batches:
            first, last = np.searchsorted(wanted, [start, start + len(batch.bob)])
            self._parts.append(self._reduce(batch.select(wanted[first:last] - start)))
            start += len(batch.bob)
            yield batch

    def blocks(self) -> Blocks[Array]:
        """In the order of the `numbers`."""
        return Blocks.joined(self._parts).select(np.argsort(np.argsort(self._numbers)))


def split_by(ranks: Array) -> tuple[Array, Array]:
    """The draws of a negative rank, to fit on; and the others, in the order of their ranks."""
    fitted = np.flatnonzero(ranks < 0)
    return fitted, np.argsort(ranks)[len(fitted) :]


def summarize_halves(
    problem: Problem, batches: Iterator[Blocks[Array]], ranks: Array, wanted: Beamformer | str
) -> list[Halves]:
    """For the `wanted` beamformer; for "steered", the matched one comes first, as its rival."""
    link, (fitted, fresh) = problem.link, split_by(ranks)
    pilot, batches = first_rows(batches, ranks < 0)
    exposure = fit_exposure(link, pilot.eves)
    matched = problem.for_bob(Matched(link.num_streams))
    # Each with the number of first rows that it may not be fitted on.
    rivals = [(matched if isinstance(wanted, str) else wanted, 0)]
    if wanted == "steered" and link.num_tx_ant > 1 and problem.zone:
        rivals.append((steering_for_zone(problem, problem.zone, pilot), 0))
    elif wanted == "steered" and link.num_tx_ant > 1:
        rivals.append(choose_steering(problem, pilot, exposure))
    beamformers = [beamformer for beamformer, _ in rivals]
    summaries = summarize(
        link, batches, exposure, problem.splits, problem.modulations, beamformers, problem.grid
    )
    halves = []
    for beamformer, spent in rivals:
        rows = summaries.pop(0)  # which frees its memory once it is split
        mine = rows.without_details()[fitted[spent:]]
        first = pilot.select(np.arange(len(pilot.bob))[spent:][:PROBE_ROWS])
        halves.append(Halves(beamformer, exposure, mine, rows[fresh], first))
    return halves
