"""Scenarios with a moving Bob."""

import tracemalloc

import pytest
from support import slow_on_torch

from finsec_sionna.campaign import result_figures, run_scenario
from finsec_sionna.campaign.scenario.sweep import load_scenario

LINK = {"num_tx_ant": 2, "snr_bob_db": 20, "snr_eve_db": 0, "max_leakage": 0.2, "max_error": 0.2}
GRID = {"model": "tdl-a", "num_subcarriers": 12, "subcarrier_spacing": 30e3, "num_ofdm_symbols": 4}


def scenario(link=(), simulation=(), **channel):
    simulation = {"calibration_blocks": 400, "num_blocks": 300} | dict(simulation)
    return {"link": LINK | dict(link), "channel": GRID | channel, "simulation": simulation}


def test_pilots_and_the_prefix_are_paid_for_in_bits_per_second():
    rows = run_scenario(scenario(num_pilot_symbols=[1, 2], estimator="LS"), progress=False)
    assert [(row["blocklength"], row["cyclic_prefix_length"]) for row in rows] == [(36, 1), (24, 1)]
    for row in rows:
        seconds = 4 * 13 / (12 * 30e3)
        bits = row["throughput"] * row["blocklength"]
        assert row["secret_bits_per_second"] == pytest.approx(bits / seconds)
        assert row["throughput"] == pytest.approx(row["throughput_predicted"], rel=0.15)
        assert row["error_is_counted"] is False
    (figure,) = result_figures(rows)
    assert figure.axes[0].get_ylabel() == "Secret throughput (bit/s)"
    assert figure.axes[-1].get_xlabel() == "OFDM symbols of pilots"


@pytest.mark.parametrize(
    "changes",
    [
        {"link": {"blocklength": 48}, "num_ofdm_symbols": None},
        slow_on_torch(
            {
                "simulation": {
                    "code": "ldpc",
                    "decoder": "layered",
                    "scheme": "nonadaptive",
                    "calibration_blocks": 1000,
                }
            }
        ),
        slow_on_torch({"model": "cdl-c"}),
        slow_on_torch({"model": "umi", "cyclic_prefix_length": 4}),
    ],
)
def test_speed_costs_throughput(changes):
    still, fast = run_scenario(scenario(speed=[0, 15], csi_delay=1e-3, **changes), progress=False)
    assert 0 < fast["throughput_high"] < still["throughput_low"]
    assert max(row["bler_bob_low"] for row in (still, fast)) < 0.2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"speed": -1}, "speed must be a number from 0"),
        ({"link": {"blocklength": 48}}, "blocklength must be left out or.* = 36, got 48"),
        ({"num_pilot_symbols": 0}, "num_pilot_symbols must be a whole number from 1"),
        ({"num_pilot_symbols": 4}, "num_pilot_symbols must be.* to 3, got 4"),
        ({"num_ofdm_symbols": None}, r"\[link\] must set blocklength"),
        (
            {"num_ofdm_symbols": None, "estimator": "ls", "link": {"blocklength": 48}},
            "needs num_ofdm",
        ),
        (
            {"num_subcarriers": 13, "link": {"num_streams": 2, "num_bob_ant": 2}},
            "multiple of num_st",
        ),
    ],
)
def test_bad_keys_are_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        load_scenario(scenario(**changes))


def test_a_channel_without_time_takes_no_delay():
    with pytest.raises(ValueError, match="model = 'rayleigh' does not use csi_delay"):
        load_scenario({"link": LINK | {"blocklength": 48}, "channel": {"csi_delay": 1e-3}})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"speed": 3, "num_ofdm_symbols": None, "link": {"blocklength": 48}},
            "speed has no effect",
        ),
        ({"speed": 300}, "Doppler shift of model = 'tdl-a' is too large"),
    ],
)
def test_a_speed_that_the_model_cannot_follow_gets_a_warning(changes, message):
    with pytest.warns(UserWarning, match=message):
        run_scenario(scenario(simulation={"design": "rayleigh"}, **changes), progress=False)


@pytest.mark.slow
@pytest.mark.torch
def test_a_carrier_of_273_resource_blocks_is_calibrated_in_little_memory():
    """NumPy holds all that grows with the draws. Their channels would take 500 MB."""
    sizes = {"num_subcarriers": 273 * 12, "num_ofdm_symbols": 14, "speed": 3, "csi_delay": 1e-3}
    simulation = {"calibration_blocks": 300, "num_blocks": 30}
    tracemalloc.start()
    (row,) = run_scenario(scenario({"power_fraction": 0.5}, simulation, **sizes), progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**28
    assert row["throughput"] == pytest.approx(row["throughput_predicted"], rel=0.1)
