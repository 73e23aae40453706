"""Each layer takes what its neighbour gives, and the chain agrees with plain linear algebra."""

import itertools

import keras
import numpy as np
import pytest
from scipy import stats
from sionna.phy.ofdm import ResourceGrid, ResourceGridMapper
from support import array, make_link

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.backend.active import xp

B, T, F, M, PHI = 3, 3, 4, 4, 0.6  # equal sizes, so that no shape check finds a mixed-up axis
PILOTS = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [1]}


def draw(*shape):
    return np.random.default_rng(shape).normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]


def make_grid(streams, guards=(0, 0)):
    options = {"num_streams_per_tx": streams, "num_guard_carriers": guards, **PILOTS}
    return ResourceGrid(T, F + sum(guards), 30e3, **options)


def modes(h, beams, no):
    """The SINRs [..., S] of joint decoding."""
    signal, noise = (h @ x for x in beams)
    adjoint = lambda x: x.conj().swapaxes(-1, -2)  # noqa: E731
    rest = (1 - PHI) * noise @ adjoint(noise) + no * np.eye(h.shape[-2])
    return np.linalg.eigvalsh(PHI * adjoint(signal) @ np.linalg.solve(rest, signal))[..., ::-1]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("within", "streams", "eves"), list(itertools.product([(), (F,), (T, F)], [1, 2], [1, 3]))
)
def test_the_chain_runs_on_what_the_channel_draws(within, streams, eves):
    n, on_grid = 8 * F, len(within) == 2
    grid = make_grid(streams, (1, 1) if on_grid else (0, 0))
    if on_grid:
        grid, within = ResourceGrid(7, F + 2, 30e3, 1, streams, 0, (1, 1), **PILOTS), (7, F)
        n = 6 * F
    sizes = {"num_bob_ant": streams, "num_streams": streams, "num_eves": eves, "num_eve_ant": 2}
    link, of_eves = make_link(blocklength=n, **sizes), (eves,) * (eves > 1)
    on = {"resource_grid": grid} if on_grid else {}
    rows = draw(50, *within, streams, M), draw(50, *of_eves, *within, 2, M)
    channel = layers.WiretapChannel(link, source=lambda size: [h[:size] for h in rows], **on)
    h_bob, h_eve, h_estimate = channel.draw(B)
    beamformer = layers.MatchedBeamformer(streams, smooth=True)
    bob, eve = (
        kind(beamformer=beamformer) for kind in (layers.LegitimateReceiver, layers.MMSEEavesdropper)
    )
    beams = beamformer(h_estimate)
    if streams == 1:
        assert tuple(layers.SecrecyOptimizer(link)(h_estimate).transmit.shape) == (B,)

    # Symbols: without any noise, each receiver gets back what was sent.
    of_streams = (streams,) * (streams > 1)
    symbols = draw(B, *within, 1, *of_streams)
    sent = layers.ANPrecoder(beamformer=beamformer)(symbols, h_estimate, 1.0)
    mapped = ResourceGridMapper(grid)(
        xp.from_numpy(np.complex64(draw(B, 1, streams, int(grid.num_data_symbols))))
    )
    on_elements = layers.OFDMANPrecoder(grid, beamformer=beamformer)(mapped, h_estimate, 1.0)
    used = array(mapped)[:, 0][..., grid.effective_subcarrier_ind].transpose(0, 2, 3, 1)
    used = [used.reshape(B, -1, streams), used.swapaxes(1, 2), used[..., None, :]][len(within)]
    for x, expected in ((sent, symbols), (on_elements, used if streams > 1 else used[..., 0])):
        y_bob, y_eve = channel.propagate(x, h_bob, h_eve, 0, 0)
        x_hat = array(bob(y_bob, h_bob, h_estimate, 1.0, 1e-6)[0])
        np.testing.assert_allclose(x_hat, expected, atol=0.02)
        x_hat = array(eve(y_eve, h_eve, h_estimate, 1.0, 1e-6)[0])
        np.testing.assert_allclose(x_hat[:, -1] if of_eves else x_hat, expected, atol=0.02)

    # Probabilities and rates, from the modes of each data element.
    moments = []
    decodes = layers.DecodingSuccess(n, num_streams=streams, **on)
    for receiver, h, lead in ((bob, h_bob, ()), (eve, h_eve, of_eves)):
        shared = (slice(None), *[None] * (len(lead) + on_grid))
        expected = modes(array(h).astype(complex), [array(x)[shared] for x in beams], 0.5)
        sinr = receiver.sinr(h, h_estimate, PHI, 0.5)
        np.testing.assert_allclose(array(sinr).reshape(expected.shape), expected, rtol=5e-3)
        data = np.delete(expected, 1, axis=-3) if on_grid else expected
        data = data.reshape(B, *lead, -1)
        c, v = (streams * f(data).mean(-1) for f in (fs.capacity, fs.dispersion))
        moments.append(c.reshape(B, -1))
        rate = c.reshape(B, -1)[:, 0] - 0.1
        found = decodes(sinr, rate, 1 + len(lead) if len(within) == 1 else None)
        z = (c - rate.reshape(B, *[1] * len(lead))) / np.sqrt(v / n)
        np.testing.assert_allclose(array(found), stats.norm.cdf(z), atol=1e-3)
    found = layers.SecrecyRate(**on)(h_bob, h_eve, beams, PHI, 0.5, 0.5)
    np.testing.assert_allclose(array(found), moments[0][:, 0] - moments[1].max(1), atol=1e-3)


def test_the_ofdm_precoder_reads_drawn_shapes_as_it_reads_sionnas():
    grid = ResourceGrid(T, 8, 30e3, num_guard_carriers=(2, 1), dc_null=True)
    x, full = draw(B, 1, 1, T, 8), draw(B, 1, 1, 1, M, T, 8)
    drawn = full[:, 0, :, 0][..., [2, 3, 5, 6]].transpose(0, 3, 4, 1, 2)
    precode = layers.OFDMANPrecoder(grid)
    np.testing.assert_allclose(*(array(precode(x, h, 1.0)) for h in (drawn, full)), atol=1e-6)
    with pytest.raises(ValueError, match=r"F = 4 used subcarriers .* got \[3, 8, 1, 4\]"):
        precode(x, draw(B, 8, 1, M), 1.0)


def test_beams_that_differ_from_the_receivers_are_noticed():
    link, h = make_link(num_bob_ant=2, num_streams=2, num_eve_ant=2), draw(B, F, 2, M)
    with pytest.warns(UserWarning, match=r"defaults to MatchedBeamformer\(2, smooth=True\)"):
        precode = layers.OFDMANPrecoder(make_grid(2))
    y, _ = layers.WiretapChannel(link).propagate(precode(draw(B, 1, 2, T, F), h, PHI), h, h)
    bob = layers.LegitimateReceiver(beamformer=layers.MatchedBeamformer(2))
    with pytest.warns(UserWarning, match="y was sent on the beams .*smooth=True"):
        bob(y, h, h, PHI, 0.1)
    with pytest.warns(UserWarning, match="modes of 2 streams, but num_streams = 1"):
        layers.DecodingSuccess(200)(bob.sinr(h[:, 0], h[:, 0], PHI, 0.1), 1.0, axis=-1)


def test_a_grid_that_its_shape_cannot_tell_from_symbols_gets_a_warning():
    h = draw(B, T, M, 1, M)
    with pytest.warns(UserWarning, match=r"is read as \[..., n, M\]"):
        layers.WiretapChannel(make_link()).propagate(draw(B, 1, M, T, M), h, h)


def test_a_silent_block_is_neither_decoded_nor_an_error():
    decodes, sinr, rate = layers.DecodingSuccess(200), [0, 3.0], [0, 1.9]
    for f, last in ((decodes, 0.844), (decodes.error, 0.156)):
        np.testing.assert_allclose(array(f(sinr, rate)), [0.5, last], atol=1e-3)
        np.testing.assert_allclose(array(f(sinr, rate, None, [False, True])), [0, last], atol=1e-3)
    with pytest.raises(ValueError, match=r"transmit must .* B = 2, got \[2, 1\]"):
        decodes(sinr, rate, transmit=[[0], [1]])


def test_the_new_arguments_are_checked_and_saved():
    grid = ResourceGrid(7, F, 30e3, num_streams_per_tx=2, **PILOTS)
    decodes, sinr = layers.DecodingSuccess(24, num_streams=2, resource_grid=grid), draw(7, F, 2)
    for layer in (layers.SecrecyRate(24, resource_grid=grid), decodes):
        copy = keras.saving.deserialize_keras_object(keras.saving.serialize_keras_object(layer))
        assert copy.get_config() == layer.get_config()
    assert float(copy(abs(sinr), 1.7)) == float(decodes(abs(sinr), 1.7))
    for call, message in (
        (lambda: layers.DecodingSuccess(28, resource_grid=grid), "resource_grid, 24, got 28"),
        (lambda: layers.DecodingSuccess(24, resource_grid=grid), "the 2 of resource_grid, got 1"),
        (lambda: decodes(np.ones((7, F)), 1), "last axis of num_streams = 2"),
        (lambda: decodes(np.ones((F, 7, 2)), 1), r"\[T, F\] = \[7, 4\]"),
        (lambda: decodes(abs(sinr), 1, 0), "axis must be left out"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_an_outcome_of_ones_own_has_the_binomial_interval_over_the_sent_blocks():
    sent, is_hit = np.arange(1000) < 800, np.arange(1000) < 8
    allocation = layers.Allocation(sent, 0, 0.5, np.full(1000, 2.0), 1)
    out = layers.Outcome(allocation, 0, 0, np.where(sent, 1, 0.5), np.where(sent, is_hit, 0.5))
    interval = stats.binomtest(8, 800).proportion_ci()
    assert out.mean_leakage == pytest.approx((0.01, *interval))
    assert (out.throughput.mean, out.loss.mean) == pytest.approx((1.6, 0.2))
    for changes, figure, message in (
        ({"success": np.ones((1000, 1))}, "throughput", r"success .* got \[1000, 1\]"),
        ({"success": np.ones((1000, 4))}, "loss", r"success .* got \[1000, 4\]"),
        ({"leakage": np.zeros((1000, 2))}, "mean_leakage", "several Eves, take the maximum"),
        ({"leakage": np.full(1000, 3)}, "mean_leakage", "from 0 to 1, got 3"),
    ):
        with pytest.raises(ValueError, match=message):
            getattr(out._replace(**changes), figure)
