"""Exact designs for a fixed message, their loss, and the searches."""

import math
from dataclasses import replace

import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats
from support import SCHEMES, any_link, assert_mean, assert_within_limits, make_link, slow_once

import finsec_sionna as fs
from finsec_sionna import paper
from finsec_sionna.design import searches

FIELDS = "num_secret_bits", "blocklength", "snr_bob_db", "snr_eve_db", "num_tx_ant", "num_eve_ant"
FIELDS += "max_leakage", "max_error"
# The adaptive scheme's loss, from a quadrature that shares no code with the package.
REFERENCES = [
    (make_link(**dict(zip(FIELDS, values, strict=True))), loss)
    for *values, loss in [
        (200, 100, 10, 0, 4, 1, 0.01, 0.5, 0.147723),
        (200, 200, 10, 0, 4, 1, 0.01, 0.5, 0.0135939),
        (256, 138, 15, 0, 8, 2, 0.001, 0.5, 1.00526e-5),
        (256, 139, 15, 0, 8, 2, 0.001, 0.5, 9.34210e-6),
        (64, 128, 20, 0, 1, 1, 0.01, 0.001, 0.0913771),
        (128, 96, 20, math.inf, 6, 2, 0.01, 1e-5, 6.25715e-4),
    ]
]
FIRST, _, THIRD, _, ONE_ANTENNA, NOISELESS = (link for link, _ in REFERENCES)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("link", "loss"), REFERENCES)
def test_the_loss_is_that_of_the_reference(link, loss, scheme):
    design = fs.optimize(link, scheme)
    assert design.loss == pytest.approx(loss, rel=5e-4)
    rate = link.num_secret_bits / link.blocklength
    assert design.throughput == pytest.approx(rate * (1 - design.loss), rel=1e-6)


def loss_at_split(link, phi):
    """By adaptive quadrature, for a Bob with one antenna."""
    n, law = link.blocklength, stats.gamma(link.num_tx_ant)
    rate = link.num_secret_bits / n + float(fs.redundancy_rate(link, phi))

    def margin(log_gain):
        return oracles.margin(phi * math.exp(log_gain) / link.no_bob, n, rate)

    def error(u):
        return special.ndtr(-margin(u)) * law.pdf(math.exp(u)) * math.exp(u)

    low = optimize.brentq(lambda u: margin(u) - stats.norm.isf(link.max_error), -60, 60)
    high = optimize.brentq(lambda u: margin(u) - 12, -60, 60)
    return law.cdf(math.exp(low)) + integrate.quad(error, low, high, epsabs=0)[0]


@pytest.mark.parametrize(
    "changes",
    [
        {"num_tx_ant": 8, "snr_bob_db": 16.5, "blocklength": 200},
        {"num_tx_ant": 256, "snr_bob_db": -7, "blocklength": 20, "num_secret_bits": 30},
        {"num_tx_ant": 6, "snr_bob_db": 15, "blocklength": 10**6, "max_error": 1e-9},
    ],
)
def test_a_loss_near_1e_9_is_that_of_the_best_fixed_split(changes):
    link = replace(FIRST, **changes)
    best = optimize.minimize_scalar(lambda x: math.log(loss_at_split(link, x)), bounds=(0.01, 1))
    fixed, adaptive = fs.optimize(link, "nonadaptive").loss, fs.optimize(link).loss
    assert 1e-12 < fixed < 1e-7
    assert fixed == pytest.approx(math.exp(best.fun), rel=5e-3)
    assert 0.9 * fixed < adaptive < 1.001 * fixed


@pytest.mark.parametrize("changes", [{"num_secret_bits": 500, "num_bob_ant": 2}, {}])
def test_with_or_without_a_message_the_loss_is_that_of_drawn_channels(changes):
    link = make_link(**changes)
    h = oracles.complex_normal(np.random.default_rng(0), 200_000, link.num_bob_ant, 4)
    design, gain = fs.optimize(link), np.linalg.eigvalsh(h @ oracles.adjoint(h))[:, -1]
    on, _, phi, rate, redundancy = design.allocate(gain)
    delivered = oracles.success(phi[on] * gain[on] / link.no_bob, 200, (rate + redundancy)[on])
    assert_mean(np.append(1 - delivered, np.ones((~on).sum())), design.loss)


@settings(max_examples=15)
@given(any_link, st.sampled_from([1e-9, 0.01, 1, 8, 59, 1000]), st.sampled_from(SCHEMES))
def test_each_sent_block_carries_the_message_within_both_limits(link, rate, scheme):
    link = replace(link, num_secret_bits=math.ceil(rate * link.blocklength))
    design, gain = fs.optimize(link, scheme), np.geomspace(1e-6, 1e6, 40)
    allocation = design.allocate(gain)
    assert_within_limits(link, gain, allocation)
    assert set(allocation.secrecy_rate) <= {0, link.num_secret_bits / link.blocklength}
    assert allocation.transmit[gain > 1.001 * design.threshold].all()
    assert 1 - design.transmit_probability - 1e-12 <= design.loss <= 1
    assert (design.reason is None) == (design.throughput > 0)


@pytest.mark.parametrize("bits", [900, 5000, 10**9])
def test_a_message_that_cannot_fit_gives_a_silent_design_with_its_reason(bits):
    design = fs.optimize(replace(FIRST, num_secret_bits=bits))
    assert (design.throughput, design.loss, design.leakage) == (0, 1, None)
    assert f"num_secret_bits = {bits} in blocklength = 100" in design.reason


def test_the_searches_give_the_reference_values():
    assert fs.optimize_blocklength(THIRD, 1e-5).link == replace(THIRD, blocklength=139)
    best = fs.optimize_blocklength(FIRST, scheme="nonadaptive")
    assert (best.link.blocklength in (91, 92), best.scheme) == (True, "nonadaptive")
    assert best.throughput == pytest.approx(1.7311, abs=1e-4)


@pytest.mark.parametrize(
    "link", [ONE_ANTENNA, slow_once(replace(FIRST, num_secret_bits=64, max_leakage=0.8))]
)
def test_the_searches_agree_with_a_scan_of_every_length(link):
    designs = [fs.optimize(replace(link, blocklength=n)) for n in range(20, 70)]
    assert fs.optimize_blocklength(link) == max(designs, key=lambda design: design.throughput)
    for limit in (1, designs[7].loss, 1.001 * designs[40].loss):
        assert fs.optimize_blocklength(link, limit) == next(d for d in designs if d.loss <= limit)


def test_the_higher_of_two_peaks_wins(monkeypatch):
    design = fs.optimize(FIRST)

    def with_two_peaks(link, scheme):
        n = link.blocklength
        peaks = (
            top * math.exp(-20 * math.log(n / at) ** 2) for at, top in ((70, 0.3), (333, 0.31))
        )
        return replace(design, link=link, throughput=sum(peaks))

    monkeypatch.setattr(searches, "optimize", with_two_peaks)
    assert fs.optimize_blocklength(FIRST).link.blocklength == 333


@pytest.mark.parametrize("link", [FIRST, NOISELESS])
def test_the_least_power_keeps_the_loss_and_a_little_less_does_not(link):
    design = fs.optimize_power(link, 1e-3)
    change = design.link.snr_bob_db - link.snr_bob_db
    assert design.link.snr_eve_db == pytest.approx(link.snr_eve_db + change)
    less = {name: getattr(link, name) + change - 1e-3 for name in ("snr_bob_db", "snr_eve_db")}
    assert design.loss <= 1e-3 < fs.optimize(replace(link, **less)).loss


@pytest.mark.parametrize(("bob", "eve", "taken"), [(30, -30, -30), (0, 55, math.inf)])
def test_the_search_for_power_goes_on_where_eves_range_ends(bob, eve, taken):
    link = make_link(snr_bob_db=bob, snr_eve_db=eve, num_secret_bits=64)
    with pytest.warns(UserWarning, match="snr_eve_db is .* outside its range"):
        design = fs.optimize_power(link, 0.01, "nonadaptive")
    assert design.link.snr_eve_db == taken
    less = replace(design.link, snr_bob_db=design.link.snr_bob_db - 1e-3)
    assert design.loss <= 0.01 < fs.optimize(less, "nonadaptive").loss


def test_a_search_says_when_its_own_range_stops_it():
    easy = make_link(snr_bob_db=40, snr_eve_db=-30, num_secret_bits=8)
    for max_loss in (None, 0.1):
        with pytest.warns(UserWarning, match="stopped at blocklength = 20,"):
            fs.optimize_blocklength(easy, max_loss, "nonadaptive")
    with pytest.warns(UserWarning, match="stopped at blocklength = 1000000,"):
        fs.optimize_blocklength(replace(easy, num_secret_bits=15_000_000), None, "nonadaptive")
    slow = replace(easy, num_tx_ant=64, snr_bob_db=-30, blocklength=10**6)
    with pytest.warns(UserWarning, match="stopped at snr_bob_db = -30,"):
        fs.optimize_power(slow, 0.1, "nonadaptive")
    with pytest.raises(ValueError, match=r"range of snr_bob_db from -30 to 60.*noiseless"):
        fs.optimize_power(replace(ONE_ANTENNA, snr_bob_db=0, snr_eve_db=20), 1e-3)


def test_a_loss_that_cannot_be_reached_is_an_error_with_the_best_that_can():
    floor = loss_at_split(replace(ONE_ANTENNA, snr_bob_db=60, snr_eve_db=40), 1.0)
    with pytest.raises(ValueError, match=f"least loss is {floor:.4g}, at snr_bob_db = 60"):
        fs.optimize_power(ONE_ANTENNA, 1e-3)
    floor = loss_at_split(replace(ONE_ANTENNA, blocklength=10**6), 1.0)
    with pytest.raises(ValueError, match=f"least loss is {floor:.4g}, at blocklength = 1000000"):
        fs.optimize_blocklength(ONE_ANTENNA, 1e-3)
    with pytest.raises(ValueError, match=r"further above snr_eve_db.*without a fixed power_frac"):
        fs.optimize_power(replace(FIRST, power_fraction=1), 1e-3)
    hopeless = replace(ONE_ANTENNA, snr_eve_db=math.inf)
    with pytest.raises(ValueError, match="cannot be reached, because no secrecy is possible"):
        fs.optimize_power(hopeless, 0.5)
    assert fs.optimize_blocklength(hopeless).reason


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: make_link(num_secret_bits=0), "num_secret_bits must be a whole number from 1"),
        (lambda: fs.optimize_blocklength(make_link()), "needs a link with num_secret_bits"),
        (lambda: fs.optimize_power(FIRST, 5), "max_loss must be a number from 1e-09 to 1, got 5"),
        (lambda: fs.optimize_power(FIRST, 0.1, "fixed"), "scheme must be one of"),
        (lambda: paper.nonadaptive_secrecy_rate(FIRST), "needs num_secret_bits = None, got 200"),
        (lambda: fs.secure_error_probability(-1, 1, 100, 50, 0.1), "snr_bob must be"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@given(st.floats(1, 1e4), st.floats(0, 0.5), st.floats(1e-9, 0.5), st.floats(1e-3, 0.5))
def test_the_secure_error_probability_inverts_the_secrecy_rate(bob, eve, error, leakage):
    bits = 10_000 * fs.secrecy_rate(bob, eve, 10_000, error, leakage)
    found = fs.secure_error_probability(bob, [eve, math.inf], 10_000, bits, leakage)
    assert found == pytest.approx([error, 1], rel=1e-6)


def test_knowing_eves_snr_is_more_hopeful_than_the_loss():
    bob, eve = np.random.default_rng(0).exponential([[100], [1]], (2, 100_000))
    hopeful = fs.secure_error_probability(bob, eve, 128, 64, 0.01).mean()
    assert hopeful < fs.optimize(replace(ONE_ANTENNA, max_error=0.5)).loss / 2
