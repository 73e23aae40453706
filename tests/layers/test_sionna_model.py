"""A user's model of Sionna's blocks and our layers."""

import re

import keras
import numpy as np
import pytest
from scipy import stats
from sionna.phy import Block, config
from sionna.phy.channel import AWGN
from sionna.phy.fec.scrambling import Descrambler, Scrambler
from sionna.phy.mapping import BinarySource, Constellation, Demapper, Mapper, qam
from sionna.phy.utils import sim_ber
from support import ROOT, array, assert_mean

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.backend.active import xp

POINTS = np.complex64(qam(2))


def own_weight(values):
    tensor = xp.from_numpy(np.array(values))
    return xp.torch.nn.Parameter(tensor) if xp.NAME == "torch" else xp.tf.Variable(tensor)


class Uncoded(layers.SionnaModel):
    def __init__(self):
        super().__init__()
        self.source, self.scramble = BinarySource(), Scrambler(keep_state=True)
        self.descramble = Descrambler(self.scramble)
        self.modem = {"map": Mapper("qam", 2), "demap": Demapper("app", "qam", 2, hard_out=True)}
        self.channels = []
        self.channels.append(AWGN())

    def call(self, batch_size, ebno_db):
        bits, no = self.source([batch_size, 100]), 0.5 * 10 ** (-ebno_db / 10)
        y = self.channels[0](self.modem["map"](self.scramble(bits)), no)
        return bits, self.descramble(self.modem["demap"](y, no))


class Learned(layers.SionnaModel):
    """The loss is the squared distance of its points from twice those of QPSK."""

    def __init__(self, place="attribute", **kwargs):
        super().__init__(**kwargs)
        constellation = Constellation("custom", 2, points=own_weight(POINTS))
        mapper = Mapper(constellation=constellation)
        if place == "attribute":
            self.constellation, self.mapper = constellation, mapper
        self.held = {"a.b": []}
        self.held["a.b"].append(mapper)

    def call(self, _):
        bits = xp.from_numpy(np.float32([[0, 0, 0, 1, 1, 0, 1, 1]]))
        miss = self.held["a.b"][0](bits) - xp.from_numpy(2 * POINTS)
        return xp.sum(xp.real(miss * xp.conj(miss)), -1)

    def compute_loss(self, x=None, y=None, y_pred=None, *args, **kwargs):
        return y_pred[0]

    def points(self):
        return array(self.held["a.b"][0].constellation())


@pytest.mark.parametrize("in_graph", [False, True])
def test_plain_blocks_give_the_error_rate_of_qpsk_under_sim_ber(in_graph):
    model = Uncoded()
    assert type(model.scramble) is Scrambler
    assert model.weights == []
    mode = {"graph_mode": "graph"} if in_graph and xp.NAME == "tensorflow" else {}
    ber, _ = sim_ber(model, xp.from_numpy(np.float32([0])), 500, 1, verbose=False, **mode)
    expected = stats.norm.sf(2**0.5)
    assert stats.binomtest(round(float(ber[0]) * 50_000), 50_000, expected).pvalue > 1e-4
    assert_mean(np.not_equal(*map(array, model(500, 0.0))), expected)


@pytest.mark.parametrize("place", ["attribute", "nested"])
def test_keras_trains_saves_and_loads_a_constellation(place, tmp_path):
    model, other = Learned(place), Learned(place)
    assert len(model.trainable_variables) == 1
    model.compile(keras.optimizers.SGD(0.25), jit_compile=False)
    model.fit(np.zeros((3, 1)), batch_size=1, verbose=0)
    np.testing.assert_allclose(model.points(), (2 - 0.5**3) * POINTS, rtol=1e-6)  # each step halves
    model = Learned(place)
    model.weights[0].assign(1j * POINTS)
    model.save_weights(tmp_path / "m.weights.h5")
    other.load_weights(tmp_path / "m.weights.h5")
    np.testing.assert_allclose(other.points(), 1j * POINTS)
    assert Learned(place, trainable=False).trainable_weights == []
    with pytest.warns(UserWarning, match="optimizer Adam is made for real weights"):
        other.compile("adam")


@pytest.mark.parametrize("place", ["attribute", "nested"])
def test_the_framework_trains_a_constellation(place):
    model = Learned(place)
    if xp.NAME == "torch":
        assert len(list(model.parameters())) == 1
        model(0).sum().backward()
        xp.torch.optim.SGD(model.parameters(), 0.25).step()
        trained, model = model, Learned(place)
        model.load_state_dict(trained.state_dict())
    else:
        with xp.tf.GradientTape() as tape:
            loss = model(0)
        (gradient,) = tape.gradient(loss, model.trainable_variables)
        model.trainable_variables[0].assign_sub(0.25 * xp.from_numpy(gradient))
    np.testing.assert_allclose(model.points(), 1.5 * POINTS, rtol=1e-6)


def test_weights_that_appear_in_the_first_call_are_found_once():
    class Gain(Block):
        def __init__(self):
            super().__init__()
            self.dense = keras.layers.Dense(1)

        def build(self, shape):
            self.gain = own_weight(np.float32([2]))

        def call(self, x):
            return self.dense(x) * self.gain

    class Model(layers.SionnaModel):
        def build(self, shape):
            self.blocks = [Gain()]

        def call(self, x):
            return self.blocks[0](x)

    model = Model()
    model(xp.from_numpy(np.ones((2, 3), np.float32)))
    assert sorted(tuple(w.shape) for w in model.trainable_weights) == [(1,), (1,), (3, 1)]
    assert xp.NAME != "torch" or len(list(model.parameters())) == 3


def test_a_model_returns_an_outcome_in_double_precision_also_from_a_graph():
    config.precision = "double"

    class Model(layers.SionnaModel):
        def __init__(self):
            super().__init__()
            self.decodes = layers.DecodingSuccess(200)

        def call(self, rate, sinr):
            success = self.decodes(sinr, rate)
            return layers.Outcome(layers.Allocation(*[sinr] * 5), sinr, sinr, success, success)

    model, sinr = Model(), np.array([1 + 1e-12])
    out = xp.compiled(lambda x: model(0.9, x))(xp.from_numpy(sinr))
    assert (type(out), array(out.sinr_bob)[0], model.dtype) == (layers.Outcome, sinr[0], "float64")
    expected = fs.success_probability(sinr, 200, 0.9)
    np.testing.assert_allclose(array(out.success), expected, rtol=1e-12)


def test_a_model_is_saved_whole(tmp_path):
    model = Learned()
    model.weights[0].assign(1j * POINTS)
    model.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras", {"Learned": Learned})
    np.testing.assert_allclose(loaded.points(), 1j * POINTS)


@pytest.mark.slow
def test_the_readmes_model_reaches_the_exact_design_also_in_a_graph():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    exec(code, names := {"__name__": "readme"})
    design, model = fs.optimize(names["link"]), names["MyLink"]()
    for out in (names["out"], xp.compiled(lambda: model(20_000))()):
        assert_mean(array(out.success * out.allocation.secrecy_rate), design.throughput)
        assert_mean(array(out.leakage)[array(out.allocation.transmit)], design.leakage)


@pytest.mark.torch
def test_blocks_follow_the_model_to_another_device_but_keep_their_precision(monkeypatch):
    from simulated_gpus import DEVICES, SimulatedGPUs

    gpus = SimulatedGPUs()
    monkeypatch.setattr(type(config), "available_devices", DEVICES)
    monkeypatch.setattr(config, "_torch_rngs", gpus.generators)
    with gpus:
        model = Uncoded()
        model.scramble = model.descramble = xp.torch.nn.Identity()  # its generator needs real CUDA
        bits, decoded = model.to("cuda:1")(10, 30.0)
        assert (str(decoded.device), bool((bits == decoded).all())) == ("cuda:1", True)
    model = Learned()
    with pytest.raises(ValueError, match=r"precision of Learned must stay 'single'.*got 'double'"):
        model.to(xp.torch.float64)
    np.testing.assert_array_equal(model.points(), POINTS)
