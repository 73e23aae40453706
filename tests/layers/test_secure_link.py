"""The optimizer, the decoding model and the link that joins them."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from sionna.phy.channel import RayleighBlockFading
from support import (
    SCHEMES,
    any_link,
    array,
    assert_mean,
    assert_within_limits,
    block_throughput,
    make_link,
    slow,
    slow_once,
)

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.backend.active import xp
from finsec_sionna.theory.bob import gains_above


def channel_with(gain, m):
    """Single-precision channels of about these gains, and their exact gains."""
    h = oracles.complex_normal(np.random.default_rng(1), len(gain), 1, m)
    h = (h * (np.sqrt(gain) / np.linalg.norm(h, axis=(1, 2)))[:, None, None]).astype(np.complex64)
    return h, np.sum(np.abs(h.astype(complex)) ** 2, axis=(1, 2))


def assert_optimal_and_safe(link, scheme, run, tolerance=1e-3):
    """`run` allocates for channels; it is held against the design of `link`."""
    design = fs.optimize(link, scheme)
    nodes, weights = gains_above(link, 0, 4001)
    near = min(design.threshold, 1e20) * (1 + np.geomspace(1e-7, 10, 20))
    h, gain = channel_with(np.concatenate([nodes, near]), link.num_tx_ant)
    allocation = [array(x) for x in run(h)]
    some = np.r_[0:4001:200, 4001:4021]
    assert_within_limits(link, gain[some], [x[some] for x in allocation])
    if design.transmit_probability > 1e-6:
        # Nodes from the layer's own threshold up, so that its step costs the quadrature nothing.
        nodes, weights = gains_above(link, float(allocation[1][0]), 4001)
        h, gain = channel_with(nodes, link.num_tx_ant)
        throughput = np.sum(weights * block_throughput(link, gain, map(array, run(h))))
        assert throughput == pytest.approx(design.throughput, rel=tolerance)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("m", "me", "snr_eve_db"), [(1, 1, 0), (4, 2, 0), (4, 4, 0), (2, 3, -3), (4, 2, np.inf)]
)
def test_monte_carlo_agrees_with_the_design(m, me, snr_eve_db, scheme):
    link = make_link(
        num_tx_ant=m, num_eve_ant=me, snr_eve_db=snr_eve_db, snr_bob_db=12, max_leakage=0.05
    )
    channel = layers.WiretapChannel(link, eve_channel=RayleighBlockFading(1, me, 1, m))
    design, out = fs.optimize(link, scheme), layers.SecureLink(link, scheme, channel)(200_000)
    on = array(out.allocation.transmit)
    assert_mean(on, design.transmit_probability)
    assert_mean(array(out.allocation.secrecy_rate * out.success), design.throughput)
    assert_mean(array(out.leakage)[on], 0.05)


@settings(max_examples=40)
@given(any_link, st.sampled_from(SCHEMES), st.sampled_from(["single", "double"]))
def test_the_layer_keeps_both_limits_and_the_designs_throughput(link, scheme, precision):
    assert_optimal_and_safe(
        link, scheme, layers.SecrecyOptimizer(link, scheme, precision=precision)
    )


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "changes",
    [
        slow({"num_eve_ant": 2}),
        {"num_tx_ant": 1},
        slow_once({"num_tx_ant": 2, "num_eve_ant": 3, "max_leakage": 1e-6, "max_error": 1e-5}),
    ],
)
def test_noise_given_per_block_is_designed_for_as_a_link_of_its_own(changes, scheme):
    base = make_link(**changes)
    layer = layers.SecrecyOptimizer(base, scheme)
    for bob, eve in [
        (-13.3, -27.9),
        (7.7, 0.4),
        (31.1, 17.3),
        (59.2, 48.6),
        (25.5, np.inf),
        (3.3, None),
        (None, 4.4),
    ]:
        link = replace(
            base, snr_bob_db=10 if bob is None else bob, snr_eve_db=0 if eve is None else eve
        )

        def run(h, noise=(bob and link.no_bob, eve and link.no_eve)):
            return layer(h, *(no if no is None else np.full(len(h), no) for no in noise))

        assert_optimal_and_safe(link, scheme, run)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_whole_snr_grid_in_one_call(scheme):
    link = make_link(num_eve_ant=2)
    grid = [replace(link, snr_bob_db=b, snr_eve_db=e) for b in (15, 30) for e in (-10, 5, np.inf)]
    no_bob, no_eve = np.repeat([(x.no_bob, x.no_eve) for x in grid], 40_000, axis=0).T
    out = layers.SecureLink(link, scheme)(len(no_bob), no_bob, no_eve)
    columns = (out.allocation.transmit, out.allocation.secrecy_rate * out.success, out.leakage)
    for point, on, delivered, leakage in zip(
        grid, *(array(x).reshape(6, -1) for x in columns), strict=True
    ):
        assert_mean(delivered, fs.optimize(point, scheme).throughput)
        assert_mean(leakage[on], 0.01)


@pytest.mark.slow
@pytest.mark.tensorflow
@pytest.mark.parametrize(("scheme", "jit"), [("adaptive", True), ("nonadaptive", False)])
def test_five_tensor_snrs_cause_one_trace(scheme, jit):
    """It stands beside the tests above, whose tables it then finds built."""
    tf, model = xp.tf, layers.SecureLink(make_link(num_eve_ant=2), scheme)
    run = tf.function(lambda *args: model(*args), jit_compile=jit)
    for snr in (5, 10, 15, 20, 25):
        link = make_link(num_eve_ant=2, snr_bob_db=snr, snr_eve_db=snr - 15)
        out = run(tf.constant(30_000), tf.constant(link.no_bob), tf.fill([30_000], link.no_eve))
        assert_mean(
            array(out.allocation.secrecy_rate * out.success), fs.optimize(link, scheme).throughput
        )
        assert_mean(array(out.leakage)[array(out.allocation.transmit)], 0.01)
    assert run.experimental_get_tracing_count() == 1


def test_an_eve_beyond_the_tables_is_taken_to_be_stronger():
    link, (h, _) = make_link(num_eve_ant=2), channel_with(np.full(4, 20.0), 4)
    rates = array(layers.SecrecyOptimizer(link)(h, None, [1e9, 1e4, 1e-12, 0]).redundancy_rate)
    assert rates == pytest.approx(rates[[1, 1, 3, 3]], rel=1e-5)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("case", ["zero channel", "no secrecy", "weak Bob"])
def test_a_batch_without_a_transmission_is_all_zeros(case, scheme):
    changes = {
        "no secrecy": {"num_eve_ant": 4, "snr_eve_db": np.inf},
        "weak Bob": {"snr_bob_db": -30},
    }
    link = make_link(**changes.get(case, {}))
    source = (lambda size: np.zeros((size, 1, 4))) if case == "zero channel" else None
    (on, threshold, *settings), *rest = layers.SecureLink(
        link, scheme, layers.WiretapChannel(link, source)
    )(100)
    assert not any(array(x).any() for x in (on, *settings, *rest))
    assert array(threshold) == pytest.approx(fs.optimize(link, scheme).threshold, rel=1e-6)


@pytest.mark.parametrize("model", ["linearized", "asymptotic"])
def test_an_approximate_model_is_measured_with_the_true_leakage(model):
    link = make_link(num_eve_ant=2, blocklength=50, snr_eve_db=-8, leakage_model=model)
    design, out = fs.optimize(link), layers.SecureLink(link)(400_000)
    assert_mean(array(out.leakage)[array(out.allocation.transmit)], design.leakage)
    assert abs(design.leakage / 0.01 - 1) > 0.15


@pytest.mark.parametrize("n", [20, 10**6])
def test_decoding_success_keeps_its_relative_accuracy_down_to_1e_9(n):
    sinr = np.geomspace(10, 1e6, 200).astype(np.float32)
    rate = (
        fs.capacity(sinr) + np.linspace(6.2, -6.2, 200) * np.sqrt(fs.dispersion(sinr) / n)
    ).astype(np.float32)
    z, layer = oracles.margin(sinr.astype(float), n, rate), layers.DecodingSuccess(n)
    assert special.ndtr(z).min() < 1e-9
    np.testing.assert_allclose(array(layer(sinr, rate)), special.ndtr(z), rtol=1e-6)
    np.testing.assert_allclose(array(layer.error(sinr, rate)), special.ndtr(-z), rtol=1e-6)
    assert array(layer([0, np.inf], 1)).tolist() == [0, 1]


@pytest.mark.parametrize(("m", "me", "snr_eve_db"), [(12, 6, 14), (4, 8, 9), (4, 8, 60)])
def test_eves_sinr_is_accurate_whether_or_not_she_is_weak_enough_for_single_precision(
    m, me, snr_eve_db
):
    link = make_link(
        num_tx_ant=m, num_eve_ant=me, snr_eve_db=snr_eve_db, max_leakage=1, power_fraction=0.1
    )
    model, context = layers.SecureLink(link), xp.Context("single")
    with context.seeded(1):
        out = model(2000)
    with context.seeded(1):
        h_bob, h_eve = (array(h).astype(complex) for h in layers.WiretapChannel(link)(2000))
    expected, on = oracles.mmse_sinr(h_eve, h_bob, 0.1, link.no_eve), array(out.allocation.transmit)
    np.testing.assert_allclose(array(out.sinr_eve)[on], expected[on], rtol=1e-4)
