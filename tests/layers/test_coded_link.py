from dataclasses import replace
from functools import cache

import keras
import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.channel import subcarrier_frequencies
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from support import array, assert_at_most, assert_mean, make_link

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.backend.active import xp
from finsec_sionna.coding.hash import ToeplitzHash

SHORT = make_link(
    blocklength=32, snr_bob_db=2, snr_eve_db=-10, max_leakage=0.05, max_error=0.1, num_tx_ant=2
)


def own_code(**options):
    encoder = LDPC5GEncoder(40, 64)
    return encoder, LDPC5GDecoder(encoder, **options)


@cache
def quick_code():
    """Its decoder needs no tracing, so tests of other things than a user's code share it."""
    encoder = LDPC5GEncoder(40, 64)
    return encoder, layers.LayeredLDPCDecoder(encoder)


@cache
def link_with_own_code():
    return layers.CodedLink(SHORT, codes=[own_code()], progress=False)


def assert_as_designed(model, out, tolerance):
    link, on = model.design.link, array(out.allocation.transmit)
    bits, failed = array(out.num_secret_bits), array(out.bit_errors_bob) > 0
    throughput = np.mean(bits * ~failed) / link.blocklength
    assert throughput == pytest.approx(model.design.throughput, rel=tolerance)
    assert failed[on].mean() <= link.max_error
    assert_mean(array(out.leakage)[on], model.design.leakage)
    assert model.design.worst_leakage <= link.max_leakage
    assert not np.any([array(x)[~on] for x in out[1:]])


def eves_error_rate(out, blocks):
    return array(out.bit_errors_eve)[blocks] / array(out.num_secret_bits)[blocks]


@pytest.mark.slow
@pytest.mark.tensorflow
def test_ldpc_with_50_iterations_delivers_four_fifths_of_the_ideal_throughput():
    link = make_link(blocklength=256)
    model = layers.CodedLink(link, num_iter=50, progress=False)
    out = model(4000)
    assert_as_designed(model, out, 0.02)
    assert model.design.throughput > 0.8 * fs.optimize(link).throughput
    assert_mean(
        eves_error_rate(out, array(out.allocation.transmit) & (array(out.leakage) < 1e-3)), 0.5
    )


@pytest.mark.slow
@pytest.mark.lowest
def test_polar_codes_deliver_their_prediction_and_survive_saving(tmp_path, monkeypatch):
    model = layers.CodedLink(
        SHORT, "nonadaptive", "polar", precision="double", seed=3, num_trials=256, progress=False
    )
    out = model(5000)
    assert_as_designed(model, out, 0.06)
    assert array(out.leakage).dtype == np.float64
    keras.saving.save_model(model, tmp_path / "coded.keras")
    monkeypatch.setattr(
        "finsec_sionna.coding.code_set.measure_builtin", None
    )  # the file has all it needs
    runs = []
    for layer in (model, keras.saving.load_model(tmp_path / "coded.keras")):
        config.seed = 2
        runs.append(array(layer(100).bit_errors_eve))
    np.testing.assert_array_equal(*runs)


def test_a_strong_eve_reads_the_secret_when_there_are_no_random_bits():
    link = make_link(blocklength=32, snr_eve_db=30, max_leakage=1)
    out = layers.CodedLink(link, codes=[quick_code()], progress=False)(500)
    assert not array(out.allocation.redundancy_rate).any()
    assert eves_error_rate(out, array(out.allocation.transmit)).mean() < 0.01


@pytest.mark.parametrize(
    "jit",
    [
        pytest.param(None, marks=[pytest.mark.slow, pytest.mark.lowest]),
        pytest.param(False, marks=pytest.mark.tensorflow),
        pytest.param(True, marks=[pytest.mark.slow, pytest.mark.tensorflow]),
    ],
)
def test_a_users_own_code_eagerly_and_compiled(jit):
    model = link_with_own_code()
    out = (
        model(4000)
        if jit is None
        else xp.tf.function(lambda size: model(size), jit_compile=jit)(xp.tf.constant(4000))
    )
    assert_as_designed(model, out, 0.06)


@pytest.mark.tensorflow
def test_polar_codes_name_their_limit_under_xla():
    model = layers.CodedLink(SHORT, "nonadaptive", "polar", num_trials=64, progress=False)
    with pytest.raises(ValueError, match=r"polar.*XLA"):
        xp.tf.function(lambda: model(10), jit_compile=True)()


def test_eves_decoder_can_be_left_out():
    model = layers.CodedLink(SHORT, codes=[quick_code()], progress=False, decode_eve=False)
    out = model(4000)
    assert out.bit_errors_eve is None
    assert_as_designed(model, out._replace(bit_errors_eve=out.bit_errors_bob), 0.06)


def test_under_the_proof_each_block_has_its_own_matrix(monkeypatch):
    link, seen = replace(SHORT, leakage_model="proven"), []
    model, mix = layers.CodedLink(link, codes=[quick_code()], progress=False), ToeplitzHash.__call__
    monkeypatch.setattr(ToeplitzHash, "__call__", lambda *a: seen.append(a[3]) or mix(*a))
    assert_as_designed(model, model(4000), 0.06)
    assert model.design.leakage < model.design.secrecy_bound <= link.max_leakage
    assert [tuple(diagonals.shape) for diagonals in seen[:2]] == [(32, 40)] * 2
    assert seen[0] is seen[1]


@pytest.mark.slow
def test_a_calibrated_code_keeps_its_promise_on_subcarriers_against_several_eves():
    link = replace(SHORT, num_eves=2, snr_bob_db=5, max_error=0.5)
    tdl = TDL("A", 300e-9, 3.5e9, num_tx_ant=2)
    channel = layers.WiretapChannel(link, tdl, tdl, csi_error=0.02, frequencies=1e6 * np.arange(8))
    design = layers.calibrate(link, channel, codes=[quick_code()], num_blocks=8000, progress=False)
    out = layers.CodedLink(link, channel=channel, design=design)(3000)
    on, leakage = array(out.allocation.transmit), array(out.leakage)
    delivered = array(out.num_secret_bits) * (array(out.bit_errors_bob) == 0) / 32
    assert delivered.mean() == pytest.approx(design.throughput, rel=0.05)
    assert 0.5 * link.max_leakage < leakage[on].mean() < 1.15 * link.max_leakage
    assert_mean(eves_error_rate(out, on & (leakage < 1e-3)), 0.5)
    with pytest.raises(ValueError, match="made with codes=, and so is for CodedLink"):
        layers.SecureLink(link, channel=channel, design=design)
    with pytest.raises(ValueError, match="leave codes out"):
        layers.CodedLink(link, codes="polar", channel=channel, design=design)


@pytest.mark.slow
@pytest.mark.tensorflow
def test_ldpc_on_tdl_delivers_seven_tenths_of_the_ideal_throughput():
    link, tdl = make_link(blocklength=288), TDL("A", 300e-9, 3.5e9, num_tx_ant=4)
    channel = layers.WiretapChannel(link, tdl, tdl, frequencies=subcarrier_frequencies(24, 240e3))
    rows = layers.WiretapChannel.from_samples(link, *channel(10_000))
    ideal = layers.calibrate(link, rows, progress=False)
    design = layers.calibrate(link, rows, codes="ldpc", num_trials=128, progress=False)
    out = layers.CodedLink(link, channel=channel, design=design, decode_eve=False)(3000)
    delivered = np.mean(array(out.num_secret_bits) * (array(out.bit_errors_bob) == 0)) / 288
    assert delivered == pytest.approx(design.throughput, rel=0.05)
    assert delivered > 0.7 * ideal.throughput
    assert_at_most(array(out.leakage)[array(out.allocation.transmit)], link.max_leakage)


def test_a_link_without_secrecy_measures_nothing_and_sends_nothing():
    model = layers.CodedLink(make_link(num_eve_ant=4, snr_eve_db=np.inf))
    assert (model.design.codes, model.design.throughput, model.design.threshold) == ((), 0, np.inf)
    assert not array(model(10).num_secret_bits).any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: layers.CodedLink(make_link(max_error=1e-6)), "max_error = 1e-06 is below"),
        (
            lambda: layers.CodedLink(make_link(blocklength=20_000)),
            "no ldpc code fits blocklength = 20000",
        ),
        (lambda: layers.CodedLink(make_link(leakage_model="linearized")), "leakage_model"),
        (lambda: layers.CodedLink(SHORT, codes="turbo"), "codes.*turbo"),
        (lambda: layers.CodedLink(SHORT, codes="polar", num_iter=5), "num_iter is for.*'polar'"),
        (lambda: layers.CodedLink(SHORT, num_iter=0), "num_iter.*1 to 1000, got 0"),
        (lambda: layers.CodedLink(SHORT, design=fs.optimize(SHORT)), "made for the ideal code"),
        (
            lambda: layers.CodedLink(SHORT, codes=own_code()),
            r"codes\[0\] must be an \(encoder, decoder\) pair",
        ),
        (lambda: layers.CodedLink(make_link(), codes=[own_code()]), "200 symbols.*n = 64"),
        (lambda: layers.CodedLink(SHORT, codes=[own_code(hard_out=False)]), "hard decisions"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
