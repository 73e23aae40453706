import csv
import json
import shutil

import pandas as pd
import pytest
from support import DATA, make_link

import finsec_sionna as fs
from finsec_sionna.campaign import load_results, plot_results, result_figures, run_scenario
from finsec_sionna.campaign.scenario.point import Point
from finsec_sionna.campaign.store.folder import Folder

STORED = DATA / "format-1"


def scenario(link=(), title="", **simulation):
    return {
        "title": title,
        "link": vars(make_link()) | dict(link),
        "simulation": {"num_blocks": 20_000} | simulation,
    }


def run(data, out):
    return run_scenario(data, out, progress=False)


def read_csv(folder):
    with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def assert_same_as_csv(rows, folder):
    written = pd.read_csv(folder / "results.csv")
    frames = (pd.DataFrame(rows)[written.columns], written)
    ours, theirs = (f.astype(object).where(f.notna(), "").to_dict("records") for f in frames)
    assert ours == [pytest.approx(row) for row in theirs]


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED / "results", tmp_path / "results")


def test_rows_agree_with_the_design_and_go_straight_into_pandas(tmp_path):
    rows = run(scenario({"snr_eve_db": [0, "inf"], "num_eve_ant": 4}, num_blocks=150_001), tmp_path)
    assert rows == load_results(tmp_path)
    assert_same_as_csv(rows, tmp_path)
    usual, hopeless = rows
    assert usual["num_blocks"] == 150_001
    assert usual["throughput_predicted"] == fs.optimize(make_link(num_eve_ant=4)).throughput
    for name in ("throughput", "leakage"):
        assert (
            abs(usual[name] - usual[f"{name}_predicted"])
            < usual[f"{name}_high"] - usual[f"{name}_low"]
        )
    assert (hopeless["throughput"], hopeless["leakage"]) == (0, None)
    assert [read_csv(tmp_path)[1][name] for name in ("leakage", "leakage_high", "ber_eve")] == [
        ""
    ] * 3
    manifest = json.loads((tmp_path / "campaign.json").read_text())
    assert manifest["scenario"]["simulation"]["seed"] == [1]
    assert manifest["versions"]["finsec-sionna"] == fs.__version__


def test_a_point_depends_on_its_seed_and_not_on_the_rest_of_the_sweep(tmp_path):
    (alone,) = run(scenario(seed=2), tmp_path / "alone")
    first, second = run(scenario(seed=[1, 2]), tmp_path / "both")
    assert second == alone
    assert first["throughput"] != second["throughput"]


def test_a_link_is_a_scenario_and_needs_no_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (row,) = run_scenario(make_link(), progress=False)
    assert list(tmp_path.iterdir()) == []
    assert [row] == run({"link": make_link(), "simulation": {"num_blocks": 100_000}}, "out")
    with pytest.raises(ValueError, match="a path, a mapping or a WiretapLink, got 3"):
        run_scenario(3)


def test_a_point_stops_at_its_precision_or_at_its_cap(tmp_path):
    easy, hard = run(
        scenario({"max_leakage": [0.01, 1e-9]}, relative_precision=0.035, num_blocks=7e5), tmp_path
    )
    assert (easy["num_blocks"], easy["precision_met"]) == (300_000, True)
    assert (hard["num_blocks"], hard["precision_met"]) == (700_000, False)
    assert hard["leakage_low"] < 1e-9 < hard["leakage_high"] < 1e-4


@pytest.mark.slow
@pytest.mark.lowest
def test_a_real_code_reports_bobs_and_eves_error_rates(tmp_path):
    link = {"num_tx_ant": 1, "blocklength": 20, "snr_bob_db": -8, "snr_eve_db": -15}
    ideal, polar = run(
        scenario(link | {"snr_bob_db": -7}, code=["ideal", "polar"], num_blocks=100),
        tmp_path / "rare",
    )
    assert (ideal["ber_eve"], polar["throughput"], polar["ber_eve"]) == (None, 0, None)
    coded = {"code": "ldpc", "decoder": "layered", "scheme": "nonadaptive", "num_blocks": 3000}
    (row,) = run(scenario(link | {"snr_bob_db": 8}, **coded), tmp_path / "usual")
    assert row["throughput"] == pytest.approx(row["throughput_predicted"], rel=0.05)
    assert 0 < row["bler_bob"] < 0.3
    assert row["ber_eve"] == pytest.approx(0.5, abs=0.02)


def test_the_batch_shrinks_to_fit_memory():
    point = Point(make_link(num_tx_ant=256, num_eve_ant=64), "adaptive", "ideal", 10**6, None, 1)
    assert 1e6 < point.batch_size * 256 * 64 * 8 < 1e8


def test_a_title_stays_text(tmp_path):
    title = r'=HYPERLINK("x"), $\undefined{$ [red]'
    rows = run(scenario(title=title, num_blocks=10), tmp_path)
    assert read_csv(tmp_path)[0]["title"] == "'" + title
    (figure,) = result_figures(tmp_path)
    assert figure.get_suptitle() == rows[0]["title"] == title


def test_format_1_opens_whole_and_resumes(stored):
    assert_same_as_csv(load_results(stored), stored)
    assert [path.name for path in plot_results(stored)] == ["results.png", "results.pdf"]
    before = load_results(stored)
    (stored / "pieces" / "00000-00001.json").write_text('{"counts": {"num_bl')
    with pytest.raises(ValueError, match="3 of 4 points finished"):
        load_results(stored)
    assert load_results(stored, partial=True) == before[1:]
    after = run(STORED / "scenario.toml", stored)
    assert after[1:] == before[1:]
    assert after[0]["throughput"] == pytest.approx(before[0]["throughput"], rel=0.01)


def test_format_2_opens_whole_and_resumes_from_its_stored_design(tmp_path):
    folder = shutil.copytree(DATA / "format-2", tmp_path / "copy")
    before = load_results(folder / "results")
    assert_same_as_csv(before, folder / "results")
    (folder / "results" / "pieces" / "00001-00000.json").unlink()
    after = run(folder / "scenario.toml", folder / "results")
    assert after[0] == before[0]
    for name in ("throughput", "leakage"):  # a file's rows are no random draws
        assert after[1][name] == pytest.approx(before[1][name], rel=1e-3)


def test_a_folder_that_is_not_ours_to_write_is_left_alone(stored, tmp_path):
    def contents():
        return {p: p.read_bytes() for p in tmp_path.rglob("*") if p.is_file() and p.name != ".lock"}

    (tmp_path / "results.csv").write_text("mine")
    before = contents()
    with pytest.raises(ValueError, match=r"already holds results\.csv"):
        run(scenario(), tmp_path)
    with pytest.raises(ValueError, match="must be a folder"):
        run(scenario(), tmp_path / "results.csv")
    with Folder.open(stored).locked(), pytest.raises(ValueError, match="running campaign"):
        run(STORED / "scenario.toml", stored)
    assert contents() == before


def test_a_newer_folder_is_refused(stored):
    (stored / "campaign.json").write_text('{"format_version": 6}')
    with pytest.raises(ValueError, match="newer finsec-sionna"):
        load_results(stored)
