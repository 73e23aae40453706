"""`calibrate`, held against fresh draws and against laws that can be computed."""

import warnings
from dataclasses import replace

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from sionna.phy import config
from support import SCHEMES, array, assert_at_most, make_link, slow_once

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.calibration import budget, run
from finsec_sionna.calibration.testing.fixed_sequence import p_value, upper_limit
from finsec_sionna.theory.bob import gains_above

LINK = make_link(blocklength=256)
ROOT = linalg.sqrtm(linalg.toeplitz(0.9 ** np.arange(4))).real


def joint(transform, link=LINK, seed=0):
    """A channel that `transform` makes of two independent Rayleigh draws."""
    rng = np.random.default_rng(seed)
    return layers.WiretapChannel(
        link, source=lambda size: transform(*oracles.complex_normal(rng, 2, size, 1, 4), rng)
    )


def correlated(bob, eve, rng):
    return bob @ ROOT, eve @ ROOT


def tied(bob, eve, rng):
    return bob, 0.5 * bob + 0.75**0.5 * eve


def rician(bob, eve, rng):
    k, beside = 10**0.6, np.exp(1j * np.pi * np.arange(4) * np.sin(np.radians(15)))
    return (bob + k**0.5) / (k + 1) ** 0.5, (eve + k**0.5 * beside) / (k + 1) ** 0.5


def path_loss(bob, eve, rng):
    shared = 10 ** rng.uniform(-1.5, 1.5, (len(bob), 1, 1))
    return bob * shared, eve * shared


def calibrate(link, channel, scheme="adaptive", **options):
    return layers.calibrate(link, channel, scheme, progress=False, **options)


def fresh_throughput(link, channel, design, size=100_000):
    """After a check of both limits, and of what the design says of itself."""
    out = layers.SecureLink(link, channel=channel, design=design)(size)
    on = array(out.allocation.transmit)
    assert_at_most(array(out.leakage)[on], link.max_leakage)
    assert_at_most(1 - array(out.success)[on], link.max_error)
    assert design.leakage <= design.leakage_high <= link.max_leakage
    assert design.error <= design.error_high <= link.max_error
    assert on.mean() == pytest.approx(design.transmit_probability, abs=0.02)
    throughput = array(out.allocation.secrecy_rate * out.success).mean()
    assert throughput == pytest.approx(design.throughput, rel=0.04)
    return throughput


@pytest.mark.parametrize(
    ("make", "max_error", "plain"),
    [
        slow_once(lambda: layers.WiretapChannel(LINK), 0.5, 2.57),
        (lambda: joint(correlated), 0.5, 1.29),
        slow_once(lambda: joint(tied), 0.5, 2.11),
        slow_once(lambda: joint(rician), 0.5, 2.98),
        slow_once(lambda: layers.WiretapChannel(LINK, csi_error=0.05), 0.5, 2.06),
        (lambda: layers.WiretapChannel(LINK, csi_error=0.05), 0.01, 1.90),
    ],
    ids=["rayleigh", "correlated", "tied", "rician", "estimated", "estimated-reliable"],
)
def test_throughput_matches_an_independent_prototype(make, max_error, plain):
    """Its figures are from a plain binned calibration in NumPy, and good to 2%."""
    link, channel = replace(LINK, max_error=max_error), make()
    design = calibrate(link, channel, num_blocks=100_000)
    assert fresh_throughput(link, channel, design) > 0.97 * plain


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "changes",
    [
        {"num_tx_ant": 1, "snr_bob_db": 20},
        {"num_eve_ant": 5, "snr_bob_db": 20},
        {"num_eves": 4, "max_error": 0.01},
        {"snr_eve_db": np.inf, "snr_bob_db": 30, "blocklength": 10**6},
        {"max_leakage": 1, "blocklength": 20},
        {"leakage_model": "proven"},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_on_rayleigh_fading_it_comes_close_to_the_exact_design(changes, scheme):
    link = replace(LINK, **{"max_leakage": 0.05} | changes)
    channel = layers.WiretapChannel(link)
    design = calibrate(link, channel, scheme, num_blocks=20_000)
    ratio = fresh_throughput(link, channel, design, 30_000) / fs.optimize(link, scheme).throughput
    assert 0.93 < ratio < 1.02
    if link.leakage_model == "proven":
        assert design.leakage < design.secrecy_bound <= design.secrecy_bound_high <= 0.05


def test_the_nonadaptive_scheme_has_one_setting_and_one_threshold():
    channel = joint(tied)
    design, (h_bob, _) = calibrate(LINK, channel, "nonadaptive", num_blocks=20_000), channel(2000)
    on, threshold, *settings = map(array, layers.SecrecyOptimizer(LINK, design=design)(h_bob))
    assert [len(np.unique(x[on])) for x in (threshold, *settings)] == [1] * 4
    np.testing.assert_array_equal(on, np.sum(np.abs(array(h_bob)) ** 2, (1, 2)) > threshold)


def test_path_loss_over_60_db_that_bob_and_eve_share_is_followed():
    channel = joint(path_loss)
    assert fresh_throughput(LINK, channel, calibrate(LINK, channel, num_blocks=40_000)) > 3


def test_the_mean_hides_little_at_a_correlation_of_0_9():
    design, rng = calibrate(LINK, joint(correlated), num_blocks=100_000), np.random.default_rng(5)
    h_bob, h_eve = (oracles.complex_normal(rng, size, 1, 4) @ ROOT for size in (300, 4000))
    on, _, phi, _, redundancy = map(array, layers.SecrecyOptimizer(LINK, design=design)(h_bob))
    sinr = layers.MMSEEavesdropper().sinr(h_eve[None], h_bob[:, None], phi, LINK.no_eve)
    leakage = oracles.success(array(sinr)[on], 256, redundancy[on, None]).mean(axis=1)
    assert np.quantile(leakage, 0.95) < 2.5 * LINK.max_leakage


@pytest.mark.slow
@pytest.mark.tensorflow
def test_the_certificate_fails_no_more_often_than_it_says():
    """With one antenna the policy sees the gain alone, so its true figures are plain integrals."""
    link = make_link(num_tx_ant=1, snr_bob_db=20, blocklength=50, max_leakage=0.1, max_error=0.02)
    gain, weights = gains_above(link, 0, 2001)
    channel, failures, ratios = layers.WiretapChannel(link), 0, []
    for seed in range(200):
        design = calibrate(link, channel, num_blocks=3000, confidence=0.8, seed=seed)
        h = np.sqrt(gain)[:, None, None, None]
        on, _, _, rate, redundancy = design.allocate(h)
        distinct, back = np.unique(redundancy[on], return_inverse=True)
        leakage = np.average(fs.leakage_probability(link, distinct)[back], weights=weights[on])
        success = oracles.success(gain[on] / link.no_bob, 50, (rate + redundancy)[on])
        error = 1 - np.average(success, weights=weights[on])
        failures += bool(leakage > design.leakage_high or error > design.error_high)
        ratios.append(leakage / link.max_leakage)
    assert stats.binomtest(failures, 200, 0.2, alternative="greater").pvalue > 0.5
    assert np.mean(ratios) > 0.8  # so that it does not pass by sending timidly


@given(st.integers(1, 3000), st.floats(1e-3, 0.9), st.floats(1e-4, 0.3))
def test_the_test_keeps_its_level_on_coin_flips_which_vary_the_most(count, limit, level):
    passing = [
        k for k in range(int(count * limit) + 1) if p_value(k / count, count, limit) <= level
    ]
    assert stats.binom.pmf(passing, count, limit).sum() <= level
    for k in passing[-1:]:
        assert k / count < upper_limit(k / count, count, level) <= limit * (1 + 1e-9)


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


@pytest.mark.parametrize(
    ("snr_eve_db", "count", "plain"), [(10, 40_000, 0.19), (15, 100_000, 0.038)]
)
def test_the_little_secrecy_against_a_strong_eve_is_found(snr_eve_db, count, plain):
    """Only the beams that she hears least can be sent. `plain` is a NumPy prototype's figure."""
    link = make_link(snr_eve_db=snr_eve_db, blocklength=288)
    channel = joint(correlated, link, seed=1)
    design = calibrate(link, channel, num_blocks=count)
    assert fresh_throughput(link, channel, design, 200_000) > 0.85 * plain
