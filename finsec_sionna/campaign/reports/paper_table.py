"""Chosen columns of results as Markdown, LaTeX or CSV, with the digits that they deserve."""

import math
import os
import re
import warnings
from collections.abc import Callable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal

from ...common import checks as check
from ..store.folder import Folder
from . import labels
from .markup import latex_text, markdown_text
from .rows import Row, rows_so_far, to_csv

_ENDS = ("", "_low", "_high")
_DIGITS, _MOST_DIGITS = 4, 6  # of a figure without an interval, and of any


def paper_table(
    folder: str | os.PathLike[str], columns: Sequence[str] | None, form: str, intervals: bool = True
) -> str:
    """A folder's results as a table; by default the swept fields and what the plot shows."""
    form, opened = check.choice("format", form, ("markdown", "latex", "csv")), Folder.open(folder)
    rows = rows_so_far(opened)
    if left_out := sum(1 for _ in opened.scenario.points()) - len(rows):
        points = labels.counted(left_out, "point")
        warnings.warn(f"{folder} has {points} not finished, and left out", stacklevel=1)
    swept = sorted(labels.swept_fields(rows), key=labels.FIELDS.index)
    names = swept + labels.main_columns(rows)
    if columns is not None:
        names = labels.chosen_columns("columns", columns, rows, list(rows[0]))
    if hidden := [name for name in swept if name not in names]:
        warnings.warn(f"the rows also differ in {', '.join(hidden)}", stacklevel=1)
    if form == "csv":
        cells = [_csv_row(row, names) for row in rows]
        return to_csv(cells if intervals else [{k: c[k] for k in names} for c in cells]).decode()
    text, number = (latex_text, _latex_number) if form == "latex" else (markdown_text, str)
    lines = [list(map(text, names))]
    lines += [[_cell(row, name, text, number, intervals) for name in names] for row in rows]
    sides = ["l" if any(isinstance(row[name], str) for row in rows) else "r" for name in names]
    return _latex(lines, sides) if form == "latex" else _markdown(lines, sides)


def _markdown(lines: list[list[str]], sides: list[str]) -> str:
    rule = [":--" if side == "l" else "--:" for side in sides]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in [lines[0], rule, *lines[1:]])


def _latex(lines: list[list[str]], sides: list[str]) -> str:
    """A `tabular` that needs no package."""
    header, *body = (" & ".join(cells) + r" \\" for cells in lines)
    begin = r"\begin{tabular}{" + "".join(sides) + "}"
    return "\n".join([begin, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}", ""])


def _latex_number(text: str) -> str:
    return "$" + re.sub(r"e(.*)", r" \\times 10^{\1}", text).replace("inf", r"\infty") + "$"


def _cell(
    row: Row, name: str, text: Callable[[str], str], number: Callable[[str], str], intervals: bool
) -> str:
    """A cell's text. Without `intervals`, a figure that may be 0 is given by its upper limit."""
    if name == "promise":
        return text(labels.promise_text(row[name]))
    if not labels.is_number(row[name]):
        return text(labels.value_text(row[name]))
    value, *ends = _figures(row, name)
    if ends and intervals:
        return f"{number(value)} [{number(ends[0])}, {number(ends[1])}]"
    return number(f"< {ends[1]}" if ends and ends[0] == "0" else value)


def _csv_row(row: Row, names: list[str]) -> Row:
    """The ends of an interval get columns of their own."""
    cells: Row = {}
    for name in names:
        keys = [name + end for end in _ENDS if name + end in row]
        cells |= {key: row[key] for key in keys if key not in cells}
        if isinstance(row[name], float):
            cells |= dict(zip(keys, map(float, _figures(row, name)), strict=False))
    return cells


def _figures(row: Row, name: str) -> list[str]:
    """A value and any ends of its interval, to two digits of its width. Ends round outwards."""
    value, low, high = row[name], row.get(f"{name}_low"), row.get(f"{name}_high")
    is_exact = name in labels.FIELDS or not isinstance(value, float)
    if is_exact or value == math.inf or not (value or high):
        return [_short_exponent(labels.value_text(value))]
    if low is None or high is None or low == high:
        return _rounded([(value, ROUND_HALF_EVEN)], Decimal(value).adjusted() + 1 - _DIGITS)
    place = max(Decimal(high - low).adjusted() - 1, Decimal(high).adjusted() + 1 - _MOST_DIGITS)
    return _rounded([(value, ROUND_HALF_EVEN), (low, ROUND_FLOOR), (high, ROUND_CEILING)], place)


def _rounded(values: list[tuple[float, str]], place: int) -> list[str]:
    """The values as multiples of 10^place, each rounded its own way; small ones get exponents."""
    numbers = [Decimal(repr(x)).quantize(Decimal(1).scaleb(place), way) for x, way in values]
    form = "e" if max(numbers) < 1e-3 else "f"
    return [format(number, form) if number else "0" for number in numbers]


def _short_exponent(text: str) -> str:
    return re.sub(r"e\+?(-?)0*", r"e\1", text)
