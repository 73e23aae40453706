"""The proven bound on the bits that Eve learns, and its mean in the exact design."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import block_law, complex_normal, mmse_sinr
from scipy import optimize
from support import assert_mean, make_link

import finsec_sionna as fs

LN2 = math.log(2)


# From an FFT of the information density's law, computed apart from this package.
@pytest.mark.parametrize(
    ("sinrs", "n", "random_bits", "m", "wanted"),
    [
        ([1], 100, 100, None, 6.279),
        ([1], 100, 130, None, 0.2424),
        ([1], 100, 130, 2, 0.02666),
        ([1], 256, 300, 2, 0.03358),
        ([3], 64, 150, 4, 0.07489),
        ([10], 200, 760, 6, 5.729e-6),
        ([0.2, 3], 100, 135, None, 0.6109),
    ],
)
def test_reference_values(sinrs, n, random_bits, m, wanted):
    assert 1 <= fs.leaked_bits_bound(sinrs, n, random_bits / n, m, axis=0) / wanted <= 1.01


def theorem(law, random_bits):
    """The bound as the theorem states it, with a search for m."""
    values, mass = law

    def at(m):
        x = np.maximum(values - random_bits * LN2 + m, 0)
        return math.log(math.exp(-m) + mass @ (x + np.expm1(-x)))

    return math.exp(optimize.minimize_scalar(at, bounds=(0, 60), method="bounded").fun) / LN2


@pytest.mark.parametrize(
    ("snr", "n", "m", "most"),
    [
        (1e7, 100, None, 1.01),
        (2.0, 128, 2, 1.01),
        (0.7, 2, None, 1.02),
        (3.0, 2, 2, 2),
        (1e-3, 100, None, 2),
        (13.0, 128, 2, 2),
    ],
)
def test_the_bound_lies_just_above_the_theorem(snr, n, m, most):
    law, capacity = block_law(snr, n, m), n * float(fs.capacity(snr, m))
    for bits in np.maximum(capacity + np.array([-300, -10, 0, 5, 25]), 0):
        for sinrs in ([snr], [snr, snr]):
            bound = fs.leaked_bits_bound(sinrs, n, bits / n, m, axis=0)
            assert 1 <= bound / theorem(law, bits) <= most, (bits, sinrs)


@given(
    snr=st.sampled_from([0, 1e-9, 1e-3, 1.0, 1e6, 1e30]),
    n=st.sampled_from([2, 100, 10**6]),
    rate=st.floats(0, 120),
    m=st.sampled_from([None, 2]),
)
def test_it_falls_with_the_redundancy_and_covers_what_the_capacity_leaves(snr, n, rate, m):
    for sinrs in ([snr], [snr, snr]):
        here, further = fs.leaked_bits_bound(sinrs, n, [rate, rate + 1 / n], m, axis=0)
        assert 1e-20 <= further <= here * (1 + 1e-6) < math.inf
        shortfall = n * (fs.capacity(snr, m) - rate)
        assert shortfall <= here <= 1.002 * max(shortfall, 0) + 2 * math.sqrt(n) + 2


def test_a_noiseless_eve_has_no_bound_unless_the_symbols_are_from_a_constellation():
    assert fs.leaked_bits_bound(np.inf, 100, 1.5) == np.inf
    assert fs.leaked_bits_bound([np.inf, 0], 100, 1.5, axis=0) == np.inf
    assert fs.leaked_bits_bound(np.inf, 100, 1.5, 2) == pytest.approx(50, rel=0.01)


@pytest.mark.parametrize(
    "changes",
    [{}, {"blocklength": 10**6, "max_leakage": 0.1}, {"num_secret_bits": 3, "num_eve_ant": 2}],
)
def test_a_design_reports_the_mean_over_its_sent_blocks(changes):
    link, rng = make_link(**changes), np.random.default_rng(0)
    design, n = fs.optimize(link), link.blocklength
    h_bob, h_eve = (complex_normal(rng, 200_000, rows, 4) for rows in (1, link.num_eve_ant))
    on, _, phi, rate, redundancy = design.allocate(np.sum(np.abs(h_bob) ** 2, axis=(1, 2)))
    sinr = mmse_sinr(h_eve[on], h_bob[on], phi[on], link.no_eve)
    bits = np.minimum(fs.leaked_bits_bound(sinr, n, redundancy[on]), n * rate[on])
    assert_mean(bits, design.leaked_bits_bound)


def test_the_summary_has_a_sentence_to_quote():
    design = fs.optimize(make_link(blocklength=256, power_fraction=0.6))
    assert "Eve learns at most 0.54 of 676 secret bits a packet, on average" in str(design)
    assert fs.optimize(make_link(num_eve_ant=4, snr_eve_db=np.inf)).leaked_bits_bound is None
    everything = fs.optimize(make_link(max_leakage=1, num_eve_ant=4, snr_eve_db=np.inf))
    assert everything.leaked_bits_bound == pytest.approx(everything._secret_bits)
