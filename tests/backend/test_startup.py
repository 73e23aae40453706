"""A real process loads a stand-in for the layers, which writes as TensorFlow's C++ does."""

import os
import signal
import subprocess
import sys

import pytest

from finsec_sionna import backend

SCRIPT = """
import os, sys, types
from finsec_sionna.backend import BackendError, devices, startup

def import_module(name):
    os.write(2, b"notice from C++")
    print(name, os.environ.get("TF_FORCE_GPU_ALLOW_GROWTH"), flush=True)
    exec(sys.argv[1])

startup.importlib = types.SimpleNamespace(import_module=import_module)
startup.load = lambda: types.SimpleNamespace(Context=str)
devices.unused_gpu_advice = lambda: "use the GPU"
try:
    startup.load_quietly()
    startup.load_quietly()
except BackendError as error:
    print(error)
os.write(2, b"afterwards")
"""


def run(code, *arguments):
    env = {name: value for name, value in os.environ.items() if not name.startswith("TF_")}
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=140, env=env)


def test_a_good_start_is_quiet_grows_memory_and_warns_once():
    done = run(SCRIPT, "pass")
    assert (done.returncode, done.stdout) == (0, "finsec_sionna.layers true\n")
    assert "notice" not in done.stderr
    assert (done.stderr.count("use the GPU"), done.stderr.endswith("afterwards")) == (1, True)


def test_a_failed_import_shows_what_was_printed_however_much():
    done = run(SCRIPT, "os.write(2, b'.' * 10**6); raise AttributeError('NumPy is too old')")
    assert done.stderr == "notice from C++" + "." * 10**6 + "\nafterwards"
    assert "failed to load, with AttributeError: NumPy is too old" in done.stdout


@pytest.mark.parametrize(
    ("death", "code"), [("os.kill(os.getpid(), 9)", -signal.SIGKILL), ("os._exit(3)", 3)]
)
def test_a_process_that_dies_shows_what_was_printed(death, code):
    done = run(SCRIPT, death)
    assert done.returncode == code
    assert done.stderr == "notice from C++\nerror: the process ended while it was loading Sionna\n"


@pytest.mark.slow
def test_the_real_framework_starts_without_a_word():
    done = run(
        "import os, sys; os.environ['CUDA_VISIBLE_DEVICES'] = ''\n"
        "from finsec_sionna.backend import devices, startup\n"
        f"startup.load_quietly(); print({backend.framework()!r} in sys.modules)\n"
        "print(devices.device_name())"
    )
    assert (done.stdout, done.stderr) == ("True\nCPU\n", "")
