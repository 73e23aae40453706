"""A sweep with a fixed message, and chosen columns as plots and tables."""

import csv
import io
import re
import shutil
import subprocess
import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt
from matplotlib.text import Text
from support import DATA, finsec_here, make_link

import finsec_sionna as fs
from finsec_sionna.campaign import load_results, result_figures, run_scenario
from finsec_sionna.campaign.reports import markup, paper_table, table

TITLE = r"=50% of $x_1$ & <b>*a*</b> | [b](c) \input{d} #~^ -- δ ≥ é 中"
LINK = vars(make_link(num_secret_bits=200)) | {"blocklength": [100, 200, 400]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("message")
    scenario = {"title": TITLE, "link": LINK, "simulation": {"num_blocks": 50_000}}
    with warnings.catch_warnings(action="ignore"):  # Matplotlib's font has no Chinese
        run_scenario(scenario, path, progress=False)
    return path


def test_the_csv_has_the_loss_as_predicted_and_as_simulated(folder):
    rows = load_results(folder)
    first = list(rows[0]).index("num_secret_bits")
    assert list(rows[0])[first : first + 4] == ["num_secret_bits", "loss", "loss_low", "loss_high"]
    assert [row["loss_predicted"] for row in rows[:2]] == pytest.approx([0.147723, 0.0135939], 1e-3)
    for row in rows:
        assert abs(row["loss"] - row["loss_predicted"]) < row["loss_high"] - row["loss_low"]


def test_a_released_folder_gains_the_simulated_loss():
    for row in load_results(DATA / "format-3/results"):
        delivered = row["transmit_probability"] * (1 - (row["bler_bob"] or 0))
        assert (row["loss"], row["loss_predicted"]) == (pytest.approx(1 - delivered), None)


def test_a_precision_target_covers_the_loss_of_a_message():
    link = make_link(num_secret_bits=200, snr_bob_db=20, max_leakage=0.5)
    simulation = {"num_blocks": 150_000, "relative_precision": 0.1}
    (row,) = run_scenario({"link": link, "simulation": simulation}, progress=False)
    assert (row["num_blocks"], row["precision_met"]) == (150_000, False)


def test_whoever_may_pick_among_certificates_is_told_what_it_costs(folder, capsys):
    table.print_results(load_results(folder))
    assert "If you pick" not in capsys.readouterr().out
    table.print_results([row | {"confidence": 0.97} for row in load_results(folder)])
    text = " ".join(capsys.readouterr().out.split())
    assert "holds at only 91% confidence. To keep 97%, set confidence = 0.99," in text


def test_the_loss_is_drawn_first_and_on_a_logarithmic_axis(folder):
    (figure,), rows = result_figures(folder, title=""), load_results(folder)
    loss, throughput, _ = figure.axes
    assert (loss.get_ylabel(), loss.get_yscale()) == ("Packet loss", "log")
    assert throughput.get_yscale() == "linear"
    assert list(loss.lines[0].get_ydata()) == [row["loss_predicted"] for row in rows]
    assert list(loss.containers[0].lines[0].get_ydata()) == [row["loss"] for row in rows]


@pytest.mark.parametrize(
    ("y", "count"),
    [("bler_bob", 1), (["threshold", "loss_predicted,loss,leakage,secrecy_bound"], 5)],
)
def test_a_bare_figure_has_the_chosen_panels_and_no_other_text(folder, y, count):
    (figure,) = result_figures(folder, y=y, bare=True)
    words = " ".join(text.get_text() for text in figure.findobj(Text))
    assert len(figure.axes) == count
    assert not re.search("50%|Rayleigh|Markers", words)
    assert figure.to_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["plot", "--y", "los"], "did you mean 'loss'"),
        (["plot", "--y", "ber_eve"], "no figure in 'ber_eve'"),
        (["plot", "--y", "blocklength"], "y must be a measured column"),
        (["table", "--columns", "loss,througput"], "did you mean 'throughput'"),
        (["table", "--format", "word"], "format must be one of 'markdown', 'latex', 'csv'"),
    ],
)
def test_a_bad_choice_is_refused_by_name(folder, arguments, message):
    done = finsec_here(*arguments, folder)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr


def test_a_csv_table_has_intervals_that_hold_the_stored_ones(folder):
    columns = "title,blocklength,loss"
    text = finsec_here("table", folder, "--format", "csv", "--columns", columns).stdout
    for cells, row in zip(csv.DictReader(io.StringIO(text)), load_results(folder), strict=True):
        assert cells["title"] == "'" + TITLE
        assert (
            float(cells["loss_low"])
            <= row["loss_low"]
            < row["loss_high"]
            <= float(cells["loss_high"])
        )
        assert float(cells["loss"]) == pytest.approx(row["loss"], rel=0.02)
        assert len(cells["loss"]) <= 7
    narrow = finsec_here("table", folder, "--columns", "blocklength,loss", "--no-intervals").stdout
    assert narrow.splitlines()[2] == f"| 100 | {load_results(folder)[0]['loss']:.4f} |"


def test_a_table_warns_of_a_swept_field_that_it_leaves_out(folder):
    with pytest.warns(UserWarning, match="the rows also differ in blocklength"):
        paper_table.paper_table(folder, ["loss"], "markdown")


def test_a_loss_too_rare_to_be_measured_gets_no_digits_and_does_not_stretch_the_axis(
    folder, monkeypatch
):
    rows = load_results(folder)
    rows[-1] |= {"loss": 2.686e-18, "loss_low": 0.0, "loss_high": 3.69e-5}
    monkeypatch.setattr(paper_table, "rows_so_far", lambda folder: rows)
    endings = {"markdown": "| < 3.7e-5 |", "latex": r"$< 3.7 \times 10^{-5}$ \\", "csv": "400,0.0"}
    for form, ending in endings.items():
        text = paper_table.paper_table(folder, ["blocklength", "loss"], form, intervals=False)
        assert any(line.endswith(ending) for line in text.splitlines())
    (figure,) = result_figures(rows, y="loss", bare=True)
    assert 1e-5 < figure.axes[0].get_ylim()[0] < 3.69e-5


@pytest.mark.parametrize(
    ("figures", "expected"),
    [
        ((1.73117, 1.7251, 1.7369), ["1.731", "1.725", "1.737"]),
        ((1.234e-5, 0.876e-5, 2.01e-5), ["1.2e-5", "8e-6", "2.1e-5"]),
        ((0.0, 0.0, 3.69e-5), ["0", "0", "3.7e-5"]),
        ((9.3421e-6, None, None), ["9.342e-6"]),
        ((2.5e6, 2.41e6, 2.62e6), ["2500000", "2410000", "2620000"]),
        ((0.0, None, None), ["0"]),
    ],
)
def test_a_figure_gets_the_digits_that_its_interval_supports(figures, expected):
    row = dict(zip(("loss", "loss_low", "loss_high"), figures, strict=True))
    assert paper_table._figures(row, "loss") == expected


@given(st.text(st.sampled_from("ab_*`[]()<>|\\!#&;~$=-: "), min_size=1).filter(str.strip))
def test_text_stays_text_in_markdown(text):
    cell = markup.markdown_text(text)
    tokens = MarkdownIt("js-default", {"html": True}).parse(f"| a |\n| :-- |\n| {cell} |")
    parts = [token for token in tokens if token.type == "inline"][1].children
    assert {part.type for part in parts} == {"text"}
    assert "".join(part.content for part in parts) == " ".join(text.split())


def test_text_stays_text_in_latex(folder):
    with pytest.warns(UserWarning, match="pdfLaTeX cannot set '中'"):
        text = paper_table.paper_table(folder, ["title", "max_leakage", "blocklength"], "latex")
    assert text.splitlines()[4] == (
        r"=50\% of \$x\_1\$ \& \textless{}b\textgreater{}{*}a{*}\textless{}/b\textgreater{} "
        r"\textbar{} {[}b](c) \textbackslash{}input\{d\} \#\textasciitilde{}\textasciicircum{} "
        r"-{}- $\delta$ $\ge$ é (U+4E2D) & $0.01$ & $100$ \\"
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.filterwarnings("ignore:pdfLaTeX cannot set", "ignore:the rows also differ")
def test_the_latex_compiles_with_every_column_and_any_character(folder, tmp_path):
    tables = [paper_table.paper_table(folder, [name], "latex") for name in load_results(folder)[0]]
    characters = [markup.latex_text(chr(code)) for code in range(1, 0x2300)]
    body = "\n".join([*tables, "", *characters, paper_table._latex_number("< -1.5e-9")])
    source = "\\documentclass{article}\\begin{document}\n" + body + "\n\\end{document}\n"
    (tmp_path / "table.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "table.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, re.findall("^!.*", done.stdout, re.M)


def test_the_command_line_searches_when_the_blocklength_is_left_out():
    link = make_link(num_secret_bits=64, num_tx_ant=1, snr_bob_db=20)
    flags = [f"--{k.replace('_', '-')}={x}" for k, x in vars(link).items() if k != "blocklength"]
    for more, max_loss in (([], None), (["--max-loss", "0.1"], 0.1)):
        design = fs.optimize_blocklength(link, max_loss)
        assert repr(design) in finsec_here("design", *flags, *more).stdout
    both = finsec_here("design", *flags, "--max-loss", "0.1", "--blocklength", "100")
    assert (both.returncode, "no --blocklength" in both.stderr) == (2, True)


def test_crowded_blocklengths_keep_their_labels_and_markers_apart(folder):
    row = load_results(folder)[0]
    rows = [row | {"blocklength": n, "seed": s} for n in (96, 112, 136, 384) for s in (1, 2, 3)]
    (figure,) = result_figures(rows, bare=True)
    figure.draw_without_rendering()
    axes = figure.axes[0]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["96", "", "136", "384"]
    lines = [container.lines[0] for container in axes.containers]
    drawn = [
        pair
        for x in lines
        for pair in zip(
            x.get_transform().transform(x.get_xydata())[:, 0], x.get_xdata(), strict=True
        )
    ]
    assert [n for _, n in sorted(drawn)] == sorted(row["blocklength"] for row in rows)
