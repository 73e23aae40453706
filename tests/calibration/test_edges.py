"""What is certified is what runs: on nearly singular channels, and against a noiseless Eve."""

import warnings

import numpy as np
import oracles
import pytest
from fading import calibrate, channel_of, correlated, rician
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import array, assert_at_most, make_link

import finsec_sionna as fs
from finsec_sionna import layers

ANTENNAS = [(2, 1, 1, 1), (4, 1, 1, 1), (4, 2, 2, 1), (4, 3, 2, 3), (8, 3, 3, 2), (32, 1, 1, 4)]
CHANNELS = st.tuples(st.just(correlated), st.sampled_from([0, 0.9, 0.9999, 1 - 1e-8, 1]))
CHANNELS |= st.tuples(st.just(rician), st.floats(-60, 60), st.sampled_from([0, 0.01, 1, 30]))


def assert_runs_as_certified(sizes, fading, snr_bob_db, snr_eve_db, blocklength, beamformer):
    (m, nb, streams, me), (kind, *options) = sizes, fading
    link = make_link(
        num_tx_ant=m,
        num_bob_ant=nb,
        num_streams=streams,
        num_eve_ant=me,
        snr_bob_db=snr_bob_db,
        snr_eve_db=snr_eve_db,
        blocklength=blocklength,
        max_leakage=0.05,
    )
    rng, transform = np.random.default_rng(1), kind(*options, m)

    def draw(size):
        return transform(*(oracles.complex_normal(rng, size, rx, m) for rx in (nb, me)))

    channel = layers.WiretapChannel(link, source=draw)
    try:
        design = calibrate(link, channel, beamformer, num_blocks=3000, confidence=0.9999)
    except ValueError as error:
        if "too few draws" in str(error):  # so few blocks can be sent that nothing is certified
            return
        raise
    h = array(channel(1000)[0])
    ours, theirs = layers.SecrecyOptimizer(link, design=design)(h), design.allocate(h)
    pairs = zip(ours[2:], theirs[2:], strict=True)
    assert np.all([np.isclose(array(a), b, 1e-3, 1e-3) for a, b in pairs], axis=0).mean() > 0.98
    out = layers.SecureLink(link, channel=channel, design=design)(3000)
    if (on := array(out.allocation.transmit)).sum() > 1:
        assert_at_most(array(out.leakage)[on], link.max_leakage)
        assert_at_most(1 - array(out.success)[on], link.max_error)


ANY = st.tuples(
    st.sampled_from(ANTENNAS),
    CHANNELS,
    st.floats(-30, 60) | st.floats(30, 60),
    st.floats(-30, 60) | st.just(np.inf),
    st.sampled_from([20, 256, 10**6]),
    st.sampled_from(["matched", "steered"]),
)


@settings(max_examples=2)
@given(ANY)
@example(((4, 2, 2, 1), (correlated, 0.9999), 50, 30, 256, "steered"))
@example(((4, 1, 1, 1), (rician, 35, 0), 50, 30, 256, "steered"))
def test_the_layers_choose_as_the_design_does_and_keep_its_limits(case):
    assert_runs_as_certified(*case)


@pytest.mark.slow
@pytest.mark.torch
@settings(max_examples=20)
@given(ANY)
@example(((4, 1, 1, 1), (rician, 60, 0), 60, 30, 10**6, "steered"))
@example(((4, 2, 2, 1), (rician, 45, 0), 60, 40, 10**6, "matched"))
@example(((4, 2, 2, 1), (correlated, 1 - 1e-10), 60, np.inf, 256, "steered"))
def test_they_do_so_over_all_ranges(case):
    assert_runs_as_certified(*case)


@pytest.mark.parametrize(
    ("changes", "gain"),
    [
        ({"num_bob_ant": 4, "num_streams": 4}, 1),
        ({"num_bob_ant": 4, "num_streams": 4, "leakage_model": "proven"}, 1),
        ({"num_bob_ant": 3, "num_streams": 3, "num_eve_ant": 2}, 1),  # she cancels the noise
        ({"power_fraction": 1}, 1e10),
        ({"power_fraction": 1, "snr_eve_db": 60}, 1e12),
    ],
)
def test_nothing_is_certified_against_an_eve_whom_only_rounding_limits(changes, gain):
    link = make_link(**{"snr_bob_db": 50, "snr_eve_db": np.inf, "max_leakage": 0.05} | changes)
    rng = np.random.default_rng(1)
    h_bob, h_eve = (
        oracles.complex_normal(rng, 1000, rx, 4) for rx in (link.num_bob_ant, link.num_eve_ant)
    )
    with warnings.catch_warnings(action="ignore"):  # of the mean power
        channel = layers.WiretapChannel.from_samples(link, gain**0.5 * h_bob, gain**0.5 * h_eve)
        assert calibrate(link, channel, "matched").throughput == 0


def test_the_layers_do_not_take_their_floor_for_her_noise():
    h_bob, h_eve = (oracles.complex_normal(np.random.default_rng(rx), 5, rx, 4) for rx in (4, 1))
    beamformer = layers.MatchedBeamformer(4)
    for scale in (1, 1e-17):
        modes = layers.MMSEEavesdropper(beamformer=beamformer).sinr(scale * h_eve, h_bob, 1.0, 0.0)
        assert array(layers.DecodingSuccess(256, num_streams=4)(modes, 80.0)).min() == 1
    assert array(layers.SecrecyRate()(h_bob, h_eve, beamformer(h_bob), 1.0, 1e-6, 0.0)).max() < 0
    assert array(layers.DecodingSuccess(64)([np.inf] + [0.0] * 63, 5.0, axis=0)) == 1
    assert fs.secrecy_bound([np.inf] + [0.0] * 63, 64, 5.0, axis=0) == 1


def test_a_noiseless_eve_who_is_jammed_keeps_her_finite_sinr():
    link = make_link(snr_eve_db=np.inf, snr_bob_db=30, max_leakage=0.05, num_eve_ant=3)
    design = calibrate(link, channel_of(link, correlated(0)), "matched", num_blocks=4000)
    assert design.throughput > 0.8 * fs.optimize(link).throughput


def test_a_fixed_split_near_one_is_certified_as_single_precision_sends_it():
    link = make_link(power_fraction=1 - 1e-7, snr_bob_db=20, max_leakage=0.05)
    design, h = (
        calibrate(link, layers.WiretapChannel(link), "matched", num_blocks=2000),
        [[[9] * 4]],
    )
    sent = array(layers.SecrecyOptimizer(link, design=design)(h).power_fraction)
    assert sent.astype(float) == design.allocate(h).power_fraction > 0
