"""Real signals, a real scheduler and real worker processes, all on loopback."""

import json
import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

import psutil
import pytest
from support import FINSEC, finsec

from finsec_sionna.campaign import run_scenario

pytestmark = pytest.mark.slow
SCENARIO = """
[link]
num_tx_ant = 4
num_eve_ant = 2
snr_bob_db = [5, 10]
snr_eve_db = 0
blocklength = 200
max_leakage = 0.01
[simulation]
relative_precision = 0.015
num_blocks = 1.65e6
"""


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    """The scenario's file, and the results of one undisturbed run."""
    folder = tmp_path_factory.mktemp("campaign")
    (folder / "s.toml").write_text(SCENARIO)
    run_scenario(folder / "s.toml", folder / "out", progress=False)
    return folder / "s.toml", (folder / "out" / "results.csv").read_bytes()


@pytest.fixture
def start():
    """Starts a process that is killed, at the latest, when the test ends."""
    with ExitStack() as stack:

        def start(*command):
            process = subprocess.Popen(
                list(map(str, command)),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                text=True,
                # A background job inherits an ignored SIGINT.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


def wait_for(condition, process):
    deadline = time.monotonic() + 240
    while not condition():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def pieces(out):
    return len(list(out.glob("pieces/[0-9]*.json")))


@pytest.mark.torch
def test_ctrl_c_a_kill_and_a_full_disk_change_no_byte(campaign, tmp_path, start):
    scenario, expected = campaign
    command = ("run", scenario, "--out", tmp_path)

    process = start(*FINSEC, *command)
    wait_for(lambda: pieces(tmp_path) >= 2, process)
    with pytest.raises(ValueError, match="running campaign"):
        run_scenario(scenario, tmp_path)
    process.send_signal(signal.SIGINT)
    message = process.communicate()[1]
    assert (process.returncode, "Traceback" in message, "same command" in message) == (
        1,
        False,
        True,
    )

    process, done = start(*FINSEC, *command), pieces(tmp_path)
    wait_for(lambda: pieces(tmp_path) >= done + 3, process)
    process.kill()
    assert process.wait() == -signal.SIGKILL

    # The limit cuts the next write short, as a full disk does.
    done = pieces(tmp_path)
    full = finsec(
        *command,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200)),
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},  # or Python would keep half a file
    )
    assert (full.returncode, "Traceback" in full.stderr, pieces(tmp_path)) == (1, False, done)
    assert not (tmp_path / "results.csv").exists()

    run_scenario(scenario, tmp_path, progress=False)
    assert (tmp_path / "results.csv").read_bytes() == expected


@pytest.mark.tensorflow
def test_local_workers_listen_on_loopback_and_give_the_same_bytes(campaign, tmp_path, start):
    scenario, expected = campaign
    process = start(*FINSEC, "run", scenario, "--out", tmp_path, "--workers", 2)
    wait_for(lambda: pieces(tmp_path), process)
    family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    assert {c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"} == {
        "127.0.0.1"
    }
    noise = [line for line in process.communicate()[1].splitlines() if "Simulating" not in line]
    assert (process.returncode, noise) == (0, [])
    assert (tmp_path / "results.csv").read_bytes() == expected


@pytest.mark.torch
def test_a_worker_killed_mid_run_changes_no_byte(campaign, tmp_path, start):
    scenario, expected = campaign
    contact, out = tmp_path / "scheduler.json", tmp_path / "out"
    local = (
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        contact,
    )
    dask = (sys.executable, "-m", "dask")
    scheduler = start(*dask, "scheduler", "--port", 0, *local)
    wait_for(lambda: contact.exists() and contact.read_text().endswith("}"), scheduler)
    workers = [start(*dask, "worker", "--no-nanny", "--nthreads", 2, *local) for _ in range(2)]
    for worker in workers:
        assert any("Registered to" in line for line in worker.stderr)
    process = start(
        *FINSEC,
        "run",
        scenario,
        "--out",
        out,
        "--scheduler",
        json.loads(contact.read_text())["address"],
    )
    wait_for(lambda: pieces(out) >= 7, process)
    workers[0].kill()
    assert not (out / "results.csv").exists()
    assert process.wait(240) == 0, process.stderr.read()
    assert (out / "results.csv").read_bytes() == expected
