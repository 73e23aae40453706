"""Each cell of the table in docs/reference/features.md is run as a scenario."""

import re
from dataclasses import replace

import pytest
from support import ROOT, make_link

from finsec_sionna.campaign import run_scenario

CHANNELS = {
    "Rayleigh": {},
    "other flat": {"model": "rician", "csi_error": 0.01},
    "subcarriers": {"model": "tdl-a", "num_subcarriers": 4},
    "any, with streams": {},
}
FLAT = ("Rayleigh", "other flat")
CODES = {"ideal": "ideal", "real": "polar"}


def cells():
    page = (ROOT / "docs" / "reference" / "features.md").read_text(encoding="utf-8")
    table = re.search(r"\| Channel \| Code \| Sampling \|.*?\n\n", page, re.DOTALL)[0]
    header, _, *rows = (
        re.findall(r"\| `?([^|`]*?)`? (?=\|)", x) for x in table.strip().split("\n")
    )
    for channel, code, sampling, *verdicts in rows:
        for model, verdict in zip(header[3:], verdicts, strict=True):
            is_slow = code == "real" and verdict != "refused"
            marks = [pytest.mark.slow, pytest.mark.torch] * is_slow
            yield pytest.param(channel, code, sampling, model, verdict, marks=marks)


def test_the_table_has_every_combination():
    assert len({cell.values[:4] for cell in cells()}) == 4 * 2 * 2 * 4


@pytest.mark.parametrize(("channel", "code", "sampling", "model", "verdict"), list(cells()))
def test_a_cell(channel, code, sampling, model, verdict, tmp_path):
    link = make_link(blocklength=32, snr_bob_db=12, max_leakage=0.1, leakage_model=model)
    if channel == "any, with streams":
        link = replace(link, num_bob_ant=2, num_streams=2)
    simulation = {"code": CODES[code], "sampling": sampling, "scheme": "nonadaptive"}
    simulation |= {"num_blocks": 2000, "calibration_blocks": 4000, "decode_eve": False}
    scenario = {"link": vars(link), "channel": CHANNELS[channel], "simulation": simulation}
    if verdict == "refused":
        with pytest.raises(ValueError, match=f"leakage_model.*'{model}'|sampling = 'importance'"):
            run_scenario(scenario, tmp_path / "out", progress=False)
        assert not (tmp_path / "out").exists()
        return
    (row,) = run_scenario(scenario, tmp_path, progress=False)
    assert row["promise"].startswith(verdict)
    assert row["throughput"] == pytest.approx(row["throughput_predicted"], rel=0.08)
    assert row["leakage"] == pytest.approx(row["leakage_predicted"], rel=0.4)
    assert (row["secrecy_bound"] is None) == (channel not in FLAT and model != "proven")
    if model == "proven":
        assert row["secrecy_bound"] <= 0.1
