import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special
from support import any_link, assert_mean, make_link

import finsec_sionna as fs
from finsec_sionna.theory import eve


def eve_sinr(link, phi, alpha=1.0, size=100_000):
    rng = np.random.default_rng(1)
    h, h_bob = (
        oracles.complex_normal(rng, size, rx, link.num_tx_ant) for rx in (link.num_eve_ant, 1)
    )
    return oracles.mmse_sinr(h, h_bob, phi, link.no_eve, alpha)


@pytest.mark.parametrize(
    ("m", "me", "snr"), [(1, 2, 0), (4, 2, 5), (3, 3, 5), (2, 4, 0), (4, 2, np.inf)]
)
def test_eves_law_matches_full_matrix_monte_carlo(m, me, snr):
    link = make_link(num_tx_ant=m, num_eve_ant=me, snr_eve_db=snr)
    sinr = eve_sinr(link, 0.6)
    for x in (0.5, 2.0, 6.0):
        assert_mean(sinr > x, eve.tail(link, x, 0.6, link.no_eve))
    assert_mean(oracles.success(sinr, 200, 1.5), fs.leakage_probability(link, 1.5, 0.6))


@pytest.mark.parametrize(("m", "me", "snr"), [(1, 1, 0), (4, 2, 5), (4, 2, np.inf)])
def test_the_strongest_of_several_eves_matches_full_matrix_monte_carlo(m, me, snr):
    link = make_link(num_tx_ant=m, num_eve_ant=me, snr_eve_db=snr, num_eves=5, max_leakage=0.1)
    sinr = eve_sinr(link, 0.6).reshape(-1, 5).max(axis=1)
    assert_mean(sinr > 3, eve.tail(link, 3.0, 0.6, link.no_eve))
    assert_mean(oracles.success(sinr, 200, fs.redundancy_rate(link, 0.6)), 0.1)


@pytest.mark.parametrize("eves", [2, 64])
@pytest.mark.parametrize("limit", [1e-9, 0.01, 0.9])
def test_several_eves_give_the_limit_by_independent_quadrature(eves, limit):
    link = make_link(num_eve_ant=2, num_eves=eves, max_leakage=limit)
    rate, log_sinr = fs.redundancy_rate(link, 0.6), np.linspace(-3, 5, 4001)
    one = np.array([oracles.eve_tail(link, np.exp(u), 0.6) for u in log_sinr])
    any_eve = -np.expm1(eves * np.log1p(-one))
    leakage = integrate.trapezoid(any_eve, oracles.success(np.exp(log_sinr), 200, rate))
    assert leakage == pytest.approx(limit, rel=1e-3, abs=0)


@given(any_link, st.floats(1e-3, 0.999))
def test_the_redundancy_rate_gives_the_limit_by_independent_quadrature(link, phi):
    rate = fs.redundancy_rate(link, phi)
    if rate == np.inf:
        assert link.no_eve == 0
        assert link.num_eve_ant >= link.num_tx_ant
    elif rate == 0:
        assert fs.leakage_probability(link, 0, phi) <= link.max_leakage
    else:
        assert oracles.leakage(link, rate, phi) == pytest.approx(link.max_leakage, rel=1e-5)
        assert fs.leakage_probability(link, rate, phi) == pytest.approx(link.max_leakage, rel=1e-6)


def test_leakage_keeps_its_relative_accuracy_far_into_the_tail():
    link = make_link(num_tx_ant=1, blocklength=2000)
    assert fs.leakage_probability(link, 6) == pytest.approx(
        oracles.leakage(link, 6, 1), rel=1e-6, abs=0
    )
    assert 0 < fs.leakage_probability(link, 6) < 1e-26


@pytest.mark.parametrize("me", [1, 3])
@pytest.mark.parametrize("limit", [1e-6, 0.1, 0.9])
def test_the_approximate_models_follow_their_definitions(me, limit):
    link = make_link(num_eve_ant=me, max_leakage=limit, leakage_model="asymptotic")
    assert oracles.eve_tail(link, 2 ** fs.redundancy_rate(link, 0.5) - 1, 0.5) == pytest.approx(
        limit
    )
    link = make_link(num_eve_ant=me, max_leakage=limit, leakage_model="linearized")
    rate = fs.redundancy_rate(link, 0.5)
    centre, half = 2**rate - 1, np.pi * np.sqrt((2**rate - 1) / 200)
    area = integrate.quad(
        lambda x: oracles.eve_tail(link, max(x, 0), 0.5), centre - half, centre + half
    )
    assert area[0] / (2 * half) == pytest.approx(limit, rel=1e-5)
    assert fs.leakage_probability(link, rate, 0.5, model="linearized") == pytest.approx(limit)
    assert fs.leakage_probability(link, rate, 0.5) == pytest.approx(
        oracles.leakage(link, rate, 0.5)
    )


def test_leakage_with_noise_along_the_beam_matches_monte_carlo():
    link = make_link(num_eve_ant=2, max_leakage=0.1)
    rate = fs.redundancy_rate(link, 0.7, signal_share=0.6)
    assert_mean(oracles.success(eve_sinr(link, 0.7, 0.6), 200, rate), 0.1)


@pytest.mark.parametrize("m", [2, 6])
def test_qam_leakage_matches_monte_carlo_and_needs_less_redundancy(m):
    link = make_link(snr_eve_db=5, max_leakage=0.05)
    rate, sinr = fs.redundancy_rate(link, 0.7, num_bits_per_symbol=m), eve_sinr(link, 0.7)
    z = (fs.capacity(sinr, m) - rate) * np.sqrt(200 / fs.dispersion(sinr, m).clip(1e-30))
    assert_mean(special.ndtr(z), 0.05)
    assert rate < fs.redundancy_rate(link, 0.7)


@pytest.mark.parametrize("snr", [40, np.inf])
def test_a_strong_eve_takes_every_bit_of_a_qam_symbol(snr):
    link = make_link(num_eve_ant=4, snr_eve_db=snr)
    assert fs.redundancy_rate(link, 0.5, num_bits_per_symbol=4) == 4


def test_no_power_and_no_limit_need_no_redundancy():
    assert fs.redundancy_rate(make_link(), 0) == 0
    assert fs.leakage_probability(make_link(), [0, 0.1], 0).tolist() == [0, 0]
    assert fs.redundancy_rate(make_link(max_leakage=1, snr_eve_db=np.inf)) == 0


def test_secrecy_outage_matches_klb2():
    """P(C_b − C_e < 1) at 10 dB against 0 dB, from klb2/bounds-secrecy-outage."""
    link, (gain, weights) = make_link(num_tx_ant=1), special.roots_laguerre(150)
    rate = np.log2(1 + 10 * (gain + 0.1)) - 1  # below a gain of 0.1, outage is certain
    above = np.sum(weights * fs.leakage_probability(link, rate, model="asymptotic"))
    assert 1 - np.exp(-0.1) * (1 - above) == pytest.approx(0.2459688, abs=1e-7)


@pytest.mark.parametrize(
    ("rate", "phi", "message"),
    [
        (np.nan, 1, "redundancy_rate.*nan"),
        (1, [0.5, 1.5], "power_fraction.*1.5"),
        ([1, 2], [0.1, 0.2, 0.3], r"power_fraction must broadcast.*\(2,\) and \(3,\)"),
    ],
)
def test_bad_input(rate, phi, message):
    with pytest.raises(ValueError, match=message):
        fs.leakage_probability(make_link(), rate, phi)
