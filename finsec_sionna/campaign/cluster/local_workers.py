"""A Dask cluster of processes on this machine, which share out its GPUs."""

import asyncio
import logging
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker

from distributed import LocalCluster, Nanny

from ...backend import devices
from ...common.progress import say

_NOTICE_SECONDS = 15
_CLOSE_SECONDS = 20
_FROZEN_SECONDS = 60  # without a heartbeat, before Dask restarts a worker
_VARIABLE = "CUDA_VISIBLE_DEVICES"


@contextmanager
def local_cluster(workers: int) -> Iterator[str]:
    """Yield the address of a cluster that listens on loopback only."""
    gpus = devices.visible_gpus()
    waiting = f"Simulating: waiting for {workers} local workers to start"
    notice = threading.Timer(_NOTICE_SECONDS, say, [waiting])
    with ExitStack() as stack:
        stack.callback(_restore_environment, dict(os.environ))
        stack.callback(notice.cancel)
        notice.start()
        with _ctrl_c_put_off():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False, "worker_ttl": _FROZEN_SECONDS},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                worker_class=_nanny_for(gpus) if len(gpus) > 1 else Nanny,
            )
            stack.callback(_close, cluster)
        notice.cancel()
        yield cluster.scheduler_address


def _restore_environment(before: dict[str, str]) -> None:
    """Dask writes its workers' thread settings into the environment of this process."""
    for name in os.environ.keys() - before.keys():
        del os.environ[name]
    os.environ.update(before)


def _close(cluster: LocalCluster) -> None:
    with suppress(Exception):  # workers that are left end with this process
        cluster.close(timeout=_CLOSE_SECONDS)


@contextmanager
def _ctrl_c_put_off() -> Iterator[None]:
    """Hold back a first Ctrl-C, since Dask cannot close a cluster that is half started.

    Processes started meanwhile inherit the blocked signal, and so leave Ctrl-C to this one.
    """
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if os.name != "posix" or not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    resource_tracker.ensure_running()  # now, since starting it unblocks the signal
    signal.signal(
        signal.SIGINT, lambda *_: signal.signal(signal.SIGINT, signal.default_int_handler)
    )
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    if handler is signal.default_int_handler:
        raise KeyboardInterrupt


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
