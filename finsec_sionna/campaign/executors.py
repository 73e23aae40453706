"""Where pieces are simulated: in this process, or on a Dask cluster."""

import itertools
import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from .. import _checks as check
from .. import backend
from .pieces import Piece, Task
from .simulate import simulate

Executor = Callable[[Iterable[Task]], Iterator[tuple[Task, Piece]]]

_IN_FLIGHT = 1024  # tasks that the scheduler knows of at a time


def check_options(workers: Any, scheduler: Any) -> int | None:
    """Return the number of local workers, checked."""
    if workers is not None and scheduler is not None:
        raise check.InputError(
            f"give workers or scheduler, not both; got {workers!r} and {scheduler!r}"
        )
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise check.InputError(
            f"scheduler must be an address like tcp://host:8786, got {scheduler!r}"
        )
    return None if workers is None else check.integer("workers", workers, 1, 1024)


def check_installed(workers: int | None, scheduler: str | None) -> None:
    """Raise, with the command to run, if this process lacks a package that it will need."""
    if scheduler is None:
        backend.framework()
    if workers is not None or scheduler is not None:
        try:
            import distributed  # noqa: F401
        except ImportError:
            raise backend.BackendError(
                "A cluster needs Dask, the extra finsec-sionna[cluster]. Install it with\n"
                "    pip install distributed"
            ) from None


@contextmanager
def executor(workers: int | None, scheduler: str | None, progress: bool) -> Iterator[Executor]:
    if workers is None and scheduler is None:
        yield lambda tasks: ((task, simulate(task, progress)) for task in tasks)
        return
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        address = scheduler or stack.enter_context(
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
        )
        try:
            client = stack.enter_context(Client(address, timeout=15, set_as_default=False))
        except ValueError as error:
            raise check.InputError(f"scheduler {scheduler!r} is not an address: {error}") from None
        if progress and not client.nthreads():
            print(f"Waiting for workers to join {scheduler}", file=sys.stderr)
        yield partial(_on_cluster, client)


def _on_cluster(client: Any, tasks: Iterable[Task]) -> Iterator[tuple[Task, Piece]]:
    """Workers write nothing, so they need no shared disk, and Dask redoes a lost worker's task."""
    from distributed import as_completed

    waiting, pending = iter(tasks), {}
    stream = as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for task in itertools.islice(waiting, count):
            future = client.submit(simulate, task, pure=False)
            pending[future.key] = task
            stream.add(future)

    submit(_IN_FLIGHT)
    for future in stream:
        yield pending.pop(future.key), future.result()
        submit(1)
