"""Certificates that count what Bob's real receiver decodes."""

import runpy

import numpy as np
import pytest
from fading import CODES, calibrate, channel_of, correlated
from grids import link_on, make_grid, moving_channel
from scipy import stats
from sionna.phy import ofdm
from support import EXAMPLES, array, assert_at_most, make_link, slow_on_torch

from finsec_sionna import layers
from finsec_sionna.calibration.fitting.plan import Menu
from finsec_sionna.calibration.sampling import draws_of
from finsec_sionna.calibration.testing import bobs_error
from finsec_sionna.calibration.testing.fixed_sequence import p_values
from finsec_sionna.calibration.testing.trial import Sent
from finsec_sionna.coding.code_set import CodeSet

LAYERED = {"codes": "ldpc", "decoder": "layered"}


def failures_within_limits(design, channel, size):
    link = design.link
    out = layers.CodedLink(link, channel=channel, design=design, decode_eve=False)(size)
    sent = array(out.allocation.transmit)
    assert_at_most(array(out.leakage)[sent], link.max_leakage)
    assert_at_most(array(out.bit_errors_bob)[sent] > 0, design.error_high)
    assert out.throughput.mean == pytest.approx(design.throughput, rel=0.06)


@pytest.mark.slow
@pytest.mark.torch
@pytest.mark.parametrize(
    ("km_per_hour", "estimator", "by_hand"),
    [(0, "ls", 2.88), (30, "ls", 1.67)],
)
def test_the_throughput_is_that_of_a_design_backed_off_by_hand(km_per_hour, estimator, by_hand):
    """Those lowered Bob's SNR in steps, until Sionna's own receiver kept `max_error`."""
    grid = make_grid(7, 48, pilots=(2,), cyclic_prefix_length=4)
    link = link_on(grid, max_leakage=0.01, max_error=0.05)
    channel = moving_channel(link, grid, km_per_hour / 3.6, estimator=estimator)
    design = calibrate(link, channel, "matched", num_blocks=6000, **LAYERED)
    assert design.throughput > 0.95 * by_hand
    failures_within_limits(design, channel, 1200)


@pytest.mark.slow
@pytest.mark.torch
def test_two_streams_on_shaped_levels_hold_in_a_chain_of_sionnas_blocks(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    chain = runpy.run_path(str(EXAMPLES / "ofdm_chain.py"))["Chain"]
    grid = make_grid(4, 16, 2, num_guard_carriers=(2, 1), dc_null=True)
    link = link_on(grid, num_bob_ant=2, max_error=0.1, snr_bob_db=20)
    channel = moving_channel(link, grid)
    options = CODES | {"constellation": "shaped"}
    design = calibrate(link, channel, "steered", num_blocks=3000, **options)
    # Bob beats the prediction here. Trusting that beyond the evidence gave 0 to 2 bit by chance.
    assert design.throughput > 4.3
    failures_within_limits(design, channel, 1500)
    h_bob, _, old = map(array, channel.draw(1500))
    bits, failed = chain(design, grid, channel.estimator)(h_bob, old)
    assert_at_most(failed[bits > 0], 0.1)
    assert np.mean(bits * ~failed) / 36 == pytest.approx(design.throughput, rel=0.06)


def test_only_the_blocks_that_were_decoded_are_evidence_for_bobs_limit():
    """2 failures in 50 blocks prove nothing for 10%, however many more were sent."""
    zeros, decoded = np.zeros(5000), np.arange(5000) < 50
    failed = np.arange(5000) < 2
    sent = Sent(*[zeros] * 6, failed, failed, decoded)
    assert p_values(sent.samples, [0.1] * 3)[-1] >= stats.binom.cdf(2, 50, 0.1)


def misjudged_link(noise_factor):
    """A link, and a channel on which Bob has so many times the noise that the link tells of."""

    class Misjudged(layers.WiretapChannel):
        def propagate(self, x, h_bob, h_eve, no_bob=None, no_eve=None):
            return super().propagate(x, h_bob, h_eve, noise_factor * no_bob, no_eve)

    link = make_link(blocklength=32, max_leakage=0.1, max_error=0.1, snr_bob_db=15)
    return link, Misjudged(link, source=channel_of(link, correlated(0), [4])._given.source)


@pytest.mark.parametrize("options", [CODES, slow_on_torch(CODES | {"scheme": "adaptive"})])
def test_the_count_holds_on_subcarriers_where_the_prediction_does_not(options):
    link, channel = misjudged_link(noise_factor=3)
    design = calibrate(link, channel, "matched", num_blocks=3000, **options)
    assert design.error_is_counted
    assert "errors were counted" in str(design)
    assert 3 < design._loss_db < 6
    failures_within_limits(design, channel, 1500)


@pytest.mark.slow
@pytest.mark.torch
def test_a_receiver_that_never_fails_in_the_probe_is_trusted_only_as_far_as_it_was_probed():
    link, channel = misjudged_link(noise_factor=0.01)
    design = calibrate(link, channel, "matched", num_blocks=3000, **CODES)
    assert -3.5 < design._loss_db < -3


@pytest.mark.parametrize("options", [slow_on_torch(CODES)])
def test_a_receiver_that_decodes_nothing_gives_a_silent_design(options):
    grid = make_grid()
    link, plain = link_on(grid, snr_bob_db=30), ofdm.LSChannelEstimator(grid)

    class Deaf(layers.WiretapChannel):
        def propagate(self, x, *others):
            return super().propagate(0 * x, *others)

    design = calibrate(
        link, Deaf(link, resource_grid=grid, estimator=plain), num_blocks=600, **options
    )
    assert design.throughput == 0
    assert "Bob's receiver lost 100% of the blocks" in design.reason


@pytest.mark.parametrize(
    ("changes", "where", "decoder", "is_counted"),
    [
        ({}, "flat", "layered", False),
        ({}, "subcarriers", "layered", True),
        ({"num_bob_ant": 2, "num_streams": 2}, "flat", "layered", True),
        ({}, "subcarriers", "sionna", True),
        ({"blocklength": 2400}, "subcarriers", "sionna", True),
        ({"blocklength": 2400, "max_error": 0.01}, "subcarriers", "sionna", False),
        ({"max_error": 1e-3}, "subcarriers", "sionna", True),
        ({"max_error": 1e-3}, "grid", "sionna", True),
        ({"max_error": 9e-4}, "grid", "layered", True),
        ({"max_error": 9e-5}, "grid", "layered", False),
    ],
)
def test_where_errors_are_counted(changes, where, decoder, is_counted):
    link = make_link(**{"blocklength": 24} | changes)
    options = {"subcarriers": {"frequencies": [0, 1]}, "grid": {"resource_grid": make_grid()}}
    sampler = layers.WiretapChannel(link, **options.get(where, {}))._sampler
    codes = CodeSet.from_arguments("ldpc", None, link, sampler.context, decoder)
    bob = bobs_error.bobs_error_for(draws_of(sampler, link, 2 * 10**6, 0), Menu(codes))
    assert bob.is_counted == is_counted
    assert isinstance(bob, bobs_error.Decoded) == (where != "flat" or link.num_streams > 1)


class Bursty(layers.WiretapChannel):
    """One block in twenty has twice the noise, which no shift of a curve explains."""

    def propagate(self, x, h_bob, h_eve, no_bob=None, no_eve=None):
        is_hit = np.random.default_rng(len(x)).random(x.shape[0]) < 0.05
        return super().propagate(x, h_bob, h_eve, no_bob * (1 + is_hit), no_eve)


@pytest.mark.slow
@pytest.mark.torch
def test_a_limit_too_low_to_count_is_corrected_by_a_count_and_marked(monkeypatch):
    monkeypatch.setattr(bobs_error, "_MOST_BLOCKS", 2500)
    link = make_link(blocklength=32, max_leakage=0.1, max_error=0.005, snr_bob_db=18)
    channel = Bursty(link, source=channel_of(link, correlated(0), [4])._given.source)
    with pytest.warns(UserWarning, match="max_error = 0.005 is too low to be counted"):
        design = calibrate(link, channel, "matched", num_blocks=30_000, **LAYERED)
    assert (design.error_is_counted, len(design.cautions)) == (False, 1)
    failures_within_limits(design, channel, 10_000)


@pytest.mark.slow
@pytest.mark.torch
def test_few_draws_cost_a_real_code_little_and_too_few_trials_are_named():
    link = make_link(num_tx_ant=2, snr_bob_db=18, blocklength=96, max_leakage=0.02, max_error=0.003)
    channel = layers.WiretapChannel(link)
    exact = layers.CodedLink(link, **LAYERED, progress=False).design.throughput
    for count, share in ((7000, 0.85), (40_000, 0.92)):
        design = calibrate(link, channel, "matched", num_blocks=count, **LAYERED)
        assert design.throughput > share * exact
    with pytest.raises(ValueError, match=r"larger num_trials, or use about \d+ draws, got 7000"):
        calibrate(link, channel, "matched", num_blocks=7000, num_trials=2000, **LAYERED)
