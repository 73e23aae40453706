"""Alice has an estimate of Eve's channel. Designs are judged in plain NumPy, from their beams."""

import itertools
from functools import cache, wraps

import keras
import numpy as np
import oracles
import pytest
from fading import CODES
from grids import link_on, make_grid, moving_channel, on_data, tdl
from hypothesis import given
from hypothesis import strategies as st
from oracles import adjoint, complex_normal, unit
from scipy import special
from sionna.phy import ofdm
from support import (
    array,
    assert_at_most,
    assert_mean,
    gradients,
    make_link,
    slow,
    slow_once,
)

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.backend import NUMPY
from finsec_sionna.backend.active import xp
from finsec_sionna.campaign import run_scenario
from finsec_sionna.design.eve_estimate import EstimatePredictor
from finsec_sionna.transmission import InformedSteering

LINK = make_link(snr_eve_db=10, blocklength=64, max_leakage=0.05, num_eve_ant=2)


def calibrate(link, channel, num_blocks=6000, **options):
    return layers.calibrate(link, channel, num_blocks=num_blocks, progress=False, **options)


@cache
def usual():
    channel = layers.WiretapChannel(LINK, eve_csi_error=0.02)
    return channel, calibrate(LINK, channel)


def decoding(h, beams, phi, no, link, rate):
    """The chance that a receiver with h [B, elements, rx, M] decodes all streams jointly."""
    g, covariance = oracles.received(h, beams, phi[:, None, None, None], no)
    modes = np.maximum(np.linalg.eigvalsh(adjoint(g) @ np.linalg.solve(covariance, g)), 1e-30)
    capacity = np.log2(1 + modes).sum(-1).mean(-1)
    variance = (modes * (2 + modes) / (1 + modes) ** 2).sum(-1).mean(-1) / np.log(2) ** 2
    return special.ndtr((capacity - rate) * np.sqrt(link.blocklength / variance))


def judged(design, channel, size=20_000):
    """The throughput, and each sent block's leakage and error, under single-precision beams."""
    link, (h_bob, h_eve, *estimates) = design.link, channel.draw(size)
    on, _, phi, rate, redundancy = design.allocate(*estimates)

    def sent(x):  # [B, subcarriers, rows, columns]
        return None if x is None else x.astype(complex).reshape(size, -1, *x.shape[-2:])[on]

    beams = [sent(x if x is None else array(x)) for x in design.beamformer(*estimates)]
    eves = array(h_eve).swapaxes(0, 1) if link.num_eves > 1 else [array(h_eve)]
    leakages = [decoding(sent(h), beams, phi[on], link.no_eve, link, redundancy[on]) for h in eves]
    success = decoding(
        sent(array(h_bob)), beams, phi[on], link.no_bob, link, (rate + redundancy)[on]
    )
    return rate[on] @ success / size, np.max(leakages, axis=0), 1 - success


def throughput_within_limits(design, channel, size=20_000):
    throughput, leakage, error = judged(design, channel, size)
    assert_at_most(leakage, design.link.max_leakage)
    assert_at_most(error, design.link.max_error)
    assert throughput == pytest.approx(design.throughput, rel=0.06)
    return throughput


@given(
    sizes=st.sampled_from([(1, 1, 1), (2, 1, 1), (4, 1, 2), (4, 2, 2), (3, 1, 5), (8, 1, 6)]),
    avoidance=st.sampled_from([0.0, 3.0, 1e4]),
    error=st.sampled_from([0.0, 1e-3, 0.5]),
)
def test_the_beams_are_the_steered_ones_for_each_blocks_covariance(sizes, avoidance, error):
    (m, eves, antennas), rng = sizes, np.random.default_rng(0)
    h, estimate, root = (complex_normal(rng, *x, m) for x in ((6, 1), (6, eves, antennas), (m,)))
    beamformer = InformedSteering(error * adjoint(root) @ root, avoidance, weight=0.7)
    signal, noise = beamformer.beams_for([h, estimate], NUMPY).beams(NUMPY)
    r = beamformer.covariance + 0.49 * (adjoint(estimate) @ estimate).sum(axis=1)
    v = unit(adjoint(h))
    np.testing.assert_allclose(
        signal, unit(np.linalg.solve(np.eye(m) + avoidance * r, v)), atol=1e-9
    )
    if m > 1:
        across = np.eye(m) - v @ adjoint(v)
        wanted = across @ r @ across
        wanted /= np.trace(wanted, axis1=1, axis2=2)[:, None, None]
        np.testing.assert_allclose(noise @ adjoint(noise), wanted, atol=1e-9)


@pytest.mark.parametrize("antennas", [1, 3, 6])
def test_the_prediction_is_the_stated_formula(antennas):
    link, rng = make_link(num_eve_ant=antennas), np.random.default_rng(1)
    h, estimate, root = (complex_normal(rng, *x, 4) for x in ((5, 1, 1), (5, 1, 1, antennas), (4,)))
    error = adjoint(root) @ root * 4 / np.sum(np.abs(root) ** 2)
    beams = InformedSteering(0.1 * error, 3.0).beams_for([h, estimate], NUMPY)
    predictor = EstimatePredictor(link, np.array([1.0, 0.3]), 0.9, error, 0.2)
    signal, noise = (x[:, 0] for x in beams.beams(NUMPY))
    e_s, e_n = (0.2 * np.trace(adjoint(x) @ error @ x, 0, 1, 2).real for x in (signal, noise))
    for phi, found in zip(predictor.splits, predictor.log_predicted(beams, NUMPY).T, strict=True):
        no = ((1 - phi) * e_n + link.no_eve)[:, None, None]
        g, covariance = oracles.received(0.9 * estimate[:, 0, 0], (signal, noise), phi, no)
        inverse = np.linalg.inv(covariance)
        wanted = (adjoint(g) @ inverse @ g)[:, 0, 0] + phi * e_s * np.trace(inverse, 0, 1, 2)
        np.testing.assert_allclose(np.exp(found), wanted.real, rtol=1e-8)


# A prototype's figures, from an implementation apart from this package.
@pytest.mark.parametrize(
    ("m", "me", "error", "wanted"),
    [
        slow_once(4, 1, 0.3, 2.31),
        slow_once(4, 1, 0.1, 3.31),
        slow_once(4, 1, 0.01, 4.14),
        slow_once(4, 1, 0.0, 4.47),
        slow_once(4, 2, 0.1, 1.77),
        slow_once(4, 4, 0.05, 0.64),
        slow_once(8, 2, 0.1, 4.02),
    ],
)
def test_the_throughput_is_that_of_the_prototype(m, me, error, wanted):
    link = make_link(num_tx_ant=m, num_eve_ant=me, snr_eve_db=10, blocklength=256)
    channel = layers.WiretapChannel(link, eve_csi_error=error)
    design = calibrate(link, channel, None)
    assert design.eve_estimate_error == pytest.approx(error, rel=0.02)
    assert throughput_within_limits(design, channel, 50_000) >= min(0.97 * wanted, wanted - 0.03)


@pytest.mark.parametrize("me", [slow_once(2), slow_once(4)])
def test_perfect_knowledge_reaches_the_secrecy_capacity_of_khisti_and_wornell(me):
    link = make_link(num_eve_ant=me, snr_eve_db=10, blocklength=10**6)
    channel = layers.WiretapChannel(link, eve_csi_error=0)
    bob, eve = (np.eye(4) + 10 * adjoint(h) @ h for h in map(array, channel(40_000)))
    largest = np.linalg.eigvals(np.linalg.solve(eve, bob)).real.max(axis=1)
    throughput = throughput_within_limits(calibrate(link, channel, 20_000), channel, 40_000)
    assert throughput >= 0.97 * np.log2(np.maximum(largest, 1)).mean()


@pytest.mark.parametrize("is_of_other_rows", [slow_once(False), slow_once(True)])
def test_a_useless_estimate_costs_nothing(is_of_other_rows):
    link = make_link(snr_eve_db=10, blocklength=256, max_leakage=0.05)
    plain = layers.WiretapChannel(link)
    if is_of_other_rows:
        channel = layers.WiretapChannel(link, source=lambda n: (*plain(n), None, plain(n)[1]))
        with pytest.warns(UserWarning, match="h_eve_estimate shows no correlation"):
            design = calibrate(link, channel, 100_000)
    else:
        design = calibrate(link, layers.WiretapChannel(link, eve_csi_error=1), 100_000)
    assert design.throughput >= 0.98 * calibrate(link, plain, 100_000).throughput


@pytest.mark.parametrize(
    ("angle", "error", "changes"),
    [
        (1e-2, 0.0, {"snr_bob_db": 50, "snr_eve_db": 50}),
        slow_once(1e-3, 1e-4, {"snr_bob_db": 60, "snr_eve_db": 60, "num_eve_ant": 1}),
        slow_once(1.0, 0.0, {"snr_eve_db": 60, "blocklength": 10**6}),
    ],
)
def test_the_limits_hold_in_single_precision_with_eve_almost_along_bob(angle, error, changes):
    link, rng = make_link(**vars(LINK) | changes), np.random.default_rng(2)

    def source(size):
        bob, off, miss = (complex_normal(rng, size, n, 4) for n in (1, *[link.num_eve_ant] * 2))
        eve = bob * complex_normal(rng, size, link.num_eve_ant, 1) + angle * off
        return bob, eve, None, eve + error * miss

    channel = layers.WiretapChannel(link, source=source)
    design = calibrate(link, channel)
    assert throughput_within_limits(design, channel) > 0.3
    out = layers.SecureLink(link, channel=channel, design=design)(20_000)
    assert_at_most(array(out.leakage)[array(out.allocation.transmit)], link.max_leakage)


@pytest.mark.parametrize(
    ("changes", "of_channel", "options"),
    [
        slow_once(
            {"num_eves": 2, "num_eve_ant": 1}, {"frequencies": [0, 1e6], "csi_error": 0.01}, {}
        ),
        slow({"num_bob_ant": 2, "num_streams": 2, "num_eve_ant": 1}, {}, {}),
        slow_once({"num_secret_bits": 64, "max_error": 0.05}, {}, {}),
        slow_once({"leakage_model": "proven"}, {}, {"scheme": "nonadaptive"}),
        slow_once({"num_tx_ant": 1, "num_eve_ant": 1, "snr_eve_db": 0}, {}, {}),
        slow_once({}, {}, {"beamformer": "matched"}),
    ],
)
def test_it_works_with_the_other_features_and_gains(changes, of_channel, options):
    link = make_link(**vars(LINK) | changes)
    channel = layers.WiretapChannel(link, eve_csi_error=0.02, **of_channel)
    design = calibrate(link, channel, 12_000, **options)
    throughput = throughput_within_limits(design, channel)
    out = layers.SecureLink(link, channel=channel, design=design)(20_000)
    assert out.throughput.mean == pytest.approx(throughput, rel=0.05)
    without = calibrate(link, layers.WiretapChannel(link, **of_channel), 12_000, **options)
    assert throughput > 1.15 * without.throughput
    assert ("estimate of Eve (" in str(design)) == (
        "beamformer" not in options and link.num_tx_ant > 1
    )


def test_a_delay_ages_the_estimate_of_eve_too():
    link, speed, delay = make_link(), 10.0, 2e-3
    models = tdl(speed), tdl(speed)
    drawn = layers.WiretapChannel(link, *models, csi_delay=delay, eve_csi_error=0).draw(3000)
    products = array(drawn.h_eve) * array(drawn.h_eve_estimate).conj()
    assert_mean(products.real.mean(axis=(1, 2)), special.j0(2 * np.pi * speed * delay * 3.5 / 0.3))
    with pytest.raises(ValueError, match="eve_channel has no time axis"):
        layers.WiretapChannel(link, models[0], csi_delay=delay, eve_csi_error=0)


@pytest.mark.slow
@pytest.mark.torch
def test_a_real_code_on_a_grid_keeps_both_limits_and_the_precoder_has_its_beams():
    grid = make_grid()
    link = link_on(grid, snr_eve_db=15, max_error=0.1)
    channel = moving_channel(link, grid, speed=2.0, eve_csi_error=0.01)
    design = calibrate(link, channel, 2000, **CODES)
    out = layers.CodedLink(link, channel=channel, design=design)(1000)
    on = array(out.allocation.transmit)
    assert design.error_is_counted
    assert on.mean() > 0.5
    assert_at_most(array(out.bit_errors_bob)[on] > 0, link.max_error)
    assert_at_most(array(out.leakage)[on], link.max_leakage)

    _, h_eve, h, estimate = channel.draw(20)
    x = ofdm.ResourceGridMapper(grid)(xp.Context("single").complex(np.ones((20, 1, 1, 24))))
    sent = layers.OFDMANPrecoder(grid, design=design)(x, h, 1.0, h_eve_estimate=estimate)
    signal = array(design.beamformer(h, estimate).signal)
    np.testing.assert_allclose(array(sent)[:, 0, :, 0].swapaxes(1, 2), signal[..., 0], atol=1e-5)
    sinr = layers.MMSEEavesdropper(design=design).sinr(h_eve, h, 1.0, 1.0, estimate)
    heard = np.abs(array(h_eve) @ signal[:, None]) ** 2
    np.testing.assert_allclose(
        on_data(grid, array(sinr)[..., None, None]), on_data(grid, heard), 1e-2, 1e-5
    )


def test_symbols_meet_the_sinr_that_the_design_counted_on():
    (channel, design), phi = usual(), 0.4
    h_bob, h_eve, h, estimate = channel.draw(8)
    known = {"h_eve_estimate": estimate}
    x = layers.ANPrecoder(design=design)(np.ones((8, 4000)), h, phi, **known)
    assert_mean(np.sum(np.abs(array(x)) ** 2, axis=-1), 1)
    beams = [array(each) for each in design.beamformer(h, estimate)]
    kinds = layers.LegitimateReceiver, layers.MMSEEavesdropper
    received = channel.propagate(x, h_bob, h_eve)
    for kind, y, own in zip(kinds, received, (h_bob, h_eve), strict=True):
        x_hat, no_eff = map(array, kind(design=design)(y, own, h, phi, 0.1, **known))
        assert_mean(np.abs(x_hat - 1) ** 2 / no_eff, 1)
        capacity = oracles.log_det_capacity(array(own), beams, phi, 0.1)
        np.testing.assert_allclose(np.log2(1 + 1 / no_eff[:, 0]), capacity, rtol=1e-3, atol=1e-6)


def zero_forcing(h_estimate, of_eve):
    """In NumPy, for two Eves with one antenna each."""
    h, eves = np.asarray(h_estimate), np.asarray(of_eve)[:, :, 0]
    return (np.eye(4) - np.linalg.pinv(eves) @ eves) @ adjoint(h), None


@keras.saving.register_keras_serializable(package="tests")
class AwayFromEve(keras.layers.Layer):
    def call(self, h, training=None, h_eve_estimate=None):
        eves = h_eve_estimate[:, :, 0]
        rows = h - 0.15 * xp.matmul(xp.matmul_adjoint(h, eves), eves)
        return xp.conj(xp.transpose(rows, (0, 2, 1))), None


@pytest.mark.parametrize("beamformer", [slow(zero_forcing), slow(AwayFromEve())])
def test_a_users_beamformer_gets_the_estimate(beamformer, tmp_path):
    link = make_link(**vars(LINK) | {"num_eves": 2, "num_eve_ant": 1})
    channel = layers.WiretapChannel(link, eve_csi_error=0.02)
    design = calibrate(link, channel, beamformer=beamformer)
    if isinstance(beamformer, AwayFromEve):
        design.save(tmp_path / "design.json")
        design = fs.load_design(tmp_path / "design.json")
    throughput = throughput_within_limits(design, channel)
    assert throughput > 1
    model = layers.SecureLink(link, channel=channel, design=design)
    out = xp.compiled(lambda: model(20_000))()
    assert out.throughput.mean == pytest.approx(throughput, rel=0.05)
    with pytest.raises(ValueError, match="h_eve_estimate must be given"):
        design.beamformer(channel.draw(3).h_estimate)


def test_a_beamformer_with_an_optional_second_argument_is_called_as_before():
    def matched(h, scale=1.0):
        return scale * adjoint(np.asarray(h)), None

    h, estimate = usual()[0].draw(3)[2:]
    x = layers.ANPrecoder(beamformer=matched)(np.ones((3, 1)), h, 1.0, h_eve_estimate=estimate)
    np.testing.assert_allclose(array(x), unit(array(h)).conj(), atol=1e-6)


def test_so_is_a_wrapper_that_supplies_the_second_argument_itself():
    def scaled(h, scale):
        return scale * adjoint(np.asarray(h)), None

    h = usual()[0].draw(3).h_estimate
    x = layers.ANPrecoder(beamformer=wraps(scaled)(lambda h: scaled(h, 2)))(np.ones((3, 1)), h, 1.0)
    np.testing.assert_allclose(array(x), unit(array(h)).conj(), atol=1e-6)
    with pytest.raises(ValueError, match="h_eve_estimate must be given"):
        layers.ANPrecoder(beamformer=scaled)(np.ones((3, 1)), h, 1.0)


def secrecy_of(design, precision):
    optimize = layers.SecrecyOptimizer(LINK, design=design, precision=precision)
    eve = layers.MMSEEavesdropper(design=design, precision=precision)

    def f(h, estimate):
        rate = optimize(h, h_eve_estimate=estimate).secrecy_rate
        return rate - eve.sinr(estimate, h, 0.5, 0.1, estimate)

    return f


def test_gradients_reach_both_estimates():
    (channel, design), context = usual(), xp.Context("double")
    f, inputs = secrecy_of(design, "double"), list(map(context.complex, channel.draw(10)[2:]))
    for index, gradient in enumerate(gradients(f, *inputs)):
        step = 1e-7 * complex_normal(np.random.default_rng(index), *gradient.shape)
        moved = [x + context.complex(step) if i == index else x for i, x in enumerate(inputs)]
        change = np.sum(gradient.conj() * step, axis=(1, 2)).real
        assert np.all(change != 0)
        np.testing.assert_allclose(array(f(*moved) - f(*inputs)), change, rtol=1e-3, atol=1e-12)


@pytest.mark.slow
def test_it_compiles():
    channel, design = usual()
    f, inputs = secrecy_of(design, "single"), channel.draw(200)[2:]
    compiled = xp.torch.compile(f, backend="eager") if xp.NAME == "torch" else xp.compiled(f, True)
    assert np.mean(np.abs(array(compiled(*inputs)) - array(f(*inputs))) < 1e-3) > 0.98


def test_the_layers_and_a_saved_model_allocate_as_the_design_does(tmp_path):
    channel, design = usual()
    model = keras.Sequential([layers.SecureLink(LINK, channel=channel, design=design)])
    model.built = True
    model.save(tmp_path / "link.keras")
    (loaded,) = keras.saving.load_model(tmp_path / "link.keras").layers
    assert loaded(10_000).throughput.mean == pytest.approx(design.throughput, rel=0.05)
    h, estimate = channel.draw(500)[2:]
    found = layers.SecrecyOptimizer(LINK, design=loaded.design)(h, h_eve_estimate=estimate)
    wanted = design.allocate(h, estimate).secrecy_rate
    assert np.mean(np.abs(array(found.secrecy_rate) - wanted) < 1e-3) > 0.98


def test_a_worse_estimate_leaks_and_is_warned_of():
    _, design = usual()
    worse = layers.WiretapChannel(LINK, eve_csi_error=0.1)
    assert judged(design, worse, 2000)[1].mean() > 5 * LINK.max_leakage
    with pytest.warns(UserWarning, match="design was calibrated on") as caught:
        layers.SecureLink(LINK, channel=worse, design=design)
    error, leakage = (str(each.message) for each in caught)
    assert "this channel the error is 0.1" in error or "this channel the error is 0.09" in error
    assert "times max_leakage" in leakage
    assert "false pilots" in str(design)
    layers.SecureLink(LINK, channel=layers.WiretapChannel(LINK, eve_csi_error=0.02), design=design)


def test_bad_estimates_are_refused_or_warned_of():
    channel, design = usual()
    h_bob, h_eve, h, estimate = map(array, channel.draw(300))
    optimize, precode = (
        layers.SecrecyOptimizer(LINK, design=design),
        layers.ANPrecoder(design=design),
    )
    calls = [
        lambda x: design.allocate(h, x),
        lambda x: design.beamformer(h, x),
        lambda x: optimize(h, h_eve_estimate=x),
        lambda x: precode(np.ones((300, 2)), h, 0.5, h_eve_estimate=x),
        lambda x: layers.LegitimateReceiver(design=design).sinr(h, h, 0.5, 1, x),
    ]
    wrong = {"be given": None, "have shape": estimate[:, :1], "be finite": estimate * np.nan}
    for call, (rule, value) in itertools.product(
        calls, [*wrong.items(), ("have shape", estimate[:1])]
    ):
        with pytest.raises(ValueError, match=f"h_eve_estimate must {rule}"):
            call(value)
    for rule in ("have shape", "be finite"):
        with pytest.raises(ValueError, match=f"h_eve_estimate must {rule}"):
            layers.WiretapChannel.from_samples(LINK, h_bob, h_eve, h_eve_estimate=wrong[rule])
    with pytest.warns(UserWarning, match="h_eve_estimate shows no correlation"):
        layers.WiretapChannel.from_samples(LINK, h_bob, h_eve, h_eve_estimate=estimate[::-1])
    with pytest.raises(ValueError, match="eve_csi_error must be left out"):
        layers.WiretapChannel.from_samples(LINK, h_bob, h_eve, None, estimate, eve_csi_error=0)
    with pytest.raises(ValueError, match="h_eve_estimate must be given"):
        layers.SecureLink(LINK, channel=layers.WiretapChannel(LINK), design=design)
    with pytest.warns(UserWarning, match="h_eve_estimate is ignored"):
        layers.SecrecyOptimizer(LINK)(h, h_eve_estimate=estimate)
    with pytest.warns(UserWarning, match="another beamformer"):
        layers.ANPrecoder()(np.ones((300, 2)), h, optimize(h, h_eve_estimate=estimate)[2])


def test_a_zone_is_refused_by_name(tmp_path):
    zone = layers.EveZone.from_samples(complex_normal(np.random.default_rng(0), 30, 2, 4))
    with pytest.raises(ValueError, match=r"eve_csi_error.*EveZone"):
        layers.WiretapChannel(LINK, None, zone, eve_csi_error=0.1)
    channel = {"model": "rician", "eve_guard_deg": 10, "eve_csi_error": 0.1}
    with pytest.raises(ValueError, match=r"eve_csi_error.*EveZone"):
        run_scenario({"link": LINK, "channel": channel}, tmp_path / "out")


@pytest.mark.slow
@pytest.mark.torch
def test_a_scenario_takes_the_error_or_a_file(tmp_path):
    h_bob, h_eve, _, estimate = map(array, usual()[0].draw(12_000))
    np.savez(tmp_path / "h.npz", h_bob=h_bob, h_eve=h_eve, h_eve_estimate=estimate)
    simulation = {"calibration_blocks": 6000, "num_blocks": 6000}
    for channel in ({"eve_csi_error": 0.02}, {"model": "file", "path": tmp_path / "h.npz"}):
        scenario = {"link": LINK, "channel": channel, "simulation": simulation}
        (row,) = run_scenario(scenario, tmp_path / "out", progress=False)
        assert (row["beamformer"], row["design"]) == ("steered", "calibrated")
        assert row["eve_csi_error"] == channel.get("eve_csi_error")
        assert row["throughput"] == pytest.approx(usual()[1].throughput, rel=0.06)
        assert row["leakage_low"] <= LINK.max_leakage
