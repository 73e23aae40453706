"""Designs with steered beams."""

from dataclasses import replace

import numpy as np
import pytest
from fading import LOOSE, calibrate, channel_of, correlated, rician, throughput_within_limits
from support import make_link, slow_once

from finsec_sionna.campaign import run_scenario

LINK = make_link(blocklength=288)


@pytest.mark.parametrize(
    ("m", "transform", "snr_eve_db", "plain"),
    [
        slow_once(4, correlated(0.0), 0, 2.59),
        slow_once(4, correlated(0.0), 10, 1.30),
        slow_once(4, correlated(0.6), 0, 2.38),
        slow_once(4, correlated(0.6), 10, 0.91),
        (4, correlated(0.9), 0, 1.87),
        slow_once(4, correlated(0.9), 10, 0.38),
        slow_once(16, correlated(0.9, 16), 0, 3.85),
        slow_once(16, correlated(0.9, 16), 10, 2.80),
        slow_once(4, rician(6, 15, 4), 0, 3.50),
        slow_once(4, rician(6, 15, 4), 10, 2.57),
        slow_once(8, rician(10, 5, 8), 0, 4.28),
        (8, rician(10, 5, 8), 10, 3.64),
    ],
)
def test_steering_matches_an_independent_prototype(m, transform, snr_eve_db, plain):
    link = replace(LINK, num_tx_ant=m, snr_eve_db=snr_eve_db)
    channel = channel_of(link, transform)
    design = calibrate(link, channel, num_blocks=40_000)
    assert throughput_within_limits(design, channel) > min(0.96 * plain, plain - 0.05)


@pytest.mark.parametrize(
    ("changes", "transform", "options"),
    [
        ({}, correlated(0.0), {}),
        ({"num_tx_ant": 1, "snr_bob_db": 20}, correlated(0.0, 1), {}),
        ({"num_tx_ant": 2}, correlated(0.7, 2), {}),
        slow_once({"num_eves": 3, "num_eve_ant": 2}, correlated(0.7), {"subcarriers": [2]}),
        slow_once({"max_error": 0.05}, correlated(0.7), {"csi_error": 0.05}),
        ({}, lambda bob, eve: (bob, eve[..., :1] * np.ones(4)), {}),
        ({"power_fraction": 1, "leakage_model": "proven"}, correlated(0.7), {}),
        slow_once({"snr_eve_db": np.inf}, correlated(0.7), {}),
        slow_once({}, lambda bob, eve: (bob, 0.5 * bob + 0.75**0.5 * eve), {}),
        slow_once({"num_tx_ant": 256}, correlated(0.0, 256), {}),
        slow_once({"num_tx_ant": 256}, correlated(0.9, 256), {}),
    ],
)
def test_steering_never_falls_behind_the_matched_beam(changes, transform, options):
    link = replace(LINK, max_leakage=0.05, **changes)
    found = []
    for beamformer in ("matched", "steered"):
        channel = channel_of(link, transform, **options)
        design = calibrate(link, channel, beamformer, num_blocks=6000)
        found.append(throughput_within_limits(design, channel, 10_000))
    assert found[1] > 0.98 * found[0]


def test_a_scenario_sweeps_the_beamformer_and_the_power_fraction():
    link = vars(LOOSE) | {"power_fraction": [0.5, 1]}
    simulation = {
        "beamformer": ["matched", "steered"],
        "calibration_blocks": 3000,
        "num_blocks": 9000,
    }
    data = {"link": link, "channel": {"correlation": 0.9}, "simulation": simulation}
    rows = run_scenario(data, progress=False)
    assert [[row["power_fraction"], row["beamformer"]] for row in rows[1:3]] == [
        [0.5, "steered"],
        [1, "matched"],
    ]
    for matched, steered in (rows[:2], rows[2:]):
        assert steered["throughput"] > 1.1 * matched["throughput"]
        assert steered["leakage_low"] < 0.1
    with pytest.raises(ValueError, match="beamformer = 'steered' needs design = 'calibrated'"):
        run_scenario(data | {"simulation": simulation | {"design": "rayleigh"}})
