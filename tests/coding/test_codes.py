"""The demapper, the list decoder, and the measurement of error rates."""

import numpy as np
import pytest
from scipy import stats
from sionna.phy import config
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.fec.polar import Polar5GDecoder, Polar5GEncoder
from sionna.phy.mapping import Demapper
from support import LEVEL, array, make_link

from finsec_sionna.backend.active import xp
from finsec_sionna.coding import measurement
from finsec_sionna.coding.constellation import demap
from finsec_sionna.coding.menu import Family, menu
from finsec_sionna.coding.modem import builtin_modem
from finsec_sionna.coding.polar_list import PolarListDecoder

SINGLE = xp.Context("single")


@pytest.mark.parametrize("m", [2, 4, 6, 8])
def test_the_demapper_agrees_with_sionnas(m):
    double = xp.Context("double")
    y, no = double.complex_normal([5, 30]), double.real(np.geomspace(1e-3, 10, 5))
    expected = array(Demapper("app", "qam", m, precision="double")(y, no[:, None]))
    np.testing.assert_allclose(
        array(demap(y, no[:, None], m)).clip(-50, 50), expected.clip(-50, 50), atol=1e-5
    )


@pytest.mark.parametrize(
    ("k", "n"),
    [(32, 64), (20, 100), (60, 100), (24, 140)],
    ids=["plain", "punctured", "shortened", "repeated"],
)
def test_the_list_decoder_agrees_with_sionnas(k, n):
    encoder = Polar5GEncoder(k, n)
    reference = Polar5GDecoder(encoder, "SCL", list_size=8)
    reference._polar_dec._cpu_only = True  # Sionna 1 would take minutes otherwise
    bits, snr = SINGLE.bits([150, k]), 1.3 * (2 ** (2 * (k + 11) / n) - 1)
    llr = 2 * snr * (2 * encoder(bits) - 1) + 2 * (2 * snr) ** 0.5 * xp.real(
        SINGLE.complex_normal([150, n])
    )
    ours, theirs = (
        np.all(array(d(llr)) == array(bits), 1)
        for d in (PolarListDecoder(encoder, SINGLE), reference)
    )
    assert 0.3 < theirs.mean() < 1
    assert np.sum(ours != theirs) <= 3  # near-ties fall either way


@pytest.mark.slow
@pytest.mark.tensorflow
def test_the_measured_ldpc_curve_agrees_with_aff3ct():
    """5G LDPC (1024, 512), 20 flooding iterations, from aff3ct/error_rate_references."""
    code = measurement.measure(builtin_modem(Family("ldpc", 20), 512, 2, 512, SINGLE), 1500)
    # At one bit per symbol, Eb/N0 equals Es/N0.
    for ebno_db, errors, blocks in [(1.0, 113, 237), (1.5, 101, 1621), (2.0, 100, 35763)]:
        ours = code.num_blocks[np.argmin(np.abs(np.array(code.snr_db) - ebno_db))]
        failed = round(float(code.block_error_rate(ebno_db)) * ours)
        assert (
            stats.fisher_exact([[errors, blocks - errors], [failed, ours - failed]]).pvalue > LEVEL
        )


@pytest.mark.parametrize(
    ("family", "n"), [("ldpc", 20), ("ldpc", 4500), ("polar", 20), ("polar", 544)]
)
def test_the_codes_at_the_ends_of_the_menu_can_be_built(family, n):
    codes = menu(Family(family, None), make_link(blocklength=n))
    for k, m in (codes[0], codes[-1]):
        encoder = (LDPC5GEncoder if family == "ldpc" else Polar5GEncoder)(k, m * n)
        decoder = (
            xp.compiled(LDPC5GDecoder(encoder))
            if family == "ldpc"
            else PolarListDecoder(encoder, SINGLE)
        )
        bits = SINGLE.bits([2, k])
        np.testing.assert_array_equal(array(decoder(20 * encoder(bits) - 10)), array(bits))


def test_the_cache_is_keyed_checked_and_leaves_the_generator_alone(tmp_path, monkeypatch):
    monkeypatch.setenv("FINSEC_CACHE_DIR", str(tmp_path))
    calls, real = [], measurement.measure
    monkeypatch.setattr(measurement, "measure", lambda *args: calls.append(1) or real(*args))

    def lookup(trials=64):
        return measurement.measure_builtin(Family("polar", None), 20, 2, 32, SINGLE, trials)

    first, after = lookup(), array(SINGLE.bits([64]))
    config.seed = 1
    np.testing.assert_array_equal(array(SINGLE.bits([64])), after)
    assert (lookup(), len(calls)) == (first, 1)
    (path,) = tmp_path.glob("*.json")
    for count, damage in enumerate(
        (
            lambda text: text[:50],
            lambda text: text.replace('"block_errors":[', '"block_errors":[1'),
        ),
        2,
    ):
        path.write_text(damage(path.read_text()))
        assert (lookup(), len(calls)) == (first, count)
    lookup(128)
    monkeypatch.setattr("finsec_sionna.coding.modem.LIST_SIZE", 4)
    lookup()
    assert len(calls) == 5
    monkeypatch.setenv("FINSEC_CACHE_DIR", str(path))  # a file, so nothing can be stored
    with pytest.warns(UserWarning, match="not cached"):
        assert lookup() == first
