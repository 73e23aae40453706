"""A downlink to several users. Designs are judged in plain NumPy, from `design.beams`."""

from functools import cache

import keras
import numpy as np
import pytest
from fading import CODES
from hypothesis import given
from hypothesis import strategies as st
from oracles import adjoint, complex_normal
from scipy import special
from sionna.phy import channel as sionna
from sionna.phy.mimo import rzf_precoding_matrix
from support import (
    array,
    assert_at_most,
    assert_mean,
    gradients,
    make_link,
    slow,
    slow_on_torch,
    slow_once,
)

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.backend import NUMPY
from finsec_sionna.backend.active import xp
from finsec_sionna.campaign import load_results, run_scenario
from finsec_sionna.downlink import sizes
from finsec_sionna.downlink.precoding import ZeroForcing
from finsec_sionna.downlink.selection import Selection

LINK = make_link(snr_bob_db=15, blocklength=64, max_leakage=0.05)


def changed(**changes):
    return make_link(**vars(LINK) | changes)


def calibrate(channel, num_blocks=8000, **options):
    return layers.calibrate(channel.link, channel, num_blocks=num_blocks, progress=False, **options)


@cache
def usual(num_users=3):
    channel = layers.DownlinkChannel(LINK, num_users)
    return channel, calibrate(channel)


def decoding(sinr, link, rate):
    """The normal approximation, for SINRs [B, F]."""
    sinr = np.maximum(sinr, 1e-30)
    variance = np.mean(sinr * (2 + sinr) / (1 + sinr) ** 2, -1) / np.log(2) ** 2
    return special.ndtr((np.log2(1 + sinr).mean(-1) - rate) * np.sqrt(link.blocklength / variance))


def mmse(h, beam, noise, no):
    g, jamming = h @ beam, h @ noise
    covariance = jamming @ adjoint(jamming) + no * np.eye(h.shape[-2])
    return (adjoint(g) @ np.linalg.solve(covariance, g))[..., 0, 0].real


def judged(design, channel, drawn):
    """For each user his throughput, and the leakage and the error of each packet sent to him."""
    link, size = design.link, len(drawn[0])
    on, _, share, rate, redundancy = design.allocate(drawn[2])

    def wide(x):  # [B, F, rows, columns]
        return x.astype(complex).reshape(size, -1, *x.shape[-2:])

    h, signal, noise = map(wide, (array(drawn[0]), *design.beams(drawn[2])))
    eves = array(drawn[1]).swapaxes(0, 1) if link.num_eves > 1 else [array(drawn[1])]
    powers = np.sum(np.abs(signal) ** 2, axis=2).mean(axis=1)
    np.testing.assert_allclose(share, powers * on, atol=1e-6)
    assert np.all(np.sum(np.abs(np.concatenate([signal, noise], -1)) ** 2, (2, 3)) <= 1 + 1e-5)
    for u in range(h.shape[2]):
        others, beam = np.delete(h, u, axis=2), signal[..., u : u + 1]
        rest = np.concatenate([np.delete(signal * on[:, None, None], u, axis=3), noise], -1)
        success = decoding(
            mmse(h[:, :, [u]], beam, rest, link.no_bob), link, (rate + redundancy)[:, u]
        )
        insiders = {
            "curious": [others[:, :, [i]] for i in range(others.shape[2])],
            "colluding": [others],
            "trusted": [],
        }[channel.other_users]
        listeners = [(wide(x), link.no_eve) for x in eves] + [(x, link.no_bob) for x in insiders]
        leakages = [
            decoding(mmse(x, beam, noise, no), link, redundancy[:, u]) for x, no in listeners
        ]
        yield rate[:, u] @ success / size, np.max(leakages, 0)[on[:, u]], 1 - success[on[:, u]]


def throughput_within_limits(design, channel, size=10_000):
    total = 0
    for user, figures in zip(
        design.users, judged(design, channel, channel.draw(size)), strict=True
    ):
        throughput, leakage, error = figures
        assert len(leakage) / size == pytest.approx(user.transmit_probability, abs=0.04)
        assert throughput == pytest.approx(user.throughput, rel=0.1, abs=0.04)
        if not user.reason:
            assert_at_most(leakage, design.link.max_leakage)
            assert_at_most(error, design.link.max_error)
        total += throughput
    return total


# A prototype's figures, from an implementation apart from this package.
@pytest.mark.parametrize(
    ("m", "users", "snrs", "wanted"),
    [
        slow_once(8, 3, (15, 0), 12.76),
        slow_once(8, 3, (15, 10), 9.54),
        slow_once(8, 6, (15, 0), 17.30),
        slow_once(4, 4, (15, 0), 8.01),
        slow_once(4, 8, (15, 0), 8.29),
        slow_once(16, 8, (10, 0), 21.44),
    ],
)
def test_the_sum_rate_is_that_of_the_prototype(m, users, snrs, wanted):
    link = make_link(num_tx_ant=m, snr_bob_db=snrs[0], snr_eve_db=snrs[1])
    channel = layers.DownlinkChannel(link, users)
    assert throughput_within_limits(calibrate(channel, 40_000), channel) >= 0.95 * wanted


@pytest.mark.slow
@pytest.mark.torch
def test_one_user_gets_what_the_link_for_one_bob_gives():
    alone = calibrate(layers.WiretapChannel(LINK), 30_000).throughput
    assert calibrate(layers.DownlinkChannel(LINK, 1), 30_000).throughput == pytest.approx(
        alone, 0.02
    )


def one_weak_user(link, num_users, loss_db):
    rng, gains = np.random.default_rng(0), np.ones((num_users, 1))
    gains[-1] = 10 ** (-loss_db / 20)
    return lambda size: gains * complex_normal(rng, size, num_users, link.num_tx_ant)


@pytest.mark.parametrize("other_users", [slow_on_torch("curious"), slow_on_torch("colluding")])
def test_both_limits_hold_for_each_user_also_for_a_weak_one(other_users):
    link = changed(num_tx_ant=6, snr_bob_db=25, max_error=0.05)
    options = {"csi_error": 1e-3, "other_users": other_users}
    channel = layers.DownlinkChannel(link, 3, one_weak_user(link, 3, 15), **options)
    design = calibrate(channel)
    throughput_within_limits(design, channel)
    strong, _, weak = (user.throughput for user in design.users)
    assert strong > weak + 2 > 2


@pytest.mark.parametrize(
    ("num_users", "changes", "of_channel", "options"),
    [
        slow(5, {"num_tx_ant": 3, "num_eves": 2}, {"other_users": "trusted"}, {}),
        (2, {"num_eve_ant": 2}, {"frequencies": [0, 1e6], "csi_error": 0.02}, {}),
        slow(4, {"num_eve_ant": 5, "snr_eve_db": -10}, {"other_users": "colluding"}, {}),
        slow_once(4, {"num_secret_bits": 128, "max_error": 0.05}, {}, {}),
        slow_once(
            2, {"leakage_model": "proven", "snr_eve_db": np.inf}, {}, {"scheme": "nonadaptive"}
        ),
        slow_once(2, {"num_tx_ant": 2, "power_fraction": 0.5}, {}, {}),
    ],
)
def test_the_layer_gives_what_numpy_does_with_other_features(
    num_users, changes, of_channel, options
):
    link = changed(**changes)
    channel = layers.DownlinkChannel(link, num_users, **of_channel)
    design = calibrate(channel, **options)
    assert throughput_within_limits(design, channel) > 1
    model, context = layers.Downlink(link, channel=channel, design=design), xp.Context("single")
    with context.seeded(1):
        drawn = channel.draw(500)
    with context.seeded(1):
        out = model(500)
    for user, (throughput, leakage, _) in zip(
        out.users, judged(design, channel, drawn), strict=True
    ):
        assert user.throughput.mean == pytest.approx(throughput, rel=1e-4)
        on = array(user.allocation.transmit)
        np.testing.assert_allclose(array(user.leakage)[on], leakage, atol=1e-4)
    assert out.throughput.mean == pytest.approx(sum(x.throughput.mean for x in out.users))
    assert f"user {num_users - 1}" in repr(out)


@pytest.mark.slow
@pytest.mark.torch
def test_a_user_who_is_served_too_rarely_stays_silent_and_is_named():
    channel = layers.DownlinkChannel(LINK, 4, one_weak_user(LINK, 4, 25))
    design = calibrate(channel, 4000)
    throughput_within_limits(design, channel)
    assert [bool(user.reason) for user in design.users] == [False, False, False, True]
    assert "User 3 is sent nothing, because he is served in" in str(design)


@pytest.mark.parametrize("regularization", [0.0, 1.0])
def test_the_beams_are_those_of_sionnas_rzf(regularization):
    h = complex_normal(np.random.default_rng(0), 20, 1, 3, 4)
    signal, noise = ZeroForcing(LINK, 0.6, regularization)(h, NUMPY).columns(NUMPY)
    alpha = np.float64(regularization * 3 * LINK.no_bob)
    theirs = rzf_precoding_matrix(
        xp.from_numpy(h), xp.from_numpy(np.array(alpha)), precision="double"
    )
    np.testing.assert_allclose(signal, 0.2**0.5 * array(theirs), atol=1e-6)
    np.testing.assert_allclose(h @ noise, 0, atol=1e-6)
    np.testing.assert_allclose(np.sum(np.abs(noise) ** 2, axis=(2, 3)), 0.4)


@given(st.integers(1, 5), st.integers(2, 9), st.sampled_from([1e-6, 1.0, 1e4]), st.integers(0, 99))
def test_any_choice_of_users_has_finite_beams_of_at_most_unit_power(m, users, scale, seed):
    link = changed(num_tx_ant=m)
    h = scale * complex_normal(np.random.default_rng(seed), 4, 2, users, m)
    h[0], h[1, :, 0], h[2, :, 1] = 0, 0, h[2, :, 0]
    selection = Selection(link, "curious", link.no_bob, (0.5,) * min(m, users))
    signal, noise = ZeroForcing(link, 0.5, 0.0, selection)(h, NUMPY).columns(NUMPY)
    total = np.sum(np.abs(np.concatenate([signal, noise], -1)) ** 2, axis=(2, 3))
    np.testing.assert_allclose(total[signal.any(axis=(2, 3))], 1, atol=1e-6)
    assert total.max() <= 1 + 1e-6
    assert signal[3].any()
    assert np.all(np.count_nonzero(np.abs(signal).sum(axis=(1, 2)), axis=1) <= m)


@pytest.mark.parametrize("num_users", [2, 5])
def test_equal_channels_and_a_missing_one_give_silence_and_no_nan(num_users):
    channel, design = usual(num_users)
    assert (design._station.precoder.selection is None) == (num_users == 2)
    h = array(channel.draw(60).h_users).copy()
    h[:20, 1], h[20:40, 0], h[40:] = h[:20, 0], 0, 0
    found = layers.DownlinkOptimizer(design)(h)
    for allocation in (design.allocate(h), layers.Allocation(*map(array, found))):
        on = allocation.transmit
        assert [on[:20, :2].any(), on[20:40, 0].any(), on[40:].any()] == [False] * 3
        assert on[20:40].any()
        assert np.isfinite(allocation[2:]).all()
    x = layers.DownlinkPrecoder(design)(np.ones((60, num_users, 2)), h, found)
    assert np.isfinite(array(x)).all()
    assert not array(x)[40:].any()


def test_the_precoder_sends_the_designs_beams_and_noise():
    channel, design = usual(5)
    h = channel.draw(6).h_users
    allocation, (signal, noise) = design.allocate(h), design.beams(h)
    allocation.transmit[0, allocation.transmit[0].argmax()] = False
    symbols = complex_normal(np.random.default_rng(0), 6, 5, 4000)
    x = array(layers.DownlinkPrecoder(design)(symbols, h, allocation)).swapaxes(1, 2)
    rest = x - (signal * allocation.transmit[:, None]) @ symbols
    wanted = noise @ adjoint(noise) * allocation.transmit.any(axis=1)[:, None, None]
    np.testing.assert_allclose(rest @ adjoint(rest) / 4000, wanted, atol=0.02)


def rate_and_signal(design, precision):
    optimize = layers.DownlinkOptimizer(design, precision=precision)
    precode, context = layers.DownlinkPrecoder(design, precision=precision), xp.Context(precision)
    symbols = context.complex(np.ones((10, len(design.users), 1)))

    def f(h):
        allocation = optimize(h)
        # No noise reaches a user who is served.
        y = xp.matmul(precode(symbols, h, allocation), xp.transpose(h, (0, 2, 1)))[:, 0]
        return xp.sum(allocation.secrecy_rate + xp.real(y) * allocation.power_fraction, 1)

    return f


@pytest.mark.parametrize("num_users", [2, 5])
def test_gradients_reach_the_estimate(num_users):
    (channel, design), context = usual(num_users), xp.Context("double")
    f, h = rate_and_signal(design, "double"), context.complex(channel.draw(10).h_users)
    (gradient,) = gradients(f, h)
    step = 1e-5 * complex_normal(np.random.default_rng(0), *gradient.shape)
    change = np.sum(gradient.conj() * step, axis=(1, 2)).real
    found = array(f(h + context.complex(step)) - f(h - context.complex(step))) / 2
    assert np.count_nonzero(change) > 7
    np.testing.assert_allclose(found, change, rtol=1e-2, atol=1e-7)


@pytest.mark.slow
def test_the_layers_compile():
    """With more users than antennas, so that the choice of users is compiled too."""
    channel = layers.DownlinkChannel(changed(num_tx_ant=2), 3, other_users="trusted")
    f, h = rate_and_signal(calibrate(channel, 3000), "single"), channel.draw(10).h_users
    compiled = (
        xp.torch.compile(f, backend="eager", fullgraph=True)
        if xp.NAME == "torch"
        else xp.compiled(f)
    )
    np.testing.assert_allclose(array(compiled(h)), array(f(h)), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("frequencies", [None, slow_on_torch([0, 1e6])])
def test_real_bits_keep_each_users_limits(frequencies):
    link = changed(blocklength=32, max_error=0.1, max_leakage=0.1)
    users = one_weak_user(link, 3, 30)
    channel = layers.DownlinkChannel(link, 3, users, csi_error=1e-3, frequencies=frequencies)
    design = calibrate(channel, 3000, **CODES)
    *served, silent = layers.Downlink(link, channel=channel, design=design)(2000).users
    assert not array(silent.num_secret_bits).any()
    for user, expected in zip(served, design.users, strict=False):
        on = array(user.allocation.transmit)
        assert_at_most(array(user.bit_errors_bob)[on] > 0, link.max_error)
        assert_at_most(array(user.leakage)[on], link.max_leakage)
        assert user.throughput.mean == pytest.approx(expected.throughput, rel=0.1)


@keras.saving.register_keras_serializable(package="tests")
def two_of_five(h):
    """Matched beams to users 0 and 1 at unequal powers, without any noise."""
    columns = xp.conj(xp.transpose(h, (0, 2, 1)))
    return columns * xp.constant(np.array([2, 1, 0, 0, 0]) + 0j, h), None


def test_a_users_own_precoder_keeps_its_relative_powers_and_is_saved(tmp_path):
    channel = layers.DownlinkChannel(changed(snr_eve_db=-15), 5, other_users="trusted")
    calibrate(channel, beamformer=two_of_five).save(tmp_path / "design.json")
    design = fs.load_design(tmp_path / "design.json")
    assert throughput_within_limits(design, channel) > 1
    assert [bool(user.reason) for user in design.users] == [False, False, True, True, True]
    h = channel.draw(3).h_users
    wanted = array(two_of_five(h)[0])
    wanted = (
        wanted * design.power_fraction**0.5 / np.linalg.norm(wanted, axis=(1, 2), keepdims=True)
    )
    np.testing.assert_allclose(design.beams(h).signal, wanted, atol=1e-6)
    with pytest.raises(ValueError, match="a column for each of the U = 5 users"):
        calibrate(channel, beamformer=lambda h: (two_of_five(h)[0][..., :2], None))


def test_sionnas_channels_may_have_one_user_or_all():
    for given_channel in (
        sionna.GenerateFlatFadingChannel(4, 1),
        sionna.GenerateFlatFadingChannel(4, 3),
        sionna.RayleighBlockFading(1, 1, 1, 4),
        sionna.RayleighBlockFading(3, 1, 1, 4),
    ):
        h = array(
            layers.DownlinkChannel(LINK, 3, given_channel, frequencies=[0, 1, 2]).draw(2000)[0]
        )
        assert h.shape == (2000, 3, 3, 4)
        assert_mean((h[:, 0, 0] * h[:, 0, 2].conj()).real, 0)
        assert np.array_equal(h[:, 0], h[:, 1])


@pytest.mark.slow
@pytest.mark.torch
def test_a_umi_model_has_the_users_and_then_the_eves():
    array_of = sionna.tr38901.PanelArray
    user, station = (array_of(1, n, "single", "V", "omni", 3.5e9) for n in (1, 4))
    model = sionna.tr38901.UMi(3.5e9, "low", user, station, "downlink", False, False)
    model.set_topology(*sionna.gen_single_sector_topology(200, 3, "umi"))
    link = changed(max_leakage=0.1)
    channel = layers.DownlinkChannel(link, 2, source=model, frequencies=[0, 1e6])
    assert throughput_within_limits(calibrate(channel, 1200), channel, 800) > 2


@pytest.mark.slow
@pytest.mark.torch
def test_stored_rows_give_the_same_design_however_many_users_fit_in_memory(monkeypatch):
    channel = layers.DownlinkChannel.from_samples(LINK, *map(array, usual()[0](3000)))
    whole = calibrate(channel, None)
    monkeypatch.setattr(sizes, "_KEPT_BYTES", 1)
    assert str(calibrate(channel, None)) == str(whole)
    throughput_within_limits(whole, usual()[0])


def test_a_saved_model_runs_and_another_channel_is_warned_of(tmp_path):
    channel, design = usual(5)
    model = keras.Sequential([layers.Downlink(LINK, channel=channel, design=design)])
    model.built = True
    model.save(tmp_path / "downlink.keras")
    (loaded,) = keras.saving.load_model(tmp_path / "downlink.keras").layers
    assert loaded(4000).throughput.mean == pytest.approx(design.throughput, rel=0.05)
    with pytest.warns(UserWarning, match=r"breaks user \d's limit"):
        layers.Downlink(LINK, layers.DownlinkChannel(LINK, 5, other_users="colluding"), design)


def test_what_does_not_fit_is_refused_by_name():
    (channel, design), h = usual(2), np.ones((3, 2, 4), complex)
    zone = layers.EveZone.from_samples(complex_normal(np.random.default_rng(0), 30, 1, 4))
    make, eve = layers.DownlinkChannel, h[:, :1]
    for message, call in [
        ("num_users must be", lambda: make(LINK, 65)),
        ("several antennas at a user", lambda: make(changed(num_bob_ant=2), 2)),
        ("resource grid", lambda: make(LINK, 2, resource_grid=object())),
        ("EveZone", lambda: make(LINK, 2, None, zone)),
        ("EveZone", lambda: make.from_samples(LINK, h, zone)),
        ("estimate of the outside Eve", lambda: make(LINK, 2, eve_csi_error=0.1)),
        ("estimate of the outside Eve", lambda: make(LINK, 2, source=lambda n: (h, eve, h, eve))),
        ("other_users must be", lambda: make(LINK, 2, other_users="nosy")),
        ("h_users of source must have shape", lambda: make(LINK, 3, source=lambda n: (h, eve))),
        ("h_users must be finite", lambda: make.from_samples(LINK, h * np.nan, eve)),
        ("user_channel", lambda: make(LINK, 3, sionna.GenerateFlatFadingChannel(4, 2))),
        ("zero-forcing", lambda: calibrate(channel, beamformer="steered")),
        ("U = 2 users", lambda: design.allocate(h[:, :1])),
        ("U = 2 users", lambda: layers.DownlinkOptimizer(design)(h[:, :1])),
        ("symbols must", lambda: layers.DownlinkPrecoder(design)(h[:1], h, design.allocate(h))),
        ("num_users of channel", lambda: layers.Downlink(LINK, make(LINK, 3), design)),
        ("another link", lambda: layers.Downlink(changed(snr_bob_db=9), channel, design)),
        ("on a DownlinkChannel", lambda: layers.DownlinkOptimizer(fs.optimize(LINK))),
        ("for a downlink", lambda: layers.SecrecyOptimizer(LINK, design=design)),
        ("for a downlink", lambda: layers.ANPrecoder(design=design)),
        ("for a downlink", lambda: layers.PacketEncoder(design)),
        ("must be a WiretapChannel", lambda: layers.SecureLink(LINK, channel=channel)),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    ("channel", "simulation"),
    [
        ({}, {}),
        slow_once({"model": "tdl-a", "num_subcarriers": 2, "other_users": "colluding"}, {}),
        slow_once({"model": "file", "path": "h.npz"}, {}),
        slow_on_torch({}, {"code": "ldpc", "decoder": "layered", "scheme": "nonadaptive"}),
    ],
)
def test_a_scenario_gives_each_users_figures(channel, simulation, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("h.npz", **dict(zip(("h_bob", "h_eve"), map(array, usual(2)[0](7000)), strict=True)))
    simulation = {"calibration_blocks": 4000, "num_blocks": 3000, **simulation}
    link = vars(changed(blocklength=32)) | {"num_users": 2}
    scenario = {"link": link, "channel": channel, "simulation": simulation}
    (row,) = run_scenario(scenario, "out", progress=False)
    each, shares = (np.array(row[x].split(), float) for x in ("user_throughputs", "user_shares"))
    assert [each.sum(), each.min(), shares.mean()] == pytest.approx(
        [row["throughput"], row["least_user_throughput"], row["transmit_probability"]], rel=1e-4
    )
    assert row["throughput"] == pytest.approx(row["throughput_predicted"], rel=0.05)
    assert row["leakage_low"] <= LINK.max_leakage
    assert 0 <= row["loss"] <= 1
    assert run_scenario(scenario, "out", progress=False) == load_results("out") == [row]


@pytest.mark.parametrize(
    ("channel", "link", "message"),
    [
        ({"other_users": "trusted"}, {}, "needs num_users"),
        ({"eve_csi_error": 0.1}, {"num_users": 2}, "estimate of the outside Eve"),
        ({"model": "rician", "eve_guard_deg": 5}, {"num_users": 2}, "a zone"),
        ({"model": "tdl-a", "num_ofdm_symbols": 3}, {"num_users": 2}, "resource grid"),
        ({}, {"num_users": 2, "num_bob_ant": 2}, "several antennas at a user"),
    ],
)
def test_a_scenario_refuses_the_same(channel, link, message):
    with pytest.raises(ValueError, match=message):
        run_scenario({"link": vars(LINK) | link, "channel": channel})
