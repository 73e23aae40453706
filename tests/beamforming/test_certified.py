"""Designs with a user's own beamformer."""

from dataclasses import replace

import keras
import numpy as np
import oracles
import pytest
from fading import CODES, LOOSE, calibrate, channel_of, correlated, throughput_within_limits
from keras import ops
from sionna.phy import config
from sionna.phy.channel import GenerateFlatFadingChannel, KroneckerModel, exp_corr_mat
from support import array, python
from tapered import RegisteredTapered, Tapered

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.backend.active import xp


def in_numpy(h):
    return oracles.adjoint(h) * [[1], [0.9], [0.8], [0.7]], np.eye(4, 1)


def torch_module():
    class Module(xp.torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.taper = xp.torch.nn.Parameter(xp.torch.linspace(1, 0.7, 4)[:, None])

        def forward(self, h):
            return h.mH * self.taper, xp.torch.eye(4, 1)

    return Module()


OWN = [
    pytest.param(RegisteredTapered, id="registered"),
    pytest.param(Tapered, id="keras"),
    pytest.param(lambda: in_numpy, id="numpy"),
    pytest.param(torch_module, id="torch", marks=pytest.mark.torch),
]


@pytest.mark.parametrize("subcarriers", [(), (2,)], ids=["flat", "subcarriers"])
@pytest.mark.parametrize("make", OWN)
def test_your_own_beamformer_is_certified_and_its_noise_counts_against_bob(make, subcarriers):
    own, channel = make(), channel_of(LOOSE, correlated(0.5), subcarriers)
    design = calibrate(LOOSE, channel, own, num_blocks=4000)
    assert throughput_within_limits(design, channel, 20_000) > 1
    h_bob = oracles.complex_normal(np.random.default_rng(0), 9, *subcarriers, 1, 4)
    beams = own(h_bob if own is in_numpy else xp.Context("single").complex(h_bob))
    beams = [x if isinstance(x, np.ndarray) else array(x) for x in beams]
    g, covariance = oracles.received(h_bob, beams, 0.6, 0.1)
    found = layers.LegitimateReceiver(design=design).sinr(h_bob, h_bob, 0.6, 0.1)
    np.testing.assert_allclose(array(found), (abs(g) ** 2 / covariance.real)[..., 0, 0], rtol=1e-4)


@pytest.mark.parametrize("make", [each for each in OWN if each.id != "numpy"])
def test_a_design_keeps_the_weights_that_it_was_certified_with(make):
    own, channel = make(), layers.WiretapChannel(LOOSE)
    design, h_bob = calibrate(LOOSE, channel, own, num_blocks=1000), channel(5)[0]
    before = array(design.beamformer(h_bob).signal)
    if hasattr(own, "set_weights"):
        own.set_weights([np.arange(1.0, 5)[:, None]])
    else:
        own.taper.data[0] = 5
    np.testing.assert_array_equal(array(design.beamformer(h_bob).signal), before)
    phi = layers.SecrecyOptimizer(LOOSE, design=design)(h_bob).power_fraction
    with pytest.warns(UserWarning, match="another beamformer"):
        layers.ANPrecoder(beamformer=own)(np.ones((5, 1)), h_bob, phi)


def test_a_function_that_changes_afterwards_is_refused():
    taper, channel = np.ones((4, 1)), layers.WiretapChannel(LOOSE)
    design = calibrate(
        LOOSE, channel, lambda h: (oracles.adjoint(h) * taper, None), num_blocks=1000
    )
    model = layers.SecureLink(LOOSE, channel=channel, design=design)
    taper[0] = 1.1
    for use in (
        lambda: model(5),
        lambda: design.beamformer,
        lambda: layers.SecrecyOptimizer(LOOSE, design=design),
    ):
        with pytest.raises(ValueError, match=r"beamformer has changed.*calibrate again"):
            use()


@pytest.mark.slow
@pytest.mark.parametrize("make", [lambda: "steered", RegisteredTapered], ids=["steered", "own"])
def test_a_design_is_saved_with_its_beams(make, tmp_path):
    fading = GenerateFlatFadingChannel(4, 1, KroneckerModel(r_tx=exp_corr_mat(0.9, 4)))
    channel = layers.WiretapChannel(LOOSE, fading, fading)
    design = calibrate(LOOSE, channel, make(), num_blocks=2000)
    design.save(tmp_path / "design.json")
    model, runs = layers.SecureLink(LOOSE, channel=channel, design=design), []
    keras.saving.save_model(model, tmp_path / "link.keras")
    keras.saving.save_model(layers.LegitimateReceiver(design=design), tmp_path / "bob.keras")
    loaded = fs.load_design(tmp_path / "design.json")
    assert "give design= to the precoder" in str(loaded)
    for each in (
        model,
        xp.compiled(lambda size: model(50)),
        keras.saving.load_model(tmp_path / "link.keras"),
        layers.SecureLink(LOOSE, channel=channel, design=loaded),
    ):
        config.seed = 2
        runs.append(each(50))
    for run in runs[1:]:
        np.testing.assert_allclose(array(run.sinr_bob), array(runs[0].sinr_bob), rtol=1e-4)
    h = channel(5)[0]
    receivers = (
        keras.saving.load_model(tmp_path / "bob.keras"),
        layers.LegitimateReceiver(design=design),
    )
    np.testing.assert_allclose(*(array(bob.sinr(h, h, 0.5, 0.1)) for bob in receivers), rtol=1e-5)


@keras.saving.register_keras_serializable("tests")
class WithoutBuild(keras.layers.Layer):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.taper = keras.layers.Dense(4, "sigmoid")

    def call(self, h):
        return ops.swapaxes(ops.conj(h) * ops.cast(self.taper(ops.abs(h)), h.dtype), -1, -2), None


@pytest.mark.filterwarnings("error::UserWarning:keras")
def test_a_network_is_saved_with_its_weights_and_opens_in_another_process(tmp_path):
    network, path = WithoutBuild(), tmp_path / "design.json"
    design = calibrate(LOOSE, layers.WiretapChannel(LOOSE), network, num_blocks=1000)
    design.save(path)
    h = layers.WiretapChannel(LOOSE)(5)[0]
    signal = array(network(h)[0])
    signal = signal / np.linalg.norm(signal, axis=-2, keepdims=True)
    np.testing.assert_allclose(array(fs.load_design(path).beamformer(h).signal), signal, atol=1e-5)
    code = "import sys, finsec_sionna as fs; print(fs.load_design(sys.argv[1]))"
    assert python(code, path).strip() == str(design)


def test_a_beamformer_that_keras_does_not_know_is_not_saved(tmp_path):
    design = calibrate(LOOSE, layers.WiretapChannel(LOOSE), in_numpy, num_blocks=1000)
    with pytest.raises(ValueError, match=r"beamformer.*register_keras_serializable"):
        design.save(tmp_path / "design.json")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("beamformer", "subcarriers"), [("steered", ()), ("steered", (2,)), (in_numpy, ())]
)
@pytest.mark.slow
@pytest.mark.torch
def test_real_bits_arrive_on_any_beams(beamformer, subcarriers):
    link = replace(LOOSE, num_eve_ant=2, snr_eve_db=-5)
    channel = channel_of(link, correlated(0.8), subcarriers)
    design = calibrate(link, channel, beamformer, num_blocks=4000, **CODES)
    assert not isinstance(design.beamformer, layers.MatchedBeamformer)
    out = layers.CodedLink(link, channel=channel, design=design)(2000)
    assert out.throughput.mean == pytest.approx(design.throughput, rel=0.1)
    assert out.mean_leakage.low < link.max_leakage
    assert array(out.bit_errors_eve).sum() > 0.35 * array(out.num_secret_bits).sum()
