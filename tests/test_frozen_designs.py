"""Designs that earlier versions saved open, and allocate as they did then."""

import importlib
import re
import zipfile

import numpy as np
import pytest
from support import DATA

import finsec_sionna as fs
from finsec_sionna.common.records import _CLASSES


def kinds_in(path):
    if path.suffix == ".keras":
        text = zipfile.Path(path, "config.json").read_text(encoding="utf-8")
    else:
        text = path.read_text(encoding="utf-8")
    return set(re.findall(r'"kind": ?"(\w+)"', text))


def test_every_stored_kind_has_a_frozen_sample():
    files = [*DATA.glob("format-*/**/*.json"), *DATA.glob("format-*/*.keras")]
    assert len(_CLASSES) > 20
    assert set(_CLASSES).difference(*map(kinds_in, files)) == set()


def assert_allocates_as_then(folder, name):
    design = fs.load_design(DATA / folder / f"{name}.json")
    with np.load(DATA / folder / "allocations.npz") as stored:
        inputs = [stored[key] for key in sorted(stored) if key.startswith(f"{name}-input-")]
        assert 0 < stored[name][0].mean() < 1  # some blocks are sent, and some held back
        np.testing.assert_allclose(design.allocate(*inputs), stored[name], rtol=1e-5)
    return design


@pytest.mark.parametrize(
    ("folder", "name"),
    [
        ("format-4", "steered"),
        ("format-4", "coded"),
        ("format-4", "coded-sinrs"),
        ("format-5", "envelope"),
        ("format-5", "cautioned"),
        ("format-5", "sinrs"),
        ("format-5", "eve-estimate"),
        ("format-5", "downlink"),
    ],
)
def test_a_frozen_design_allocates_as_it_did(folder, name):
    assert "secret bits per channel use" in str(assert_allocates_as_then(folder, name))


def test_so_does_one_with_a_users_own_beamformer():
    importlib.import_module("tapered")  # which registers it
    assert_allocates_as_then("format-4", "own-beamformer")
    assert_allocates_as_then("format-5", "own-precoder")


def test_a_frozen_design_still_says_what_weakens_it():
    design = fs.load_design(DATA / "format-5" / "cautioned.json")
    of_the_data, of_the_search = design.cautions
    assert ("no phase" in of_the_data, "too weak" in of_the_search) == (True, True)
    assert str(design).count("Caution: ") == 2
    assert "holds for its envelope" in str(fs.load_design(DATA / "format-5" / "envelope.json"))
