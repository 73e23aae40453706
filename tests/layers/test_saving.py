import json

import keras
import numpy as np
import oracles
import pytest
from sionna.phy import config
from sionna.phy.channel import (
    FlatFadingChannel,
    GenerateFlatFadingChannel,
    KroneckerModel,
    RayleighBlockFading,
    exp_corr_mat,
)
from support import DATA, array, assert_mean, make_link, python, slow

from finsec_sionna import layers

LINK = make_link(num_eve_ant=2, snr_eve_db=np.inf, snr_bob_db=25, max_error=0.01)


def functional_model():
    """The layers that draw nothing, with no setting at its default."""
    y, h_eve, h_bob = (keras.Input(shape, dtype="complex128") for shape in ((3, 2), (2, 4), (1, 4)))
    bits, no = keras.Input((9,), dtype="float64"), keras.Input((), dtype="float64")
    double = {"precision": "double"}
    _, _, phi, rate, _ = layers.SecrecyOptimizer(LINK, "nonadaptive", **double)(h_bob)
    outputs = [
        *layers.MMSEEavesdropper(0.9, **double)(y, h_eve, h_bob, phi, no),
        layers.SecrecyOptimizer(LINK, **double)(h_bob).secrecy_rate,
        layers.DecodingSuccess(30, **double)(no, rate),
        layers.WiretapDecoder(layers.WiretapEncoder(5, 4, seed=7, **double), **double)(bits),
    ]
    return keras.Model([y, h_eve, h_bob, bits, no], outputs)


def fixed_inputs():
    rng = np.random.RandomState(1)  # this generator's stream is frozen
    values = [oracles.complex_normal(rng, 6, *shape) for shape in ((3, 2), (2, 4), (1, 4))]
    return [*values, rng.randint(0, 2, (6, 9)).astype(float), np.geomspace(1, 30, 6)]


@pytest.mark.slow
@pytest.mark.lowest
def test_a_keras_file_gives_the_same_output_in_a_new_process(tmp_path):
    correlated = GenerateFlatFadingChannel(4, 1, KroneckerModel(exp_corr_mat(0.5 + 0.3j, 4)))
    channel = layers.WiretapChannel(LINK, correlated, RayleighBlockFading(1, 2, 1, 4))
    model = layers.SecureLink(LINK, "nonadaptive", channel, precision="double")
    keras.saving.save_model(model, tmp_path / "link.keras")
    code = """
import sys
from finsec_sionna import layers
import keras
from sionna.phy import config
model = keras.saving.load_model(sys.argv[1])
config.seed = 5
print(model(20).sinr_eve.numpy().tolist())
"""
    config.seed = 5
    assert array(model(20).sinr_eve).tolist() == json.loads(python(code, tmp_path / "link.keras"))


def test_a_functional_model_survives_saving(tmp_path):
    model = functional_model()
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    for a, b in zip(model(fixed_inputs()), loaded(fixed_inputs()), strict=True):
        np.testing.assert_array_equal(array(a), array(b))


def test_format_1_opens_and_both_back_ends_agree_within_rounding():
    """The file and its outputs were written on TensorFlow."""
    model = keras.saving.load_model(DATA / "format-1" / "model.keras")
    with np.load(DATA / "format-1" / "model-outputs.npz") as stored:
        for output, expected in zip(model(fixed_inputs()), stored.values(), strict=True):
            np.testing.assert_allclose(array(output), expected, rtol=1e-7, atol=1e-12)


def test_the_link_models_of_format_1_open_with_their_channel_and_their_design():
    with pytest.warns(UserWarning, match="independent Rayleigh"):
        secure = keras.saving.load_model(DATA / "format-1" / "secure-link.keras")
    h_bob = array(secure._channel(20_000)[0])[:, 0]
    assert_mean((h_bob[:, 0] * h_bob[:, 1].conj()).real, 0.5)
    coded = keras.saving.load_model(DATA / "format-1" / "coded-link.keras")
    design = coded.design
    assert (
        design.throughput,
        design.threshold,
        design.leakage,
        len(design.codes),
    ) == pytest.approx((1.11795443564, 0.41772088577, 0.04886151917, 20))
    assert coded.get_config()["seed"] == 3


@pytest.mark.parametrize("name", ["calibrated", slow("calibrated-polar")])
@pytest.mark.parametrize("folder", ["format-2", "format-3", "format-4", "format-5"])
def test_a_calibrated_link_opens_with_its_samples_and_its_certificate(folder, name):
    model = keras.saving.load_model(DATA / folder / f"{name}.keras")
    design, out = model.design, model(1000)
    assert (design.num_blocks, design.confidence, design.leakage_high) == (1000, 0.9, 0.1)
    with np.load(DATA / folder / "outputs.npz") as stored:
        allocation = layers.SecrecyOptimizer(design.link, design=design)(stored["h_bob"])
        np.testing.assert_allclose([array(x) for x in allocation], stored[name], rtol=1e-5)
        if folder != "format-2":
            allocation = layers.load_design(DATA / folder / f"{name}.json").allocate(
                stored["h_bob"]
            )
            np.testing.assert_allclose(allocation, stored[name], rtol=1e-5)
    assert 0.03 < array(out.leakage)[array(out.allocation.transmit)].mean() < 0.12


def test_a_calibrated_link_on_subcarriers_survives_saving(tmp_path):
    link = make_link(num_eves=2, max_leakage=0.1)
    options = {"csi_error": 0.02, "frequencies": [0, 1e6]}
    channel = layers.WiretapChannel(link, FlatFadingChannel(4, 1), **options)
    design = layers.calibrate(link, channel, num_blocks=2000, progress=False)
    model, runs = layers.SecureLink(link, channel=channel, design=design), []
    json.dumps(model.get_config(), allow_nan=False)
    keras.saving.save_model(model, tmp_path / "link.keras")
    for layer in (model, keras.saving.load_model(tmp_path / "link.keras")):
        config.seed = 2
        runs.append(array(layer(50).leakage))
    np.testing.assert_array_equal(*runs)


@pytest.mark.parametrize(
    ("make", "setting"),
    [
        (lambda: layers.ANPrecoder(0.3, name="mine"), {"signal_share": 0.3, "name": "mine"}),
        (
            lambda: layers.LegitimateReceiver(0.4, precision="double"),
            {"signal_share": 0.4, "precision": "double"},
        ),
        (lambda: layers.WiretapEncoder(3, 2, seed=9), {"num_random_bits": 2, "seed": 9}),
        (lambda: layers.SecureLink(LINK, "nonadaptive"), {"scheme": "nonadaptive"}),
    ],
)
def test_a_config_is_strict_json_and_rebuilds_the_layer(make, setting):
    layer = make()
    stored = json.loads(json.dumps(layer.get_config(), allow_nan=False))
    assert setting.items() <= stored.items()
    assert type(layer).from_config(stored).get_config() == layer.get_config()


def test_what_cannot_be_stored_or_read_is_refused():
    with pytest.raises(ValueError, match="to be saved, eve_channel"):
        layers.WiretapChannel(LINK, eve_channel=lambda size: np.ones((size, 2, 4))).get_config()
    with pytest.raises(ValueError, match=r"format_version.*got 6"):
        layers.ANPrecoder.from_config(layers.ANPrecoder().get_config() | {"format_version": 6})
