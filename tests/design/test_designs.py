"""What every design and every outcome offers."""

import json
from dataclasses import replace

import keras
import numpy as np
import oracles
import pytest
from scipy import stats
from support import array, make_link, python

import finsec_sionna as fs
from finsec_sionna import backend, layers

LINK = make_link(blocklength=20, max_leakage=0.1)
H_BOB = oracles.complex_normal(np.random.default_rng(0), 200, 1, 4)
CODES = {"codes": "polar", "num_trials": 64, "progress": False}
MAKERS = {
    "exact": lambda: fs.optimize(LINK),
    "coded": lambda: layers.CodedLink(LINK, "nonadaptive", **CODES).design,
    "calibrated": lambda: layers.calibrate(LINK, layers.WiretapChannel(LINK), progress=False),
    "calibrated coded": lambda: layers.calibrate(
        LINK, layers.WiretapChannel(LINK), "nonadaptive", num_blocks=2000, **CODES
    ),
}


@pytest.fixture(scope="module", params=MAKERS)
def design(request):
    return MAKERS[request.param]()


def allocation_of(design):
    is_exact = hasattr(design, "threshold")
    return design.allocate(np.sum(np.abs(H_BOB) ** 2, axis=(1, 2)) if is_exact else H_BOB)


def test_a_design_prints_its_figures_in_a_few_lines(design):
    lines = repr(design).splitlines()
    assert str(design) == repr(design)
    assert (len(lines) <= 10, max(map(len, lines)) <= 100, str(design).isascii()) == (True,) * 3
    assert f"{design.throughput:.4g}" in str(design)
    assert f"{design.leakage:.3g}" in str(design)


def test_a_design_allocates_as_the_layer_does(design):
    layer = layers.SecrecyOptimizer(LINK, design=design, precision="double")
    np.testing.assert_allclose(allocation_of(design), [array(x) for x in layer(H_BOB)], rtol=1e-9)


def test_a_saved_design_is_whole_and_loads_without_sionna(design, tmp_path):
    design.save(tmp_path / "my design")
    loaded = fs.load_design(str(tmp_path / "my design"))
    assert (type(loaded), repr(loaded)) == (type(design), repr(design))
    np.testing.assert_array_equal(allocation_of(loaded), allocation_of(design))
    assert "finsec_sionna" not in (tmp_path / "my design").read_text()  # no class's home is stored
    code = "import sys, finsec_sionna as fs; print(fs.load_design(sys.argv[1]))"
    code += "; assert not {'keras', 'sionna'} & set(sys.modules)"
    assert python(code, tmp_path / "my design").strip() == str(design)


def test_a_nan_in_a_design_is_an_error(design):
    with pytest.raises(ValueError, match="no NaN, but its throughput does"):
        replace(design, throughput=np.nan)
    if hasattr(design._policy, "cells"):
        with pytest.raises(ValueError, match="its policy does"):
            replace(design, _policy=replace(design._policy, cells=design._policy.cells * np.nan))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[link]", "no file of design.save"),
        ("[]", "no file of design.save"),
        (json.dumps({"format_version": 6, "design": {}}), "got 6; a newer"),
        (json.dumps({"format_version": 3, "design": {"kind": "Design"}}), "damaged"),
        (json.dumps({"format_version": 3, "design": 1}), "must hold a design"),
    ],
)
def test_a_file_that_is_no_design_is_refused(text, message, tmp_path):
    (tmp_path / "file").write_text(text)
    with pytest.raises(ValueError, match=message):
        fs.load_design(tmp_path / "file")


def test_a_calibrated_design_asks_for_channels_and_not_gains():
    with pytest.raises(ValueError, match=r"h_estimate must.*not their gains, got shape \[2\]"):
        MAKERS["calibrated"]().allocate([1.0, 2.0])


def test_an_outcome_gives_the_designs_figures_with_normal_intervals():
    link = make_link(snr_bob_db=-3)  # so that it matters which mean is over transmitted blocks
    design, out = fs.optimize(link), layers.SecureLink(link)(100_000)
    assert design.transmit_probability < 0.7
    delivered = array(out.allocation.secrecy_rate * out.success).astype(float)
    normal = stats.norm.interval(0.95, delivered.mean(), stats.sem(delivered))
    assert out.throughput[1:] == pytest.approx(normal, rel=1e-3)
    for found, true in ((out.throughput, design.throughput), (out.mean_leakage, design.leakage)):
        assert abs(float(found) - true) < found.high - found.low < 0.3 * true
        assert str(found) in repr(out)
    assert len(repr(out).splitlines()) == 5
    assert layers.SecureLink(make_link(snr_bob_db=-30))(10).mean_leakage is None


def test_a_coded_and_a_weighted_outcome_do_too():
    model = layers.CodedLink(LINK, "nonadaptive", **CODES)
    coded, weighted = model(1000), layers.ImportanceLink(make_link(max_leakage=1e-7))(20_000)
    assert coded.throughput.mean == pytest.approx(model.design.throughput, rel=0.1)
    assert 0.9e-7 < weighted.mean_leakage.low < weighted.mean_leakage.high < 1.1e-7
    for out in (coded, weighted):
        assert str(out.mean_leakage) in repr(out)
    with pytest.raises(ValueError, match="needs the weights"):
        _ = weighted.outcome.mean_leakage


def test_an_outcome_without_values_still_prints():
    out = layers.SecureLink(LINK)(3)
    assert "success=<KerasTensor" in repr(out._replace(success=keras.KerasTensor((3,))))
    weighted = backend.load().compiled(layers.ImportanceLink(LINK))(5)
    assert "of 5 blocks" in repr(weighted)


def test_a_bound_far_above_the_leakage_is_printed_beside_it():
    short, usual = fs.optimize(make_link(blocklength=20, snr_eve_db=-5)), fs.optimize(make_link())
    assert f"bound is {short.secrecy_bound:.3g}, far above the leakage of 0.01" in str(short)
    assert "secrecy bound" not in str(usual)
