"""Zones in which a search or a cheap ranking of places would miss the worst one."""

import numpy as np
import oracles
import pytest
from fading import CODES, calibrate
from rooms import Room, envelope_allows, worst_leakages
from sionna.phy.ofdm import PilotPattern, ResourceGrid
from support import array, make_link

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.backend.active import xp

pytestmark = pytest.mark.filterwarnings("ignore:the map is too coarse")


def room_channel(link, room, **zone):
    return layers.WiretapChannel(link, None, layers.EveZone(room, *room.box, room.allowed, **zone))


@pytest.mark.slow
@pytest.mark.torch
@pytest.mark.parametrize(
    ("m", "rays", "ghz", "dimensions", "snr_eve_db"),
    [(8, 12, 3.5, 2, -5), (4, 6, 3.5, 2, 5), (8, 6, 28, 3, 5), (8, 30, 28, 3, 5)],
)
def test_a_room_keeps_the_limit_against_a_strong_attacker(m, rays, ghz, dimensions, snr_eve_db):
    link = make_link(num_tx_ant=m, snr_bob_db=20, snr_eve_db=snr_eve_db, blocklength=1000)
    room = Room(m, rays, ghz, dimensions)
    design = calibrate(link, room_channel(link, room), "matched")
    h_bob = oracles.complex_normal(np.random.default_rng(0), 3000, 1, m)
    assert worst_leakages(design, h_bob[:200], room).mean() <= 0.01
    # At this length, about 2.5 standard deviations for Eve and as many for Bob cost 0.24 bit.
    assert design.throughput >= 0.95 * (envelope_allows(link, h_bob, room) - 0.24)
    assert not design.cautions


@pytest.mark.slow
@pytest.mark.parametrize(("options", "scattering"), [({}, 0.02), (CODES, 0.0)])
def test_a_design_for_an_envelope_is_saved_compiles_and_runs(options, scattering, tmp_path):
    link, room = make_link(snr_bob_db=20, blocklength=32, max_leakage=0.1), Room(4, 30, 28, 3)
    channel = room_channel(link, room, scattering=scattering, num_places=30_000)
    design = calibrate(link, channel, "matched", num_blocks=1000, **options)
    assert "the limit holds for its envelope" in str(design)
    assert design.num_places <= 30_000
    design.save(tmp_path / "design.json")
    loaded, h = fs.load_design(tmp_path / "design.json"), channel(200)[0]
    optimizer = xp.compiled(layers.SecrecyOptimizer(link, design=loaded), jit=True)
    rates = array(optimizer(h).secrecy_rate), design.allocate(array(h)).secrecy_rate
    assert np.mean(np.isclose(*rates, atol=1e-3)) > 0.97
    model = layers.CodedLink if options else layers.SecureLink
    out = model(link, channel=channel, design=design)(300)
    assert out.mean_leakage.mean < 0.1
    assert out.throughput.mean == pytest.approx(design.throughput, rel=0.15)


def leakage_at(place, design, **options):
    """To an Eve who just stays there, without any zone or search."""
    link = design.link
    fixed = layers.WiretapChannel(link, None, lambda n: np.repeat(place[None], n, 0), **options)
    return layers.SecureLink(link, channel=fixed, design=design)(1000).mean_leakage.mean


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", ["pilots", "dispersion"])
def test_on_a_map_the_limit_holds_at_every_place(case):
    if case == "pilots":
        mask = np.zeros((1, 1, 3, 12), bool)
        mask[..., ::3] = True
        pattern = PilotPattern(mask, np.ones((1, 1, 12), np.complex64))
        options = {"resource_grid": ResourceGrid(3, 12, 30e3, pilot_pattern=pattern)}
        snrs = [np.ones(12), np.where(mask[0, 0, 0], 0.01, 1.7)]  # the second fades on the pilots
    else:  # the first has a little more capacity, and the second six times the dispersion
        options, snrs = {"frequencies": np.arange(8)}, [np.eye(8)[0] * 270, np.ones(8)]
    link = make_link(num_tx_ant=1, snr_bob_db=25, blocklength=24, max_leakage=0.02)
    places = np.sqrt(snrs)[..., None, None] + 0j
    channel = layers.WiretapChannel(link, None, layers.EveZone.from_samples(places), **options)
    design = calibrate(link, channel, "matched", num_blocks=3000)
    leakages = [leakage_at(place, design, **options) for place in places]
    assert leakages[0] < 0.004 < leakages[1] <= 0.02
    found = layers.SecureLink(link, channel=channel, design=design)(1000).mean_leakage.mean
    assert found == pytest.approx(leakages[1], rel=0.05)


@pytest.mark.slow
@pytest.mark.torch
def test_an_envelope_from_few_places_is_widened_and_marked():
    link = make_link(snr_bob_db=20, snr_eve_db=-5, blocklength=1000)
    room, h_bob = Room(4, 12), oracles.complex_normal(np.random.default_rng(0), 200, 1, 4)
    with pytest.warns(UserWarning, match="envelope of the zone rests on only"):
        design = calibrate(link, room_channel(link, room, num_places=5000), "matched")
    assert len(design.cautions) == 1
    assert worst_leakages(design, h_bob, room).mean() <= 0.01
