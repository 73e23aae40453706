"""The layers with several antennas and streams at Bob."""

from dataclasses import replace

import keras
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from sionna.phy import config, mimo, ofdm
from sionna.phy.channel import ApplyOFDMChannel
from support import SCHEMES, array, assert_mean, assert_within_limits, gradients, make_link

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.backend.active import xp

COVARIANCE = 0.8 ** np.abs(np.arange(4) - np.arange(4)[:, None])
LINK = make_link(num_bob_ant=2, num_eve_ant=2, num_streams=2, blocklength=24, max_leakage=0.1)


def draw(*shape, seed=1):
    """Exact in single precision."""
    return oracles.complex_normal(np.random.default_rng(seed), *shape).astype("c8").astype(complex)


def tensor(values):
    return xp.Context(config.precision).complex(values)


def svd_beams(h, streams):
    v = oracles.adjoint(np.linalg.svd(h)[2])
    return v[..., :streams], v[..., streams:] if streams < h.shape[-1] else None


def square(x):
    return x @ oracles.adjoint(x)


@given(st.integers(1, 6), st.integers(1, 6), st.integers(1, 6), st.integers(-6, 6))
def test_matched_beams_are_the_strongest_singular_vectors(nb, m, streams, exponent):
    h, streams = draw(3, nb, m) * 10.0**exponent, min(streams, nb, m)
    signal, noise = layers.MatchedBeamformer(streams, precision="double")(h)
    theirs, rest = svd_beams(h, streams)
    overlap = np.abs(oracles.adjoint(theirs) @ array(signal))
    np.testing.assert_allclose(overlap, np.eye(streams) / streams**0.5 + 0 * overlap, atol=1e-7)
    assert (noise is None) == (rest is None)
    if rest is not None:
        np.testing.assert_allclose(square(array(noise)), square(oracles.unit(rest)), atol=1e-7)
    phases = np.angle(np.diagonal(h @ array(signal), axis1=1, axis2=2))
    np.testing.assert_allclose(phases, 0, atol=1e-6)


@pytest.mark.parametrize("nb", [2, 3])
def test_a_channel_of_too_low_a_rank_still_gets_beams_of_unit_norm(nb):
    h = np.stack([np.zeros((nb, 4)), draw(nb, 1) * draw(1, 4), np.eye(nb, 4)])
    for layer in (layers.MatchedBeamformer(2), layers.SteeredBeamformer(COVARIANCE, 3, 2)):
        signal, noise = map(array, layer(h))
        np.testing.assert_allclose(
            np.linalg.norm([noise, np.tile(signal, 2) / 2**0.5], axis=(2, 3)), 1, atol=1e-5
        )
        np.testing.assert_allclose((h @ noise)[1], 0, atol=1e-5)


@pytest.mark.parametrize("snr_db", [0, 80])
@pytest.mark.parametrize(
    ("streams", "me"), [(2, 1), (2, 2), (2, 3), (3, 2), (3, 3), (3, 6), (4, 4)]
)
def test_eves_modes_add_up_to_the_log_determinant(streams, me, snr_db):
    h_bob, h_eve, no = draw(300, streams, 4), draw(300, me, 4, seed=2), 10 ** (-snr_db / 10)
    expected = oracles.log_det_capacity(h_eve, svd_beams(h_bob, streams), 0.5, no)
    eve = layers.MMSEEavesdropper(beamformer=layers.MatchedBeamformer(streams))
    modes = array(eve.sinr(h_eve, h_bob, 0.5, no))
    assert np.all(np.diff(modes) <= 0)
    np.testing.assert_allclose(np.log2(1 + modes).sum(axis=1), expected, atol=2e-3)
    rate = layers.SecrecyRate()(0 * h_bob, h_eve, svd_beams(h_bob, streams), 0.5, 1.0, no)
    np.testing.assert_allclose(-array(rate), expected, atol=2e-3)


@pytest.mark.parametrize(("nb", "me", "snr_eve_db"), [(2, 3, 60), (3, 1, 0), (2, 5, 10)])
def test_the_link_gives_both_receivers_their_log_determinants(nb, me, snr_eve_db):
    link = replace(LINK, num_bob_ant=nb, num_eve_ant=me, snr_eve_db=snr_eve_db)
    link, rows = (
        replace(link, max_leakage=1, power_fraction=0.5),
        (draw(400, nb, 4), draw(400, me, 4, seed=2)),
    )
    channel = layers.WiretapChannel(
        link, source=lambda size: [np.resize(h, (size, *h.shape[1:])) for h in rows]
    )
    design = layers.calibrate(link, channel, num_blocks=400, progress=False)
    model = layers.SecureLink(link, channel=channel, design=design)
    out = (xp.compiled(lambda: model(400)) if me == 3 else lambda: model(400))()
    on, beams = array(out.allocation.transmit), svd_beams(rows[0], 2)
    assert on.mean() > 0.9
    for sinr, h, no in zip(out[1:3], rows, (link.no_bob, link.no_eve), strict=True):
        expected = oracles.log_det_capacity(h, beams, 0.5, no)
        np.testing.assert_allclose(2 * np.log2(1 + array(sinr))[on], expected[on], atol=2e-3)


@pytest.mark.parametrize("streams", [1, 2, 3])
def test_the_receivers_are_sionnas_lmmse_equalizer_and_the_power_is_one(streams):
    config.precision = "double"
    link, beamformer = (
        make_link(num_bob_ant=3, num_eve_ant=2),
        layers.SteeredBeamformer(COVARIANCE, 1, streams),
    )
    h_bob, h_eve, x = draw(4, 3, 4), draw(4, 2, 4, seed=2), draw(4, 3000, streams, seed=3)
    estimate, x = h_bob + 0.2 * draw(4, 3, 4, seed=4), x if streams > 1 else x[..., 0]
    sent = layers.ANPrecoder(beamformer=beamformer)(x, estimate, 0.6)
    assert_mean(np.sum(np.abs(array(sent)) ** 2, axis=-1), 1)
    heard = layers.WiretapChannel(link).propagate(sent, h_bob, h_eve, 0.1, 0.1)
    kinds = layers.LegitimateReceiver, layers.MMSEEavesdropper
    for kind, y, h in zip(kinds, heard, (h_bob, h_eve), strict=True):
        x_hat, no_eff = map(array, kind(beamformer=beamformer)(y, h, estimate, 0.6, 0.1))
        g, covariance = oracles.received(h, tuple(map(array, beamformer(estimate))), 0.6, 0.1)
        theirs = mimo.lmmse_equalizer(y[:, 0], tensor(g), tensor(covariance))
        for ours, expected in zip((x_hat, no_eff), theirs, strict=True):
            np.testing.assert_allclose(ours[:, 0].reshape(4, -1), array(expected), rtol=1e-6)
        assert_mean((np.abs(x_hat - x) ** 2 / no_eff).reshape(12_000, -1).mean(axis=1), 1)


def test_a_missing_axis_is_not_taken_for_bobs_antennas():
    with pytest.raises(ValueError, match=r"h_bob must have shape \[B, Nb, M\].*got \[5, 4\]"):
        layers.MMSEEavesdropper().sinr(np.ones((5, 2, 4)), np.ones((5, 4)), 0.5, 1)
    with pytest.raises(ValueError, match=r"same batch axes.*beamformer with S streams"):
        layers.ANPrecoder()(np.ones((5, 7, 2)), np.ones((5, 2, 4)), 0.5)
    with pytest.raises(ValueError, match=r"num_streams = 2; make a design with layers.calibrate"):
        layers.SecureLink(LINK)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_exact_design_runs_on_bobs_strongest_beam(scheme):
    link = make_link(num_tx_ant=3, num_bob_ant=4, num_eve_ant=2, max_leakage=0.05)
    out = layers.SecureLink(link, scheme)(50_000)
    assert_mean(
        array(out.allocation.secrecy_rate * out.success), fs.optimize(link, scheme).throughput
    )
    assert_mean(array(out.leakage)[array(out.allocation.transmit)], 0.05)
    h, no_bob = draw(200, 4, 3), np.geomspace(0.01, 1, 200)
    allocation = map(array, layers.SecrecyOptimizer(link, scheme)(h, no_bob))
    assert_within_limits(link, np.linalg.norm(h, 2, axis=(1, 2)) ** 2, allocation, no_bob)


def test_importance_sampling_confirms_a_rare_leakage():
    link = make_link(num_bob_ant=3, snr_bob_db=20, max_leakage=1e-9)
    out = layers.ImportanceLink(link)(20_000)
    assert out.mean_leakage.mean == pytest.approx(1e-9, rel=0.05)
    assert out.throughput.mean == pytest.approx(fs.optimize(link).throughput, rel=0.005)


@pytest.mark.slow
@pytest.mark.torch
def test_the_exact_coded_design_predicts_what_bob_decodes():
    link = make_link(num_bob_ant=2, blocklength=24, max_leakage=0.1)
    model = layers.CodedLink(link, "nonadaptive", decoder="layered", progress=False)
    assert model(500).throughput.mean == pytest.approx(model.design.throughput, rel=0.08)


def test_training_reaches_the_secrecy_capacity():
    """The value is from klb2/secrecy-capacity-calculation, refined by a grid search."""
    config.precision = "double"
    h_bob, h_eve = [[[0.77, -0.3], [-0.32, -0.64]]], [[[0.54, -0.11], [-0.93, -1.71]]]

    def rate(signal):
        return layers.SecrecyRate()(h_bob, h_eve, (signal, None), 1.0, 0.1, 0.1)

    def loss(x):
        signal = tensor(x.view(complex).reshape(1, 2, 2))
        return -array(rate(signal))[0], -gradients(rate, signal)[0].ravel().view(float)

    found = optimize.minimize(loss, np.eye(2, dtype=complex).ravel().view(float), jac=True)
    assert -found.fun == pytest.approx(1.0355, abs=1e-4)


@pytest.mark.parametrize("streams", [2, 3])
def test_gradients_are_finite_where_eigenvalues_coincide(streams):
    def rate(h_bob, h_eve):
        beams = layers.MatchedBeamformer(streams)(h_bob)
        return layers.SecrecyRate(100, 0.1, 0.1)(h_bob, h_eve, beams, 0.5, 0.1, 1.0)

    h = np.eye(streams, 4) * np.array([1, 1, 0])[:, None, None]
    slopes = gradients(rate, tensor(h), tensor(h[[0, 2, 1], :2]))
    assert np.isfinite(np.concatenate(slopes, 1)).all()
    assert np.abs(slopes[0][0]).max() > 0.1


@pytest.mark.slow
@pytest.mark.tensorflow
@pytest.mark.parametrize("nb", [2, 3])
def test_a_compiled_link_agrees_with_the_eager_one_and_is_saved(nb, tmp_path):
    link = replace(LINK, num_bob_ant=nb, num_streams=nb)
    channel = layers.WiretapChannel(link)
    design = layers.calibrate(link, channel, num_blocks=4000, progress=False)
    keras.saving.save_model(
        layers.SecureLink(link, channel=channel, design=design), tmp_path / "a.keras"
    )
    model = keras.saving.load_model(tmp_path / "a.keras")
    compiled = xp.compiled(lambda: model(4000), jit=True)
    ours, eager = (
        array(out.leakage + out.allocation.secrecy_rate * out.success)
        for out in (compiled(), model(4000))
    )
    assert_mean(ours - eager, 0)


def ofdm_errors(beamformer):
    """Bob's squared errors behind Sionna's receiver. Each stream has half the pilots."""
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [0]}
    grid = ofdm.ResourceGrid(3, 32, 30e3, num_streams_per_tx=2, **pilots)
    delays = np.exp(-2j * np.pi * np.outer([0, 0.3, 0.6], np.arange(32)) / 64)
    h = tensor((draw(200, 1, 2, 1, 4, 1, 3) @ delays) * np.ones((3, 1)) / 3**0.5)
    x = 1j ** (0.5 + np.random.default_rng(1).integers(4, size=(200, 1, 2, 64)))
    precoder = layers.OFDMANPrecoder(grid, beamformer=beamformer)
    if beamformer is None:
        precoder = layers.OFDMANPrecoder.from_config(precoder.get_config())
    sent, no = (
        precoder(ofdm.ResourceGridMapper(grid)(tensor(x)), h, 0.5),
        xp.Context("single").real(1e-4),
    )
    y = ApplyOFDMChannel()(sent, h, no)
    h_hat, variance = ofdm.LSChannelEstimator(grid, interpolation_type="lin")(y, no)
    streams = mimo.StreamManagement(np.ones((1, 1), int), 2)
    x_hat, _ = ofdm.LMMSEEqualizer(grid, streams)(y, h_hat, variance, no)
    return np.abs(array(x_hat) - x) ** 2


def test_sionnas_receiver_interpolates_two_streams_between_their_pilots():
    def any_phase(h):
        signal, noise = svd_beams(np.asarray(h), 2)
        return signal * np.exp(100j * np.abs(np.asarray(h)[..., :1, :2])), noise

    assert ofdm_errors(None).mean() < 0.005
    assert np.mean(ofdm_errors(any_phase) > 0.1) > 0.2


def test_a_grid_and_its_beams_must_have_the_same_streams():
    grid = ofdm.ResourceGrid(1, 4, 30e3, num_streams_per_tx=2)
    x, h = np.ones((5, 1, 2, 1, 4)), draw(5, 1, 2, 1, 4, 1, 4)
    with pytest.raises(ValueError, match=r"the 2 stream\(s\) of resource_grid, got 1"):
        layers.OFDMANPrecoder(grid, beamformer=layers.MatchedBeamformer())(x, h, 0.5)
    with pytest.raises(ValueError, match="num_rx_ant of h must be at least num_bob_ant = 3, got 2"):
        layers.OFDMANPrecoder(grid, num_bob_ant=3)(x, h, 0.5)
