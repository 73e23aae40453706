"""Zones, and the search for Eve's worst place, against brute force."""

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from support import array, assert_mean, make_link

import finsec_sionna as fs
from finsec_sionna import campaign, layers
from finsec_sionna.backend import NUMPY
from finsec_sionna.transmission import Matched, Steering
from finsec_sionna.zones.envelope import Ellipsoid, envelope_sinrs
from finsec_sionna.zones.search import Effort, Search, whole_map, worst_among, worst_by_each_ranking
from finsec_sionna.zones.targets import Targets


def at_angle(degrees, m=4):
    return np.exp(1j * np.pi * np.arange(m) * np.sin(np.radians(degrees[:, :1])))[:, None]


def targets_for(link, zone, rng, size=20, subcarriers=1, beamformer=None, modulation=None):
    h_bob = oracles.complex_normal(rng, size, subcarriers, link.num_bob_ant, link.num_tx_ant)
    fading = oracles.complex_normal(rng, size, subcarriers, link.num_eve_ant, link.num_tx_ant)
    beams = (beamformer or Matched(link.num_streams))(h_bob.astype(np.complex64), NUMPY)
    phi = np.append(1.0, rng.uniform(0.05, 1, size - 1))
    return Targets(link, zone, beams, fading, phi, np.zeros(size, int), [modulation])


@given(
    st.sampled_from([(1, 1), (2, 2), (4, 1), (4, 3), (64, 2)]),
    st.sampled_from([1, 2, 8]),
    st.sampled_from([-30, 10, 30]),
    st.sampled_from([0.0, 0.3, 1.0]),
    st.booleans(),
)
def test_the_screened_capacities_are_log_determinants(sizes, antennas, snr_db, scattering, steers):
    (m, streams), rng = sizes, np.random.default_rng(0)
    link = make_link(
        num_tx_ant=m,
        num_bob_ant=streams,
        num_streams=streams,
        num_eve_ant=antennas,
        snr_eve_db=snr_db,
    )
    h = oracles.complex_normal(rng, 5, 2, antennas, m) * rng.uniform(0.1, 2, (5, 1, 1, 1))
    beamformer = Steering(np.diag(np.linspace(1.5, 0.5, m)) + 0j, 3.0, streams) if steers else None
    targets = targets_for(link, layers.EveZone.from_samples(h, scattering), rng, 3, 2, beamformer)
    levels = np.sqrt(scattering * np.mean(np.abs(h) ** 2, axis=(1, 2, 3), keepdims=True))
    eves = np.sqrt(1 - scattering) * h + levels * targets.fading[:, None]
    signal, noise = (0 if x is None else eves @ x[:, None] for x in targets.beams.beams(NUMPY))
    phi = targets.phi[:, None, None, None, None]
    quiet = link.no_eve * np.eye(antennas) + 0 * phi
    if streams < m:
        quiet = quiet + (1 - phi) * noise @ noise.conj().swapaxes(-1, -2)
    loud = quiet + phi * signal @ signal.conj().swapaxes(-1, -2)
    expected = (np.linalg.slogdet(loud)[1] - np.linalg.slogdet(quiet)[1]).mean(axis=-1)
    np.testing.assert_allclose(targets.screen(h, lambda each: each), expected, rtol=0.02, atol=1e-4)


@pytest.mark.parametrize("dimensions", [1, 2, 6])
def test_the_search_climbs_a_peak_that_random_places_miss(dimensions):
    rng = np.random.default_rng(dimensions)
    peak = np.append(1.0, rng.uniform(0.2, 0.8, dimensions - 1))  # on a face of the box

    def channel_at(places):
        return at_angle(0 * places) / (1e-3 + np.linalg.norm(places - peak, axis=1))[:, None, None]

    zone = layers.EveZone(channel_at, np.zeros(dimensions), np.ones(dimensions), num_places=30_000)
    search = Search(
        targets_for(make_link(snr_eve_db=-30), zone, rng), Effort.usual(zone, 1, 20), rng
    )
    found = search.run().coordinates
    assert np.linalg.norm(found - peak, axis=1).max() < 1e-3
    assert search.num_evaluated <= 30_000


def test_against_qam_she_prefers_even_subcarriers_to_one_that_is_saturated():
    h = np.array([[[[1e4]], [[0.0]]], [[[2.0]], [[2.0]]]], complex)
    link, rng = make_link(num_tx_ant=1), np.random.default_rng(0)
    for modulation, place in ((None, 0), (2, 1)):
        targets = targets_for(link, layers.EveZone.from_samples(h), rng, 1, 2, None, modulation)
        assert worst_among(targets, whole_map(targets)).coordinates.tolist() == [[place]]


@given(
    st.sampled_from([(1, 1, None), (1, 1, 2), (1, 2, 4), (2, 1, None), (2, 3, None)]),
    st.sampled_from([20, 200]),
    st.integers(0, 100),
)
def test_some_ranking_of_a_map_finds_the_place_that_leaks_most(sizes, blocklength, seed):
    (streams, antennas, modulation), rng = sizes, np.random.default_rng(seed)
    sizes = {"num_bob_ant": streams, "num_streams": streams, "num_eve_ant": antennas}
    link = make_link(**sizes, blocklength=blocklength)
    h = oracles.complex_normal(rng, 300, 4, antennas, 4) * rng.exponential(size=(300, 4, 1, 1))
    targets = targets_for(link, layers.EveZone.from_samples(h), rng, 8, 4, None, modulation)
    sinrs = targets.sinrs(h[None])
    mean, variance = (f(sinrs, modulation).mean(axis=-1) for f in (fs.capacity, fs.dispersion))
    spread = np.sqrt(variance / (blocklength * streams))
    redundancy = (mean + rng.uniform(0, 3.5, (8, 1)) * spread).max(axis=1)
    most = special.ndtr((mean - redundancy[:, None]) / spread).max(axis=1)
    found = worst_by_each_ranking(targets, whole_map(targets)).h
    leakages = targets.leakages(found, redundancy * streams).max(axis=1)
    np.testing.assert_allclose(leakages, most, rtol=0.1)


@given(
    st.sampled_from([(1, 1), (4, 1), (4, 2), (16, 1)]),
    st.sampled_from([1, 3]),
    st.sampled_from([1, 40]),
    st.sampled_from([-30, 10, 50]),
    st.sampled_from([0.0, 0.2, 1.0]),
)
def test_the_envelope_hears_more_than_any_place(sizes, antennas, count, snr_db, scattering):
    (m, streams), rng = sizes, np.random.default_rng(0)
    sizes = {"num_bob_ant": streams, "num_streams": streams, "num_eve_ant": antennas}
    link = make_link(num_tx_ant=m, **sizes, snr_eve_db=snr_db)
    h = oracles.complex_normal(rng, count, 2, antennas, m) * rng.uniform(0.1, 2, (count, 1, 1, 1))
    targets = targets_for(link, layers.EveZone.from_samples(h, scattering), rng, 5, 2)
    listener = Ellipsoid.around(targets.zone, whole_map(targets)).listener
    most = targets.sinrs(h[None]).max(axis=1)
    assert np.all(envelope_sinrs(targets, listener) >= most * (1 - 1e-4) - 1e-6 * most.max())


def test_no_place_outside_the_zone_is_asked_for():
    asked = []

    def channel_at(places):
        asked.append(places)
        return at_angle(places)

    zone = layers.EveZone(channel_at, -60, 45, lambda places: np.abs(places[:, 0]) > 20, 0, 3000)
    rng = np.random.default_rng(0)
    Search(targets_for(make_link(), zone, rng), Effort.usual(zone, 1, 20), rng).run()
    angles = np.concatenate(asked)
    assert (angles.min(), angles.max()) == (-60, 45)
    assert 20 < np.abs(angles).min() < 20.01


def test_a_plain_draw_puts_her_at_a_random_place_with_its_share_of_fading():
    h = np.array([1, 3j])[:, None, None] * np.ones((1, 4))
    channel = layers.WiretapChannel(make_link(), None, layers.EveZone.from_samples(h, 0.25))
    h_eve = array(channel(20_000)[1])
    assert_mean(np.abs(h_eve[:, 0, 0]) ** 2, 5)
    assert_mean(h_eve[:, 0, 0].imag, 1.5 * 0.75**0.5)
    assert_mean(np.abs(h_eve[:, 0, 0] - h_eve[:, 0, 1]) ** 2, 2 * 0.25 * 5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"channel_at": lambda p: at_angle(p + np.random.default_rng().random())},
            "channel_at must be deterministic",
        ),
        ({"channel_at": lambda p: at_angle(p) * np.nan}, r"channel_at must be finite.*place \["),
        ({"channel_at": lambda p: at_angle(p)[:, 0]}, r"channel_at must give.*got shape \[8, 4\]"),
        ({"channel_at": lambda p: at_angle(p)[:3]}, r"K = 8 places, got shape \[3, 1, 4\]"),
        (
            {"channel_at": lambda p: at_angle(p, 5)},
            r"channel_at must have.*M = num_tx_ant = 4.*5\]",
        ),
        ({"channel_at": lambda p: at_angle(p)[:, None] * np.ones((3, 1, 1))}, "F = 1 subcarrier"),
        ({"channel_at": lambda p: p[:, 1]}, "channel_at cannot be used.*IndexError"),
        ({"channel_at": np.ones((3, 1, 4))}, "channel_at must be a function.*from_samples"),
        ({"high": [-90]}, "the box is empty"),
        ({"high": [90, 1]}, "low and high must each hold the same 1 to 6"),
        ({"low": [0] * 7, "high": [1] * 7}, "1 to 6 coordinates"),
        ({"high": [np.inf]}, "high must be a finite number"),
        ({"allowed": lambda p: p[:, 0] > 90}, "allowed must leave some of the box"),
        ({"allowed": lambda p: p[:, 0]}, "allowed must give one boolean"),
        ({"scattering": 1.5}, "scattering must be a number from 0 to 1"),
        ({"num_places": 10}, "num_places must be a whole number from 200 to 100000000"),
        ({"num_places": 10**12}, "num_places must be a whole number from 200 to 100000000"),
    ],
)
def test_a_bad_zone_is_refused_by_name(changes, message):
    arguments = {"channel_at": at_angle, "low": [-90], "high": [90]} | changes
    with pytest.raises(ValueError, match=message):
        layers.WiretapChannel(make_link(), None, layers.EveZone(**arguments))


def test_what_a_search_does_not_cover_is_refused_by_name():
    zone = layers.EveZone(at_angle, -90, 90)
    with pytest.raises(ValueError, match="num_eves must be 1, got 2"):
        layers.WiretapChannel(make_link(num_eves=2), None, zone)
    with pytest.raises(ValueError, match="num_tx_ant must be a whole number from 1 to 64"):
        layers.WiretapChannel(make_link(num_tx_ant=65), None, zone)
    with pytest.warns(UserWarning, match="designed for independent Rayleigh"):
        model = layers.SecureLink(
            make_link(), channel=layers.WiretapChannel(make_link(), None, zone)
        )
    with pytest.raises(ValueError, match="no_eve cannot be given with an EveZone"):
        model(10, no_eve=1.0)


def two_rays(sines):
    steps = np.pi * np.arange(4)
    return (np.exp(1j * steps * sines) + 0.4 * np.exp(1j * (9 - steps) * sines))[:, None]


@pytest.mark.parametrize("num_places", [None, 3, 100])
@pytest.mark.parametrize(
    "spoil", [np.abs, np.real, lambda h: np.abs(h) * 1j, lambda h: np.abs(at_angle(h[:, 0].real))]
)
def test_a_zone_without_phase_gets_a_warning(spoil, num_places):
    zone = layers.EveZone(lambda sines: spoil(two_rays(sines)), -1, 1)
    if num_places:
        h = zone.channel_at(np.linspace(-1, 0.7, num_places)[:, None])
        zone = layers.EveZone.from_samples(h + 0j)
    with pytest.warns(UserWarning, match="places of Eve's zone have no phase"):
        layers.WiretapChannel(make_link(), None, zone)


def test_a_zone_is_checked_for_its_scale_as_rows_are(recwarn):
    link, rng = make_link(max_leakage=0.1), np.random.default_rng(0)
    h_bob, h = oracles.complex_normal(rng, 2, 100, 1, 4)
    for sound in (layers.EveZone(two_rays, -1, 1), layers.EveZone(at_angle, -90, 90)):
        layers.WiretapChannel.from_samples(link, h_bob, sound)
    assert not [w for w in recwarn if w.category is UserWarning]
    unit = layers.EveZone.from_samples(h / np.linalg.norm(h, axis=-1, keepdims=True))
    with pytest.warns(UserWarning, match="places of Eve's zone were normalized one by one"):
        layers.WiretapChannel(link, None, unit)
    with pytest.warns(UserWarning, match="mean power of h_bob is -60"):
        layers.WiretapChannel.from_samples(link, h_bob / 1e3, layers.EveZone.from_samples(h / 1e3))


def test_more_draws_against_a_zone_than_fit_into_memory_are_refused():
    link = make_link(num_tx_ant=32, blocklength=256)
    zone = layers.EveZone.from_samples(oracles.complex_normal(np.random.default_rng(0), 5, 1, 32))
    channel = layers.WiretapChannel(link, None, zone, frequencies=np.arange(64))
    with pytest.raises(ValueError, match=r"num_blocks must be at most 1\d{4} for this link"):
        layers.calibrate(link, channel, num_blocks=10**6)
    scenario = {
        "link": vars(link),
        "channel": {"model": "rician", "eve_guard_deg": 10},
        "simulation": {"calibration_blocks": 10**6},
    }
    with pytest.raises(ValueError, match=r"calibration_blocks must be at most 4\d{5}"):
        campaign.run_scenario(scenario, "never written")
