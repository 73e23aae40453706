"""Designs against an Eve who picks her place, judged by attackers of the tests' own."""

import tracemalloc
from dataclasses import replace

import keras
import numpy as np
import oracles
import pytest
from fading import CODES, calibrate
from grids import link_on, make_grid, tdl
from halls import BOBS, EVES, Hall, hall_channel, worst_leakages
from scipy import special
from sionna.phy import config
from support import DATA, array, assert_at_most, assert_mean, make_link, slow_on_torch

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.backend.active import xp

QUICK = make_link(snr_eve_db=5, snr_bob_db=15, max_leakage=0.1, blocklength=32)
pytestmark = pytest.mark.filterwarnings("ignore:SecureLink is designed for")


def in_the_hall(m, **changes):
    return make_link(num_tx_ant=m, snr_eve_db=10, blocklength=256, **changes)


@keras.saving.register_keras_serializable(package="tests")
def at_angle(degrees):
    return np.exp(1j * np.pi * np.arange(4) * np.sin(np.radians(degrees)))[:, None]


def angles(**options):
    return layers.EveZone(at_angle, 20, 70, **{"num_places": 3000} | options)


@pytest.mark.slow
@pytest.mark.torch
@pytest.mark.parametrize(
    ("m", "subcarriers", "beamformer", "prototype"),
    [(4, 1, "matched", 0.40), (8, 4, "matched", 1.21), (16, 1, "steered", 2.45)],
)
def test_in_the_hall_the_throughput_is_that_of_a_prototype(m, subcarriers, beamformer, prototype):
    """That one searched 45,000 places, and was judged by a stronger attacker."""
    link, hall = in_the_hall(m), Hall(m, subcarriers)
    design = calibrate(link, hall_channel(link, hall, num_places=45_000), beamformer)
    assert design.throughput > 0.95 * prototype
    assert hall.calls - 6000 <= 45_000
    assert not design.allocate(hall.bobs(1000, 3, [[-1.9, -7], [4, -2]])).transmit.any()


@pytest.mark.slow
@pytest.mark.torch
@pytest.mark.parametrize(("seed", "m"), list(enumerate([3, 4, 4, 6, 8, 8, 12, 16, 16, 32])))
def test_in_a_random_hall_a_climbing_attacker_finds_at_most_the_limit(seed, m):
    link, hall = in_the_hall(m, max_leakage=0.03, snr_bob_db=13), Hall(m, seed=seed)
    channel = hall_channel(link, hall, 3000, num_places=100_000)
    design = calibrate(link, channel, ("matched", "steered")[seed % 2])
    leakages = worst_leakages(design, hall.bobs(800, 1), hall, EVES, 16_000, 24)
    assert len(leakages) > 150
    assert 1e-4 < leakages.mean() <= 0.03


def test_a_design_for_her_mean_fails_where_the_guarded_one_holds():
    zone, rng = angles(), np.random.default_rng(0)
    channel = layers.WiretapChannel(QUICK, None, zone)
    at_random = layers.WiretapChannel(
        QUICK, None, lambda size: at_angle(rng.uniform(20, 70, (size, 1)))
    )
    h_bob = oracles.complex_normal(rng, 1000, 1, 1, 4)
    for source, is_guarded in ((at_random, False), (channel, True)):
        design = calibrate(QUICK, source, "matched", num_blocks=2000)
        leakages = worst_leakages(design, h_bob, at_angle, [[20], [70]], 400, 10)
        assert (leakages.mean() <= 0.1) == is_guarded
        # `SecureLink` finds the very places that the tests' attacker does.
        same = layers.WiretapChannel(QUICK, lambda size: h_bob[:size, 0], zone)
        out = layers.SecureLink(QUICK, channel=same, design=design)(1000)
        found = array(out.leakage)[array(out.allocation.transmit)]
        assert found.mean() == pytest.approx(leakages.mean(), rel=0.02)
    for words in (
        f"search of {design.num_places} places",
        "no proof",
        "second search beat the first",
    ):
        assert words in str(design)
    assert "larger num_places" not in str(design)
    places = np.linspace(20, 70, 26)
    by_place = layers.leakage_map(design, channel, [*places, *design.worst_place])
    assert 0.8 * by_place.max() < by_place[-1] < leakages.mean()


def test_the_map_is_the_leakage_to_an_eve_who_stays_at_one_place():
    design, channel = fs.optimize(QUICK), layers.WiretapChannel(QUICK, None, angles(scattering=0.5))
    (expected,) = layers.leakage_map(design, channel, [[-5]], num_blocks=100_000)
    rng = np.random.default_rng(0)

    def eve(size):
        return (at_angle(np.array([[-5]])) + oracles.complex_normal(rng, size, 1, 4)) / 2**0.5

    out = layers.SecureLink(QUICK, channel=layers.WiretapChannel(QUICK, None, eve))(10_000)
    assert_mean(array(out.leakage)[array(out.allocation.transmit)], expected)
    with pytest.raises(ValueError, match=r"places must have shape \[K, D\] with D = 1"):
        layers.leakage_map(design, channel, [[1, 2]])
    with pytest.raises(ValueError, match="channel must be a WiretapChannel with an EveZone"):
        layers.leakage_map(design, layers.WiretapChannel(QUICK), [[1]])


def own_beams(h):
    signal = np.conj(np.swapaxes(np.asarray(h), -1, -2))
    return signal, np.eye(4)[:, :2] + 0 * signal


@pytest.mark.parametrize(
    ("changes", "channel_options", "options"),
    [
        ({"num_eve_ant": 2, "leakage_model": "proven"}, {"csi_error": 0.02}, {}),
        slow_on_torch({"num_bob_ant": 2, "num_streams": 2}, {}, {"beamformer": "steered"}),
        slow_on_torch({}, {}, {"beamformer": own_beams, "scheme": "nonadaptive"}),
        slow_on_torch({"max_error": 0.1}, {}, CODES | {"scheme": "adaptive"}),
        slow_on_torch({"snr_eve_db": np.inf}, {}, CODES),
    ],
)
def test_it_works_with_the_other_features(changes, channel_options, options):
    """The attacker is brute force over a map, with the package's receiver layers."""
    link = replace(QUICK, **{"snr_bob_db": 20} | changes)
    rng, me = np.random.default_rng(0), link.num_eve_ant
    h_places = oracles.complex_normal(rng, 6, 2, me, 4)
    zone = layers.EveZone.from_samples(h_places)
    channel = layers.WiretapChannel(link, None, zone, frequencies=[0, 1], **channel_options)
    with pytest.warns(UserWarning, match="map is too coarse"):
        design = calibrate(link, channel, num_blocks=1500, **{"beamformer": "matched"} | options)
    assert "6 places of the map only" in str(design)

    known = array(channel.draw(1500).h_estimate)
    on, _, phi, rate, redundancy = design.allocate(known)
    eves = np.broadcast_to(h_places, (1500, *h_places.shape))
    sinr = array(
        layers.MMSEEavesdropper(design=design).sinr(eves, known[:, None], phi, link.no_eve)
    )
    sinr, streams, leakages = sinr.reshape(1500, 6, -1), link.num_streams, np.zeros(1500)
    for code in getattr(design, "codes", [None]):
        mine = on & (np.rint((rate + redundancy) * 32) == code.num_info_bits) if code else on
        moments = (
            f(sinr[mine], code and code.modulation).mean(axis=-1)
            for f in (fs.capacity, fs.dispersion)
        )
        capacity, variance = moments
        z = (capacity - redundancy[mine, None] / streams) / np.sqrt(variance / (32 * streams))
        leakages[mine] = special.ndtr(z.max(axis=1))
    assert_at_most(leakages[on], 0.1)

    model = layers.CodedLink if "codes" in options else layers.SecureLink
    out = model(link, channel=channel, design=design)(1500)
    assert out.throughput.mean == pytest.approx(design.throughput, rel=0.15)
    assert out.mean_leakage.mean == pytest.approx(leakages[on].mean(), rel=0.3)
    assert design.throughput > 0.3


@pytest.mark.slow
@pytest.mark.torch
def test_the_real_receiver_and_the_worst_place_are_certified_together():
    grid = make_grid()
    link, zone = link_on(grid, max_error=0.1), angles(scattering=0.05)
    channel = layers.WiretapChannel(link, tdl(5.0), zone, resource_grid=grid, csi_delay=1e-3)
    design = calibrate(link, channel, num_blocks=2000, **CODES | {"scheme": "adaptive"})
    assert (design.error_is_counted, design.throughput > 1) == (True, True)
    out = layers.CodedLink(link, channel=channel, design=design)(1000)
    sent = array(out.allocation.transmit)
    assert_at_most(array(out.leakage)[sent], 0.1)
    assert_at_most(array(out.bit_errors_bob)[sent] > 0, 0.1)


def test_a_zone_around_bob_leaves_no_secrecy():
    link, hall = in_the_hall(4, max_leakage=0.1), Hall(4)
    design = calibrate(link, hall_channel(link, hall, 600, EVES, num_places=20_000), "matched")
    assert (design.throughput, design.num_places) == (0, None)
    assert "no secrecy was found against an Eve who picks her place" in str(design)


def test_a_short_search_asks_for_more_places_and_a_fine_map_gets_no_warning(recwarn):
    link, hall = in_the_hall(16, max_leakage=0.05), Hall(16)
    with pytest.warns(UserWarning, match="give EveZone a larger num_places"):
        design = calibrate(link, hall_channel(link, hall, 1500, num_places=1500), "matched")
    assert "give EveZone a larger num_places" in design.cautions[0] in str(design)
    assert hall.calls - 1500 <= 1500
    fine = layers.EveZone.from_samples(at_angle(np.linspace(20, 70, 500)[:, None]))
    design = calibrate(QUICK, layers.WiretapChannel(QUICK, None, fine), "matched", num_blocks=600)
    assert (design.num_places, design.search_gap_db < 0.2) == (500, True)
    assert not [w for w in recwarn if "coarse" in str(w.message)]


@pytest.mark.slow
@pytest.mark.torch
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_pytorch_compiles_a_guarded_policy_whole():
    channel = layers.WiretapChannel(QUICK, None, angles(scattering=0.1), frequencies=[0, 1])
    design = calibrate(QUICK, channel, "matched", num_blocks=600)
    optimizer, h = layers.SecrecyOptimizer(QUICK, design=design), channel(37)[0]
    compiled = xp.torch.compile(optimizer, fullgraph=True)
    np.testing.assert_allclose(
        *(array(f(h).secrecy_rate) for f in (optimizer, compiled)), atol=1e-4
    )


def test_a_stored_design_for_a_zone_and_a_grid_opens():
    design = fs.load_design(DATA / "format-4" / "guarded-design.json")
    h = oracles.complex_normal(np.random.default_rng(0), 200, 12, 1, 4)
    assert design.allocate(h).secrecy_rate.sum() == pytest.approx(541.96294, rel=1e-6)
    for words in ("worst place that a search", "with the LS estimator", "1 ms before"):
        assert words in str(design)


@pytest.mark.slow
def test_a_guarded_design_is_saved_whole_and_compiles(tmp_path):
    channel = layers.WiretapChannel(QUICK, None, angles(scattering=0.1))
    design = calibrate(QUICK, channel, num_blocks=600)
    design.save(tmp_path / "design.json")
    loaded, h = fs.load_design(tmp_path / "design.json"), channel(200)[0]
    assert str(loaded) == str(design)
    optimizer = xp.compiled(layers.SecrecyOptimizer(QUICK, design=loaded), jit=True)
    rates = array(optimizer(h).secrecy_rate), design.allocate(array(h)).secrecy_rate
    assert np.mean(np.isclose(*rates, atol=1e-3)) > 0.97

    model = layers.SecureLink(QUICK, channel=channel, design=design)
    keras.saving.save_model(model, tmp_path / "link.keras")
    outcomes = []
    for call in (model, xp.compiled(keras.saving.load_model(tmp_path / "link.keras"))):
        config.seed = 2
        outcomes.append(array(call(50).sinr_eve))
    np.testing.assert_allclose(*outcomes, rtol=1e-2)
    # On a channel without a zone it is tried as any other design is.
    loud = layers.WiretapChannel(QUICK, None, lambda size: 30 * array(channel(size)[0]))
    with pytest.warns(UserWarning, match="breaks its limit on this one"):
        layers.SecureLink(QUICK, channel=loud, design=design)


@pytest.mark.parametrize("antennas", [1, 2])
def test_the_design_for_a_noiseless_eve_holds_for_every_channel_of_hers(antennas):
    """Bob's beam is equally likely in every direction, so only her antenna count matters."""
    link = make_link(snr_bob_db=30, snr_eve_db=np.inf, num_eve_ant=antennas, max_leakage=0.05)
    h = oracles.complex_normal(np.random.default_rng(0), 3, antennas, 4)
    h *= np.array([1, 1e3, 1e-2])[:, None, None] * [1, 10, 0.1, 1]
    channel = layers.WiretapChannel(link, None, layers.EveZone.from_samples(h))
    leakages = layers.leakage_map(fs.optimize(link), channel, [0, 1, 2], num_blocks=100_000)
    np.testing.assert_allclose(leakages, 0.05, rtol=0.06)  # four standard deviations


def test_a_design_covers_an_eve_with_more_noise_or_only_some_of_the_antennas():
    link = make_link(num_eve_ant=3, snr_eve_db=5)
    h_bob, h_eve = layers.WiretapChannel(link)(2000)
    _, _, phi, _, redundancy = layers.SecrecyOptimizer(link)(h_bob)
    eve, decodes = layers.MMSEEavesdropper(), layers.DecodingSuccess(link.blocklength)
    designed_for, *weaker = (
        array(decodes(eve.sinr(h, h_bob, phi, no), redundancy))
        for h, no in ((h_eve, link.no_eve), (h_eve, 2 * link.no_eve), (h_eve[:, :2], link.no_eve))
    )
    assert all(np.all(leakages <= designed_for * (1 + 1e-4) + 1e-12) for leakages in weaker)


@pytest.mark.slow
@pytest.mark.torch
def test_a_search_holds_only_a_few_of_its_places_at_a_time():
    """Their channels would take 150 MB."""
    link, hall = in_the_hall(4, max_leakage=0.1), Hall(4, 4)
    channel = hall_channel(link, hall, 1500, BOBS, num_places=1_500_000)
    tracemalloc.start()
    design = calibrate(link, channel, "matched")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (design.num_places > 500_000, peak < 2**26) == (True, True)
