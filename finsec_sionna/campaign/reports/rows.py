"""Rows of results, from the raw counts in a folder."""

import csv
import io
import itertools
import math
import os
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from ...channels.named.catalog import EVE_ESTIMATE_KEYS, TIME_KEYS, ZONE_KEYS
from ...common.checks import InputError, plain
from ..scenario.point import Point
from ..store.batches import Batch, Counts, Tally
from ..store.folder import Folder

Row = dict[str, Any]
_COUNTS = ("num_", "blocklength", "max_blocks", "calibration_blocks", "seed", "cyclic_prefix")


def load_results(folder: str | os.PathLike[str], *, partial: bool = False) -> list[Row]:
    """The rows of a result folder, as dictionaries with the columns of `results.csv`.

    `pandas.DataFrame` takes them as they are. What was not measured is `None`.

    Args:
        folder: A result folder.
        partial: Whether to return the finished points of an unfinished run, and not an error.

    >>> from finsec_sionna import campaign
    >>> link = dict(num_tx_ant=[2, 4], snr_bob_db=10, snr_eve_db=0, blocklength=200,
    ...             max_leakage=0.01)
    >>> rows = campaign.run_scenario({"link": link}, "sweep", progress=False)
    >>> [round(row["throughput"]) for row in campaign.load_results("sweep")]
    [2, 3]
    """
    opened = Folder.open(folder)
    tallies = opened.tallies()
    rows = finished_rows(opened, tallies)
    if len(rows) < len(tallies) and not partial:
        raise InputError(
            f"{folder} has {len(rows)} of {len(tallies)} points finished; run its scenario again "
            "to complete it, or pass partial=True"
        )
    return rows


def restored(rows: Iterable[Row]) -> list[Row]:
    """Rows as `load_results` gives them, from rows that may have gone through pandas."""
    return [{name: _restored(name, value) for name, value in row.items()} for row in rows]


def _restored(name: str, value: object) -> object:
    value = plain(name, value)
    if value is None or (value == value) is not True:  # NaN, or pandas.NA
        return "" if name == "title" else None
    if isinstance(value, float) and value.is_integer() and str(name).startswith(_COUNTS):
        return int(value)
    return str(value) if name in ("title", "path", "user_throughputs", "user_shares") else value


def rows_so_far(folder: Folder) -> list[Row]:
    """The rows of the finished points, of which there has to be at least one."""
    if rows := finished_rows(folder, folder.tallies()):
        return rows
    raise InputError(f"{folder.path} has no finished point yet; run its scenario again")


def finished_rows(folder: Folder, tallies: list[Tally]) -> list[Row]:
    title = folder.scenario.title
    return [_row(title, t.point, t.total) for t in tallies if t.finished and t.total]


def _row(title: str, point: Point, total: Batch) -> Row:
    """New columns go at the end."""
    counts, prediction, estimates = total.counts, total.prediction, total.estimates()
    link, target = asdict(point.link), point.relative_precision
    del link["power_fraction"], link["num_bob_ant"], link["num_streams"], link["num_secret_bits"]
    later = {"num_eves": link.pop("num_eves")}
    later |= {name: estimates.pop(name) for name in ("bler_bob_low", "bler_bob_high")}
    losses = {name: estimates.pop(name) for name in ("loss", "loss_low", "loss_high")}
    bler_bob, bound = estimates.pop("bler_bob"), prediction.secrecy_bound
    leaked_bits = prediction.leaked_bits_bound
    if point.is_off_its_channel:
        leaked_bits = _ratio(counts.leaked_bits_sum, counts.num_transmitted)
        bound = _ratio(counts.bound_sum, counts.num_transmitted)
    throughputs = prediction.throughput_interval or (None, None)
    leakages = prediction.leakage_interval or (None, None)
    channel = asdict(point.channel)
    later_keys = {name: channel.pop(name) for name in (*TIME_KEYS, *ZONE_KEYS)}
    row = {
        **link,
        "scheme": point.scheme,
        "code": point.code,
        "num_blocks": counts.num_blocks,
        "transmit_probability": counts.num_transmitted / counts.num_packets,
        "throughput_predicted": prediction.throughput,
        **estimates,
        "leakage_predicted": prediction.leakage,
        "worst_leakage_predicted": prediction.worst_leakage,
        "bler_bob": bler_bob,
        "ber_eve": _ratio(counts.bit_errors_eve, counts.num_secret_bits),
        "threshold": math.inf if prediction.threshold is None else prediction.threshold,
        "num_transmitted": counts.num_transmitted,
        "max_blocks": point.num_blocks,
        "relative_precision": target,
        "precision_met": None if target is None else total.is_precise(point),
        "seed": point.seed,
        "reason": prediction.reason,
        "title": title,
        **later,
        "secrecy_bound": bound,
        "design": point.design,
        "promise": point.promise,
        "confidence": point.confidence,
        "calibration_blocks": point.calibration_blocks,
        "leakage_certified": prediction.leakage_high,
        "error_certified": prediction.error_high,
        "sampling": point.sampling,
        "num_iter": point.num_iter,
        "decode_eve": point.decode_eve,
        **channel,
        "throughput_predicted_low": throughputs[0],
        "throughput_predicted_high": throughputs[1],
        "leakage_predicted_low": leakages[0],
        "leakage_predicted_high": leakages[1],
        "independent_rows": point.independent_rows,
        "power_fraction": point.link.power_fraction,
        "beamformer": point.beamformer,
        "num_bob_ant": point.link.num_bob_ant,
        "num_streams": point.link.num_streams,
        "decoder": point.decoder,
        "constellation": point.constellation,
        **later_keys,
        "error_is_counted": prediction.error_is_counted if point.confidence else None,
    }
    last_keys = {name: row.pop(name) for name in (*EVE_ESTIMATE_KEYS, "other_users")}
    for kind, end in itertools.product(("", "_predicted"), ("", "_low", "_high")):
        bits, uses = row[f"throughput{kind}{end}"], point.uses_per_second
        row[f"secret_bits_per_second{kind}{end}"] = None if None in (bits, uses) else bits * uses
    row |= {
        "num_secret_bits": point.link.num_secret_bits,
        **losses,
        "loss_predicted": prediction.loss,
    }
    row["loss_predicted_low"], row["loss_predicted_high"] = prediction.loss_interval or (None, None)
    row |= last_keys | {"num_users": point.num_users} | _of_each_user(counts)
    return row | {"leaked_bits_bound": leaked_bits}


def _of_each_user(counts: Counts) -> Row:
    """The columns of a downlink. A list of figures is text, with a space between them."""
    sums = {"user_throughputs": counts.user_throughput_sums, "user_shares": counts.user_transmitted}
    means = {name: [x / counts.num_blocks for x in each or ()] for name, each in sums.items()}
    texts = {name: " ".join(f"{x:.6g}" for x in each) or None for name, each in means.items()}
    return texts | {"least_user_throughput": min(means["user_throughputs"], default=None)}


def _ratio(total: float | None, count: int) -> float | None:
    return total / count if total is not None and count else None


def to_csv(rows: list[Row]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[0])
    writer.writerows([_cell(value) for value in row.values()] for row in rows)
    return text.getvalue().encode()


def _cell(value: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
