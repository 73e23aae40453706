"""Tables and plots, from made-up rows of real scenarios."""

import io
import itertools
import math
import re
import shutil
import sys
from dataclasses import asdict

import matplotlib
import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.text import Text
from support import DATA, ROOT, make_link

from finsec_sionna.campaign import load_results, plot_results, result_figures
from finsec_sionna.campaign.reports import labels, table
from finsec_sionna.campaign.scenario.sweep import load_scenario

STORED = DATA / "format-1/results"
MEAN = "mean at 99% confidence"


def scenario(channel=None, simulation=None, **link):
    tables = {"channel": channel or {}, "simulation": simulation or {}}
    return load_scenario({"link": vars(make_link()) | link, **tables})


def rows_of(loaded, **changes):
    """The figures are as long in print as they get, and the same for every point."""
    rows, template = [], load_results(STORED)[0]
    for point in loaded.points():
        row = template | vars(point) | vars(point.link) | asdict(point.channel)
        row |= {"promise": point.promise, "max_blocks": point.num_blocks, "title": loaded.title}
        figures = {"throughput": 0.00123, "leakage": 0.99 * point.link.max_leakage}
        figures |= {"secret_bits_per_second": 1234.0} if point.uses_per_second else {}
        figures |= {f"{name}_predicted": x for name, x in figures.items() if point.confidence}
        for name, x in (figures | {"bler_bob": 0.000123}).items():
            row |= {name: x, f"{name}_low": 0.9 * x, f"{name}_high": 1.234 * x}
        row |= {"ber_eve": 0.5 if point.decode_eve else None, "worst_leakage_predicted": None}
        rows.append(row | changes)
    return rows


def printed(capsys, loaded, rows=None):
    table.print_results(rows or rows_of(loaded))
    return re.sub("\x1b.*?m", "", capsys.readouterr().out).splitlines()


def words(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def markers(axes):
    return [container.lines[0] for container in axes.containers]


@pytest.mark.parametrize("path", sorted(ROOT.glob("scenarios/*.toml")), ids=lambda path: path.stem)
def test_a_shipped_scenario_fits_100_columns_with_a_footer_of_two_lines(path, capsys):
    loaded = load_scenario(path)
    lines = printed(capsys, loaded)
    assert max(map(len, lines)) <= 100
    assert sum(" 0.001230 " in line for line in lines) == len(list(loaded.points()))
    assert not lines[-4 if path.stem == "guard" else -3].strip()  # a zone adds what a search shows
    assert "stated channel model" in lines[-2]


def test_a_sweep_over_many_fields_fits_and_still_names_each_row(capsys):
    link = {"num_tx_ant": [2, 4], "snr_bob_db": [0.5, 5.5], "blocklength": [100, 200]}
    simulation = {
        "code": ["ideal", "ldpc"],
        "design": ["rayleigh", "calibrated"],
        "seed": [1, 2**62],
    }
    loaded = scenario({"csi_error": [0.1, 0.1000001]}, simulation, **link)
    rows = [row | {"throughput_predicted": 1000 + i} for i, row in enumerate(rows_of(loaded))]
    rows = [row | {"throughput_predicted_low": None} for row in rows]
    lines, found = printed(capsys, loaded, rows), {}
    assert max(map(len, lines)) <= 100
    for section in re.split(r"\n *\n(?=\w)", "\n".join(lines[1:])):
        heading, _, body = section.partition("─")
        for line in body.splitlines():
            for number in re.findall(r" (1\d\d\d)\. ", line):
                found[int(number) - 1000] = {*re.split(r"[\s,]+", heading + line)}
    for i, row in enumerate(rows):
        assert {str(row[name]) for name in (*link, *simulation, "csi_error")} <= found[i]


def test_a_narrow_terminal_loses_no_digit(monkeypatch, capsys):
    loaded = scenario(snr_bob_db=[0, 5], num_tx_ant=[2, 4], max_leakage=[0.001, 1e-9])
    wide = printed(capsys, loaded)
    monkeypatch.setenv("COLUMNS", "60")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    narrow = printed(capsys, loaded)
    assert max(len(line) for line in narrow if "─" in line) <= 60 < max(map(len, wide))
    assert {*re.findall(r"\d[\d.]*", str(wide))} == {*re.findall(r"\d[\d.]*", str(narrow))}


@given(st.floats(-12, 1), st.floats(0, 1), st.floats(0, 3), st.booleans())
def test_a_printed_interval_holds_the_true_one_and_little_more(exponent, below, above, is_zero):
    size = 10**exponent
    value = 0 if is_zero else size
    low, high = value * (1 - below), value + size * (above + 1e-6)
    row = {"leakage": value, "leakage_low": low, "leakage_high": high}
    text = table._estimate(row, "leakage")
    if text.startswith("< "):
        assert high <= float(text[2:]) <= 1.01 * high
        assert value <= max(value - low, high - value) + 0.02 * high
        return
    centre, spread = map(float, text.split(" ±"))
    assert spread < centre
    assert centre - spread - 1e-12 * size <= low <= high <= centre + spread + 1e-12 * size
    assert spread <= max(value - low, high - value) + 0.02 * high


def test_an_interval_that_reaches_zero_is_an_upper_limit_and_one_of_a_kind_is_singular():
    row = {"leakage": 4e-6, "leakage_low": 0.0, "leakage_high": 0.0009262}
    assert table._estimate(row, "leakage") == "< 0.000927"
    for name in labels.NUMERIC:
        phrase = labels.describe({name: labels.UNITS.get(name, 1)}, [name])
        assert not re.search(r"[a-zA-Z]{3}s$", phrase), phrase
    assert labels.describe({"cyclic_prefix_length": 11}, ["cyclic_prefix_length"]).endswith("es")


def test_only_a_calibrated_prediction_has_an_interval(capsys):
    loaded = scenario(simulation={"design": ["rayleigh", "calibrated"]})
    tables = ["".join(printed(capsys, loaded, [row])[:-2]) for row in rows_of(loaded)]
    assert [text.count("±") + text.count("< ") for text in tables] == [2, 4]
    (figure,) = result_figures(rows_of(scenario({"model": "rician"}, snr_bob_db=[0, 5])))
    heights = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx((0.9 * 0.00123, 1.234 * 0.00123))


def test_each_promise_has_its_own_words_and_marker(capsys):
    promises = {
        "every block": "for every channel of Bob's, on average over Eve's.",
        MEAN: "on average over Bob's and Eve's channels, at 99% confidence.",
        f"{MEAN}, for these rows only": "at 99% confidence, for these rows only.",
        "none": "no promise",
    }
    loaded = scenario(snr_bob_db=[0, 5, 10, 15])
    rows = [row | {"promise": p} for row, p in zip(rows_of(loaded), promises, strict=True)]
    (figure,) = result_figures(rows)
    for row, meaning in zip(rows, promises.values(), strict=True):
        assert meaning in " ".join(printed(capsys, loaded, [row])[-2:])
        assert meaning in words(figure)
    together = " ".join(printed(capsys, loaded, rows))
    assert "for these rows only" in together
    assert "every block" not in together
    assert "Single blocks do leak: a promise is on average over Eve's channel" in together
    assert "place of Eve can leak far more" in words(figure)
    assert len({(m.get_fillstyle(), m.get_mfc()) for m in markers(figure.axes[0])}) == 4


@pytest.mark.parametrize(
    ("sweep", "label", "scale", "pages"),
    [
        ({"snr_bob_db": [0, 5], "blocklength": [20, 200, 2000]}, "Blocklength", "log", 1),
        ({"snr_eve_db": [0, "inf"]}, "Eve's mean SNR", "linear", 1),
        ({"max_leakage": [1e-4, 1e-2]}, "Leakage limit", "log", 1),
        ({"leakage_model": ["exact", "asymptotic"]}, "leakage_model", "linear", 1),
        ({"snr_bob_db": range(10), "num_tx_ant": range(1, 10)}, "Bob's mean SNR", "linear", 2),
    ],
)
def test_axes_follow_the_sweep(sweep, label, scale, pages):
    drawn = result_figures(rows_of(scenario(**sweep)))
    assert len(drawn) == pages
    assert drawn[0].axes[0].get_xlabel().startswith(label)
    assert drawn[0].axes[0].get_xscale() == scale


def test_one_field_picks_the_colour_and_the_others_the_dashes_and_marker():
    schemes = {"scheme": ["adaptive", "nonadaptive"]}
    sweep = {"snr_bob_db": [0, 5, 10, 15], "num_tx_ant": [2, 4, 8], "num_eves": [1, 2]}
    rows = rows_of(scenario(simulation=schemes, **sweep))
    curves = [(row["num_tx_ant"], row["num_eves"], row["scheme"]) for row in rows]
    for row, curve in zip(rows, curves, strict=True):
        row["throughput_predicted"] = curves.index(curve)
    (figure,) = result_figures(rows)
    lines = {curves[int(line.get_ydata()[0])]: line for line in figure.axes[0].lines[:12]}
    assert len(lines) == 12
    for (a, first), (b, second) in itertools.combinations(lines.items(), 2):
        assert (first.get_color() == second.get_color()) == (a[0] == b[0])
        assert (first.get_linestyle() == second.get_linestyle()) == (a[1:] == b[1:])
    assert len({(m.get_color(), m.get_marker()) for m in markers(figure.axes[0])}) == 12
    assert legend(figure)[2:5] == ["8-antenna Alice", "1 Eve, adaptive", "1 Eve, nonadaptive"]


def test_a_design_that_follows_from_the_channel_does_not_split_the_curve():
    (figure,) = result_figures(rows_of(scenario({"correlation": [0, 0.5, 0.9]})))
    assert legend(figure) == ["leakage limit δ"]


def test_markers_move_apart_only_where_they_overlap():
    rows = rows_of(scenario(snr_bob_db=[0, 5, 10], num_tx_ant=[2, 4]))
    for row in rows:
        row |= dict.fromkeys(["throughput", "throughput_low", "throughput_high"], row["num_tx_ant"])
    (figure,) = result_figures(rows)
    figure.draw_without_rendering()
    for axes, expected in zip(figure.axes, ([0, 0], [-2.5, 2.5]), strict=True):
        moved = [
            m.get_transform().transform((0, 0)) - axes.transData.transform((0, 0))
            for m in markers(axes)
        ]
        assert np.array(moved) * 72 / figure.dpi == pytest.approx(np.c_[expected, [0, 0]])


def test_the_line_under_the_title_has_the_channel_and_what_is_fixed():
    rows = rows_of(scenario({"model": "tdl-a", "delay_spread": [3e-8, 3e-7]}, blocklength=240))
    (figure,) = result_figures(rows)
    line = " ".join(figure.subfigs[0].get_suptitle().split())
    assert line.startswith("TDL-A channel, 24 subcarriers, 240 kHz spacing, 3.5 GHz, 4-antenna")
    assert "Bob at 10 dB, Eve at 0 dB, n = 240, δ = 0.01" in line
    assert [tick.get_text() for tick in figure.axes[0].get_xticklabels()] == ["30", "300"]


@pytest.mark.parametrize("size", ["page", "column"])
def test_long_texts_stay_text_and_inside_the_figure(size):
    rows = rows_of(scenario(snr_bob_db=[0, 5, 10], simulation={"seed": [1, 2]}))
    rows = [row | {"path": rf"$\oops{{$ {'measured/' * 12}{row['seed']}.npz"} for row in rows]
    (figure,) = result_figures(rows, title=r"$\undefined{$ " + "a long title " * 14, size=size)
    figure.draw_without_rendering()
    box = figure.get_tightbbox()
    assert 0 <= box.x0 < box.x1 <= figure.get_figwidth()
    assert 0 <= box.y0 < box.y1 <= figure.get_figheight()


def test_a_users_settings_stay_and_do_not_reach_the_fonts():
    with matplotlib.rc_context({"text.usetex": True, "pdf.fonttype": 3, "font.size": 30}):
        before, pdf = matplotlib.rcParams.copy(), io.BytesIO()
        (figure,) = result_figures(STORED)
        figure.savefig(pdf, format="pdf")
        assert matplotlib.rcParams.copy() == before
    assert b"/FontFile2" in pdf.getvalue()
    assert b"/Type3" not in pdf.getvalue()
    assert max(tick.get_size() for tick in figure.axes[0].get_yticklabels()) == 8


@pytest.mark.parametrize("name", ["format-1", "format-2"])
def test_a_stored_folder_and_its_rows_through_pandas_give_one_plot(name, tmp_path):
    folder = shutil.copytree(DATA / name / "results", tmp_path / "copy")
    (folder / "results-2.pdf").write_text("my copy")
    png, _ = plot_results(folder)
    (figure,) = result_figures(pandas.DataFrame(load_results(folder)).to_dict("records"))
    assert png.read_bytes() == figure.to_bytes()
    assert (folder / "results-2.pdf").read_text() == "my copy"


def curves(figure):
    lines = [line for line in figure.axes[0].lines if line.get_linestyle() != "None"]
    return sorted(list(line.get_xdata()) for line in lines)


@pytest.mark.parametrize("lengths", [[100, 200], [300, 400]])
@pytest.mark.parametrize(
    ("key", "value", "names"),
    [
        ("num_secret_bits", 64, ["no fixed message", "64 secret bits"]),
        ("power_fraction", 1.0, ["best φ", "φ = 1"]),
        ("num_ofdm_symbols", 14, ["no grid", "14 OFDM symbols"]),
        ("eve_guard_deg", 20.0, ["no zone", "Eve 20° or more from Bob"]),
    ],
)
def test_a_run_that_leaves_a_key_unset_has_its_own_curve(key, value, names, lengths):
    rows = rows_of(scenario(blocklength=[100, 200]))
    rows += rows_of(scenario(blocklength=lengths), **{key: value})
    (figure,) = result_figures(rows, y="throughput_predicted")
    assert (curves(figure), legend(figure)) == ([[100, 200], lengths], names)
    assert words(figure).count(names[1]) == 1  # and not in the heading too


def test_runs_with_other_designs_are_not_joined_end_to_end():
    rows = rows_of(scenario(blocklength=[100, 200]))
    rows += rows_of(scenario(simulation={"design": "calibrated"}, blocklength=[300, 400]))
    assert curves(*result_figures(rows, y="throughput_predicted")) == [[100, 200], [300, 400]]


@pytest.mark.parametrize(("title", "name"), [("", "run = 2"), ("again", "title = again")])
def test_two_runs_of_one_scenario_with_other_results_are_two_curves(title, name):
    loaded = scenario(blocklength=[100, 200])
    rows = rows_of(loaded) + rows_of(loaded, throughput=0.5, title=title)
    (figure,) = result_figures(rows, y="throughput_predicted")
    assert (curves(figure), legend(figure)[1]) == ([[100, 200]] * 2, name)


@pytest.mark.parametrize(
    "there_and_back",
    [
        lambda frame: frame.to_dict("records"),
        lambda frame: frame.convert_dtypes().to_dict("records"),
        lambda frame: [dict(row) for _, row in frame.convert_dtypes().iterrows()],
        lambda frame: [{k: frame[k][i] for k in frame} for i in frame.index],
        lambda frame: pandas.read_csv(io.StringIO(frame.to_csv())).to_dict("records"),
    ],
)
def test_rows_through_pandas_give_the_same_plot_and_table(there_and_back, capsys):
    rows = rows_of(scenario({"model": ["rayleigh", "tdl-a"]}, blocklength=[48, 96]), title="2024")
    rows[0]["precision_met"] = False
    back = there_and_back(pandas.DataFrame(rows))
    assert words(*result_figures(back, y="leakage")) == words(*result_figures(rows, y="leakage"))
    assert printed(capsys, None, back) == printed(capsys, None, rows)


@pytest.mark.parametrize("size", ["page", "column"])
def test_dollar_signs_stay_text_in_every_panel(size):
    bad, (row,) = "a$_$", rows_of(scenario())
    rows = [row | {"path": path, bad: 1.0, "title": bad} for path in (bad, "b")]
    (figure,) = result_figures(rows, size=size, y=["leakage", bad])
    figure.draw_without_rendering()
    assert figure.axes[-1].get_xticklabels()[0].get_text() == bad


def test_points_that_send_nothing_are_plotted():
    silent = [row for row in load_results(STORED) if row["threshold"] == math.inf]
    (figure,) = result_figures(silent)
    assert list(markers(figure.axes[0])[0].get_ydata()) == [0]
    assert figure.to_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "blocklength"}, "x must be one of 'num_eve_ant', 'snr_eve_db', got 'blocklength'"),
        ({"size": "a4"}, "size must be one of 'page', 'column', got 'a4'"),
        ({"title": "a\nb"}, "title must be one line"),
        ({"results": []}, "results must hold finished rows"),
        ({"results": [{"throughput": "1.0"}]}, "results must hold finished rows"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        result_figures(**{"results": STORED} | options)


@pytest.mark.parametrize("code", ["ideal", "ldpc"])
def test_the_table_shows_what_is_sent_and_lost_and_a_bound_far_above_the_leakage(code, capsys):
    loaded = scenario(simulation={"code": code, "design": ["rayleigh", "calibrated"]})
    changes = {"transmit_probability": 0.37, "loss": 0.667, "secrecy_bound": 0.131}
    text = "\n".join(printed(capsys, loaded, rows_of(loaded, **changes)))
    assert re.search("sent +lost", text)
    assert len(re.findall("37% +67%", text)) == text.count("proven secrecy bound is 0.131") == 2
