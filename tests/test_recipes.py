"""The recipes for users' own systems run, and agree with closed forms or with sent symbols."""

import numpy as np
import pytest
from oracles import complex_normal, success
from scipy import stats
from support import ROOT, array, make_link
from test_docs import run_page

import finsec_sionna as fs
from finsec_sionna import layers

pytestmark = pytest.mark.slow
SYMBOLS = 40_000  # with which a measured SINR above 0.3 is right to 6%


@pytest.fixture
def recipe(capsys):
    return lambda name: run_page(ROOT / "docs" / "how-to" / f"{name}.md", capsys)


def measured_sinr(sent, *received):
    """Behind the best linear combination of the `received` rows of symbols."""
    rows = np.array(received).T
    missed = np.mean(np.abs(sent - rows @ np.linalg.lstsq(rows, sent, rcond=None)[0]) ** 2)
    return np.mean(np.abs(sent) ** 2) / missed - 1


def like(sinrs):
    return pytest.approx(np.ravel(sinrs), rel=0.06, abs=0.02)


@pytest.mark.torch
def test_the_jammers_design_keeps_the_limit_under_the_closed_form_of_eves_sinr(recipe):
    design, edges = recipe("jammer")["design"], np.geomspace(1e-6, 1e3, 20_001)
    mass = -np.diff(np.exp(-edges / 10) / (1 + 10 * edges / 3) ** 3)
    allocation = design.allocate(30 * stats.expon.ppf(np.arange(0.005, 1, 0.01)) / 1.3)
    redundancy = allocation.redundancy_rate[allocation.transmit]
    assert 0.007 < np.mean(success(edges[1:], 200, redundancy[:, None]) @ mass) <= 0.01
    assert design.throughput > 0.98 * 2.63


@pytest.mark.torch
def test_the_relays_sinrs_are_those_of_sent_symbols(recipe):
    page, rng = recipe("relay"), np.random.default_rng(0)
    for snrs in page["snrs"].T[:10]:
        h = np.sqrt(snrs) * np.exp(1j * rng.uniform(0, 7, 4))
        sent, *noise = complex_normal(rng, 5, SYMBOLS)
        at_relay = h[0] * sent + noise[0]
        forwarded = at_relay / np.std(at_relay)
        bob = measured_sinr(sent, h[1] * forwarded + noise[1])
        eve = measured_sinr(sent, h[2] * sent + noise[2], h[3] * forwarded + noise[3])
        assert [bob, eve] == like(page["relayed"](*snrs)[:2])
    assert page["design"].throughput > 0.98 * 1.53


@pytest.mark.torch
def test_in_noma_the_sinrs_are_those_of_sent_symbols_and_the_leakage_is_the_papers(recipe):
    page, rng = recipe("noma"), np.random.default_rng(0)
    snrs = page["snrs"][:, :10]
    far, near = page["both_codewords"](*snrs)
    for row, h in enumerate(np.sqrt(snrs.T)):
        to_far, to_near = complex_normal(rng, 2, SYMBOLS)
        y = h[:, None] * (0.9**0.5 * to_far + 0.1**0.5 * to_near) + complex_normal(rng, 3, SYMBOLS)
        his = min(measured_sinr(to_far, each) for each in y[:2])
        assert [his, measured_sinr(to_far, y[2], to_near)] == like([far.bob[row], far.eve[row]])
        cleaned = [measured_sinr(to_near, each, to_far) for each in y[[0, 2, 1]]]
        assert cleaned == like([near.bob[row], *near.eve[row]])
    exponential = make_link(num_tx_ant=1, snr_eve_db=10 * np.log10(0.9 * 0.5))
    allocation = page["designs"][0].allocate(page["both_codewords"](*page["snrs"][:, :300])[0].bob)
    redundancy = allocation.redundancy_rate[allocation.transmit]
    assert 0.007 < fs.leakage_probability(exponential, redundancy, 1.0).mean() <= 0.01


def test_the_learned_precoders_sinrs_are_those_of_the_symbols_that_it_sends(recipe):
    page, rng = recipe("learned-precoder"), np.random.default_rng(0)
    precoder, channels = page["precoder"], page["channels"]
    h_bob, h_eve = channels(10)
    phi, sent = precoder.split(h_bob), complex_normal(rng, 10, SYMBOLS)
    assert np.ptp(array(phi)) > 0.01
    x = layers.ANPrecoder(beamformer=precoder.beams)(sent, h_bob, phi)
    both = zip(channels.propagate(x, h_bob, h_eve), page["sinrs_on"](h_bob, h_eve), strict=False)
    for y, sinrs in both:
        assert list(map(measured_sinr, sent, array(y)[..., 0])) == like(array(sinrs))
