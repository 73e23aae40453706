"""Scenarios with a `[channel]`, and the one design of each point."""

import csv
import tracemalloc

import numpy as np
import oracles
import pytest
from scipy import io, linalg
from support import DATA, array, assert_mean, make_link

from finsec_sionna.campaign import load_results, result_figures, run_scenario
from finsec_sionna.campaign.running import runner
from finsec_sionna.campaign.scenario.sweep import load_scenario
from finsec_sionna.channels.named import tr38901
from finsec_sionna.channels.named.draws import named_sampler


def scenario(channel, link=(), **simulation):
    link = vars(make_link(blocklength=288, max_leakage=0.05)) | dict(link)
    return {"link": link, "channel": channel, "simulation": {"num_blocks": 20_000} | simulation}


def run(data, out):
    return run_scenario(data, out, progress=False)


def point_of(*args, **options):
    return next(load_scenario(scenario(*args, **options)).points())


def measured(rows=6000, seed=0):
    h_bob, h_eve = oracles.complex_normal(np.random.default_rng(seed), 2, rows, 1, 4)
    return {"h_bob": h_bob, "h_eve": 0.6 * h_bob + 0.8 * h_eve}


def test_a_sweep_shows_the_damage_and_the_cure_and_names_each_promise(tmp_path):
    data = scenario({"correlation": [0, 0.9]}, design=["rayleigh", "calibrated"])
    plain, _, broken, cured = rows = run(data, tmp_path)
    mean = "mean at 99% confidence"
    assert [row["promise"] for row in rows] == ["every block", mean, "none", mean]
    assert broken["secrecy_bound"] > broken["leakage_low"] > 5 * 0.05
    assert cured["leakage_low"] < cured["leakage_certified"] <= 0.05
    assert cured["throughput"] == pytest.approx(cured["throughput_predicted"], rel=0.03)
    assert 0.05 < plain["secrecy_bound"] < 0.06
    (figure,) = result_figures(rows)
    assert figure.axes[0].get_xlabel().startswith("Correlation")
    with (
        (tmp_path / "results.csv").open() as new,
        (DATA / "format-1/results/results.csv").open() as old,
    ):
        header, released = next(csv.reader(new)), next(csv.reader(old))
    assert header[: len(released)] == released
    assert "correlation" in header


def test_a_poor_estimate_shows_in_bobs_error_and_calibration_is_the_default(tmp_path):
    (blind,) = run(scenario({"csi_error": 0.05}, design="rayleigh"), tmp_path / "a")
    (aware,) = run(scenario({"csi_error": 0.05}), tmp_path / "b")
    assert 0.4 < blind["bler_bob_low"] < blind["bler_bob"] < blind["bler_bob_high"] < 0.6
    assert (aware["design"], aware["bler_bob_high"] < 0.15) == ("calibrated", True)


def draw(point, size, scale=1):
    return named_sampler(point.channel, point.link, ("simulation", point.seed), 0, scale, None)(
        size
    )


def test_the_flat_models_have_the_stated_law():
    channel = {"model": "rician", "k_factor_db": 3, "eve_angle_deg": 30, "correlation": 0.7}
    h_eve = array(draw(point_of(channel), 40_000).eves)[:, 0, 0, 0]
    k = 10**0.3
    scattered = h_eve - (k / (k + 1)) ** 0.5 * 1j ** np.arange(4)
    expected = linalg.toeplitz(0.7 ** np.arange(4)) / (k + 1)
    np.testing.assert_allclose(scattered.conj().T @ scattered / 40_000, expected, atol=0.01)
    assert_mean(np.mean(np.abs(h_eve) ** 2, axis=1), 1)


@pytest.mark.slow
def test_a_sweep_draws_its_3gpp_channels_once_and_a_row_does_not_depend_on_that(tmp_path):
    channel = {"model": "tdl-a", "num_subcarriers": [6, 12]}
    options = {"num_blocks": 1000, "calibration_blocks": 1000}
    tr38901._chunk.cache_clear()
    rows = run(scenario(channel, {"snr_bob_db": [10, 20]}, **options), tmp_path / "sweep")
    assert tr38901._chunk.cache_info().misses == 4
    tr38901._chunk.cache_clear()
    alone = scenario(channel | {"num_subcarriers": 12}, {"snr_bob_db": 20}, **options)
    assert run(alone, tmp_path / "alone") == rows[-1:]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["cdl-d", "umi", "uma"])
def test_a_3gpp_channel_is_scaled_by_one_constant_to_unit_power(model):
    point = point_of({"model": model, "num_subcarriers": 4})
    scale = tr38901.unit_power_scale(point.channel, point.link)
    for h in draw(point, 1000, scale)[:2]:
        powers = np.mean(np.abs(array(h).reshape(1000, -1)) ** 2, axis=1)
        assert powers.mean() == pytest.approx(1, abs=0.12)
        assert powers.std() > 0.1


@pytest.mark.slow
@pytest.mark.torch
def test_tdl_gains_from_frequency_diversity_as_an_independent_prototype_did(tmp_path):
    data = scenario({"model": "tdl-a"}, {"max_leakage": 0.01}, num_blocks=6000)
    (row,) = run(data, tmp_path)
    assert (row["calibration_blocks"], row["secrecy_bound"]) == (20_000, None)
    assert row["throughput"] > 0.95 * 3.07
    assert row["leakage_low"] < 0.01


@pytest.mark.slow
@pytest.mark.torch
def test_3300_subcarriers_keep_to_the_memory_budget(tmp_path):
    channel = {"model": "tdl-a", "num_subcarriers": 3300, "subcarrier_spacing": 30e3}
    data = scenario(
        channel, {"blocklength": 3300, "max_leakage": 0.1}, num_blocks=300, calibration_blocks=1000
    )
    assert point_of(channel, {"blocklength": 3300}).batch_size * 3300 * 8 * 8 < 2**28 / 8
    tracemalloc.start()
    (row,) = run(data, tmp_path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2**28
    assert row["throughput"] == pytest.approx(row["throughput_predicted"], rel=0.03)


def test_a_file_gives_the_same_rows_however_it_was_saved(tmp_path):
    arrays = measured()
    np.savez(tmp_path / "a.npz", **arrays)
    io.savemat(
        tmp_path / "=$b$.mat",
        {k: 2.0**-20 * np.vstack([h, h[:50]])[:, 0] for k, h in arrays.items()},
    )
    text = "[link]\n" + "".join(f"{k} = {v!r}\n" for k, v in scenario({})["link"].items())
    (tmp_path / "s.toml").write_text(
        f'{text}[channel]\nmodel = "file"\npath = ["a.npz", "=$b$.mat"]'
    )
    with pytest.warns(UserWarning, match="50 of 6050 rows of the channel are copies"):
        first, second = run(tmp_path / "s.toml", tmp_path / "out")
    assert first | {"path": "=$b$.mat"} == pytest.approx(second)
    assert (first["calibration_blocks"], first["num_blocks"]) == (3000, 3000)
    assert first["leakage_low"] < 0.05
    assert "'=$b$.mat" in (tmp_path / "out" / "results.csv").read_text()


def test_a_scenario_names_a_files_variables_and_axes_and_is_told_the_reading(tmp_path, capsys):
    arrays = measured()
    np.savez(tmp_path / "usual.npz", **arrays)
    near, far = arrays["h_eve"][:, 0].T, measured(seed=1)["h_bob"][:, 0].T
    io.savemat(tmp_path / "own.mat", {"H": arrays["h_bob"][:, 0].T, "near": near, "2": far})
    channel = {"model": "file", "path": tmp_path / "own.mat", "h_bob": "H", "h_eve": ["near", "2"]}
    data = scenario(channel | {"axes": ["TX-ant", "rows"]})
    rows = run(data, tmp_path / "own")
    assert run(data, tmp_path / "own") == rows == load_results(tmp_path / "own")
    told = "h_eve = 'near' [4, 6000] as 4 tx_ant x 6000 rows"
    assert capsys.readouterr().err.count(told) == 2  # once in each run
    (usual,) = run(scenario({"model": "file", "path": tmp_path / "usual.npz"}), tmp_path / "usual")
    assert rows[0]["throughput"] == pytest.approx(usual["throughput"], rel=0.05)  # other seeds
    assert rows[1]["throughput"] > 1.1 * usual["throughput"]
    assert [row["axes"] for row in rows] == ["tx_ant, rows"] * 2


def test_a_files_layout_enters_names_where_it_is_set_and_seeds_never(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("h.npz", **measured(), other=measured(seed=1)["h_eve"])
    keys = [{}, {"h_eve": "other"}, {"h_estimate": "other"}, {"axes": "rows, tx_ant"}]
    points = [point_of({"model": "file", "path": "h.npz"} | each) for each in keys]
    assert len({p.design_name for p in points}) == len({p.batches_name for p in points}) == 4
    assert len({p.seed_for(0) for p in points}) == 1
    released = [(p.design_name, p.seed_for(0)) for p in (points[0], point_of({"model": "uma"}))]
    assert released == [
        ("d677e92de9593b1ab0f2", 6064162064262145858),
        ("fe117606740d2ce95cc1", 3736674937099467519),
    ]  # as version 0.2.0 gave them


@pytest.mark.filterwarnings("ignore:.*is a guess")
def test_a_reading_that_cannot_be_run_points_to_the_axes(tmp_path):
    h = oracles.complex_normal(np.random.default_rng(0), 2, 24, 500, 1, 4)
    io.savemat(tmp_path / "h.mat", {"h_bob": h[0], "h_eve": h[1], "flat": h[0, 0, :, 0]})
    channel = {"model": "file", "path": tmp_path / "h.mat"}
    for blocklength in (288, 500):
        with pytest.raises(ValueError, match=r"24 distinct rows.*set axes"):
            point_of(channel, {"blocklength": blocklength})
    assert point_of(channel | {"axes": "subcarriers, rows, tx_ant"}).num_subcarriers == 24
    with pytest.raises(ValueError, match="fits one num_tx_ant only"):
        point_of(channel | {"h_bob": "flat", "h_eve": "flat"}, {"num_tx_ant": [1, 4]})


def test_calibration_and_simulation_share_no_row_and_a_changed_file_is_noticed(
    tmp_path, monkeypatch
):
    np.savez(tmp_path / "h.npz", **measured())
    data, used, pick = scenario({"model": "file", "path": tmp_path / "h.npz"}), [], runner.file_rows
    monkeypatch.setattr(runner, "file_rows", lambda *a: used.append(pick(*a)) or used[-1])
    rows = run(data, tmp_path / "out")
    marks = np.concatenate([batch.blocks.bob[:, 0, 0, 0] for batch in used])
    assert len(marks) == len(np.unique(marks)) == 6000
    np.savez(tmp_path / "h.npz", **measured(seed=1))
    with pytest.raises(ValueError, match=r"h\.npz has changed since"):
        run(data, tmp_path / "out")
    (tmp_path / "h.npz").unlink()
    assert load_results(tmp_path / "out") == rows


def test_a_difference_in_mean_power_that_scaling_removes_is_told(tmp_path):
    arrays = measured()
    np.savez(tmp_path / "h.npz", h_bob=arrays["h_bob"], h_eve=10 * arrays["h_eve"])
    with pytest.warns(UserWarning, match=r"snr_eve_db = snr_bob_db \+20\.0"):
        load_scenario(scenario({"model": "file", "path": tmp_path / "h.npz"}))


def test_a_point_that_sends_too_seldom_to_be_certified_says_so_and_spares_the_sweep(tmp_path):
    link = {"snr_bob_db": [0, 10], "max_leakage": 0.01}
    with pytest.warns(UserWarning, match="snr_bob_db = 0, nothing is sent for want of draws"):
        low, high = run(scenario({"csi_error": 1e-3}, link, calibration_blocks=2000), tmp_path)
    assert "needs about" in low["reason"]
    assert high["throughput"] > 2


def test_a_trace_in_a_file_is_certified_for_its_rows_only(tmp_path):
    arrays = measured(rows=60)
    noise = measured(seed=1)
    np.savez(
        tmp_path / "h.npz", **{k: np.repeat(h, 100, 0) + 0.01 * noise[k] for k, h in arrays.items()}
    )
    with pytest.warns(UserWarning, match=r"h\.npz, the rows are not independent.*thin"):
        (row,) = run(scenario({"model": "file", "path": tmp_path / "h.npz"}), tmp_path / "out")
    assert row["promise"] == "mean at 99% confidence, for these rows only"
    assert 20 <= row["independent_rows"] <= 70
    assert load_results(tmp_path / "out") == [row]


def test_a_spoiled_file_is_named_but_its_power_is_no_fault(tmp_path):
    arrays = {
        k: 1e-6 * h / np.linalg.norm(h, axis=-1, keepdims=True) for k, h in measured().items()
    }
    np.savez(tmp_path / "h.npz", **arrays)
    with pytest.warns(
        UserWarning, match=r"h\.npz, the rows of h_bob and h_eve were normal"
    ) as seen:
        load_scenario(scenario({"model": "file", "path": tmp_path / "h.npz"}))
    assert len(seen) == 1


@pytest.mark.slow
@pytest.mark.torch
def test_a_calibrated_predictions_interval_covers_the_simulation():
    """The simulation has 50 times the draws, and so stands for the truth."""
    data = scenario({"correlation": 0.5}, seed=range(12), calibration_blocks=4000, num_blocks=1e5)
    rows = run(data, None)
    for name in ("throughput", "leakage"):
        low, high = (
            np.array([r[f"{name}_predicted_{end}"] for r in rows]) for end in ("low", "high")
        )
        found = np.array([row[name] for row in rows])
        assert np.sum((low < found) & (found < high)) >= 9  # fewer is as rare as 0.003
        assert np.all(high - low < found)


def test_a_point_of_format_1_keeps_its_seed():
    point = next(load_scenario(DATA / "format-1" / "scenario.toml").points())
    assert point.seed_for(1) == 396677464685064569  # as version 0.1.0 gave it


def test_importance_sampling_confirms_one_in_a_billion(tmp_path):
    data = scenario({}, {"max_leakage": 1e-9}, sampling="importance", num_blocks=50_000)
    (row,) = run(data, tmp_path)
    assert 0.95e-9 < row["leakage_low"] < row["leakage_high"] < 1.05e-9
    assert row["throughput"] == pytest.approx(row["throughput_predicted"], rel=0.02)
    assert 0.01 < row["bler_bob"] < 0.2


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (scenario({"model": "cdl-c", "correlation": 0.5}), "'cdl-c' does not use correlation"),
        (scenario({"model": ["tdl-a", "umi"], "delay_spread": 1e-7}), "'umi' does not use delay"),
        (scenario({"k_factor_db": 6}), "'rayleigh' does not use k_factor_db"),
        (scenario({"model": "cdl-f"}), "model must be one of.*'cdl-f'"),
        (scenario({"model": "umi", "carrier_frequency": 3.5}), "carrier_frequency.*in Hz"),
        (scenario({"model": "umi", "num_subcarriers": 100}), "blocklength = 288.*subcarriers, 100"),
        (scenario({"model": "umi", "num_subcarriers": 5000}), "num_subcarriers.*1 to 4096"),
        (
            scenario(
                {"model": "umi", "num_subcarriers": 288}, {"num_tx_ant": 256, "num_eve_ant": 64}
            ),
            "one block must fit",
        ),
        (scenario({"model": "file"}), "must set path"),
        (scenario({"axes": "tx_ant, rows"}), "'rayleigh' does not use axes"),
        (scenario({"axes": "tx_ant, row"}), "a name in axes must be.*did you mean 'rows'"),
        (scenario({"axes": [1, 0]}), "axes must be text.*names rows"),
        (scenario({"eve_axes": "rows, rows"}), "eve_axes must.*no axis twice"),
        (scenario({"h_bob": 1}), "h_bob must be the name of a variable"),
        (scenario({"model": "file", "path": "absent.npz"}), "absent.npz"),
        (scenario({"correlation": 0.5}, calibration_blocks=100), "at least 380 draws, got 100"),
        (scenario({}, num_iter=50), "num_iter is for code = 'ldpc'"),
        (scenario({}, design="calibrated", sampling="importance"), "needs design = 'rayleigh'"),
        (scenario({}, decode_eve="no"), "decode_eve must be true or false"),
    ],
    ids=lambda x: x[:30] if isinstance(x, str) else "",
)
def test_a_fault_is_named_before_any_work(data, message):
    with pytest.raises(ValueError, match=message):
        load_scenario(data)


def test_the_run_says_that_a_tdl_with_line_of_sight_puts_eve_in_bobs_beam():
    channel = {"model": "tdl-d", "num_subcarriers": 1}
    simulation = {"design": "rayleigh", "num_blocks": 100}
    with pytest.warns(UserWarning, match="Eve stands in Bob's beam"):
        (row,) = run_scenario({"link": make_link(), "channel": channel, "simulation": simulation})
    assert row["leakage_low"] > 10 * row["max_leakage"]
