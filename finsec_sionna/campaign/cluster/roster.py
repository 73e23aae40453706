"""Which workers a cluster has, and which of them may be given work."""

import time
import warnings
from collections import Counter
from concurrent.futures import Future
from dataclasses import dataclass

from ..worker import describe
from .connection import Cluster, ClusterError, Sighting, say

MAX_FAILURES = 3  # in a row on one seat, or of one job
_POLL_SECONDS = 0.5
_SILENT_SECONDS = 10  # without a heartbeat; Dask itself would wait for five minutes
_RECHECK_SECONDS = 10  # of a refused worker, which may have been repaired
_GIVE_UP_SECONDS = 60  # on a scheduler that does not answer, or on local workers that stay away
_MUST_MATCH = ("finsec-sionna", "framework", "sionna")


@dataclass(eq=False)
class Worker:
    address: str
    sighting: Sighting
    heard: float  # when its heartbeat last changed, by our clock
    silent: bool = False
    check: Future[dict[str, str]] | None = None
    checked: float = 0.0  # when the last check began
    process: str | None = None  # set once it has passed the check
    refusal: str | None = None
    gone: bool = False

    @property
    def seat(self) -> str:
        return self.sighting.seat

    @property
    def responsive(self) -> bool:
        return self.sighting.running and not self.silent


class Roster:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._workers: dict[str, Worker] = {}
        self._here = describe()
        # Without Sionna here, the first worker that has one sets the standard.
        self._standard = None if "problem" in self._here else self._here
        self._standard_from = "this process"
        self._poll: Future[dict[str, Sighting]] | None = None
        self._asked = 0.0
        self._unanswered_since: float | None = None
        self._empty_since: float | None = None
        self._failures: Counter[str] = Counter()  # in a row, by seat
        self._last_failure = ""
        self._warned: set[str] = set()
        self.proven: set[str] = set()  # seats that have finished a job

    def refresh(self) -> None:
        """Take in the answers that have come and ask again. Raises if no work can be done."""
        now = time.monotonic()
        if self._poll and self._poll.done():
            if not self._poll.cancelled() and not self._poll.exception():
                self._update(self._poll.result())
                self._unanswered_since = None
            self._poll = None
        if self._cluster.is_lost:
            raise ClusterError(f"the connection to {self._cluster.name} was lost")
        if self._unanswered(now) > _GIVE_UP_SECONDS:
            raise ClusterError(f"{self._cluster.name} has not answered for {_GIVE_UP_SECONDS} s")
        if not self._poll and now - self._asked > _POLL_SECONDS:
            self._poll, self._asked = self._cluster.sightings(), now
            self._unanswered_since = self._unanswered_since or now
        for worker in list(self._workers.values()):
            self._check(worker, now)

    def ready(self) -> list[Worker]:
        """The workers that may be given work, busy or not."""
        return [w for w in self._usable() if w.process and self._cluster.is_connected]

    def seats(self) -> set[str]:
        """Those of the workers that are ready, or soon may be."""
        recent = time.monotonic() - _SILENT_SECONDS
        return {w.seat for w in self._usable() if w.process or w.checked > recent}

    def answers(self) -> list[Future[dict[str, Sighting]] | Future[dict[str, str]]]:
        """What `refresh` is waiting for."""
        asked = [self._poll, *(worker.check for worker in self._workers.values())]
        return [future for future in asked if future]

    def succeeded(self, worker: Worker) -> None:
        self._failures[worker.seat] = 0
        self.proven.add(worker.seat)

    def failed(self, worker: Worker, failure: str) -> None:
        self._failures[worker.seat] += 1
        self._last_failure = failure
        if self._failures[worker.seat] == MAX_FAILURES:
            say(f"Worker {worker.address} gets no more work: {MAX_FAILURES} jobs in a row failed")

    def forget(self, worker: Worker) -> None:
        """If it is still there, it is met and checked as a new worker."""
        worker.gone = True
        if worker.check:
            worker.check.cancel()
        if self._workers.get(worker.address) is worker:
            del self._workers[worker.address]

    def warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=1)

    def require_hope(self) -> None:
        """Raise if there is no use in waiting for a worker. Call it while no job is running."""
        workers = self._workers.values()
        if any(not w.refusal and not self._struck_out(w) for w in workers):
            return
        if any(map(self._struck_out, workers)):
            raise ClusterError(f"no worker is left that can do the work: {self._last_failure}")
        if self._cluster.is_local and workers:
            raise ClusterError(f"the local workers cannot be used: {next(iter(workers)).refusal}")
        away = self._asked - (self._empty_since or self._asked)
        if self._cluster.is_local and away > _GIVE_UP_SECONDS:
            raise ClusterError(f"the local workers are gone. {self._last_failure}".strip())

    def scheduler_trouble(self) -> str | None:
        if not self._cluster.is_connected or self._unanswered(time.monotonic()) > _SILENT_SECONDS:
            return f"{self._cluster.name}, which does not answer"
        return None

    def shortage(self) -> str:
        """What is waited for when no job is running."""
        for worker in self._workers.values():
            if not worker.refusal and not self._struck_out(worker):
                state = "to report its versions" if worker.responsive else "to answer"
                return f"worker {worker.address} {state}"
        refused = f", in place of the {len(self._workers)} refused" if self._workers else ""
        return f"workers to join {self._cluster.name}{refused}"

    def _unanswered(self, now: float) -> float:
        return now - (self._unanswered_since or now)

    def _struck_out(self, worker: Worker) -> bool:
        return self._failures[worker.seat] >= MAX_FAILURES

    def _usable(self) -> list[Worker]:
        workers = self._workers.values()
        return [w for w in workers if w.responsive and not w.refusal and not self._struck_out(w)]

    def _update(self, sightings: dict[str, Sighting]) -> None:
        for address in self._workers.keys() - sightings.keys():
            self.forget(self._workers[address])
        for address, sighting in sightings.items():
            worker = self._workers.setdefault(address, Worker(address, sighting, self._asked))
            if sighting.last_seen != worker.sighting.last_seen:
                worker.heard = self._asked
            worker.sighting, worker.silent = sighting, self._asked - worker.heard > _SILENT_SECONDS
        self._empty_since = None if sightings else self._empty_since or self._asked

    def _check(self, worker: Worker, now: float) -> None:
        if worker.check and worker.check.done():
            check, worker.check = worker.check, None
            if check.cancelled() or isinstance(check.exception(), ConnectionError):
                self.forget(worker)
                return
            error = check.exception()
            refusal = _import_trouble(error) if error else self._compare(check.result(), worker)
            if refusal and refusal != worker.refusal:
                say(f"Worker {worker.address} gets no work: {refusal}")
            worker.refusal = refusal
            worker.process = None if refusal else check.result()["process"]
        due = not worker.refusal or now - worker.checked > _RECHECK_SECONDS
        if due and not worker.process and not worker.check and self._cluster.is_connected:
            worker.check, worker.checked = self._cluster.call(worker.address, "describe"), now

    def _compare(self, found: dict[str, str], worker: Worker) -> str | None:
        """Why a worker with these versions is refused, if it is."""
        ours, theirs = self._here["finsec-sionna"], found.get("finsec-sionna")
        if theirs != ours:
            return f"it has finsec-sionna {theirs}, but this process has {ours}"
        if "problem" in found:
            return found["problem"]
        if self._standard is None:
            self._standard, self._standard_from = found, f"worker {worker.address}"
        standard = self._standard
        differing = [name for name in standard if found.get(name) != standard[name]]
        if refused := [name for name in _MUST_MATCH if name in differing]:
            return (
                f"it has {_listed(found, refused)}, "
                f"but {self._standard_from} has {_listed(standard, refused)}"
            )
        if found["source"] != self._here["source"] and not self._cluster.is_local:
            self.warn_once(
                f"a worker has finsec-sionna {ours} too, but its code differs from that here, and "
                "the results will mix both; install the same copy everywhere"
            )
        if others := [n for n in differing if n in found and n not in ("process", "source")]:
            self.warn_once(
                f"a worker has {_listed(found, others)}, but {self._standard_from} has "
                f"{_listed(standard, others)}; the results may not repeat exactly"
            )
        return None


def _listed(versions: dict[str, str], names: list[str]) -> str:
    return " and ".join(f"{name} {versions.get(name)}" for name in names)


def _import_trouble(error: BaseException) -> str:
    missing = str(error).partition("No module named '")[2]
    if missing.startswith("finsec_sionna'"):
        return "it lacks the package finsec-sionna"
    if missing.startswith("finsec_sionna."):
        return "it has an older version of finsec-sionna"
    return f"it cannot import finsec_sionna ({type(error).__name__}: {error})"
