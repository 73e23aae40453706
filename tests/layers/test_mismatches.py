"""A design or a channel that is used with another link than its own."""

from dataclasses import replace

import keras
import numpy as np
import oracles
import pytest
from sionna.phy.ofdm import ResourceGrid
from support import make_link

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.campaign import run_scenario

LINK = make_link(blocklength=64, max_leakage=0.1)
DESIGN, H = fs.optimize(LINK), np.ones((5, 1, 4))


@pytest.mark.parametrize("h", [np.ones((5, 1, 2)), np.ones((5, 2, 4))], ids=["M", "Nb"])
def test_other_antennas_are_refused_however_the_beams_are_given(h, tmp_path):
    keras.saving.save_model(layers.MMSEEavesdropper(design=DESIGN), tmp_path / "eve.keras")
    for call in (
        lambda: DESIGN.beamformer(h),
        lambda: layers.ANPrecoder(design=DESIGN)(np.ones((5, 64)), h, 0.5),
        lambda: layers.LegitimateReceiver(beamformer=DESIGN.beamformer).sinr(h, h, 0.5, 1),
        lambda: keras.saving.load_model(tmp_path / "eve.keras").sinr(h[:, :1], h, 0.5, 1),
    ):
        with pytest.raises(ValueError, match="Nb = 1, M = 4, got"):
            call()


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_grid_is_checked_against_the_design():
    precoder = layers.OFDMANPrecoder(ResourceGrid(4, 16, 30e3), design=DESIGN)
    with pytest.raises(ValueError, match="M = 4"):
        precoder(np.ones((5, 1, 1, 4, 16)), np.ones((5, 1, 1, 1, 2, 1, 1)), 0.5)
    with pytest.warns(UserWarning, match="32 data symbols, but the design is for blocklength = 64"):
        layers.OFDMANPrecoder(ResourceGrid(2, 16, 30e3), design=DESIGN)
    flat = layers.calibrate(LINK, layers.WiretapChannel(LINK), num_blocks=1000, progress=False)
    with pytest.warns(UserWarning, match=r"16 used subcarriers, but .* on 1 subcarrier"):
        layers.OFDMANPrecoder(ResourceGrid(4, 16, 30e3), design=flat)


def test_a_receiver_that_the_design_does_not_cover_is_told():
    with pytest.warns(UserWarning, match="2 antennas, but the design is for num_eve_ant = 1"):
        layers.MMSEEavesdropper(design=DESIGN).sinr(np.ones((5, 2, 4)), H, 0.5, 1)
    with pytest.raises(ValueError, match="Nb = 1, M = 4, got"):
        layers.LegitimateReceiver(design=DESIGN)(np.ones((5, 3, 2)), np.ones((5, 2, 4)), H, 0.5, 1)


@pytest.mark.parametrize("name", ["snr_bob_db", "snr_eve_db"])
def test_a_channel_made_for_other_snrs_gets_a_warning(name):
    channel = layers.WiretapChannel(replace(LINK, **{name: 7}))
    with pytest.warns(UserWarning, match=f"made for a link with {name} = 7"):
        layers.SecureLink(LINK, channel=channel)
    with pytest.warns(UserWarning, match=f"made for a link with {name} = 7"):
        layers.calibrate(LINK, channel, num_blocks=1000, progress=False)


def test_an_eve_who_is_read_from_bobs_entries_gets_a_warning_by_every_route(tmp_path):
    link = replace(LINK, num_eves=2, num_eve_ant=2)
    users = oracles.complex_normal(np.random.default_rng(1), 1000, 2, 2, 4)
    bob, path = users[:, 1, 1:], tmp_path / "h.npz"
    np.savez(path, h_bob=bob, h_eve=users)
    source = layers.WiretapChannel(link, source=lambda size: (bob[:size], users[:size]))
    for use in (
        lambda: layers.WiretapChannel.from_samples(link, 1.01 * bob, users),
        lambda: layers.WiretapChannel.from_samples(link, bob[::-1], users, h_estimate=bob),
        lambda: layers.calibrate(link, source, num_blocks=1000, progress=False),
        lambda: run_scenario({"link": link, "channel": {"model": "file", "path": path}}),
    ):
        with pytest.warns(UserWarning, match="h_eve has the very channel of one of h_"):
            use()
