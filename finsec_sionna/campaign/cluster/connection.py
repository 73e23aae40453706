"""The connection to a Dask cluster. No call on it blocks, whatever the cluster does."""

import asyncio
import inspect
import logging
import sys
import uuid
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple, TypeVar

from distributed import Client, KilledWorker

from ...common.checks import InputError
from .local_workers import local_cluster

T = TypeVar("T")

_CONNECT_SECONDS = 15
_CLOSE_SECONDS = 3
# A scheduler unpickles every task. Sent as text for `eval`, ours need no package of ours there.
_CALL = "__import__('importlib').import_module('finsec_sionna.campaign.worker').{}(*arguments)"


class ClusterError(OSError):
    """The cluster cannot finish the run. What it has finished is good."""


class Sighting(NamedTuple):
    """What the scheduler knows of a worker."""

    seat: str  # stays the same when Dask restarts the worker under a new address
    last_seen: float
    running: bool  # neither paused for lack of memory, nor about to leave


def say(message: str) -> None:
    """Tell the user, with or without progress bars."""
    print(message, file=sys.stderr, flush=True)


class Cluster:
    def __init__(self, client: Client, scheduler: str | None) -> None:
        self._client, self._loop = client, client.loop.asyncio_loop
        self.is_local = scheduler is None
        self.name = "the local scheduler" if self.is_local else f"the scheduler at {scheduler}"

    @property
    def is_connected(self) -> bool:
        return self._client.status == "running"

    @property
    def is_lost(self) -> bool:
        """Whether Dask has given up connecting again."""
        return self._client.status in ("closing", "closed")

    def sightings(self) -> Future[dict[str, Sighting]]:
        """The workers, by address."""
        # Some versions of Dask list only five unless asked for all.
        limited = "n_workers" in inspect.signature(Client.scheduler_info).parameters

        async def ask() -> dict[str, Sighting]:
            answer = await self._client.scheduler.identity(**{"n_workers": -1} if limited else {})
            return {
                address: Sighting(w["nanny"] or address, w["last_seen"], w["status"] == "running")
                for address, w in answer["workers"].items()
            }

        return asyncio.run_coroutine_threadsafe(ask(), self._loop)

    def call(self, address: str, function: str, *arguments: str | bytes) -> Future[T]:
        """Call a function of worker.py on one worker. If that goes away, no answer may come."""

        async def ask() -> T:
            task = self._client.submit(
                eval,
                _CALL.format(function),
                {"arguments": arguments},
                key=f"finsec-{function}-{uuid.uuid4().hex}",
                workers=[address],
            )
            try:
                return await task
            except (CancelledError, KilledWorker) as error:
                raise ConnectionError("the connection was lost") from error
            finally:
                task.release()

        return asyncio.run_coroutine_threadsafe(ask(), self._loop)


@contextmanager
def connected(workers: int | None, scheduler: str | None) -> Iterator[Cluster]:
    """Start `workers` local workers, or join `scheduler`."""
    with ExitStack() as stack:
        stack.enter_context(_without_dask_logs())
        try:
            address = stack.enter_context(local_cluster(workers)) if workers else scheduler
        except Exception as error:
            raise ClusterError(
                f"the local workers did not start ({error}). A script must call run_scenario "
                'with workers= under `if __name__ == "__main__":`'
            ) from error
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except ValueError as error:
            raise InputError(f"scheduler {scheduler!r} is not an address: {error}") from None
        except Exception as error:
            raise ClusterError(
                f"no Dask scheduler answers at {address} ({str(error) or type(error).__name__})"
            ) from error
        stack.callback(_close, client)
        yield Cluster(client, scheduler)


def _close(client: Client) -> None:
    with suppress(Exception):  # the scheduler may be gone, or stand still
        client.close(timeout=_CLOSE_SECONDS)


@contextmanager
def _without_dask_logs() -> Iterator[None]:
    """Dask logs a traceback for each mishap that we report in a line, or get over."""
    handlers = {handler: handler.level for handler in logging.getLogger("distributed").handlers}
    try:
        for handler in handlers:
            handler.setLevel(logging.CRITICAL + 1)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            yield
    finally:
        for handler, level in handlers.items():
            handler.setLevel(level)
