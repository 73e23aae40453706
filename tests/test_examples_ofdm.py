"""The OFDM example, the ray-traced one and the tutorial run, and show what they say they show."""

import json
import os
import runpy
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from support import LEVEL, ROOT, array

from finsec_sionna import backend

EXAMPLES = ROOT / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Runs an example as a script in an empty folder, and returns its globals."""
    backend.load()
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)

    def run(name):
        monkeypatch.setattr(sys, "argv", [name])
        result = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert (tmp_path / "figures" / f"{name}.png").exists()
        return result

    return run


def excess(leakage, limit):
    """How far the mean is above the limit, in units of what chance explains at `LEVEL`."""
    return (leakage.mean() - limit) / (stats.sem(leakage) * stats.norm.isf(LEVEL / 2))


@pytest.mark.slow
def test_on_the_resource_grid_artificial_noise_blinds_eve_alone(example):
    rates = example("ofdm_chain")["error_rates"]
    assert min(rate[0] for rate in rates.values()) > 0.3
    assert max(rates[case][-1] for case in (("Bob", 1.0), ("Bob", 0.3), ("Eve", 1.0))) < 0.02
    assert rates["Eve", 0.3].min() > 0.4


@pytest.mark.slow
@pytest.mark.tensorflow
def test_in_the_street_canyon_calibration_restores_the_mean_but_not_each_spot(example):
    pytest.importorskip("sionna.rt", exc_type=ImportError)
    result = example("ray_traced")
    link, design = result["LINK"], result["calibrated"]
    before, after, steered = result["results"].values()
    assert design.num_blocks == result["CALIBRATION_ROWS"]
    assert excess(before["leakage"], 3 * link.max_leakage) > 1
    assert excess(after["leakage"], link.max_leakage) < 1
    assert after["throughput"] == pytest.approx(design.throughput, rel=0.1)
    assert after["throughput"] > before["throughput"] / 2
    assert excess(steered["leakage"], link.max_leakage) < 1
    assert steered["throughput"] > 1.05 * after["throughput"]
    assert after["by_spot"].mean() < link.max_leakage < after["by_spot"].max() / 10

    # The example's own sums against `SecureLink`, on the same rows.
    from finsec_sionna import layers

    rows = result["h_bob"], result["h_eve"]
    channel = layers.WiretapChannel(link, source=lambda size: [h[:size] for h in rows])
    out = layers.SecureLink(link, channel=channel, design=design)(len(rows[0]))
    leakage = array(out.leakage)[array(out.allocation.transmit)]
    np.testing.assert_allclose(after["leakage"], leakage, atol=1e-3)


@pytest.mark.parametrize(
    ("error", "advice"),
    [
        ("ModuleNotFoundError(\"No module named 'sionna.rt'\")", "pip install sionna-rt"),
        ("ImportError('the LLVM shared library could not be found!')", "apt install libllvm"),
    ],
)
def test_without_the_ray_tracer_the_example_says_what_to_install(error, advice, tmp_path):
    (tmp_path / "sionna.py").write_text(f"raise {error}")
    done = subprocess.run(
        [sys.executable, EXAMPLES / "ray_traced.py"],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
    )
    assert done.returncode == 1
    (message,) = done.stderr.splitlines()
    assert advice in message


@pytest.mark.slow
@pytest.mark.tensorflow
def test_the_tutorial_runs_and_bears_out_its_prose(monkeypatch):
    cells = json.loads((EXAMPLES / "tutorial.ipynb").read_text(encoding="utf-8"))["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    plt.switch_backend("Agg")
    monkeypatch.setattr(plt, "show", lambda: (plt.gcf().canvas.draw(), plt.close()))
    result = {}
    with plt.rc_context(), pytest.warns(UserWarning, match="are not kept") as caught:
        exec(compile(code, "tutorial.ipynb", "exec"), result)
    assert sum("are not kept" in str(warning.message) for warning in caught) == 1

    design, proven, limit = result["design"], result["proven"], result["link"].max_leakage
    # Of 100,000 samples in [0, 1] with this mean, whose variance is at most that mean.
    chance = stats.norm.isf(LEVEL / 2) * np.sqrt(limit / 100_000)
    assert result["on_rayleigh"][0] == pytest.approx(design.throughput, rel=0.01)
    assert result["on_rayleigh"][1] == pytest.approx(limit, abs=chance)
    assert result["damaged"][1] > 10 * limit
    assert limit / 2 < result["mended"][1] < limit + chance
    assert 1 < result["mended"][0] < result["damaged"][0]
    assert proven.secrecy_bound <= limit * (1 + 1e-6) < design.secrecy_bound
    assert proven.throughput < design.throughput
    assert result["delivered"].mean() == pytest.approx(result["coded"].throughput, rel=0.05)
    assert result["delivered"].mean() > 2
    assert excess(result["leakage"], limit) < 1
