"""Progress bars and notices on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

_display = Progress(console=Console(stderr=True), redirect_stdout=False, redirect_stderr=False)


def say(message: str) -> None:
    """Tell the user, with or without progress bars."""
    print(message, file=sys.stderr, flush=True)


@contextmanager
def progress_bar(label: str, total: int, show: bool = True) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar. A bar opened inside another joins its display."""
    if not show or not total:
        yield lambda steps: None
        return
    outermost = not _display.tasks
    task = _display.add_task(label, total=total)
    try:
        if outermost:
            _display.start()
        yield lambda steps: _display.advance(task, steps)
    finally:
        if outermost:
            _display.stop()
        _display.remove_task(task)
