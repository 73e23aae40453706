"""The layers inside users' own Keras programs, on either back end."""

import copy
import pickle
import warnings

import keras
import numpy as np
import oracles
import pytest
from scipy import stats
from sionna.phy import config
from support import LEVEL, array, make_link, python

from finsec_sionna import layers
from finsec_sionna.backend.active import xp

LINK = make_link(blocklength=32)
RNG = np.random.default_rng(0)
H_BOB, H_EVE, X = (oracles.complex_normal(RNG, 5, k, 4).astype("complex64") for k in (1, 1, 3))

pytestmark = pytest.mark.filterwarnings("ignore:.*is designed for independent Rayleigh")


@pytest.mark.parametrize(
    ("method", "data"),
    [
        (lambda a, b: layers.MMSEEavesdropper().sinr(a, b, 0.5, no=1.0), [H_EVE, H_BOB]),
        (lambda s: layers.DecodingSuccess(200).error(s, 1.0), [np.float32([0.8, 1, 1.2])]),
        (lambda s: layers.DecodingSuccess(200).error(s, 1.0, axis=1), [np.float32([[0.5, 2]] * 3)]),
        (lambda *a: layers.WiretapChannel(LINK).propagate(*a, 0.0, 0.0)[1], [X, H_BOB, H_EVE]),
    ],
    ids=["sinr", "error", "error-axis", "propagate"],
)
def test_a_method_works_in_a_functional_model_that_can_be_saved(method, data, tmp_path):
    inputs = [keras.Input(d.shape[1:], dtype=d.dtype.name) for d in data]
    keras.Model(inputs, method(*inputs)).save(tmp_path / "model.keras")
    model = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_allclose(model.predict(data, verbose=0), array(method(*data)), atol=1e-5)


@pytest.mark.slow
@pytest.mark.lowest
def test_a_model_with_methods_and_noise_builds_and_trains_in_fit():
    class Model(keras.Model):
        def __init__(self):
            super().__init__()
            self.eve, self.head = layers.MMSEEavesdropper(), keras.layers.Dense(1)
            self.precode, self.channel = layers.ANPrecoder(), layers.WiretapChannel(LINK)

        def call(self, h):
            y, _ = self.channel.propagate(self.precode(h[0][:, 0], h[0], 0.5), *h)
            return self.head(self.eve.sinr(*h, 0.5, 1.0)[:, None]) + 0 * xp.real(y[:, 0])

    model = Model()
    model.compile(keras.optimizers.Adam(0.05), "mse")
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        loss = model.fit([H_BOB, H_EVE], np.full((5, 1), 5.0), epochs=5, verbose=0).history["loss"]
    assert loss[-1] < loss[0]
    assert [w for w in seen if "unbuilt" in str(w.message)] == []


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("h_bob", lambda real, _: layers.SecrecyOptimizer(LINK)(real)),
        ("h", lambda real, h: layers.MMSEEavesdropper().sinr(real, h, 0.5, 1.0)),
        ("h_eve", lambda real, h: layers.WiretapChannel(LINK).propagate(h, h, 2 * real)),
        ("x", lambda _, h: layers.ANPrecoder()(keras.Input((3,)), h, 0.5)),
    ],
)
def test_a_real_keras_input_is_refused(name, call):
    with pytest.raises(ValueError, match=f"{name} must be complex.*float32"):
        call(keras.Input((1, 4)), keras.Input((1, 4), dtype="complex64"))


def test_real_symbols_that_a_model_computes_are_taken():
    bits, h = keras.Input((3,)), keras.Input((1, 4), dtype="complex64")
    assert layers.ANPrecoder()(2 * bits - 1, h, 0.5).shape == (None, 3, 4)


@keras.saving.register_keras_serializable("tests")
class Learned(keras.layers.Layer):
    def __init__(self, **options):
        super().__init__(**options)
        self.level = self.add_weight(shape=(), initializer="ones")

    def call(self, count):
        return self.level * keras.ops.ones((count, 1, 4))


def test_a_keras_layer_is_a_channel_whose_weights_are_tracked_and_saved(tmp_path):
    learned = Learned()
    learned.level.assign(3)
    model = layers.SecureLink(LINK, channel=layers.WiretapChannel(LINK, learned))
    assert [id(w) for w in model.trainable_weights] == [id(learned.level)]
    keras.saving.save_model(model, tmp_path / "link.keras")
    for same in (keras.saving.load_model(tmp_path / "link.keras"), copy.deepcopy(model)):
        out = same(8)
        assert array(out.sinr_bob / out.allocation.power_fraction) == pytest.approx(360)


@pytest.mark.tensorflow
def test_the_variables_of_a_tensorflow_module_are_tracked():
    class Scaled(xp.tf.Module):
        def __init__(self):
            self.level = xp.tf.Variable(2.0)

        def __call__(self, size):
            return self.level * xp.tf.ones((size, 1, 4))

    model = layers.SecureLink(LINK, channel=layers.WiretapChannel(LINK, Scaled()))
    with xp.tf.GradientTape() as tape:
        rate = model(4).allocation.secrecy_rate
    (gradient,) = tape.gradient(rate, model.trainable_weights)
    assert gradient > 0


def test_a_copy_keeps_what_no_file_could_hold():
    channel = layers.WiretapChannel(LINK, lambda size: np.full((size, 1, 4), 2.0), name="mine")
    for clone in (copy.copy(channel), copy.deepcopy(channel)):
        assert (clone.name, array(clone(3)[0]).sum()) == ("mine", 24)
    precoder = pickle.loads(pickle.dumps(layers.ANPrecoder(0.3, precision="double")))
    assert precoder.get_config()["signal_share"] == 0.3
    assert precoder.precision == "double"


def test_a_subclass_of_the_channel_has_the_last_word():
    class Doubled(layers.WiretapChannel):
        def call(self, batch_size):
            h_bob, h_eve = super().call(batch_size)
            return 0 * h_bob + 2, h_eve

    out = layers.SecureLink(LINK, channel=Doubled(LINK))(4)
    assert array(out.sinr_bob / out.allocation.power_fraction) == pytest.approx(160)


@pytest.mark.slow
@pytest.mark.lowest
def test_a_subclass_keeps_its_estimate_its_draws_and_its_propagation():
    class Passing(layers.WiretapChannel):
        def call(self, batch_size):
            return super().call(batch_size)

    class Near(layers.WiretapChannel):
        def draw(self, batch_size):
            channels = super().draw(batch_size)
            return channels._replace(h_eve=30 * channels.h_eve)

    class Jammed(layers.WiretapChannel):
        def propagate(self, *arguments):
            y_bob, y_eve = super().propagate(*arguments)
            return y_bob + 100, y_eve

    link = make_link()
    blind = layers.SecureLink(link, channel=Passing(link, csi_error=0.05))(2000)
    assert array(blind.success).mean() < 0.6
    assert array(layers.SecureLink(link, channel=Near(link))(2000).leakage).mean() > 0.1
    short = make_link(blocklength=20)
    options = {"num_trials": 64, "progress": False, "decode_eve": False}
    out = layers.CodedLink(short, "nonadaptive", "polar", Jammed(short), **options)(100)
    assert array(out.bit_errors_bob)[array(out.allocation.transmit)].min() > 0


def test_device_is_an_argument_and_an_attribute():
    assert layers.SecureLink(LINK, device="cpu").device == "cpu"
    with pytest.raises(ValueError, match=r"device must be.*'tpu'"):
        layers.ANPrecoder(device="tpu")


@pytest.mark.parametrize(
    "jit", [None, *(pytest.param(x, marks=pytest.mark.tensorflow) for x in (False, True))]
)
def test_neighbouring_seeds_give_independent_runs_and_one_seed_repeats(jit):
    channel, precode = layers.WiretapChannel(LINK), layers.ANPrecoder()
    hide = layers.WiretapEncoder(1, 4000)

    def draw():
        noise = precode(np.zeros((1, 1000)), np.eye(4)[None, :1], 0)[..., 1:]
        return xp.real(channel(1000)[1]), xp.real(noise), hide(np.zeros((1, 1)))

    run, runs = draw if jit is None else xp.tf.function(draw, jit_compile=jit), []
    for config.seed in (1, 2, 1):
        runs.append([array(x).ravel() for x in run()])
    for first, second, again in zip(*runs, strict=True):
        np.testing.assert_array_equal(first, again)
        a, b = stats.zscore(first), stats.zscore(second)
        likeness = np.abs(np.correlate(a, b, "full")).max() / np.sqrt(len(a))  # at any shift
        assert likeness < stats.norm.isf(LEVEL / (4 * len(a)))


def test_every_bit_of_a_batchs_seed_counts():
    context, draws = xp.Context("single"), []
    for seed in (5, 5 + 2**32, 5 + 2**62, 5):
        with context.seeded(seed):
            draws.append(tuple(array(context.complex_normal([4]))))
    assert len(set(draws)) == 3


@pytest.mark.tensorflow
def test_no_row_is_scattered_to_twice(monkeypatch):
    targets, scatter = [], xp.tf.tensor_scatter_nd_update
    monkeypatch.setattr(
        xp.tf, "tensor_scatter_nd_update", lambda *a: targets.append(array(a[1])) or scatter(*a)
    )
    x = xp.tf.range(10.0)
    out = xp.update_rows(xp.tf.zeros((10, 1)), x % 2 > 0, lambda x: x[:, None], [x], 4)
    assert array(out)[:, 0].tolist() == [0, 1, 0, 3, 0, 5, 0, 7, 0, 9]
    assert [len(np.unique(t)) for t in targets] == [4, 4]


@pytest.mark.tensorflow
def test_an_error_in_a_graph_is_a_value_error():
    with pytest.raises(ValueError, match="h_bob must have shape"):
        xp.tf.function(lambda: layers.SecrecyOptimizer(LINK)(np.ones((2, 1, 3))))()


def test_sionna_is_found_when_the_ray_tracer_has_overwritten_its_version():
    code = """
import sionna
version = getattr(sionna, "__version__", None)
vars(sionna).pop("__version__", None)
from finsec_sionna import backend
print(backend.framework(), version in (None, backend.sionna_version()))
"""
    assert python(code).split() == [xp.NAME, "True"]
