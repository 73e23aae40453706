import keras
import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from support import array, assert_mean, make_link

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.backend.active import xp

SHORT = make_link(
    blocklength=32, snr_bob_db=2, snr_eve_db=-10, max_leakage=0.05, max_error=0.1, num_tx_ant=2
)


def own_code(**options):
    encoder = LDPC5GEncoder(40, 64)
    return encoder, LDPC5GDecoder(encoder, **options)


def assert_as_designed(model, out, tolerance):
    link, on = model.design.link, array(out.allocation.transmit)
    bits, failed = array(out.num_secret_bits), array(out.bit_errors_bob) > 0
    throughput = np.mean(bits * ~failed) / link.blocklength
    assert throughput == pytest.approx(model.design.throughput, rel=tolerance)
    assert failed[on].mean() <= link.max_error
    assert_mean(array(out.leakage)[on], model.design.leakage)
    assert model.design.worst_leakage <= link.max_leakage
    assert not np.any([array(x)[~on] for x in out[1:]])
    return throughput


def eves_error_rate(out, blocks):
    return array(out.bit_errors_eve)[blocks] / array(out.num_secret_bits)[blocks]


def test_adaptive_ldpc_delivers_three_quarters_of_the_ideal_throughput():
    link = make_link(blocklength=256)
    model = layers.CodedLink(link, num_trials=128, progress=False)
    out = model(2500)
    assert assert_as_designed(model, out, 0.03) > 0.75 * fs.optimize(link).throughput
    assert_mean(
        eves_error_rate(out, array(out.allocation.transmit) & (array(out.leakage) < 1e-3)), 0.5
    )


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
    out = layers.CodedLink(link, codes=[own_code()], progress=False)(500)
    assert not array(out.allocation.redundancy_rate).any()
    assert eves_error_rate(out, array(out.allocation.transmit)).mean() < 0.01


@pytest.mark.parametrize(
    "jit",
    [
        None,
        pytest.param(False, marks=pytest.mark.tensorflow),
        pytest.param(True, marks=pytest.mark.tensorflow),
    ],
)
def test_a_users_own_code_eagerly_and_compiled(jit):
    model = layers.CodedLink(SHORT, codes=[own_code()], progress=False)
    out = (
        model(4000)
        if jit is None
        else xp.tf.function(lambda size: model(size), jit_compile=jit)(xp.tf.constant(4000))
    )
    assert_as_designed(model, out, 0.06)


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
        (
            lambda: layers.CodedLink(SHORT, codes=own_code()),
            r"codes\[0\] must be an \(encoder, decoder\) pair",
        ),
        (lambda: layers.CodedLink(make_link(), codes=[own_code()]), "blocklength = 200.*n = 64"),
        (lambda: layers.CodedLink(SHORT, codes=[own_code(hard_out=False)]), "hard decisions"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
