"""A batch of one point's blocks: the unit of work and of storage.

How a point is cut into batches and when it stops are part of the result folder's format.
"""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict

from ...common.records import from_data
from ...theory.intervals import mean_interval, weighted_interval
from ..scenario.point import Point


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Counts(_Record):
    """Raw sums; all but the throughput's are over transmitted blocks. `None` was not measured."""

    num_blocks: int
    num_transmitted: int
    throughput_sum: float
    throughput_squares: float
    leakage_sum: float
    leakage_squares: float
    # With a real code.
    block_errors_bob: int
    bit_errors_eve: int | None
    num_secret_bits: int
    # Of Bob's error probability, with the ideal code. Format 1 lacks them.
    error_sum: float | None = None
    error_squares: float | None = None
    # Of the proven bounds, where the design's own figures are for another channel.
    bound_sum: float | None = None
    leaked_bits_sum: float | None = None
    # Of each user of a downlink. The sums above are then over the packets of all users.
    user_throughput_sums: list[float] | None = None
    user_transmitted: list[float] | None = None

    @property
    def num_packets(self) -> int:
        """The packets that Alice could have sent: one for each block and user."""
        return self.num_blocks * len(self.user_transmitted or [0])


class Prediction(_Record):
    """What the design expects. `threshold` is `None` where it is infinite."""

    threshold: float | None
    transmit_probability: float
    throughput: float
    leakage: float | None
    worst_leakage: float | None = None
    max_rate: float  # no block delivers more
    reason: str | None
    secrecy_bound: float | None = None
    leakage_high: float | None = None
    error_high: float | None = None
    # Of a calibrated design's figures, which are estimates too. Format 2 lacks them.
    throughput_interval: tuple[float, float] | None = None
    leakage_interval: tuple[float, float] | None = None
    error_is_counted: bool = False
    # Format 3 lacks these.
    loss: float | None = None
    loss_interval: tuple[float, float] | None = None
    leaked_bits_bound: float | None = None  # which format 4 lacks

    def agrees_with(self, other: Self) -> bool:
        """Whether both are of one design, but for the rounding of another machine."""
        names = "threshold", "transmit_probability", "throughput", "leakage"
        pairs = ((getattr(self, name) or 0.0, getattr(other, name) or 0.0) for name in names)
        return all(math.isclose(a, b, rel_tol=1e-6) for a, b in pairs)


class StoredDesign(_Record):
    """The one design of a point, as it is stored and sent to workers.

    Attributes:
        design: The design as JSON data.
        scale: The factor that gives a 3GPP channel a mean power of 1.
        digest: The digest of `design` and `scale`.
    """

    design: dict[str, object]
    scale: float
    digest: str
    prediction: Prediction
    versions: dict[str, str]

    def __hash__(self) -> int:
        return hash(self.digest)

    def fits(self, point: Point) -> bool:
        """Whether all that the design says of its origin is true of this point."""
        wanted = {
            "link": point.link,
            "scheme": point.scheme,
            "confidence": point.confidence,
            "num_blocks": point.calibration_blocks,
        }
        users: Any = self.design.get("users", [])  # of a downlink, whose codes are theirs
        coded = users[0] if users else self.design
        return (
            all(from_data(self.design.get(name)) == x for name, x in wanted.items())
            and from_data(coded.get("_origin")) == point.family
            and len(users) == (point.num_users or 0)
        )


class Batch(_Record):
    """`design` is the digest of a `StoredDesign`. Format 1 has neither it nor `device`."""

    counts: Counts
    prediction: Prediction
    versions: dict[str, str]
    design: str | None = None
    device: str | None = None
    is_weighted: bool = False  # the leakage, by importance sampling

    def is_from(self, digest: str | None, prediction: Prediction) -> bool:
        same = self.design == digest or None in (self.design, digest)
        return same and self.prediction.agrees_with(prediction)

    def plus(self, other: Self) -> Self:
        pairs = {name: (mine, getattr(other.counts, name)) for name, mine in self.counts}
        sums = {
            name: None if None in pair else np.add(*pair).tolist() for name, pair in pairs.items()
        }
        return self.model_copy(update={"counts": Counts.model_validate(sums)})

    def estimates(self) -> dict[str, float | None]:
        """Means with their 95% limits; `None` where there is no sample."""
        c, most = self.counts, self.prediction.max_rate
        failed = (c.block_errors_bob,) * 2 if c.num_secret_bits else (c.error_sum, c.error_squares)
        held = c.num_packets - c.num_transmitted
        lost = [None if x is None and c.num_transmitted else held + (x or 0) for x in failed]
        samples = {
            "throughput": (c.num_blocks, c.throughput_sum, c.throughput_squares, most),
            "leakage": (c.num_transmitted, c.leakage_sum, c.leakage_squares, 1.0),
            "bler_bob": (c.num_transmitted, *failed, 1.0),
            "loss": (c.num_packets, lost[0], lost[1], 1.0),
        }
        result: dict[str, float | None] = {}
        for name, (count, total, squares, bound) in samples.items():
            values: tuple[float | None, ...] = (None,) * 3
            if count and total is not None and squares is not None:
                values = (total / count, *mean_interval(count, total, squares, bound))
                if name == "leakage" and self.is_weighted:
                    values = (total / count, *weighted_interval(count, total, squares))
            result |= dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))
        return result

    def is_precise(self, point: Point) -> bool:
        """Whether the half-widths are within the point's `relative_precision` of the means.

        That is for the throughput and the leakage, and for the loss of a fixed message.
        """
        target = point.relative_precision
        if target is None or self.prediction.max_rate == 0:  # if Alice never sends, all is known
            return True
        e = {name: value or 0.0 for name, value in self.estimates().items()}
        return all(
            e[name] and e[f"{name}_high"] - e[f"{name}_low"] <= 2 * target * e[name]
            for name in ["throughput", "leakage", *["loss"] * bool(point.link.num_secret_bits)]
        )


class Tally:
    """The sum of a point's first `count` batches. It is added up in order, whoever finished first.

    A precision target is looked at only each time the count has grown by half: few looks keep the
    intervals honest.
    """

    def __init__(self, point: Point) -> None:
        self.point, self.count = point, 0
        self.total: Batch | None = None
        self.devices: set[str] = set()
        self.versions: set[str] = set()
        self._early: dict[int, Batch] = {}
        self._last = math.ceil(point.most_blocks / point.batch_size)
        self._goal = self._last if point.relative_precision is None else 1

    @property
    def wanted(self) -> range:
        """The numbers of the batches that are needed next."""
        return range(self.count, self._goal)

    @property
    def finished(self) -> bool:
        return not self.wanted

    @property
    def blocks_settled(self) -> int:
        """The blocks that are simulated, or not needed after all."""
        return self.point.most_blocks if self.finished else self.count * self.point.batch_size

    def add(self, number: int, batch: Batch) -> None:
        """A batch that comes early waits for those before it."""
        self._early[number] = batch
        while not self.finished and self.count in self._early:
            batch = self._early.pop(self.count)
            self.total = batch if self.total is None else self.total.plus(batch)
            self.count += 1
            self.devices |= {batch.device} if batch.device else set()
            self.versions.add(", ".join(map(" ".join, sorted(batch.versions.items()))))
            if self.finished and not self.total.is_precise(self.point):
                self._goal = min(math.ceil(1.5 * self._goal), self._last)


def summed(point: Point, read: Callable[[int], Batch | None]) -> Tally:
    """The batches that `read` gives by their number, up to the first that is missing."""
    tally = Tally(point)
    while not tally.finished and (batch := read(tally.count)):
        tally.add(tally.count, batch)
    return tally
