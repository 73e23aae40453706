"""What an optimal Eve learns of small codes, against values that are known."""

import math

import numpy as np
import oracles
import pytest
from fading import CODES, LOOSE
from oracles import complex_normal
from scipy import special, stats
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import Mapper
from support import array, assert_mean, gradients, make_link, python, slow_on_torch, slow_once

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.backend.active import xp
from finsec_sionna.campaign import run_scenario
from finsec_sionna.coding import audit as audit_module

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(120)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def audit(*arguments):
    return layers.audit(*arguments, progress=False)


def assert_covers(estimate, wanted):
    """Twice the 95% interval is a test at about 1e-4."""
    mean, low, high = estimate
    assert 2 * low - mean - 1e-6 <= wanted <= 2 * high - mean + 1e-6


def soft_bits(sinr):
    """The posterior means of ±1 on BPSK, at the nodes of the noise."""
    return np.tanh(2 * sinr + math.sqrt(2 * sinr) * NODES)


def information(soft):
    return (special.xlogy(1 + soft, 1 + soft) + special.xlogy(1 - soft, 1 - soft)) / math.log(4)


def bpsk(secret, random):
    return 1 - 2 * secret


def parity(secret, random):
    """In NumPy, and on integers only."""
    return 1 - 2 * np.hstack([secret ^ np.bitwise_xor.reduce(random, axis=1)[:, None], random])


def qpsk(secret, random):
    return Mapper("qam", 2)(secret)


@pytest.mark.parametrize("sinr_db", [-30, 0, 8, 60, np.inf])
def test_uncoded_bpsk(sinr_db):
    sinr = 10 ** (sinr_db / 10)
    learned = layers.OptimalEavesdropper()([[[1]], [[-1]]], np.full(200_000, sinr))
    bits, distance, guess = map(array, learned)
    right = stats.norm.cdf(math.sqrt(2 * sinr))
    if sinr > 1e3:
        np.testing.assert_allclose([bits, distance + 0.5, guess], 1, atol=1e-6)
        return
    assert bits.dtype == np.float32
    assert_mean(bits, WEIGHTS @ information(soft_bits(sinr)))
    assert_mean(guess, right)
    assert_mean(distance, right - 0.5)


@pytest.mark.parametrize(("secret_bits", "sinr"), [(2, 1e-3), (2, 2.0), (14, 1e-3), (14, 2.0)])
def test_uncoded_qpsk_of_any_length(secret_bits, sinr):
    report = audit(qpsk, secret_bits, 0, sinr, 100_000 // secret_bits**2)
    assert_covers(report.bits, secret_bits * WEIGHTS @ information(soft_bits(sinr / 2)))
    assert_covers(report.guess, stats.norm.cdf(math.sqrt(sinr)) ** secret_bits)
    assert report.power == pytest.approx(1)
    assert f"of {secret_bits} secret bits" in str(report)


def test_one_bit_as_the_parity_of_three():
    soft, report = soft_bits(1.0), audit(parity, 1, 2, 1.0)
    product = np.einsum("i,j,k->ijk", soft, soft, soft)
    assert_covers(report.bits, np.einsum("ijk,i,j,k", information(product), *[WEIGHTS] * 3))
    assert_covers(report.total_variation, (2 * stats.norm.cdf(2**0.5) - 1) ** 3 / 2)


def test_so_with_more_words_than_are_weighed_or_kept_at_once(monkeypatch):
    monkeypatch.setattr(audit_module, "_KEPT_BYTES", 1)
    report = audit(parity, 1, 13, 2.0, 2000)
    assert_covers(report.total_variation, (2 * stats.norm.cdf(2.0) - 1) ** 14 / 2)


@pytest.mark.parametrize("sinr", [0.0, 1e6, np.inf])
def test_secrets_that_share_their_words_stay_hidden_at_any_sinr(sinr):
    """Each of three groups of two secrets has the same words, in another order."""
    words = complex_normal(np.random.default_rng(0), 3, 5, 40)
    codebook = np.concatenate([words, words[:, ::-1]])
    bits, _, guess = map(array, layers.OptimalEavesdropper()(codebook, np.full(200, sinr)))
    np.testing.assert_allclose(bits, math.log2(3) if sinr else 0, atol=1e-5)
    np.testing.assert_allclose(guess, 1 / 2 if sinr else 1 / 6, atol=1e-3)


def test_words_that_lie_close_together_are_told_apart_as_they_should_at_60_db():
    codebook = 1 + 1e-3 * np.array([1, -1]).reshape(2, 1, 1) * np.eye(1, 30)
    bits = layers.OptimalEavesdropper()(codebook, np.full(50_000, 1e6)).bits
    assert_mean(array(bits), WEIGHTS @ information(soft_bits(1.0)))


def test_each_subcarrier_carries_the_next_symbols():
    def first_half(secret, random):
        return np.hstack([1 - 2 * np.asarray(secret), np.ones((len(secret), 3))])

    assert audit(first_half, 1, 0, [[np.inf, 0]], 100).bits.mean == pytest.approx(1)
    assert audit(first_half, 1, 0, [[0, np.inf]], 100).bits.mean == pytest.approx(0, abs=1e-6)


def test_samples_of_the_sinr_give_what_all_of_eves_antennas_tell_behind_the_precoder():
    link, rng, size, phi = make_link(num_eve_ant=2), np.random.default_rng(0), 20_000, 0.4
    codebook, channel = complex_normal(rng, 8, 3), layers.WiretapChannel(link)
    codebook /= np.sqrt(np.mean(np.abs(codebook) ** 2))
    h_bob, h_eve = channel(size)
    x = layers.ANPrecoder()(codebook[rng.integers(8, size=size)], h_bob, phi)
    y = array(channel.propagate(x, h_bob, h_eve)[1])
    g, covariance = oracles.interference(array(h_eve), array(h_bob), phi, link.no_eve)
    misses = y[:, None] - codebook[..., None] * g[:, None, None, :, 0]  # [B, word, symbol, antenna]
    logs = -np.einsum("bwni,bij,bwnj->bw", misses.conj(), np.linalg.inv(covariance), misses).real
    posterior = special.softmax(logs, axis=1).reshape(size, 4, 2).sum(axis=2)
    wanted = 2 - stats.entropy(posterior, base=2, axis=1)

    def encoder(secret, random):
        return codebook[(np.hstack([secret, random]) @ [4, 2, 1]).astype(int)]

    sinr = layers.MMSEEavesdropper().sinr(h_eve, h_bob, phi, link.no_eve)
    assert_mean(wanted, audit(encoder, 2, 1, sinr, 200_000).bits.mean)


def test_the_gradient_is_that_of_the_same_noise():
    context, layer = xp.Context("double"), layers.OptimalEavesdropper(precision="double")
    rng = np.random.default_rng(0)
    codebook, sinr = context.complex(complex_normal(rng, 4, 2, 4)), context.real(np.ones((50, 2)))

    def bits(codebook, sinr):
        with context.seeded(1):
            return layer(codebook, sinr).bits

    steps = 1e-6 * complex_normal(rng, 4, 2, 4), 1e-6 * rng.normal(size=(50, 2))
    both = zip(gradients(bits, codebook, sinr), steps, strict=True)
    change = sum(np.sum(np.conj(gradient) * step).real for gradient, step in both)
    moved = bits(codebook + context.complex(steps[0]), sinr + context.real(steps[1]))
    assert array(moved - bits(codebook, sinr)).sum() == pytest.approx(change, rel=1e-3)


@pytest.mark.slow
def test_the_layer_compiles():
    layer, context = layers.OptimalEavesdropper(), xp.Context("single")
    if xp.NAME == "torch":
        compiled = xp.torch.compile(layer, backend="eager")
    else:
        compiled = xp.compiled(layer, jit=True)
    learned = compiled(context.complex([[[1]], [[-1]]]), context.real(np.ones(50_000)))
    assert_mean(array(learned.bits), WEIGHTS @ information(soft_bits(1.0)))


@pytest.mark.parametrize(
    ("code", "secret_bits", "random_bits", "sinr"),
    [("uncoded", 2, 6, 1.0), ("repeated", 3, 3, 0.1), ("ldpc", 4, 10, 0.5)],
)
def test_the_bound_lies_above_the_audit_of_codes_behind_our_hash(
    code, secret_bits, random_bits, sinr
):
    """The bound is for the mean over the hash's matrices. A scrambler changes nothing on QPSK."""
    encode = {
        "uncoded": lambda: lambda word: word,
        "repeated": lambda: lambda word: xp.concat([word] * 4, 1),
        "ldpc": lambda: LDPC5GEncoder(14, 40),
    }[code]()
    reports, mapper = [], Mapper("qam", 2)
    for seed in range(6):
        hide = layers.WiretapEncoder(secret_bits, random_bits, seed)

        def encoder(secret, random, hide=hide):
            return mapper(encode(hide(secret, random_bits=random)))

        reports.append(audit(encoder, secret_bits, random_bits, sinr, 500).bits.mean)
    n = {"uncoded": 4, "repeated": 12, "ldpc": 20}[code]
    bound = fs.leaked_bits_bound(sinr, n, random_bits / n, 2)
    assert 0.1 * bound < np.mean(reports) < bound


def test_what_cannot_be_audited_is_refused():
    hide, layer = layers.WiretapEncoder(2, 6), layers.OptimalEavesdropper()
    for message, call in [
        ("leaked_bits_bound", lambda: audit(bpsk, 12, 11, 1.0)),
        ("leaked_bits_bound", lambda: layer(np.broadcast_to(1j, (2**12, 2**11, 1)), [1])),
        ("is random", lambda: audit(lambda secret, random: hide(secret), 2, 6, 1.0)),
        ("finite symbols", lambda: audit(lambda secret, random: secret * np.nan, 2, 0, 1.0)),
        ("symbols of shape", lambda: audit(lambda secret, random: secret[:, 0], 2, 0, 1.0)),
        ("each word by itself", lambda: audit(lambda s, r: s / s.shape[0], 13, 0, 1.0)),
        ("cannot be called", lambda: audit(lambda secret: secret, 2, 0, 1.0)),
        ("sinr must", lambda: audit(bpsk, 2, 0, -3.0)),
        ("sinr must", lambda: audit(bpsk, 2, 0, [np.nan])),
        ("sinr must", lambda: audit(bpsk, 2, 0, np.ones((5, 3)))),
        ("sinr must", lambda: layer(np.ones((2, 2, 2)), 1.0)),
        ("codebook must have shape", lambda: layer(np.ones((2, 2)), [1.0])),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(UserWarning, match="mean power of 4"):
        assert audit(lambda secret, random: 2 - 4 * secret, 1, 0, 1.0, 10).power == 4


@pytest.mark.slow
@pytest.mark.tensorflow
def test_the_largest_code_takes_under_two_gigabytes():
    code = """
import numpy as np
from finsec_sionna import layers
def encoder(secret, random):
    return np.tile(1 - 2 * np.hstack([secret, random]), 2)
report = layers.audit(encoder, 18, 4, 0.5, 12, progress=False)
print(report.bits.mean, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    bits, kilobytes = map(float, python(code).split())
    assert bits == pytest.approx(18 * WEIGHTS @ information(soft_bits(1.0)), abs=2)
    assert kilobytes < 2e6


@pytest.mark.parametrize(
    ("changes", "frequencies", "options"),
    [
        ({}, None, {}),
        slow_once({"leakage_model": "proven"}, [0, 1e6], {}),
        slow_on_torch({}, None, CODES),
    ],
)
def test_a_calibrated_design_reports_the_mean_of_the_bound(changes, frequencies, options):
    link = make_link(**vars(LOOSE) | changes)
    channel = layers.WiretapChannel(link, csi_error=0.01, frequencies=frequencies)
    design = layers.calibrate(link, channel, num_blocks=20_000, progress=False, **options)
    _, h_eve, h = channel.draw(10_000)
    on, _, phi, rate, redundancy = design.allocate(h)
    sinr = array(layers.MMSEEavesdropper().sinr(h_eve, h, phi, link.no_eve)).reshape(len(on), -1)
    m = design.codes[design._policy.used_codes[0]].modulation if options else None
    bound = fs.leaked_bits_bound(sinr[on], 32, redundancy[on], m, axis=1)
    assert np.minimum(bound, 32 * rate[on]).mean() == pytest.approx(design.leaked_bits_bound, 0.12)
    assert f"of {design._secret_bits:.0f} secret bits a packet" in str(design)


@pytest.mark.slow
@pytest.mark.torch
def test_the_results_have_the_bound_wherever_they_have_the_one_on_the_total_variation():
    link = make_link(blocklength=32, max_leakage=0.1)
    simulation = {
        "design": ["rayleigh", "calibrated"],
        "calibration_blocks": 4000,
        "num_blocks": 4000,
    }
    rows = []
    for channel in ({}, {"correlation": 0.9}, {"model": "tdl-a", "num_subcarriers": 2}):
        rows += run_scenario(
            {"link": link, "channel": channel, "simulation": simulation}, progress=False
        )
    bits = [row["leaked_bits_bound"] for row in rows]
    assert [x is None for x in bits] == [row["secrecy_bound"] is None for row in rows]
    assert bits[0] == fs.optimize(link).leaked_bits_bound
    assert bits[2] > 3 * bits[3] > 0  # the design for independent fading fails on correlated fading
