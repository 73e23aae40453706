"""`finsec check` passes on sound layers, and names one that is not."""

import re
from functools import wraps

import numpy as np
import pytest
from support import finsec_here

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.backend.active import xp
from finsec_sionna.selfcheck import cases, report

RATES = "DecodingSuccess, SecrecyRate"


@pytest.fixture
def check_only(monkeypatch):
    """Runs the command on some families, with `compiler` in place of the framework's."""

    def run(*families, compiler=lambda f: f):
        monkeypatch.setattr(report, "CASES", {name: cases.CASES[name] for name in families})
        monkeypatch.setattr(report, "_speeds", lambda optimized: [])
        monkeypatch.setattr(xp, "strictly_optimized", compiler)
        return finsec_here("check")

    return run


def spoil(monkeypatch, layer, change):
    call = layer.call
    spoiled = wraps(call)(lambda *given, **named: change(call(*given, **named)))
    monkeypatch.setattr(layer, "call", spoiled)


@pytest.mark.slow
@pytest.mark.tensorflow  # PyTorch would compile for minutes; test_gpus.py runs its cases eagerly
def test_the_whole_report():
    done = finsec_here("check")
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "All figures agree.")
    for wanted in (f"finsec-sionna {fs.__version__}", "Back end: tensorflow", "Device:   CPU"):
        assert wanted in done.stdout
    assert re.search(r"eager +compiled +allowed", done.stdout)
    assert len(re.findall(r"(?m)^(Secure|Coded)Link, .* [1-9][\d,]+$", done.stdout)) == 3
    # `Downlink` and its channel are made of the parts that the other rows check.
    unchecked = {"SionnaModel", "Downlink", "DownlinkChannel"}
    exported = {name for name in layers.__all__ if hasattr(getattr(layers, name), "call")}
    assert exported - set(re.findall(r"\w+", done.stdout)) == unchecked


@pytest.mark.parametrize(
    "change", [lambda x: x * 1.002, lambda x: x * np.nan, lambda x: x[:, None]]
)
def test_a_wrong_figure_fails_the_check_and_names_its_layer(change, check_only, monkeypatch):
    assert check_only(RATES).returncode == 0
    spoil(monkeypatch, layers.DecodingSuccess, change)
    done = check_only(RATES)
    assert (done.returncode, done.stderr) == (1, "error: the check failed for DecodingSuccess\n")
    assert re.search(r"DecodingSuccess .* WRONG\nSecrecyRate .* ok", done.stdout)


def test_a_precoder_without_its_noise_fails(check_only, monkeypatch):
    zeros = lambda self, shape: self.complex(np.zeros(shape))  # noqa: E731
    monkeypatch.setattr(xp.Context, "complex_normal", zeros)
    assert "for ANPrecoder, mean power; OFDM" in check_only("ANPrecoder, OFDMANPrecoder").stderr


def test_a_figure_that_is_wrong_only_when_compiled_fails(check_only):
    done = check_only(RATES, compiler=lambda f: lambda *x: [1.01 * y for y in f(*x)])
    assert "failed for DecodingSuccess; SecrecyRate" in done.stderr


def test_a_layer_that_raises_is_named_and_the_others_still_run(check_only, monkeypatch):
    spoil(monkeypatch, layers.SecrecyRate, lambda x: 1 / 0)
    done = check_only(RATES, "WiretapEncoder, WiretapDecoder")
    assert (done.returncode, done.stderr) == (1, f"error: the check failed for {RATES}\n")
    assert re.search(r"ZeroDivisionError(?s:.*)WiretapDecoder .* ok", done.stdout)


def test_without_a_compiler_the_report_says_so(check_only):
    def missing(f):
        raise RuntimeError("No working C++ compiler found")

    done = check_only(RATES, compiler=missing)
    assert done.returncode == 0
    assert re.search(r"Nothing is compiled.*C\+\+ compiler(?s:.*)eager +allowed", done.stdout)
