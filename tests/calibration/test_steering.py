"""Designs with steered beams, users' own, and a fixed power fraction."""

import json
from dataclasses import replace

import keras
import numpy as np
import oracles
import pytest
from keras import ops
from scipy import linalg, stats
from sionna.phy import config
from sionna.phy.channel import GenerateFlatFadingChannel, KroneckerModel, exp_corr_mat
from support import SCHEMES, array, assert_at_most, assert_within_limits, finsec, make_link, python

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.backend.active import xp
from finsec_sionna.campaign import run_scenario
from finsec_sionna.theory.bob import gains_above

LINK = make_link(blocklength=288)
LOOSE = make_link(blocklength=32, max_leakage=0.1)
CODES = {"codes": "polar", "num_trials": 256, "scheme": "nonadaptive"}


def correlated(correlation, m=4):
    root = linalg.sqrtm(linalg.toeplitz(correlation ** np.arange(m))).real
    return lambda bob, eve: (bob @ root, eve @ root)


def rician(k_factor_db, angle_deg, m):
    k, beside = (
        10 ** (k_factor_db / 10),
        np.exp(1j * np.pi * np.arange(m) * np.sin(np.radians(angle_deg))),
    )
    return lambda bob, eve: (
        (bob + k**0.5) / (k + 1) ** 0.5,
        (eve + k**0.5 * beside) / (k + 1) ** 0.5,
    )


def channel_of(link, transform, subcarriers=(), seed=0, **options):
    rng, eves = np.random.default_rng(seed), [link.num_eves] * (link.num_eves > 1)

    def draw(size):
        bob = oracles.complex_normal(rng, size, *subcarriers, 1, link.num_tx_ant)
        shape = size, *eves, *subcarriers, link.num_eve_ant, link.num_tx_ant
        return transform(bob, oracles.complex_normal(rng, *shape))

    return layers.WiretapChannel(link, source=draw, **options)


def calibrate(link, channel, beamformer="steered", **options):
    return layers.calibrate(link, channel, beamformer=beamformer, progress=False, **options)


def throughput_within_limits(design, channel, size=50_000):
    out = layers.SecureLink(design.link, channel=channel, design=design)(size)
    on = array(out.allocation.transmit)
    assert_at_most(array(out.leakage)[on], design.link.max_leakage)
    assert_at_most(1 - array(out.success)[on], design.link.max_error)
    assert out.throughput.mean == pytest.approx(design.throughput, rel=0.05)
    return out.throughput.mean


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("m", "transform", "snr_eve_db", "plain"),
    [
        slow(4, correlated(0.0), 0, 2.59),
        slow(4, correlated(0.0), 10, 1.30),
        slow(4, correlated(0.6), 0, 2.38),
        slow(4, correlated(0.6), 10, 0.91),
        (4, correlated(0.9), 0, 1.87),
        slow(4, correlated(0.9), 10, 0.38),
        slow(16, correlated(0.9, 16), 0, 3.85),
        slow(16, correlated(0.9, 16), 10, 2.80),
        slow(4, rician(6, 15, 4), 0, 3.50),
        slow(4, rician(6, 15, 4), 10, 2.57),
        slow(8, rician(10, 5, 8), 0, 4.28),
        (8, rician(10, 5, 8), 10, 3.64),
    ],
)
def test_steering_matches_an_independent_prototype(m, transform, snr_eve_db, plain):
    link = replace(LINK, num_tx_ant=m, snr_eve_db=snr_eve_db)
    channel = channel_of(link, transform)
    design = calibrate(link, channel, num_blocks=40_000)
    assert throughput_within_limits(design, channel) > min(0.96 * plain, plain - 0.05)


@pytest.mark.parametrize(
    ("changes", "transform", "options"),
    [
        ({}, correlated(0.0), {}),
        ({"num_tx_ant": 1, "snr_bob_db": 20}, correlated(0.0, 1), {}),
        ({"num_tx_ant": 2}, correlated(0.7, 2), {}),
        ({"num_eves": 3, "num_eve_ant": 2}, correlated(0.7), {"subcarriers": [2]}),
        ({"max_error": 0.05}, correlated(0.7), {"csi_error": 0.05}),
        ({}, lambda bob, eve: (bob, eve[..., :1] * np.ones(4)), {}),
        ({"power_fraction": 1, "leakage_model": "proven"}, correlated(0.7), {}),
        slow({"snr_eve_db": np.inf}, correlated(0.7), {}),
        slow({}, lambda bob, eve: (bob, 0.5 * bob + 0.75**0.5 * eve), {}),
        slow({"num_tx_ant": 256}, correlated(0.0, 256), {}),
        slow({"num_tx_ant": 256}, correlated(0.9, 256), {}),
    ],
)
def test_steering_never_falls_behind_the_matched_beam(changes, transform, options):
    link = replace(LINK, max_leakage=0.05, **changes)
    found = []
    for beamformer in ("matched", "steered"):
        channel = channel_of(link, transform, **options)
        design = calibrate(link, channel, beamformer, num_blocks=6000)
        found.append(throughput_within_limits(design, channel, 10_000))
    assert found[1] > 0.98 * found[0]


@pytest.mark.slow
def test_a_steered_certificate_fails_no_more_often_than_it_says():
    """Given Bob's channel, Eve's is Gaussian, so 20,000 fresh pairs give the truth to 1.5%."""
    link, transform = make_link(blocklength=50, max_leakage=0.1), correlated(0.9)
    h_bob, h_eve = transform(*oracles.complex_normal(np.random.default_rng(1), 2, 20_000, 1, 4))
    channel, failures, ratios = channel_of(link, transform), 0, []
    for seed in range(100):
        design = calibrate(link, channel, num_blocks=2000, confidence=0.8, seed=seed)
        on, _, phi, _, redundancy = design.allocate(h_bob)
        steering = design.beamformer
        beams = oracles.steered(h_bob[on], steering.eve_covariance, steering.avoidance)
        g, covariance = oracles.received(h_eve[on], beams, phi[on, None, None], link.no_eve)
        leakage = oracles.success(
            (abs(g) ** 2 / covariance.real)[:, 0, 0], 50, redundancy[on]
        ).mean()
        failures += bool(leakage > design.leakage_high)
        ratios.append(leakage / link.max_leakage)
    assert stats.binomtest(failures, 100, 0.2, alternative="greater").pvalue > 0.5
    assert np.mean(ratios) > 0.7  # so that it does not pass by sending timidly


class Tapered(keras.layers.Layer):
    """It weights the antennas, and sends noise from the first, which Bob hears too."""

    def build(self, shape):
        self.taper = self.add_weight(
            shape=(4, 1), initializer=keras.initializers.RandomUniform(0.5, 1)
        )

    def call(self, h):
        beam = ops.conj(ops.swapaxes(h, -1, -2))
        return beam * ops.cast(self.taper, "complex64"), np.eye(4, 1)


@keras.saving.register_keras_serializable("tests")
class RegisteredTapered(Tapered):
    pass


def in_numpy(h):
    return oracles.adjoint(h) * [[1], [0.9], [0.8], [0.7]], np.eye(4, 1)


def torch_module():
    class Module(xp.torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.taper = xp.torch.nn.Parameter(xp.torch.linspace(1, 0.7, 4)[:, None])

        def forward(self, h):
            return h.mH * self.taper, xp.torch.eye(4, 1)

    return Module()


OWN = [
    pytest.param(RegisteredTapered, id="registered"),
    pytest.param(Tapered, id="keras"),
    pytest.param(lambda: in_numpy, id="numpy"),
    pytest.param(torch_module, id="torch", marks=pytest.mark.torch),
]


@pytest.mark.parametrize("subcarriers", [(), (2,)], ids=["flat", "subcarriers"])
@pytest.mark.parametrize("make", OWN)
def test_your_own_beamformer_is_certified_and_its_noise_counts_against_bob(make, subcarriers):
    own, channel = make(), channel_of(LOOSE, correlated(0.5), subcarriers)
    design = calibrate(LOOSE, channel, own, num_blocks=4000)
    assert throughput_within_limits(design, channel, 20_000) > 1
    h_bob = oracles.complex_normal(np.random.default_rng(0), 9, *subcarriers, 1, 4)
    beams = own(h_bob if own is in_numpy else xp.Context("single").complex(h_bob))
    beams = [x if isinstance(x, np.ndarray) else array(x) for x in beams]
    g, covariance = oracles.received(h_bob, beams, 0.6, 0.1)
    found = layers.LegitimateReceiver(design=design).sinr(h_bob, h_bob, 0.6, 0.1)
    np.testing.assert_allclose(array(found), (abs(g) ** 2 / covariance.real)[..., 0, 0], rtol=1e-4)


@pytest.mark.parametrize("make", [each for each in OWN if each.id != "numpy"])
def test_a_design_keeps_the_weights_that_it_was_certified_with(make):
    own, channel = make(), layers.WiretapChannel(LOOSE)
    design, h_bob = calibrate(LOOSE, channel, own, num_blocks=1000), channel(5)[0]
    before = array(design.beamformer(h_bob).signal)
    if hasattr(own, "set_weights"):
        own.set_weights([np.arange(1.0, 5)[:, None]])
    else:
        own.taper.data[0] = 5
    np.testing.assert_array_equal(array(design.beamformer(h_bob).signal), before)
    phi = layers.SecrecyOptimizer(LOOSE, design=design)(h_bob).power_fraction
    with pytest.warns(UserWarning, match="another beamformer"):
        layers.ANPrecoder(beamformer=own)(np.ones((5, 1)), h_bob, phi)


def test_a_function_that_changes_afterwards_is_refused():
    taper, channel = np.ones((4, 1)), layers.WiretapChannel(LOOSE)
    design = calibrate(
        LOOSE, channel, lambda h: (oracles.adjoint(h) * taper, None), num_blocks=1000
    )
    model = layers.SecureLink(LOOSE, channel=channel, design=design)
    taper[0] = 1.1
    for use in (
        lambda: model(5),
        lambda: design.beamformer,
        lambda: layers.SecrecyOptimizer(LOOSE, design=design),
    ):
        with pytest.raises(ValueError, match=r"beamformer has changed.*calibrate again"):
            use()


@pytest.mark.parametrize("make", [lambda: "steered", RegisteredTapered], ids=["steered", "own"])
def test_a_design_is_saved_with_its_beams(make, tmp_path):
    fading = GenerateFlatFadingChannel(4, 1, KroneckerModel(r_tx=exp_corr_mat(0.9, 4)))
    channel = layers.WiretapChannel(LOOSE, fading, fading)
    design = calibrate(LOOSE, channel, make(), num_blocks=2000)
    design.save(tmp_path / "design.json")
    model, runs = layers.SecureLink(LOOSE, channel=channel, design=design), []
    keras.saving.save_model(model, tmp_path / "link.keras")
    keras.saving.save_model(layers.LegitimateReceiver(design=design), tmp_path / "bob.keras")
    loaded = fs.load_design(tmp_path / "design.json")
    assert "give design= to the precoder" in str(loaded)
    for each in (
        model,
        xp.compiled(lambda size: model(50)),
        keras.saving.load_model(tmp_path / "link.keras"),
        layers.SecureLink(LOOSE, channel=channel, design=loaded),
    ):
        config.seed = 2
        runs.append(each(50))
    for run in runs[1:]:
        np.testing.assert_allclose(array(run.sinr_bob), array(runs[0].sinr_bob), rtol=1e-4)
    h = channel(5)[0]
    receivers = (
        keras.saving.load_model(tmp_path / "bob.keras"),
        layers.LegitimateReceiver(design=design),
    )
    np.testing.assert_allclose(*(array(bob.sinr(h, h, 0.5, 0.1)) for bob in receivers), rtol=1e-5)


@keras.saving.register_keras_serializable("tests")
class WithoutBuild(keras.layers.Layer):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.taper = keras.layers.Dense(4, "sigmoid")

    def call(self, h):
        return ops.swapaxes(ops.conj(h) * ops.cast(self.taper(ops.abs(h)), h.dtype), -1, -2), None


@pytest.mark.filterwarnings("error::UserWarning:keras")
def test_a_network_is_saved_with_its_weights_and_opens_in_another_process(tmp_path):
    network, path = WithoutBuild(), tmp_path / "design.json"
    design = calibrate(LOOSE, layers.WiretapChannel(LOOSE), network, num_blocks=1000)
    design.save(path)
    h = layers.WiretapChannel(LOOSE)(5)[0]
    signal = array(network(h)[0])
    signal = signal / np.linalg.norm(signal, axis=-2, keepdims=True)
    np.testing.assert_allclose(array(fs.load_design(path).beamformer(h).signal), signal, atol=1e-5)
    code = "import sys, finsec_sionna as fs; print(fs.load_design(sys.argv[1]))"
    assert python(code, path).strip() == str(design)


def test_a_beamformer_that_keras_does_not_know_is_not_saved(tmp_path):
    design = calibrate(LOOSE, layers.WiretapChannel(LOOSE), in_numpy, num_blocks=1000)
    with pytest.raises(ValueError, match=r"beamformer.*register_keras_serializable"):
        design.save(tmp_path / "design.json")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("beamformer", "subcarriers"), [("steered", ()), slow("steered", (2,)), slow(in_numpy, ())]
)
def test_real_bits_arrive_on_any_beams(beamformer, subcarriers):
    link = replace(LOOSE, num_eve_ant=2, snr_eve_db=-5)
    channel = channel_of(link, correlated(0.8), subcarriers)
    design = calibrate(link, channel, beamformer, num_blocks=4000, **CODES)
    assert not isinstance(design.beamformer, layers.MatchedBeamformer)
    out = layers.CodedLink(link, channel=channel, design=design)(2000)
    assert out.throughput.mean == pytest.approx(design.throughput, rel=0.1)
    assert out.mean_leakage.low < link.max_leakage
    assert array(out.bit_errors_eve).sum() > 0.35 * array(out.num_secret_bits).sum()


def test_a_scenario_sweeps_the_beamformer_and_the_power_fraction():
    link = vars(LOOSE) | {"power_fraction": [0.5, 1]}
    simulation = {
        "beamformer": ["matched", "steered"],
        "calibration_blocks": 3000,
        "num_blocks": 9000,
    }
    data = {"link": link, "channel": {"correlation": 0.9}, "simulation": simulation}
    rows = run_scenario(data, progress=False)
    assert [[row["power_fraction"], row["beamformer"]] for row in rows[1:3]] == [
        [0.5, "steered"],
        [1, "matched"],
    ]
    for matched, steered in (rows[:2], rows[2:]):
        assert steered["throughput"] > 1.1 * matched["throughput"]
        assert steered["leakage_low"] < 0.1
    with pytest.raises(ValueError, match="beamformer = 'steered' needs design = 'calibrated'"):
        run_scenario(data | {"simulation": simulation | {"design": "rayleigh"}})


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("m", "phi"), [(4, 0.8), (4, 1), (1, 0.5)])
def test_a_fixed_power_fraction_is_kept_and_so_are_the_limits(m, phi, scheme):
    link = make_link(num_tx_ant=m, snr_bob_db=15, power_fraction=phi)
    design, (gain, weights) = fs.optimize(link, scheme), gains_above(link, 0, 400)
    allocation = design.allocate(gain)
    assert set(allocation.power_fraction[allocation.transmit]) == {phi}
    assert_within_limits(link, gain, allocation)
    assert (
        0 < design.throughput <= fs.optimize(replace(link, power_fraction=None), scheme).throughput
    )
    if scheme == "adaptive":
        redundancy = allocation.redundancy_rate.max(keepdims=True)
        assert oracles.leakage(link, redundancy[0], phi) == pytest.approx(0.01, rel=1e-4)
        best = [oracles.best_block(link, x, np.array([phi]), redundancy) for x in gain]
        assert design.throughput == pytest.approx(weights @ best, rel=2e-3)
    for out in (
        layers.SecureLink(link, scheme)(50_000, link.no_bob, link.no_eve),
        layers.ImportanceLink(link, scheme)(50_000),
    ):
        for found, true in ((out.throughput, design.throughput), (out.mean_leakage, 0.01)):
            assert abs(found.mean - true) < found.high - found.low


def test_a_fixed_power_fraction_reaches_real_codes_and_the_command_line():
    link = replace(LOOSE, power_fraction=0.7)
    allocation = layers.CodedLink(link, progress=False, **CODES)(50).allocation
    assert array(allocation.power_fraction)[array(allocation.transmit)] == pytest.approx(0.7)
    flags = (f"--{k.replace('_', '-')}={v}" for k, v in vars(link).items())
    assert (
        json.loads(finsec("design", *flags, "--json").stdout)["blocks"][0]["power_fraction"] == 0.7
    )
    blind = fs.optimize(make_link(snr_eve_db=np.inf, power_fraction=1))
    assert (blind.throughput, "power_fraction = 1" in blind.reason) == (0, True)
    with pytest.raises(ValueError, match=r"power_fraction must be.*got 0"):
        make_link(power_fraction=0)
