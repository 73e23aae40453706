"""The two kinds of work that a campaign hands out: making a design, and simulating a batch."""

import threading
from dataclasses import dataclass

from ...backend.startup import load_quietly
from ...channels.named.files import FileRows
from ..scenario.point import Point
from ..store.batches import Batch, StoredDesign

_generator_lock = threading.Lock()  # a worker's threads share Sionna's generator


@dataclass(frozen=True, eq=False)
class _Job:
    """`file_rows` are those of a channel file that the job needs: workers share no disk."""

    index: int
    point: Point
    file_rows: FileRows | None


@dataclass(frozen=True, eq=False)
class DesignJob(_Job):
    @property
    def label(self) -> str:
        return f"the design of point {self.index}"

    def run(self, progress: bool) -> StoredDesign:
        with _generator_lock:
            load_quietly()
            from .designs import make_design

            return make_design(self.point, self.file_rows, progress)


@dataclass(frozen=True, eq=False)
class BatchJob(_Job):
    number: int
    design: StoredDesign

    @property
    def label(self) -> str:
        return f"batch {self.number} of point {self.index}"

    def run(self, progress: bool) -> Batch:
        with _generator_lock:
            load_quietly()
            from .simulate import simulate

            return simulate(self.point, self.number, self.design, self.file_rows)
