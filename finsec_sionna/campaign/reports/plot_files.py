"""The plots of a result folder. Importing this does not load Matplotlib."""

import os
from pathlib import Path

from ...common.checks import InputError
from ..store.folder import Folder
from .rows import Row, finished_rows


def plot_results(folder: str | os.PathLike[str]) -> list[Path]:
    """Redraw the plots of a result folder from its finished points, and return their paths."""
    opened = Folder.open(folder)
    with opened.locked():
        rows = finished_rows(opened, opened.tallies())
        opened.warn_of_refusals("and their points left out")
        if not rows:
            raise InputError(f"{folder} has no finished point yet; run its scenario again")
        return write_plots(opened, rows)


def write_plots(folder: Folder, rows: list[Row]) -> list[Path]:
    from .plots import render  # Matplotlib takes half a second to load

    files = dict(render(folder.scenario, rows))
    for name, data in files.items():
        folder.write(name, data)
    return [folder.path / name for name in files]
