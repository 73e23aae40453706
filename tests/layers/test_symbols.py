"""The precoder, the channel and both receivers."""

import numpy as np
import oracles
import pytest
from scipy import special, stats
from sionna.phy.channel import (
    GenerateFlatFadingChannel,
    KroneckerModel,
    RayleighBlockFading,
    exp_corr_mat,
)
from sionna.phy.mapping import Demapper, Mapper
from sionna.phy.mimo import lmmse_equalizer
from support import LEVEL, array, assert_mean, make_link

from finsec_sionna import layers
from finsec_sionna.backend.active import xp

DOUBLE = xp.Context("double")


def channels(size, m, me):
    rng = np.random.default_rng(2)
    return oracles.complex_normal(rng, size, 1, m), oracles.complex_normal(rng, size, me, m)


def symbols(size, n):
    return np.exp(2j * np.pi * np.random.default_rng(3).random((size, n)))


@pytest.mark.parametrize("precision", ["single", "double"])
def test_our_noise_is_circular_gaussian(precision):
    z = array(xp.Context(precision).complex_normal([200_000])) * np.sqrt(2)
    assert all(stats.kstest(part, "norm").pvalue > LEVEL for part in (z.real, z.imag))
    assert_mean(z.real * z.imag, 0)


@pytest.mark.parametrize(
    ("m", "phi", "alpha"), [(1, 1, 1), (1, 1, 0.5), (2, 0.3, 1), (8, 0.6, 0.7), (4, 0, 1)]
)
def test_radiated_power_is_one(m, phi, alpha):
    h_bob, _ = channels(500, m, 1)
    h_bob[0] = 0
    sent = array(layers.ANPrecoder(alpha)(symbols(500, 200), h_bob, phi))
    assert np.mean(np.sum(np.abs(sent) ** 2, axis=2)) == pytest.approx(1, abs=0.01)
    assert np.mean(np.sum(np.abs(sent[0]) ** 2, axis=1)) == pytest.approx(1, abs=0.2)


def test_no_artificial_noise_reaches_bob_and_a_silent_block_radiates_nothing():
    (h_bob, _), x, phi = channels(8, 4, 1), symbols(8, 8), np.linspace(0.1, 1, 8)
    on = np.arange(8) > 1
    sent = array(layers.ANPrecoder(precision="double")(x, h_bob, phi, on))
    expected = (on * np.sqrt(phi) * np.linalg.norm(h_bob, axis=(1, 2)))[:, None] * x
    np.testing.assert_allclose(np.sum(sent * h_bob, axis=2), expected, atol=1e-14)
    assert not sent[~on].any()


def test_bobs_bit_error_rate_matches_maximum_ratio_transmission():
    link = make_link(num_tx_ant=2, snr_bob_db=3)
    channel, bits = layers.WiretapChannel(link), xp.Context("single").bits([50_000, 8])
    h_bob, h_eve = channel(50_000)
    y, _ = channel.propagate(layers.ANPrecoder()(Mapper("qam", 2)(bits), h_bob, 0.7), h_bob, h_eve)
    llr = Demapper("app", "qam", 2)(*layers.LegitimateReceiver()(y, h_bob, h_bob, 0.7, link.no_bob))
    snr_per_bit = 0.7 / link.no_bob / 2
    p = (1 - np.sqrt(snr_per_bit / (1 + snr_per_bit))) / 2
    assert_mean(np.mean((array(llr) > 0) != array(bits), axis=1), special.bdtrc(1, 3, p))


@pytest.mark.parametrize(
    ("m", "me", "alpha", "csi_error"), [(1, 2, 1, 0), (4, 2, 1, 0), (4, 6, 0.8, 0), (4, 1, 1, 0.3)]
)
def test_the_error_variance_is_no_eff_and_one_over_the_sinr(m, me, alpha, csi_error):
    (estimate, h_eve), x = channels(6, m, me), symbols(6, 20_000)
    h_bob, no = estimate + csi_error * estimate[::-1], np.geomspace(1e-3, 1, 6)
    phi = np.linspace(0.3, 1, 6) if m > 1 else 1.0
    channel = layers.WiretapChannel(make_link(num_tx_ant=m, num_eve_ant=me))
    ys = channel.propagate(layers.ANPrecoder(alpha)(x, estimate, phi), h_bob, h_eve, no, no)
    receivers = layers.LegitimateReceiver(alpha), layers.MMSEEavesdropper(alpha)
    for receiver, y, h in zip(receivers, ys, (h_bob, h_eve), strict=True):
        x_hat, no_eff = map(array, receiver(y, h, estimate, phi, no))
        for block in np.abs(x_hat - x) ** 2 / no_eff:
            assert_mean(block, 1)
        np.testing.assert_allclose(
            no_eff[:, 0] * array(receiver.sinr(h, estimate, phi, no)), 1, 1e-5
        )


@pytest.mark.parametrize(
    ("m", "me", "alpha"), [(1, 3, 1), (4, 1, 1), (4, 2, 0.6), (4, 4, 1), (3, 7, 1), (32, 8, 1)]
)
def test_eve_agrees_with_sionnas_equalizer(m, me, alpha):
    (h_bob, h), y = channels(20, m, me), oracles.complex_normal(np.random.default_rng(4), 20, 1, me)
    g, covariance = oracles.interference(h, h_bob, 0.4, 0.1, alpha)
    expected = lmmse_equalizer(*map(DOUBLE.complex, (y[:, 0], g, covariance)), precision="double")
    ours = layers.MMSEEavesdropper(alpha, precision="double")(y, h, h_bob, 0.4, 0.1)
    for a, b in zip(ours, expected, strict=True):
        np.testing.assert_allclose(array(a), array(b), rtol=1e-9)


@pytest.mark.parametrize(("m", "me"), [(2, 2), (4, 2), (4, 3), (4, 4), (4, 8), (16, 16)])
def test_single_precision_sinr_holds_from_minus_40_to_80_db(m, me):
    h_bob, h = (x.astype(np.complex64).astype(complex) for x in channels(4000, m, me))
    for snr_db in range(-40, 81, 20):
        no = 10 ** (-snr_db / 10)
        ratio = array(layers.MMSEEavesdropper().sinr(h, h_bob, 0.5, no)) / oracles.mmse_sinr(
            h, h_bob, 0.5, no
        )
        assert np.quantile(np.abs(ratio - 1), 0.999) < 1e-3


@pytest.mark.parametrize("precision", ["single", "double"])
def test_zero_rank_deficient_and_noiseless_channels_give_defined_results(precision):
    (h_bob, h), eve = channels(4, 4, 2), layers.MMSEEavesdropper(precision=precision)
    h[0], h_bob[1], h[2, 1], h[3] = 0, 0, h[2, 0], h_bob[3]
    x_hat, no_eff = eve(np.ones((4, 3, 2)), h, h_bob, 0.5, 0.0)
    assert np.isfinite(array(Demapper("app", "qam", 2, precision=precision)(x_hat, no_eff))).all()
    sinr = array(eve.sinr(h, h_bob, 0.5, 0.0))
    assert sinr[0] == 0
    assert not array(x_hat)[0].any()
    assert sinr[2] == pytest.approx(oracles.mmse_sinr(h[2:3, :1], h_bob[2:3], 0.5, 0)[0], rel=1e-3)
    assert 1e11 < sinr[3] < np.inf  # she sits where Bob does, out of the artificial noise


def test_the_sinr_does_not_depend_on_the_scale_of_channel_and_noise():
    (h_bob, h), eve = channels(4, 4, 2), layers.MMSEEavesdropper(precision="double")
    sinr = array(eve.sinr(1e-13 * h, h_bob, 0.5, 1e-26))
    np.testing.assert_allclose(sinr, oracles.mmse_sinr(h, h_bob, 0.5, 1))


def test_a_batch_as_long_as_the_block_is_not_mixed_up_with_time():
    (h_bob, h_eve), x = channels(5, 4, 2), oracles.complex_normal(np.random.default_rng(5), 5, 5, 4)
    channel = layers.WiretapChannel(make_link(num_eve_ant=2), precision="double")
    _, y = channel.propagate(x, h_bob, h_eve, 0, 0)
    np.testing.assert_allclose(array(y), np.einsum("brm,bnm->bnr", h_eve, x))


def test_sionnas_channels_and_any_callable_serve_as_sources():
    correlated = GenerateFlatFadingChannel(4, 1, KroneckerModel(exp_corr_mat(0.8, 4)))
    link = make_link(num_eve_ant=2)
    h_bob, h_eve = map(
        array, layers.WiretapChannel(link, correlated, RayleighBlockFading(1, 2, 1, 4))(20_000)
    )
    assert_mean((h_bob[:, 0, 0] * h_bob[:, 0, 1].conj()).real, 0.8)
    assert h_eve.shape == (20_000, 2, 4)
    assert_mean(np.abs(h_eve) ** 2, 1)
    assert np.all(array(layers.WiretapChannel(link, lambda size: np.ones((size, 1, 4)))(3)[0]) == 1)


H, X = np.ones((3, 1, 4), complex), np.ones((3, 5), complex)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: layers.ANPrecoder()(X, H[:, 0], 0.5),
            r"h_bob must have shape \[B, Nb, M\].* got \[3, 4\]",
        ),
        (lambda: layers.ANPrecoder()(X[:2], H, 0.5), r"x must have shape.*B = 3, got \[2, 5\]"),
        (lambda: layers.ANPrecoder()(X, H, np.ones((3, 1))), r"power_fraction.*got \[3, 1\]"),
        (lambda: layers.ANPrecoder()(X, H, 1.5), "power_fraction.*1.5"),
        (lambda: layers.ANPrecoder()(X, H, DOUBLE.real([1, np.nan, 1])), "power_fraction.*nan"),
        (lambda: layers.ANPrecoder()(X, H * np.nan, 1), "h_bob must be finite"),
        (lambda: layers.ANPrecoder(1.2), "signal_share.*1.2"),
        (lambda: layers.ANPrecoder(precision="half"), "precision.*half"),
        (lambda: layers.MMSEEavesdropper().sinr(H, H, 1, -0.1), "no must.*-0.1"),
        (lambda: layers.MMSEEavesdropper().sinr(H, H, 1, 1j), "no must be real"),
        (lambda: layers.MMSEEavesdropper()(np.ones((3, 5, 2)), H, H, 1, 1), r"y must.*Me = 1"),
        (
            lambda: layers.LegitimateReceiver().sinr(np.ones((3, 2, 4)), H, 1, 1),
            r"h must.*\[3, 2, 4\]",
        ),
        (
            lambda: layers.SecrecyOptimizer(make_link(num_tx_ant=2))(H),
            r"h_bob.*M = 2, got \[3, 1, 4\]",
        ),
        (lambda: layers.SecureLink(make_link())(3, np.ones(2)), r"no_bob.*B = 3, got \[2\]"),
        (lambda: layers.SecureLink(make_link())(2.5), "batch_size.*2.5"),
        (
            lambda: layers.SecureLink(
                make_link(), channel=layers.WiretapChannel(make_link(num_eve_ant=2))
            ),
            "num_eve_ant",
        ),
        (
            lambda: layers.WiretapChannel(make_link(), GenerateFlatFadingChannel(3, 1))(2),
            r"bob_channel.*\[2, 1, 3\]",
        ),
        (
            lambda: layers.WiretapChannel(make_link(), RayleighBlockFading(2, 1, 1, 4)),
            "bob_channel",
        ),
        (
            lambda: layers.WiretapChannel(
                make_link(),
                GenerateFlatFadingChannel(4, 1, KroneckerModel(DOUBLE.complex(np.ones((4, 4))))),
            ),
            "r_tx of bob_channel must be positive definite",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
