import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support import assert_mean

import finsec_sionna as fs
from finsec_sionna.theory.decoding import snr_for_margin


def test_success_broadcasts_and_keeps_its_accuracy_in_the_tail():
    snr, n, rate = np.logspace(-3, 6, 10)[:, None, None], np.array([20, 500])[:, None], [0.1, 1, 4]
    np.testing.assert_allclose(
        fs.success_probability(snr, n, rate), oracles.success(snr, n, rate), 1e-9
    )


def test_success_at_the_ends_of_the_snr_range():
    assert fs.success_probability([0, 0, np.inf], 100, [0, 1, 50]).tolist() == [0.5, 0, 1]


@given(st.floats(0, 7), st.integers(20, 10**6), st.floats(1e-6, 30))
def test_snr_for_margin_inverts_the_margin(z, n, rate):
    assert oracles.margin(snr_for_margin(z, n, np.array(rate)), n, rate) == pytest.approx(
        z, abs=1e-7
    )


@pytest.mark.parametrize(("snr_db", "expected"), [(-5, 0.113922), (0, 0.381387), (3, 0.627075)])
def test_qpsk_matches_spectre(snr_db, expected):
    """BPSK at n = 1000 and ε = 1e-5, from yp-mit/spectre, bi-awgn/example_speff.mat."""
    mean, variance = (f(10 ** (snr_db / 10), 2) / 2 for f in (fs.capacity, fs.dispersion))
    rate = mean - np.sqrt(variance / 1000) * stats.norm.isf(1e-5) + np.log2(1000) / 2000
    assert rate == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize(("m", "snr"), [(2, 1), (4, 8), (6, 60), (8, 3), (8, 400)])
def test_qam_moments_match_monte_carlo_on_the_whole_constellation(m, snr):
    rng, side = np.random.default_rng(1), np.arange(1 - 2 ** (m // 2), 2 ** (m // 2), 2)
    points = (side[:, None] + 1j * side).ravel()
    points *= np.sqrt(snr / np.mean(np.abs(points) ** 2))
    noise = oracles.complex_normal(rng, 40_000)
    y = rng.choice(points, len(noise)) + noise
    nats = -(np.abs(noise) ** 2) - special.logsumexp(-(np.abs(y[:, None] - points) ** 2), axis=1)
    density = m + nats / np.log(2)
    assert_mean(density, fs.capacity(snr, m))
    assert_mean((density - density.mean()) ** 2, fs.dispersion(snr, m))


@pytest.mark.parametrize("m", [2, 4, 6, 8])
def test_qam_is_gaussian_at_low_snr_and_saturates_at_high(m):
    assert fs.capacity([0, 1e-9, 1e9], m) == pytest.approx(
        [0, fs.capacity(1e-9), m], rel=1e-5, abs=0
    )
    assert fs.dispersion([1e-9, 1e9], m) == pytest.approx([fs.dispersion(1e-9), 0], rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fs.capacity([1, -2]), "snr.*-2"),
        (lambda: fs.dispersion(np.nan), "snr.*nan"),
        (lambda: fs.capacity(1j), "snr.*1j"),
        (lambda: fs.capacity(1, 3), "num_bits_per_symbol.*3"),
        (lambda: fs.success_probability(1, 10.5, 1), "blocklength.*10.5"),
        (lambda: fs.success_probability(1, 100, -1), "rate.*-1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_arguments_of_the_wrong_shape_are_named():
    with pytest.raises(ValueError, match=r"snr and .* rate must broadcast.*\(2,\).*\(3,\)"):
        fs.success_probability([1, 2], 200, [1, 2, 3])
    with pytest.raises(ValueError, match=r"num_bits_per_symbol must be 2, 4, 6 or 8, got array"):
        fs.capacity(1.0, np.array([2, 4]))
