"""What an executor asks of a job, and what it offers."""

from collections.abc import Iterable, Iterator
from typing import Any, Protocol, TypeVar


class Job(Protocol):
    """Work that can be pickled, and done twice without harm."""

    @property
    def label(self) -> str:
        """The job's name in messages, such as "batch 3 of point 2"."""

    def run(self, progress: bool) -> Any: ...


J = TypeVar("J", bound=Job)


class Execute(Protocol):
    def __call__(self, jobs: Iterable[J], /) -> Iterator[tuple[J, Any]]:
        """Take jobs as there is room for them, and yield each, once, with its result."""
