"""`calibrate`, held against fresh draws and against laws that can be computed."""

import warnings
from dataclasses import replace

import numpy as np
import oracles
import pytest
from sionna.phy import config
from support import SCHEMES, array, assert_at_most, make_link

from finsec_sionna import layers
from finsec_sionna.calibration import budget, run

LINK = make_link(blocklength=256)


def joint(transform, link=LINK, seed=0):
    """A channel that `transform` makes of two independent Rayleigh draws."""
    rng = np.random.default_rng(seed)
    return layers.WiretapChannel(
        link, source=lambda size: transform(*oracles.complex_normal(rng, 2, size, 1, 4), rng)
    )


def tied(bob, eve, rng):
    return bob, 0.5 * bob + 0.75**0.5 * eve


def calibrate(link, channel, scheme="adaptive", **options):
    return layers.calibrate(link, channel, scheme, progress=False, **options)


def fresh_throughput(link, channel, design, size=100_000):
    """After a check of both limits, and of what the design says of itself."""
    out = layers.SecureLink(link, channel=channel, design=design)(size)
    on = array(out.allocation.transmit)
    assert_at_most(array(out.leakage)[on], min(design.leakage_high, link.max_leakage))
    assert_at_most(1 - array(out.success)[on], min(design.error_high, link.max_error))
    assert on.mean() == pytest.approx(design.transmit_probability, abs=0.02)
    throughput = array(out.allocation.secrecy_rate * out.success).mean()
    assert throughput == pytest.approx(design.throughput, rel=0.04)
    return throughput


def test_the_layers_keep_what_a_design_for_an_estimate_certifies():
    link = replace(LINK, max_error=0.01)
    channel = layers.WiretapChannel(link, csi_error=0.05)
    assert fresh_throughput(link, channel, calibrate(link, channel, num_blocks=20_000)) > 1.7


def test_the_nonadaptive_scheme_has_one_setting_and_one_threshold():
    channel = joint(tied)
    design, (h_bob, _) = calibrate(LINK, channel, "nonadaptive", num_blocks=20_000), channel(2000)
    on, threshold, *settings = map(array, layers.SecrecyOptimizer(LINK, design=design)(h_bob))
    assert [len(np.unique(x[on])) for x in (threshold, *settings)] == [1] * 4
    np.testing.assert_array_equal(on, np.sum(np.abs(array(h_bob)) ** 2, (1, 2)) > threshold)


def test_the_seed_fixes_the_design_and_sionnas_generator_is_left_alone():
    channel = layers.WiretapChannel(LINK)
    expected = array(channel(2)[0])
    config.seed = 1
    a, b, c = (calibrate(LINK, channel, num_blocks=4000, seed=s).throughput for s in (3, 4, 3))
    assert a == c != b
    np.testing.assert_array_equal(array(channel(2)[0]), expected)


@pytest.mark.filterwarnings("ignore:12000 of 18000 rows of the channel are copies")
def test_a_row_counts_once_and_the_order_of_rows_does_not_mislead():
    h_bob, h_eve = oracles.complex_normal(np.random.default_rng(1), 2, 6000, 1, 4)
    h_eve = h_eve[np.argsort(np.linalg.norm(h_eve, axis=(1, 2)))]  # Eve walks towards Alice
    thrice = layers.WiretapChannel.from_samples(
        LINK, *(np.tile(h, (3, 1, 1)) for h in (h_bob, h_eve))
    )
    with pytest.warns(UserWarning, match="Eve's channel drifts"):
        design = calibrate(LINK, thrice)
    assert design.num_blocks == 6000
    assert fresh_throughput(LINK, layers.WiretapChannel(LINK), design) > 2.3
    with pytest.raises(ValueError, match="at most 6000, the distinct rows"):
        calibrate(LINK, thrice, num_blocks=7000)
    with pytest.warns(UserWarning, match="repeats itself"):
        calibrate(LINK, layers.WiretapChannel(LINK, source=thrice), num_blocks=6000)
    with pytest.warns(UserWarning, match="Eve's channel repeats itself: about 20 of 6000"):
        calibrate(
            LINK, layers.WiretapChannel.from_samples(LINK, h_bob, h_eve[np.arange(6000) % 20])
        )


def test_a_simulation_with_the_same_seed_does_not_replay_the_calibration():
    fading, seen = layers.WiretapChannel(LINK), []
    channel = layers.WiretapChannel(LINK, source=lambda size: seen.append(fading(size)) or seen[-1])
    calibrate(LINK, channel, num_blocks=2000, seed=7)
    config.seed = 7
    channel(2000)
    assert not np.isin(array(seen[-1][1]), array(seen[-2][1])).any()


def test_rows_without_a_path_count_in_the_throughput():
    h = oracles.complex_normal(np.random.default_rng(1), 2, 10_000, 1, 4)
    h[:, np.random.default_rng(2).permutation(10_000)[:5000]] = 0
    channel = layers.WiretapChannel.from_samples(LINK, *h)
    assert 1.1 < fresh_throughput(LINK, channel, calibrate(LINK, channel)) < 1.31


def test_draws_that_drift_get_a_warning():
    def walking(bob, eve, rng):
        return bob, eve * np.linspace(0.5, 2, len(eve))[:, None, None]

    with pytest.warns(UserWarning, match="Eve's channel drifts"):
        calibrate(LINK, joint(walking), num_blocks=4000)


def test_too_few_draws_is_an_error_whose_number_is_enough():
    channel = layers.WiretapChannel(LINK)
    with pytest.raises(ValueError, match=r"max_leakage = 0.01 .* at least 1900 draws, got 1000"):
        calibrate(LINK, channel, num_blocks=1000)
    assert calibrate(LINK, channel, num_blocks=1900).throughput > 1.7
    with pytest.raises(ValueError, match=r"max_error = 0.0001 .* at least 190000 draws"):
        calibrate(replace(LINK, max_error=1e-4), channel, num_blocks=10_000)
    with pytest.raises(ValueError, match=r"max_leakage = 1e-09 .* holds at most"):
        calibrate(replace(LINK, max_leakage=1e-9), channel)
    weak = replace(LINK, snr_bob_db=0)
    with pytest.raises(ValueError, match=r"too few draws: .*% of the blocks.*needs about"):
        calibrate(weak, layers.WiretapChannel(weak), num_blocks=2000)


def test_a_calibration_that_needs_more_draws_tests_only_once(monkeypatch):
    """A second test at the same level would double the chance of a wrong certificate."""
    tested, certify = [], run.certify
    monkeypatch.setattr(run, "certify", lambda *given: tested.append(1) or certify(*given))
    rarely = replace(LINK, snr_bob_db=0)
    monkeypatch.setattr(budget, "usual_blocks", lambda *given: 2000)
    design = calibrate(rarely, layers.WiretapChannel(rarely))
    assert (design.num_blocks > 2000, design.throughput > 0, len(tested)) == (True, True, 1)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "transform", [lambda bob, *_: (bob, 4 * bob), lambda bob, eve, _: (0 * bob, eve)]
)
def test_a_channel_without_secrecy_is_a_result(transform, scheme):
    channel = joint(transform)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        design = calibrate(LINK, channel, scheme, num_blocks=4000)
    assert (design.throughput, design.transmit_probability, design.leakage) == (0, 0, None)
    assert "no secrecy" in design.reason
    out = layers.SecureLink(LINK, channel=channel, design=design)(50)
    assert not array(out.allocation.transmit).any()


def test_a_design_is_refused_where_its_certificate_does_not_hold():
    channel = layers.WiretapChannel(LINK)
    design, h = calibrate(LINK, channel, num_blocks=4000), np.ones((2, 1, 4))
    optimizer = layers.SecrecyOptimizer(LINK, design=design)
    refusals = {
        "another link, with snr_bob_db = 10.0 in place of 11.0": lambda: layers.SecrecyOptimizer(
            replace(LINK, snr_bob_db=11), design=design
        ),
        "no_bob cannot be given": lambda: optimizer(h, 0.1),
        "no_eve cannot be given": lambda: layers.SecureLink(LINK, channel=channel, design=design)(
            2, no_eve=1.0
        ),
        r"on 1 subcarrier.*got 4": lambda: optimizer(np.ones((2, 4, 1, 4))),
        "scheme must be the design's": lambda: layers.SecrecyOptimizer(
            LINK, "nonadaptive", design=design
        ),
        "channel must be given": lambda: layers.SecureLink(LINK, design=design),
        "leakage_model must be 'exact' or 'proven'": lambda: calibrate(
            replace(LINK, leakage_model="asymptotic"), channel
        ),
        "channel must be a WiretapChannel": lambda: calibrate(LINK, np.ones),
        "confidence.*got 99": lambda: calibrate(LINK, channel, confidence=99),
    }
    for message, call in refusals.items():
        with pytest.raises(ValueError, match=message):
            call()
