"""A trainable channel has one copy of each weight, whoever trains, moves or saves it."""

import copy

import keras
import numpy as np
import pytest
from support import array, make_link

from finsec_sionna import layers
from finsec_sionna.backend.active import xp

LINK = make_link()
IS_TORCH = xp.NAME == "torch"


@keras.saving.register_keras_serializable("tests")
class Gain(xp.torch.nn.Module if IS_TORCH else xp.tf.Module):
    """A module of the framework's own."""

    def __init__(self, dtype="float32", value=1.0):
        super().__init__()
        value = np.full(4, value, dtype)
        self.gain = (
            xp.torch.nn.Parameter(xp.torch.tensor(value)) if IS_TORCH else xp.tf.Variable(value)
        )

    def __call__(self, size):
        return xp.stack([self.gain[None]] * size)

    def get_config(self):
        return {"dtype": array(self.gain).dtype.name}

    @classmethod
    def from_config(cls, config):
        return cls(**config)


def descend(channel):
    """One step of 0.25 down the mean square of Bob's channel: from 1 to 0.875."""
    (weight,) = channel.trainable_weights
    if IS_TORCH:
        channel(1)[0].abs().square().mean().backward()
        gradient = weight.value.grad
    else:
        with xp.tf.GradientTape() as tape:
            loss = xp.tf.reduce_mean(abs(channel(1)[0]) ** 2)
        gradient = tape.gradient(loss, weight)
    weight.assign(array(weight.value) - 0.25 * array(gradient))


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
def test_a_weight_is_trained_saved_and_loaded(dtype, tmp_path):
    source = Gain(dtype)
    channel = layers.WiretapChannel(LINK, source, precision="double")
    descend(channel)
    assert array(source.gain).tolist() == [0.875] * 4
    third = np.full(4, 1 / 3 + (1j if "complex" in dtype else 0), dtype)
    channel.weights[0].assign(third)
    keras.saving.save_model(channel, tmp_path / "channel.keras")
    for same in (channel, keras.saving.load_model(tmp_path / "channel.keras")):
        assert array(same(1)[0]).ravel().tolist() == third.tolist()


def test_fit_trains_the_channel_itself():
    class Model(keras.Model):
        def __init__(self, channel):
            super().__init__()
            self.channel = channel

        def call(self, x):
            return x * xp.real(self.channel(1)[0][0])

    source = Gain()
    model = Model(layers.WiretapChannel(LINK, source))
    model.compile(keras.optimizers.SGD(1.0), "mse", jit_compile=False)
    model.fit(np.ones((1, 4)), np.full((1, 4), 3.0), epochs=2, verbose=0)
    assert array(source.gain) == pytest.approx(2.5)


def test_a_shared_source_has_one_weight_and_a_copy_has_its_own():
    source = Gain()
    channel = layers.WiretapChannel(LINK, source, source)
    clone = copy.deepcopy(channel)
    descend(clone)
    assert [array(c(1)[1]).real.mean() for c in (channel, clone)] == [1, 0.875]


def test_a_frozen_channel_keeps_its_weight_and_can_be_thawed():
    channel = layers.WiretapChannel(LINK, Gain(), trainable=False)
    assert [weight.trainable for weight in channel.weights] == [False]
    channel.trainable = True
    descend(channel)
    assert array(channel(1)[0]).real.mean() == 0.875


@pytest.mark.torch
def test_a_weight_follows_a_parameter_that_is_converted_or_replaced():
    source = Gain()
    channel = layers.WiretapChannel(LINK, source).double()
    (weight,) = channel.weights
    weight.assign(np.full(4, 1 / 3))
    assert (weight.dtype, array(source.gain)[0]) == ("float64", 1 / 3)
    source.load_state_dict(Gain("float64", 2).state_dict(), assign=True)
    assert weight.value is source.gain
    assert list(channel.state_dict()) == ["bob_channel.gain"]
