import numpy as np
import oracles
import pytest
from scipy import stats
from support import LEVEL, make_link

from finsec_sionna.campaign.scenario.point import Point
from finsec_sionna.campaign.store.batches import Batch, Counts, Prediction, summed
from finsec_sionna.theory.intervals import mean_interval


def assert_covers(hits):
    assert stats.binomtest(int(np.sum(hits)), len(hits), 0.95, alternative="less").pvalue > LEVEL


@pytest.mark.parametrize(
    ("events", "count"), [(0, 10), (0, 10**9), (1, 1), (3, 1000), (50, 100), (100, 100)]
)
def test_for_zeros_and_ones_it_is_the_clopper_pearson_interval(events, count):
    expected = np.array(stats.binomtest(events, count).proportion_ci())
    assert mean_interval(count, 3 * events, 9 * events, 3) == pytest.approx(
        3 * expected, rel=1e-3, abs=0
    )


def test_for_many_samples_it_is_the_normal_interval():
    x = np.random.default_rng(1).uniform(1, 3, 10**5)
    low, high = mean_interval(x.size, x.sum(), np.square(x).sum(), 5)
    assert (high - low) / 2 == pytest.approx(1.96 * stats.sem(x), rel=0.01)


@pytest.mark.parametrize(
    "rate", [1, 2.5, 3, 3.5, 4.5], ids=["common", "rare", "rarer", "mostly-none", "none"]
)
def test_coverage_of_leakage(rate):
    x = oracles.success(np.random.default_rng(2).exponential(size=(1500, 1000)), 100, rate)
    truth = oracles.leakage(make_link(num_tx_ant=1, blocklength=100), rate, 1)
    low, high = np.transpose([mean_interval(1000, row.sum(), row @ row, 1) for row in x])
    assert_covers((low <= truth) & (truth <= high))


@pytest.mark.parametrize("share", [0.9, 0.01, 0.001, 1e-5])
def test_coverage_of_throughput_when_alice_seldom_sends(share):
    rng = np.random.default_rng(3)
    x = rng.exponential(size=(1500, 1000)) * (rng.random((1500, 1000)) < share)
    low, high = np.transpose([mean_interval(1000, row.sum(), row @ row, 24) for row in x])
    assert_covers((low <= share) & (share <= high))


def test_coverage_survives_the_stop_rule():
    point, rng, truth = (
        Point(make_link(), "adaptive", "ideal", 10**9, 0.3, 1),
        np.random.default_rng(4),
        5e-5,
    )
    size = point.batch_size
    prediction = Prediction(
        threshold=0,
        transmit_probability=1,
        throughput=1,
        leakage=truth,
        worst_leakage=truth,
        max_rate=1,
        reason=None,
    )

    def read(_):
        leaks = rng.binomial(size, truth)
        counts = Counts(
            num_blocks=size,
            num_transmitted=size,
            throughput_sum=size,
            throughput_squares=size,
            leakage_sum=leaks,
            leakage_squares=leaks,
            block_errors_bob=0,
            bit_errors_eve=0,
            num_secret_bits=0,
        )
        return Batch(counts=counts, prediction=prediction, versions={})

    runs = [summed(point, read).total.estimates() for _ in range(3000)]
    assert all(e["leakage_high"] - e["leakage_low"] <= 0.6 * e["leakage"] for e in runs)
    assert_covers([e["leakage_low"] <= truth <= e["leakage_high"] for e in runs])
