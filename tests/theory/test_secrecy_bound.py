import json
import math

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import block_law
from scipy import integrate, optimize, stats
from support import DATA, assert_mean, make_link

import finsec_sionna as fs

REFERENCE = json.loads((DATA / "bounds.json").read_text())
LN2 = math.log(2)


def theorem(law, random_bits):
    """The bound as the theorem states it, with a search for t."""
    values, mass = law
    r = random_bits * LN2

    def at(t):
        above = mass @ -np.expm1(np.minimum(t - values, 0))
        return math.log(above + math.sqrt(mass @ np.exp(t - r - np.abs(values - t))) / 2 + 1e-300)

    found = optimize.minimize_scalar(lambda x: at(r + x), bounds=(-90, 2), method="bounded")
    return min(math.exp(found.fun), 1)


def bits_for(bound, snr, n, m):
    def excess(bits):
        return math.log(fs.secrecy_bound(snr, n, bits / n, m) / bound)

    return optimize.brentq(excess, 0, 40 * n + 200) if excess(0) > 0 else 0


def assert_tight(snr, n, m, levels=(0.9, 0.1, 1e-4, 1e-9), size=8000):
    """The oracle's own grid errs upward, by less than the product's margin at these sizes."""
    law = block_law(snr, n, m, size)
    for level in levels:
        bits = bits_for(level, snr, n, m)
        assert 1 <= fs.secrecy_bound(snr, n, bits / n, m) / theorem(law, bits) <= 1.01, level


@pytest.mark.parametrize("point", REFERENCE["known_snr"])
def test_reference_bounds(point):
    n, snr = point["blocklength"], 10 ** (point["snr_db"] / 10)
    bound = fs.secrecy_bound(snr, n, point["num_random_bits"] / n, point["num_bits_per_symbol"])
    assert 1 <= bound / point["bound"] <= 1.01


@pytest.mark.parametrize("point", REFERENCE["fading"])
def test_reference_random_bits(point):
    link = fs.WiretapLink(**point["link"], leakage_model="proven")
    rate = fs.redundancy_rate(
        link, point["power_fraction"], num_bits_per_symbol=point["num_bits_per_symbol"]
    )
    assert -0.05 <= rate * link.blocklength - point["num_random_bits"] <= 0.15


@pytest.mark.parametrize(
    ("snr", "n", "m"),
    [
        (0.7, 1, None),
        (3.0, 1, 2),
        (40.0, 3, 4),
        (1e-3, 100, None),
        (1e7, 100, None),
        (13.0, 128, 2),
        (90.0, 256, 6),
        (0.4, 20_000, None),
    ],
)
def test_the_bound_lies_just_above_the_theorem(snr, n, m):
    assert_tight(snr, n, m)


@pytest.mark.slow
@pytest.mark.parametrize("m", [None, 2, 8])
@pytest.mark.parametrize("n", [2, 37, 10**6])
@pytest.mark.tensorflow
def test_the_bound_lies_just_above_the_theorem_at_any_snr(n, m):
    for snr in (2e-6, 0.3, 21.0, 1700.0):
        assert_tight(snr, n, m, (0.5, 1e-9), size=24_000 if n > 1000 else 8000)


def test_without_signal_or_without_noise_the_leftover_hash_lemma_remains():
    for m in (None, 4):
        assert 1 <= fs.secrecy_bound(0, 64, 10 / 64, m) / (2**-5 / 2) <= 1.01
    assert 1 <= fs.secrecy_bound(np.inf, 64, 4 + 10 / 64, 4) / (2**-5 / 2) <= 1.01
    assert fs.secrecy_bound(np.inf, 64, 3.9, 4) == 1
    assert fs.secrecy_bound(np.inf, 64, [0, 1e300]).tolist() == [1, 1]


@given(
    st.floats(0, np.inf),
    st.sampled_from([1, 128]),
    st.floats(0, 12),
    st.sampled_from([None, 2]),
    st.floats(1, 3),
)
def test_a_stronger_eve_or_less_randomness_never_lowers_the_bound(snr, n, rate, m, factor):
    bound = fs.secrecy_bound(snr, n, rate, m)
    assert 0 < bound <= 1
    assert bound <= fs.secrecy_bound(snr * factor, n, rate / factor, m) * (1 + 1e-3)


def test_arguments_broadcast():
    bounds = fs.secrecy_bound([[0.5], [1.0]], [100, 256, 100], [1.3, 1.3, 1.4])
    assert bounds[1].tolist() == [
        fs.secrecy_bound(1, n, rate) for n, rate in [(100, 1.3), (256, 1.3), (100, 1.4)]
    ]
    assert fs.secrecy_bound([], 100, 1).shape == (0,)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-1, 100, 1), "snr.*-1"),
        ((np.nan, 100, 1), "snr.*nan"),
        ((1, 0, 1), "blocklength.*from 1 to.*0"),
        ((1, [100, 2.5], 1), "blocklength.*2.5"),
        ((1, 2e6, 1), "blocklength.*2000000"),
        ((1, 100, -0.1), "redundancy_rate.*-0.1"),
        ((1, 100, 1, 3), "num_bits_per_symbol.*3"),
        (([1, 2], 100, [1, 2, 3]), "must broadcast"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        fs.secrecy_bound(*arguments)


@pytest.mark.parametrize(("m", "alpha", "eves"), [(None, 1, 1), (6, 0.7, 1), (None, 1, 3)])
def test_the_mean_over_fading_matches_full_matrix_monte_carlo(m, alpha, eves):
    link = make_link(
        num_eve_ant=2, num_eves=eves, blocklength=256, max_leakage=0.05, leakage_model="proven"
    )
    rng = np.random.default_rng(2)
    h, h_bob = (oracles.complex_normal(rng, 40_000 * eves, rx, 4) for rx in (2, 1))
    sinr = oracles.mmse_sinr(h, h_bob, 0.6, link.no_eve, alpha).reshape(-1, eves).max(axis=1)
    rate = fs.redundancy_rate(link, 0.6, signal_share=alpha, num_bits_per_symbol=m)
    assert_mean(fs.secrecy_bound(sinr, 256, rate, m), 0.05)


def test_random_bits_for_one_in_a_billion_meet_the_theorem_under_rayleigh_fading():
    link = make_link(num_tx_ant=1, blocklength=64, max_leakage=1e-9, leakage_model="proven")
    bits, snr = fs.redundancy_rate(link) * 64, np.linspace(4, 44, 41)
    laws = [block_law(x, 64, None, 3000) for x in snr]

    def mean(bits):
        bounds = np.array([theorem(law, bits) for law in laws])
        return integrate.trapezoid(bounds * stats.expon.pdf(snr), snr)

    assert mean(bits) <= 1e-9 < mean(bits - 0.1)
