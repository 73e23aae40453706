"""One test for each theorem, lemma, corollary and proposition, numbered as in the paper."""

import math
from dataclasses import replace

import numpy as np
import oracles
import pytest
from scipy import optimize, special
from support import make_link

import finsec_sionna as fs
from finsec_sionna import paper

SINGLE = make_link(num_tx_ant=1, blocklength=500, max_leakage=0.2, leakage_model="linearized")
MULTI = replace(SINGLE, num_tx_ant=4, snr_bob_db=3, leakage_model="asymptotic")
NOISELESS = replace(MULTI, snr_eve_db=np.inf)
LENGTHS = [50, 100, 300, 1000, 10_000]


def rises(values):
    return bool(np.all(np.diff(values) > 0))


def over(link, field, values, f):
    return np.array([f(replace(link, **{field: value})) for value in values])


def y_function(link, theta):
    x = theta * math.pi * link.no_bob / math.sqrt(link.blocklength)
    return -np.expm1(-x) / x


@pytest.mark.parametrize("model", ["linearized", "exact"])
def test_lemma_1_leakage_and_redundancy_fall_with_the_blocklength(model):
    link = replace(SINGLE, leakage_model=model)
    assert rises(-over(link, "blocklength", LENGTHS, fs.redundancy_rate))
    assert rises(
        -over(link, "blocklength", LENGTHS, lambda x: fs.leakage_probability(x, 1.4, model=model))
    )


def test_lemma_1_fails_under_the_exact_leakage_at_a_loose_limit():
    link = replace(SINGLE, leakage_model="exact", max_leakage=0.5, snr_eve_db=10)
    assert rises(over(link, "blocklength", LENGTHS, fs.redundancy_rate))


def test_theorem_1_the_longest_block_is_best():
    assert rises(over(SINGLE, "blocklength", LENGTHS, lambda x: fs.optimize(x).throughput))


@pytest.mark.parametrize("snr", [1.1, 1.3, 3, 100])
def test_theorem_2_throughput_is_concave_in_the_secrecy_rate(snr):
    rates = np.linspace(0, math.log2(1 + snr) - 1, 20_001)
    throughput = rates * oracles.success(snr, 100, rates + 1)
    assert np.all(np.diff(throughput, 2) < 1e-14)
    assert paper.adaptive_secrecy_rate(snr, 100, 1) == pytest.approx(
        rates[throughput.argmax()], abs=rates[1]
    )


@pytest.mark.parametrize("redundancy", [0, 0.5, 6])
def test_theorem_2_the_rate_backs_off_from_the_switch_point_on(redundancy):
    below, above = paper.switch_snr(100, redundancy) * np.array([0.999, 1.001])
    assert paper.adaptive_secrecy_rate(below, 100, redundancy) == fs.capacity(below) - redundancy
    assert paper.adaptive_secrecy_rate(above, 100, redundancy) < fs.capacity(above) - redundancy


def test_corollary_1_the_bound_is_below_the_best_rate_and_tight_for_long_blocks():
    def gap(snr, n):
        return paper.adaptive_secrecy_rate(snr, n, 1) - paper.secrecy_rate_lower_bound(snr, n, 1)

    assert all(0 < gap(snr, 100) < 0.06 for snr in (1.5, 3, 100))
    assert 0 < gap(3, 10**6) < 1e-4
    assert gap(1.1, 100) == 0  # where the printed root is imaginary
    assert paper.adaptive_secrecy_rate(3, 10**10, 1) == pytest.approx(
        2 - 1, abs=1e-4
    )  # C_b, not C_e


def test_corollary_2_the_best_rate_rises_with_the_gain():
    assert rises([paper.adaptive_secrecy_rate(snr, 100, 1) for snr in np.geomspace(1.01, 1e3, 200)])


@pytest.mark.parametrize("limit", [0.01, 0.2, 0.9])
def test_theorem_3_the_longest_block_is_best_without_adaptation(limit):
    link = replace(SINGLE, max_leakage=limit)
    assert rises(
        over(link, "blocklength", LENGTHS, lambda x: paper.nonadaptive_optimum(x).throughput)
    )
    exact = replace(link, leakage_model="exact")
    assert rises(
        over(exact, "blocklength", LENGTHS, lambda x: fs.optimize(x, "nonadaptive").throughput)
    )


def test_theorem_4_the_throughput_has_one_peak_at_the_root_of_g():
    redundancy, snr, beta = fs.redundancy_rate(SINGLE), 10, math.sqrt(500) / (2 * math.pi)

    def g_function(rate):
        theta = np.sqrt(2 ** (rate + redundancy) - 1)
        y = y_function(SINGLE, theta)
        g = (
            (1 / (2 * theta) + 1 / (4 * beta * snr) + theta / snr) * y
            + theta / snr
            - 1 / (2 * theta)
        )
        return (1 + y) / math.log(2) - rate * (1 + theta**2) / theta * g

    rates = np.linspace(0.1, 5, 15)
    theta = np.sqrt(2 ** (rates + redundancy) - 1)
    printed = rates * (1 + y_function(SINGLE, theta)) * np.exp(-(theta**2) / snr) / 2
    assert [paper.nonadaptive_throughput(SINGLE, rate) for rate in rates] == pytest.approx(printed)
    assert rises(-g_function(rates))
    assert paper.nonadaptive_secrecy_rate(SINGLE) == pytest.approx(
        optimize.brentq(g_function, 0, 5)
    )


def test_corollary_3_the_fixed_rate_rises_with_the_mean_gain():
    assert rises(over(SINGLE, "snr_bob_db", range(-10, 61, 10), paper.nonadaptive_secrecy_rate))


def test_corollary_4_the_fixed_rate_tends_to_lambert_w_of_the_mean_snr():
    snrs = [20, 40, 60]
    best = over(SINGLE, "snr_bob_db", snrs, paper.nonadaptive_secrecy_rate)
    gap = np.abs(over(SINGLE, "snr_bob_db", snrs, paper.lambert_secrecy_rate) - best)
    assert rises(-gap)
    assert gap[-1] < 1e-3
    expanded = over(
        SINGLE, "snr_bob_db", snrs, lambda x: paper.lambert_secrecy_rate(x, expanded=True)
    )
    assert np.all((best - expanded > 0.2) & (best - expanded < 0.5))


@pytest.mark.parametrize("model", ["asymptotic", "exact"])
@pytest.mark.parametrize("gain", [1.5, 8])
def test_theorem_5_no_noise_along_the_beam_is_best(model, gain):
    link, phi = replace(MULTI, leakage_model=model), np.linspace(0.1, 1, 10)

    def best(alpha):
        snr = phi * gain / link.no_bob
        sinr = alpha * snr / ((1 - alpha) * snr + 1)
        redundancy = fs.redundancy_rate(link, phi, signal_share=alpha)
        rate = np.array(
            [paper.adaptive_secrecy_rate(s, 500, r) for s, r in zip(sinr, redundancy, strict=True)]
        )
        return np.max(rate * oracles.success(sinr, 500, rate + redundancy))

    assert rises([best(alpha) for alpha in (0.2, 0.5, 0.9, 0.99, 1)])


def test_lemma_2_eves_threshold_rises_and_is_convex_in_the_power_fraction():
    phi = np.linspace(0.01, 1, 991)
    rho = np.array([paper.normalized_eve_threshold(MULTI, p) for p in phi])
    assert np.log2(1 + phi * rho) == pytest.approx(fs.redundancy_rate(MULTI, phi))
    slope = rho / ((1 + rho * (1 - phi) / 3) * MULTI.no_eve + 1 - phi)
    assert np.gradient(rho, phi)[1:-1] == pytest.approx(slope[1:-1], rel=1e-5)
    assert np.all(np.gradient(slope, phi)[1:-1] > (2 * slope**2 / rho)[1:-1])


@pytest.mark.parametrize("model", ["asymptotic", "exact"])
def test_theorem_6_the_longest_block_is_best_with_many_antennas(model):
    link = replace(MULTI, leakage_model=model)
    assert rises(over(link, "blocklength", LENGTHS, lambda x: fs.optimize(x).throughput))


@pytest.mark.parametrize(
    ("snr_eve_db", "gain"), [(0, 2), (0, 50), (-10, 0.3), (-10, 5), (np.inf, 5)]
)
def test_theorem_7_the_margin_is_concave_in_the_power_fraction(snr_eve_db, gain):
    link = replace(MULTI, snr_eve_db=snr_eve_db)
    phi = np.linspace(0.001, 1 if link.no_eve else 0.999, 1000)
    z = oracles.margin(phi * gain / link.no_bob, 500, 0.3 + fs.redundancy_rate(link, phi))
    assert np.all(np.diff(z, 2) < 0)
    assert paper.optimal_power_fraction(link, gain, 0.3) == pytest.approx(phi[z.argmax()], abs=1e-3)


def test_theorem_7_full_power_needs_a_high_gain_and_a_weak_eve():
    weak = replace(MULTI, snr_eve_db=-3)
    gain = paper.full_power_gain(weak, 0.2)
    assert paper.optimal_power_fraction(weak, gain * 1.01, 0.2) == 1
    assert paper.optimal_power_fraction(weak, gain * 0.99, 0.2) < 1
    # Algorithm 1 as printed leaves out A₁ < 1, which this Eve breaks.
    assert paper.full_power_gain(MULTI, 0.2) == np.inf
    assert paper.optimal_power_fraction(MULTI, 1e9, 0.2) < 0.9


def test_corollary_5_the_split_against_a_noiseless_eve_rises_to_its_limits():
    def split(link, gain=20):
        return paper.alternating_optimization(link, gain).power_fraction

    by_gain = [split(NOISELESS, gain) for gain in (2, 10, 100, 1e7)]
    assert rises(by_gain)
    assert by_gain[-1] == pytest.approx(paper.noiseless_power_fraction(NOISELESS), rel=1e-5)
    by_limit = over(NOISELESS, "max_leakage", [0.01, 0.2, 0.9, 1 - 1e-8], split)
    assert rises(by_limit)
    assert by_limit[-1] == pytest.approx(1, abs=1e-3)


def test_proposition_1_the_high_snr_loss_is_twice_the_printed_one():
    link = replace(MULTI, snr_bob_db=40)
    rate = 3 - float(fs.redundancy_rate(link, 0.5))
    threshold = paper.nonadaptive_threshold(link, rate, 0.5)
    outage = threshold**4 / math.factorial(4)
    assert special.gammainc(4, threshold) == pytest.approx(outage, rel=2e-3, abs=0)
    # At 25 dB the loss is large enough for double precision to hold it.
    link, outage = replace(link, snr_bob_db=25), outage * 10**6
    closed, limit = (
        1 - f(link, rate, 0.5) / rate
        for f in (paper.nonadaptive_throughput, paper.high_snr_throughput)
    )
    assert limit == pytest.approx(closed, rel=0.05, abs=0)
    assert 1.05 < limit / outage < 1.1


@pytest.mark.parametrize("snr", [20, 30, 40])
def test_proposition_1_its_rate_is_a_little_low_and_its_split_is_right(snr):
    link = replace(NOISELESS, snr_bob_db=snr)
    best = fs.optimize(link, "nonadaptive").allocate(100)
    assert 0.15 < best.secrecy_rate - paper.high_snr_secrecy_rate(link) < 0.35
    assert best.power_fraction == pytest.approx(paper.noiseless_power_fraction(link), abs=0.01)


@pytest.mark.parametrize("me", [3, 4, 5])
def test_no_secrecy_against_a_noiseless_eve_with_as_many_antennas(me):
    link = make_link(num_eve_ant=me, snr_eve_db=np.inf, snr_bob_db=60)
    assert (fs.leakage_probability(link, 30, 0.01) == 1) == (me >= 4)
    assert (fs.optimize(link).throughput == 0) == (me >= 4)


def test_lemma_3_y_falls_and_lies_between_its_bounds():
    rates = np.linspace(0.1, 6, 12)
    theta = np.sqrt(2 ** (rates + fs.redundancy_rate(SINGLE)) - 1)
    throughput = np.array([paper.nonadaptive_throughput(SINGLE, rate) for rate in rates])
    y, scale = 2 * throughput * np.exp(theta**2 / 10) / rates - 1, math.sqrt(500) / math.pi * 10
    assert rises(-y)
    assert np.all((scale / (theta + scale) < y) & (y < np.minimum(1, scale / theta)))
