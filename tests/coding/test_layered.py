"""`LayeredLDPCDecoder`, and the encoder that runs beside it."""

import importlib.util
import os
import shutil

import keras
import numba
import numpy as np
import pytest
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.utils import sim_ber
from support import ROOT, array, make_link, python, with_a_flipped_bit

from finsec_sionna import layers
from finsec_sionna.backend import BackendError
from finsec_sionna.backend.active import xp
from finsec_sionna.coding.kernel_cache import compiled_once
from finsec_sionna.coding.ldpc_encoder import HostEncoder
from finsec_sionna.common.cores import one_core, usable_cores

SINGLE = xp.Context("single")


def received(encoder, count, snr_db, seed=1):
    """Bits, and their LLRs behind BPSK."""
    rng, snr = np.random.default_rng(seed), 10 ** (snr_db / 10)
    bits = rng.integers(0, 2, (count, encoder.k))
    sent = 2 * array(HostEncoder(encoder)(SINGLE.real(bits))) - 1
    return bits, (2 * snr * sent + 2 * snr**0.5 * rng.normal(size=sent.shape)).astype(np.float32)


def block_errors(decoder, bits, llr):
    return int((array(decoder(SINGLE.real(llr))) != bits).any(axis=1).sum())


@pytest.mark.parametrize(
    ("k", "n", "options"),
    [
        (12, 60, {}),
        (13, 26, {}),
        (200, 400, {"num_bits_per_symbol": 8}),
        (200, 500, {"bg": "bg1"}),
        (561, 2800, {}),
        (1000, 1080, {"num_bits_per_symbol": 6}),
        (4500, 13_500, {}),
    ],
)
@pytest.mark.filterwarnings("ignore:Effective coderate")
def test_any_encoder_is_matched_and_undone_even_at_infinite_llrs(k, n, options):
    encoder, bits = LDPC5GEncoder(k, n, **options), SINGLE.bits([6, k])
    words = array(encoder(bits))
    np.testing.assert_array_equal(array(HostEncoder(encoder)(bits)), words)
    llr = (2 * words - 1) * np.array([8, 30, 1e4, 1e30, np.inf, np.inf])[:, None]
    decoder = layers.LayeredLDPCDecoder(encoder)
    decoded = array(decoder(llr.reshape(2, 3, n)))
    np.testing.assert_array_equal(decoded, array(bits).reshape(2, 3, k))
    assert set(array(decoder(np.stack([llr[-1, ::-1], 0 * words[0]]))).ravel()) <= {0, 1}


def test_the_result_depends_on_neither_the_batch_nor_the_threads():
    encoder = LDPC5GEncoder(100, 200)
    decoder, (bits, llr) = layers.LayeredLDPCDecoder(encoder), received(encoder, 300, 1)
    together = array(decoder(llr))
    assert 50 < (together != bits).any(axis=1).sum() < 250
    with one_core():
        assert usable_cores() == 1
        np.testing.assert_array_equal(array(decoder(llr[::-1])), together[::-1])
    np.testing.assert_array_equal([array(decoder(word)) for word in llr[:30]], together[:30])
    assert array(decoder(llr[:0])).shape == (0, 100)


@pytest.mark.slow
@pytest.mark.tensorflow
@pytest.mark.parametrize(
    ("k", "n", "bg", "snr_db"),
    [
        (60, 300, "bg2", -2.8),
        (300, 360, "bg2", 5.8),
        (400, 1200, "bg1", -0.9),
        (920, 1000, "bg1", 7),
    ],
)
def test_it_fails_no_more_often_than_sionnas_with_50_iterations(k, n, bg, snr_db):
    encoder = LDPC5GEncoder(k, n, bg=bg)
    bits, llr = received(encoder, 1500, snr_db)
    theirs = block_errors(xp.compiled(LDPC5GDecoder(encoder, num_iter=50), True), bits, llr)
    assert 20 < block_errors(layers.LayeredLDPCDecoder(encoder), bits, llr) <= theirs


@pytest.mark.slow
@pytest.mark.tensorflow
@pytest.mark.parametrize(("k", "n", "snr_db"), [(512, 1024, 3.0), (920, 1000, 9.0)])
def test_it_has_no_floor_above_one_in_ten_thousand(k, n, snr_db):
    encoder = LDPC5GEncoder(k, n)
    decoder = layers.LayeredLDPCDecoder(encoder)
    batches = (received(encoder, 10_000, snr_db, seed) for seed in range(10))
    assert sum(block_errors(decoder, *batch) for batch in batches) < 10


def test_it_runs_compiled_in_sim_ber_and_is_saved(tmp_path):
    encoder = LDPC5GEncoder(100, 250, bg="bg1", num_bits_per_symbol=2)
    keras.saving.save_model(layers.LayeredLDPCDecoder(encoder, 30), tmp_path / "decoder.keras")
    decoder = keras.saving.load_model(tmp_path / "decoder.keras")
    encoder(SINGLE.bits([1, 100]))

    def link(batch_size, ebno_db):
        bits = SINGLE.bits([batch_size, 100])
        return bits, decoder(ebno_db * (2 * encoder(bits) - 1))

    mode = {"graph_mode": "graph"} if xp.NAME == "tensorflow" else {}
    _, bler = sim_ber(link, np.array([0.0, 5.0]), 10, 1, verbose=False, **mode)
    assert list(array(bler)) == [1, 0]
    bits, llr = received(encoder, 5, 8)
    if xp.NAME == "torch":
        assert block_errors(xp.torch.compile(decoder, backend="eager"), bits, llr) == 0
    else:
        with pytest.raises(ValueError, match="layered LDPC decoder cannot run under XLA"):
            xp.compiled(decoder, jit=True)(SINGLE.real(llr))


def test_bad_input(monkeypatch):
    encoder = LDPC5GEncoder(20, 40)
    for llr, message in (
        (np.ones(41), r"llr must have shape \[\.\.\., 40\]"),
        (np.full(40, np.nan), "got NaN"),
    ):
        with pytest.raises(ValueError, match=message):
            layers.LayeredLDPCDecoder(encoder)(llr)
    with pytest.raises(ValueError, match="encoder must be a Sionna LDPC5GEncoder"):
        layers.LayeredLDPCDecoder(20)
    with pytest.raises(
        ValueError, match="decoder is for the code 'ldpc', got 'layered' with 'polar'"
    ):
        layers.CodedLink(make_link(), codes="polar", decoder="layered")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(BackendError, match=r"needs Numba.*`fast`"):
        layers.LayeredLDPCDecoder(encoder)


@pytest.mark.slow
@pytest.mark.tensorflow
def test_it_is_compiled_once_and_anew_if_its_cache_is_blocked_or_damaged(tmp_path):
    """A file in the place of a cache's folder stops even root."""
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "finsec_sionna", tmp_path / "finsec_sionna", ignore=skipped)
    for blocked in ("finsec_sionna/coding/__pycache__", "blocked"):
        (tmp_path / blocked).touch()
    code = (
        "import numpy as np; from finsec_sionna.coding.ldpc_kernel import _kernel, numba\n"
        "graph = [0, 2], [0, 1], [0, 0], [0, 0], [[0], [1]], [[0, 0]]\n"
        "graph, bits = tuple(np.array(x, 'u4') for x in graph), np.zeros((1, 1), 'f')\n"
        "arguments = graph, 1, 5, np.array([[2, 0.01]], 'f'), bits\n"
        "decode = _kernel(tuple(map(numba.typeof, arguments)))\n"
        "decode(*arguments)\n"
        "print(int(bits[0, 0]), len(decode.stats.cache_hits))"
    )
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}

    def run(home):
        return python(
            code, cwd=tmp_path, env=environment | {"XDG_CACHE_HOME": str(tmp_path / home)}
        )

    assert [run(home) for home in ("blocked", "home", "home")] == ["1 0\n", "1 0\n", "1 1\n"]
    (machine_code,) = tmp_path.glob("home/**/*.nbc")
    machine_code.write_bytes(with_a_flipped_bit(machine_code.read_bytes(), 5000))
    assert [run("home"), run("home")] == ["1 0\n", "1 1\n"]


def test_a_kernel_works_when_the_disk_is_too_full_to_cache_it(monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    def double(values):
        values *= 2

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", full_disk)
    values = np.ones(2)
    compiled_once(double, (numba.typeof(values),))(values)
    assert values.tolist() == [2, 2]
