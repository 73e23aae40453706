import keras
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sionna.phy import config
from support import LEVEL, SCHEMES, array, assert_mean, make_link

import finsec_sionna as fs
from finsec_sionna import backend
from finsec_sionna.backend import NUMPY
from finsec_sionna.channels.importance import reflections
from finsec_sionna.layers.importance_link import ImportanceLink
from finsec_sionna.theory import eve
from finsec_sionna.theory.intervals import weighted_interval
from finsec_sionna.transmission import hear

RARE = make_link(max_leakage=1e-9)


def leaks(result):
    outcome, weight = result
    weighted = array(weight).astype(float) * array(outcome.leakage)
    return weighted[array(outcome.allocation.transmit)]


def assert_confirms(changes, scheme, batches, size):
    """Within ±5% from at most 200,000 blocks."""
    link = make_link(**{"max_leakage": 1e-9} | changes)
    model = ImportanceLink(link, scheme)
    x = np.concatenate([leaks(model(size)) for _ in range(batches)])
    assert_mean(x, fs.optimize(link, scheme).leakage)
    low, high = weighted_interval(x.size, x.sum(), x @ x)
    assert 0.95 * x.mean() < low < high < 1.05 * x.mean()


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"num_tx_ant": 1},
        {"num_tx_ant": 2, "num_eve_ant": 3, "snr_bob_db": 15, "blocklength": 10**6},
        {"num_eve_ant": 2, "num_eves": 3, "snr_bob_db": 20, "leakage_model": "proven"},
        {"num_tx_ant": 2, "snr_eve_db": np.inf, "snr_bob_db": 60, "max_leakage": 1e-6},
        {"snr_eve_db": -30, "blocklength": 20},
        {"max_leakage": 0.6},
    ],
    ids=str,
)
def test_the_limit_is_confirmed_within_five_percent(changes, scheme):
    assert_confirms(changes, scheme, 1, 30_000)


@pytest.mark.slow
@pytest.mark.torch
@pytest.mark.parametrize(
    ("changes", "batches"),
    [
        ({"num_tx_ant": 8, "num_eve_ant": 4, "snr_eve_db": np.inf, "snr_bob_db": 40}, 25),
        ({"num_tx_ant": 32, "num_eve_ant": 8}, 5),
        ({"num_tx_ant": 16, "num_eve_ant": 16, "snr_eve_db": 20, "snr_bob_db": 30}, 4),
        ({"num_tx_ant": 256, "snr_bob_db": 0}, 4),
        ({"num_eves": 64, "max_leakage": 1e-4}, 4),
        ({"leakage_model": "linearized"}, 10),
        ({"leakage_model": "asymptotic", "max_leakage": 1e-3}, 10),
    ],
    ids=str,
)
def test_large_arrays_and_the_papers_models_are_confirmed_too(changes, batches):
    assert_confirms(changes, "adaptive", batches, 4000)


def test_weights_restore_rayleigh_fading_and_bob_needs_none():
    link = make_link(num_eve_ant=2, num_eves=2, max_leakage=1e-4)
    outcome, weight = ImportanceLink(link, "nonadaptive")(30_000)
    on, weight = array(outcome.allocation.transmit), array(weight)
    assert 0 <= weight.min() < weight.max() <= 10
    assert_mean(weight, 1)
    phi = float(array(outcome.allocation.power_fraction).max())
    for level in (0.5, 2.0):
        one = oracles.eve_tail(link, level, phi)
        assert_mean((weight * (array(outcome.sinr_eve) > level))[on], 1 - (1 - one) ** 2)
    throughput = array(outcome.allocation.secrecy_rate * outcome.success)
    assert_mean(throughput, fs.optimize(link, "nonadaptive").throughput)


def test_the_estimate_comes_from_the_receiver_and_not_from_eves_law(monkeypatch):
    fs.optimize(RARE)  # the design itself rests on the law
    for name in ("tail", "log_sinr_density", "quantile"):
        monkeypatch.delattr(eve, name)
    model = ImportanceLink(RARE)
    assert_mean(leaks(model(20_000)), 1e-9)

    def hear_more(*args):
        sinrs = hear(*args)
        return sinrs._replace(eves=1.05 * sinrs.eves)

    monkeypatch.setattr("finsec_sionna.layers.importance_link.hear", hear_more)
    assert leaks(model(20_000)).mean() > 1.3e-9


def random_chain(link, size):
    rng = np.random.default_rng(1)
    chain = [oracles.complex_normal(rng, size, k) for k in reflections.chain_sizes(link)]
    return chain, oracles.complex_normal(rng, size, 1, link.num_tx_ant)


@given(st.integers(1, 7), st.integers(1, 7), st.floats(0.01, 1), st.floats(-20, 40))
def test_the_powers_of_a_chain_give_the_sinr_of_its_matrix(m, me, phi, snr_db):
    link = make_link(num_tx_ant=m, num_eve_ant=me, snr_eve_db=snr_db)
    chain, h_bob = random_chain(link, 5)
    powers = np.stack([np.sum(np.abs(vector) ** 2, -1) for vector in chain], -1)
    sinr = oracles.mmse_sinr(reflections.assemble(chain, h_bob, NUMPY), h_bob, phi, link.no_eve)
    noise = reflections.residual_noise(link, powers, phi, NUMPY)
    assert phi * powers[:, 0] / noise == pytest.approx(sinr, rel=1e-8)


def test_a_chain_of_normal_entries_is_a_rayleigh_matrix():
    chain, h_bob = random_chain(make_link(num_eve_ant=3), 50_000)
    entries = reflections.assemble(chain, h_bob, NUMPY).reshape(-1, 12)
    mix = oracles.complex_normal(np.random.default_rng(2), 12)
    for x in (entries[:, 0], entries[:, -1], entries @ mix / np.linalg.norm(mix)):
        assert stats.kstest(np.abs(x) ** 2, "expon").pvalue > LEVEL


@pytest.mark.parametrize("limit", [0.01, 1])
def test_a_noiseless_eve_who_cancels_the_noise(limit):
    link = make_link(num_eve_ant=4, snr_eve_db=np.inf, max_leakage=limit)
    outcome, weight = result = ImportanceLink(link)(5000)
    assert np.isfinite([array(x) for x in (weight, *outcome[1:])]).all()
    if limit == 1:
        assert_mean(leaks(result), 1)
    else:
        assert leaks(result).size == 0


@pytest.mark.parametrize("precision", ["single", "double"])
def test_a_saved_layer_draws_the_same_blocks(precision, tmp_path):
    model = keras.Sequential([ImportanceLink(RARE, "nonadaptive", precision=precision)])
    with pytest.warns(UserWarning, match="not yet been built"):
        model.save(tmp_path / "link.keras")
    results = []
    for each in (model, keras.saving.load_model(tmp_path / "link.keras")):
        config.seed = 3
        results.append(each.layers[0](100))
    assert np.array_equal(*map(leaks, results))
    dtypes = {array(x).dtype.name for x in (results[1].weight, *results[1].outcome[1:])}
    assert dtypes == {"float32" if precision == "single" else "float64"}


@pytest.mark.tensorflow
@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_in_a_graph(jit):
    tf = backend.load().tf
    signature = None if jit else [tf.TensorSpec([], tf.int32)]
    model = ImportanceLink(make_link(num_eve_ant=2, num_eves=2, snr_bob_db=20, max_leakage=1e-9))
    run = tf.function(lambda size: model(size), input_signature=signature, jit_compile=jit)
    first, second = leaks(run(20_000)), leaks(run(20_000))
    assert first[0] != second[0]
    assert_mean(np.concatenate([first, second]), 1e-9)


@pytest.mark.torch
def test_eve_stays_in_double_precision_when_the_layer_is_cast():
    model = ImportanceLink(RARE, precision="double").float().float()
    assert (model.precision, model._exact.precision) == ("single", "double")


def test_leakage_that_lies_in_bobs_rarest_blocks_is_refused():
    link = make_link(max_leakage=1e-9, leakage_model="asymptotic")
    with pytest.raises(ValueError, match="leakage_model = 'asymptotic' and max_leakage = 1e-09"):
        ImportanceLink(link)
    expected = fs.optimize(link, "nonadaptive").leakage
    assert_mean(leaks(ImportanceLink(link, "nonadaptive")(20_000)), expected)


def test_bad_input():
    with pytest.raises(ValueError, match=r"takes no channel.*SecureLink"):
        ImportanceLink(RARE, channel=object())
    with pytest.raises(ValueError, match=r"scheme.*'fixed'"):
        ImportanceLink(RARE, "fixed")
    with pytest.raises(ValueError, match=r"batch_size.*0"):
        ImportanceLink(RARE)(0)
