"""A Dask cluster of processes on this machine, which share out its GPUs."""

import asyncio
import logging
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from distributed import LocalCluster, Nanny

from ..backend import devices

_NOTICE_SECONDS = 15
_CLOSE_SECONDS = 20
_VARIABLE = "CUDA_VISIBLE_DEVICES"


@contextmanager
def local_cluster(workers: int) -> Iterator[str]:
    """Yield the address of a cluster that listens on loopback only."""
    gpus = devices.visible_gpus()
    notice = threading.Timer(
        _NOTICE_SECONDS,
        lambda: print(f"Simulating: waiting for {workers} local workers to start", file=sys.stderr),
    )
    notice.start()
    try:
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            worker_class=_nanny_for(gpus) if len(gpus) > 1 else Nanny,
        )
    finally:
        notice.cancel()
    try:
        yield cluster.scheduler_address
    finally:
        with suppress(Exception):  # a worker that died while starting; its like end with us
            cluster.close(timeout=_CLOSE_SECONDS)


def _nanny_for(gpus: list[str]) -> type:
    """Dask's keeper of a worker process, which shows worker i only GPU i modulo their number."""
    one_at_a_time = asyncio.Lock()

    class GpuNanny(Nanny):
        async def instantiate(self) -> object:
            # Dask's own `env` comes too late: a new process first imports the user's script, and
            # importing Sionna 2 starts CUDA. So the process has to inherit the variable.
            async with one_at_a_time:
                before = os.environ.get(_VARIABLE)
                os.environ[_VARIABLE] = gpus[self.name % len(gpus)]
                try:
                    return await super().instantiate()
                finally:
                    del os.environ[_VARIABLE]
                    if before is not None:
                        os.environ[_VARIABLE] = before

    return GpuNanny
