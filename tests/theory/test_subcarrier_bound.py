"""`secrecy_bound` with an `axis`."""

import json
import math

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from support import DATA

import finsec_sionna as fs

REFERENCE = json.loads((DATA / "bounds.json").read_text())["subcarriers"]


@pytest.mark.parametrize("point", REFERENCE)
def test_reference_bounds(point):
    n, snr = point["blocklength"], 10 ** (np.array(point["snr_db"]) / 10)
    bound = fs.secrecy_bound(snr, n, point["num_random_bits"] / n, point["num_bits_per_symbol"], 0)
    assert 1 <= bound / point["bound"] < 1.01


@pytest.mark.parametrize(("m", "n"), [(None, 2), (None, 100), (None, 10**6), (2, 288)])
def test_equal_subcarriers_give_the_flat_bound(m, n):
    snr = np.geomspace(0.01, 3, 4)[:, None]
    rate = fs.capacity(snr, m) + np.linspace(0, 16, 17) / math.sqrt(n)
    ratio = fs.secrecy_bound([snr, snr], n, rate, m, 0) / fs.secrecy_bound(snr, n, rate, m)
    assert 0.9997 < ratio.min() <= ratio.max() < 1.015


@pytest.mark.parametrize("m", [None, 2])
def test_the_bound_lies_just_above_the_theorem(m):
    """By a direct convolution and a search over t."""
    snrs, repeats, step, low, mass = (0.05, 1.0, 6.0), 4, 0.002, 0.0, np.ones(1)
    for snr in snrs:
        values, weights = oracles.information_density(snr, m)
        index, share = np.divmod((values - values.min()) / step, 1)
        index = np.r_[index, index + 1].astype(int)
        one = np.bincount(index, np.r_[weights * (1 - share), weights * share])
        for _ in range(repeats * (2 if m else 1)):
            low, mass = low + values.min(), signal.fftconvolve(mass, one)
    iota, n = (low + step * np.arange(len(mass)))[mass > 1e-17], repeats * len(snrs)
    mass = mass[mass > 1e-17]
    for bits in (14, 22, 36):
        theorem = min(
            mass @ np.maximum(-np.expm1(t - iota), 0)
            + np.sqrt(2.0**-bits * np.exp(t) * (mass @ np.exp(-np.abs(iota - t)))) / 2
            for t in np.arange(5, 30, 0.1)
        )
        assert 1 <= fs.secrecy_bound(snrs, n, bits / n, m, axis=0) / theorem < 1.01


@given(st.lists(st.floats(0, 1e3), min_size=3, max_size=3), st.floats(0, 10), st.floats(1.1, 10))
def test_a_stronger_subcarrier_never_lowers_the_bound_and_their_order_is_no_matter(snr, rate, more):
    snrs = [snr, snr[::-1], [snr[0] * more, *snr[1:]]]
    bound, turned, stronger = fs.secrecy_bound(snrs, 60, rate, axis=1)
    assert turned == pytest.approx(bound, rel=1e-6)
    assert stronger >= bound * (1 - 1e-3)


def test_ends_and_shapes():
    assert fs.secrecy_bound([0, np.inf], 10, 50, axis=0) == 1
    assert fs.secrecy_bound([0, 0], 10, 1, axis=0) == pytest.approx(2**-6, rel=0.02)
    assert fs.secrecy_bound([0, np.inf], 10, 2, 2, axis=0) == pytest.approx(2**-6, rel=0.02)
    assert fs.secrecy_bound(np.ones((4, 3)), [[8], [12]], 2, axis=0).shape == (2, 3)
    assert fs.secrecy_bound(np.ones((0, 4)), 8, 2, axis=1).shape == (0,)
    with pytest.raises(ValueError, match=r"blocklength = 10 must be a multiple.* 3"):
        fs.secrecy_bound([1, 2, 3], 10, 1, axis=0)
    with pytest.raises(ValueError, match=r"axis, for snr of shape \[3\].*got 1"):
        fs.secrecy_bound([1, 2, 3], 9, 1, axis=1)
