"""Loading the framework for a campaign: quietly, unless something goes wrong."""

import importlib
import os
import subprocess
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

from . import BackendError, devices, framework, load

# A process of its own keeps the muted text, so that the text outlives a crash of ours.
_KEEPER = r"""
import sys
kept = []
for line in sys.stdin.buffer:
    if line == b"\0forget\n":
        sys.exit()
    if line == b"\0show\n":
        break
    kept.append(line)
else:
    kept.append(b"\nerror: the process ended while it was loading Sionna\n")
sys.stderr.buffer.write(b"".join(kept).lstrip())
"""


@cache
def load_quietly() -> None:
    """Import the layers without the notices that the framework prints as it starts."""
    name = framework()
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # Or TensorFlow takes all of a GPU's memory. Unlike `set_memory_growth`, this needs no import,
    # and is no error in a process that has used its GPU already.
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    try:
        with _muted_unless_it_fails():
            importlib.import_module("finsec_sionna.layers")
            load().Context("single")  # looks for devices
            advice = devices.unused_gpu_advice()
    except BackendError:
        raise
    except Exception as error:
        raise BackendError(
            f"Sionna on {name} failed to load, with {type(error).__name__}: {error}\n"
            "`pip check` lists packages that do not fit each other."
        ) from error
    if advice:
        warnings.warn(advice, stacklevel=2)


@contextmanager
def _muted_unless_it_fails() -> Iterator[None]:
    """Divert file descriptor 2, which is where C++ writes too."""
    try:
        keeper = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _KEEPER],
            stdin=subprocess.PIPE,
            start_new_session=True,  # out of the reach of Ctrl-C
        )
    except OSError:
        keeper = None
    if keeper is None or keeper.stdin is None:
        yield
        return
    sys.stderr.flush()
    saved, verdict = os.dup(2), b"forget"
    try:
        os.dup2(keeper.stdin.fileno(), 2)
        yield
    except (Exception, SystemExit):
        verdict = b"show"
        raise
    finally:
        with suppress(OSError):
            sys.stderr.flush()
        os.dup2(saved, 2)
        os.close(saved)
        keeper.communicate(b"\n\0" + verdict + b"\n")
