import time
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SCHEMES, any_link, assert_mean, make_link

import finsec_sionna as fs
from finsec_sionna import paper
from finsec_sionna.design.rayleigh import RayleighPolicy, clear_caches

LINK = make_link(blocklength=256, leakage_model="proven")


def bounds(link, allocation):
    on, _, phi, _, redundancy = map(np.asarray, allocation)
    assert on.any()
    return fs.leakage_probability(link, redundancy[on], phi[on], model="proven")


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_proof_is_quick_and_costs_under_two_percent(scheme):
    clear_caches()
    start = time.process_time()
    proven = fs.optimize(LINK, scheme)
    assert 0.00999 < proven.secrecy_bound <= 0.01
    assert time.process_time() - start < 2
    exact = fs.optimize(replace(LINK, leakage_model="exact"), scheme)
    assert 0.98 < proven.throughput / exact.throughput < 1
    assert proven.leakage < 0.0095
    assert exact.secrecy_bound > 0.0105


@pytest.mark.parametrize(
    "changes",
    [
        {"blocklength": 20, "max_leakage": 1e-9},
        {"blocklength": 10**6, "num_tx_ant": 1},
        {"snr_eve_db": np.inf, "num_eve_ant": 2, "num_eves": 8},
        {"max_leakage": 0.8, "snr_eve_db": -20},
    ],
    ids=str,
)
def test_every_block_is_within_the_limit_and_wastes_no_bit(changes):
    link = replace(LINK, snr_bob_db=30, **changes)
    gain = np.geomspace(1e-3, 1e3, 400)
    allocation = fs.optimize(link).allocate(gain)
    assert np.all(bounds(link, allocation) <= link.max_leakage)
    on, _, phi, _, redundancy = allocation
    extra = redundancy[on] - fs.redundancy_rate(link, phi[on])
    assert np.all(extra * link.blocklength < 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.tensorflow
def test_tables_for_noise_that_changes_by_block_keep_the_limit(scheme):
    policy, gain = RayleighPolicy(LINK, scheme), np.geomspace(0.1, 100, 60)
    for snr_db in (-27.3, 1.1, 13.7, 48.2, np.inf):
        link = replace(LINK, snr_eve_db=snr_db)
        values = bounds(link, policy.at_gain(gain, np.array(0.03), np.array(link.no_eve)))
        assert np.all((values > 0.0099) & (values <= 0.01))


@given(
    any_link,
    st.sampled_from([20, 256, 10**6]),
    st.floats(1e-3, 1),
    st.sampled_from([None, 2]),
    st.sampled_from([1, 0.8]),
)
def test_the_rate_is_enough_and_a_bit_less_is_not(link, n, phi, m, alpha):
    link = replace(link, blocklength=n, leakage_model="proven")
    options = {"num_bits_per_symbol": m, "signal_share": alpha}
    rate = fs.redundancy_rate(link, phi, **options)
    if rate == np.inf:
        assert fs.leakage_probability(link, 900, phi, model="proven", **options) == 1
        return
    rates = [rate, max(rate - 1 / n, 0)]
    enough, less = fs.leakage_probability(link, rates, phi, model="proven", **options)
    assert enough <= link.max_leakage
    assert less > link.max_leakage or rate < 1 / n


def test_the_bound_of_any_design_is_its_mean_over_transmitted_blocks():
    link = make_link(blocklength=40, snr_bob_db=3, leakage_model="asymptotic")
    design = fs.optimize(link)
    gain = np.random.default_rng(1).gamma(4, size=4000)
    assert_mean(bounds(link, design.allocate(gain)), design.secrecy_bound)


def test_a_noiseless_eve_who_cancels_the_noise():
    link = replace(LINK, snr_eve_db=np.inf, num_eve_ant=4)
    assert fs.optimize(link).secrecy_bound is None
    assert fs.optimize(replace(link, max_leakage=1)).secrecy_bound == pytest.approx(1)
    assert fs.redundancy_rate(link, 0.5, num_bits_per_symbol=4) == 4
    # Noise along the beam holds her SINR at α/(1 − α).
    rate = fs.redundancy_rate(link, 0.5, signal_share=0.75)
    assert 0.0099 < fs.secrecy_bound(3, 256, rate) <= 0.01


def test_the_papers_formulas_take_the_proven_rate_or_refuse():
    single = replace(LINK, num_tx_ant=1)
    assert paper.nonadaptive_optimum(single).redundancy_rate == fs.redundancy_rate(single)
    with pytest.raises(ValueError, match=r"leakage_model.*'proven'"):
        paper.nonadaptive_optimum(LINK)
