"""Feeding jobs to Dask, which places them, and places them anew when a worker dies.

Dask's own `retries` would go back to the worker that failed, and never to one that joined later.
"""

import pickle
import time
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import cloudpickle  # type: ignore[import-untyped, unused-ignore]
from distributed import KilledWorker

from ...common.progress import say
from ..worker import Outcome
from .job import J
from .worker_pool import POLL_SECONDS, ClusterError, WorkerPool

_TRIES = 3
_BYTES_IN_FLIGHT = 1_000_000_000  # the scheduler keeps a copy of every job that is out
_NOTICE_SECONDS = 15  # without a result, before saying what is waited for
_REMINDER_SECONDS = 300
_GRACE_SECONDS = 5  # for running jobs to finish, once the run is bound to fail


class Dispatcher:
    def __init__(self, pool: WorkerPool) -> None:
        self._pool = pool
        self._warned: set[str] = set()
        self._reported: set[str] = set()  # workers whose first failure has been told

    def execute(self, jobs: Iterable[J], /) -> Iterator[tuple[J, Any]]:
        running: dict[Future[Any], tuple[J, int]] = {}  # with each job's size in bytes
        try:
            for job in jobs:
                pickled = cloudpickle.dumps(job)
                yield from self._results(running, room_for=len(pickled))
                running[self._pool.start(self._run(job.label, pickled))] = job, len(pickled)
            yield from self._results(running, room_for=_BYTES_IN_FLIGHT)  # all the rest
        except Exception:
            done = wait(running, _GRACE_SECONDS).done
            yield from ((running[f][0], f.result()) for f in done if not f.exception())
            raise
        finally:
            for future in running:
                future.cancel()

    def _results(
        self, running: dict[Future[Any], tuple[J, int]], room_for: int
    ) -> Iterator[tuple[J, Any]]:
        """Yield results until nothing is running, or a worker and so many bytes are free."""
        quiet_since, notice = time.monotonic(), float(_NOTICE_SECONDS)
        while running and (
            len(running) >= len(self._pool.accepted)
            or sum(size for _, size in running.values()) + room_for > _BYTES_IN_FLIGHT
        ):
            for future in wait(running, POLL_SECONDS, FIRST_COMPLETED).done:
                yield running.pop(future)[0], future.result()
                quiet_since, notice = time.monotonic(), _NOTICE_SECONDS
            for message in self._pool.warnings - self._warned:
                self._warned.add(message)
                warnings.warn(message, stacklevel=1)
            if running and self._pool.error:
                raise self._pool.error
            if (quiet := time.monotonic() - quiet_since) > notice:
                awaited = self._pool.start(self._pool.awaited()).result()
                say(f"Simulating: no result for {quiet:.0f} s; waiting for {awaited}")
                notice = quiet + min(3 * quiet, _REMINDER_SECONDS)

    async def _run(self, label: str, pickled: bytes) -> Any:
        pool = self._pool
        failed_on: list[str] = []
        while True:
            workers = await pool.usable(avoid=failed_on)
            try:
                answer = await pool.call(workers, label, "run", [*pool.accepted.values()], pickled)
                outcome = pickle.loads(answer)
            except KilledWorker as error:  # more of them than the scheduler's `allowed-failures`
                died = f"{error.allowed_failures + 1} workers died, perhaps for lack of memory"
                raise ClusterError(f"giving up on {label}, since {died}") from None
            except Exception as error:
                if pool.error:
                    raise pool.error from None
                outcome = Outcome(failure=str(error) or repr(error), failed_on=" or ".join(workers))
            if outcome.input_error:
                raise outcome.input_error
            if not outcome.failure:
                pool.warnings.update(outcome.warnings)
                return outcome.result
            failed_on.append(outcome.failed_on)
            failure = f"{label} failed on worker {outcome.failed_on}: {outcome.failure}"
            if len(failed_on) == _TRIES:
                raise ClusterError(f"giving up after {_TRIES} tries: {failure}")
            if outcome.failed_on not in self._reported:
                self._reported.add(outcome.failed_on)
                say(f"Trying again, since {failure}")
