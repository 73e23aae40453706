"""A user's own constellation."""

import itertools

import keras
import numpy as np
import pytest
from scipy.special import logsumexp, ndtr, ndtri
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Constellation, Demapper
from support import DATA, array, assert_mean, make_link

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.backend.active import xp
from finsec_sionna.coding.constellation import demap, read_points
from finsec_sionna.theory import eve
from finsec_sionna.theory.bitwise import bitwise_curve

USUAL = {"blocklength": 25, "max_leakage": 0.1, "max_error": 0.1}
LINK = make_link(**USUAL)
QUICK = {"num_trials": 128, "progress": False}
# Three bits, without any symmetry and with a mean other than 0.
LOPSIDED = np.exp(2j * np.pi * np.array([0, 1, 3, 2, 7, 6, 4, 5]) / 8) * np.linspace(0.7, 1.3, 8)


def custom(points=LOPSIDED, normalize=True):
    m = len(points).bit_length() - 1
    return Constellation("custom", m, points=np.asarray(points, complex), normalize=normalize)


def link_with(constellation, link=LINK):
    return layers.CodedLink(link, "nonadaptive", "polar", constellation=constellation, **QUICK)


def test_the_llrs_and_their_information_are_those_of_sionnas_demapper():
    constellation, context, rng = custom(), xp.Context("single"), np.random.default_rng(0)
    points, labels = read_points(constellation), rng.integers(8, size=(1, 20_000))
    y = array(constellation())[labels] + rng.normal(size=(1, 20_000, 2)) @ [1, 1j] * 0.1**0.5
    y, no = context.complex(y), context.real(np.full(labels.shape, 0.2))
    # Sionna 1's demapper ignores `normalize`, so it gets the points that are sent.
    llr = array(Demapper("app", constellation=custom(array(constellation()), False))(y, no))
    np.testing.assert_allclose(array(demap(y, no, points)), llr, atol=2e-3)
    signs = 2 * (labels[0, :, None] >> np.arange(3)[::-1] & 1) - 1
    information = 3 - np.logaddexp(0, -signs * llr.reshape(-1, 3)).sum(axis=1) / np.log(2)
    assert_mean(information, np.interp(np.log(5), *bitwise_curve(points)))


@pytest.mark.torch
def test_bob_gets_what_was_measured_and_eve_is_charged_for_gaussian_input():
    model = link_with(custom())
    design, out = model.design, model(4000)
    on, _, phi, _, redundancy = map(array, out.allocation)
    assert set(array(out.num_bits_per_symbol)[on]) == {3}
    assert out.throughput.mean == pytest.approx(design.throughput, rel=0.04)
    assert design.leakage == pytest.approx(
        fs.leakage_probability(LINK, redundancy.max(), phi.max())
    )
    assert_mean(array(out.leakage)[on], design.leakage)
    assert design.secrecy_bound is None
    assert "charged as for Gaussian input" in repr(design)


@pytest.mark.torch
def test_the_design_keeps_the_scaled_points_through_training_and_files(tmp_path):
    constellation = custom(3 * LOPSIDED, normalize=False)
    with pytest.warns(UserWarning, match="mean power of 9.35, and is scaled"):
        model = link_with(constellation)
    constellation.points, constellation.normalize = xp.Context("single").complex(LOPSIDED**2), True
    model.design.save(tmp_path / "design.json")
    keras.saving.save_model(layers.PacketEncoder(model.design), tmp_path / "encoder.keras")
    for design in (
        fs.load_design(tmp_path / "design.json"),
        fs.load_design(DATA / "format-5" / "own-constellation.json"),
        keras.saving.load_model(tmp_path / "encoder.keras").design,
    ):
        scaled = LOPSIDED / np.sqrt(np.mean(np.abs(LOPSIDED) ** 2))
        np.testing.assert_allclose(array(design.codes[0].constellation()), scaled, atol=1e-6)
    layers.CodedLink(LINK, design=design, constellation=custom())
    with pytest.raises(ValueError, match="trained since, calibrate again"):
        layers.CodedLink(LINK, design=design, constellation=constellation)


@pytest.mark.slow
@pytest.mark.torch
def test_other_labels_are_measured_anew_and_cost_throughput():
    shuffled = custom(LOPSIDED[[0, 6, 3, 5, 2, 4, 1, 7]])
    gray, worse, again = (link_with(x).design for x in (custom(), shuffled, custom()))
    assert worse.throughput < 0.95 * gray.throughput
    assert again.codes == gray.codes


@pytest.mark.slow
@pytest.mark.parametrize("m", [1, 3])
def test_a_trainable_constellation_is_calibrated_with_a_pair_of_ones_own(m):
    points = xp.Context("single").complex(LOPSIDED if m == 3 else [1, -0.5j])
    points = xp.tf.Variable(points) if xp.NAME == "tensorflow" else xp.torch.nn.Parameter(points)
    link, encoder = make_link(**USUAL, snr_eve_db=-10), LDPC5GEncoder(15 * m, 25 * m)
    channel = layers.WiretapChannel(link, csi_error=0.02)
    design = layers.calibrate(
        link,
        channel,
        codes=[(encoder, LDPC5GDecoder(encoder, num_iter=5))],
        constellation=Constellation("custom", m, points=points, normalize=True),
        num_blocks=4000,
        **QUICK,
    )
    out = layers.CodedLink(link, channel=channel, design=design, decode_eve=False)(3000)
    assert out.throughput.mean == pytest.approx(design.throughput, rel=0.04)
    assert design.secrecy_bound is None


def test_what_cannot_be_certified_is_refused_by_name():
    for call, message in [
        (lambda: link_with(custom(), make_link(leakage_model="proven")), "own const.*got 'proven'"),
        (lambda: link_with(Constellation("qam", 10)), "1 to 8 bits per symbol, got 10"),
        (lambda: link_with(custom([1, 1])), "finite points that differ"),
        (lambda: link_with(custom([1, np.nan])), "finite points that differ"),
        (lambda: link_with(custom([1] * 15 + [-1])), "do its points coincide"),
        (lambda: link_with(LOPSIDED), "'qam', 'shaped' or a Sionna Constellation"),
        (
            lambda: layers.calibrate(LINK, layers.WiretapChannel(LINK), constellation=custom()),
            "constellation is for the codes.*the ideal code",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.torch
def test_the_dispersion_of_uneven_points_exceeds_the_gaussian_charge():
    """The figures of the manual: the leakage with the points' own moments, over the limit."""
    n, points = 24, np.random.default_rng(0).normal(size=(64, 2)) @ [1, 1j]
    points = (points - points.mean()) / points.std()
    nodes, weights = np.polynomial.hermite.hermgauss(16)
    noise, weights = np.add.outer(nodes, 1j * nodes).ravel(), np.outer(weights, weights).ravel()
    coarse, fine, logs = np.linspace(-9, 5, 90), np.linspace(-9, 5, 4000), []
    for snr in np.exp(coarse):
        y = np.sqrt(snr) * (points[:, None] - points)[..., None] + noise
        density = 6 - logsumexp(np.abs(noise) ** 2 - np.abs(y) ** 2, axis=1) / np.log(2)
        mean = np.mean(density @ weights) / np.pi
        logs.append(np.log([mean, np.mean((density - mean) ** 2 @ weights) / np.pi]))
    mean, variance = (np.exp(np.interp(fine, coarse, x)) for x in np.transpose(logs))
    leakages = []
    for snr_db, phi in itertools.product((-10, 0, 10), (0.1, 0.3, 0.7)):
        link = make_link(snr_eve_db=snr_db, blocklength=n, max_leakage=1e-4)
        mass = -np.diff(eve.tail(link, np.exp(fine), np.array(phi), link.no_eve), append=0)
        leakages.append(mass @ ndtr((mean - fs.redundancy_rate(link, phi)) / np.sqrt(variance / n)))
    assert max(leakages) / 1e-4 == pytest.approx(1.25, abs=0.05)

    rate = fs.capacity(np.exp(fine)) - ndtri(1e-4) * np.sqrt(fs.dispersion(np.exp(fine)) / n)
    at_a_fixed_sinr = ndtr((mean - rate) / np.sqrt(variance / n)).max() / 1e-4
    assert at_a_fixed_sinr == pytest.approx(3.6, abs=0.1)
    link = make_link(blocklength=n, max_leakage=1e-4, max_error=0.1, snr_bob_db=25)
    with pytest.warns(UserWarning, match="up to 3.6 times max_leakage = 0.0001"):
        design = link_with(custom(points), link).design
    assert "up to 3.6 times" in repr(design)
