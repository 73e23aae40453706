import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import LEVEL, array, make_link

from finsec_sionna import backend
from finsec_sionna.theory.intervals import weighted_interval


def interval(x):
    return weighted_interval(x.size, x.sum(), x @ x)


def assert_covers(samples, count, truth):
    rows = samples[: samples.size // count * count].reshape(-1, count)[:2000]
    low, high = np.transpose([interval(row) for row in rows])
    hits = (low <= truth) & (truth <= high)
    assert stats.binomtest(int(hits.sum()), hits.size, 0.95, alternative="less").pvalue > LEVEL


@pytest.mark.parametrize("count", [1, 10, 100, 300, 2000])
def test_coverage_for_a_stretched_exponential(count):
    """P(X > 20) for an exponential X that is drawn 20 times too large."""
    x = np.random.default_rng(1).exponential(20, 2000 * count)
    assert_covers(20 * np.exp(x / 20 - x) * (x > 20), count, np.exp(-20))


@pytest.mark.parametrize(
    "changes",
    [{}, {"blocklength": 20, "num_tx_ant": 1}, {"num_eve_ant": 2, "snr_eve_db": np.inf}],
    ids=str,
)
def test_coverage_for_an_importance_link(changes):
    backend.load()
    from sionna.phy import config

    from finsec_sionna.layers.importance_link import ImportanceLink

    config.seed = 1
    outcome, weight = ImportanceLink(make_link(max_leakage=1e-9, snr_bob_db=60, **changes))(150_000)
    x = (array(weight).astype(float) * array(outcome.leakage))[array(outcome.allocation.transmit)]
    for count in (3, 30, 100, 300):
        assert_covers(x, count, 1e-9)


def test_for_many_samples_it_is_the_normal_interval():
    x = 1e-9 * np.random.default_rng(2).exponential(size=10**5)
    low, high = interval(x)
    assert (high - low) / 2 == pytest.approx(1.96 * stats.sem(x), rel=0.02, abs=0)


def test_without_leaks_only_the_largest_weight_limits_it():
    assert weighted_interval(0, 0, 0) == (0, 1)
    assert weighted_interval(3, 0, 0) == (0, 1)
    limit = 10 * stats.binomtest(0, 10**4).proportion_ci().high
    assert weighted_interval(10**4, 0, 0) == pytest.approx((0, limit), rel=1e-3)


@given(st.lists(st.floats(0, 10), min_size=1, max_size=40), st.sampled_from([1, 1e-9, 1e-170]))
def test_it_holds_the_estimate(values, scale):
    x = scale * np.array(values)
    low, high = interval(x)
    assert 0 <= low <= x.sum() / x.size <= high <= max(1, x.sum() / x.size)
