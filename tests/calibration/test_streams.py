"""Calibrated designs with several antennas and streams at Bob, and the proof on subcarriers."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from sionna.phy.channel import (
    GenerateFlatFadingChannel,
    KroneckerModel,
    RayleighBlockFading,
    exp_corr_mat,
)
from sionna.phy.channel.tr38901 import TDL
from support import array, assert_at_most, make_link, slow_on_torch, slow_once

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.campaign import load_results, run_scenario

LINK = make_link(num_bob_ant=2, num_streams=2, blocklength=48, max_leakage=0.05)


def calibrate(link, channel, num_blocks=4000, **options):
    return layers.calibrate(link, channel, num_blocks=num_blocks, progress=False, **options)


def tdl_channel(link, subcarriers=24, **options):
    bob, eve = (
        TDL("A", 300e-9, 3.5e9, num_tx_ant=4, num_rx_ant=count)
        for count in (link.num_bob_ant, link.num_eve_ant)
    )
    frequencies = 5.76e6 / subcarriers * np.arange(subcarriers)
    return layers.WiretapChannel(link, bob, eve, frequencies=frequencies, **options)


def assert_keeps_its_word(link, channel, design, size=4000):
    out = layers.SecureLink(link, channel=channel, design=design)(size)
    assert_at_most(array(out.leakage)[array(out.allocation.transmit)], link.max_leakage)
    assert out.throughput.mean == pytest.approx(design.throughput, rel=0.05)
    assert design.throughput > 0.5


@pytest.mark.parametrize(
    ("m", "nb", "me", "snrs", "streams", "expected"),
    [
        (4, 2, 1, (10, 0), 2, 5.56),
        *(
            slow_once(*row)
            for row in [
                (4, 4, 1, (10, 0), 4, 8.65),
                (4, 2, 2, (10, 0), 2, 4.56),
                (8, 4, 2, (20, 10), 3, 17.76),
            ]
        ),
    ],
)
def test_calibration_reaches_the_optimum_of_a_separate_monte_carlo(
    m, nb, me, snrs, streams, expected
):
    link = make_link(
        num_tx_ant=m,
        num_bob_ant=nb,
        num_eve_ant=me,
        num_streams=streams,
        blocklength=256,
        snr_bob_db=snrs[0],
        snr_eve_db=snrs[1],
    )
    design = calibrate(link, layers.WiretapChannel(link), 100_000)
    assert 0.97 < design.throughput / expected < 1.01


def test_as_many_streams_as_antennas_leave_no_room_for_noise():
    link = replace(LINK, num_tx_ant=2)
    design = calibrate(link, channel := layers.WiretapChannel(link), beamformer="steered")
    assert "no room for artificial noise" in repr(design)
    assert set(design.allocate(array(channel(100)[0])).power_fraction) <= {0, 1}
    assert_keeps_its_word(link, channel, design)


def zero_forcing(h):
    h = np.asarray(h)
    return np.linalg.pinv(h), np.eye(4) - np.linalg.pinv(h) @ h


def test_steered_and_own_beams_carry_streams(tmp_path):
    model = KroneckerModel(r_tx=exp_corr_mat(0.9, 4))
    bob, eve = GenerateFlatFadingChannel(4, 2), GenerateFlatFadingChannel(4, 1, model)
    channel = layers.WiretapChannel(LINK, bob, eve)
    designs = [calibrate(LINK, channel, beamformer=x) for x in ("matched", "steered", zero_forcing)]
    for design in designs:
        assert_keeps_its_word(LINK, channel, design)
    assert designs[1].throughput > 1.1 * designs[0].throughput > 1.1 * designs[2].throughput
    h = array(channel(5)[0])
    for design in designs[:2]:
        design.save(tmp_path / "design.json")
        loaded = fs.load_design(tmp_path / "design.json")
        np.testing.assert_array_equal(loaded.allocate(h), design.allocate(h))
        assert tuple(loaded.beamformer(h).signal.shape) == (5, 4, 2)
    with pytest.raises(ValueError, match="link's num_streams = 2 signal beams, got 1"):
        calibrate(LINK, channel, beamformer=layers.MatchedBeamformer())


@pytest.mark.parametrize("streams", [1, 2])
def test_a_poor_estimate_several_eves_and_subcarriers_combine(streams):
    link = replace(LINK, num_bob_ant=3, num_streams=streams, num_eves=2, num_eve_ant=2)
    channel = tdl_channel(link, 3, csi_error=0.05)
    assert_keeps_its_word(link, channel, calibrate(link, channel, 2000), 2000)


def test_bob_has_the_first_antennas_of_a_model():
    link = replace(LINK, num_eve_ant=3)
    joint = layers.WiretapChannel(link, source=RayleighBlockFading(2, 3, 1, 4))
    assert [tuple(h.shape) for h in joint(5)] == [(5, 2, 4), (5, 3, 4)]
    joint = layers.WiretapChannel(LINK, source=RayleighBlockFading(2, 2, 1, 4))
    assert [tuple(h.shape) for h in joint(5)] == [(5, 2, 4), (5, 1, 4)]
    assert layers.WiretapChannel(LINK, RayleighBlockFading(1, 4, 1, 4))(5)[0].shape[1] == 2
    with pytest.raises(ValueError, match=r"bob_channel.*num_bob_ant = 2"):
        layers.WiretapChannel(LINK, RayleighBlockFading(1, 1, 1, 4))


def test_rows_of_rank_one_or_zero_as_a_ray_tracer_gives_them_are_sent_safely():
    rng = np.random.default_rng(1)
    h_bob, h_eve = oracles.complex_normal(rng, 4000, 2, 4), oracles.complex_normal(rng, 4000, 1, 4)
    h_bob[rng.random(4000) < 0.3, 1] = 0
    h_bob[rng.random(4000) < 0.1] = 0
    channel = layers.WiretapChannel.from_samples(LINK, h_bob, h_eve)
    assert_keeps_its_word(LINK, channel, calibrate(LINK, channel, None))


@pytest.mark.parametrize(("streams", "subcarriers"), [(1, 4), (2, 2)])
@pytest.mark.slow
@pytest.mark.torch
def test_the_certified_bound_is_that_of_eves_own_sinrs(streams, subcarriers):
    link = replace(LINK, num_streams=streams, num_eves=2, leakage_model="proven")
    channel = tdl_channel(link, subcarriers)
    design, (h_bob, h_eve) = calibrate(link, channel), channel(4000)
    on, _, phi, _, redundancy = design.allocate(array(h_bob))
    sinr = layers.MMSEEavesdropper(design=design).sinr(h_eve, h_bob[:, None], phi, link.no_eve)
    sinr, rate = array(sinr).reshape(4000, 2, -1)[on], redundancy[on, None] / streams
    bounds = fs.secrecy_bound(sinr, 48 * streams, rate, axis=-1).max(axis=1)
    assert_at_most(bounds, min(design.secrecy_bound_high, link.max_leakage))
    assert bounds.mean() == pytest.approx(design.secrecy_bound, rel=0.3)
    assert design.leakage < design.secrecy_bound < design.secrecy_bound_high


@pytest.mark.slow
@pytest.mark.tensorflow
def test_the_proof_costs_little_on_tdl_a():
    link = make_link(blocklength=288)
    channel = tdl_channel(link)
    exact, proven = (
        calibrate(replace(link, leakage_model=x), channel, 20_000) for x in ("exact", "proven")
    )
    assert 0.95 < proven.throughput / exact.throughput < 1


@pytest.mark.slow
@pytest.mark.torch
@pytest.mark.parametrize("is_flat", [True, False])
def test_real_bits_on_two_streams_deliver_most_of_the_ideal_rate(is_flat):
    link = replace(LINK, blocklength=288, max_leakage=0.01)
    channel = layers.WiretapChannel(link) if is_flat else tdl_channel(link)
    ideal = calibrate(link, channel, 10_000)
    design = calibrate(link, channel, 10_000, codes="ldpc", decoder="layered")
    out = layers.CodedLink(link, channel=channel, design=design, decode_eve=False)(3000)
    assert out.throughput.mean > 0.72 * ideal.throughput
    assert out.throughput.mean == pytest.approx(design.throughput, rel=0.05)
    assert_at_most(array(out.leakage)[array(out.allocation.transmit)], 0.01)


def scenario(link=None, channel=None, **simulation):
    simulation = {"num_blocks": 2000, "calibration_blocks": 2000} | simulation
    return {"link": vars(LINK) | (link or {}), "channel": channel or {}, "simulation": simulation}


def test_a_sweep_skips_more_streams_than_antennas(tmp_path, capsys):
    rows = run_scenario(scenario({"num_bob_ant": [1, 2], "num_streams": [1, 2]}), tmp_path)
    assert (
        "each stream needs an antenna: num_streams = 2 with num_bob_ant = 1"
        in capsys.readouterr().err
    )
    found = [(row["num_bob_ant"], row["num_streams"], row["design"]) for row in rows]
    assert found == [(1, 1, "rayleigh"), (2, 1, "rayleigh"), (2, 2, "calibrated")]
    assert rows[0]["throughput"] < rows[1]["throughput"] < rows[2]["throughput"]
    assert rows == load_results(tmp_path)
    with pytest.raises(ValueError, match="num_streams must be at most num_bob_ant = 1"):
        run_scenario(scenario({"num_bob_ant": 1}))
    with pytest.raises(ValueError, match="num_streams = 2 needs design = 'calibrated'"):
        run_scenario(scenario(design="rayleigh"))


@pytest.mark.parametrize(
    "model",
    [
        "file",
        *(slow_on_torch(x) for x in ("cdl-c", "umi")),
    ],
)
def test_a_scenario_runs_streams_on(model, tmp_path):
    channel = {"model": model, "num_subcarriers": 2}
    if model == "file":
        h = oracles.complex_normal(np.random.default_rng(1), 2000, 3, 4)
        np.savez(tmp_path / "h.npz", h_bob=h[:, :2], h_eve=h[:, 2:])
        channel = {"model": model, "path": tmp_path / "h.npz"}
    data = scenario({"max_leakage": 0.1}, channel, num_blocks=500, calibration_blocks=1000)
    (row,) = run_scenario(data, progress=False)
    assert row["throughput"] == pytest.approx(row["throughput_predicted"], rel=0.2)
    assert row["throughput"] > 1
    assert row["leakage_low"] < 0.1
