"""Running a scenario into a folder, from wherever an earlier run stopped."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, cast

from ...common.checks import Array
from ...common.progress import progress_bar
from ...theory.reception import Blocks
from ..cluster import executors
from ..reports.plot_files import write_plots
from ..reports.rows import Row, finished_rows, to_csv
from ..scenario.channel_file import file_rows
from ..scenario.point import Point
from ..scenario.sweep import load_scenario
from ..store.batches import Tally
from ..store.folder import Folder
from .jobs import DesignJob, PieceJob


class Report(NamedTuple):
    """A finished campaign: its rows, the swept columns, and the devices that simulated it."""

    rows: list[Row]
    swept: list[str]
    devices: list[str]


def run_scenario(
    scenario: str | os.PathLike[str] | Mapping[str, object],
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
    return run(scenario, Path(out), workers, scheduler, progress).rows


def run(
    scenario: str | os.PathLike[str] | Mapping[str, object],
    out: Path,
    workers: int | None,
    scheduler: str | None,
    progress: bool,
) -> Report:
    """`run_scenario`, with all that the command line prints."""
    loaded, workers = load_scenario(scenario), executors.check_options(workers, scheduler)
    if not out.exists():  # a finished folder needs no Sionna, and a refusal leaves no folder
        executors.check_installed(workers, scheduler)
    with Folder.claim(out, loaded) as folder:
        tallies = folder.tallies()
        if not all(tally.finished for tally in tallies):
            _finish(folder, tallies, workers, scheduler, progress)
        rows = finished_rows(folder, tallies)
        folder.write("results.csv", to_csv(rows))
        write_plots(folder, rows)
    return Report(rows, list(loaded.swept()), sorted({d for t in tallies for d in t.devices}))


def _finish(
    folder: Folder, tallies: list[Tally], workers: int | None, scheduler: str | None, progress: bool
) -> None:
    """Make the missing designs, and simulate until every tally is finished."""
    executors.check_installed(workers, scheduler)
    with (
        executors.executor(workers, scheduler, progress) as execute,
        progress_bar("Simulating", sum(t.point.most_blocks for t in tallies), progress) as advance,
    ):
        _make_designs(folder, tallies, execute)
        folder.warn_of_refusals("kept as *.other-design, and simulated again")
        _simulate(folder, tallies, execute, advance)


def _make_designs(folder: Folder, tallies: list[Tally], execute: executors.Execute) -> None:
    points = {t.point.design_name: (i, t.point) for i, t in enumerate(tallies) if not t.finished}
    missing = {name: entry for name, entry in points.items() if not folder.design(entry[1])}
    jobs = (
        DesignJob(index, point, _file_rows(folder, point, range(point.calibration_blocks or 0)))
        for index, point in missing.values()
    )
    for job, design in execute(jobs):
        folder.store_design(cast(DesignJob, job).point, design)
    # Pieces that were there before their design have yet to be held against it.
    for index, tally in enumerate(tallies):
        if tally.count and tally.point.design_name in missing:
            folder.refused -= set(folder.path.glob(f"pieces/{index:05d}-*"))
            tallies[index] = folder.advance(index, Tally(tally.point))


def _simulate(
    folder: Folder, tallies: list[Tally], execute: executors.Execute, advance: Callable[[int], None]
) -> None:
    """A round does what the stop rules ask for so far; most scenarios need only one."""
    shown = [0] * len(tallies)
    begun_with = next((t.total.versions for t in tallies if t.total), None)

    def show(index: int, blocks: int) -> None:
        advance(blocks - shown[index])
        shown[index] = blocks

    while True:
        for index, tally in enumerate(tallies):
            done = tally.total.counts.num_blocks if tally.total else 0
            show(index, tally.point.most_blocks if tally.finished else done)
        if all(tally.finished for tally in tallies):
            return
        for job, piece in execute(_piece_jobs(folder, tallies)):
            index, number = cast(PieceJob, job).index, cast(PieceJob, job).number
            if begun_with not in (None, piece.versions):
                warnings.warn(
                    f"{folder.path} was begun with other package versions, {begun_with}; its "
                    "results will mix both, and differ from those of a fresh run",
                    stacklevel=5,
                )
                begun_with = None
            folder.store_piece(index, number, piece)
            show(index, shown[index] + piece.counts.num_blocks)
        for index, tally in enumerate(tallies):
            folder.advance(index, tally)


def _piece_jobs(folder: Folder, tallies: list[Tally]) -> Iterator[PieceJob]:
    for index, tally in enumerate(tallies):
        if tally.finished:
            continue
        point, design = tally.point, folder.design(tally.point)
        if design is None:
            raise OSError(f"the design of point {index} has gone from {folder.path}")
        for number in tally.wanted:
            if folder.piece(index, point, number) is None:
                rows, first = point.batch_rows(number), point.calibration_blocks or 0
                stored = _file_rows(folder, point, range(first + rows.start, first + rows.stop))
                yield PieceJob(index, point, stored, number, design)


def _file_rows(folder: Folder, point: Point, rows: range) -> Blocks[Array] | None:
    path = point.channel.path
    return file_rows(folder.scenario.locate(path), point, rows) if path and rows else None
