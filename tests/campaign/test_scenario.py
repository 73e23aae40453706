import json

import numpy as np
import pytest
from support import DATA, ROOT, make_link

from finsec_sionna.campaign.scenario.sweep import load_scenario, parse_scenario

CLEAN = """# Größe
title = "Test"
[link]
num_tx_ant = 4
snr_bob_db = [0, 5]
snr_eve_db = inf
blocklength = 200
max_leakage = 0.01
[simulation]
scheme = ["adaptive", "nonadaptive"]
num_blocks = 1000000
"""


@pytest.fixture
def load(tmp_path):
    def load(data):
        (tmp_path / "s.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
        return load_scenario(tmp_path / "s.toml")

    return load


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]
)
def test_any_encoding_reads_the_same(load, encoding, newline):
    assert load(CLEAN.replace("\n", newline).encode(encoding)) == load(CLEAN)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"adaptive"', '"Adaptive"'), ('"nonadaptive"', '"non-adaptive"'), ("1000000", "1e6"),
        ("200", "200.0"), ("0.01", '"0.01"'), ("inf", '"Inf"'), ("num_tx_ant", "Num-Tx-Ant"),
        ("[link]", "[Link]"), ("[0, 5]", "[\n 0,\n 5,\n]"),
        ("[0, 5]", "[-0.0,5.0]"), ("= 4", "= [4]  # 1,5 or 2, 3"),
    ],
)  # fmt: skip
def test_loose_typing_reads_the_same(load, old, new):
    assert repr(load(CLEAN.replace(old, new))) == repr(load(CLEAN))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("blocklength", "blocklenght", "'blocklenght' in .link.; did you mean 'blocklength'"),
        ("[simulation]", "[simulations]", "did you mean 'simulation'"),
        ("[simulation]", "", "scheme belongs in .simulation., not in .link."),
        ("blocklength = 200", "", "must set blocklength"),
        ("0.01", "0,01", "line 8.*comma"),
        ("0.01", '"0,01"', "max_leakage.*decimal comma"),
        ("[0, 5]", "[2,5, 7,5]", "snr_bob_db.*decimal commas"),
        ("1000000", "200.000", "num_blocks.*thousands"),
        ("0.01", "20", "max_leakage.*got 20.*percentage: write 0.2"),
        ("0.01", "1%", "percentage"),
        ("0.01", "nan", "max_leakage.*nan"),
        ("= inf", "= −3", "minus sign"),
        ("= inf", "= 3 dB", "unit"),
        ('"adaptive",', "adaptive,", "quotes"),
        ("[0, 5]", "[]", "snr_bob_db must have at least one value"),
        ("[0, 5]", "[5, 5.0]", "snr_bob_db must list each value once"),
        ("[0, 5]", "[[0], 5]", r"snr_bob_db.*got \[0\]"),
        ("[0, 5]", "[" * 5000, "line"),
        ("= 4", "= [4, 2.5]", "num_tx_ant.*2.5"),
        ("= 4", "= true", "num_tx_ant.*True"),
        ("200\n", "200\nBlocklength = 300\n", "set twice"),
        (
            "0.01\n[simulation]",
            '0.01\nmax_error = 1e-5\n[simulation]\ncode = "ldpc"',
            "max_error = 1e-05",
        ),
        ('"Test"', '"a\\u001b[2J"', "control characters"),
        ('title = "Test"', "format_version = 6", "format_version must be 1 to 5, got 6"),
        ("[0, 5]", str([i / 1000 for i in range(50_001)]), "at most 100,000 points, got 100,002"),
        ("# Größe", "#" * 1_000_000, "at most 1 MB"),
    ],
    ids=lambda text: text[:24],
)
def test_a_fault_is_named(load, old, new, message):
    with pytest.raises(ValueError, match=f"s.toml: .*{message}"):
        load(CLEAN.replace(old, new))


@pytest.mark.parametrize(("title", "encoding"), [("Größe", "cp1252"), ("表", "cp932")])
def test_a_title_in_a_legacy_code_page_is_not_guessed(load, title, encoding):
    with pytest.raises(ValueError, match=r"title.*UTF-8"):
        load(CLEAN.replace("Test", title).encode(encoding, "ignore"))


@pytest.mark.parametrize(
    "path",
    [
        *sorted(ROOT.glob("scenarios/*.toml")),
        ROOT / "finsec_sionna/campaign/scenario/starter.toml",
        DATA / "format-1/scenario.toml",
    ],
    ids=lambda path: path.name,
)
def test_shipped_scenarios_load_and_survive_storage(path):
    scenario = load_scenario(path)
    assert parse_scenario(json.loads(json.dumps(scenario.as_data(), allow_nan=False))) == scenario


@pytest.mark.parametrize("text", ["[\n 0,5,\n 10,15\n]", "[0.0,5.0, 10,15]"])
def test_a_list_that_can_mean_only_one_thing_is_read(load, text):
    assert load(CLEAN.replace("[0, 5]", text)).values["snr_bob_db"] == [0, 5, 10, 15]


def test_a_mapping_may_hold_arrays_but_no_none_in_a_sweep():
    link = vars(make_link()) | {"snr_bob_db": np.array(3.0), "num_tx_ant": np.arange(1, 3)}
    values = load_scenario({"link": link}).values
    assert (values["snr_bob_db"], values["num_tx_ant"]) == ([3], [1, 2])
    with pytest.raises(ValueError, match=r"relative_precision.*None"):
        load_scenario({"link": link, "simulation": {"relative_precision": [None, 0.1]}})


@pytest.mark.parametrize(
    ("table", "key", "hint"),
    [
        ("link", "tx_power_dbm", "; use num_tx_ant"),
        ("link", "sed", "'seed'"),
        ("channel", "sample", "; use"),
    ],
)
def test_a_key_of_another_table_is_suggested_only_for_a_slip_of_the_pen(table, key, hint):
    data = {"link": vars(make_link()), "channel": {}}
    with pytest.raises(
        ValueError, match=f"unknown key '{key}' in .{table}.(; did you mean )?{hint}"
    ):
        load_scenario(data | {table: data[table] | {key: 1}})
