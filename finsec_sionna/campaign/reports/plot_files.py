"""Plots of results, as figures and as files. Importing this does not load Matplotlib."""

import os
from collections.abc import Iterable, Sequence
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

from ...common.checks import InputError
from ..store.folder import Folder
from .labels import FIELDS
from .rows import Row, load_results, restored, rows_so_far

if TYPE_CHECKING:
    from .plots import PaperFigure


def result_figures(
    results: str | os.PathLike[str] | Iterable[Row],
    *,
    x: str | None = None,
    title: str | None = None,
    size: str = "page",
    y: str | Sequence[str] | None = None,
    bare: bool = False,
) -> "list[PaperFigure]":
    """The plots of results as Matplotlib figures: one, unless the curves need several.

    Nothing is written, and Matplotlib's settings stay as they are. `savefig` embeds TrueType fonts.

    Args:
        results: A result folder, for its finished points, or any rows that `run_scenario` or
            `load_results` returned, also of several runs or by way of pandas.
        x: The swept field for the x axis; by default the numeric one with the most values.
        title: In place of the scenario's; "" for none.
        size: "page" is 7 inches wide, and "column" 3.5 with the panels below each other.
        y: One or more measured columns, such as "loss" or "bler_bob", each for a panel. By default
            the throughput, the leakage and any error rates; for a fixed message, the loss first.
        bare: Whether to leave out the heading and the caption, for a paper that has its own.

    >>> from finsec_sionna import campaign
    >>> link = dict(num_tx_ant=[2, 4], snr_bob_db=10, snr_eve_db=0, blocklength=200,
    ...             max_leakage=0.01)
    >>> rows = campaign.run_scenario({"link": link}, "sweep", progress=False)
    >>> (figure,) = campaign.result_figures(rows, title="")
    >>> figure.axes[0].set_ylim(0, 4)  # the throughput panel
    (0.0, 4.0)
    >>> figure.savefig("antennas.pdf")
    """
    from .plots import figures  # Matplotlib takes half a second to load

    if isinstance(results, str | os.PathLike):
        results = load_results(results, partial=True)
    rows = list(results)
    if not rows or not all(
        isinstance(r, dict) and isinstance(r.get("throughput"), Real) and "promise" in r
        for r in rows
    ):
        raise InputError(
            f"results must hold finished rows, as `load_results` gives, got {rows!r:.80}"
        )
    unset = dict.fromkeys([*FIELDS, "title", *(name for row in rows for name in row)])
    return figures(_with_runs(restored(unset | row for row in rows)), x, y, title, size, bare)


def _with_runs(rows: list[Row]) -> list[Row]:
    """Where rows have the same settings and other results, a column "run" tells them apart."""
    results: dict[tuple[object, ...], dict[str, int]] = {}
    for row in rows:
        seen = results.setdefault(tuple(row[name] for name in FIELDS), {})
        row["run"] = str(seen.setdefault(f"{row['throughput']:.10g}", len(seen) + 1))
    return rows


def plot_results(
    folder: str | os.PathLike[str],
    *,
    x: str | None = None,
    title: str | None = None,
    size: str = "page",
    y: str | Sequence[str] | None = None,
    bare: bool = False,
) -> list[Path]:
    """Redraw the plots of a result folder from its finished points, and return their paths.

    Args:
        folder: A result folder.
        x, title, size, y, bare: As for `result_figures`.

    >>> from finsec_sionna import campaign
    >>> link = dict(num_tx_ant=[2, 4], snr_bob_db=10, snr_eve_db=0, blocklength=200,
    ...             max_leakage=0.01)
    >>> rows = campaign.run_scenario({"link": link}, "sweep", progress=False)
    >>> [path.name for path in campaign.plot_results("sweep", size="column")]
    ['results.png', 'results.pdf']
    """
    opened = Folder.open(folder)
    with opened.locked():
        drawn = result_figures(rows_so_far(opened), x=x, title=title, size=size, y=y, bare=bare)
        return write_plots(opened, drawn)


def write_plots(folder: Folder, figures: "list[PaperFigure]") -> list[Path]:
    paths = []
    for page, figure in enumerate(figures, 1):
        for kind in ("png", "pdf"):
            name = f"results.{kind}" if page == 1 else f"results-{page}.{kind}"
            folder.write(name, figure.to_bytes(kind))
            paths.append(folder.path / name)
    return paths
