"""The examples on subcarriers run, and show what they say they show."""

import os
import runpy
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats
from support import EXAMPLES, LEVEL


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
def test_in_the_street_canyon_only_the_guarded_design_holds_at_each_spot(example, tmp_path):
    pytest.importorskip("sionna.rt", exc_type=ImportError)
    result = example("ray_traced")
    assert (tmp_path / "figures" / "ray_traced.png").exists()
    limit, (mean, guarded) = result["LINK"].max_leakage, result["by_spot"].values()
    assert mean.mean() < limit < mean.max() / 10
    assert guarded.max() < limit
    design = result["designs"]["For her worst place"]
    assert design.num_places <= result["NUM_PLACES"]
    assert design.throughput > 0.7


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
@pytest.mark.torch
def test_of_the_readmes_three_designs_only_the_last_keeps_both_limits(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    script = runpy.run_path(str(EXAMPLES / "real_link.py"))
    results, link = script["simulate"](num_blocks=2000), script["LINK"]
    unaware, for_bob, for_both = results.values()
    assert unaware[1] > 10 * link.max_error
    assert min(unaware[2], for_bob[2]) > 5 * link.max_leakage
    assert max(for_bob[1], for_both[1]) < link.max_error
    assert (for_both[2] < link.max_leakage, for_both[0] > 0.8 * for_bob[0]) == (True, True)
    assert len(script["draw"](results).axes) == 3


@pytest.mark.slow
@pytest.mark.torch
def test_of_four_designs_only_the_papers_breaks_the_limit(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    script = runpy.run_path(str(EXAMPLES / "four_designs.py"))
    script["LINK"]["blocklength"] = 64  # whose codes are quick to measure and to compile
    script["CODES"]["constellation"] = "qam"
    papers, *calibrated = results = script["simulate"](calibration_blocks=3000, num_blocks=500)
    assert min(row["leakage_low"] for row in papers) > 10 * script["LIMIT"]
    assert max(row["leakage_low"] for rows in calibrated for row in rows) < script["LIMIT"]
    ideal, real = np.array([[row["throughput"] for row in rows] for rows in calibrated]).T
    assert list(ideal) == sorted(ideal)
    assert np.all((ideal / 2 < real) & (real < ideal))
    bars = script["draw"](results).axes[0].patches
    assert [bool(bar.get_hatch()) for bar in bars] == [True] * 2 + [False] * 6
