"""The draws of a calibration in two halves, summarized under each beamformer that competes."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...common.checks import Array
from ...design.calibrated_policy import Predictor
from ...transmission import AnyBlocks, Beamformer, joined
from .problem import Problem
from .summary import Summary, summarize

Batches = Iterator[AnyBlocks[Array]]
_FIRST_BYTES = 2**27  # of the draws that wait for Eve's covariance to be estimated from them
_ONE_ANTENNA_ROWS = 2000  # there is no covariance then, and only a count's probe needs the draws
_PROBE_ROWS = 800  # fitted draws that are decoded, to see how far Bob's real receiver falls short


class Rival(NamedTuple):
    """A beamformer, with the number of first draws that went into it and may not be fitted on."""

    beamformer: Beamformer
    num_spent: int = 0


class Halves(NamedTuple):
    """The draws under one beamformer: those to fit on, and those that may only certify.

    `first_draws` has the channels of the first fitted draws.
    """

    beamformer: Beamformer
    predictor: Predictor
    fitted: Summary
    fresh: Summary
    first_draws: AnyBlocks[Array]


class KeptRows:
    """What `reduce` leaves of the draws with these `numbers`, kept as the batches pass."""

    def __init__(self, numbers: Array, reduce: Callable[[Any], Any]) -> None:
        self._numbers, self._reduce = numbers, reduce
        self._parts: list[Any] = []

    def watch(self, batches: Batches) -> Batches:
        start, wanted = 0, np.sort(self._numbers)
        for batch in batches:
            first, last = np.searchsorted(wanted, [start, start + len(batch.bob)])
            self._parts.append(self._reduce(batch.select(wanted[first:last] - start)))
            start += len(batch.bob)
            yield batch

    def take(self) -> Any:
        """The rows in the order of the `numbers`. They can be taken once."""
        rows, self._parts = joined(self._parts), []  # which frees the parts before the next copy
        return rows.select(np.argsort(np.argsort(self._numbers)))


def split_at_random(count: int, seed: int) -> tuple[Array, Array]:
    """The numbers of the draws to fit on, in their order, and of the fresh ones, shuffled.

    Halves taken at random are alike even if the draws come in the order of a route.
    """
    ranks = np.random.default_rng([seed, 1]).permutation(count)
    return np.flatnonzero(ranks < count // 2), np.argsort(ranks)[count // 2 :]


def peek(problem: Problem, batches: Batches, fitted: Array) -> tuple[AnyBlocks[Array], Batches]:
    """The `fitted` rows of the first batches, and all batches again."""
    first, size, count = [], 0, 0
    for batch in batches:
        first.append(batch)
        size, count = size + sum(h.nbytes for h in batch if h is not None), count + len(batch.bob)
        if size > _FIRST_BYTES or (problem.link.num_tx_ant == 1 and count >= _ONE_ANTENNA_ROWS):
            break
    kept = KeptRows(fitted[fitted < count], lambda rows: rows)
    list(kept.watch(iter(first)))
    released = (first.pop(0) for _ in range(len(first)))  # each is freed once it has been used
    return kept.take(), itertools.chain(released, batches)


def summarize_halves(
    problem: Problem,
    batches: Batches,
    numbers: tuple[Array, Array],
    first_draws: AnyBlocks[Array],
    predictor: Predictor,
    rivals: Sequence[Rival],
) -> list[Halves]:
    """The halves with these `numbers` under each of the rivals."""
    summaries = summarize(problem, batches, predictor, [rival.beamformer for rival in rivals])
    (fitted, fresh), halves = numbers, []
    for beamformer, spent in rivals:
        rows = summaries.pop(0)  # which frees its memory once it is split
        mine = rows.without_details()[fitted[spent:]]
        first = first_draws.select(np.arange(len(first_draws.bob))[spent:][:_PROBE_ROWS])
        halves.append(Halves(beamformer, predictor, mine, rows[fresh], first))
    return halves
