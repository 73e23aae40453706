"""Reading a TOML file as people save it, and saying what is wrong when it cannot be read."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path

from ...common.checks import InputError
from ...common.records import check_depth

MAX_BYTES = 1_000_000
COMMA_HINT = "write decimals with a point (0.01), thousands without a mark, and lists as [1, 2]"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COUNTS = (
    "num_blocks",
    "blocklength",
    "calibration_blocks",
    "num_subcarriers",
    "subcarrier_spacing",
)
_HINTS = (
    (r"\d,\d", f"a comma inside a number is ambiguous: {COMMA_HINT}"),
    (r"\d\s*%", "write a probability, not a percentage: 0.01 for 1%"),
    (r"(?i)\d\s*dB", "leave out the unit: a field that ends in _db is in dB"),
    (r"\d\s*([kMG]?Hz|[nµu]s)\b", "leave out the unit, and write hertz and seconds: 3.5e9, 300e-9"),
    (r"[=\[,]\s*-?\.\d", "write a zero before the point: 0.01"),
    (r"=[\s\[]*(?!inf\b)[A-Za-z]", 'put text in quotes, as in "adaptive"; infinity is inf'),
)
_TEXT_OR_COMMENT = re.compile(r'"""[\s\S]*?"""|"(?:[^"\\\n]|\\.)*"|\'[^\'\n]*\'|#[^\n]*')


def read_toml(path: Path) -> dict[str, object]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the scenario: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError("a scenario must be at most 1 MB, and this file is larger")
    text = _decode(data)
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(_explain(text, str(error))) from None
    check_depth(tables)
    _refuse_ambiguous_numbers(text)
    return tables


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data[:2]:  # UTF-16 without its mark
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        # Bytes of a legacy code page pass as surrogates: harmless in a comment, refused in a title.
        text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        raise InputError(
            f"the file is not valid {encoding} ({error.reason}); save it as UTF-8"
        ) from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _explain(text: str, error: str) -> str:
    place = re.search(r"at line (\d+)", error)
    lines = text.rstrip("\n").split("\n")
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line = lines[number - 1].strip()[:120]
    code = _TEXT_OR_COMMENT.sub("", line)
    odd = re.search(r"[^\t -~]", code)
    hint = next((hint for slip, hint in _HINTS if re.search(slip, code)), "this is not valid TOML")
    if re.search("[\udc80-\udcff]", line.split("#")[0]):
        hint = "this is in an unknown code page; save the file as UTF-8"
    elif "\\" in line.split("#")[0]:
        hint = "a backslash starts an escape in double quotes; write a path with /"
    elif odd:
        hint = f"replace the {unicodedata.name(odd[0], 'odd character').lower()} with plain ASCII"
    return f"line {number}, {line!r}: {hint} ({error[:120]})"


def _refuse_ambiguous_numbers(text: str) -> None:
    """Valid TOML that probably means something else to the person who typed it."""
    code = _TEXT_OR_COMMENT.sub("", text)
    for name, value in re.findall(r"(?<![\w-])([\w-]+)[ \t]*=[ \t]*(\[[^\]]*\]|[^\n]*)", code):
        shown = f"{name} = {value.strip()[:80]}"
        uneven = re.search(r"\d,\d", value) and re.search(r",[ \t]+[-+\d]", value)
        if value.startswith("[") and uneven and "." not in value:
            raise InputError(
                f"{shown} may hold decimal commas: put a space after every comma, and {COMMA_HINT}"
            )
        is_count = name.lower().replace("-", "_") in _COUNTS
        if is_count and re.search(r"(?<!\d)\d{1,3}\.\d{3}(?![\deE])", value):
            raise InputError(f"{shown} may use the point to mark thousands: {COMMA_HINT}")
