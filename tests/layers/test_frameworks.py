"""The layers inside Sionna, TensorFlow and PyTorch."""

import keras
import numpy as np
import oracles
import pytest
from sionna.phy import Block, config
from sionna.phy.utils import sim_ber
from support import array, assert_mean, gradients, make_link, python, slow_also_on_lowest, slow_once

from finsec_sionna import layers
from finsec_sionna.backend.active import xp

LINK = make_link(num_eve_ant=2)


class EveryLayer(Block):
    """Uncoded BPSK through all the layers; returns the secret bits and Bob's estimate."""

    def __init__(self):
        super().__init__()
        self.context = xp.Context(self.precision)
        self.hide = layers.WiretapEncoder(6, 4)
        self.reveal = layers.WiretapDecoder(self.hide)
        self.channel, self.optimize = layers.WiretapChannel(LINK), layers.SecrecyOptimizer(LINK)
        self.precode, self.decodes = layers.ANPrecoder(), layers.DecodingSuccess(200)
        self.bob, self.eve = layers.LegitimateReceiver(), layers.MMSEEavesdropper()

    def everything(self, batch_size, ebno_db):
        no, secret = 10 ** (-ebno_db / 10), self.context.bits([batch_size, 6])
        h_bob, h_eve = self.channel(batch_size)
        on, _, phi, _, redundancy = self.optimize(h_bob, no)
        sent = self.precode(2 * self.hide(secret) - 1, h_bob, phi, on)
        y_bob, y_eve = self.channel.propagate(sent, h_bob, h_eve, no)
        x_hat, _ = self.bob(y_bob, h_bob, h_bob, phi, no)
        x_eve, no_eff = self.eve(y_eve, h_eve, h_bob, phi, LINK.no_eve)
        leakage = self.decodes(1 / no_eff[:, 0], redundancy)
        return secret, self.reveal(xp.cast(xp.real(x_hat) > 0, secret)), leakage, sent, x_hat, x_eve

    def call(self, batch_size, ebno_db):
        return self.everything(batch_size, ebno_db)[:2]


@pytest.mark.parametrize(
    ("precision", "real", "complex_"),
    [("single", "float32", "complex64"), ("double", "float64", "complex128")],
)
def test_layers_follow_the_precision_and_seed_of_sionna(precision, real, complex_):
    config.precision = precision
    model = EveryLayer()
    config.precision = "single"  # a layer keeps what it was made with
    runs = []
    for config.seed in (1, 1, 2):
        runs.append([array(x) for x in model.everything(50, 20.0)])
    assert [x.dtype.name for x in runs[0]] == [real] * 3 + [complex_] * 3
    assert all(np.array_equal(a, b) for a, b in zip(runs[0], runs[1], strict=True))
    assert not np.array_equal(runs[0][3], runs[2][3])


@pytest.mark.slow
def test_the_packet_layers_follow_the_precision_and_seed_of_sionna():
    """They stand apart from `EveryLayer`, since their graph has a loop over each code's blocks."""
    link, config.precision = make_link(blocklength=24), "double"
    design = layers.CodedLink(link, "nonadaptive", "polar", num_trials=64, progress=False).design
    encode, optimize = layers.PacketEncoder(design), layers.SecrecyOptimizer(link, design=design)
    decode, bits, runs = layers.PacketDecoder(encode), np.eye(5, encode.k), []
    config.precision = "single"
    for config.seed in (1, 1, 2):
        symbols, header = encode(bits, *optimize.with_code(np.ones((5, 1, 4))))
        runs.append(array(symbols))
    bits_hat = array(decode(symbols, 0.1, header))
    assert (runs[0].dtype.name, bits_hat.dtype.name) == ("complex128", "float64")
    assert np.array_equal(bits_hat, bits)
    assert [np.array_equal(runs[0], run) for run in runs[1:]] == [True, False]


def test_double_stays_double_for_python_numbers():
    success = layers.DecodingSuccess(200, precision="double")(3.1, 1.9)
    assert array(success) == pytest.approx(oracles.success(3.1, 200, 1.9), rel=1e-14)
    sinr = layers.MMSEEavesdropper(precision="double").sinr([[[1, 0]]], [[[1, 0]]], 0.9, 0.05)
    assert array(sinr) == pytest.approx(18, rel=1e-13)


def test_artificial_noise_is_no_copy_of_the_channel():
    h_bob, _ = layers.WiretapChannel(LINK)(5000)
    sent = array(
        layers.ANPrecoder()(np.zeros((5000, 1)), np.tile([[[1, 0, 0, 0]]], (5000, 1, 1)), 0)
    )
    assert_mean((sent.conj() * array(h_bob)).real[..., 1:], 0)


@pytest.mark.parametrize(
    "mode",
    [
        None,
        pytest.param("graph", marks=[pytest.mark.tensorflow, pytest.mark.slow, pytest.mark.lowest]),
        pytest.param("xla", marks=[pytest.mark.tensorflow, pytest.mark.slow, pytest.mark.lowest]),
    ],
)
def test_sim_ber_drives_every_layer(mode):
    options = {"graph_mode": mode} if mode else {}
    ber, _ = sim_ber(
        EveryLayer(), np.array([-30.0, 40.0]), 2000, 2, early_stop=False, verbose=False, **options
    )
    assert array(ber) == pytest.approx([0.5, 0], abs=0.015)


@pytest.mark.slow
@pytest.mark.lowest
@pytest.mark.tensorflow
@pytest.mark.parametrize("jit", [False, True])
def test_every_layer_compiles_without_a_trip_to_the_host(jit):
    run = xp.tf.function(EveryLayer().everything, jit_compile=jit)
    arguments = xp.tf.constant(20_000), xp.tf.constant(20.0)
    assert_mean(array(run(*arguments)[2]), 0.01)
    graph = str(run.get_concrete_function(*arguments).graph.as_graph_def())
    assert not any(
        op in graph for op in ("PyFunc", 'op: "While', 'op: "StatelessWhile', 'op: "Assert')
    )


@pytest.mark.tensorflow
@pytest.mark.parametrize(("me", "jit"), [slow_also_on_lowest(1, False), slow_once(5, True)])
def test_compiled_and_eager_results_and_gradients_agree(me, jit):
    link = make_link(num_eve_ant=me, snr_bob_db=20)
    optimizer, eve = layers.SecrecyOptimizer(link), layers.MMSEEavesdropper()

    def f(h_bob, h_eve):
        _, _, phi, rate, redundancy = optimizer(h_bob)
        return xp.stack([phi, rate, redundancy, xp.log(eve.sinr(h_eve, h_bob, 0.5, 1e-6))])

    inputs, compiled = layers.WiretapChannel(link)(200), xp.tf.function(f, jit_compile=jit)
    np.testing.assert_allclose(array(compiled(*inputs)), array(f(*inputs)), atol=1e-4)
    for a, b in zip(gradients(compiled, *inputs), gradients(f, *inputs), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-2, atol=1e-2)


@pytest.mark.slow
@pytest.mark.tensorflow
def test_mirrored_replicas_draw_different_channels():
    code = """
import numpy as np, tensorflow as tf
cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
import finsec_sionna as fs
from finsec_sionna import layers
link = fs.WiretapLink(num_tx_ant=4, snr_bob_db=20, snr_eve_db=0, blocklength=200, max_leakage=0.01)
model, strategy = layers.SecureLink(link), tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
@tf.function
def step(batch_size):  # as sim_ber does it
    each = strategy.run(lambda size: model(size).sinr_bob, args=(batch_size,))
    return strategy.gather(each, axis=0)
sinr = np.concatenate([step(tf.constant(100)) for _ in range(3)])
print(len(sinr), len(np.unique(sinr)))
"""
    total, distinct = map(int, python(code).split())
    assert total == 600
    assert distinct >= 598  # single precision allows a chance tie


@pytest.mark.torch
def test_layers_nest_in_a_module_and_train():
    torch = xp.torch

    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.eve, self.phi = layers.MMSEEavesdropper(), torch.nn.Parameter(torch.tensor(0.5))

        def forward(self, h_bob, h_eve):
            return self.eve(h_eve[:, None, :, 0], h_eve, h_bob, self.phi, 1.0)[1].mean()

    model = Model()
    model(*layers.WiretapChannel(LINK)(10)).backward()
    assert model.eve in list(model.children())
    assert model.phi.grad < 0


@pytest.mark.torch
def test_layers_follow_sionnas_device(monkeypatch):
    """PyTorch's "meta" device stands in for a GPU: mixing it with the CPU is an error too."""
    h_bob, h_eve = layers.WiretapChannel(LINK)(5)
    monkeypatch.setattr(config, "_device", "meta")
    phi = layers.SecrecyOptimizer(LINK)(h_bob, 0.1).power_fraction
    x_hat, no_eff = layers.MMSEEavesdropper()(np.ones((5, 3, 2)), h_eve, h_bob, phi, 0.1)
    success = layers.DecodingSuccess(100)(1 / no_eff[:, 0], 1)
    assert {x.device.type for x in (phi, x_hat, success)} == {"meta"}


def test_a_keras_variable_is_an_input():
    assert array(layers.DecodingSuccess(100)(3.0, keras.Variable(2.0))) == 0.5
