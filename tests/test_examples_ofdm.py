"""The examples on subcarriers run, and show what they say they show."""

import os
import runpy
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats
from support import EXAMPLES, LEVEL, array


def excess(leakage, limit):
    """How far the mean is above the limit, in units of what chance explains at `LEVEL`."""
    return (leakage.mean() - limit) / (stats.sem(leakage) * stats.norm.isf(LEVEL / 2))


@pytest.mark.slow
@pytest.mark.torch
def test_in_sionnas_own_chain_only_the_design_for_bobs_estimator_holds(example, tmp_path):
    certified, unaware = example("ofdm_chain")["results"].values()
    assert (tmp_path / "figures" / "ofdm_chain.png").exists()
    assert excess(certified["failed"], 0.05) < 1 < excess(unaware["failed"], 0.05)
    assert certified["throughput"] == pytest.approx(certified["design"].throughput, rel=0.05)
    assert certified["throughput"] > 0.95 * 3.07  # of a design that was backed off by hand


@pytest.mark.slow
@pytest.mark.tensorflow
def test_in_the_street_canyon_calibration_restores_the_mean_but_not_each_spot(example, tmp_path):
    pytest.importorskip("sionna.rt", exc_type=ImportError)
    result = example("ray_traced")
    assert (tmp_path / "figures" / "ray_traced.png").exists()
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
def test_of_the_readmes_four_designs_only_the_papers_breaks_the_limit(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    script = runpy.run_path(str(EXAMPLES / "four_designs.py"))
    papers, *calibrated = results = script["simulate"](calibration_blocks=3000, num_blocks=500)
    assert min(row["leakage_low"] for row in papers) > 10 * script["LIMIT"]
    assert max(row["leakage_low"] for rows in calibrated for row in rows) < script["LIMIT"]
    ideal, real = np.array([[row["throughput"] for row in rows] for rows in calibrated]).T
    assert list(ideal) == sorted(ideal)
    assert np.all((ideal / 2 < real) & (real < ideal))
    bars = script["draw"](results).axes[0].patches
    assert [bool(bar.get_hatch()) for bar in bars] == [True] * 2 + [False] * 6
