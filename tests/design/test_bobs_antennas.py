"""The exact design for one stream to a Bob with several antennas."""

import json

import numpy as np
import oracles
import pytest
from scipy import stats
from support import (
    LEVEL,
    SCHEMES,
    assert_within_limits,
    block_throughput,
    finsec_here,
    make_link,
)

import finsec_sionna as fs
from finsec_sionna import paper
from finsec_sionna.theory.gain_law import gain_law


def largest_eigenvalues(m, nb, count):
    """Of hhᴴ, by Bartlett's triangular form, which takes few numbers however large M is."""
    rng, (fewer, more) = np.random.default_rng(1), sorted((m, nb))
    h = np.tril(oracles.complex_normal(rng, count, fewer, fewer), -1)
    h += np.eye(fewer) * np.sqrt(rng.gamma(more - np.arange(fewer), size=(count, 1, fewer)))
    return np.linalg.eigvalsh(h @ oracles.adjoint(h))[:, -1]


@pytest.mark.parametrize(("m", "nb"), [(4, 2), (1, 3), (2, 5), (16, 16), (256, 16)])
def test_both_schemes_match_a_simulation_and_keep_their_limits(m, nb):
    link = make_link(num_tx_ant=m, num_bob_ant=nb, snr_bob_db=15, max_error=0.01)
    gains = largest_eigenvalues(m, nb, 10_000 if nb == 16 else 400_000)
    assert stats.kstest(gain_law(link).tail(gains), "uniform").pvalue > LEVEL
    for scheme in SCHEMES:
        design = fs.optimize(link, scheme)
        delivered = block_throughput(link, gains, design.allocate(gains))
        assert delivered.mean() == pytest.approx(design.throughput, rel=0.003)
        assert_within_limits(link, gains[:100], design.allocate(gains[:100]))


def test_the_far_tail_of_two_by_two_is_the_closed_form():
    x = np.geomspace(0.1, 600, 30)
    expected = np.exp(-x) * (x**2 + 2) - np.exp(-2 * x)
    law = gain_law(make_link(num_tx_ant=2, num_bob_ant=2))
    np.testing.assert_allclose(law.tail(x), expected, rtol=1e-6)
    assert law.mean == pytest.approx(3.5, rel=1e-5)


def test_the_command_takes_bobs_antennas_and_points_to_calibration_for_streams():
    flags = "design --num-tx-ant 4 --snr-bob-db 10 --snr-eve-db 0 --blocklength 256 --json"
    flags = [*flags.split(), "--max-leakage", 0.01, "--num-bob-ant", 2]
    assert json.loads(finsec_here(*flags).stdout)["throughput"] == pytest.approx(3.28, rel=0.005)
    refused = finsec_here(*flags, "--num-streams", 2)
    assert refused.returncode == 2
    assert "num_streams = 2; make a design with layers.calibrate" in refused.stderr


def test_bad_counts_are_named():
    with pytest.raises(ValueError, match=r"num_streams must be at most num_bob_ant = 2.*got 3"):
        make_link(num_bob_ant=2, num_streams=3)
    with pytest.raises(ValueError, match=r"num_bob_ant.*16.*got 17"):
        make_link(num_bob_ant=17)
    with pytest.raises(ValueError, match="needs num_bob_ant = 1, got 2"):
        paper.nonadaptive_throughput(make_link(num_bob_ant=2), 1)
