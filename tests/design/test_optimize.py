import json

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special
from support import (
    DATA,
    SCHEMES,
    any_link,
    assert_within_limits,
    block_throughput,
    make_link,
    slow_once,
)

import finsec_sionna as fs
from finsec_sionna.design.rayleigh import RayleighPolicy

REFERENCE = json.loads((DATA / "designs.json").read_text())
SETTINGS = ("power_fraction", "redundancy_rate", "secrecy_rate")


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: "-".join(map(str, row["link"].values())))
def test_reference_designs(row, scheme):
    link, expected = fs.WiretapLink(**row["link"]), row[scheme]
    design = fs.optimize(link, scheme)
    # The reference stops its search for the asymptotic threshold short of φ = 0.
    loose = link.leakage_model == "asymptotic" and scheme == "adaptive"
    assert design.threshold == pytest.approx(expected["threshold"], rel=1e-3 if loose else 1e-4)
    assert design.throughput == pytest.approx(expected["throughput"], rel=1e-4)
    for block in expected.get("blocks", [{**expected, "gain": 100}]):
        allocation = design.allocate(block["gain"])
        for name in SETTINGS:
            assert getattr(allocation, name) == pytest.approx(block[name], rel=5e-3)
        if scheme == "adaptive":
            assert block_throughput(link, block["gain"], allocation) == pytest.approx(
                block["throughput"], rel=1e-4
            )


@given(any_link, st.sampled_from(SCHEMES))
def test_every_block_keeps_both_limits(link, scheme):
    design = fs.optimize(link, scheme)
    gain = np.append(min(design.threshold, 1e20) * (1 + np.geomspace(1e-3, 1e3, 25)), [0, 1, 300])
    allocation = design.allocate(gain)
    assert_within_limits(link, gain, allocation)
    assert 0 <= design.throughput <= fs.optimize(link).throughput
    if 1e-6 < design.threshold < np.inf:
        assert np.array_equal(allocation.transmit, gain > design.threshold)


@given(
    any_link.filter(lambda link: link.max_leakage < 0.5 and link.no_eve and link.num_eve_ant < 64)
)
def test_no_split_on_a_dense_grid_beats_the_adaptive_design(link):
    phi = np.append(special.expit(np.linspace(-13, 12, 400)) if link.num_tx_ant > 1 else [], 1)
    design, redundancy = fs.optimize(link), fs.redundancy_rate(link, phi)
    assert oracles.best_block(link, design.threshold * (1 - 1e-5), phi, redundancy) == 0
    for gain in design.threshold * np.array([1.05, 2, 30, 1e4]):
        best = oracles.best_block(link, gain, phi, redundancy)
        assert 0.9999 * best < block_throughput(link, gain, design.allocate(gain)) < 1.02 * best


@pytest.mark.parametrize(
    "changes",
    [
        {"num_tx_ant": 256, "num_eve_ant": 64, "snr_bob_db": -5},
        {"blocklength": 20, "snr_bob_db": -20, "snr_eve_db": -30},
        {
            "blocklength": 1e6,
            "snr_bob_db": 60,
            "snr_eve_db": 40,
            "num_eve_ant": 5,
            "max_leakage": 1e-9,
        },
    ],
)
@pytest.mark.slow
@pytest.mark.tensorflow
def test_a_general_search_does_not_beat_the_nonadaptive_design(changes):
    link = make_link(**changes)
    design = fs.optimize(link, "nonadaptive")

    def throughput(phi, rate):
        redundancy = fs.redundancy_rate(link, phi)
        threshold = (2 ** (rate + redundancy) - 1) * link.no_bob / phi
        return oracles.fixed_rate_throughput(link, threshold, phi, rate, redundancy)

    _, _, phi, rate, _ = design.allocate(1e6)
    assert throughput(phi, rate) == pytest.approx(design.throughput, rel=1e-5)
    found = optimize.minimize(
        lambda x: -throughput(*x), [phi * 0.8, rate * 0.9], method="Nelder-Mead",
        bounds=[(1e-3, 1), (1e-4, 30)], options={"maxfev": 40},
    )  # fmt: skip
    assert 0.99 < -found.fun / design.throughput < 1 + 1e-5


@pytest.mark.parametrize("scheme", SCHEMES)
def test_without_a_leakage_limit_all_power_and_no_redundancy_is_used(scheme):
    design = fs.optimize(make_link(max_leakage=1, snr_eve_db=np.inf, num_eve_ant=8), scheme)
    allocation = design.allocate(10)
    assert (allocation.transmit, allocation.power_fraction, allocation.redundancy_rate) == (
        True,
        1,
        0,
    )
    assert not design.allocate(0).transmit


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_link_without_secrecy_is_a_result(scheme):
    design = fs.optimize(make_link(snr_eve_db=np.inf, num_eve_ant=4), scheme)
    assert (design.threshold, design.throughput, design.transmit_probability) == (np.inf, 0, 0)
    assert "noiseless" in design.reason
    assert design.leakage is None
    assert [x.tolist() for x in design.allocate([1e9])] == [[False], [np.inf], [0], [0], [0]]


def test_bad_input():
    with pytest.raises(ValueError, match=r"scheme.*'adaptve'; did you mean 'adaptive'"):
        fs.optimize(make_link(), "adaptve")
    with pytest.raises(ValueError, match=r"gain.*nan"):
        fs.optimize(make_link()).allocate([1, np.nan])


@pytest.mark.parametrize(
    ("changes", "tolerance"),
    [
        # A cliff in the threshold, and an optimum at R_e = 0.
        slow_once({"num_tx_ant": 64, "snr_bob_db": 3, "snr_eve_db": 14}, 1e-3),
        slow_once({"max_leakage": 0.7, "snr_bob_db": -20, "snr_eve_db": -5}, 0.02),
    ],
)
def test_the_tables_for_any_snr_resolve_sharp_optima(changes, tolerance):
    link = make_link(**changes)
    allocation = RayleighPolicy(link, "nonadaptive").at_gain(
        *np.array([1e4, link.no_bob, link.no_eve])
    )
    throughput = oracles.fixed_rate_throughput(link, *allocation[1:])
    assert throughput == pytest.approx(fs.optimize(link, "nonadaptive").throughput, rel=tolerance)
