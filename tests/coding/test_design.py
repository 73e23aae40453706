"""The coded design on made-up error curves, which need no Sionna."""

import numpy as np
import pytest
from scipy import special, stats
from support import SCHEMES, assert_mean, make_link

import finsec_sionna as fs
from finsec_sionna.backend import NUMPY
from finsec_sionna.coding.design import optimize_coded
from finsec_sionna.coding.measured_code import MeasuredCode, least_snr_db
from finsec_sionna.coding.menu import Family, measurement_trials, menu
from finsec_sionna.transmission import Matched


def made_up(k, m, centre_db):
    offsets = np.arange(-3.0, 6)
    return MeasuredCode(
        num_info_bits=k, num_bits_per_symbol=m, snr_db=tuple(centre_db + offsets / 2),
        block_errors=tuple(np.rint(1e4 * special.ndtr(-offsets))), num_blocks=(10_000,) * 9,
    )  # fmt: skip


CODES = [made_up(260, 2, 3), made_up(520, 4, 9), made_up(800, 6, 13.5)]
LDPC = Family("ldpc", 20)


def choose(design, gain):
    """The code's index, φ and the secret bits; the index is −1 in a silent block."""
    (on, _, phi, rate, _), index = design._policy.choose(
        Matched()(np.sqrt(gain)[..., None, None, None], NUMPY), NUMPY
    )
    return np.where(on, index, -1), phi, np.rint(rate * design.link.blocklength)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("max_error", [0.5, 0.01])
def test_the_choices_keep_both_limits_and_deliver_the_prediction(scheme, max_error):
    link = make_link(max_error=max_error)
    design, gain = (
        optimize_coded(link, scheme, CODES, LDPC),
        np.random.default_rng(1).gamma(4, size=10**6),
    )
    index, phi, secret = choose(design, gain)
    assert np.array_equal(index >= 0, gain >= design.threshold)
    delivered = np.zeros_like(gain)
    for i in np.unique(index[index >= 0]):
        code, mine = CODES[int(i)], index == i
        error = code.block_error_rate(10 * np.log10(phi[mine] * gain[mine]) + 10)
        assert error.max() <= max_error
        delivered[mine] = secret[mine] * (1 - error) / 200
        split, bits = np.unique([phi[mine], code.num_info_bits - secret[mine]], axis=1)
        enough, too_few = (
            fs.leakage_probability(
                link, b / 200, split, num_bits_per_symbol=code.num_bits_per_symbol
            )
            for b in (bits, bits - 1)
        )
        assert np.all((enough <= 0.01) & (too_few > 0.01))
    assert_mean(delivered, design.throughput)


def test_the_adaptive_choice_is_as_good_as_brute_force():
    link, phi = make_link(), np.linspace(0.05, 1, 96)
    design = optimize_coded(link, "adaptive", CODES, LDPC)

    def delivered(code, phi, gain):
        rate = fs.redundancy_rate(link, phi, num_bits_per_symbol=code.num_bits_per_symbol)
        success = 1 - code.block_error_rate(10 * np.log10(phi * gain) + 10)
        return (code.num_info_bits - np.ceil(200 * rate)) * success

    for gain in (1.0, 3.0, 9.0):
        index, chosen, _ = choose(design, np.array(gain))
        best = max(delivered(code, phi, gain).max() for code in CODES)
        assert delivered(CODES[int(index)], chosen, gain) == pytest.approx(best, rel=0.01)


def test_a_code_is_trusted_only_as_far_as_its_counts_go():
    assert least_snr_db(CODES[0], 1e-4) == np.inf
    assert least_snr_db(CODES[0], 0.1) > 3 + stats.norm.isf(0.1) / 2


def test_limits_of_the_menu_are_named():
    assert menu(Family("polar", None), make_link(blocklength=544))
    assert menu(Family("ldpc", None), make_link(blocklength=9939))
    with pytest.raises(ValueError, match=r"blocklength = 545.*544"):
        menu(Family("polar", None), make_link(blocklength=545))
    with pytest.raises(ValueError, match=r"blocklength = 9940.*9939"):
        menu(Family("ldpc", None), make_link(blocklength=9940))
    with pytest.raises(ValueError, match=r"max_error = 1e-05 is below 0.001.*num_trials=800000"):
        measurement_trials(make_link(max_error=1e-5), None, "sionna")
    assert measurement_trials(make_link(max_error=1e-5), 800_000, "sionna") == 800_000
    assert measurement_trials(make_link(max_error=1e-5), None, "layered") == 800_000
