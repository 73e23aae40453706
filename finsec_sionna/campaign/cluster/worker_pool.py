"""A cluster's workers, each checked when it joins, and calls that only some of them may take.

The coroutines run on the Dask client's thread, so that a cluster that stands still blocks nothing.
"""

import asyncio
import inspect
import uuid
from collections.abc import Collection, Coroutine
from concurrent.futures import CancelledError, Future
from typing import Any, TypeVar

import distributed

from ...common.progress import say
from .version_check import VersionCheck, check_failure, dask_mismatch

T = TypeVar("T")

POLL_SECONDS = 0.2
_SILENT_SECONDS = 3  # before the scheduler is said not to answer
_GIVE_UP_SECONDS = 60  # on a scheduler that does not answer
# A scheduler unpickles every task. Sent as text for `eval`, ours need no package of ours there.
_CALL = "__import__('importlib').import_module('finsec_sionna.campaign.worker').{}(*arguments)"


class ClusterError(OSError):
    """The cluster cannot finish the run. What it has finished is good."""


class WorkerPool:
    def __init__(self, client: distributed.Client, scheduler_dask: str, is_local: bool) -> None:
        self.accepted: dict[str, str] = {}  # the process that passed the check, by its address
        self.warnings: set[str] = set()  # for the main thread to issue
        self.error: ClusterError | None = None  # set once no more work can be done
        self._client, self._scheduler_dask, self._is_local = client, scheduler_dask, is_local
        self._name = f"the scheduler at {client.scheduler.address}"
        self._versions = VersionCheck(is_local, self.warnings.add)
        self._checks: dict[str, asyncio.Task[None]] = {}  # one for each worker that is there
        self._watcher = self.start(self._watch())

    def start(self, coroutine: Coroutine[None, None, T]) -> Future[T]:
        return asyncio.run_coroutine_threadsafe(coroutine, self._client.loop.asyncio_loop)

    async def usable(self, avoid: Collection[str]) -> list[str]:
        """Wait for accepted workers. Those to `avoid` are taken if no other is in sight."""
        while not (others := self.accepted.keys() - avoid):
            if self.accepted and all(check.done() for check in self._checks.values()):
                break
            await asyncio.sleep(POLL_SECONDS)
        return sorted(others or self.accepted)

    async def call(self, workers: list[str], label: str, function: str, *arguments: object) -> Any:
        """Have Dask call a function of worker.py on one of these workers."""
        key, code = f"finsec-{uuid.uuid4().hex}: {label}", _CALL.format(function)
        task = self._client.submit(eval, code, {"arguments": arguments}, key=key, workers=workers)
        answer = asyncio.ensure_future(task)
        try:
            while not answer.done():
                if self._checks.keys().isdisjoint(workers):  # Dask would wait for their return
                    raise ConnectionError("it died or left")
                await asyncio.wait([answer], timeout=POLL_SECONDS)
            return answer.result()
        except CancelledError:  # Dask's, when the connection breaks
            raise self._give_up(f"the connection to {self._name} was lost") from None
        finally:
            answer.cancel()
            task.release()

    async def awaited(self) -> str:
        """What the run is waiting for, in words."""
        try:
            tasks = await asyncio.wait_for(self._client.scheduler.processing(), _SILENT_SECONDS)
        except OSError:
            return f"{self._name}, which does not answer"
        running = [
            f"{key.partition(': ')[2]} on worker {address}"
            for address, keys in tasks.items()
            for key in keys
            if str(key).startswith("finsec-")
        ]
        if running:
            more = f"; and {len(running) - 3} more" if len(running) > 3 else ""
            return "; ".join(running[:3]) + more
        for address, check in self._checks.items():
            if address in self.accepted or not check.done():
                return f"worker {address}, which is paused or does not answer"
        refused = f", in place of the {len(self._checks)} refused" if self._checks else ""
        return f"workers to join {self._name}{refused}"

    def _give_up(self, cause: str) -> ClusterError:
        self.error = self.error or ClusterError(cause + dask_mismatch(self._scheduler_dask))
        return self.error

    async def _watch(self) -> None:
        # Some versions of Dask list only five workers unless asked for all.
        limited = "n_workers" in inspect.signature(distributed.Client.scheduler_info).parameters
        try:
            while True:
                asked = self._client.scheduler.identity(**{"n_workers": -1} if limited else {})
                present = (await asyncio.wait_for(asked, _GIVE_UP_SECONDS))["workers"].keys()
                for address in self._checks.keys() - present:
                    del self._checks[address]
                    self.accepted.pop(address, None)
                for address in present - self._checks.keys():
                    self._checks[address] = asyncio.create_task(self._check(address))
                await asyncio.sleep(POLL_SECONDS)
        except TimeoutError:
            self._give_up(f"{self._name} has not answered for {_GIVE_UP_SECONDS} s")
        except Exception:
            self._give_up(f"the connection to {self._name} was lost")

    async def _check(self, address: str) -> None:
        scheduler, dask = self._client.scheduler, None
        try:  # Dask's version first, since a worker on a distant one dies of any task
            found = await scheduler.broadcast(msg={"op": "versions"}, workers=[address])
            dask = found[address]["packages"]["distributed"]
            found = await self.call([address], "the version check", "describe")
            refusal = self._versions.refusal(address, found)
        except Exception as error:
            if isinstance(error, OSError) and dask in (None, distributed.__version__):
                self._checks.pop(address, None)  # if it is still there, it is checked again
                return
            refusal = check_failure(error) + dask_mismatch(self._scheduler_dask, dask)
        if refusal and self._is_local:  # the others are no different
            self._give_up(f"the local workers cannot be used: {refusal}")
        elif refusal and not self.error:
            say(f"Worker {address} gets no work: {refusal}")
        elif not refusal and address in self._checks:
            self.accepted[address] = found["process"]
