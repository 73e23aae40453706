"""Handing jobs to a cluster's workers, one each at a time, and again when one is not done.

Left to itself, Dask would give a job to any worker, checked or not, and wait for a stopped one.
"""

import pickle
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from typing import Generic, cast

import cloudpickle  # type: ignore[import-untyped, unused-ignore]

from ..worker import Outcome
from .connection import Cluster, ClusterError, say
from .job import Job, R
from .roster import MAX_FAILURES, Roster, Worker

_BYTES_IN_FLIGHT = 1_000_000_000  # the scheduler keeps a copy of every job that is out
_TICK_SECONDS = 0.2
_NOTICE_SECONDS = 15  # without a result, before saying what is waited for
_REMINDER_SECONDS = 300
_OVERDUE_SECONDS = 20  # at least, before an idle worker is given a job that another is doing
_GRACE_SECONDS = 5  # for running jobs to finish, once the run is bound to fail


@dataclass(eq=False)
class _Attempt:
    label: str
    answer: Future[bytes | None]
    began: float


@dataclass(eq=False)
class _Order(Generic[R]):
    """A job that has been taken and has no result yet."""

    job: Job[R]
    pickled: bytes
    size: int
    workers: list[Worker] = field(default_factory=list)  # that are doing it
    failed_on: list[str] = field(default_factory=list)  # seats
    failure: str = ""

    def least_failed(self, workers: list[Worker]) -> Worker:
        return min(workers, key=lambda worker: self.failed_on.count(worker.seat))


class Dispatcher:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._roster = cluster, Roster(cluster)
        # A job cannot be called off, so a worker may still be busy with one of an earlier round.
        self._busy: dict[Worker, _Attempt] = {}

    def execute(self, jobs: Iterable[Job[R]], /) -> Iterator[tuple[Job[R], R]]:
        return _Round(self._cluster, self._roster, self._busy, jobs).results()


class _Round(Generic[R]):
    def __init__(
        self, cluster: Cluster, roster: Roster, busy: dict[Worker, _Attempt], jobs: Iterable[Job[R]]
    ) -> None:
        self._cluster, self._roster, self._busy = cluster, roster, busy
        self._jobs = iter(jobs)
        self._next: _Order[R] | None = None  # taken from `jobs`, but not yet given out
        self._orders: list[_Order[R]] = []
        self._finished: list[tuple[Job[R], R]] = []
        self._longest = 0.0
        self._error: Exception | None = None

    def results(self) -> Iterator[tuple[Job[R], R]]:
        self._next = self._take()
        quiet_since, notice = time.monotonic(), float(_NOTICE_SECONDS)
        while (self._next or self._orders) and not self._error:
            try:
                self._step()
            except Exception as error:
                self._error = self._error or error
            if self._finished:
                yield from self._hand_over()
                quiet_since, notice = time.monotonic(), _NOTICE_SECONDS
            elif not self._error:
                if (quiet := time.monotonic() - quiet_since) > notice:
                    say(f"Simulating: no result for {quiet:.0f} s; waiting for {self._awaited()}")
                    notice = quiet + min(3 * quiet, _REMINDER_SECONDS)
                answers = [*self._roster.answers(), *(a.answer for a in self._busy.values())]
                _wait(answers, _TICK_SECONDS)
        if self._error:
            yield from self._last_results()
            raise self._error

    def _step(self) -> None:
        self._collect()
        self._roster.refresh()
        self._collect()  # from the workers that have just been found gone
        if self._error:
            return
        for order in self._orders:
            if not order.workers and self._is_hopeless(order):
                raise ClusterError(f"giving up after {len(order.failed_on)} tries: {order.failure}")
        self._assign()
        if (self._next or self._orders) and not any(order.workers for order in self._orders):
            self._roster.require_hope()

    def _last_results(self) -> Iterator[tuple[Job[R], R]]:
        deadline = time.monotonic() + _GRACE_SECONDS
        while True:
            self._collect()
            yield from self._hand_over()
            running = [self._busy[w].answer for order in self._orders for w in order.workers]
            if not running or time.monotonic() > deadline:
                return
            _wait(running, _TICK_SECONDS)

    def _hand_over(self) -> Iterator[tuple[Job[R], R]]:
        while self._finished:
            yield self._finished.pop(0)

    def _take(self) -> _Order[R] | None:
        job = next(self._jobs, None)
        if job is None:
            return None
        pickled = cloudpickle.dumps(job)
        return _Order(job, pickled, max(len(pickled), getattr(job, "nbytes", 0)))

    def _assign(self) -> None:
        """Jobs that failed come first, then new ones, then second copies of those that drag on."""
        idle = [worker for worker in self._roster.ready() if worker not in self._busy]
        for order in self._orders:
            if idle and not order.workers:
                self._give(order, self._best(order, idle), idle)
        while idle and self._next and self._has_room(self._next):
            self._orders.append(self._next)
            self._give(self._next, idle[0], idle)
            self._next = self._take()
        for order in self._orders:
            if idle and order.workers and self._needs_copy(order):
                self._give(order, order.least_failed(idle), idle)

    def _has_room(self, order: _Order[R]) -> bool:
        out = sum(other.size for other in self._orders)
        return not self._orders or out + order.size <= _BYTES_IN_FLIGHT

    def _best(self, order: _Order[R], idle: list[Worker]) -> Worker | None:
        """An idle worker for a job that failed, unless one where it failed less is worth a wait.

        That is how a bad job is told from a bad worker.
        """
        best = order.least_failed(idle)
        tries = order.failed_on.count(best.seat)
        return None if any(order.failed_on.count(s) < tries for s in self._prospects()) else best

    def _prospects(self) -> set[str]:
        """The seats that can be expected to take a job."""
        return self._roster.seats() - {w.seat for w in self._busy if self._is_abandoned(w)}

    def _is_abandoned(self, worker: Worker) -> bool:
        """Whether it is still at a job that another worker has finished."""
        return not any(worker in order.workers for order in self._orders)

    def _is_hopeless(self, order: _Order[R]) -> bool:
        seats = set(order.failed_on)
        return len(order.failed_on) >= MAX_FAILURES and (
            self._roster.seats() <= seats or len(seats & self._roster.proven) >= MAX_FAILURES
        )

    def _needs_copy(self, order: _Order[R]) -> bool:
        """A job that hangs looks like a long one, so each further copy waits four times as long."""
        live = [self._busy[worker].began for worker in order.workers if worker.responsive]
        patience = max(_OVERDUE_SECONDS, 4 * self._longest) * 4 ** (len(live) - 1)
        overdue = not live or time.monotonic() - max(live) > patience
        return overdue and len(order.failed_on) < MAX_FAILURES

    def _give(self, order: _Order[R], worker: Worker | None, idle: list[Worker]) -> None:
        if worker and worker.process:
            idle.remove(worker)
            order.workers.append(worker)
            self._busy[worker] = _Attempt(
                order.job.label,
                self._cluster.call(worker.address, "run", worker.process, order.pickled),
                time.monotonic(),
            )

    def _collect(self) -> None:
        for worker, attempt in list(self._busy.items()):
            if not attempt.answer.done() and not worker.gone:
                continue
            attempt.answer.cancel()
            del self._busy[worker]
            outcome = self._outcome(worker, attempt.answer)
            order = next((order for order in self._orders if worker in order.workers), None)
            if order is None:
                continue
            order.workers.remove(worker)
            if outcome.input_error:
                self._orders.remove(order)
                self._error = self._error or outcome.input_error
            elif outcome.failure:
                self._fail(order, worker, outcome.failure)
            else:
                self._orders.remove(order)
                self._finished.append((order.job, cast(R, outcome.result)))
                self._longest = max(self._longest, time.monotonic() - attempt.began)
                self._roster.succeeded(worker)
                for message in outcome.warnings:
                    self._roster.warn_once(message)

    def _outcome(self, worker: Worker, answer: Future[bytes | None]) -> Outcome:
        error = None if answer.cancelled() else answer.exception()
        pickled = None if answer.cancelled() or error else answer.result()
        if pickled is None:
            self._roster.forget(worker)
            if error:
                return Outcome(failure=f"{type(error).__name__}: {error}")
            return Outcome(failure="the worker died or left, perhaps for lack of memory or time")
        try:
            return pickle.loads(pickled)
        except Exception as error:
            return Outcome(failure=f"its result cannot be read here ({error!r})")

    def _fail(self, order: _Order[R], worker: Worker, cause: str) -> None:
        order.failure = f"{order.job.label} failed on worker {worker.address}: {cause}"
        if not self._cluster.is_connected:  # which is the fault of neither job nor worker
            return
        if not order.failed_on:
            say(f"Trying again, since {order.failure}")
        order.failed_on.append(worker.seat)
        self._roster.failed(worker, order.failure)

    def _awaited(self) -> str:
        if trouble := self._roster.scheduler_trouble():
            return trouble
        running = [
            f"{attempt.label} on worker {worker.address}"
            + ("" if worker.responsive else ", which is paused or does not answer")
            for worker, attempt in sorted(self._busy.items(), key=lambda item: item[0].responsive)
        ]
        more = f"; and {len(running) - 3} more" if len(running) > 3 else ""
        return "; ".join(running[:3]) + more if running else self._roster.shortage()


def _wait(answers: Iterable[object], seconds: float) -> None:
    """Until the first of some futures is done."""
    if futures := cast(list[Future[object]], list(answers)):
        wait(futures, seconds, FIRST_COMPLETED)
    else:
        time.sleep(seconds)
