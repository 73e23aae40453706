"""A fixed message in the layers and in calibration, with everything else that a link can have."""

from dataclasses import replace

import numpy as np
import pytest
from fading import CODES, calibrate, channel_of, correlated
from grids import link_on, make_grid, moving_channel
from halls import EVES, Hall, hall_channel, worst_leakages
from support import (
    DATA,
    SCHEMES,
    array,
    assert_at_most,
    assert_mean,
    make_link,
    slow_on_torch,
)

import finsec_sionna as fs
from finsec_sionna import layers

LINK = make_link(num_secret_bits=48, blocklength=32, max_leakage=0.1, max_error=0.2)


def lost_packets(design, channel, size):
    """Of a run in which each sent block has the message, and both limits hold."""
    link = design.link
    if hasattr(design, "codes"):
        out = layers.CodedLink(link, channel=channel, design=design, decode_eve=False)(size)
        failed = array(out.bit_errors_bob) > 0
        assert set(array(out.num_secret_bits)) <= {0, link.num_secret_bits}
    else:
        out = layers.SecureLink(link, channel=channel, design=design)(size)
        failed = 1 - array(out.success)
    on, _, _, rate, _ = map(array, out.allocation)
    assert rate[on] * link.blocklength == pytest.approx(link.num_secret_bits, rel=1e-6)
    assert_at_most(array(out.leakage)[on], link.max_leakage)
    assert_at_most(failed[on], link.max_error)
    lost = np.where(on, failed, 1.0)
    assert out.loss.mean == pytest.approx(lost.mean(), rel=1e-5)
    return lost


def loss_as_predicted(design, channel, size):
    lost, (low, high) = lost_packets(design, channel, size), design.loss_interval
    assert low <= design.loss <= high
    assert_at_most(lost, high + (high - low) / 2)
    assert_at_most(-lost, -low + (high - low) / 2)
    return lost.mean()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_layers_lose_what_the_exact_design_says(scheme):
    design = fs.optimize(LINK, scheme)
    assert_mean(lost_packets(design, None, 100_000), design.loss)
    weighted = layers.ImportanceLink(LINK, scheme)(20_000).loss
    assert weighted.mean == pytest.approx(design.loss, abs=weighted.high - weighted.low)


@pytest.mark.parametrize("scheme", list(map(slow_on_torch, SCHEMES)))
def test_with_noise_variances_for_each_block_it_does_as_the_design_for_those(scheme):
    gain = np.geomspace(0.01, 100, 300)
    h_bob = np.sqrt(gain / 4)[:, None, None] * np.ones(4, complex)
    mine = layers.SecrecyOptimizer(LINK, scheme)(h_bob, no_bob=0.01, no_eve=0.1)
    theirs = fs.optimize(replace(LINK, snr_bob_db=20, snr_eve_db=10), scheme).allocate(gain)
    for got, expected in zip(mine, theirs, strict=True):
        np.testing.assert_allclose(array(got) + 0.0, expected, rtol=0.01)


@pytest.mark.parametrize(
    ("blocklength", "scheme"),
    [(200, "adaptive"), slow_on_torch(100, "adaptive"), slow_on_torch(200, "nonadaptive")],
)
def test_calibration_loses_at_most_a_quarter_more_than_the_exact_design(blocklength, scheme):
    link = make_link(num_secret_bits=200, blocklength=blocklength)
    channel = layers.WiretapChannel(link)
    design = calibrate(link, channel, "matched", scheme=scheme, num_blocks=100_000)
    assert loss_as_predicted(design, channel, 400_000) < 1.25 * fs.optimize(link, scheme).loss


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({"num_eves": 2, "snr_bob_db": 15}, {"csi_error": 0.02}),
        slow_on_torch({"leakage_model": "proven"}, {"subcarriers": (4,)}),
        slow_on_torch({"power_fraction": 1, "snr_bob_db": 15}, {}),
    ],
)
def test_on_other_channels_the_loss_is_as_predicted(changes, options):
    link = replace(LINK, **changes)
    channel = channel_of(link, correlated(0.5), **options)
    assert 0 < loss_as_predicted(calibrate(link, channel, num_blocks=8000), channel, 20_000) < 0.5


@pytest.mark.parametrize("is_calibrated", [False, slow_on_torch(True)])
def test_a_real_code_fills_what_is_left_with_random_bits(is_calibrated):
    channel = layers.WiretapChannel(LINK)
    design = (
        calibrate(LINK, channel, "matched", num_blocks=10_000, **CODES) if is_calibrated else None
    )
    design = design or layers.CodedLink(LINK, progress=False, **CODES).design
    ideal = fs.optimize(LINK).loss
    assert ideal < loss_as_predicted(design, channel, 4000) < 5 * ideal
    _, _, _, rate, redundancy = design.allocate([[[2, 2, 2, 2]]] if is_calibrated else [16])
    assert round(32 * (rate + redundancy).item(), 9) in [c.num_info_bits for c in design.codes]


def test_a_codes_few_measured_blocks_put_no_floor_under_the_loss():
    design = layers.CodedLink(replace(LINK, snr_bob_db=25), progress=False, **CODES).design
    assert design.loss < 1e-5
    assert design.loss_interval[1] > 1e-3  # but they cannot rule one out


@pytest.mark.parametrize("options", [slow_on_torch({}), slow_on_torch(CODES)])
def test_two_streams_on_a_grid_carry_the_message(options):
    grid = make_grid(streams=2)
    link = link_on(grid, num_bob_ant=2, max_error=0.2, num_secret_bits=71)
    channel = moving_channel(link, grid)
    design = calibrate(link, channel, "matched", num_blocks=3000, **options)
    assert design.error_is_counted == bool(options)
    assert loss_as_predicted(design, channel, 1500) < 0.5


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("options", [slow_on_torch({}), slow_on_torch(CODES)])
def test_against_a_zone_a_climbing_attacker_finds_at_most_the_limit(options, scheme):
    link, hall = replace(LINK, num_tx_ant=8, snr_eve_db=0, num_secret_bits=16), Hall(8)
    channel, options = (
        hall_channel(link, hall, 2000, num_places=10_000),
        options | {"scheme": scheme},
    )
    design = calibrate(link, channel, "matched", **options)
    free = calibrate(replace(link, num_secret_bits=None), channel, "matched", **options)
    too_small = np.mean(free.allocate(hall.bobs(2000)).secrecy_rate < 0.5)
    assert loss_as_predicted(design, channel, 500) < too_small + 0.2 * (1 - too_small) + 0.05
    assert_at_most(worst_leakages(design, hall.bobs(200, 1), hall, EVES, 8000, 16), 0.1)


def test_a_message_that_cannot_fit_gives_a_silent_design():
    link = replace(LINK, num_secret_bits=500)
    channel = layers.WiretapChannel(link)
    coded = layers.CodedLink(link, **CODES)
    for design in (calibrate(link, channel, "matched", num_blocks=2000), coded.design):
        assert "num_secret_bits = 500" in design.reason
        assert (design.throughput, design.loss) == (0, 1)
    assert coded(10).loss.mean == 1


def test_designs_keep_their_loss_in_a_file_and_released_ones_gain_it(tmp_path):
    design = calibrate(LINK, layers.WiretapChannel(LINK), "matched", num_blocks=2000)
    design.save(tmp_path / "design.json")
    loaded = fs.load_design(tmp_path / "design.json")
    assert (loaded.link, loaded.loss_interval) == (LINK, design.loss_interval)
    for name in ("calibrated", "calibrated-polar"):
        old = fs.load_design(DATA / f"format-3/{name}.json")
        assert 1 - old.transmit_probability <= old.loss < 1
        assert f"The loss is {old.loss:.4g}" in repr(old)
