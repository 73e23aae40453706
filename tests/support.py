"""Helpers that the tests share."""

import inspect
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import stats
from typer.testing import CliRunner

import finsec_sionna as fs
from finsec_sionna import backend, cli
from finsec_sionna.common.records import sealed

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
EXAMPLES = ROOT / "examples"
NAMESPACES = [f"finsec_sionna{name}" for name in ("", ".paper", ".campaign", ".layers")]
FINSEC = [sys.executable, "-m", "finsec_sionna"]
SCHEMES = ["adaptive", "nonadaptive"]
# Every statistical test is at this level.
LEVEL = 1e-4


def slow(*values, **options):
    """A case for `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def slow_once(*values, **options):
    """Likewise, on one back end only: its work is in NumPy."""
    return pytest.param(*values, marks=[pytest.mark.slow, pytest.mark.tensorflow], **options)


def slow_on_torch(*values, **options):
    """Likewise, where its work is in many small calls, which PyTorch need not trace."""
    return pytest.param(*values, marks=[pytest.mark.slow, pytest.mark.torch], **options)


def slow_also_on_lowest(*values, **options):
    """A case for `make test-slow` that `make check-lowest` runs too."""
    return pytest.param(*values, marks=[pytest.mark.slow, pytest.mark.lowest], **options)


def make_link(**changes):
    usual = {
        "num_tx_ant": 4,
        "snr_bob_db": 10,
        "snr_eve_db": 0,
        "blocklength": 200,
        "max_leakage": 0.01,
    }
    return fs.WiretapLink(**usual | changes)


def _log_uniform(low, high):
    return st.floats(np.log(low), np.log(high)).map(lambda x: float(np.clip(np.exp(x), low, high)))


any_link = st.builds(
    fs.WiretapLink,
    num_tx_ant=st.sampled_from([1, 2, 4, 16, 256]),
    num_eve_ant=st.sampled_from([1, 2, 5, 64]),
    snr_bob_db=st.floats(-30, 60),
    snr_eve_db=st.floats(-30, 60) | st.just(np.inf),
    blocklength=_log_uniform(20, 1e6).map(round),
    max_leakage=_log_uniform(1e-9, 1),
    max_error=_log_uniform(1e-9, 0.5),
)


def array(x):
    return backend.load().to_numpy(x)


def assert_mean(samples, expected):
    """A normal test of the samples' mean at `LEVEL`."""
    samples = np.asarray(samples, float)
    error = samples.std() / np.sqrt(samples.size)
    assert abs(samples.mean() - expected) <= stats.norm.isf(LEVEL / 2) * error, (
        samples.mean(),
        error,
    )


def assert_at_most(samples, limit):
    """A one-sided normal test at `LEVEL` that the samples' mean is within `limit`."""
    samples = np.asarray(samples, float)
    assert samples.mean() <= limit + stats.norm.isf(LEVEL) * stats.sem(samples)


def assert_within_limits(link, gain, allocation, no_bob=None):
    """Each transmitted block keeps both limits, and each silent one is all zeros."""
    on, _, phi, rate, redundancy = (np.asarray(x, float) for x in allocation)
    on = on > 0
    assert not np.any([phi[~on], rate[~on], redundancy[~on]])
    assert np.all(rate[on] > 0)
    snr = (phi * gain / (link.no_bob if no_bob is None else no_bob))[on]
    z = (fs.capacity(snr) - rate[on] - redundancy[on]) * np.sqrt(
        link.blocklength / fs.dispersion(snr)
    )
    assert np.all(stats.norm.sf(z) <= link.max_error * (1 + 1e-6))
    leakage = fs.leakage_probability(link, redundancy[on], phi[on])
    assert np.all(leakage <= link.max_leakage * (1 + 1e-6))


def block_throughput(link, gain, allocation):
    _, _, phi, rate, redundancy = (np.asarray(x, float) for x in allocation)
    return rate * fs.success_probability(
        phi * gain / link.no_bob, link.blocklength, rate + redundancy
    )


def gradients(f, *tensors):
    """The gradient of the sum of f, as arrays. For complex z it is ∂/∂Re z + j·∂/∂Im z."""
    xp = backend.load()
    if xp.NAME == "torch":
        tensors = [x.detach().requires_grad_() for x in tensors]
        return [array(g) for g in xp.torch.autograd.grad(f(*tensors).sum(), tensors)]
    with xp.tf.GradientTape() as tape:
        tape.watch(tensors)
        total = xp.sum(f(*tensors))
    return [array(g) for g in tape.gradient(total, tensors)]


def with_a_flipped_bit(data, place, bit=0):
    return data[:place] + bytes([data[place] ^ 1 << bit]) + data[place + 1 :]


def as_format_4(folder, sionna="1.2.2"):
    """Rewrite a result folder as version 0.4.0 would have left it on that Sionna."""
    for path in folder.rglob("*.json"):
        data = json.loads(path.read_text()) | {"format_version": 4}
        data["versions"] = {"finsec-sionna": "0.4.0", "sionna-no-rt": sionna}
        kept = {key: value for key, value in data.items() if key not in ("checksum", "name")}
        path.write_text(json.dumps(sealed(kept)))


def public_parameters(call):
    parameters = inspect.signature(call).parameters.values()
    return [p for p in parameters if p.name not in ("self", "kwargs") and p.name[0] != "_"]


def finsec(*args, **options):
    return subprocess.run([*FINSEC, *map(str, args)], capture_output=True, text=True, **options)


def finsec_here(*args):
    """`finsec` in this process, which saves the second that Python takes to start."""
    done = CliRunner().invoke(cli._app, list(map(str, args)), catch_exceptions=False)
    return subprocess.CompletedProcess(args, done.exit_code, done.stdout, done.stderr)


def python(code, *args, **options):
    """The output of `code` in a new process, which has to succeed."""
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, args)], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
