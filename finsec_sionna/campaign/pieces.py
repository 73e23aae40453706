"""A piece: one batch of one point, the unit of work and of storage.

How a point is cut into pieces and when it stops are part of the result folder's format.
"""

import hashlib
import json
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

from pydantic import BaseModel, ConfigDict

from .intervals import mean_interval
from .scenario import Point

_MEMORY_BYTES = 2**28  # for the tensors of one batch


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Counts(_Record):
    """Raw sums. Leakage and errors are summed over transmitted blocks; errors with a real code."""

    num_blocks: int
    num_transmitted: int
    throughput_sum: float
    throughput_squares: float
    leakage_sum: float
    leakage_squares: float
    block_errors_bob: int
    bit_errors_eve: int
    num_secret_bits: int


class Prediction(_Record):
    """What the design expects. `threshold` is `None` where it is infinite."""

    threshold: float | None
    transmit_probability: float
    throughput: float
    leakage: float | None
    worst_leakage: float | None
    max_rate: float  # no block delivers more
    reason: str | None


class Piece(_Record):
    counts: Counts
    prediction: Prediction
    versions: dict[str, str]

    def plus(self, other: "Piece") -> "Piece":
        sums = {name: value + getattr(other.counts, name) for name, value in self.counts}
        return self.model_copy(update={"counts": Counts(**sums)})

    def estimates(self) -> dict[str, Any]:
        """Throughput and leakage with their 95% limits; `None` where there is no sample."""
        c = self.counts
        samples = {
            "throughput": (
                c.num_blocks,
                c.throughput_sum,
                c.throughput_squares,
                self.prediction.max_rate,
            ),
            "leakage": (c.num_transmitted, c.leakage_sum, c.leakage_squares, 1.0),
        }
        result: dict[str, Any] = {}
        for name, sums in samples.items():
            values = (sums[1] / sums[0], *mean_interval(*sums)) if sums[0] else (None,) * 3
            result |= dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))
        return result

    def is_precise(self, target: float) -> bool:
        """Whether both intervals' half-widths are within `target` of their estimates."""
        if self.prediction.max_rate == 0:  # Alice never sends, so there is nothing to learn
            return True
        e = self.estimates()
        return all(
            e[name] and e[f"{name}_high"] - e[f"{name}_low"] <= 2 * target * e[name]
            for name in ("throughput", "leakage")
        )


@dataclass(frozen=True)
class Task:
    """The order to simulate piece `number` of point `index`."""

    index: int
    number: int
    point: Point

    @property
    def num_blocks(self) -> int:
        size = batch_size(self.point)
        return min(size, self.point.num_blocks - self.number * size)

    @property
    def seed(self) -> int:
        """It depends on the point's own fields, so a longer sweep leaves old rows as they were."""
        p = self.point
        text = json.dumps([asdict(p.link), p.scheme, p.code, p.seed, self.number], sort_keys=True)
        return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]) >> 1


@dataclass(frozen=True)
class Tally:
    """The sum of a point's first pieces, and the numbers of those it needs next."""

    total: Piece | None
    wanted: range

    @property
    def finished(self) -> bool:
        return not self.wanted


def batch_size(point: Point) -> int:
    """Blocks in a piece. A fixed memory budget, and not the machine's, keeps results the same."""
    m, me = point.link.num_tx_ant, point.link.num_eve_ant
    bytes_per_block = 64 * ((me + 1) * m + me * me) + 512
    return min(_MEMORY_BYTES // bytes_per_block, 100_000 if point.code == "ideal" else 2048)


def tally(point: Point, read: Callable[[int], Piece | None]) -> Tally:
    """Add up stored pieces in order, so the sum does not depend on who finished first.

    A precision target is looked at only each time the count has grown by half: few looks keep
    the intervals honest.
    """
    last = math.ceil(point.num_blocks / batch_size(point))
    target = point.relative_precision
    total, goal = None, last if target is None else 1
    for number in range(last):
        piece = read(number)
        if piece is None:
            return Tally(total, range(number, goal))
        total = piece if total is None else total.plus(piece)
        if target is not None and number + 1 == goal:
            if total.is_precise(target):
                break
            goal = min(math.ceil(1.5 * goal), last)
    return Tally(total, range(0))
