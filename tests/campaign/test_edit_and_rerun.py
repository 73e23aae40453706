"""A result folder serves every scenario that is run in it."""

import json
import shutil
import tomllib
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import oracles
import pytest
from support import DATA, as_format_4, finsec, make_link

from finsec_sionna.campaign import load_results, run_scenario
from finsec_sionna.campaign.running import jobs, runner
from finsec_sionna.campaign.store.folder import Folder
from finsec_sionna.channels.named import tr38901

pytestmark = pytest.mark.filterwarnings("ignore:.*other package versions")


def scenario(snr_bob_db=5, title="", channel=(), **simulation):
    link = vars(make_link(max_leakage=0.05)) | {"snr_bob_db": snr_bob_db}
    return {"title": title, "link": link, "channel": dict(channel), "simulation": simulation}


def run(data, out):
    return run_scenario(data, out, progress=False)


@pytest.fixture
def work(monkeypatch):
    """A function that gives the designs and batches that were made since its last call."""
    done = []
    for kind in (jobs.DesignJob, jobs.BatchJob):

        def spy(job, progress, run=kind.run):
            done.append(type(job))
            return run(job, progress)

        monkeypatch.setattr(kind, "run", spy)

    def since_last():
        counts = done.count(jobs.DesignJob), done.count(jobs.BatchJob)
        done.clear()
        return counts

    return since_last


@pytest.fixture(autouse=True)
def _quick_plots(monkeypatch):
    blank = SimpleNamespace(to_bytes=lambda kind: b"")
    monkeypatch.setattr(runner, "result_figures", lambda rows: [blank])


def contents(folder):
    return {path.read_bytes() for path in folder.rglob("*.*") if path.name != "campaign.json"}


def test_an_edit_simulates_only_what_is_new_and_gives_a_fresh_runs_table(tmp_path, work):
    options = {"channel": {"correlation": 0.5}, "calibration_blocks": 2000}
    first = scenario(num_blocks=110_000, **options)
    rows = run(first, tmp_path / "out")
    assert work() == (1, 2)
    stored, table = contents(tmp_path / "out"), (tmp_path / "out" / "results.csv").read_bytes()

    edited = scenario([0, 5], "more", num_blocks=120_000, **options)
    run(edited, tmp_path / "out")
    assert work() == (1, 3)
    assert stored <= contents(tmp_path / "out")
    assert (tmp_path / "out" / "results.earlier-1.csv").read_bytes() == table
    assert (tmp_path / "out" / "results.earlier-1.png").exists()
    assert load_results(tmp_path / "out") == run(edited, None)

    work()
    for data in (first, edited, first):
        run(data, tmp_path / "out")
    assert (work(), load_results(tmp_path / "out")) == ((0, 0), rows)
    assert len(list((tmp_path / "out").glob("*.csv"))) == 3


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 2},
        {"scheme": "nonadaptive"},
        {"sampling": "importance"},
        {"design": "calibrated", "calibration_blocks": 1000},
        {"channel": {"correlation": 0.3}, "design": "rayleigh"},
    ],
    ids=lambda change: next(iter(change)),
)
def test_no_batch_is_reused_where_it_does_not_apply(change, tmp_path):
    before, edited = run(scenario(num_blocks=500), tmp_path), scenario(num_blocks=500, **change)
    after = run(edited, tmp_path)
    assert after == run(edited, None)
    assert after[0]["leakage"] != before[0]["leakage"]


def test_no_batch_of_one_channel_file_is_reused_for_another(tmp_path):
    """The design for Rayleigh fading is the same for both, and so are their seeds."""
    h_bob, h_eve = oracles.complex_normal(np.random.default_rng(0), 2, 500, 1, 4)
    paths = [tmp_path / "apart.npz", tmp_path / "together.npz"]
    np.savez(paths[0], h_bob=h_bob, h_eve=h_eve)
    np.savez(paths[1], h_bob=h_bob, h_eve=h_bob)
    data = scenario(channel={"model": "file", "path": paths}, design="rayleigh")
    apart, together = run(data, tmp_path / "out")
    assert apart["leakage"] < 0.1 < 0.5 < together["leakage"]


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_a_released_folder_grows_and_goes_back(version, tmp_path, work, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA / f"format-{version}", tmp_path / "copy"))
    out, data = tmp_path / "copy" / "results", tomllib.loads(Path("scenario.toml").read_text())
    rows, stored = load_results(out), contents(out)
    grown = run(data | {"simulation": data["simulation"] | {"seed": [7, rows[0]["seed"]]}}, out)
    assert [row for row in grown if row["seed"] != 7] == rows
    assert stored <= contents(out)
    assert work()[1] > 0
    assert (run(data, out), work()) == (rows, (0, 0))


def test_a_run_that_is_cut_off_keeps_the_earlier_table_and_goes_on(tmp_path, work, monkeypatch):
    rows, edited = run(scenario(num_blocks=500), tmp_path), scenario([0, 5, 9], num_blocks=500)
    table, store = (tmp_path / "results.csv").read_bytes(), Folder.store_batch

    def store_and_stop(*arguments):
        store(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "store_batch", store_and_stop)
        with pytest.raises(KeyboardInterrupt):
            run(edited, tmp_path)
    assert (tmp_path / "results.csv").read_bytes() == table
    assert load_results(tmp_path, partial=True)[1:] == rows
    work()
    assert (run(edited, tmp_path)[1:2], work()) == (rows, (0, 1))
    assert (tmp_path / "results.earlier-1.csv").read_bytes() == table


def test_batches_of_format_1_from_a_design_that_cannot_be_made_again_are_redone(tmp_path, work):
    out = shutil.copytree(DATA / "format-1" / "results", tmp_path / "out")
    first = out / "pieces" / "00000-00000.json"
    first.write_text(first.read_text().replace('"throughput":2.58', '"throughput":2.48'))
    row = run(DATA / "format-1" / "scenario.toml", out)[0]
    assert (row["throughput_predicted"], work()) == (pytest.approx(2.5807675), (1, 1))
    assert '"throughput":2.48' in first.read_text()


def test_a_damaged_design_is_made_again_and_its_batches_serve_on(tmp_path, work):
    rows = run(scenario(num_blocks=500), tmp_path)
    (design,) = tmp_path.glob("designs/*")
    design.write_text(design.read_text().replace("adaptive", "nonadaptive"))
    work()
    assert (run(scenario(num_blocks=500), tmp_path), work()) == (rows, (1, 0))


def swap(first, second):
    contents = first.read_bytes(), second.read_bytes()
    second.write_bytes(contents[0])
    first.write_bytes(contents[1])


@pytest.mark.parametrize("is_old", [False, True])
def test_the_design_of_another_channel_is_not_used(is_old, tmp_path, work):
    data = scenario(channel={"correlation": [0.1, 0.9]}, calibration_blocks=1000, num_blocks=500)
    rows = run(data, tmp_path)
    if is_old:
        as_format_4(tmp_path)
    swap(*tmp_path.glob("designs/*"))
    work()
    assert (run(data, tmp_path), work()) == (rows, (2, 0))


def test_an_old_design_of_another_link_is_noticed_without_any_batch(tmp_path):
    rows = run(data := scenario([0, 5], num_blocks=500), tmp_path)
    as_format_4(tmp_path)
    swap(*tmp_path.glob("designs/*"))
    shutil.rmtree(tmp_path / "pieces")
    assert run(data, tmp_path) == rows


def test_the_batch_of_another_point_with_the_same_design_is_not_used(tmp_path, work):
    data = scenario(channel={"correlation": [0.1, 0.9]}, design="rayleigh", num_blocks=500)
    rows = run(data, tmp_path)
    swap(*tmp_path.glob("pieces/*"))
    work()
    assert (run(data, tmp_path), work()) == (rows, (0, 2))


@pytest.mark.parametrize(("sionna", "is_redone"), [("2.2.0", True), ("1.2.2", False)])
def test_draws_of_another_tr_38901_are_shown_but_not_mixed(sionna, is_redone, tmp_path):
    """A folder of format 1 is dressed up as one of "uma" by version 0.2.0."""
    out = shutil.copytree(DATA / "format-1" / "results", tmp_path / "out")
    data = scenario(channel={"model": "uma", "num_subcarriers": 4}, design="rayleigh", num_blocks=9)
    (out / "campaign.json").write_text(json.dumps({"format_version": 2, "scenario": data}))
    batch = json.loads((out / "pieces" / "00000-00000.json").read_text())
    batch["counts"]["num_blocks"] = 9
    batch["versions"] = {"finsec-sionna": "0.2.0", "sionna-no-rt": sionna}
    (out / "pieces" / "00000-00000.json").write_text(json.dumps(batch))
    assert len(load_results(out)) == 1
    with (
        Folder.claim(out, Folder.open(out).scenario) as folder,
        pytest.warns(UserWarning, match="v19.2") if is_redone else nullcontext(),
    ):
        assert folder.tallies()[0].finished != is_redone


@pytest.mark.parametrize(("sionna", "redone"), [("2.2.0", 1), ("1.2.2", 0)])
def test_only_moving_cdl_points_of_sionna_2_are_redone(sionna, redone, tmp_path, work, monkeypatch):
    monkeypatch.setattr(tr38901, "_SCALE_ROWS", 1)
    channel = {"model": ["cdl-c", "tdl-a"], "num_subcarriers": 4, "speed": [0, 9]}
    data = scenario(channel=channel | {"csi_delay": 1e-3}, design="rayleigh", num_blocks=9)
    rows = run(data, tmp_path)
    as_format_4(tmp_path, sionna)
    work()
    for read in (load_results, lambda out: run(data, out)):
        with pytest.warns(UserWarning, match="half of speed") if redone else nullcontext():
            assert read(tmp_path) == rows
    assert work() == (redone, redone)
    assert len(list(tmp_path.glob("*/*.unused"))) == 2 * redone
    assert (run(data, tmp_path), work()) == (rows, (0, 0))


@pytest.mark.slow
@pytest.mark.tensorflow
def test_the_command_says_what_it_reused(tmp_path):
    link = "".join(f"{k} = {v!r}\n" for k, v in scenario()["link"].items())
    for seeds in ("1", "[1, 2]"):
        (tmp_path / "scenario.toml").write_text(f"[link]\n{link}[simulation]\nseed = {seeds}")
        said = finsec("run", cwd=tmp_path).stdout
    assert "Reused 1 of 1 designs and 1 of 2 batches" in said
    assert "results.earlier-1.csv" in said
