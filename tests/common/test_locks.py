"""Real holders in other processes, on this and a pretended node."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack

import pytest

from finsec_sionna.common import locks
from finsec_sionna.common.checks import InputError
from finsec_sionna.common.files import write_atomically
from finsec_sionna.common.locks import held

HOLDER = """
import pathlib, socket, sys, time
from finsec_sionna.common import locks
path, host, lease = sys.argv[1:]
socket.gethostname = lambda: host
locks._HEARTBEAT_SECONDS, locks._LEASE_SECONDS = 0.05, float(lease)
with locks.held(pathlib.Path(path), "a test"):
    print("held", flush=True)
    time.sleep(120)
"""
HERE = socket.gethostname()
WHAT = "a running campaign"
RECORD_OF_0_2 = b"node7\n4711\nboot-id pid:[4026531836] 1000\n123456\n0123456789ab"


@pytest.fixture
def lock(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "_HEARTBEAT_SECONDS", 0.05)
    return tmp_path / ".lock"


@pytest.fixture
def file(lock):
    return lock.with_name(".lock.holder")


@pytest.fixture
def holder(lock, monkeypatch):
    """Starts a holder, with a lease of so many seconds both there and here."""
    with ExitStack() as stack:

        def start(host, lease):
            monkeypatch.setattr(locks, "_LEASE_SECONDS", lease)
            command = [sys.executable, "-c", HOLDER, str(lock), host, str(lease)]
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(process.kill)
            assert process.stdout.readline() == b"held\n"
            return process

        yield start


@pytest.mark.parametrize(("host", "lease"), [(HERE, 1e6), ("node7", 2.0)], ids=["here", "away"])
def test_a_live_holder_is_named_and_a_killed_one_replaced(lock, file, holder, host, lease, capsys):
    process = holder(host, lease)
    with pytest.raises(InputError, match="is in use by a running campaign") as no, held(lock, WHAT):
        pass
    assert f"process {process.pid} on {host} holds the lock {file}" in str(no.value)
    with pytest.raises(TimeoutError, match=r"after a wait of 0\.5 s"), held(lock, WHAT, 0.5):
        pass
    assert f"Waiting for the lock {file}" in capsys.readouterr().err

    process.kill()
    process.wait()
    with held(lock, WHAT):
        assert ("taken over within" in capsys.readouterr().err) == (host != HERE)
    assert list(lock.parent.iterdir()) == []


def test_a_killed_holder_that_nobody_has_reaped_is_replaced(lock, file, holder):
    process = holder(HERE, 0.5)
    process.kill()
    os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
    with held(lock, WHAT):
        assert f"={os.getpid()}\n" in file.read_text()


def test_a_holder_whose_clock_is_behind_keeps_its_lock(lock, holder, monkeypatch):
    holder("node7", 5.0)
    monkeypatch.setattr(time, "time", lambda now=time.time: now() + 3600)
    with pytest.raises(InputError, match="on node7"), held(lock, WHAT):
        pass


def test_a_suspended_holder_on_this_machine_keeps_its_folder(lock, holder):
    holder(HERE, 1.0).send_signal(signal.SIGSTOP)
    time.sleep(1.1)
    with pytest.raises(InputError, match=f"on {HERE}"), held(lock, WHAT):
        pass


@pytest.mark.slow
@pytest.mark.parametrize(
    "content", [RECORD_OF_0_2, b"", b"\xff" * 5000], ids=["0.2.0", "empty", "damaged"]
)
def test_a_file_left_by_a_clock_that_is_ahead_expires(lock, file, content, monkeypatch):
    monkeypatch.setattr(locks, "_LEASE_SECONDS", 0.2)
    lock.touch()  # as release 0.2.0 leaves it
    file.write_bytes(content)
    os.utime(file, (time.time() + 1e6,) * 2)
    with held(lock, WHAT):
        assert f"={os.getpid()}\n" in file.read_text()


@pytest.mark.slow
def test_a_running_release_0_2_keeps_its_lock(lock, file):
    file.write_bytes(RECORD_OF_0_2)
    done = threading.Event()

    def touch():
        while not done.wait(0.05):
            os.utime(file)

    threading.Thread(target=touch, daemon=True).start()
    with pytest.raises(TimeoutError, match="an unknown process holds"), held(lock, WHAT, 3):
        pass
    done.set()


def test_waiters_that_find_a_dead_holder_at_once_still_take_turns(lock, holder):
    process = holder(HERE, 1e6)
    process.kill()
    process.wait()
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


def test_a_holder_whose_lock_was_taken_says_so_and_leaves_it(lock, file):
    with pytest.warns(UserWarning, match="another process took it over") as caught:  # noqa: PT031, SIM117
        with held(lock, WHAT):
            write_atomically(file, RECORD_OF_0_2)
            deadline = time.monotonic() + 30
            while not len(caught) and time.monotonic() < deadline:
                time.sleep(0.02)
    assert file.exists()


def test_two_writers_of_one_file_do_not_disturb_each_other(tmp_path, monkeypatch):
    path = tmp_path / "entry"

    def other_writer(_):
        monkeypatch.undo()
        write_atomically(path, b"the other one")

    monkeypatch.setattr(os, "fsync", other_writer)
    write_atomically(path, b"mine")
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"mine", [path])
