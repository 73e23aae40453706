"""`OFDMANPrecoder` against Sionna's own OFDM blocks."""

import keras
import numpy as np
import oracles
import pytest
from sionna.phy import config, mimo, ofdm
from sionna.phy.channel import ApplyOFDMChannel
from support import array, assert_mean

from finsec_sionna import layers
from finsec_sionna.backend.active import xp

M, SYMBOLS, FFT_SIZE = 4, 3, 12
# The elements of `make_grid()`, written out: two guards below, one above, and DC.
EMPTY = np.tile(np.isin(np.arange(FFT_SIZE), [0, 1, 6, 11]), (SYMBOLS, 1))
PILOT = ~EMPTY & (np.arange(SYMBOLS) == 1)[:, None]
DATA = ~EMPTY & ~PILOT


def make_grid(**changes):
    usual = {
        "num_guard_carriers": (2, 1),
        "dc_null": True,
        "pilot_pattern": "kronecker",
        "pilot_ofdm_symbol_indices": [1],
    }
    return ofdm.ResourceGrid(SYMBOLS, FFT_SIZE, 30e3, **usual | changes)


def tensor(values):
    return xp.Context(config.precision).complex(values)


def signals(grid, size, antennas=1, m=M):
    """Mapped QPSK, and channels to Bob and Eve that differ on every element."""
    rng = np.random.default_rng(1)
    symbols = 1j ** (0.5 + rng.integers(4, size=(size, 1, 1, int(grid.num_data_symbols))))
    h = oracles.complex_normal(rng, size, 2, antennas, 1, m, SYMBOLS, FFT_SIZE)
    return ofdm.ResourceGridMapper(grid)(tensor(symbols)), tensor(h)


def on_the_beam(x, h):
    """Maximum-ratio transmission to Bob, [B, 1, M, symbols, fft_size]."""
    bob = array(h)[:, 0, 0]
    return array(x) * bob.conj() / np.linalg.norm(bob, axis=2, keepdims=True)


def test_without_artificial_noise_it_is_sionnas_precoder():
    grid = make_grid()
    x, h = signals(grid, 5)
    theirs = ofdm.RZFPrecoder(grid, mimo.StreamManagement(np.ones((1, 1), int), 1))(x, h[:, :1])
    ours = layers.OFDMANPrecoder(grid)(x, h, 1.0)
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    np.testing.assert_allclose(array(ours), array(theirs), atol=1e-5)


@pytest.mark.parametrize(("steps", "width"), [(1, FFT_SIZE), (SYMBOLS, 1), (1, 1)])
def test_a_channel_that_is_constant_along_an_axis_needs_one_entry_there(steps, width):
    grid = make_grid()
    x, h = signals(grid, 5)
    short, precoder = h[:, :1, ..., :steps, :width], layers.OFDMANPrecoder(grid)
    theirs = ofdm.RZFPrecoder(grid, mimo.StreamManagement(np.ones((1, 1), int), 1))(x, short)
    np.testing.assert_allclose(array(precoder(x, short, 1.0)), array(theirs), atol=1e-5)
    sent = []
    for channel in (short, np.broadcast_to(array(short), (5, 1, 1, 1, M, SYMBOLS, FFT_SIZE))):
        config.seed = 3  # each element still gets noise of its own
        sent.append(array(precoder(x, channel, 0.3)))
    np.testing.assert_allclose(*sent, atol=1e-5)


@pytest.mark.parametrize("phi", [0.0, 0.3])
def test_every_data_element_has_unit_power(phi):
    grid = make_grid()
    sent = array(layers.OFDMANPrecoder(grid)(*signals(grid, 3000), phi))
    for power in np.sum(np.abs(sent[:, 0]) ** 2, axis=1)[:, DATA].T:
        assert_mean(power, 1)


def test_pilots_are_on_the_beam_at_the_datas_amplitude_without_noise():
    grid = make_grid()
    x, h = signals(grid, 5)
    sent = array(layers.OFDMANPrecoder(grid)(x, h, 0.36))
    np.testing.assert_allclose(sent[..., PILOT], 0.6 * on_the_beam(x, h)[..., PILOT], atol=1e-6)
    np.testing.assert_allclose(np.linalg.norm(sent[..., PILOT], axis=2), 0.6, rtol=1e-5)


def test_guard_and_dc_carriers_stay_empty_whatever_x_holds():
    x, h = signals(make_grid(), 5)
    sent = array(layers.OFDMANPrecoder(make_grid())(x + 1, h, 0.3))
    assert np.all((sent == 0) == EMPTY)


def test_noise_is_drawn_afresh_for_every_element():
    grid = make_grid()
    h = np.zeros((3000, 1, 1, 1, 2, SYMBOLS, FFT_SIZE))
    h[:, :, :, :, 0] = 1
    noise = array(layers.OFDMANPrecoder(grid)(signals(grid, 3000)[0], h, 0.0))[:, 0, 1]
    assert_mean((noise[:, 0, 2] * noise[:, 0, 3].conj()).real, 0)
    assert_mean((noise[:, 0, 2] * noise[:, 2, 2].conj()).real, 0)


def test_bob_hears_no_artificial_noise_and_eve_does():
    grid = make_grid()
    x, h = signals(grid, 5, antennas=2)
    sent = layers.OFDMANPrecoder(grid)(x, h, 0.25)
    y, clean = (array(ApplyOFDMChannel()(s, h)) for s in (sent, tensor(0.5 * on_the_beam(x, h))))
    gain = np.linalg.norm(array(h)[:, 0, 0, 0], axis=1)
    np.testing.assert_allclose(y[:, 0, 0], 0.5 * gain * array(x)[:, 0, 0], atol=1e-5)
    assert np.abs(y - clean)[:, 1][..., DATA].min() > 1e-3


@pytest.mark.parametrize("antennas", [1, 2, 5])
def test_eve_agrees_with_sionnas_equalizer_and_with_her_own_errors(antennas):
    config.precision = "double"
    grid, phi, no = make_grid(), np.linspace(0.1, 0.9, 200), 1 / 16
    x, h = signals(grid, len(phi), antennas)
    y = ApplyOFDMChannel()(layers.OFDMANPrecoder(grid)(x, h, phi), h, no)
    y = np.moveaxis(array(y)[:, 1][..., DATA], -1, 1)  # [B, elements, Me]
    bob, eve = np.moveaxis(array(h)[:, :, :, 0][..., DATA], (1, -1), (0, 2))
    bob = bob[:, :, :1]
    x_hat, no_eff = map(array, layers.MMSEEavesdropper()(y[:, :, None], eve, bob, phi, no))

    basis = np.linalg.svd(bob)[2].conj().swapaxes(-1, -2)
    beam = bob.conj().swapaxes(-1, -2) / np.linalg.norm(bob, axis=-1, keepdims=True)
    share, jam = phi[:, None, None, None], eve @ basis[..., 1:]
    covariance = (1 - share) / (M - 1) * jam @ jam.conj().swapaxes(-1, -2) + no * np.eye(antennas)
    theirs = mimo.lmmse_equalizer(*map(tensor, (y, np.sqrt(share) * eve @ beam, covariance)))
    np.testing.assert_allclose(x_hat, array(theirs[0]), rtol=1e-8)
    np.testing.assert_allclose(no_eff, array(theirs[1]), rtol=1e-8)
    sinr = array(layers.MMSEEavesdropper().sinr(eve, bob, phi, no))
    np.testing.assert_allclose(sinr, 1 / array(theirs[1])[..., 0], rtol=1e-8)
    assert_mean(np.abs(x_hat[..., 0] - array(x)[:, 0, 0][:, DATA]) ** 2 * sinr, 1)


def test_each_block_has_its_own_power_fraction_and_may_be_silent():
    """With as many blocks as symbols, a mix-up of those axes would raise no error."""
    grid, phi = make_grid(), np.array([0.04, 0.5, 1.0])
    x, h = signals(grid, SYMBOLS)
    sent = layers.OFDMANPrecoder(grid)(x, h, phi, np.array([True, False, True]))
    y = array(ApplyOFDMChannel()(sent, h))[:, 0, 0]
    full = np.linalg.norm(array(h)[:, 0, 0, 0], axis=1) * array(x)[:, 0, 0]
    np.testing.assert_allclose(y, np.array([0.2, 0, 1])[:, None, None] * full, atol=1e-5)
    assert not array(sent)[1].any()


def test_one_antenna_has_no_room_for_noise():
    grid = make_grid()
    x, h = signals(grid, 5, m=1)
    sent = array(layers.OFDMANPrecoder(grid)(x, h, 0.25))
    np.testing.assert_allclose(sent, 0.5 * on_the_beam(x, h), atol=1e-6)


@pytest.mark.tensorflow
@pytest.mark.parametrize("jit_compile", [False, True])
def test_it_compiles_for_any_batch_size_and_draws_new_noise(jit_compile):
    grid = make_grid()
    x, h = signals(grid, 5)
    precoder = layers.OFDMANPrecoder(grid)
    specs = [xp.tf.TensorSpec([None, *t.shape[1:]], t.dtype) for t in (x, h)]
    compiled = xp.tf.function(
        lambda x, h: precoder(x, h, 0.25), input_signature=specs, jit_compile=jit_compile
    )
    first, second, eager = compiled(x, h), compiled(x, h), precoder(x, h, 0.25)
    heard = [array(ApplyOFDMChannel()(sent, h))[:, 0] for sent in (first, eager)]
    np.testing.assert_allclose(*heard, atol=1e-5)
    assert np.all((array(first) != array(second)) == DATA)


@pytest.mark.parametrize("pilots", ["kronecker", None])
def test_it_survives_a_keras_file(pilots, tmp_path):
    grid = make_grid(pilot_pattern=pilots)
    x, h = signals(grid, 5)
    inputs = [keras.Input(tuple(t.shape[1:]), dtype="complex64") for t in (x, h)]
    model = keras.Model(inputs, layers.OFDMANPrecoder(grid)(*inputs, power_fraction=0.3))
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    outputs = []
    for each in (model, loaded):
        config.seed = 5
        outputs.append(array(each([x, h])))
    np.testing.assert_array_equal(*outputs)
    noisy = np.abs(outputs[1] - np.sqrt(0.3) * on_the_beam(x, h)) > 1e-5
    assert np.all(noisy == (DATA if pilots else ~EMPTY))


def test_a_grid_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="must be a Sionna ResourceGrid"):
        layers.OFDMANPrecoder((SYMBOLS, FFT_SIZE))
    with pytest.raises(ValueError, match="num_tx = 1, got 2"):
        layers.OFDMANPrecoder(make_grid(num_tx=2))


X, H = np.ones((5, 1, 1, SYMBOLS, FFT_SIZE)), np.ones((5, 2, 1, 1, M, SYMBOLS, FFT_SIZE))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": X[..., :8]}, "x must have shape .* fft_size = 12"),
        ({"x": X[0]}, "5 and 7 axes"),
        ({"x": X.repeat(2, axis=2)}, "x must have shape"),
        ({"h": H[..., :8]}, "h must have shape .* fft_size = 12"),
        ({"h": H[..., :2, :]}, "h must have shape .* num_ofdm_symbols = 3"),
        ({"h": H[:4]}, "h must have shape .* B = 5"),
        ({"h": H[:, 0]}, "5 and 7 axes"),
        ({"h": H.repeat(2, axis=3)}, "h must have shape"),
        ({"h": H * np.nan}, "h must be finite"),
        ({"x": X[None], "h": H[None]}, "one batch axis"),
        ({"power_fraction": 1.5}, "power_fraction"),
        ({"power_fraction": np.ones(FFT_SIZE)}, "power_fraction must be a number or"),
        ({"transmit": np.ones(4, bool)}, "transmit must be a number or"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    precoder = layers.OFDMANPrecoder(make_grid())
    with pytest.raises(ValueError, match=message):
        precoder(**{"x": X, "h": H, "power_fraction": 0.5} | changes)
