"""Rows of results, from the raw counts in a folder."""

import csv
import io
import math
import os
from dataclasses import asdict
from typing import Any

from .._checks import InputError
from .folder import Folder
from .pieces import Piece
from .scenario import Point

Row = dict[str, Any]


def load_results(folder: str | os.PathLike[str], *, partial: bool = False) -> list[Row]:
    """The rows of a result folder, with the columns of `results.csv`, for `pandas.DataFrame`.

    What was not measured is `None`. An unfinished campaign is an error, unless `partial` asks for
    its finished points.
    """
    opened = Folder.open(folder)
    finished = finished_points(opened)
    total = math.prod(map(len, opened.scenario.values.values()))
    if len(finished) < total and not partial:
        raise InputError(
            f"{folder} has {len(finished)} of {total} points finished; run its scenario again to "
            "complete it, or pass partial=True"
        )
    return [make_row(opened.scenario.title, point, piece) for point, piece in finished]


def finished_points(folder: Folder) -> list[tuple[Point, Piece]]:
    tallies = ((p, folder.tally(i, p)) for i, p in enumerate(folder.scenario.points()))
    return [(point, t.total) for point, t in tallies if t.finished and t.total]


def make_row(title: str, point: Point, total: Piece) -> Row:
    counts, prediction = total.counts, total.prediction
    coded = counts.num_secret_bits > 0
    target = point.relative_precision
    return {
        **asdict(point.link),
        "scheme": point.scheme,
        "code": point.code,
        "num_blocks": counts.num_blocks,
        "transmit_probability": counts.num_transmitted / counts.num_blocks,
        "throughput_predicted": prediction.throughput,
        **total.estimates(),
        "leakage_predicted": prediction.leakage,
        "worst_leakage_predicted": prediction.worst_leakage,
        "bler_bob": counts.block_errors_bob / counts.num_transmitted if coded else None,
        "ber_eve": counts.bit_errors_eve / counts.num_secret_bits if coded else None,
        "threshold": math.inf if prediction.threshold is None else prediction.threshold,
        "num_transmitted": counts.num_transmitted,
        "max_blocks": point.num_blocks,
        "relative_precision": target,
        "precision_met": None if target is None else total.is_precise(target),
        "seed": point.seed,
        "reason": prediction.reason,
        "title": title,
    }


def to_csv(rows: list[Row]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[0])
    writer.writerows([_cell(value) for value in row.values()] for row in rows)
    return text.getvalue().encode()


def _cell(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
