import re
import threading

import pytest

from finsec_sionna.common import progress


@pytest.fixture
def lines(monkeypatch):
    """What is said, without the pauses. `lines.wait()` returns the next line."""

    class Lines(list):
        def wait(self):
            with said:
                count = len(self) + 2  # the first may have been written before the call
                assert said.wait_for(lambda: len(self) >= count, timeout=30)
                return self[-1]

    def say(line):
        with said:
            found.append(line)
            said.notify()

    found, said = Lines(), threading.Condition()
    monkeypatch.setattr(progress, "say", say)
    monkeypatch.setattr(progress, "_FIRST_PAUSE", 0.001)
    monkeypatch.setattr(progress, "_LONGEST_PAUSE", 0.001)
    return found


def test_a_pipe_gets_lines_for_all_open_bars_until_the_work_ends(lines):
    with progress.progress_bar("Simulating", 10) as advance:
        advance(2)
        with progress.progress_bar("Calibrating", 1000) as inner:
            inner(999)
            assert re.fullmatch(r"Simulating 20%, Calibrating 99%, after 0:00:\d\d", lines.wait())
        assert lines.wait().startswith("Simulating 20%, after")
    count = len(lines)
    threading.Event().wait(0.05)
    assert len(lines) == count


def test_a_terminal_and_a_hidden_bar_get_no_lines(lines, monkeypatch):
    with progress.progress_bar("Simulating", 10, show=False):
        threading.Event().wait(0.05)
    monkeypatch.setattr(type(progress._display.console), "is_terminal", True)
    monkeypatch.setattr(type(progress._display.console), "is_dumb_terminal", False)
    with progress.progress_bar("Simulating", 10):
        threading.Event().wait(0.05)
    assert lines == []
