"""Leading batch axes, several Eves and subcarriers."""

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from sionna.phy import config
from support import SCHEMES, array, assert_mean, make_link

import finsec_sionna as fs
from finsec_sionna import layers

pytestmark = pytest.mark.filterwarnings("ignore:.*is designed for independent Rayleigh")


def normal(*shape):
    return oracles.complex_normal(np.random.default_rng(sum(shape)), *shape)


@given(st.lists(st.integers(1, 3), max_size=3), st.sampled_from([1, 2, 6]))
def test_any_batch_axes_give_what_one_flat_batch_gives(batch, me):
    double, link = {"precision": "double"}, make_link(num_eve_ant=me)
    x, h_bob, h_eve = normal(*batch, 5), normal(*batch, 1, 4), normal(*batch, me, 4)
    phi = np.linspace(0.2, 0.9, batch[0]) if batch else 0.5
    spread = np.broadcast_to(np.transpose(phi), batch[::-1]).T.ravel()

    def run(x, h_bob, h_eve, phi):
        config.seed = 1
        sent = layers.ANPrecoder(**double)(x, h_bob, phi)
        _, y = layers.WiretapChannel(link, **double).propagate(sent, h_bob, h_eve)
        x_hat, no_eff = layers.MMSEEavesdropper(**double)(y, h_eve, h_bob, phi, 1.0)
        return array(x_hat), array(layers.DecodingSuccess(50, **double)(1 / no_eff, phi))

    flat = run(x.reshape(-1, 5), h_bob.reshape(-1, 1, 4), h_eve.reshape(-1, me, 4), spread)
    for ours, expected in zip(run(x, h_bob, h_eve, phi), flat, strict=True):
        np.testing.assert_allclose(ours, expected.reshape(*batch, 5), rtol=1e-9)


def test_each_of_several_eves_hears_her_own_channel_on_each_subcarrier():
    """K equals F here, so that a mix-up of the two axes would not show as a wrong shape."""
    link, eve = make_link(num_eves=3, num_eve_ant=2), layers.MMSEEavesdropper(precision="double")
    x, h_bob, h_eve = normal(2, 3, 5, 4), normal(2, 3, 1, 4), normal(2, 3, 3, 2, 4)
    _, y = layers.WiretapChannel(link, precision="double").propagate(x, h_bob, h_eve, 0, 0)
    np.testing.assert_allclose(array(y), np.einsum("bkfrm,bfnm->bkfnr", h_eve, x))
    sinr = array(eve.sinr(h_eve, h_bob[:, None], 0.5, 0.1))
    np.testing.assert_allclose(sinr[1, 2], oracles.mmse_sinr(h_eve[1, 2], h_bob[1], 0.5, 0.1))
    np.testing.assert_array_equal(array(eve.sinr(h_eve, h_bob, 0.5, 0.1)), sinr)
    with pytest.raises(ValueError, match=r"h must have 3 batch axes.*h\[:, None\]"):
        eve(y, h_eve[:, 0], h_bob[:, None], 0.5, 0.1)


def test_one_codeword_over_an_axis_has_the_mean_capacity_and_dispersion():
    sinr, rate = np.abs(normal(3, 8, 2)) ** 2 * 5, np.array([1.5, 2, 2.5])
    mean, variance = fs.capacity(sinr).mean(axis=1), fs.dispersion(sinr).mean(axis=1)
    z, decodes = (mean - rate[:, None]) / np.sqrt(variance / 200), layers.DecodingSuccess(200)
    np.testing.assert_allclose(array(decodes(sinr, rate, axis=1)), special.ndtr(z), rtol=1e-3)
    np.testing.assert_allclose(array(decodes.error(sinr, rate, -2)), special.ndtr(-z), rtol=1e-3)
    with pytest.raises(ValueError, match=r"blocklength = 200.*subcarriers, 3.*nearest is 201"):
        decodes(sinr, 1.0, axis=0)
    with pytest.raises(ValueError, match=r"axis.*from -3 to 2, got 3"):
        decodes(sinr, 1.0, axis=3)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("eves", "me"), [(3, 1), (16, 2)])
def test_the_exact_design_holds_against_the_strongest_of_several_eves(eves, me, scheme):
    link = make_link(num_eves=eves, num_eve_ant=me, snr_bob_db=15, max_leakage=0.05)
    out, design = layers.SecureLink(link, scheme)(50_000), fs.optimize(link, scheme)
    assert_mean(array(out.allocation.secrecy_rate * out.success), design.throughput)
    assert_mean(array(out.leakage)[array(out.allocation.transmit)], 0.05)


@pytest.mark.parametrize("count", [1, 8])
def test_one_subcarrier_or_many_equal_ones_give_the_flat_result(count):
    link, runs = make_link(num_eve_ant=2), []
    for frequencies in (None, 15e3 * np.arange(count)):
        config.seed = 1
        channel = layers.WiretapChannel(link, frequencies=frequencies, precision="double")
        allocation, *rest = layers.SecureLink(link, channel=channel, precision="double")(200)
        runs.append([array(x) for x in (*allocation, *rest)])
    np.testing.assert_allclose(*runs, rtol=1e-9)


def test_a_link_on_subcarriers_is_what_the_layers_give_by_hand():
    link = make_link(num_eves=2, num_eve_ant=2, snr_eve_db=8)
    h_bob, h_eve = normal(300, 4, 1, 4), normal(300, 2, 4, 2, 4)
    estimate = h_bob + 0.1 * h_bob[::-1]
    channel = layers.WiretapChannel(link, source=lambda _: (h_bob, h_eve, estimate))
    out, decodes = layers.SecureLink(link, channel=channel)(300), layers.DecodingSuccess(200)
    mean_gain = np.mean(np.sum(np.abs(estimate) ** 2, axis=(2, 3)), axis=1)
    on, _, phi, rate, redundancy = fs.optimize(link).allocate(mean_gain)
    bob = layers.LegitimateReceiver().sinr(h_bob, estimate, phi, link.no_bob)
    eves = layers.MMSEEavesdropper().sinr(h_eve, estimate[:, None], phi, link.no_eve)
    success, leakage = decodes(bob, rate + redundancy, 1), decodes(eves, redundancy, 2)
    np.testing.assert_allclose(array(out.success), on * array(success), atol=1e-3)
    np.testing.assert_allclose(array(out.leakage), on * array(leakage).max(axis=1), atol=1e-3)


def test_plain_draws_of_eve_have_the_tail_that_a_small_limit_needs():
    """They are double-precision draws, rounded: single-precision ones end near 1e-7."""
    draws = {}
    for limit in (1e-9, 1e-2):
        config.seed = 1
        link = make_link(num_tx_ant=1, max_leakage=limit)
        draws[limit] = array(layers.WiretapChannel(link)(100)[1])
    config.seed = 1
    single = layers.WiretapChannel(make_link(num_tx_ant=1))._context
    single.decorrelate()
    single.complex_normal([100])
    expected = array(type(single)("double").complex_normal([100])).astype("complex64")
    np.testing.assert_array_equal(draws[1e-9].ravel(), expected)
    assert not np.array_equal(draws[1e-2].ravel(), expected)
