"""The beams and the noise of `OFDMANPrecoder` on grids with guards and several streams."""

import numpy as np
import oracles
import pytest
from fading import calibrate
from sionna.phy.ofdm import PilotPattern, ResourceGrid
from support import array, make_link

from finsec_sionna import layers

COVARIANCE = 0.8 ** np.abs(np.arange(4) - np.arange(4)[:, None])
PILOTS = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [0]}


def draw(*shape):
    return oracles.complex_normal(np.random.default_rng(1), *shape)


def test_data_beside_the_pilot_of_another_stream_gets_noise():
    mask = np.zeros((1, 2, 3, 4), np.int32)
    mask[0, 0, :2], mask[0, 1, ::2] = 1, 1
    pattern = PilotPattern(mask, np.ones((1, 2, 8), np.complex64))
    grid = ResourceGrid(3, 4, 30e3, num_streams_per_tx=2, pilot_pattern=pattern)
    sent = layers.OFDMANPrecoder(grid)(
        np.zeros((500, 1, 2, 3, 4)), draw(500, 1, 2, 1, 4, 1, 1), 0.5
    )
    power = (np.abs(array(sent)) ** 2).sum(2).mean((0, 1, 3))
    np.testing.assert_allclose(power, [0, 0.5, 0.5], atol=0.04)


@pytest.mark.parametrize("width", [8, 1])
def test_a_beamformer_sees_the_used_subcarriers_only(width):
    def by_subcarrier(h):
        return oracles.adjoint(np.asarray(h).sum(1, keepdims=True)) + np.arange(4)[
            :, None, None
        ], None

    grid, used = ResourceGrid(1, 8, 30e3, num_guard_carriers=(2, 1), dc_null=True), [2, 3, 5, 6]
    h = draw(5, 1, 1, 1, 4, 1, width)
    sent = layers.OFDMANPrecoder(grid, beamformer=by_subcarrier)(np.ones((5, 1, 1, 1, 8)), h, 1.0)
    seen = np.moveaxis((h + np.zeros(8))[:, 0, :, 0, :, 0][..., used], -1, 1)
    expected = oracles.unit(by_subcarrier(seen)[0])[..., 0].swapaxes(1, 2)
    np.testing.assert_allclose(array(sent)[:, 0, :, 0][..., used], expected, atol=1e-6)


@pytest.mark.parametrize("is_steered", [False, True])
@pytest.mark.parametrize("streams", [2, 3])
def test_smooth_beams_do_not_jump_and_change_no_mode(streams, is_steered):
    def make(smooth):
        if is_steered:
            return layers.SteeredBeamformer(COVARIANCE, 3, streams, smooth)
        return layers.MatchedBeamformer(streams, smooth)

    gains = np.ones((101, streams, 1))
    gains[:, 0, 0] = np.linspace(0.9, 1.1, 101) + 1e-3  # which passes the others
    h = gains * np.linalg.qr(draw(4, 4))[0][:streams]
    rough, smooth = (np.abs(np.diff(array(make(x)(h).signal), axis=0)).max() for x in (False, True))
    assert smooth < 1e-3 < 0.2 < rough
    h_bob, h_eve = draw(2, 50, 3, 4)
    h_bob[:10, 0], h_bob[5:15, 1:] = 0, 0
    modes = (
        array(layers.MMSEEavesdropper(beamformer=make(x)).sinr(h_eve, h_bob, 0.5, 0.1))
        for x in (False, True)
    )
    np.testing.assert_allclose(*modes, rtol=1e-3, atol=1e-3)


@pytest.mark.filterwarnings("error::UserWarning", "ignore:design takes Bob to know")
def test_the_ideal_codes_design_is_smooth_in_the_precoder_and_the_receivers_alike():
    link = make_link(num_bob_ant=2, num_streams=2, blocklength=20, max_leakage=0.1)
    channel = layers.WiretapChannel(link, frequencies=np.arange(2))
    design = calibrate(link, channel, "matched", num_blocks=1000)
    grid = ResourceGrid(11, 2, 30e3, num_streams_per_tx=2, **PILOTS)
    x, h = draw(5, 1, 2, 11, 2), draw(5, 1, 2, 1, 4, 1, 1)
    sent = array(layers.OFDMANPrecoder(grid, design=design)(x, h, 0.5))[:, 0, :, :, 0]
    h = h[:, 0, :, 0, :, 0, 0]
    np.testing.assert_allclose((h @ array(design.beamformer(h).signal))[:, 0, 1], 0, atol=1e-5)
    x_hat, _ = layers.LegitimateReceiver(design=design)((h @ sent).swapaxes(1, 2), h, h, 0.5, 1e-7)
    np.testing.assert_allclose(array(x_hat), x[:, 0, :, :, 0].swapaxes(1, 2), atol=1e-3)
    with pytest.warns(UserWarning, match="can jump between pilots.*smooth=True"):
        layers.OFDMANPrecoder(grid, beamformer=layers.MatchedBeamformer(2))
