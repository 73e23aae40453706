"""Plots of results, as figures and as files. Importing this does not load Matplotlib."""

import os
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

from ...common.checks import InputError
from ..store.folder import Folder
from .rows import Row, finished_rows, load_results

if TYPE_CHECKING:
    from .plots import PaperFigure


def result_figures(
    results: str | os.PathLike[str] | Iterable[Row],
    *,
    x: str | None = None,
    title: str | None = None,
    size: str = "page",
) -> "list[PaperFigure]":
    """The plots of results as Matplotlib figures: one, unless the curves need several.

    Nothing is written, and Matplotlib's settings stay as they are. `savefig` embeds TrueType fonts.

    Args:
        results: A result folder, for its finished points, or any rows that `run_scenario` or
            `load_results` returned.
        x: The swept field for the x axis; by default the numeric one with the most values.
        title: In place of the scenario's; "" for none.
        size: "page" is 7 inches wide, and "column" 3.5 with the panels below each other.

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
        isinstance(r, dict) and isinstance(r.get("throughput"), Real) for r in rows
    ):
        raise InputError(
            f"results must hold finished rows, as `load_results` gives, got {rows!r:.80}"
        )
    # On the way through pandas, None becomes NaN.
    return figures([{k: v if v == v else None for k, v in r.items()} for r in rows], x, title, size)


def plot_results(
    folder: str | os.PathLike[str],
    *,
    x: str | None = None,
    title: str | None = None,
    size: str = "page",
) -> list[Path]:
    """Redraw the plots of a result folder from its finished points, and return their paths.

    Args:
        folder: A result folder.
        x, title, size: As for `result_figures`.

    >>> from finsec_sionna import campaign
    >>> link = dict(num_tx_ant=[2, 4], snr_bob_db=10, snr_eve_db=0, blocklength=200,
    ...             max_leakage=0.01)
    >>> rows = campaign.run_scenario({"link": link}, "sweep", progress=False)
    >>> [path.name for path in campaign.plot_results("sweep", size="column")]
    ['results.png', 'results.pdf']
    """
    opened = Folder.open(folder)
    with opened.locked():
        rows = finished_rows(opened, opened.tallies())
        if not rows:
            raise InputError(f"{folder} has no finished point yet; run its scenario again")
        return write_plots(opened, result_figures(rows, x=x, title=title, size=size))


def write_plots(folder: Folder, figures: "list[PaperFigure]") -> list[Path]:
    paths = []
    for page, figure in enumerate(figures, 1):
        for kind in ("png", "pdf"):
            name = f"results.{kind}" if page == 1 else f"results-{page}.{kind}"
            folder.write(name, figure.to_bytes(kind))
            paths.append(folder.path / name)
    return paths
