"""The tutorial is stored with its outputs, runs in Jupyter, and bears out its prose."""

import json
import re

import pytest
from support import EXAMPLES

TUTORIAL = EXAMPLES / "tutorial.ipynb"
# A last cell, in which the kernel checks its own variables. An interval is about 2 standard errors.
CHECKS = """
def agrees(estimate, value):
    return abs(estimate.mean - value) < estimate.high - estimate.low

limit = link.max_leakage
assert agrees(on_rayleigh.throughput, design.throughput)
assert agrees(on_rayleigh.mean_leakage, limit)
assert "are not kept" in str(caught[0].message)
assert leakages[0] > 0.2 and limit / 2 < min(leakages[1:]) <= max(leakages[1:]) < limit
assert 1 < throughputs[1] < throughputs[0]
assert throughputs[1] < throughputs[2] < throughputs[3]
assert proven.secrecy_bound <= limit * (1 + 1e-6) < design.secrecy_bound
assert proven.throughput < design.throughput
assert 1 < real.throughput.mean and abs(real.throughput.mean / coded.throughput - 1) < 0.05
assert real.mean_leakage.low < limit and coded.error_is_counted
assert attacked[0].mean_leakage.low > 5 * limit > 5 * attacked[1].mean_leakage.low
assert shortest.loss <= 0.01 and jammed.throughput > 0.5
"""


def code_cells(notebook):
    return [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]


def shown(cell):
    """The words that a cell printed, without their numbers, and how many pictures it drew."""
    text = "".join("".join(o["text"]) for o in cell["outputs"] if o.get("name") == "stdout")
    pictures = sum("image/png" in output.get("data", ()) for output in cell["outputs"])
    return re.findall(r"[A-Za-z_]{2,}", text), pictures


def test_it_is_stored_with_the_outputs_of_one_clean_run():
    cells = code_cells(json.loads(TUTORIAL.read_text(encoding="utf-8")))
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert all(any(shown(cell)) for cell in cells[1:])
    assert [o for cell in cells for o in cell["outputs"] if o.get("name") == "stderr"] == []


@pytest.mark.slow
@pytest.mark.tensorflow
def test_it_runs_in_a_kernel_and_shows_what_is_stored(tmp_path):
    import nbclient  # of the extra `docs`, which the quick tests do without
    import nbformat

    stored, fresh = (nbformat.read(TUTORIAL, as_version=4) for _ in range(2))
    fresh.cells.append(nbformat.v4.new_code_cell(CHECKS))
    nbclient.execute(fresh, cwd=tmp_path, timeout=900)
    outputs = [output for cell in code_cells(fresh) for output in cell["outputs"]]
    assert sum(output.get("text", "").count("are not kept") for output in outputs) == 1
    assert list(map(shown, code_cells(fresh)[:-1])) == list(map(shown, code_cells(stored)))
