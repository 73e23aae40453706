"""Beta quantiles at the large counts where SciPy's own fail."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from finsec_sionna.coding.measured_code import least_snr_db
from finsec_sionna.coding.shortlist import stand_in
from finsec_sionna.theory.decoding import capacity, dispersion
from finsec_sionna.theory.intervals import beta_quantile, mean_interval

LEVELS = st.sampled_from([0.025, 0.95, 0.975])


@given(st.floats(-300, 18), LEVELS)
def test_with_one_parameter_of_1_the_quantile_has_a_closed_form(exponent, level):
    a = 10**exponent
    assert beta_quantile(a, 1, level) == pytest.approx(level ** (1 / a), rel=1e-9, abs=1e-300)
    assert beta_quantile(1, a, level) == pytest.approx(-np.expm1(np.log1p(-level) / a), rel=1e-9)


@pytest.mark.parametrize("events", [1, 30, 1000, 2149])
@pytest.mark.parametrize("count", [1e9, 1e11, 1e12, 1e18])
def test_rare_events_have_the_poisson_limit(events, count):
    expected = stats.gamma.ppf(0.025, events)
    assert count * beta_quantile(events, count, 0.025) == pytest.approx(expected, rel=1e-5)


@given(st.floats(7, 18), st.floats(7, 18), LEVELS)
def test_large_counts_have_the_normal_limit(log_a, log_b, level):
    a, b = 10**log_a, 10**log_b
    law = stats.norm(a / (a + b), np.sqrt(a * b / (a + b) ** 3))
    assert beta_quantile(a, b, level) == pytest.approx(law.ppf(level), abs=law.std() / 100 + 1e-15)


@pytest.mark.parametrize("a", [np.nan, np.inf, 0])
def test_a_parameter_that_is_no_count_is_an_error(a):
    with pytest.raises(ArithmeticError, match=f"finite and positive, got {a}"):
        beta_quantile(a, 5, 0.95)


@pytest.mark.parametrize("count", [10**4, 10**6, 10**7, 10**9])
def test_equal_samples_have_an_interval_as_wide_as_a_few_more_samples(count):
    """Their beta law has parameters of about the square of the count."""
    low, high = mean_interval(count, count / 4, count / 16, 1)
    assert [count * (0.25 - low), count * (high - 0.25)] == pytest.approx([0.74, 2.22], rel=0.01)


def test_a_stand_in_meets_an_error_limit_where_the_normal_approximation_does():
    snr = 10 ** ((least_snr_db(stand_in(200, 2, 200, "sionna"), 0.01) - 1.1) / 10)
    z = (capacity(snr, 2) - 1) * np.sqrt(200 / dispersion(snr, 2))
    assert z == pytest.approx(stats.norm.isf(0.01), rel=0.01)
