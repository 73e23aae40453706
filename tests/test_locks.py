"""Real holders in other processes, with and without `flock`, on this and a pretended node."""

import errno
import fcntl
import os
import select
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack

import pytest

from finsec_sionna.common import locks as _locks
from finsec_sionna.common.checks import InputError
from finsec_sionna.common.files import write_atomically
from finsec_sionna.common.locks import held

HOLDER = """
import fcntl, pathlib, socket, sys, time
from finsec_sionna.common import locks as _locks
path, host, number = sys.argv[1:]
def flock(*_):
    raise OSError(int(number), "no locks")
if int(number):
    fcntl.flock = flock
socket.gethostname = lambda: host
_locks._BEAT_SECONDS = 0.05
with _locks.held(pathlib.Path(path), "a test"):
    print("held", flush=True)
    time.sleep(120)
"""
HERE = _locks.socket.gethostname()
WHAT = "a running campaign"


@pytest.fixture
def lock(tmp_path, monkeypatch):
    monkeypatch.setattr(_locks, "_BEAT_SECONDS", 0.05)
    return tmp_path / ".lock"


def break_flock(monkeypatch, number):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.fixture
def holder(lock, monkeypatch):
    """Starts a holder. With an error number, `flock` fails with it both there and here."""
    with ExitStack() as stack:

        def start(host, number):
            command = [sys.executable, "-c", HOLDER, str(lock), host, str(number)]
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(process.kill)
            assert select.select([process.stdout], [], [], 100)[0]
            assert process.stdout.readline() == b"held\n"
            if number:
                break_flock(monkeypatch, number)
            return process

        yield start


@pytest.mark.parametrize(
    ("host", "number"),
    [(HERE, 0), (HERE, errno.ENOSYS), ("node7", errno.ENOLCK), ("node7", errno.EOPNOTSUPP)],
)
def test_a_live_holder_is_named_and_a_killed_one_replaced(
    lock, holder, host, number, monkeypatch, capsys
):
    process = holder(host, number)
    with pytest.raises(InputError, match="is in use by a running campaign") as no, held(lock, WHAT):
        pass
    assert f"process {process.pid} on {host} holds the lock {lock}" in str(no.value)
    with pytest.raises(TimeoutError, match=r"after a wait of 0\.3 s"), held(lock, WHAT, 0.3):
        pass
    assert f"Waiting for the lock {lock}" in capsys.readouterr().err

    process.kill()
    os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)  # dead, but not yet reaped
    monkeypatch.setattr(_locks, "_STALE_SECONDS", 60 if host == HERE else 0.5)
    began = time.monotonic()
    with held(lock, WHAT):
        assert time.monotonic() - began < 30
    assert ("taken over within" in capsys.readouterr().err) == (host != HERE)
    assert list(lock.parent.iterdir()) == [lock]


def test_a_holder_is_seen_where_flock_reaches_only_one_node(lock, holder, monkeypatch):
    holder("node7", 0)
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    with pytest.raises(InputError, match="on node7"), held(lock, WHAT):
        pass


def test_a_suspended_holder_on_this_machine_keeps_its_lock(lock, holder, monkeypatch):
    holder(HERE, errno.ENOSYS).send_signal(signal.SIGSTOP)
    monkeypatch.setattr(_locks, "_STALE_SECONDS", 0.1)
    with pytest.raises(TimeoutError), held(lock, WHAT, 0.5):
        pass


@pytest.mark.parametrize("content", [b"", b"node7\n12", b"\xff" * 5000])
def test_a_damaged_record_from_a_clock_that_is_ahead_expires(lock, content, monkeypatch):
    record = lock.with_name(".lock.holder")
    record.write_bytes(content)
    os.utime(record, (time.time() + 1e6,) * 2)
    monkeypatch.setattr(_locks, "_STALE_SECONDS", 0.1)
    with held(lock, WHAT):
        assert f"\n{os.getpid()}\n" in record.read_text()


def test_waiters_that_find_a_dead_holder_at_once_still_take_turns(lock, holder):
    holder(HERE, errno.ENOSYS).kill()
    inside, crowds = [], []

    def work():
        with held(lock, WHAT, 60):
            inside.append(1)
            time.sleep(0.05)
            crowds.append(len(inside))
            inside.pop()

    threads = [threading.Thread(target=work, daemon=True) for _ in range(5)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(70)
    assert crowds == [1] * 5


def test_a_holder_whose_lock_was_taken_says_so_and_leaves_it(lock):
    record = lock.with_name(".lock.holder")
    with pytest.warns(UserWarning, match="process 12 on node7 took over") as caught:  # noqa: PT031, SIM117
        with held(lock, WHAT):
            record.write_text("node7\n12\n\n\ntoken")
            deadline = time.monotonic() + 30
            while not len(caught) and time.monotonic() < deadline:
                time.sleep(0.02)
    assert record.exists()


def test_two_writers_of_one_file_do_not_disturb_each_other(tmp_path, monkeypatch):
    path = tmp_path / "entry"

    def other_writer(_):
        monkeypatch.undo()
        write_atomically(path, b"the other one")

    monkeypatch.setattr(os, "fsync", other_writer)
    write_atomically(path, b"mine")
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"mine", [path])
