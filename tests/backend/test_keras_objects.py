"""A stored configuration rebuilds what is registered, and makes nothing else run."""

import json
import sys

import keras
import pytest

from finsec_sionna import layers
from finsec_sionna.backend.keras_objects import from_keras_config
from finsec_sionna.beamforming.certified import CertifiedBeamformer
from finsec_sionna.beamforming.checked import probes
from finsec_sionna.common.records import to_data

FOREIGN = {"module": "planted", "class_name": "Thing", "config": {}, "registered_name": "Thing"}


def keras_layer(name, **config):
    return {"module": "keras.layers", "class_name": name, "config": config, "registered_name": None}


@pytest.mark.parametrize(
    "config",
    [
        FOREIGN,
        {"module": "planted", "class_name": "function", "config": "thing"},
        {"module": "planted", "class_name": "Dense", "config": {"units": 1}},
        {"module": "builtins", "class_name": "function", "config": "eval"},
        {"module": "keras.utils", "class_name": "function", "config": "get_file"},
        keras_layer("Dense", units=1, kernel_initializer=FOREIGN),
        keras_layer("Lambda", function={"class_name": "__lambda__", "config": {"code": ""}}),
        keras_layer("TorchModuleWrapper", module=""),
        keras_layer("StringLookup", vocabulary="words.txt"),
    ],
)
def test_what_is_not_registered_is_refused_by_every_route(config, tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("Thing = thing = None")
    monkeypatch.syspath_prepend(tmp_path)
    (probe,) = probes([1, 4])
    stored = CertifiedBeamformer(json.dumps(config), (), "single", probe, probe)
    channel = {"format_version": 3, "bob_channel": {"kind": "keras", "object": config}}
    for load in (
        stored.check_unchanged,
        lambda: layers.ANPrecoder.from_config({"format_version": 3, "beamformer": config}),
        lambda: layers.WiretapChannel.from_config(channel),
    ):
        with pytest.raises(ValueError, match="must be registered with Keras"):
            load()
    assert "planted" not in sys.modules


def test_a_model_of_keras_own_parts_is_rebuilt():
    x = keras.Input((3,))
    y = keras.layers.Dense(2, "relu", kernel_regularizer="l2")(x)
    model = keras.Model(x, keras.Sequential([keras.layers.Dense(5)])(keras.ops.abs(y) + 1))
    config = json.loads(json.dumps(keras.saving.serialize_keras_object(model)))
    assert from_keras_config(config).count_params() == model.count_params() == 23


def test_a_registered_beamformer_with_too_short_a_config_is_told_so():
    @keras.saving.register_keras_serializable("tests")
    class Tilted(keras.layers.Layer):
        def __init__(self, tilt=0.0):
            super().__init__()
            self.tilt = tilt

        def get_config(self):
            return {}

        def call(self, h):
            return keras.ops.conj(keras.ops.swapaxes(h, -1, -2)) + self.tilt, None

    with pytest.raises(ValueError, match="let get_config return all of its arguments"):
        to_data(CertifiedBeamformer.of(Tilted(0.3), *probes([1, 4]), "single"))
