"""Shaped levels, and whole links with them and the layered decoder."""

import math
from dataclasses import replace

import keras
import numpy as np
import oracles
import pytest
from scipy import special
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mapping import Demapper
from support import array, assert_at_most, assert_mean, make_link

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.backend.active import xp
from finsec_sionna.campaign import run_scenario
from finsec_sionna.coding import code_set
from finsec_sionna.coding.constellation import demap, sionna_constellation
from finsec_sionna.coding.shaping import shaped_levels
from finsec_sionna.theory.bitwise import bitwise_information
from finsec_sionna.theory.modulation import pam_levels

FAST = {"decoder": "layered", "constellation": "shaped", "progress": False}
LINK = make_link(blocklength=24, max_leakage=0.1)


@pytest.mark.parametrize(("m", "rate"), [(4, 2.0), (6, 3.2), (8, 4.6)])
def test_sionnas_demapper_finds_the_information_that_the_levels_promise(m, rate):
    shaped, snr, rng = shaped_levels(m, rate), 1.3 * 2**rate, np.random.default_rng(1)
    constellation, context = sionna_constellation(shaped, {}), xp.Context("single")
    points, labels = array(constellation.points), rng.integers(2**m, size=(1, 20_000))
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1, rel=1e-6)
    y = context.complex(points[labels] + oracles.complex_normal(rng, 1, 20_000) / snr**0.5)
    no = context.real(np.full(labels.shape, 1 / snr))
    llr = array(Demapper("app", constellation=constellation)(y, no))
    np.testing.assert_allclose(*np.clip([array(demap(y, no, shaped)), llr], -30, 30), atol=2e-3)
    signs = 2 * (labels[0, :, None] >> np.arange(m)[::-1] & 1) - 1
    information = m - np.logaddexp(0, -signs * llr.reshape(-1, m)).sum(axis=1) / math.log(2)
    promised = bitwise_information(pam_levels(shaped), snr)
    assert_mean(information, promised)
    assert promised > bitwise_information(pam_levels(m), snr)


@pytest.mark.parametrize("snr", [0.5, 30, 3000])
def test_eves_moments_are_those_of_the_levels_sent(snr):
    shaped = shaped_levels(8, 4.6)
    values, weights = oracles.information_density(snr, shaped)
    mean, variance = weights @ values, weights @ (values - weights @ values) ** 2
    assert fs.capacity(snr, shaped) == pytest.approx(2 * mean / math.log(2), rel=1e-5)
    assert fs.dispersion(snr, shaped) == pytest.approx(2 * variance / math.log(2) ** 2, rel=1e-4)
    assert abs(fs.capacity(snr, shaped) / fs.capacity(snr, 8) - 1) > 1e-4


@pytest.mark.slow
def test_a_saved_link_keeps_its_levels_and_its_leakage_is_theirs(tmp_path):
    link = replace(LINK, snr_bob_db=16, snr_eve_db=8)
    made = layers.CodedLink(link, "nonadaptive", num_trials=256, **FAST)
    keras.saving.save_model(made, tmp_path / "link.keras")
    model = keras.saving.load_model(tmp_path / "link.keras")
    assert model.design.codes == made.design.codes
    out = xp.compiled(lambda: model(2000))()
    on, _, _, secrecy, redundancy = map(array, out.allocation)
    size = round(24 * (secrecy + redundancy).max()), array(out.num_bits_per_symbol).max()
    (code,) = [c for c in model.design.codes if (c.num_info_bits, c.num_bits_per_symbol) == size]
    real_parts = np.unique(array(code.constellation.points).real)
    np.testing.assert_allclose(real_parts * 2**0.5, code.levels, rtol=1e-6)
    sinr = array(out.sinr_eve)[on]
    gap = fs.capacity(sinr, code.modulation) - redundancy[on]
    z = gap * np.sqrt(24 / fs.dispersion(sinr, code.modulation))
    np.testing.assert_allclose(array(out.leakage)[on], special.ndtr(z), atol=1e-4)
    assert out.throughput.mean == pytest.approx(model.design.throughput, rel=0.08)
    with pytest.raises(ValueError, match=r"constellation is for the codes.*the ideal code"):
        layers.calibrate(link, layers.WiretapChannel(link), constellation="shaped")


@pytest.mark.slow
@pytest.mark.torch
@pytest.mark.parametrize(("streams", "model"), [(2, "exact"), (1, "proven")])
def test_they_combine_with_steering_streams_subcarriers_and_the_proof(streams, model):
    link = replace(LINK, num_bob_ant=2, num_streams=streams, leakage_model=model, blocklength=96)
    bob, eve = (TDL("A", 300e-9, 3.5e9, num_tx_ant=4, num_rx_ant=count) for count in (2, 1))
    channel = layers.WiretapChannel(link, bob, eve, frequencies=[0, 1e6])
    options = {"num_blocks": 3000, "num_trials": 256, "beamformer": "steered"}
    design = layers.calibrate(link, channel, "nonadaptive", codes="ldpc", **options, **FAST)
    out = layers.CodedLink(link, channel=channel, design=design)(2000)
    assert out.throughput.mean == pytest.approx(design.throughput, rel=0.08)
    assert_at_most(array(out.leakage)[array(out.allocation.transmit)], 0.1)


@pytest.mark.slow
@pytest.mark.torch
def test_they_deliver_84_percent_of_the_ideal_rate():
    link = make_link(blocklength=256)
    model = layers.CodedLink(link, decode_eve=False, **FAST)
    delivered = model(40_000).throughput
    assert model.design.throughput > 0.84 * fs.optimize(link).throughput < delivered.high
    assert delivered.mean == pytest.approx(model.design.throughput, rel=0.03)


@pytest.mark.slow
@pytest.mark.tensorflow
def test_a_scenario_sweeps_both_and_points_to_the_faster_decoder_once(capsys):
    simulation = {"code": "ldpc", "scheme": "nonadaptive", "num_blocks": 1000, "decode_eve": False}
    simulation |= {"decoder": ["sionna", "layered"], "constellation": "shaped"}
    rows = run_scenario({"link": LINK, "simulation": simulation})
    assert capsys.readouterr().err.count('decoder = "layered"') == 1
    assert [(row["decoder"], row["num_iter"]) for row in rows] == [("sionna", 20), ("layered", 100)]
    assert rows[1]["throughput_predicted"] > rows[0]["throughput_predicted"]


def test_a_scenario_refuses_what_its_codes_cannot_do():
    for link, simulation, message in (
        (LINK, {"decoder": "layered"}, "decoder is for code = 'ldpc'"),
        (LINK, {"constellation": "shaped"}, "constellation is for code = 'ldpc' or 'polar'"),
        (replace(LINK, max_error=1e-5), {"code": "ldpc"}, "decoder = 'layered' go down to 1e-5"),
    ):
        with pytest.raises(ValueError, match=message):
            run_scenario({"link": link, "simulation": simulation})


def test_a_long_measurement_says_how_long_it_will_take(monkeypatch):
    def stop(message):
        raise KeyboardInterrupt(message)

    monkeypatch.setattr(code_set, "say", stop)
    with pytest.raises(KeyboardInterrupt, match=r"max_error = 1e-08 will take about \d+ minutes"):
        layers.CodedLink(replace(LINK, max_error=1e-8), num_trials=10**9, **FAST)


@pytest.mark.slow
@pytest.mark.torch
def test_polar_codes_take_shaped_levels_and_their_bound_is_simulated_on_another_channel():
    link = replace(LINK, snr_bob_db=16, snr_eve_db=6, leakage_model="proven")
    simulation = {"code": "polar", "constellation": "shaped", "scheme": "nonadaptive"}
    simulation |= {"design": "rayleigh", "num_blocks": 1500, "decode_eve": False}
    scenario = {"link": link, "channel": {"correlation": [0, 1e-6]}, "simulation": simulation}
    computed, simulated = run_scenario(scenario, progress=False)
    assert simulated["secrecy_bound"] == pytest.approx(computed["secrecy_bound"], rel=0.25)
    assert computed["throughput"] == pytest.approx(computed["throughput_predicted"], rel=0.08)
