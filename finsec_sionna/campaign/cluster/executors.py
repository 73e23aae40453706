"""Where jobs run: in this process, or on a Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager

from ... import backend
from ...common import checks as check
from .job import Execute


def check_options(workers: object, scheduler: object) -> int | None:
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
def executor(workers: int | None, scheduler: str | None, progress: bool) -> Iterator[Execute]:
    """Yield a function that runs jobs, and may be called many times.

    On a cluster, an `InputError` of a job is raised as it is, and whatever else ends the run is an
    `OSError` that gives the cause. Either comes after the results that were ready.
    """
    if workers is None and scheduler is None:
        yield lambda jobs: ((job, job.run(progress)) for job in jobs)
        return
    from .connection import connected  # Dask is an extra
    from .dispatch import Dispatcher

    with connected(workers, scheduler) as pool:
        yield Dispatcher(pool).execute
