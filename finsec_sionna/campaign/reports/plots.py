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
from matplotlib.typing import FillStyleType

from ..scenario.sweep import Scenario
from .rows import Row

# Okabe and Ito's colours, which stay apart for colour-blind readers; markers repeat the difference.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_MARKERS = "osD^v<>P"
_MAX_PAGES = 20
_LIMIT: dict[str, Any] = {"color": "black", "ls": "--", "lw": 1}
# Axis label and legend entry of each numeric field, in order of preference for the x axis.
_LABELS = {
    "snr_bob_db": ("Bob's mean SNR (dB)", "Bob {:g} dB"),
    "snr_eve_db": ("Eve's mean SNR (dB)", "Eve {:g} dB"),
    "blocklength": ("Blocklength n (symbols)", "n = {}"),
    "num_tx_ant": ("Alice's antennas M", "M = {}"),
    "num_eve_ant": ("Eve's antennas", "Eve's antennas = {}"),
    "num_eves": ("Eves K", "K = {}"),
    "correlation": ("Correlation of neighbouring antennas", "correlation {:g}"),
    "csi_error": ("Variance of Alice's estimation error", "CSI error {:g}"),
    "k_factor_db": ("Rician K-factor (dB)", "K-factor {:g} dB"),
    "eve_angle_deg": ("Eve's angle (degrees)", "Eve at {:g}°"),
    "bob_angle_deg": ("Bob's angle (degrees)", "Bob at {:g}°"),
    "delay_spread": ("Delay spread (s)", "delay spread {:g} s"),
    "num_subcarriers": ("Subcarriers", "{} subcarriers"),
    "subcarrier_spacing": ("Subcarrier spacing (Hz)", "spacing {:g} Hz"),
    "carrier_frequency": ("Carrier frequency (Hz)", "carrier {:g} Hz"),
    "max_leakage": ("Leakage limit δ", "δ = {:g}"),
    "max_error": ("Error limit", "error ≤ {:g}"),
    "max_blocks": ("Blocks", "{:,} blocks"),
    "relative_precision": ("Relative precision", "precision {:g}"),
    "calibration_blocks": ("Calibration draws", "{:,} draws"),
    "confidence": ("Confidence", "confidence {:g}"),
    "num_iter": ("LDPC iterations", "{} iterations"),
}
_NAMED = {
    "seed": "seed {}",
    "design": "{} design",
    "sampling": "{} sampling",
    "decode_eve": "decode_eve {}",
    "path": "file {}",
}
# How a marker is filled, by the first word of its row's promise.
_FILLS: dict[str, FillStyleType] = {"every": "none", "mean": "full", "none": "left"}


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
    # A field that some rows have no use for can only tell curves apart.
    usable = [name for name in swept if all(row[name] is not None for row in rows)]
    numeric = [name for name in _LABELS if name in usable]
    x = max(numeric, key=lambda name: len(swept[name])) if numeric else next(iter(usable), "scheme")
    curves: dict[str, list[Row]] = {}
    for row in rows:
        others = (name for name in swept if name != x and row[name] is not None)
        label = ", ".join(_describe(name, row[name]) for name in others)
        curves.setdefault(label, []).append(row)
    pages, items = math.ceil(len(curves) / len(_COLOURS)), iter(curves.items())
    for page in range(min(pages, _MAX_PAGES)):
        note = f" (page {page + 1} of {pages})" if pages > 1 else ""
        if pages > _MAX_PAGES:
            note += f"; only {_MAX_PAGES} pages are drawn, and results.csv has every point"
        yield _figure(scenario.title + note, x, dict(itertools.islice(items, len(_COLOURS))))


def _figure(title: str, x: str, curves: dict[str, list[Row]]) -> Figure:
    rows = list(itertools.chain(*curves.values()))
    # With the ideal code on a known channel, Bob's error holds no surprise.
    errors = any(row["code"] != "ideal" or row["csi_error"] or row["path"] for row in rows)
    figure = Figure(figsize=(14 if errors else 10, 5.2), layout="constrained")
    panels = figure.subplots(1, 3 if errors else 2, sharex=True)
    place = _x_axis(panels[0], x, sorted({row[x] for row in rows}))
    handles = []
    for (label, curve), colour, marker in zip(curves.items(), _COLOURS, _MARKERS, strict=False):
        curve = sorted(curve, key=lambda row: place[row[x]])
        xs = [place[row[x]] for row in curve]
        style: dict[str, Any] = {"color": colour, "marker": marker, "ms": 6}
        for axes, name in zip(panels, ("throughput", "leakage", "bler_bob"), strict=False):
            _compare(axes, xs, curve, name, style, joined=x in _LABELS)
        if errors:
            panels[2].plot(xs, _column(curve, "ber_eve"), color=colour, ls=":", marker="x")
        if label:
            handles.append(Line2D([], [], label=label, fillstyle=_fill(curve[-1]), **style))

    _leakage_axis(panels[1], x, rows)
    panels[0].set_ylabel("Secrecy throughput (bit per channel use)")
    panels[0].set_ylim(0, 1.05 * panels[0].get_ylim()[1])
    if errors:
        eve = any(row["ber_eve"] is not None for row in rows)
        panels[2].set_ylabel("Bob's block error rate" + ", Eve's bit error rate (×)" * eve)
        panels[2].set_ylim(bottom=0)
    for axes in panels:
        axes.set_xlabel(_LABELS.get(x, (x,))[0])
        axes.grid(alpha=0.3)
    _legend(figure, handles, rows)
    figure.suptitle(textwrap.fill(title, 100), parse_math=False)
    return figure


def _leakage_axis(axes: Axes, x: str, rows: list[Row]) -> None:
    limits = sorted({row["max_leakage"] for row in rows})
    if x == "max_leakage":
        axes.plot(limits, limits, **_LIMIT)
    else:
        for value in limits:
            axes.axhline(value, **_LIMIT)
    axes.set_ylabel("Leakage per transmitted block")
    shown = limits + [row["leakage_high"] or limits[0] for row in rows]
    if max(shown) > 5 * min(shown):
        axes.set_yscale("log")
        axes.set_ylim(min(shown) / 10, min(max(shown) * 2, 1.2))
    else:
        axes.set_ylim(0, 1.25 * max(shown))


def _legend(figure: Figure, curves: list[Line2D], rows: list[Row]) -> None:
    grey: dict[str, Any] = {"color": "grey", "ls": "", "marker": "o"}
    promises = {row["promise"]: _fill(row) for row in rows}
    handles = [
        *curves,
        Line2D([], [], color="grey", label="predicted by the design"),
        Line2D([], [], label="limit δ", **_LIMIT),
        *(
            Line2D([], [], label=f"simulated; promise: {promise}", fillstyle=fill, **grey)
            for promise, fill in promises.items()
        ),
    ]
    widest = max(len(str(handle.get_label())) for handle in handles)
    legend = figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=max(1, min(5, int(13 * figure.get_figwidth()) // (widest + 8))),
        frameon=False,
        title="Bars are 95% intervals",
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def _fill(row: Row) -> FillStyleType:
    return _FILLS[row["promise"].split()[0]]


def _compare(
    axes: Axes, xs: list[float], curve: list[Row], name: str, style: dict[str, Any], joined: bool
) -> None:
    if f"{name}_predicted" in curve[0]:
        line: dict[str, Any] = {} if joined and len(xs) > 1 else {"ls": "", "marker": "_", "ms": 24}
        axes.plot(xs, _column(curve, f"{name}_predicted"), color=style["color"], lw=1.3, **line)
    for fill in dict.fromkeys(map(_fill, curve)):
        places = [x for x, row in zip(xs, curve, strict=True) if _fill(row) == fill]
        rows = [row for row in curve if _fill(row) == fill]
        mean, low, high = (_column(rows, name + end) for end in ("", "_low", "_high"))
        errors = [[abs(m - end) for m, end in zip(mean, ends, strict=True)] for ends in (low, high)]
        axes.errorbar(places, mean, errors, ls="", capsize=3, lw=1, fillstyle=fill, **style)


def _x_axis(axes: Axes, name: str, values: list[Any]) -> dict[Any, float]:
    """Set the scale, and return where each value goes."""
    if name not in _LABELS or math.inf in values:
        labels = [f"{v:g}" if isinstance(v, float) else str(v) for v in values]
        axes.set_xticks(range(len(values)), labels, parse_math=False)
        axes.set_xlim(-0.5, len(values) - 0.5)
        return {value: float(i) for i, value in enumerate(values)}
    if not name.endswith(("_db", "_deg")) and values[-1] >= 16 * values[0] > 0:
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
    return _NAMED.get(name, "{}").format(value)
