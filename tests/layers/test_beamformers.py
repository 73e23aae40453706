"""Our beamformers and users' own, in the symbol layers and in `SecrecyRate`."""

import warnings

import keras
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, stats
from sionna.phy import ofdm
from sionna.phy.mimo import lmmse_equalizer
from support import LEVEL, array, gradients, make_link

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.backend.active import xp

pytestmark = pytest.mark.filterwarnings("ignore:__array_wrap__")  # of NumPy on a PyTorch tensor
DOUBLE = {"precision": "double"}
COVARIANCE = linalg.toeplitz((0.9 * np.exp(0.5j)) ** np.arange(4))


def normal(*shape, seed=0):
    return oracles.complex_normal(np.random.default_rng([seed, *shape]), *shape)


def leaky(h):
    """In NumPy, at any scale, and with two streams of noise that reach Bob."""
    beam = oracles.adjoint(h)
    return 7 * beam * np.arange(1, h.shape[-1] + 1)[:, None], np.concatenate(
        [beam**2, 1 + beam], -1
    )


BEAMFORMERS = {
    "steered": (
        lambda **options: layers.SteeredBeamformer(COVARIANCE, 3, **options),
        lambda h: oracles.steered(h, COVARIANCE, 3),
    ),
    "own": (lambda **_: leaky, leaky),
    "without noise": (lambda **_: lambda h: (leaky(h)[0], None), lambda h: (leaky(h)[0], None)),
}


@given(st.integers(1, 6), st.integers(1, 6), st.sampled_from([0, 0.3, 10, 1e4]), st.integers(0, 99))
def test_steered_beams_are_the_formulas_for_any_rank(m, rank, avoidance, seed):
    rows, h = normal(rank, m, seed=seed), normal(5, 2, 1, m, seed=seed + 1)
    covariance = oracles.adjoint(rows) @ rows
    signal, noise = layers.SteeredBeamformer(9 * covariance, avoidance, **DOUBLE)(h)
    expected = oracles.steered(h, covariance, avoidance)
    np.testing.assert_allclose(array(signal), expected[0], atol=1e-7)
    if m == 1:
        assert noise is None
    else:
        np.testing.assert_allclose(array(noise), expected[1], atol=1e-6)


def test_matched_beams_give_the_papers_sinr_through_the_general_path():
    h_bob, h_eve, matched = normal(50, 1, 4), normal(50, 2, 4), layers.MatchedBeamformer(**DOUBLE)
    general = layers.MMSEEavesdropper(0.9, beamformer=lambda h: matched(h), **DOUBLE)
    expected = oracles.mmse_sinr(h_eve, h_bob, 0.6, 0.1, 0.9)
    np.testing.assert_allclose(array(general.sinr(h_eve, h_bob, 0.6, 0.1)), expected, rtol=1e-9)


@pytest.mark.parametrize("kind", BEAMFORMERS)
@pytest.mark.parametrize("antennas", [1, 3, 6])
def test_a_receiver_is_sionnas_lmmse_equalizer(kind, antennas):
    make, oracle = BEAMFORMERS[kind]
    h_bob, h, y = normal(20, 1, 4), normal(20, antennas, 4, seed=1), normal(20, 5, antennas)
    g, covariance = oracles.received(h, oracle(h_bob), 0.7, 0.2)
    given = (xp.Context("double").complex(x) for x in (y, g[:, None], covariance[:, None]))
    theirs = lmmse_equalizer(*given, precision="double")
    ours = layers.MMSEEavesdropper(beamformer=make(**DOUBLE), **DOUBLE)(y, h, h_bob, 0.7, 0.2)
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(array(a), np.broadcast_to(array(b)[..., 0], (20, 5)), rtol=1e-7)


@pytest.mark.parametrize("kind", BEAMFORMERS)
@pytest.mark.parametrize("antennas", [1, 3, 4, 6])
def test_eves_sinr_keeps_its_accuracy_at_80_db_in_single_precision(kind, antennas):
    make, oracle = BEAMFORMERS[kind]
    h_bob, h_eve = (
        normal(3000, n, 4, seed=s).astype("complex64") for s, n in enumerate((1, antennas))
    )
    g, covariance = oracles.received(
        h_eve.astype(complex), oracle(h_bob.astype(complex)), 0.5, 1e-8
    )
    expected = (oracles.adjoint(g) @ np.linalg.solve(covariance, g)).real[:, 0, 0]
    found = array(layers.MMSEEavesdropper(beamformer=make()).sinr(h_eve, h_bob, 0.5, 1e-8))
    assert np.quantile(np.abs(found / expected - 1), 0.999) < 1e-3


@pytest.mark.parametrize("kind", BEAMFORMERS)
def test_the_precoder_radiates_the_beams_at_unit_power(kind):
    make, oracle = BEAMFORMERS[kind]
    h_bob, x = normal(2, 1, 4), np.exp(2j * np.pi * np.random.default_rng(0).random((2, 50_000)))
    sent = array(layers.ANPrecoder(beamformer=make())(x, h_bob, 0.6))
    signal, covariance = oracles.received(np.eye(4), oracle(h_bob), 0.6, 0)
    rest = sent - x[..., None] * signal[:, None, :, 0]
    found = rest.swapaxes(1, 2) @ rest.conj() / 50_000
    np.testing.assert_allclose(found, covariance + np.zeros((2, 1, 1)), atol=0.4 * 5 / 50_000**0.5)


@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize("kind", ["steered", "own"])
def test_on_a_resource_grid_pilots_go_on_the_beam_and_data_get_the_noise(kind, steps):
    make, oracle = BEAMFORMERS[kind]
    grid = ofdm.ResourceGrid(3, 4, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1])
    h = np.repeat(normal(1, 1, 1, 1, 4, steps, 4), 4000, 0)
    sent = array(
        layers.OFDMANPrecoder(grid, beamformer=make())(np.ones((4000, 1, 1, 3, 4)), h, 0.6)
    )
    signal, covariance = oracles.received(
        np.eye(4), oracle(h[0, 0, 0].transpose(2, 3, 0, 1)), 0.6, 0
    )
    rest = sent[:, 0].transpose(0, 2, 3, 1) - signal[..., 0]
    np.testing.assert_allclose(rest[:, 1], 0, atol=1e-5)
    found = np.einsum("bfm,bfn->fmn", rest[:, 0], rest[:, 0].conj()) / 4000
    np.testing.assert_allclose(found, covariance[0], atol=0.4 * 5 / 4000**0.5)


@pytest.mark.parametrize(
    ("beamformer", "message"),
    [
        (lambda h: leaky(h)[0], r"must give \(signal, noise\)"),
        (
            lambda h: (h, None),
            r"the signal of beamformer must have shape \[8, 4, columns\].*got \[8, 1, 4\]",
        ),
        (lambda h: (leaky(h)[1], None), r"\[\.\.\., M, S\].*at most min\(Nb, M\) = 1"),
        (lambda h: (leaky(h)[0], np.ones((3, 4, 1))), "the noise of beamformer must have shape"),
        (lambda h: (leaky(h)[0] * np.nan, None), "the signal of beamformer must be finite"),
        (lambda h: (leaky(h)[0] * 0, None), "must not be all zeros"),
        (lambda h: (leaky(h)[0], np.random.default_rng().random((4, 2))), "random result"),
        (lambda h: (leaky(h)[0] + leaky(h)[0].mean(0), None), "each block by itself"),
        (lambda h: 1 / 0, "cannot be used.*ZeroDivisionError"),
        ("steered", "only calibrate takes"),
        (layers.MatchedBeamformer, "must be a beamformer layer"),
    ],
    ids=lambda x: x[:20] if isinstance(x, str) else "",
)
def test_a_faulty_beamformer_is_refused_by_name(beamformer, message):
    with pytest.raises(ValueError, match=message):
        layers.ANPrecoder(beamformer=beamformer)(np.ones((5, 2)), normal(5, 1, 4), 0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: layers.SteeredBeamformer(np.ones((2, 3)), 1), r"eve_covariance.*\[2, 3\]"),
        (lambda: layers.SteeredBeamformer([[1, 2], [2, 1]], 1), "eigenvalue of -1"),
        (lambda: layers.SteeredBeamformer(np.zeros((2, 2)), 1), "finite and not zero"),
        (lambda: layers.SteeredBeamformer(COVARIANCE, -1), "avoidance.*got -1"),
        (lambda: layers.SteeredBeamformer(COVARIANCE, 1)(np.ones((2, 1, 3))), "h_estimate.*M = 4"),
        (lambda: layers.MatchedBeamformer(2)(np.ones((2, 1, 3))), "num_streams must be at most"),
        (lambda: layers.SecrecyRate(100, max_leakage=1), "max_leakage.*got 1"),
        (lambda: fs.secrecy_rate([1, 2], [1, 2, 3]), "snr_bob.*snr_eve"),
    ],
    ids=lambda x: x[:20] if isinstance(x, str) else "",
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("kind", ["steered", "own"])
def test_symbols_are_the_same_in_a_graph(kind):
    receiver = layers.MMSEEavesdropper(beamformer=BEAMFORMERS[kind][0]())
    y, h, h_bob = (xp.Context("single").complex(normal(6, *s)) for s in ((3, 2), (2, 4), (1, 4)))
    compiled = xp.compiled(lambda *signals: receiver(*signals, 0.5, 0.1))(y, h, h_bob)
    np.testing.assert_allclose(array(compiled[0]), array(receiver(y, h, h_bob, 0.5, 0.1)[0]), 1e-3)


def test_a_model_with_beams_survives_saving(tmp_path):
    h_eve, h_bob = (keras.Input(shape, dtype="complex64") for shape in ((2, 4), (1, 4)))
    steered = layers.SteeredBeamformer(COVARIANCE, 3)
    sinr = layers.MMSEEavesdropper(beamformer=steered).sinr(h_eve, h_bob, 0.5, 0.1)
    model, h = (
        keras.Model([h_eve, h_bob], [sinr, *steered(h_bob)]),
        [normal(5, 2, 4), normal(5, 1, 4)],
    )
    model.save(tmp_path / "model.keras")
    for a, b in zip(model(h), keras.saving.load_model(tmp_path / "model.keras")(h), strict=True):
        np.testing.assert_allclose(array(a), array(b), atol=1e-6)


def test_the_secrecy_outage_is_the_published_one():
    """0.2459688, from klb2/bounds-secrecy-outage: one antenna each, 10 dB and 0 dB, R = 1."""
    link = make_link(num_tx_ant=1)
    h_bob, h_eve = layers.WiretapChannel(link)(400_000)
    rate = layers.SecrecyRate()(h_bob, h_eve, layers.MatchedBeamformer()(h_bob), 1.0, 0.1, 1.0)
    assert stats.binomtest(int(np.sum(array(rate) < 1)), 400_000, 0.2459688).pvalue > LEVEL
    snrs = 10 * np.abs(array(h_bob)[:, 0, 0]) ** 2, np.abs(array(h_eve)[:, 0, 0]) ** 2
    np.testing.assert_allclose(array(rate), fs.secrecy_rate(*snrs), atol=1e-5)


@pytest.mark.parametrize("streams", [1, 2, 3])
@pytest.mark.parametrize("lead", [((6,), (6,)), ((6, 2), (6, 3, 2))], ids=["flat", "Eves on OFDM"])
def test_the_secrecy_rate_is_that_of_the_eigenvalues(streams, lead):
    h_bob, h_eve = normal(*lead[0], 3, 4), normal(*lead[1], 2, 4, seed=1)
    beams = normal(*lead[0], 4, streams, seed=2), 5 * normal(*lead[0], 4, 2, seed=3)
    phi, limits = np.linspace(0.2, 1, 6), stats.norm.isf([1e-3, 0.05])

    def terms(h, no):
        """C and √(V/n) as [B, K]."""
        h = h.reshape(6, -1, *(lead[0][1:] or [1]), *h.shape[-2:])
        mine = [x.reshape(6, 1, -1, *x.shape[-2:]) for x in beams]
        g, covariance = oracles.received(h, mine, phi.reshape(6, 1, 1, 1, 1), no)
        modes = np.linalg.eigvalsh(oracles.adjoint(g) @ np.linalg.solve(covariance, g))
        variance = (1 - (1 + modes) ** -2).sum(-1).mean(-1) / np.log(2) ** 2
        return np.log2(1 + modes).sum(-1).mean(-1), np.sqrt(variance / 100)

    (bob, bob_unit), (eves, eve_unit) = terms(h_bob, 0.1), terms(h_eve, 0.5)
    expected = (bob - limits[0] * bob_unit - eves - limits[1] * eve_unit).min(axis=1)
    found = layers.SecrecyRate(100, 1e-3, 0.05, **DOUBLE)(h_bob, h_eve, beams, phi, 0.1, 0.5)
    np.testing.assert_allclose(array(found), expected, rtol=1e-8)


def test_the_short_packet_rate_meets_both_limits():
    rate = fs.secrecy_rate(30.0, 2.0, 300, 1e-3, 0.02)
    redundancy = optimize.brentq(lambda r: oracles.success(2.0, 300, r) - 0.02, 0, 9)
    assert 1 - oracles.success(30.0, 300, rate + redundancy) == pytest.approx(1e-3, rel=1e-6)


def test_climbing_the_gradient_reaches_the_published_secrecy_capacity():
    """1.0355 bit by a grid search, for the example of klb2/secrecy-capacity-calculation."""
    h_bob, h_eve = [[[0.77, -0.3], [-0.32, -0.64]]], [[[0.54, -0.11], [-0.93, -1.71]]]
    layer = layers.SecrecyRate(**DOUBLE)

    def rate(signal):
        return layer(h_bob, h_eve, (signal, None), 1.0, 0.1, 0.1)

    def loss(entries):
        signal = xp.Context("double").complex(entries.reshape(1, 2, 2))
        return -array(rate(signal))[0], -gradients(rate, signal)[0].real.ravel()

    best = optimize.minimize(loss, [1.0, 0, 0, 1], jac=True)
    assert -best.fun == pytest.approx(1.0355, abs=5e-4)


def test_rates_for_other_beams_get_a_warning_and_those_for_the_same_get_none():
    link, steered = make_link(max_leakage=0.1), layers.SteeredBeamformer(COVARIANCE, 3)
    channel, h, x = layers.WiretapChannel(link), normal(5, 1, 4), np.ones((5, 2))
    design = layers.calibrate(link, channel, num_blocks=1000, beamformer=steered, progress=False)

    def send(precoder, design=design):
        return precoder(x, h, layers.SecrecyOptimizer(link, design=design)(h).power_fraction)

    with warnings.catch_warnings(action="error"):
        send(layers.ANPrecoder(design=design))
        send(layers.ANPrecoder(beamformer=design.beamformer))
        send(layers.ANPrecoder(beamformer=lambda h: oracles.steered(h, COVARIANCE, 3)))
        send(layers.ANPrecoder(beamformer=fs.optimize(link).beamformer), None)
    for wrong in (
        lambda: send(layers.ANPrecoder()),
        xp.compiled(lambda: send(layers.ANPrecoder())),
        lambda: send(layers.ANPrecoder(beamformer=layers.SteeredBeamformer(COVARIANCE, 1))),
        lambda: send(layers.ANPrecoder(beamformer=steered), None),
    ):
        with pytest.warns(UserWarning, match="ANPrecoder has another beamformer.*design=design"):
            wrong()
