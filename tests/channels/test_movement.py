"""Old knowledge, and channels that change over a resource grid."""

from dataclasses import replace
from functools import partial

import numpy as np
import oracles
import pytest
from grids import CARRIER, link_on, make_grid, moving_channel, tdl
from hypothesis import given
from hypothesis import strategies as st
from scipy import constants, special
from sionna.phy import channel as sionna
from sionna.phy import config, ofdm
from sionna.phy.channel import tr38901
from support import array, assert_mean, make_link, slow

from finsec_sionna import layers
from finsec_sionna.backend.active import xp

CONTEXT = xp.Context("single")


def jakes(speed, seconds):
    return special.j0(2 * np.pi * speed * CARRIER / constants.c * seconds)


class Wrapped(sionna.ChannelModel):
    """A user's own model, of which nothing is known but its interface."""

    def __init__(self, model):
        super().__init__()
        self.model = model

    def __call__(self, batch_size, num_time_steps, sampling_frequency):
        return self.model(batch_size, num_time_steps, sampling_frequency)


class Turning(sionna.ChannelModel):
    """One path that turns at `doppler` Hz, as the ray tracer gives it for a velocity."""

    def __init__(self, doppler, receivers=1):
        super().__init__()
        self.doppler, self.shape = doppler, (receivers, 1, 1, 4, 1)

    def __call__(self, batch_size, num_time_steps, sampling_frequency):
        phase = np.exp(2j * np.pi * self.doppler * np.arange(num_time_steps) / sampling_frequency)
        a = np.ones((batch_size, *self.shape, 1)) * phase
        return CONTEXT.complex(a), CONTEXT.real(np.zeros((batch_size, self.shape[0], 1, 1)))


@pytest.mark.parametrize("wrap", [lambda model: model, Wrapped], ids=["sionnas", "own"])
@pytest.mark.parametrize("has_grid", [False, True])
def test_the_correlation_over_time_is_that_of_jakes(wrap, has_grid):
    grid, speed, delay = make_grid(), 20.0, 1e-3
    options = {"resource_grid": grid} if has_grid else {}
    channel = layers.WiretapChannel(link_on(grid), wrap(tdl(speed)), csi_delay=delay, **options)
    h_bob, _, old = map(array, channel.draw(600))
    times = delay + grid.ofdm_symbol_duration * np.arange(3)
    for h, seconds in zip(h_bob.swapaxes(0, 1) if has_grid else [h_bob], times, strict=False):
        change = (np.abs(h - old) ** 2).reshape(600, -1).mean(axis=1)
        assert_mean(change, 2 - 2 * jakes(speed, seconds))


def three_gpp(name):
    user, station = (tr38901.PanelArray(1, n, "single", "V", "omni", CARRIER) for n in (1, 4))
    if name == "tdl":
        return tdl(20.0)
    if name == "cdl":
        return tr38901.CDL(
            "C", 300e-9, CARRIER, user, station, "downlink", min_speed=20.0, max_speed=20.0
        )
    model = getattr(tr38901, name)(CARRIER, "low", user, station, "downlink", False, False)
    speeds = {"min_ut_velocity": 20.0, "max_ut_velocity": 20.0}
    model.set_topology(*sionna.gen_single_sector_topology(4, 1, name.lower(), **speeds))
    return model


@pytest.mark.parametrize("name", ["tdl", "cdl", slow("UMi"), slow("UMa")])
def test_the_draws_are_those_of_sionnas_own_time_axis(name):
    """With the same random numbers, and a delay of 20 symbols."""
    grid = make_grid(fft_size=16, num_guard_carriers=(2, 1), dc_null=True, cyclic_prefix_length=8)
    model, step = three_gpp(name), grid.ofdm_symbol_duration
    options = {"resource_grid": grid, "csi_delay": 20 * step}
    source = layers.WiretapChannel(link_on(grid), model, **options)._sampler.source
    config.seed = 3
    blocks = source(4).map(array)
    config.seed = 3
    frequencies = sionna.subcarrier_frequencies(16, 30e3)
    h = array(sionna.cir_to_ofdm_channel(frequencies, *model(4, 23, 1 / step)))
    h = h[:, 0, :, 0][..., grid.effective_subcarrier_ind].transpose(0, 3, 4, 1, 2)
    np.testing.assert_allclose(blocks.estimate, h[:, 0], atol=2e-4)
    np.testing.assert_allclose(blocks.bob.reshape(4, 3, 12, 1, 4), h[:, 20:], atol=2e-4)
    assert np.abs(h[:, 0] - h[:, 20]).mean() > 0.05


@given(st.floats(1e-9, 0.01), st.booleans(), st.booleans())
def test_any_delay_is_met_between_the_time_steps(delay, has_grid, is_joint):
    grid = make_grid()
    sources = {"source": Turning(50, 2)} if is_joint else {"bob_channel": Turning(50)}
    options = {"resource_grid": grid, "estimator": "perfect"} if has_grid else {}
    h_bob, h_eve, old = map(
        array, layers.WiretapChannel(link_on(grid), csi_delay=delay, **sources, **options).draw(1)
    )
    assert h_eve.shape == h_bob.shape
    np.testing.assert_allclose(h_bob.flat[0] / old.flat[0], np.exp(100j * np.pi * delay), atol=1e-4)


def test_traced_paths_bring_their_own_time_steps():
    grid = make_grid()
    step = grid.ofdm_symbol_duration

    def data_set(steps):
        a, tau = (array(x)[0] for x in Turning(200)(1, steps, 1 / step))
        return sionna.CIRDataset(lambda: iter([(a, tau)] * 8), 4, 1, 1, 1, 4, 1, steps)

    options = {"resource_grid": grid, "csi_delay": 5 * step}
    h_bob, _, old = map(array, layers.WiretapChannel(link_on(grid), data_set(8), **options).draw(4))
    expected = np.exp(400j * np.pi * step * np.arange(5, 8))
    np.testing.assert_allclose(h_bob[0, :, 0, 0, 0] / old[0, 0, 0, 0], expected, atol=1e-5)
    with pytest.raises(ValueError, match=r"8 time steps at a sampling_frequency of 25714.*got 7"):
        layers.WiretapChannel(link_on(grid), data_set(7), **options)
    with pytest.raises(ValueError, match="2 time steps at a sampling_frequency of 1000 Hz"):
        layers.WiretapChannel(make_link(), data_set(7), csi_delay=1e-3)


def test_an_estimation_error_comes_on_top_of_the_delay():
    channel = layers.WiretapChannel(make_link(), tdl(20.0), csi_delay=1e-3, csi_error=0.2)
    h_bob, _, estimate = map(array, channel.draw(3000))
    assert_mean((h_bob * estimate.conj()).real.mean(axis=(1, 2)), 0.8 * jakes(20.0, 1e-3))


def test_every_kind_of_source_gives_the_axes_of_the_grid():
    grid, rng = make_grid(), np.random.default_rng(0)
    link = link_on(grid, num_eves=2)
    rows = (
        oracles.complex_normal(rng, 40, 3, 12, 1, 4),
        oracles.complex_normal(rng, 40, 2, 3, 12, 1, 4),
    )
    sources = [
        {},
        {"bob_channel": tdl(3.0), "eve_channel": tdl(3.0)},
        {"bob_channel": lambda size: rows[0][:size], "eve_channel": lambda size: rows[1][:size]},
        {"bob_channel": lambda size: rows[0][:size, 0]},
        {"source": lambda size: [h[:size] for h in rows]},
        {"source": lambda size: [h[:size, ..., 0, :, :, :] for h in rows]},
    ]
    channels = [layers.WiretapChannel(link, resource_grid=grid, **each) for each in sources]
    channels.append(layers.WiretapChannel.from_samples(link, *rows, resource_grid=grid))
    for channel in channels:
        h_bob, h_eve, estimate = map(array, channel.draw(5))
        assert (h_bob.shape, h_eve.shape) == ((5, 3, 12, 1, 4), (5, 2, 3, 12, 1, 4))
        np.testing.assert_array_equal(estimate, h_bob[:, 0])
    np.testing.assert_allclose(array(channels[2](5)[1]), rows[1][:5], atol=1e-6)


def test_a_speed_without_effect_gets_a_warning():
    with pytest.warns(UserWarning, match="eve_channel moves, but its speed has no effect"):
        layers.WiretapChannel(make_link(), tdl(0.0), tdl(0.5))


@pytest.mark.parametrize(
    ("speed", "delay_spread", "prefix", "cause"),
    [(200.0, 30e-9, 2, "Doppler shift"), (0.0, 3e-6, 2, "delay spread"), (0.0, 3e-7, 0, "delay")],
)
def test_subcarriers_that_would_mix_get_a_warning(speed, delay_spread, prefix, cause):
    grid = make_grid(cyclic_prefix_length=prefix)
    with pytest.warns(UserWarning, match=f"{cause}.* of bob_channel is too large") as caught:
        layers.WiretapChannel(
            link_on(grid), tdl(speed, delay_spread=delay_spread), resource_grid=grid
        )
    (share,) = (float(str(w.message).split("about ")[1].split("%")[0]) / 100 for w in caught)
    if speed:  # Li and Cimini's (π·f_d·T)²/6 for Jakes' spectrum
        expected = (np.pi * speed * CARRIER / constants.c / 30e3) ** 2 / 6
        assert share == pytest.approx(expected, rel=0.15)


def masks_that_differ():
    mask = np.zeros((1, 2, 3, 12), bool)
    mask[0, 0, 0], mask[0, 1, 1] = True, True
    pattern = ofdm.PilotPattern(mask, np.ones((1, 2, 12), np.complex64))
    return {"resource_grid": make_grid(streams=2, pilot_pattern=pattern)}


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"blocklength": 36}, dict, "blocklength must be the num_data_symbols.*24, got 36"),
        ({}, lambda: {"resource_grid": make_grid(2, pilot_pattern=None)}, "must have pilots"),
        ({}, lambda: {"resource_grid": make_grid(streams=2)}, "num_streams, 1, got 2"),
        ({"num_bob_ant": 2, "num_streams": 2}, masks_that_differ, "same mask for all streams"),
        ({}, lambda: {"resource_grid": 12}, "resource_grid must be a Sionna ResourceGrid"),
        ({}, lambda: {"frequencies": [0, 1]}, "frequencies or resource_grid, not both"),
        ({}, lambda: {"csi_delay": -1e-3}, "csi_delay must be a number from 0 to 1"),
        ({}, lambda: {"csi_delay": 1e-3}, "csi_delay = 0.001 needs.*bob_channel has no time"),
        (
            {},
            lambda: {"csi_delay": 1e-3, "bob_channel": sionna.RayleighBlockFading(1, 1, 1, 4)},
            "csi_delay = 0.001 needs.*has no time axis",
        ),
        ({}, lambda: {"estimator": "lmmse"}, "estimator must be one of"),
        ({}, lambda: {"estimator": lambda y, no: (y, no)}, "estimator must be a Sionna.*h_hat"),
        ({}, lambda: {"estimator": "ls", "resource_grid": None}, "'ls' needs a resource_grid"),
    ],
)
def test_bad_input_is_refused_by_name(changes, options, message):
    link = make_link(**{"blocklength": 24} | changes)
    with pytest.raises(ValueError, match=message):
        layers.WiretapChannel(link, **{"resource_grid": make_grid()} | options())


def test_samples_must_fit_the_grid_and_have_no_delay():
    grid, h = make_grid(), np.ones((5, 3, 12, 1, 4), complex)
    with pytest.raises(ValueError, match=r"T = 3 and F = 12 of resource_grid.*\[5, 2, 12, 1, 4\]"):
        layers.WiretapChannel.from_samples(link_on(grid), h[:, :2], h[:, :2], resource_grid=grid)
    with pytest.raises(ValueError, match="give the old one as h_estimate"):
        layers.WiretapChannel.from_samples(link_on(grid), h, h, resource_grid=grid, csi_delay=1e-3)


@pytest.mark.slow
@pytest.mark.tensorflow
def test_a_users_graph_draws_without_a_word_from_autograph(caplog):
    grid = make_grid()
    h_bob = xp.tf.function(moving_channel(link_on(grid), grid).draw)(2).h_bob
    assert (h_bob.shape, caplog.text) == ((2, 3, 12, 1, 4), "")


def test_the_steps_within_a_long_delay_count_toward_the_size_of_a_call():
    class Counting(Turning):
        def __call__(self, batch_size, num_time_steps, sampling_frequency):
            asked.append((batch_size, num_time_steps))
            return super().__call__(batch_size, num_time_steps, sampling_frequency)

    asked, grid = [], make_grid()
    channel = layers.WiretapChannel(link_on(grid), Counting(1), resource_grid=grid, csi_delay=0.02)
    asked.clear()
    assert channel(50)[0].shape[0] == sum(rows for rows, _ in asked) == 50
    assert all(steps > 500 and (rows - 1) * steps < 2000 for rows, steps in asked)


class Echo(sionna.ChannelModel):
    """A direct path, and one from the same side with 1% of its power, `late` after the prefix."""

    def __init__(self, late, m):
        super().__init__()
        self.delays, self.m = np.array([0, 2 / 12 + late]) / 30e3, m

    def __call__(self, batch_size, num_time_steps, sampling_frequency):
        a = np.ones((batch_size, 1, 1, 1, self.m, 2, num_time_steps)) * [[1], [0.1]]
        return CONTEXT.complex(a), CONTEXT.real(np.tile(self.delays, (batch_size, 1, 1, 1)))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_small_spill_is_judged_against_bobs_noise_behind_the_beam():
    grid, spilled = make_grid(), 0.01 * (1 - 0.95**2)
    one, eight = (link_on(grid, num_tx_ant=m, snr_bob_db=10, max_error=0.02) for m in (1, 8))
    quiet = layers.WiretapChannel(one, Echo(0.05, 1), resource_grid=grid)
    assert quiet._sampler.cautions == ()
    with pytest.warns(UserWarning, match=f"add {8 * 10 * spilled:.1%} to Bob's noise.*prefix"):
        assert layers.WiretapChannel(eight, Echo(0.05, 8), resource_grid=grid)._sampler.cautions
    with pytest.warns(UserWarning, match="snr_bob_db|prefix") as seen:
        louder = quiet._sampler_for(replace(one, snr_bob_db=20))
    assert f"add {100 * spilled:.1%}" in str(seen[-1].message) == louder.cautions[0]


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_doppler_shift_is_harmless_only_beside_artificial_noise_that_is_sure_to_be_sent():
    grid = make_grid(14, pilots=(3, 10))
    link = link_on(grid, snr_bob_db=25, max_error=0.02)
    layers.WiretapChannel(replace(link, power_fraction=0.5), tdl(30.0), resource_grid=grid)
    with pytest.warns(UserWarning, match="Doppler shift.*Bob's noise"):
        layers.WiretapChannel(link, tdl(30.0), resource_grid=grid)


@pytest.mark.torch
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("has_grid", [False, True])
def test_a_cdl_that_is_slower_than_its_min_speed_gets_a_warning(has_grid):
    grid = make_grid()
    options = {"resource_grid": grid} if has_grid else {"csi_delay": 1e-3}
    arrays = [tr38901.PanelArray(1, n, "single", "V", "omni", CARRIER) for n in (1, 4)]
    cdl = partial(tr38901.CDL, "C", 30e-9, CARRIER, *arrays, "downlink", min_speed=5.0)
    for model in (cdl(), Wrapped(cdl())):
        with pytest.warns(UserWarning, match="max_speed of bob_channel.*5 m/s, got 0"):
            assert layers.WiretapChannel(link_on(grid), model, **options)._sampler.cautions
    for model in (cdl(max_speed=5.0), cdl(ut_velocity=[5.0, 0, 0]), tdl(5.0)):
        layers.WiretapChannel(link_on(grid), model, **options)
