"""Calibration and both link models on a user's SINRs."""

import copy
import re
import tracemalloc
from dataclasses import replace

import keras
import numpy as np
import oracles
import pytest
from fading import CODES, throughput_within_limits
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, special
from support import DATA, SCHEMES, array, assert_at_most, make_link, slow, slow_on_torch

import finsec_sionna as fs
from finsec_sionna import campaign, layers
from finsec_sionna.backend.active import xp
from finsec_sionna.calibration.fitting import halves
from finsec_sionna.channels.inspection.independence import find_dependence, traits
from finsec_sionna.channels.sinrs import as_blocks
from finsec_sionna.layers import Sinrs

LINK = fs.WiretapLink.for_sinrs(blocklength=32, max_leakage=0.1, max_error=0.2)
STRICT = replace(LINK, blocklength=200, max_leakage=0.01, max_error=0.5)
ONES = np.ones(5)
from_sinrs = layers.WiretapChannel.from_sinrs
pytestmark = pytest.mark.filterwarnings("error::UserWarning:finsec_sionna")


def calibrate(channel, scheme="adaptive", **options):
    return layers.calibrate(channel.link, channel, scheme, progress=False, **options)


def rayleigh(*subcarriers, eves=(), seed=0):
    rng = np.random.default_rng(seed)
    return lambda size: Sinrs(
        rng.exponential(30, (size, *subcarriers)), rng.exponential(1, (size, *eves, *subcarriers))
    )


@keras.saving.register_keras_serializable(package="tests")
def in_the_framework(size):
    gains = xp.real(xp.Context("single").complex_normal([2, size])) ** 2
    return Sinrs(100 * gains[0], gains[1])


@pytest.mark.parametrize("scheme", [SCHEMES[0], slow_on_torch(SCHEMES[1])])
def test_on_the_papers_link_it_comes_as_close_to_the_exact_design_as_calibrate(scheme):
    link = make_link(power_fraction=0.75)
    h_bob, h_eve = oracles.complex_normal(np.random.default_rng(0), 2, 100_000, 1, 4)
    sinrs = Sinrs(*(oracles.mmse_sinr(h, h_bob, 0.75, no) for h, no in ((h_bob, 0.1), (h_eve, 1))))
    design = calibrate(from_sinrs(STRICT, sinrs), scheme)
    usual = calibrate(layers.WiretapChannel.from_samples(link, h_bob, h_eve), scheme)
    assert design.throughput > max(
        0.997 * usual.throughput, 0.97 * fs.optimize(link, scheme).throughput
    )
    on, _, _, _, redundancy = design.allocate(sinrs.bob[:300])
    assert fs.leakage_probability(link, redundancy[on], 0.75).mean() <= 0.01


def test_what_alice_expects_of_eve_gives_nearly_each_blocks_exact_redundancy():
    rng = np.random.default_rng(0)

    def shadowed(size):
        mean = 10 ** (0.6 * rng.normal(size=size))
        return Sinrs(rng.exponential(100, size), rng.exponential(mean), expected_eve=mean)

    channel = from_sinrs(STRICT, shadowed)
    design, (nodes, weights) = calibrate(channel), special.roots_hermitenorm(9)
    exact = [fs.optimize(make_link(num_tx_ant=1, snr_bob_db=20, snr_eve_db=6 * x)) for x in nodes]
    best = np.average([each.throughput for each in exact], weights=weights)
    assert throughput_within_limits(design, channel, 100_000) > 0.95 * best
    assert design.allocate(100, [0.1, 1, 1000, np.inf]).transmit.tolist() == [1, 1, 0, 0]
    with pytest.raises(ValueError, match="expected_eve must be given"):
        design.allocate(100)
    with pytest.raises(ValueError, match="must have expected_eve"):
        layers.SecureLink(STRICT, channel=from_sinrs(STRICT, rayleigh()), design=design)


@pytest.mark.parametrize("num_secret_bits", [None, 32])
def test_alice_is_silent_if_she_expects_more_of_eve_than_the_calibration_saw(num_secret_bits):
    rng = np.random.default_rng(0)
    bob, eve = rng.exponential(300, 4000), rng.choice([1.0, 2.0, 3.0], 4000)
    link = replace(LINK, num_secret_bits=num_secret_bits)
    design = calibrate(from_sinrs(link, Sinrs(bob, eve, expected_eve=eve)))
    assert design.allocate(300, [0, 1, 3, 3.2, 100]).transmit.tolist() == [1, 1, 1, 0, 0]
    assert "Alice is taken to know expected_eve" in repr(design)
    assert "nothing of Eve's SINR" in repr(calibrate(from_sinrs(link, Sinrs(bob, eve, eve))))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("values", [[1.0], [0.5, 1.0]])
def test_no_scheme_sends_to_a_stronger_eve_even_if_she_was_always_the_same(scheme, values):
    rng = np.random.default_rng(0)
    bob, eve = rng.exponential([[300], [1]], (2, 4000))
    design = calibrate(from_sinrs(LINK, Sinrs(bob, eve, None, rng.choice(values, 4000))), scheme)
    assert design.allocate(1000, [0.2, 1, 1.1, 20]).transmit.tolist() == [1, 1, 0, 0]
    stronger = from_sinrs(LINK, Sinrs(bob, 20 * eve, None, np.full(4000, 20.0)))
    assert layers.SecureLink(LINK, channel=stronger, design=design)(100).throughput.mean == 0
    with pytest.warns(UserWarning, match="ignores expected_eve"):
        calibrate(from_sinrs(LINK, Sinrs(bob, eve)), scheme).allocate(1000, 20)


def test_an_interval_ends_at_the_rate_of_the_message():
    link, (bob, eve, *_) = replace(LINK, num_secret_bits=32), rayleigh()(4000)
    design = calibrate(from_sinrs(link, Sinrs(bob + 1000, eve)), **CODES)
    assert (design.throughput_interval[1], design.loss_interval[0]) == (1, 0)


def test_an_alice_who_knows_little_of_bob_goes_by_that_alone():
    rng = np.random.default_rng(0)
    known = rng.exponential(100, 20_000)
    sinrs = Sinrs(known * rng.exponential(size=20_000), rng.exponential(size=20_000), known)
    channel = from_sinrs(LINK, sinrs)
    design = calibrate(channel)
    assert 1 < throughput_within_limits(design, channel) < np.mean(np.log2(1 + sinrs.bob)) - 2.5
    on, _, _, rate, redundancy = design.allocate(known)
    assert_at_most(1 - oracles.success(sinrs.bob[on], 32, (rate + redundancy)[on]), 0.2)


@pytest.mark.parametrize(
    ("changes", "subcarriers", "scheme"),
    [
        ({"num_eves": 3}, (4,), "nonadaptive"),
        ({"num_eves": 2, "num_secret_bits": 32}, (), "adaptive"),
        slow_on_torch({"leakage_model": "proven"}, (2,), "adaptive"),
    ],
)
def test_subcarriers_eves_a_message_and_the_proof_hold_on_fresh_sinrs(changes, subcarriers, scheme):
    link = replace(LINK, **changes)
    draw = rayleigh(*subcarriers, eves=(link.num_eves,))
    channel = from_sinrs(link, draw)
    design = calibrate(channel, scheme)
    assert throughput_within_limits(design, channel, 20_000) > 0.5
    bob, eves = draw(5000)[:2]
    bob, eves = bob.reshape(5000, -1), eves.reshape(5000, link.num_eves, -1)
    on, _, _, rate, redundancy = design.allocate(np.expm1(np.log1p(bob).mean(axis=1)))
    capacity, variance = (f(eves[on]).mean(axis=-1) for f in (fs.capacity, fs.dispersion))
    leakage = special.ndtr((capacity - redundancy[on, None]) / np.sqrt(variance / 32)).max(axis=1)
    if link.leakage_model == "proven":
        leakage = fs.secrecy_bound(eves[on, 0], 32, redundancy[on], axis=-1)
    assert_at_most(leakage, 0.1)
    assert leakage.mean() > 0.06
    assert not link.num_secret_bits or set(rate[on]) == {1}


@pytest.mark.parametrize("subcarriers", [(), slow((4,))])
def test_a_real_code_is_sent_through_the_sinrs(subcarriers):
    channel = from_sinrs(LINK, rayleigh(*subcarriers))
    design = calibrate(channel, num_blocks=4000, **CODES)
    out = layers.CodedLink(LINK, channel=channel, design=design)(2000)
    on, leakage = array(out.allocation.transmit), array(out.leakage)
    assert design.error_is_counted == bool(subcarriers)
    assert out.throughput.mean == pytest.approx(design.throughput, rel=0.1)
    assert_at_most(leakage[on], 0.1)
    assert_at_most(array(out.bit_errors_bob)[on] > 0, 0.2)
    assert np.mean(array(out.bit_errors_eve)[on & (leakage < 0.01)] > 0) > 0.99


def test_an_infinite_sinr_on_one_subcarrier_is_a_leak():
    bob, eve = rayleigh(8)(20_000)[:2]
    shuffled = np.random.default_rng(1).permutation(20_000)
    eve[shuffled[:1000], 3] = np.inf
    channel = from_sinrs(LINK, Sinrs(bob, eve))
    out = layers.SecureLink(LINK, channel=channel, design=calibrate(channel))(5000)
    is_unbounded = array(out.sinr_eve) > 1e29
    assert 0.03 < is_unbounded.mean() < 0.07
    assert set(array(out.leakage)[is_unbounded]) == {1}
    eve[shuffled[:4000], 3] = np.inf
    silent = calibrate(from_sinrs(LINK, Sinrs(bob, eve)))
    assert (silent.throughput, "expected SINR" in silent.reason) == (0, True)


def test_few_values_and_any_scale_are_no_fault_and_count_as_often_as_they_come():
    rng = np.random.default_rng(0)
    eve = rng.choice([1e3, 1e6], 5000, p=[0.97, 0.03])
    for bob in (rng.exponential(1e6, 5000), np.full(5000, 1e6)):
        with pytest.warns(match="SINR repeats") if np.ptp(bob) == 0 else np.errstate():
            design = calibrate(from_sinrs(LINK, Sinrs(bob, eve)))
        assert design.num_blocks == 5000
        assert 10 < design.allocate(1e6).redundancy_rate < 10.7
        assert not re.search("antenna|dB|beam", repr(design))


def test_sinrs_that_drift_are_found_out():
    bob, eve = rayleigh()(20_000)[:2]
    slowly = signal.lfilter(
        [0.1], [1, -0.995], oracles.complex_normal(np.random.default_rng(1), 20_000)
    )
    with pytest.warns(UserWarning, match="Eve's SINR drifts.*later SINRs may leak"):
        assert calibrate(from_sinrs(LINK, Sinrs(bob, np.abs(slowly) ** 2))).independent_rows < 500
    with pytest.warns(UserWarning, match="repeats itself: about 500 of.*give each SINR in"):
        assert (
            calibrate(from_sinrs(LINK, Sinrs(*np.tile([bob[:500], eve[:500]], 8)))).independent_rows
            == 500
        )


@settings(max_examples=8)
@given(*[st.sampled_from([0, 1e-20, 1e-3, 1e3, 1e40])] * 2, st.sampled_from([0, 1e-3, 1e40]))
def test_at_any_scale_the_limit_holds_or_nothing_is_sent(bob, eve, expected_eve):
    x = np.random.default_rng(0).exponential(size=(3, 1000))
    channel = from_sinrs(LINK, Sinrs(bob * x[0], eve * x[1], None, expected_eve * x[2]))
    design = calibrate(channel)
    out = layers.SecureLink(LINK, channel=channel, design=design)(1000)
    assert_at_most(array(out.leakage), 0.1)
    assert (design.reason is None) == (out.throughput.mean > 0)


@pytest.mark.parametrize("sinrs", [in_the_framework, rayleigh(2)(2000)], ids=["function", "arrays"])
def test_designs_and_layers_are_saved_copied_and_compiled(sinrs, tmp_path):
    channel = from_sinrs(LINK, sinrs)
    design = calibrate(channel, num_blocks=2000)
    design.save(tmp_path / "design.json")
    loaded = fs.load_design(tmp_path / "design.json")
    assert (loaded.link, repr(loaded)) == (LINK, repr(design))
    np.testing.assert_array_equal(loaded.allocate([1, 50]), design.allocate([1, 50]))
    model = layers.SecureLink(LINK, channel=channel, design=loaded)
    keras.saving.save_model(model, tmp_path / "link.keras")
    for each in (
        keras.saving.load_model(tmp_path / "link.keras"),
        copy.deepcopy(model),
        xp.compiled(model),
    ):
        assert each(5000).throughput.mean == pytest.approx(design.throughput, rel=0.15)


def test_a_released_link_from_sinrs_opens_with_its_rows_and_its_design():
    model = keras.saving.load_model(DATA / "format-4/sinrs.keras")
    design, out = model.design, model(4000)
    assert design.link == replace(LINK, num_secret_bits=32)
    assert design.allocate(30, [0.5, 100]).secrecy_rate.tolist() == [1, 0]
    assert out.loss.mean == pytest.approx(design.loss, abs=0.05)
    assert 0.02 < out.mean_leakage.mean < 0.1


def test_in_a_graph_a_numpy_function_draws_anew_and_comes_back_as_it_went_in():
    given = []

    def draw(size):
        given.append(Sinrs(*np.random.default_rng(len(given)).exponential(size=(4, size))))
        return given[-1]

    compiled = xp.compiled(from_sinrs(LINK, draw).draw)
    for _ in range(2):
        np.testing.assert_allclose(list(map(array, compiled(7))), given[-1], rtol=1e-6)
    assert len(given) == 3


@pytest.mark.parametrize(
    ("sinrs", "message"),
    [
        (
            Sinrs(ONES, -3 * ONES),
            r"sinrs.eve must be at least 0, got -3 in row 0; are they in dB\?",
        ),
        (Sinrs([1, np.nan], [1, 1]), "sinrs.bob must not be NaN, got nan in row 1"),
        (Sinrs([1, np.inf], [1, 1]), "sinrs.bob must be finite"),
        (Sinrs(ONES, 1j * ONES), "sinrs.eve must hold real SINRs"),
        (Sinrs(ONES, None), "sinrs.eve must hold real numbers"),
        (Sinrs([[1], [1, 2]], ONES), "sinrs.bob must have rows of one length"),
        (Sinrs(ONES, ONES[:4]), r"sinrs.eve must have shape \[5\].*got \[4\]"),
        (Sinrs(ONES, np.ones((5, 3))), "for_sinrs was given num_eves = 1"),
        (Sinrs(ONES, ONES, ONES[:2]), r"sinrs.expected_bob must have shape \[5\]"),
        (Sinrs(ONES, ONES, None, -ONES), "sinrs.expected_eve must be at least 0"),
        (ONES, "sinrs must be a Sinrs"),
        (lambda size: Sinrs(np.ones(size), -np.ones(size)), "are they in dB"),
        (lambda size: Sinrs(ONES[:2], ONES[:2]), "the B = 5 rows that were asked for"),
    ],
)
def test_bad_sinrs_are_refused_by_name(sinrs, message):
    with pytest.raises(ValueError, match=message):
        from_sinrs(LINK, sinrs)


def test_what_has_no_meaning_for_sinrs_is_refused_by_name():
    channel, plain = from_sinrs(LINK, rayleigh()), make_link(**vars(LINK))
    design = calibrate(channel, num_blocks=1000)
    late = from_sinrs(LINK, lambda size: Sinrs(np.ones(size), 9 - np.arange(size)))
    refusals = {
        "for_sinrs cannot be used here": [
            lambda: fs.optimize(LINK),
            lambda: fs.redundancy_rate(LINK, 1.0),
            lambda: campaign.run_scenario(LINK),
            lambda: layers.WiretapChannel(LINK),
            lambda: layers.WiretapChannel.from_samples(LINK, *np.ones((2, 5, 1, 1), complex)),
            lambda: layers.SecureLink(LINK, channel=channel),
            lambda: layers.SecrecyOptimizer(LINK, design=design),
            lambda: layers.ImportanceLink(LINK),
            lambda: channel.propagate(*np.ones((3, 1, 1, 1))),
        ],
        "both come from SINRs": [
            lambda: layers.calibrate(plain, channel),
            lambda: layers.calibrate(LINK, layers.WiretapChannel(plain)),
            lambda: layers.SecureLink(plain, channel=channel, design=design),
        ],
        "must come from WiretapLink.for_sinrs": [lambda: from_sinrs(plain, rayleigh())],
        "has no snr_bob_db": [lambda: replace(LINK, snr_bob_db=10)],
        "takes no csi_error": [lambda: from_sinrs(LINK, rayleigh(), csi_error=0.1)],
        "takes no beamformer": [lambda: calibrate(channel, beamformer="steered")],
        "has no beams": [lambda: layers.ANPrecoder(design=design)],
        "multiple of the number of subcarriers": [lambda: calibrate(from_sinrs(LINK, rayleigh(5)))],
        "got -1 in row 10": [lambda: calibrate(late)],
    }
    for message, calls in refusals.items():
        for call in calls:
            with pytest.raises(ValueError, match=message):
                call()


@pytest.mark.parametrize("field", Sinrs._fields)
def test_a_mask_is_refused_by_name_unless_it_hides_nothing(field):
    gaps = np.ma.masked_equal([1.0, 0, 1, 1, 1], 0)
    for values in (gaps, list(gaps)):
        sinrs = Sinrs(*[ONES] * 4)._replace(**{field: values})
        for given_as in (sinrs, lambda size, sinrs=sinrs: sinrs):
            with pytest.raises(ValueError, match=f"sinrs.{field} must have no masked"):
                from_sinrs(LINK, given_as)
    from_sinrs(LINK, sinrs._replace(**{field: np.ma.masked_equal(ONES, 0)}))
    if "expected" in field:
        design = calibrate(from_sinrs(LINK, rayleigh()), num_blocks=1000)
        with pytest.raises(ValueError, match=f"{field} must have no masked"):
            design.allocate(**{"expected_bob": 1, field: gaps})


@pytest.mark.parametrize("shapes", ["rrrr", "cccc", "rcvr", "crcv", "vrrc"])
def test_matlabs_rows_and_columns_are_vectors(shapes):
    values = np.arange(1.0, 101) * np.arange(1, 5)[:, None]
    forms = {"r": (1, -1), "c": (-1, 1), "v": (-1,)}
    sinrs = Sinrs(*(x.reshape(forms[form]) for x, form in zip(values, shapes, strict=True)))
    drawn = np.array([array(x).reshape(50) for x in from_sinrs(LINK, sinrs).draw(50)])
    np.testing.assert_allclose(drawn, drawn[0] * np.arange(1, 5)[:, None], rtol=1e-5)
    assert np.ptp(drawn[0]) > 50


def test_a_table_whose_blocks_are_its_columns_is_refused_by_name():
    table = np.ones((100, 4))
    with pytest.raises(ValueError, match=r"sinrs.bob must.*got \[4, 100\].*transpose"):
        from_sinrs(LINK, Sinrs(table.T, table.T))
    with pytest.raises(ValueError, match=r"sinrs.eve must.*got \[4, 100\]; transpose"):
        from_sinrs(LINK, Sinrs(table, table.T))


def in_steps(sinrs, step_db=1.0):
    return 10 ** (np.round(10 * np.log10(sinrs) / step_db) * step_db / 10)


def independent_rows(bob, eve):
    found = find_dependence([traits(as_blocks(Sinrs(bob, eve), 1))])
    return found and found.independent_rows


@pytest.mark.parametrize("count", [300, 20_000])
@pytest.mark.parametrize(
    "logged",
    [
        lambda bob, eve: (in_steps(bob), in_steps(eve)),
        lambda bob, eve: (in_steps(bob, 0.1), in_steps(eve, 0.1)),
        lambda bob, eve: (in_steps(bob, 3).clip(1, 100), in_steps(eve, 3).clip(0.1, 100)),
        lambda bob, eve: (np.round(bob), np.round(eve)),
        lambda bob, eve: (0 * bob + 100, in_steps(eve)),
        lambda bob, eve: (in_steps(bob), in_steps(bob / 7)),
        lambda bob, eve: (in_steps(np.outer(x, [1, 1.2, 2])) for x in (bob, eve)),
    ],
    ids=["1 dB", "0.1 dB", "clipped", "linear", "fixed Bob", "tied to Bob", "subcarriers"],
)
def test_rounded_sinrs_that_repeat_by_chance_are_independent(logged, count):
    assert independent_rows(*logged(*rayleigh()(count)[:2])) is None


def test_copies_and_drift_are_found_whether_or_not_sinrs_are_rounded():
    rng, exact = np.random.default_rng(1), np.array(rayleigh()(8000)[:2])
    rounded, picks = in_steps(exact), rng.integers(500, size=8000)
    assert 250 < independent_rows(*np.tile(rounded[:, :500], 16)) <= 500
    assert independent_rows(*rounded[:, np.arange(10_000) % 8000]) == pytest.approx(8000, abs=8)
    assert independent_rows(*exact[:, picks]) == 500
    assert independent_rows(np.ones(8000), exact[1, picks]) == 500
    assert independent_rows(*(in_steps(x)[picks] for x in rayleigh(4)(500)[:2])) == 500
    shadowing = np.repeat(10 ** rng.normal(0, 0.6, (2, 40)), 200, axis=1)
    assert independent_rows(*in_steps(exact * shadowing)) < 100


@pytest.mark.parametrize("kind", ["sinrs", "channels"])
def test_wide_stored_rows_take_a_few_times_their_own_size(kind, monkeypatch):
    monkeypatch.setattr(halves, "_FIRST_BYTES", 2**24)  # a fixed amount, whatever is stored
    rng, link = np.random.default_rng(0), replace(LINK, blocklength=1024)
    rows = rng.standard_exponential((2, 6000, 1024), np.float32) * np.float32([[[30]], [[1]]])
    if kind == "channels":
        rows = rng.standard_normal((2, 3000, 256, 1, 8), np.float32).view(np.complex64)
        link = make_link(blocklength=256, max_leakage=0.1, power_fraction=0.5)
    tracemalloc.start()
    make = layers.WiretapChannel.from_samples
    design = calibrate(make(link, *rows) if kind == "channels" else from_sinrs(link, tuple(rows)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert design.throughput > 1
    assert peak < 4 * rows.nbytes
