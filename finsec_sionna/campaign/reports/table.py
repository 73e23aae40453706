"""Designs and results as text for a terminal."""

import math
import sys
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from ...design.optimize import Design
from ...link import link_data
from ...theory.bob import gain_quantile

_MEANING = "Leakage holds for independent Rayleigh fading, under the normal approximation."
_MAX_ROWS = 200
_HOW_TO_READ = (
    "An interval misses the true value 1 time in 20, so one may lie above the limit by chance; "
    "doubt a design only if its interval stays there with more blocks."
)
_PROMISES = {
    "every": "the limits hold in each transmitted block, for independent Rayleigh fading",
    "mean": "the limits hold on average over transmitted blocks, on the stated channel",
    "none": "the design assumes another channel or only approximates the leakage, so δ is not kept",
}


def design_data(design: Design) -> dict[str, Any]:
    """A design as JSON data, which has no infinity: a threshold is `None`, an SNR is "inf"."""
    gains = np.empty(0)
    if design.throughput:
        shares = np.array([0.9, 0.5, 0.1] if design.scheme == "adaptive" else [0.5])
        gains = gain_quantile(design.link.num_tx_ant, design.transmit_probability * shares)
    settings = {"gain": gains, **design.allocate(gains)._asdict()}
    del settings["transmit"], settings["threshold"]
    return {
        "link": link_data(design.link),
        "scheme": design.scheme,
        "threshold": None if design.threshold == math.inf else design.threshold,
        "throughput": design.throughput,
        "transmit_probability": design.transmit_probability,
        "leakage": design.leakage,
        "worst_leakage": design.worst_leakage,
        "reason": design.reason,
        "secrecy_bound": design.secrecy_bound,
        "blocks": [
            {k: float(np.asarray(v)[i]) for k, v in settings.items()} for i in range(len(gains))
        ],
    }


def print_design(design: Design) -> None:
    data = design_data(design)
    print(f"scheme                {design.scheme}")
    print(f"throughput            {design.throughput:.6g} secret bits per channel use")
    print(f"threshold             {design.threshold:.6g} on the gain |h_bob|^2")
    print(f"transmit probability  {design.transmit_probability:.6g}")
    if design.reason:
        print(f"Nothing is sent, because {design.reason}.")
        return
    print(f"leakage               {_number(design.leakage)} per transmitted block")
    print(f"secrecy bound         {_number(design.secrecy_bound)} proven, in total variation")
    if design.scheme == "adaptive":
        print("\nAt the 10th, 50th and 90th percentile of the transmitted blocks:")
    else:
        del data["blocks"][0]["gain"]
    _print_table(
        list(data["blocks"][0]), [[f"{v:.5g}" for v in b.values()] for b in data["blocks"]]
    )
    if excess := excess_leakage(data["link"], design.leakage, design.worst_leakage):
        print(f"Warning: {excess}.")
    print(_MEANING)


def print_results(rows: list[dict[str, Any]], swept: list[str]) -> None:
    keys, promises = swept or ["scheme"], dict.fromkeys(row["promise"] for row in rows)
    extra = [name for name in ("ber_eve", "secrecy_bound") if any(row[name] for row in rows)]
    header = [*keys]
    for name in ("throughput", "leakage"):
        header += [f"{name}\npredicted", "simulated\n[95% interval]"]
    header += ["bler_bob\n[interval]", *(name.replace("secrecy_", "secrecy\n") for name in extra)]
    body, notes = [], []
    for row in rows[:_MAX_ROWS]:
        cells = [_setting(row[key]) for key in keys]
        where = ", ".join(f"{key} = {cell}" for key, cell in zip(keys, cells, strict=True))
        notes += [f"At {where}: {note}." for note in _notes(row) if note]
        for name in ("throughput", "leakage"):
            cells += [_number(row[f"{name}_predicted"]), _estimate(row, name, 4)]
        cells += [_estimate(row, "bler_bob", 2), *(_number(row[name], 3) for name in extra)]
        body.append(cells + [row["promise"]] * (len(promises) > 1))
    if rows[0]["title"]:
        print(rows[0]["title"])
    _print_table(header + ["promise"] * (len(promises) > 1), body, len(keys))
    if len(rows) > _MAX_ROWS:
        notes.append(f"These are the first {_MAX_ROWS} of {len(rows)} rows.")
    notes += [f"Promise: {promise}; {_PROMISES[promise.split()[0]]}." for promise in promises]
    units = "Throughput is in secret bits per channel use. Leakage uses the normal approximation."
    print(*notes, units, _HOW_TO_READ, sep="\n")


def _notes(row: dict[str, Any]) -> list[str | None]:
    missed = row["precision_met"] is False
    used_up = row["path"] and row["num_blocks"] < row["max_blocks"] and not row["precision_met"]
    return [
        row["reason"],
        excess_leakage(row, row["leakage_predicted"], row["worst_leakage_predicted"]),
        "num_blocks ran out before relative_precision" if missed else None,
        f"the file had {row['num_blocks']} distinct rows to simulate" if used_up else None,
    ]


def _setting(value: object) -> str:
    return "" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def _estimate(row: dict[str, Any], name: str, digits: int) -> str:
    mean, low, high = (_number(row[name + end], digits) for end in ("", "_low", "_high"))
    return mean and f"{mean} [{low}, {high}]"


def excess_leakage(link: dict[str, Any], mean: float | None, worst: float | None) -> str | None:
    limit = link["max_leakage"]
    if mean is None or worst is None or worst <= limit * (1 + 1e-4):
        return None
    return (
        f"the true leakage of this {link['leakage_model']} design exceeds max_leakage = {limit:g}; "
        f"it is {mean / limit:.4g} times the limit on average ({mean:.4g}), and "
        f"{worst / limit:.4g} times in the worst block"
    )


def _number(value: float | None, digits: int = 4) -> str:
    return "" if value is None else f"{value:#.{digits}g}" if value else "0"


def _print_table(header: list[str], body: list[list[str]], num_keys: int = 0) -> None:
    """In a terminal that is too narrow, its parts go below each other, each with the keys."""
    # Rich would cut digits off to fit, so it is told of a wide terminal.
    console = Console(width=1000, markup=False, highlight=False)
    width = Console().width if sys.stdout.isatty() else console.width

    def part(columns: list[int]) -> Table:
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for column in columns:
            table.add_column(header[column], justify="right")
        for cells in body:
            table.add_row(*(cells[column] for column in columns))
        return table

    keys, shown = list(range(num_keys)), list[int]()
    for column in range(num_keys, len(header)):
        # A prediction stays beside what was simulated.
        needed = [column, column + 1] if header[column].endswith("predicted") else [column]
        if shown and console.measure(part(keys + shown + needed)).maximum > width:
            console.print(part(keys + shown))
            shown = []
        shown.append(column)
    console.print(part(keys + shown))
