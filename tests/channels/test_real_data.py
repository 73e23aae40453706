"""Channels as they are measured: dependent in time, normalized, or not the calibrated ones."""

import re
import warnings

import keras
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal, special, stats
from sionna.phy.channel import GenerateFlatFadingChannel, KroneckerModel, exp_corr_mat
from support import array, make_link

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.channels.inspection.independence import find_dependence, traits
from finsec_sionna.channels.inspection.spoilage import find_spoilage
from finsec_sionna.transmission import Blocks

LINK = make_link(max_leakage=0.05)
STEERING = np.exp(0.7j * np.arange(4))
# Each makes independent rows [N, 1, 4] of Rayleigh rows.
SOUND = {
    "rayleigh": lambda h, rng: h,
    "line of sight": lambda h, rng: STEERING + 0.05 * h,
    "pure line of sight": lambda h, rng: np.exp(1j * np.angle(h[..., :1]) * np.arange(4)),
    "keyhole": lambda h, rng: h[..., :1] * np.ones(4),
    "shadowing": lambda h, rng: h * 10 ** rng.normal(-1.3, 0.75, (len(h), 1, 1)),
    "one antenna": lambda h, rng: h[..., :1],
    "fixed": lambda h, rng: STEERING + 0 * h,
    "dead rows": lambda h, rng: h * (rng.random((len(h), 1, 1)) < 0.3),
    "a dead antenna": lambda h, rng: h * [0, 1, 1, 1],
    "quantized": lambda h, rng: np.round(8 * h) / 8,
    "correlated": lambda h, rng: h @ linalg.sqrtm(linalg.toeplitz(0.99 ** np.arange(4))),
}


def calibrate(channel, link=LINK, **options):
    return layers.calibrate(link, channel, progress=False, **options)


def samples(*arrays, link=LINK):
    return layers.WiretapChannel.from_samples(link, *arrays)


def blocks(bob, eve):
    return Blocks(bob[:, None].astype(np.complex64), eve[:, None, None].astype(np.complex64))


def rayleigh(rng, count):
    return oracles.complex_normal(rng, count, 1, 4)


def trace(rng, count, memory):
    steps = rayleigh(rng, count + 5000)
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], steps, axis=0)[5000:]


def advised_step(message):
    return int(re.search(r"one in every (\d+)", str(message))[1])


@pytest.mark.parametrize("kind", SOUND)
@given(seed=st.integers(0, 2**32), count=st.sampled_from([16, 200, 3000]))
def test_sound_rows_raise_no_alarm(kind, seed, count):
    rng = np.random.default_rng(seed)
    bob = SOUND[kind](rayleigh(rng, count), rng)
    rows = blocks(bob, rayleigh(rng, count)[..., : bob.shape[-1]])
    assert (find_dependence([traits(rows)]), find_spoilage(rows)) == (None, [])


@pytest.mark.parametrize(
    ("make", "least", "most"),
    [
        (lambda rng: trace(rng, 20_000, 0.5), 4000, 10_000),
        (lambda rng: trace(rng, 20_000, 0.99), 20, 200),
        (lambda rng: trace(rng, 20_000, 0.99) * np.exp(7j * rng.random((20_000, 1, 1))), 20, 200),
        (lambda rng: np.repeat(rayleigh(rng, 100), 200, 0) + 0.1 * rayleigh(rng, 20_000), 30, 110),
        (lambda rng: np.tile(rayleigh(rng, 50), (400, 1, 1)) + 0.1 * rayleigh(rng, 20_000), 2, 100),
        (lambda rng: rayleigh(rng, 20_000) * np.repeat([1, 1.2], 10_000)[:, None, None], 2, 500),
    ],
    ids=["fast", "slow", "random phase", "places in turn", "places in a cycle", "two rooms"],
)
def test_dependent_rows_are_counted(make, least, most):
    rng = np.random.default_rng(0)
    found = find_dependence([traits(blocks(rayleigh(rng, 20_000), make(rng)))])
    assert least <= found.independent_rows <= most
    assert "Eve's channel" in found.message


def test_the_advised_step_passes_the_side_lobes_of_doppler_fading():
    rng, doppler = np.random.default_rng(0), 0.01  # cycles for each row
    angles, phases = 2 * np.pi * rng.random((2, 1, 1, 4, 64))
    times = np.arange(20_000)[:, None, None, None]
    h = np.exp(2j * np.pi * doppler * times * np.cos(angles) + 1j * phases).sum(axis=-1) / 8
    step = advised_step(find_dependence([traits(blocks(h, rayleigh(rng, 20_000)))]).message)
    assert special.j0(2 * np.pi * doppler * step) ** 2 < 0.1


@pytest.mark.slow
@pytest.mark.tensorflow
def test_thinning_as_advised_gives_a_true_certificate():
    """Eve's channel is Rayleigh fading in the long run, so a design's true leakage is known."""
    rng, link = np.random.default_rng(0), make_link(max_leakage=0.1)
    later, failures = rayleigh(rng, 2000), {"all": 0, "thinned": 0}
    for _ in range(20):
        bob, eve = trace(rng, 200_000, 0.98), trace(rng, 200_000, 0.98)
        with pytest.warns(UserWarning, match="not independent") as seen:
            early = calibrate(samples(bob[:6000], eve[:6000], link=link), link, confidence=0.9)
        step = advised_step(seen[0].message)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a short trace may advise a little too little
            thinned = calibrate(samples(bob[::step], eve[::step], link=link), link, confidence=0.9)
        for name, design in (("all", early), ("thinned", thinned)):
            on, _, phi, _, redundancy = design.allocate(later)
            failures[name] += fs.leakage_probability(link, redundancy[on], phi[on]).mean() > 0.1
    assert stats.binomtest(int(failures["thinned"]), 20, 0.1, "greater").pvalue > 0.5
    assert failures["all"] > 4


@pytest.mark.parametrize("route", ["samples", "callable", "once for each call"])
def test_the_design_says_that_it_is_for_its_rows_only(route):
    rng = np.random.default_rng(0)
    channel = {
        "samples": lambda: samples(trace(rng, 30_000, 0.99), rayleigh(rng, 30_000)),
        "callable": lambda: layers.WiretapChannel(LINK, lambda size: trace(rng, size, 0.99)),
        "once for each call": lambda: layers.WiretapChannel(
            LINK, lambda size: rayleigh(rng, size) + rayleigh(rng, 1)
        ),
    }[route]()
    with pytest.warns(UserWarning, match=r"not independent: Bob's.* about \d+ of 30000.*thin"):
        design = calibrate(channel, num_blocks=30_000)
    assert design.independent_rows < 300
    assert "for these rows only" in str(design)


def norm(h):
    return np.linalg.norm(h, axis=-1, keepdims=True)


SPOILED = {
    "unit power": (lambda b, e: (2 * b / norm(b), e), "h_bob were normalized"),
    "rounded": (lambda b, e: (b, np.round(2 * e / norm(e), 2)), "h_eve were normalized"),
    "peak": (lambda b, e: (b / np.abs(b).max(-1, keepdims=True), e), "normalized"),
    "first antenna": (lambda b, e: (b / b[..., :1], e), "normalized"),
    "jointly": (lambda b, e: np.array([b, e]) / np.hypot(norm(b), norm(e)), "normalized"),
    "magnitudes": (lambda b, e: (np.abs(b) + 0j, np.abs(e) + 0j), "h_bob and h_eve have no phase"),
    "one phase": (lambda b, e: (b, np.abs(e) * b[..., :1]), "h_eve have no phase"),
    "path loss": (lambda b, e: (1e-4 * b, 1e-3 * e), r"h_bob is -[78]\d\.\d dB from 1"),
    "raw counts": (lambda b, e: (30 * b, 30 * e), r"h_eve \+[23]\d\.\d dB"),
}


@pytest.mark.parametrize("kind", SPOILED)
def test_a_spoiled_channel_is_named(kind):
    (spoil, cause), rng = SPOILED[kind], np.random.default_rng(0)
    with pytest.warns(UserWarning, match=cause) as seen:
        samples(*spoil(rayleigh(rng, 500), rayleigh(rng, 500)))
    assert len(seen) == 1


@pytest.mark.filterwarnings("ignore:SecureLink is designed")
@pytest.mark.parametrize("kind", ["unit power", "magnitudes", "path loss"])
def test_a_spoiled_callable_is_named_by_calibrate_and_by_a_link_model(kind):
    (spoil, cause), rng = SPOILED[kind], np.random.default_rng(0)
    channel = layers.WiretapChannel(
        LINK, source=lambda n: spoil(rayleigh(rng, n), rayleigh(rng, n))
    )
    with pytest.warns(UserWarning, match=cause):
        calibrate(channel, num_blocks=4000)
    with pytest.warns(UserWarning, match=cause):
        layers.SecureLink(LINK, channel=channel)


def test_a_design_is_tried_on_another_channel_and_on_no_other(tmp_path):
    rng, drawn = np.random.default_rng(0), []
    own = layers.WiretapChannel(LINK, lambda size: drawn.append(size) or rayleigh(rng, size))
    design = calibrate(own, num_blocks=4000)
    design.save(tmp_path / "design.json")
    loaded, before = fs.load_design(tmp_path / "design.json"), sum(drawn)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        layers.SecureLink(LINK, channel=own, design=design)
        assert sum(drawn) == before
        layers.SecureLink(LINK, channel=own, design=loaded)
        assert sum(drawn) == before + 1000
    fading = GenerateFlatFadingChannel(4, 1, KroneckerModel(r_tx=exp_corr_mat(0.9, 4)))
    with pytest.warns(UserWarning, match="another channel.*mean leakage") as seen:
        model = layers.SecureLink(
            LINK, "adaptive", layers.WiretapChannel(LINK, fading, fading), design=loaded
        )
    told = float(re.search(r"was ([\d.]+),", str(seen[0].message))[1])
    assert told == pytest.approx(model(20_000).mean_leakage.mean, abs=0.06)
    keras.saving.save_model(model, tmp_path / "link.keras")
    with pytest.warns(UserWarning, match="another channel"):
        keras.saving.load_model(tmp_path / "link.keras")
    with pytest.warns(UserWarning, match="error probability of Bob.*max_error"):
        layers.SecureLink(LINK, channel=layers.WiretapChannel(LINK, csi_error=0.3), design=design)


def test_a_source_that_cannot_serve_the_trial_still_runs():
    h, design = (
        rayleigh(np.random.default_rng(0), 10),
        calibrate(layers.WiretapChannel(LINK), num_blocks=2000),
    )
    with pytest.warns(UserWarning, match="could not be tried"):
        model = layers.SecureLink(
            LINK, channel=layers.WiretapChannel(LINK, lambda n: h[:n]), design=design
        )
    assert array(model(10).leakage).shape == (10,)


@pytest.mark.parametrize("field", ["h_bob", "h_eve", "h_estimate"])
def test_masked_channels_are_refused_by_name(field):
    rows = dict.fromkeys(["h_bob", "h_eve", "h_estimate"], rayleigh(np.random.default_rng(0), 9))
    rows[field] = np.ma.masked_where(rows[field].real > 0, rows[field])
    with pytest.raises(ValueError, match=f"{field} must have no masked"):
        samples(*rows.values())


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("scale", [2, 40], ids=["4 bits", "8 bits"])
def test_quantized_channels_of_one_antenna_keep_their_rows_and_lose_their_copies(scale):
    rng, link = np.random.default_rng(0), make_link(num_tx_ant=1, max_leakage=0.05)
    rows = np.round(scale * oracles.complex_normal(rng, 2, 20_000, 1, 1)) / scale
    design = calibrate(samples(*rows, link=link), link)
    assert (design.num_blocks, design.independent_rows) == (20_000, None)
    rows = rows[:, rows[0, :, 0, 0] != 0][:, :4000]
    with pytest.warns(UserWarning, match="8000 of 12000 rows of the channel are copies"):
        assert calibrate(samples(*np.tile(rows, (1, 3, 1, 1)), link=link), link).num_blocks == 4000
