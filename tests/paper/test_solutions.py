from dataclasses import replace

import numpy as np
import oracles
import pytest
from scipy import integrate, stats
from support import block_throughput, make_link

import finsec_sionna as fs
from finsec_sionna import paper

LINK = make_link(snr_bob_db=3, blocklength=500, max_leakage=0.2, leakage_model="asymptotic")


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"snr_eve_db": -10},
        {"snr_eve_db": np.inf},
        {"max_leakage": 1},
        {"num_tx_ant": 64, "max_leakage": 1e-6},
    ],
)
def test_algorithm_1_reaches_the_optimum(changes):
    link = replace(LINK, **changes)
    design = fs.optimize(link)
    assert design.threshold == pytest.approx(
        paper.normalized_eve_threshold(link, 0) * link.no_bob, rel=1e-5
    )
    assert paper.alternating_optimization(link, 0.99 * design.threshold) == (0, 0, 0, 0)
    for gain in design.threshold + np.array([0.05, 1, 30]):
        best = block_throughput(link, gain, design.allocate(gain))
        assert paper.alternating_optimization(link, gain).throughput == pytest.approx(
            best, rel=1e-5
        )


@pytest.mark.parametrize(("m", "phi"), [(1, 1), (4, 0.7), (32, 0.1)])
def test_the_closed_form_is_the_integral_of_the_linearized_success(m, phi):
    link = replace(LINK, num_tx_ant=m)
    centre = 2 ** (1.5 + fs.redundancy_rate(link, phi)) - 1
    half, law = np.pi * np.sqrt(centre / 500), stats.gamma(m, scale=phi / link.no_bob)
    ramp = integrate.quad(
        lambda x: (0.5 + (x - centre) / (2 * half)) * law.pdf(x), centre, centre + half
    )
    expected = 1.5 * (ramp[0] + law.sf(centre + half))
    assert paper.nonadaptive_throughput(link, 1.5, phi) == pytest.approx(expected)


def test_the_threshold_is_where_capacity_equals_the_rate():
    gain = paper.nonadaptive_threshold(LINK, 1.2, 0.7)
    assert np.log2(1 + 0.7 * gain / LINK.no_bob) == pytest.approx(
        1.2 + fs.redundancy_rate(LINK, 0.7)
    )


@pytest.mark.parametrize(
    "changes", [{}, {"snr_eve_db": -10}, {"num_tx_ant": 1, "snr_bob_db": 10}, {"snr_bob_db": 60}]
)
def test_the_closed_form_optimum_is_close_to_the_true_one(changes):
    link = replace(LINK, **changes)
    (phi, rate, redundancy, claimed), best = (
        paper.nonadaptive_optimum(link),
        fs.optimize(link, "nonadaptive"),
    )
    threshold = paper.nonadaptive_threshold(link, rate, phi)
    true = oracles.fixed_rate_throughput(link, threshold, phi, rate, redundancy)
    assert 0.999 < true / best.throughput < 1 + 1e-6
    assert claimed == pytest.approx(true, rel=0.02)


def test_the_best_split_and_rate_beat_a_grid():
    phi, rate = paper.nonadaptive_power_fraction(LINK, 1), paper.nonadaptive_secrecy_rate(LINK, 0.5)
    for x in np.linspace(0.05, 1, 20):
        assert paper.nonadaptive_throughput(LINK, 1, x) <= paper.nonadaptive_throughput(
            LINK, 1, phi
        )
        assert paper.nonadaptive_throughput(LINK, 3 * x, 0.5) <= paper.nonadaptive_throughput(
            LINK, rate, 0.5
        )


@pytest.mark.parametrize(
    ("n", "limit", "snr_eve_db", "ratio"),
    [(500, 0.2, 0, 1.003), (100, 0.01, 0, 1.17), (100, 1e-3, 0, 1.40), (100, 1e-3, -10, 1.95)],
)
def test_the_papers_design_breaks_its_leakage_limit(n, limit, snr_eve_db, ratio):
    link = replace(LINK, blocklength=n, max_leakage=limit, snr_eve_db=snr_eve_db)
    phi, _, redundancy, _ = paper.alternating_optimization(link, 4)
    assert fs.leakage_probability(link, redundancy, phi) / limit == pytest.approx(ratio, abs=0.006)


@pytest.mark.parametrize(
    "changes",
    [{"num_eve_ant": 2}, {"num_tx_ant": 1}, {"max_error": 0.1}, {"leakage_model": "exact"}],
)
def test_a_link_outside_the_papers_assumptions_is_refused(changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        paper.alternating_optimization(replace(LINK, **changes), 4)
