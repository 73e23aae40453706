"""Progress bars and notices on standard error."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import Progress

_display = Progress(console=Console(stderr=True), redirect_stdout=False, redirect_stderr=False)
_FIRST_PAUSE, _LONGEST_PAUSE = 10.0, 60.0  # seconds between lines of progress, which double


def say(message: str) -> None:
    """Tell the user, with or without progress bars."""
    print(message, file=sys.stderr, flush=True)


@contextmanager
def progress_bar(label: str, total: int, show: bool = True) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar. A bar opened inside another joins its display.

    A file or a pipe cannot show bars that move, so it gets a line of text now and then.
    """
    if not show or not total:
        yield lambda steps: None
        return
    is_outermost, console = not _display.tasks, _display.console
    task = _display.add_task(label, total=total)
    with ExitStack() as stack:
        stack.callback(_display.remove_task, task)
        if is_outermost:
            stack.enter_context(_display)
            if not (console.is_jupyter or (console.is_terminal and not console.is_dumb_terminal)):
                stack.enter_context(_lines_of_progress())
        yield lambda steps: _display.advance(task, steps)


@contextmanager
def _lines_of_progress() -> Iterator[None]:
    """Say how far all open bars are. A thread does it, since one step may take minutes."""
    start, is_done = time.monotonic(), threading.Event()

    def report() -> None:
        pause = _FIRST_PAUSE
        while not is_done.wait(pause):
            bars = ", ".join(f"{bar.description} {int(bar.percentage)}%" for bar in _display.tasks)
            say(f"{bars}, after {timedelta(seconds=round(time.monotonic() - start))}")
            pause = min(2 * pause, _LONGEST_PAUSE)

    thread = threading.Thread(target=report, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_done.set()
        thread.join()
