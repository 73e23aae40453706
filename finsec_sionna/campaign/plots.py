"""Plots whose axes follow what was swept."""

import io
import itertools
import math
import textwrap
from collections.abc import Iterator
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .results import Row
from .scenario import Scenario

# Okabe and Ito's colours, which stay apart for colour-blind readers; markers repeat the difference.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_MARKERS = "osD^v<>P"
_MAX_PAGES = 20
# Axis label and legend entry of each numeric field, in order of preference for the x axis.
_LABELS = {
    "snr_bob_db": ("Bob's mean SNR (dB)", "Bob {:g} dB"),
    "snr_eve_db": ("Eve's mean SNR (dB)", "Eve {:g} dB"),
    "blocklength": ("Blocklength n (symbols)", "n = {}"),
    "num_tx_ant": ("Alice's antennas M", "M = {}"),
    "num_eve_ant": ("Eve's antennas", "Eve's antennas = {}"),
    "max_leakage": ("Leakage limit δ", "δ = {:g}"),
    "max_error": ("Error limit", "error ≤ {:g}"),
    "max_blocks": ("Blocks", "{:,} blocks"),
    "relative_precision": ("Relative precision", "precision {:g}"),
}


def render(scenario: Scenario, rows: list[Row]) -> Iterator[tuple[str, bytes]]:
    """File names and contents, PNG and PDF. Each page has up to eight curves."""
    with matplotlib.style.context("default"):  # a user's usetex would run a title as LaTeX
        for page, figure in enumerate(figures(scenario, rows), 1):
            for kind in ("png", "pdf"):
                data = io.BytesIO()
                figure.savefig(data, format=kind, dpi=150)
                yield f"results{'' if page == 1 else f'-{page}'}.{kind}", data.getvalue()


def figures(scenario: Scenario, rows: list[Row]) -> Iterator[Figure]:
    swept = scenario.swept()
    numeric = [name for name in _LABELS if name in swept]
    x = max(numeric, key=lambda name: len(swept[name])) if numeric else next(iter(swept), "scheme")
    curves: dict[str, list[Row]] = {}
    for row in rows:
        label = ", ".join(_describe(name, row[name]) for name in swept if name != x)
        curves.setdefault(label, []).append(row)
    pages, items = math.ceil(len(curves) / len(_COLOURS)), iter(curves.items())
    for page in range(min(pages, _MAX_PAGES)):
        note = f" (page {page + 1} of {pages})" if pages > 1 else ""
        if pages > _MAX_PAGES:
            note += f"; only {_MAX_PAGES} pages are drawn, and results.csv has every point"
        yield _figure(scenario.title + note, x, dict(itertools.islice(items, len(_COLOURS))))


def _figure(title: str, x: str, curves: dict[str, list[Row]]) -> Figure:
    rows = list(itertools.chain(*curves.values()))
    coded = any(row["ber_eve"] is not None for row in rows)
    figure = Figure(figsize=(14 if coded else 10, 4.8), layout="constrained")
    panels = figure.subplots(1, 3 if coded else 2, sharex=True)
    place = _x_axis(panels[0], x, sorted({row[x] for row in rows}))
    handles = []
    for (label, curve), colour, marker in zip(curves.items(), _COLOURS, _MARKERS, strict=False):
        curve = sorted(curve, key=lambda row: place[row[x]])
        xs = [place[row[x]] for row in curve]
        style: dict[str, Any] = {"color": colour, "marker": marker, "ms": 5, "mfc": "none"}
        for axes, name in zip(panels, ("throughput", "leakage"), strict=False):
            _compare(axes, xs, curve, name, style, joined=x in _LABELS)
        if coded:
            panels[2].plot(xs, _column(curve, "ber_eve"), ls="--", **style)
            panels[2].plot(xs, _column(curve, "bler_bob"), ls=":", **style | {"mfc": colour})
        if label:
            handles.append(Line2D([], [], label=label, **style))

    limit: dict[str, Any] = {"color": "black", "ls": "--", "lw": 1}
    limits = sorted({row["max_leakage"] for row in rows})
    if x == "max_leakage":
        panels[1].plot(limits, limits, **limit)
    else:
        for value in limits:
            panels[1].axhline(value, **limit)
    panels[0].set_ylabel("Secrecy throughput (bit per channel use)")
    panels[0].set_ylim(bottom=0)
    panels[1].set_ylabel("Leakage probability per transmitted block")
    shown = limits + [row["leakage_high"] or limits[0] for row in rows]
    if max(shown) > 5 * min(shown):
        panels[1].set_yscale("log")
        panels[1].set_ylim(min(shown) / 10, min(max(shown) * 2, 1.2))
    else:
        panels[1].set_ylim(0, 1.25 * max(shown))
    if coded:
        panels[2].set(ylabel="Eve's BER (dashed), Bob's BLER (dotted)", ylim=(0, 0.6))
    for axes in panels:
        axes.set_xlabel(_LABELS.get(x, (x,))[0])
        axes.grid(alpha=0.3)
    handles += [
        Line2D([], [], color="grey", label="predicted"),
        Line2D(
            [], [], color="grey", ls="", marker="o", mfc="none", label="simulated, 95% interval"
        ),
        Line2D([], [], label="limit δ", **limit),
    ]
    widest = max(len(str(handle.get_label())) for handle in handles)
    columns = max(1, min(5, 115 // (widest + 8)))
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)
    figure.suptitle(textwrap.fill(title, 100), parse_math=False)
    return figure


def _compare(
    axes: Axes, xs: list[float], curve: list[Row], name: str, style: dict[str, Any], joined: bool
) -> None:
    line: dict[str, Any] = {} if joined and len(xs) > 1 else {"ls": "", "marker": "_", "ms": 24}
    axes.plot(xs, _column(curve, f"{name}_predicted"), color=style["color"], lw=1.3, **line)
    mean, low, high = (_column(curve, name + end) for end in ("", "_low", "_high"))
    errors = [[abs(m - end) for m, end in zip(mean, ends, strict=True)] for ends in (low, high)]
    axes.errorbar(xs, mean, errors, ls="", capsize=3, lw=1, **style)


def _x_axis(axes: Axes, name: str, values: list[Any]) -> dict[Any, float]:
    """Set the scale, and return where each value goes."""
    if name not in _LABELS or math.inf in values:
        axes.set_xticks(
            range(len(values)), [f"{v:g}" if isinstance(v, float) else str(v) for v in values]
        )
        axes.set_xlim(-0.5, len(values) - 0.5)
        return {value: float(i) for i, value in enumerate(values)}
    if not name.endswith("_db") and values[-1] >= 16 * values[0]:
        axes.set_xscale("log")
    if len(values) <= (16 if name.endswith("_ant") else 7):
        axes.set_xticks(values, [f"{value:g}" for value in values])
        axes.set_xticks([], minor=True)
    return {value: value for value in values}


def _column(rows: list[Row], name: str) -> list[float]:
    return [math.nan if row[name] is None else row[name] for row in rows]


def _describe(name: str, value: Any) -> str:
    if name in _LABELS:
        return "noiseless Eve" if value == math.inf else _LABELS[name][1].format(value)
    return f"seed {value}" if name == "seed" else value
