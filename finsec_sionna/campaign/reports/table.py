"""Designs and results as text for a terminal."""

import decimal
import math
import re
import sys
import textwrap
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from ...design.base import bound_caution
from ...design.optimize import Design
from ...link import link_data
from ...theory.gain_law import gain_law
from ..scenario.point import AT_THE_WORST_PLACE
from . import labels
from .rows import Row, restored

_MAX_ROWS, _WIDTH = 200, 100
_UPWARDS = decimal.Context(prec=3, rounding=decimal.ROUND_CEILING)
_HEADERS = {
    "throughput_predicted": "throughput\npredicted",
    "throughput": "(bit/use)\nsimulated",
    "leakage_predicted": "leakage\npredicted",
    "leakage": "simulated",
    "bler_bob": "Bob's\nBLER",
    "ber_eve": "Eve's\nBER",
}
CAVEAT = "Figures hold under the stated channel model and the normal approximation."
_MIXED = "a promise is on average over Eve's channel, for each h_bob or over Bob's too"


def design_data(design: Design) -> dict[str, Any]:
    """A design as JSON data, which has no infinity: a threshold is `None`, an SNR is "inf"."""
    gains = np.empty(0)
    if design.throughput:
        shares = np.array([0.9, 0.5, 0.1] if design.scheme == "adaptive" else [0.5])
        gains = gain_law(design.link).quantile(design.transmit_probability * shares)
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
        "loss": design.loss,
        "leaked_bits_bound": design.leaked_bits_bound,
        "blocks": [
            {k: float(np.asarray(v)[i]) for k, v in settings.items()} for i in range(len(gains))
        ],
    }


def print_design(design: Design) -> None:
    print(design)
    if design.reason:
        return
    gain = "|h_bob|^2" if design.link.num_bob_ant == 1 else "of the strongest beam"
    print(f"  The threshold for sending is {design.threshold:.6g}, on the gain {gain}.")
    if not bound_caution(design.secrecy_bound, design.leakage, design.link.max_leakage):
        print(f"  The proven secrecy bound is {_number(design.secrecy_bound)}, in total variation.")
    blocks = design_data(design)["blocks"]
    if design.scheme == "adaptive":
        print("\nAt the 10th, 50th and 90th percentile of the transmitted blocks:")
    else:
        del blocks[0]["gain"]
    _console().print(_table({name: [f"{b[name]:.5g}" for b in blocks] for name in blocks[0]}))
    if excess := excess_leakage(vars(design.link), design.leakage, design.worst_leakage):
        print(f"Warning: {excess}.".replace("; ", ";\n"))
    print("Throughput and leakage hold under the normal approximation.")


def print_results(rows: list[Row]) -> None:
    """Print a table of at most 100 columns. Swept fields that do not fit head a section each."""
    rows = restored(rows)
    fields = sorted(labels.swept_fields(rows), key=[*labels.FIELDS, "title"].index) or ["scheme"]
    shown = rows[:_MAX_ROWS]
    promises = labels.values_of(shown, "promise")
    columns = {name: [labels.value_text(row[name]) for row in shown] for name in fields}
    for name in [*list(_HEADERS)[:4], *labels.error_rates(shown)]:
        columns[_HEADERS[name]] = [_estimate(row, name) for row in shown]
    if len(promises) > 1:
        columns["promise"] = [_short(row["promise"]).replace(", ", ",\n") for row in shown]
    headings = []
    for name in sorted(fields, key=lambda name: len(set(columns[name])))[:-1]:
        if not _fits(columns):
            headings.append(name)
            del columns[name]
    shares = {"blocks\nsent": [_share(row["transmit_probability"]) for row in shown]}
    if labels.has_message(shown):
        shares["loss\npredicted"] = [_estimate(row, "loss_predicted") for row in shown]
        shares["loss\nsimulated"] = [_estimate(row, "loss") for row in shown]
    else:
        shares["\nlost"] = [_share(row["loss"]) for row in shown]
    if labels.values_of(shown, "num_users"):
        shares["worst\nuser"] = [_number(row["least_user_throughput"]) for row in shown]
    if labels.has_grid(shown):
        shares["secret\nMbit/s"] = [_number(row["secret_bits_per_second"] / 1e6) for row in shown]
    named = {name: columns[name] for name in fields if name in columns}
    tables = [columns | shares] if _fits(columns | shares) else [columns, named | shares]
    tables = [table if _fits(table) else _with_narrow_headers(table) for table in tables]
    sections: dict[str, list[int]] = {}
    for index, row in enumerate(shown):
        sections.setdefault(_where(row, headings), []).append(index)

    _print_lines(rows[0]["title"], *labels.fixed_settings(rows, _WIDTH).splitlines())
    for heading, indices in sections.items():
        _print_lines(heading)
        for table in tables:
            _console().print(_table({k: [cells[i] for i in indices] for k, cells in table.items()}))
    for row in shown:
        _print_lines(*(f"At {_where(row, fields)}: {note}." for note in _notes(row) if note))
    if len(rows) > _MAX_ROWS:
        print(f"These are the first {_MAX_ROWS} of {len(rows)} rows.")
    promise = _MIXED if len(promises) > 1 else labels.promise_text(promises[0])
    if any(map(labels.is_searched, promises)):
        _print_lines("Eve's worst place was searched for in this model, and a search is no proof.")
    _print_lines(_picking_caution(rows))
    _print_lines(f"± and < are 95% intervals. {CAVEAT}", f"Single blocks do leak: {promise}.")


def _fits(columns: dict[str, list[str]]) -> bool:
    return Console(width=1000).measure(_table(columns)).maximum <= _console().width


def _with_narrow_headers(columns: dict[str, list[str]]) -> dict[str, list[str]]:
    """A key's last word goes into a second line."""
    return {re.sub("_(?=[^_]+$)", "_\n", name): cells for name, cells in columns.items()}


def _short(promise: str) -> str:
    """A promise in few words. The stored "every block" would read as if no block leaked."""
    if promise == "every block":
        return "each h_bob"
    return promise.replace(" confidence", "").replace(AT_THE_WORST_PLACE, ", worst place")


def _picking_caution(rows: list[Row]) -> str:
    """A caution for a sweep whose reader will pick the best of its certified blocklengths."""
    certified = [row for row in rows if row["confidence"] and row["num_secret_bits"]]
    count = len(labels.values_of(certified, "blocklength"))
    if count < 2:
        return ""
    risk = 1 - min(labels.values_of(certified, "confidence"))
    return (
        f"If you pick the best of these {count} blocklengths, its certificate holds at only "
        f"{100 * max(1 - count * risk, 0):.6g}% confidence. To keep {100 * (1 - risk):.6g}%, set "
        f"confidence = {1 - risk / count:.10g}, or calibrate that one again with another seed."
    )


def _share(value: float | None) -> str:
    """A share in percent, which is never rounded to none or to all."""
    if value is None:
        return ""
    return ">99%" if 0.995 <= value < 1 else "100%" if value == 1 else f"{100 * value:.2g}%"


def _notes(row: Row) -> list[str | None]:
    missed = row["precision_met"] is False
    used_up = row["path"] and row["num_blocks"] < row["max_blocks"] and not row["precision_met"]
    return [
        row["reason"],
        excess_leakage(row, row["leakage_predicted"], row["worst_leakage_predicted"]),
        bound_caution(row["secrecy_bound"], row["leakage_predicted"], row["max_leakage"]),
        "num_blocks ran out before relative_precision" if missed else None,
        f"the file had {labels.counted(row['num_blocks'], 'distinct row')} to simulate"
        if used_up
        else None,
    ]


def _where(row: Row, names: list[str]) -> str:
    return ", ".join(f"{k} = {labels.value_text(row[k])}" for k in names if row[k] is not None)


def _estimate(row: Row, name: str) -> str:
    """A value ± enough to span its interval, which may be lopsided, after rounding too.

    Where that would reach down to 0, the upper end of the interval is given instead.
    """
    value, low, high = (row.get(name + end) for end in ("", "_low", "_high"))
    digits = 4 if name.startswith("throughput") else 3
    if value is None or low is None or not high:
        return _number(value, digits)
    decimals = digits - 1 - math.floor(math.log10(max(value, high - value)))
    value = round(value, decimals)
    spread = math.ceil(max(value - low, high - value) * 10**decimals) / 10**decimals
    if spread >= value:
        return f"< {float(_UPWARDS.create_decimal(repr(float(high)))):.3g}"
    form = f".{decimals}f" if decimals <= 6 else f".{digits}g"
    return f"{value:{form}} ±{spread:{form}}"


def excess_leakage(link: dict[str, Any], mean: float | None, worst: float | None) -> str | None:
    limit = link["max_leakage"]
    if mean is None or worst is None or worst <= limit * (1 + 1e-4):
        return None
    return (
        f"the true leakage of this {link['leakage_model']} design exceeds max_leakage = {limit:g}; "
        f"it is {mean / limit:.4g} times the limit on average ({mean:.4g}), and "
        f"{worst / limit:.4g} times for the worst of Bob's channels"
    )


def _number(value: float | None, digits: int = 4) -> str:
    return "" if value is None else f"{value:#.{digits}g}" if value else "0"


def _print_lines(*lines: str) -> None:
    for line in filter(None, lines):
        print(textwrap.fill(line, _WIDTH))


def _table(columns: dict[str, list[str]]) -> Table:
    """A cell that is too wide goes on in the next line, and loses no digit."""
    headers = (Column(h, justify="right", overflow="fold", no_wrap=h == "promise") for h in columns)
    table = Table(*headers, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for cells in zip(*columns.values(), strict=True):
        table.add_row(*map(Text, cells))
    return table


def _console() -> Console:
    return Console(width=min(Console().width, _WIDTH) if sys.stdout.isatty() else _WIDTH)
