"""How many threads our own code may start."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

_limits: list[int] = []


def usable_cores() -> int:
    """The cores that the process may run on, within OMP_NUM_THREADS, which Dask sets to 1."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(min([cores or 1, *_limits, *([int(asked)] if asked.isdecimal() else [])]), 1)


@contextmanager
def one_core() -> Iterator[None]:
    """Limit the whole process to one core, since a framework may call back from any thread."""
    _limits.append(1)
    try:
        yield
    finally:
        _limits.pop()
