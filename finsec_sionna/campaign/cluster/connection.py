"""Connecting to a Dask cluster, and saying why that failed."""

import asyncio
import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from distributed import Client, Security, rpc
from distributed.utils import LoopRunner, silence_logging_cmgr

from ...common.checks import InputError
from .local_workers import local_cluster
from .version_check import dask_mismatch
from .worker_pool import ClusterError, WorkerPool

_CONNECT_SECONDS = 15
_CLOSE_SECONDS = 3
_NO_LOGS = logging.CRITICAL + 1


@contextmanager
def connected(workers: int | None, scheduler: str | None) -> Iterator[WorkerPool]:
    """Start `workers` local workers, or join `scheduler`."""
    # Dask logs a traceback for each mishap that we report in a line, or get over.
    with silence_logging_cmgr(_NO_LOGS), warnings.catch_warnings(), ExitStack() as stack:
        warnings.filterwarnings("ignore", "Sending large graph")
        try:
            address = stack.enter_context(local_cluster(workers)) if workers else scheduler
        except Exception as error:
            raise ClusterError(
                f"the local workers did not start ({error}). A script must call run_scenario "
                'with workers= under `if __name__ == "__main__":`'
            ) from error
        try:
            dask = LoopRunner().run_sync(_dask_version, address)
        except ValueError as error:
            raise InputError(f"scheduler {scheduler!r} is not an address: {error}") from None
        except Exception as error:
            raise ClusterError(f"no Dask scheduler answers at {address} ({error!r})") from error
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except Exception as error:
            raise ClusterError(
                f"cannot join the scheduler at {address} ({error!r}){dask_mismatch(dask)}"
            ) from error
        stack.callback(_close, client)
        # Dask leaves exceptions behind when a result is lost, and asyncio would print them.
        client.loop.asyncio_loop.set_exception_handler(lambda *_: None)
        yield WorkerPool(client, dask, is_local=scheduler is None)


async def _dask_version(address: str) -> str:
    """Asked without a `Client`, which cannot even join a scheduler of a distant version."""
    security = Security().get_connection_args("client")
    async with asyncio.timeout(_CONNECT_SECONDS), rpc(address, connection_args=security) as remote:
        return (await remote.versions())["packages"]["distributed"]


def _close(client: Client) -> None:
    with suppress(Exception):  # the scheduler may be gone, or stand still
        client.close(timeout=_CLOSE_SECONDS)
