"""Damaged files give the right number or an error, and strand no other work."""

import json
import re
import shutil

import numpy as np
import oracles
import pytest
from support import DATA, make_link, with_a_flipped_bit

import finsec_sionna as fs
from finsec_sionna.campaign import load_results, run_scenario

LINK = make_link(blocklength=64, max_leakage=0.1)
SCENARIO = {"link": LINK, "simulation": {"num_blocks": 100, "scheme": "nonadaptive"}}


def run(out, scenario=SCENARIO):
    return run_scenario(scenario, out, progress=False)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    run(out := tmp_path_factory.mktemp("finished"))
    return out


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "out")


def assert_no_flip_misleads(path, read):
    whole, right, refused = path.read_bytes(), read(), 0
    for place in range(0, len(whole), 1 + len(whole) // 150):
        path.write_bytes(with_a_flipped_bit(whole, place, place % 8))
        try:
            assert read() == right
        except ValueError:
            refused += 1
    assert refused > 100


@pytest.mark.parametrize("pattern", ["pieces/*", "designs/*", "campaign.json"])
def test_no_flipped_bit_in_a_folder_changes_a_row(out, pattern):
    assert_no_flip_misleads(next(out.glob(pattern)), lambda: load_results(out))


def test_no_flipped_bit_changes_a_saved_design(tmp_path):
    fs.optimize(LINK).save(path := tmp_path / "design.json")
    assert_no_flip_misleads(path, lambda: fs.load_design(path))


def test_a_damaged_batch_is_simulated_again(out):
    rows, (batch,) = load_results(out), out.glob("pieces/*")
    batch.write_text(re.sub('(?<="throughput_sum":).', "9", batch.read_text()))
    assert run(out) == rows


@pytest.mark.parametrize("content", [None, b"", b'{"format_version": 4, "scen', b"[]"])
def test_a_lost_manifest_strands_nothing(out, content, monkeypatch):
    rows, manifest = load_results(out), out / "campaign.json"
    manifest.unlink() if content is None else manifest.write_bytes(content)
    with pytest.raises(ValueError, match="Run its scenario into it again"):
        load_results(out)
    monkeypatch.setattr("finsec_sionna.campaign.cluster.executors.executor", None)
    with pytest.warns(UserWarning, match="is written anew"):
        assert run(out) == rows == load_results(out)
    kept = [path.read_bytes() for path in out.glob("campaign.damaged-*")]
    assert kept == ([] if content is None else [content])


@pytest.mark.filterwarnings("ignore:.*written anew")
@pytest.mark.parametrize("version", [3, 4, 5])
def test_a_released_folder_opens_and_is_mended(version, tmp_path, monkeypatch):
    folder = shutil.copytree(DATA / f"format-{version}", tmp_path / "copy")
    rows = load_results(folder / "results")
    (folder / "results/campaign.json").unlink()
    monkeypatch.setattr("finsec_sionna.campaign.cluster.executors.executor", None)
    assert run(folder / "results", folder / "scenario.toml") == rows


@pytest.mark.filterwarnings("ignore:.*written anew")
@pytest.mark.parametrize("design", ["rayleigh", "calibrated"])
def test_without_the_manifest_a_changed_channel_file_is_still_noticed(design, tmp_path):
    channel = {"model": "file", "path": tmp_path / "h.npz"}
    scenario = {"link": LINK, "channel": channel, "simulation": {"design": design}}

    def after_saving(seed, out):
        h = oracles.complex_normal(np.random.default_rng(seed), 2, 1000, 1, 4)
        np.savez(channel["path"], h_bob=h[0], h_eve=h[1])
        return run(out, scenario)

    after_saving(1, tmp_path / "out")
    (tmp_path / "out/campaign.json").unlink()
    assert after_saving(2, tmp_path / "out") == run(None, scenario)


def test_a_foreign_file_of_that_name_is_left_alone(tmp_path):
    (tmp_path / "campaign.json").write_text(json.dumps({"budget": 5}))
    with pytest.raises(ValueError, match="damaged or not ours"):
        run(tmp_path)
    assert json.loads((tmp_path / "campaign.json").read_text()) == {"budget": 5}


@pytest.mark.parametrize("parent", ["missing", "file"])
def test_a_write_error_names_the_file_and_no_other(parent, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=r": '[^']*design\.json'$"):
        fs.optimize(LINK).save(tmp_path / parent / "design.json")


def nested(depth):
    return '{"format_version": 3, "design": ' + "[" * depth + "]" * depth + "}"


@pytest.mark.parametrize("depth", [600, 100_000])
def test_a_deeply_nested_design_or_scenario_is_refused(depth, tmp_path):
    (path := tmp_path / "deep").write_text(nested(depth))
    with pytest.raises(ValueError, match=r"deep is damaged.*nested at most 100"):
        fs.load_design(path)
    for text in ("title = " + "[" * depth + "]" * depth, "title" + ".a" * 1200 + " = 1"):
        path.write_text(text)
        with pytest.raises(ValueError, match="deep: "):
            run(None, path)


@pytest.mark.filterwarnings("ignore:.*written anew")
def test_deeply_nested_files_in_a_folder_are_made_again(out):
    rows = load_results(out)
    for pattern in ("designs/*", "pieces/*", "campaign.json"):
        next(out.glob(pattern)).write_text(nested(100_000))
        assert run(out) == rows


def test_a_deeply_nested_layer_or_cache_entry_is_not_read(tmp_path):
    from finsec_sionna import layers
    from finsec_sionna.coding import cache

    with pytest.raises(ValueError, match="nested at most 100"):
        layers.ANPrecoder.from_config(json.loads(nested(600)))
    (path := tmp_path / "deep").write_text(nested(100_000))
    assert cache._read(path, {}) is None
