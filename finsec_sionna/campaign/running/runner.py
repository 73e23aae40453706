"""Running a scenario into a folder, with whatever of it earlier runs have left there."""

import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from ...backend.devices import visible_gpus
from ...channels.grids.timing import unused_movement
from ...channels.named.files import FileRows
from ...common.progress import progress_bar, say
from ..cluster import executors
from ..reports.plot_files import result_figures, write_plots
from ..reports.rows import Row, finished_rows, to_csv
from ..scenario.channel_file import file_rows
from ..scenario.point import Point
from ..scenario.sweep import ScenarioSource, load_scenario
from ..store.batches import Batch, Tally
from ..store.folder import Folder
from .jobs import BatchJob, DesignJob

_SLOW_BLOCKS = 1000  # for Sionna's LDPC decoder


def run_scenario(
    scenario: ScenarioSource,
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> list[Row]:
    """Simulate a scenario, write `results.csv` and plots to `out`, and return the rows.

    Whatever `out` holds from an interrupted run or another scenario is used where it applies. The
    results do not depend on that, on `workers` or on `scheduler`.

    Args:
        scenario: A TOML file, a mapping with its tables, or a `WiretapLink`. A link may also
            stand for the table "link".
        out: A new folder, or a result folder. With `None`, nothing is kept on disk.
        workers: Start a local Dask cluster with this many processes. In a script, call it under
            `if __name__ == "__main__":` then.
        scheduler: Join the Dask cluster at this address.
        progress: Whether to show progress on standard error.

    >>> import finsec_sionna as fs
    >>> link = fs.WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=200,
    ...                       max_leakage=0.01)
    >>> round(run_scenario(link, progress=False)[0]["throughput"], 1)
    2.6
    """
    with_plots = out is not None
    with tempfile.TemporaryDirectory() if out is None else nullcontext(out) as path:
        rows, notes = run(scenario, Path(path), workers, scheduler, progress, with_plots)
    if progress:
        say("\n".join(notes))
    return rows


def run(
    scenario: ScenarioSource,
    out: Path,
    workers: int | None,
    scheduler: str | None,
    progress: bool,
    with_plots: bool = True,
) -> tuple[list[Row], list[str]]:
    """The rows of `run_scenario`, and sentences on how they were come by."""
    loaded, workers = load_scenario(scenario), executors.check_options(workers, scheduler)
    if not out.exists():  # a finished folder needs no Sionna, and a refusal leaves no folder
        executors.check_installed(workers, scheduler)
    _warn_of_line_of_sight(loaded.values)
    if any(loaded.values["speed"]) and not any(
        loaded.values["csi_delay"] + loaded.values["num_ofdm_symbols"]
    ):
        warnings.warn(unused_movement("the channel", "num_ofdm_symbols"), stacklevel=1)
    with Folder.claim(out, loaded) as folder:
        tallies, new_designs, new_batches = folder.tallies(), 0, 0
        if not all(tally.finished for tally in tallies):
            executors.check_installed(workers, scheduler)
            if progress and not scheduler:
                _advise_on_the_decoder(tallies)
            total = sum(tally.point.most_blocks for tally in tallies)
            with (
                executors.executor(workers, scheduler, progress) as execute,
                progress_bar("Simulating", total, progress) as advance,
            ):
                new_designs = _make_designs(folder, tallies, execute)
                new_batches = _simulate(folder, tallies, execute, advance)
        if new_batches and len(versions := {v for t in tallies for v in t.versions}) > 1:
            warnings.warn(
                f"{out} was begun with other package versions, so its results mix these, and may "
                f"differ from those of a fresh run: {'; '.join(sorted(versions))}",
                stacklevel=3,
            )
        rows = finished_rows(folder, tallies)
        earlier = folder.store_table(to_csv(rows))
        if with_plots:
            write_plots(folder, result_figures(rows))
    designs = len({tally.point.design_name for tally in tallies})
    batches = sum(tally.count for tally in tallies)
    devices = ", ".join(sorted({device for tally in tallies for device in tally.devices}))
    notes = loaded.notes + ([f"Simulated on {devices}."] if devices else [])
    if new_designs < designs or new_batches < batches:
        notes.append(
            f"Reused {designs - new_designs} of {designs} designs and {batches - new_batches} of "
            f"{batches} batches; simulated {new_batches or 'none'} anew."
        )
    notes += [f"The earlier table is kept as {earlier}"] if earlier else []
    return rows, notes


def _warn_of_line_of_sight(values: dict[str, list[Any]]) -> None:
    if {"tdl-d", "tdl-e"} & set(values["model"]) and max(values["num_tx_ant"]) > 1:
        warnings.warn(
            "the line of sight of TDL-D and TDL-E has the same phase at all antennas, so those are "
            "correlated by about 0.9, and Eve stands in Bob's beam; to put her at another angle, "
            "use model = 'rician'",
            stacklevel=1,
        )


def _advise_on_the_decoder(tallies: list[Tally]) -> None:
    points = (tally.point for tally in tallies if not tally.finished)
    blocks = sum(point.most_blocks for point in points if point.decoder == "sionna")
    if blocks >= _SLOW_BLOCKS and not visible_gpus():
        say('On a CPU, decoder = "layered" in [simulation] decodes LDPC codes many times as fast.')


def _make_designs(folder: Folder, tallies: list[Tally], execute: executors.Execute) -> int:
    """Make those that are missing, and return how many."""
    points = {t.point.design_name: (i, t.point) for i, t in enumerate(tallies) if not t.finished}
    missing = [(index, point) for index, point in points.values() if not folder.design(point)]
    jobs = (
        DesignJob(index, point, _file_rows(folder, point, range(point.calibration_blocks or 0)))
        for index, point in missing
    )
    for job, design in execute(jobs):
        folder.store_design(job.point, design)
    return len(missing)


def _simulate(
    folder: Folder, tallies: list[Tally], execute: executors.Execute, advance: Callable[[int], None]
) -> int:
    """Finish every tally, and return how many batches had to be simulated for that."""
    simulated = 0
    advance(sum(tally.blocks_settled for tally in tallies))

    def add(tally: Tally, number: int, batch: Batch) -> None:
        before = tally.blocks_settled
        tally.add(number, batch)
        advance(tally.blocks_settled - before)

    def jobs() -> Iterator[BatchJob]:
        for index, tally in ((i, t) for i, t in enumerate(tallies) if not t.finished):
            point, design = tally.point, folder.design(tally.point)
            if design is None:
                raise OSError(f"the design of point {index} has gone from {folder.path}")
            for number in tally.wanted:
                if stored := folder.batch(point, design, number):
                    add(tally, number, stored)
                    continue
                rows, first = point.batch_rows(number), point.calibration_blocks or 0
                part = _file_rows(folder, point, range(first + rows.start, first + rows.stop))
                yield BatchJob(index, point, part, number, design)

    # A round does what the stop rules ask for so far; most scenarios need only one.
    while not all(tally.finished for tally in tallies):
        for job, batch in execute(jobs()):
            simulated += 1
            folder.store_batch(job.point, job.design, job.number, batch)
            add(tallies[job.index], job.number, batch)
    return simulated


def _file_rows(folder: Folder, point: Point, rows: range) -> FileRows | None:
    path = point.channel.path
    return file_rows(folder.scenario.locate(path), point, rows) if path and rows else None
