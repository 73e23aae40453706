"""What an executor asks of a job, and what it offers."""

from collections.abc import Iterable, Iterator
from typing import Protocol, TypeVar

R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)


class Job(Protocol[R_co]):
    """Work that can be pickled, and done twice without harm.

    A job that carries large arrays gives their size in an attribute `nbytes`.
    """

    @property
    def label(self) -> str:
        """Its name in messages, such as "batch 3 of point 2"."""

    def run(self, progress: bool) -> R_co: ...


class Execute(Protocol):
    def __call__(self, jobs: Iterable[Job[R]], /) -> Iterator[tuple[Job[R], R]]:
        """Take jobs as there is room for them, and yield each, once, with its result."""
