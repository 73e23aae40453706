"""Running a scenario into a folder, from wherever an earlier run stopped."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._checks import InputError
from .._progress import progress_bar
from . import executors
from .folder import Folder, versions
from .pieces import Task
from .results import Row, load_results, to_csv
from .scenario import load_scenario


def run_scenario(
    scenario: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> list[Row]:
    """Simulate a scenario, write `results.csv` and plots to `out`, and return the rows.

    Calling it again goes on where it stopped. The results do not depend on `workers`, on
    `scheduler` or on interruptions.

    Args:
        scenario: A TOML file, or a mapping with its tables.
        out: A new folder, or the one that this scenario began in.
        workers: Start a local Dask cluster with this many processes.
        scheduler: Join the Dask cluster at this address.
        progress: Whether to show progress on standard error.
    """
    loaded, workers = load_scenario(scenario), executors.check_options(workers, scheduler)
    if not Path(out).exists():  # a finished folder needs no Sionna, and a refusal leaves no folder
        executors.check_installed(workers, scheduler)
    with Folder.claim(Path(out), loaded) as folder:
        _simulate(folder, workers, scheduler, progress)
        rows = load_results(out)
        folder.write("results.csv", to_csv(rows))
        _draw(folder, rows)
    return rows


def plot_results(folder: str | os.PathLike[str]) -> list[Path]:
    """Redraw the plots of a result folder from its finished points, and return their paths."""
    opened = Folder.open(folder)
    with opened.locked():
        rows = load_results(folder, partial=True)
        if not rows:
            raise InputError(f"{folder} has no finished point yet; run its scenario again")
        return _draw(opened, rows)


def _draw(folder: Folder, rows: list[Row]) -> list[Path]:
    from .plots import render  # Matplotlib takes half a second to load

    files = dict(render(folder.scenario, rows))
    for name, data in files.items():
        folder.write(name, data)
    return [folder.path / name for name in files]


def _simulate(folder: Folder, workers: int | None, scheduler: str | None, progress: bool) -> None:
    points = list(folder.scenario.points())
    tallies = {i: folder.tally(i, point) for i, point in enumerate(points)}
    if all(t.finished for t in tallies.values()):
        return
    executors.check_installed(workers, scheduler)
    stored = next((t.total.versions for t in tallies.values() if t.total), None)
    if scheduler is None and stored not in (None, versions()):
        warnings.warn(
            f"{folder.path} was begun with other package versions, {stored}; its results will mix "
            "both, and differ from those of a fresh run",
            stacklevel=3,
        )
    with (
        executors.executor(workers, scheduler, progress) as execute,
        progress_bar("Simulating", sum(p.num_blocks for p in points), progress) as advance,
    ):
        shown = dict.fromkeys(tallies, 0)

        def show(index: int, blocks: int) -> None:
            advance(blocks - shown[index])
            shown[index] = blocks

        # A round does what the stop rules ask for so far; most scenarios need only one.
        while tallies:
            for index, t in tallies.items():
                done = t.total.counts.num_blocks if t.total else 0
                show(index, points[index].num_blocks if t.finished else done)
            tasks = (
                Task(index, number, points[index])
                for index, t in tallies.items()
                for number in t.wanted
                if folder.piece(index, number) is None
            )
            for task, piece in execute(tasks):
                folder.store(task, piece)
                show(task.index, shown[task.index] + task.num_blocks)
            tallies = {i: folder.tally(i, points[i]) for i, t in tallies.items() if not t.finished}
