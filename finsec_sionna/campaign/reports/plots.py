"""Figures whose axes, colours and dashes follow what was swept."""

import io
import itertools
import math
import textwrap
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter
from matplotlib.transforms import offset_copy

from ...common import checks as check
from ...common.checks import Array
from ..scenario.keys import check_title
from . import labels
from .rows import Row

Style = dict[Any, Any]
_MAX_PAGES = 20
_INCHES = {"page": 7.0, "column": 3.5}
# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_MARKERS, _DASHES = "os^Dv<>P", ("-", "--", ":", "-.")
_LIMIT: Style = {"color": "0.75", "lw": 2.5, "zorder": 1}
_FILLS: dict[str, Style] = {
    "Filled": {},
    "Half filled": {"fillstyle": "left", "mfcalt": "white"},
    "Grey": {"mfc": "0.7"},
    "Hollow": {"mfc": "white"},
}
_RATES = ("throughput", "secret_bits_per_second")  # which are drawn on a linear axis
_DIGIT_WIDTH = 0.035  # as a share of a narrow panel's range
_LEAST_SHOWN = 1e-12  # on a logarithmic one
# Type 42 is TrueType; publishers refuse Type 3. With usetex, a title would run as LaTeX.
_SAVING: Style = {"pdf.fonttype": 42, "ps.fonttype": 42, "text.usetex": False}
_DRAWING: Style = {"font.size": 8, "lines.linewidth": 1, "lines.markersize": 4}


class PaperFigure(Figure):
    """Embeds its fonts wherever it is saved, and shows in a notebook without pyplot."""

    def savefig(self, *args: Any, **options: Any) -> None:
        with matplotlib.rc_context(_SAVING):
            super().savefig(*args, **options)

    def to_bytes(self, kind: str = "png") -> bytes:
        data = io.BytesIO()
        with matplotlib.style.context("default"):
            self.savefig(data, format=kind, dpi=200)
        return data.getvalue()

    _repr_png_ = to_bytes


def figures(
    rows: list[Row], x: str | None, y: object, title: str | None, size: str, bare: bool
) -> list[PaperFigure]:
    """The figures of these rows, each with up to eight colours and four kinds of dashes."""
    width = _INCHES[check.choice("size", size, _INCHES)]
    title = (rows[0]["title"] or "") if title is None else check_title(title)
    swept, bare = labels.swept_fields(rows), check.flag("bare", bare)
    ys = None if y is None else labels.chosen_columns("y", y, rows, labels.measured_columns(rows))
    # A field that some rows have no use for can only tell curves apart.
    usable = [name for name in swept if all(row[name] is not None for row in rows)] or ["scheme"]
    if x is None:
        numeric = [name for name in labels.NUMERIC if name in usable]
        x = max(numeric or usable, key=lambda name: len(labels.values_of(rows, name)))
    x = check.choice("x", "max_blocks" if x == "num_blocks" else x, usable)
    others = [name for name in swept if name != x]
    pages: dict[tuple[int, int], list[Row]] = {}
    for row, (colour, dash) in zip(rows, _curve_numbers(rows, others), strict=True):
        pages.setdefault((colour // len(_COLOURS), dash // len(_DASHES)), []).append(row)
    drawn = []
    for number, page in enumerate(itertools.islice(pages.values(), _MAX_PAGES), 1):
        note = f" (page {number} of {len(pages)})" if len(pages) > 1 else ""
        if len(pages) > _MAX_PAGES:
            note += f"; only {_MAX_PAGES} pages are drawn, and results.csv has every point"
        heading = None if bare else (title + note).strip()
        with matplotlib.style.context(["default", _DRAWING]):
            drawn.append(_figure(page, x, ys or labels.main_columns(page), others, heading, width))
    return drawn


def _curve_numbers(rows: list[Row], fields: list[str]) -> list[tuple[int, int]]:
    """Each row's colour, by the first field, and its dashes and marker, by all the others."""
    colours: dict[str, int] = {}
    dashes: dict[str, int] = {}
    return [
        (
            colours.setdefault(labels.describe(row, fields[:1]), len(colours)),
            dashes.setdefault(labels.describe(row, fields[1:]), len(dashes)),
        )
        for row in rows
    ]


def _figure(
    rows: list[Row], x: str, names: list[str], fields: list[str], title: str | None, width: float
) -> PaperFigure:
    """A panel for each of the `names`. Without a `title` it has no heading and no caption."""
    across = 1 if width < 5 else 3 if len(names) == 3 else min(len(names), 2)
    down = math.ceil(len(names) / across)
    figure = PaperFigure(figsize=(width, 5), layout="constrained")
    body = figure.add_subfigure(figure.add_gridspec()[0])  # for a second, smaller title
    panels = list(np.ravel(body.subplots(down, across, sharex=True)))
    if len(panels) > len(names):
        panels.pop().remove()
    xs = _x_axis(panels, x, rows)
    styles, entries = _styles(rows, fields)
    for axes, name in zip(panels, names, strict=True):
        _y_axis(axes, name, x, rows)
        is_predicted = "_predicted" in name
        line = name if is_predicted else f"{name}_predicted"
        _draw_predicted(axes, xs, rows, styles, line, joined=x in labels.NUMERIC)
        if not is_predicted:
            _draw_simulated(axes, xs, rows, styles, name)
    for axes in panels[-across:]:
        axes.set_xlabel(labels.NUMERIC[x][0] if x in labels.NUMERIC else x)
        axes.xaxis.set_tick_params(labelbottom=True)
    entries |= {"leakage limit δ": _LIMIT} if "leakage" in names else {}
    texts: list[Artist] = []
    if title is not None:
        texts = [
            figure.suptitle(textwrap.fill(title, int(12 * width)), size=9, parse_math=False),
            body.suptitle(labels.fixed_settings(rows, int(17 * width)), size=7, parse_math=False),
        ]
    if entries or texts:
        texts.append(_legend(figure, entries, _caption(rows) if texts else []))
    text_height = sum(text.get_window_extent().height for text in texts) / figure.dpi
    figure.set_figheight(text_height + 0.6 + (1.8 * down if len(names) > 1 else 0.5 * width))
    return figure


def _styles(rows: list[Row], fields: list[str]) -> tuple[list[Style], dict[str, Style]]:
    """The style of each row's curve, and those that the legend shows."""
    styles, colours, dashes = [], {}, {}
    for row, (colour, dash) in zip(rows, _curve_numbers(rows, fields), strict=True):
        marker = _MARKERS[dash if fields[1:] else colour]
        styles.append({"color": _COLOURS[colour], "ls": _DASHES[dash], "marker": marker})
        sample = styles[-1] | _FILLS[_fill(row["promise"])]
        if fields[1:]:
            colours[labels.describe(row, fields[:1])] = {"color": _COLOURS[colour], "lw": 3}
            dashes[labels.describe(row, fields[1:])] = sample | {"color": "black"}
        elif fields:
            colours[labels.describe(row, fields)] = sample
    return styles, colours | dashes


def _caption(rows: list[Row]) -> list[str]:
    notes = ["Lines: predicted. Markers: simulated. Bars and shading: 95% intervals."]
    for promise in labels.values_of(rows, "promise"):
        notes.append(f"{_fill(promise)}: {labels.promise_text(promise)}.")
    if all(map(labels.is_searched, labels.values_of(rows, "promise"))):
        notes.append("A search is no proof, and a single block can leak far more than the mean.")
    else:
        notes.append("A single draw or place of Eve can leak far more than the mean.")
    return notes


def _legend(figure: Figure, entries: dict[str, Style], notes: list[str]) -> Legend:
    room = int(20 * figure.get_figwidth())  # in characters
    legend = figure.legend(
        [Line2D([], [], **style) for style in entries.values()],
        [textwrap.fill(label, room - 20) for label in entries],
        loc="outside lower center",
        ncols=max(1, room // (max(map(len, entries), default=0) + 9)),
        frameon=False,
        fontsize=7,
        handlelength=3,
        title="\n".join(textwrap.fill(note, room) for note in notes),
        title_fontsize=6.5,
    )
    for text in [*legend.get_texts(), legend.get_title()]:
        text.set_parse_math(False)
    return legend


def _fill(promise: str) -> str:
    if promise.startswith("mean"):
        return "Grey" if promise.endswith("only") else "Half filled"
    return "Filled" if promise == "every block" else "Hollow"


def _draw_predicted(
    axes: Axes, xs: Array, rows: list[Row], styles: list[Style], name: str, joined: bool
) -> None:
    mean, low, high = _estimates(rows, name)
    for style, curve in _grouped(styles, xs):
        if joined and np.isfinite(mean[curve]).sum() > 1:
            axes.plot(xs[curve], mean[curve], color=style["color"], ls=style["ls"])
            axes.fill_between(xs[curve], low[curve], high[curve], fc=style["color"], alpha=0.2)
        else:
            axes.plot(xs[curve], mean[curve], "_", color=style["color"], ms=20)
            axes.vlines(xs[curve], low[curve], high[curve], style["color"], lw=20, alpha=0.2)


def _draw_simulated(axes: Axes, xs: Array, rows: list[Row], styles: list[Style], name: str) -> None:
    mean, low, high = _estimates(rows, name)
    marks = [
        style | _FILLS[_fill(row["promise"])] | {"ls": "", "shift": shift}
        for row, style, shift in zip(rows, styles, _shifts(axes, xs, low, high), strict=True)
    ]
    for style, alike in _grouped(marks, xs):
        moved = offset_copy(axes.transData, axes.figure.figure, style.pop("shift"), units="points")
        bars = [(mean - low)[alike], (high - mean)[alike]]
        axes.errorbar(xs[alike], mean[alike], bars, transform=moved, **style)


def _grouped(styles: list[Style], xs: Array) -> list[tuple[Style, list[int]]]:
    """Each distinct style, with its rows from left to right."""
    groups: dict[tuple[Any, ...], list[int]] = {}
    for index in np.argsort(xs, kind="stable"):
        groups.setdefault(tuple(styles[index].items()), []).append(index)
    return [(dict(style), indices) for style, indices in groups.items()]


def _shifts(axes: Axes, xs: Array, low: Array, high: Array) -> Array:
    """The points by which to move markers sideways where they or their bars would overlap."""
    to_panel = axes.transScale + axes.transLimits
    bottom, top = (to_panel.transform(np.c_[xs, end])[:, 1] for end in (low, high))
    crowds: list[list[int]] = []
    for i in np.lexsort((bottom, xs)):
        # A marker takes about 4% of a panel's height.
        if crowds and xs[i] == xs[crowds[-1][0]] and bottom[i] < top[crowds[-1]].max() + 0.04:
            crowds[-1].append(i)
        else:
            crowds.append([i])
    # No marker may seem to belong to the next value of x.
    gaps = np.diff(to_panel.transform(np.c_[np.unique(xs), np.ones_like(np.unique(xs))])[:, 0])
    room = 0.2 * gaps.min(initial=1) * axes.bbox.width * 72 / axes.figure.dpi
    shifts = np.zeros(len(xs))
    for crowd in crowds:
        half = min(2.5 * (len(crowd) - 1), 12, room)
        shifts[sorted(crowd)] = np.linspace(-half, half, len(crowd))
    return shifts


def _x_axis(panels: list[Axes], name: str, rows: list[Row]) -> Array:
    """Set the scale and the range, and return where each row goes."""
    axes, values = panels[0], sorted(labels.values_of(rows, name))
    if name not in labels.NUMERIC or math.inf in values:
        ticks = [textwrap.fill(labels.value_text(value), 12) for value in values]
        for panel in panels:  # which share the texts of their ticks, but not how those are read
            panel.set_xticks(range(len(values)), ticks, parse_math=False)
        axes.set_xlim(-0.5, len(values) - 0.5)
        return np.array([values.index(row[name]) for row in rows], float)
    xs = np.array([row[name] for row in rows]) / labels.UNITS.get(name, 1)
    if not name.endswith(("_db", "_deg")) and values[-1] >= 16 * values[0] > 0:
        axes.set_xscale("log")
    if len(values) <= (12 if name.endswith("_ant") else 7):
        axes.set_xticks(np.unique(xs), _tick_labels(axes, np.unique(xs)))
        axes.set_xticks([], minor=True)
    axes.update_datalim(np.c_[xs, xs], updatey=False)
    axes.margins(x=0.08)
    return xs


def _tick_labels(axes: Axes, values: Array) -> list[str]:
    """A label that would run into the one before it is left out."""
    places = axes.xaxis.get_transform().transform(values)
    texts, free_from = [], -math.inf
    for value, place in zip(values, places, strict=True):
        text = f"{value:g}"
        half = _DIGIT_WIDTH * (len(text) + 0.5) * np.ptp(places) / 2
        texts.append(text if place - half >= free_from else "")
        free_from = place + half if texts[-1] else free_from
    return texts


def _y_axis(axes: Axes, name: str, x: str, rows: list[Row]) -> None:
    limits = sorted(labels.values_of(rows, "max_leakage")) if name == "leakage" else []
    if x == "max_leakage":
        axes.plot(limits, limits, **_LIMIT)
    else:
        for limit in limits:
            axes.axhline(limit, **_LIMIT)
    means, _, highs = np.hstack([_estimates(rows, name), _estimates(rows, f"{name}_predicted")])
    tops = [*limits, *highs]
    if name != "leakage":  # whose limit sets the scale
        tops += [*means[means > highs / 10]]  # the others are too rare to have been measured
    tops = [max(top, _LEAST_SHOWN) for top in tops if top > 0] or [1]
    if not name.startswith(_RATES) and max(tops) > 5 * min(tops):
        axes.set(yscale="log", ylim=(min(tops) / (10 if limits else 3), max(tops) * 3))
    else:
        axes.set_ylim(-0.04 * max(tops), 1.1 * max(tops))
    if name == "secret_bits_per_second":
        axes.yaxis.set_major_formatter(EngFormatter())
    axes.set_ylabel(labels.MEASURED.get(name, name), parse_math=False)
    axes.grid(alpha=0.3)


def _estimates(rows: list[Row], name: str) -> tuple[Array, Array, Array]:
    """Values, NaN where missing, and the ends of their intervals, or else the values again."""
    columns = [[row.get(name + end) for row in rows] for end in ("", "_low", "_high")]
    values = np.array(columns, float)
    mean, low, high = np.where(np.isfinite(values), values, np.nan)
    return mean, np.fmin(low, mean), np.fmax(high, mean)
