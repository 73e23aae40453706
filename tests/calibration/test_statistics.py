"""How much a calibration carries and how often its certificate is wrong. No framework is loaded."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy_draws import calibrated, fading, fresh_throughput, sent_figures
from scipy import linalg, special, stats
from support import SCHEMES, make_link, python

import finsec_sionna as fs
from finsec_sionna.calibration.draws import Draws
from finsec_sionna.calibration.fitting.plan import Menu
from finsec_sionna.calibration.run import Request, calibrate_draws
from finsec_sionna.calibration.testing import certificate
from finsec_sionna.calibration.testing.fixed_sequence import (
    fixed_sequence_test,
    p_value,
    upper_limit,
)
from finsec_sionna.coding.shortlist import stand_in
from finsec_sionna.theory.bob import gains_above
from finsec_sionna.transmission import Blocks
from finsec_sionna.zones.zone import EveZone

LINK = make_link(blocklength=256)
ROOT = linalg.sqrtm(linalg.toeplitz(0.9 ** np.arange(4))).real


def correlated(bob, eve, rng):
    return bob @ ROOT, eve @ ROOT


def tied(bob, eve, rng):
    return bob, 0.5 * bob[:, None] + 0.75**0.5 * eve


def rician(bob, eve, rng):
    k, beside = 10**0.6, np.exp(1j * np.pi * np.arange(4) * np.sin(np.radians(15)))
    return (bob + k**0.5) / (k + 1) ** 0.5, (eve + k**0.5 * beside) / (k + 1) ** 0.5


def estimated(bob, eve, rng):
    return bob, eve, 0.95 * bob + (0.05 * 0.95) ** 0.5 * oracles.complex_normal(rng, *bob.shape)


def path_loss(bob, eve, rng):
    shared = 10 ** rng.uniform(-1.5, 1.5, (len(bob), 1, 1))
    return bob * shared, eve * shared[:, None]


def test_calibration_itself_loads_no_framework():
    code = "import sys, finsec_sionna.calibration.run; print(*sys.modules)"
    assert not {"sionna", "keras", "tensorflow", "torch"} & set(python(code).split())


@pytest.mark.parametrize(
    ("transform", "max_error", "plain"),
    [
        (lambda bob, eve, rng: (bob, eve), 0.5, 2.57),
        (correlated, 0.5, 1.29),
        (tied, 0.5, 2.11),
        (rician, 0.5, 2.98),
        (estimated, 0.5, 2.06),
        (estimated, 0.01, 1.90),
    ],
)
def test_throughput_matches_an_independent_prototype(transform, max_error, plain):
    """Its figures are from a plain binned calibration in NumPy, and good to 2%."""
    link = replace(LINK, max_error=max_error)
    draw = fading(link, transform)
    assert fresh_throughput(calibrated(link, draw, 100_000), draw) > 0.97 * plain


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "changes",
    [
        {"num_tx_ant": 1, "snr_bob_db": 20},
        {"num_eve_ant": 5, "snr_bob_db": 20},
        {"num_eves": 4, "max_error": 0.01},
        {"snr_eve_db": np.inf, "snr_bob_db": 30, "blocklength": 10**6},
        {"max_leakage": 1, "blocklength": 20},
        {"leakage_model": "proven"},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_on_rayleigh_fading_it_comes_close_to_the_exact_design(changes, scheme):
    link = replace(LINK, **{"max_leakage": 0.05} | changes)
    draw = fading(link)
    design = calibrated(link, draw, 20_000, scheme=scheme)
    ratio = fresh_throughput(design, draw, 30_000) / fs.optimize(link, scheme).throughput
    assert 0.93 < ratio < 1.02
    if link.leakage_model == "proven":
        on, _, phi, _, redundancy = design.allocate(draw(100).known)
        assert fs.leakage_probability(link, redundancy[on], phi[on]).mean() <= 0.05
        assert design.leakage < design.secrecy_bound < design.secrecy_bound_high


def test_path_loss_over_60_db_that_bob_and_eve_share_is_followed():
    draw = fading(LINK, path_loss)
    assert fresh_throughput(calibrated(LINK, draw, 40_000), draw) > 3


@pytest.mark.parametrize(
    ("snr_eve_db", "count", "plain"), [(10, 40_000, 0.19), (15, 100_000, 0.038)]
)
def test_the_little_secrecy_against_a_strong_eve_is_found(snr_eve_db, count, plain):
    """Only the beams that she hears least can be sent. `plain` is a NumPy prototype's figure."""
    link = make_link(snr_eve_db=snr_eve_db, blocklength=288)
    draw = fading(link, correlated, seed=1)
    assert fresh_throughput(calibrated(link, draw, count), draw, 200_000) > 0.85 * plain


def test_the_mean_hides_little_at_a_correlation_of_0_9():
    draw = fading(LINK, correlated)
    design, eves = calibrated(LINK, draw, 100_000), draw(4000).eves
    each = (Blocks(np.broadcast_to(h, (4000, *h.shape)), eves) for h in draw(300).bob)
    leakages = [x.mean() for _, _, x, _ in (sent_figures(design, b) for b in each) if len(x)]
    assert np.quantile(leakages, 0.95) < 2.5 * LINK.max_leakage


@given(st.integers(1, 3000), st.floats(1e-3, 0.9), st.floats(1e-4, 0.3))
def test_the_test_keeps_its_level_on_coin_flips_which_vary_the_most(count, limit, level):
    passing = [
        k for k in range(int(count * limit) + 1) if p_value(k / count, count, limit) <= level
    ]
    assert stats.binom.pmf(passing, count, limit).sum() <= level
    for k in passing[-1:]:
        assert k / count < upper_limit(k / count, count, level) <= limit * (1 + 1e-9)


def test_a_long_sequence_of_bad_candidates_passes_no_more_often_than_one():
    rng, wrong = np.random.default_rng(0), 0
    for _ in range(1000):
        candidates = ([rng.random(200) < p, np.zeros(200)] for p in [0.01, *[0.2] * 50])
        num_passed, is_broken = fixed_sequence_test(candidates, [0.2, 0.1], 0.1)
        assert (num_passed >= 1, is_broken.tolist()) == (True, [True, False])
        wrong += num_passed > 1
    assert 10 < wrong <= 100


def assert_rarely_wrong(truths, highs):
    """The calibrations were at a confidence of 80%."""
    failures = int(np.sum(np.any(np.greater(truths, highs), axis=1)))
    assert stats.binomtest(failures, len(truths), 0.2, alternative="greater").pvalue > 0.5


@pytest.mark.slow
def test_the_certificate_fails_no_more_often_than_it_says():
    """With one antenna the policy sees the gain alone, so its true figures are plain integrals."""
    link = make_link(num_tx_ant=1, snr_bob_db=20, blocklength=50, max_leakage=0.1, max_error=0.02)
    (gain, weights), draw, truths, highs = gains_above(link, 0, 2001), fading(link), [], []
    for seed in range(200):
        design = calibrated(link, draw, 3000, confidence=0.8, seed=seed)
        on, _, _, rate, redundancy = design.allocate(np.sqrt(gain)[:, None, None, None])
        distinct, back = np.unique(redundancy[on], return_inverse=True)
        leakage = fs.leakage_probability(link, distinct)[back]
        error = 1 - oracles.success(gain[on] / link.no_bob, 50, (rate + redundancy)[on])
        truths.append([np.average(x, weights=weights[on]) for x in (leakage, error)])
        highs.append([design.leakage_high, design.error_high])
    assert_rarely_wrong(truths, highs)
    assert np.mean(truths, axis=0)[0] > 0.08  # so that it does not pass by sending timidly


@pytest.mark.slow
def test_a_steered_certificate_fails_no_more_often_than_it_says():
    """Given Bob's channel, Eve's is Gaussian, so 20,000 fresh pairs give the truth to 1.5%."""
    link = make_link(blocklength=50, max_leakage=0.1)
    draw, truths, highs = fading(link, correlated), [], []
    blocks = draw(20_000)
    for seed in range(100):
        design = calibrated(link, draw, 2000, confidence=0.8, seed=seed, beamformer="steered")
        on, _, phi, _, redundancy = design.allocate(blocks.bob)
        steering = design._beamformer
        beams = oracles.steered(blocks.bob[on, 0], steering.covariance, steering.avoidance)
        g, noise = oracles.received(blocks.eves[on, 0, 0], beams, phi[on, None, None], link.no_eve)
        truths.append(
            [oracles.success((abs(g) ** 2 / noise.real)[:, 0, 0], 50, redundancy[on]).mean()]
        )
        highs.append([design.leakage_high])
    assert_rarely_wrong(truths, highs)
    assert np.mean(truths) > 0.07


@pytest.fixture
def lines_tested(monkeypatch):
    """The share of the level of each line that a calibration at 80% confidence has tested."""
    shares = []

    def spy(candidates, limits, level):
        shares.append(round(level / certificate.level_of_test(0.8), 6))
        return fixed_sequence_test(candidates, limits, level)

    monkeypatch.setattr(certificate, "fixed_sequence_test", spy)
    return shares


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the map is too coarse")
def test_a_zones_certificate_fails_no_more_often_than_it_says(lines_tested):
    """Eve picks the better of two places, each with the block's scattering."""
    link = make_link(num_tx_ant=1, snr_bob_db=20, blocklength=50, max_leakage=0.1, max_error=0.02)
    places, rng = np.array([1, -0.9j])[:, None, None], np.random.default_rng(0)
    zone, truths, highs = EveZone.from_samples(places, scattering=0.5), [], []

    def draw(size):
        bob, noise, scattering = oracles.complex_normal(rng, 3, size, 1, 1, 1)
        return Blocks(bob, bob[:, None][:, :0], 0.99 * bob + 0.1 * noise, scattering)

    fresh = draw(100_000)
    eves = (places + np.abs(places) * fresh.scattering)[:, :, None] / 2**0.5
    for seed in range(100):
        design = calibrated(link, draw, 3000, zone, confidence=0.8, seed=seed)
        *_, leakage, error = sent_figures(design, fresh._replace(eves=eves))
        truths.append([leakage.mean(), error.mean()])
        highs.append([design.leakage_high, design.error_high])
    assert_rarely_wrong(truths, highs)
    assert np.mean(truths, axis=0)[0] > 0.07
    assert {0.75, 0.15} <= set(lines_tested)


@dataclass(frozen=True, kw_only=True)
class DrawsWithAReceiver(Draws):
    """Bob's receiver is a known law. In one block of ten, his noise is `burst` times as high."""

    rng: np.random.Generator
    burst: float

    def error(self, h_bob, num_info_bits):
        snr = np.expm1(np.log1p(np.abs(h_bob[..., 0, 0]) ** 2 / self.link.no_bob).mean(axis=1))
        needed = 1.5 * (2 ** (num_info_bits / self.link.blocklength) - 1)
        usual, hit = (special.ndtr(8 * np.log(needed * x / snr)) for x in (1, self.burst))
        return 0.9 * usual + 0.1 * hit

    def sender(self, beamformer, menu, codes):
        def send(index, blocks, rows, phi):
            error = self.error(blocks.bob[rows], codes[index].num_info_bits)
            return self.rng.random(len(rows)) < error

        return send


@pytest.mark.slow
def test_a_counted_certificate_fails_no_more_often_than_it_says(lines_tested):
    link = make_link(num_tx_ant=1, snr_bob_db=18, blocklength=50, max_leakage=0.1, max_error=0.03)
    codes, rng = (
        [stand_in(k, 8, 50, "layered") for k in range(100, 350, 20)],
        np.random.default_rng(0),
    )
    code_set = SimpleNamespace(
        modulations=(8,),
        decoder="layered",
        origin=(),
        measure=lambda *given: tuple(codes),
        is_semantically_secure=bool,
    )

    def draw(size):
        bob, eve = oracles.complex_normal(rng, 2, size, 2, 1, 1)
        return Blocks(bob, eve[:, None])

    sizes = {"link": link, "count": 3000, "num_subcarriers": 2}
    h_bob, truths, highs = draw(50_000).bob, [], []
    for seed, burst in enumerate(np.linspace(1.2, 2.2, 80)):
        draws = DrawsWithAReceiver(**sizes, draw=draw, rng=rng, burst=burst)
        design, _ = calibrate_draws(
            draws, Request(confidence=0.8, seed=seed, menu=Menu(code_set, 100))
        )
        on, _, _, rate, redundancy = design.allocate(h_bob)
        assert design.error_is_counted
        truths.append([draws.error(h_bob[on], 50 * (rate + redundancy)[on]).mean()])
        highs.append([design.error_high])
    assert_rarely_wrong(truths, highs)
    assert np.mean(truths) > 0.004
    shares = "".join(f"{share} " for share in lines_tested)
    assert "0.75 0.15 0.05 0.05 " in shares  # all four lines, which together have the whole level
