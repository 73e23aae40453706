"""A scenario's fields in words, and which of them a set of rows sweeps."""

import math
import re
import textwrap
from numbers import Real
from typing import Any

from ...common import checks as check
from ..scenario.keys import DEFAULTS
from ..scenario.point import AT_THE_WORST_PLACE
from .rows import Row

# The column `num_blocks` counts what ran; the scenario's value is in `max_blocks`.
FIELDS = ["max_blocks" if k == "num_blocks" else k for table in DEFAULTS.values() for k in table]
# The axis label and the phrase of each numeric field, in order of preference for the x axis.
NUMERIC = {
    "snr_bob_db": ("Bob's mean SNR (dB)", "Bob at {} dB"),
    "snr_eve_db": ("Eve's mean SNR (dB)", "Eve at {} dB"),
    "blocklength": ("Blocklength n (symbols)", "n = {}"),
    "num_secret_bits": ("Secret bits in a packet", "{} secret bits"),
    "num_tx_ant": ("Alice's antennas", "{}-antenna Alice"),
    "num_bob_ant": ("Bob's antennas", "{}-antenna Bob"),
    "num_users": ("Users", "{} users"),
    "num_streams": ("Streams", "{} streams"),
    "num_eve_ant": ("Eve's antennas", "{}-antenna Eve"),
    "num_eves": ("Number of Eves", "{} Eves"),
    "correlation": ("Correlation of neighbouring antennas", "correlation {}"),
    "csi_error": ("Variance of Alice's estimation error", "CSI error {}"),
    "eve_csi_error": ("Variance of the error in Eve's estimate", "error {} on Eve's channel"),
    "k_factor_db": ("Rician factor (dB)", "Rician factor {} dB"),
    "eve_angle_deg": ("Eve's angle (degrees)", "Eve at {}°"),
    "eve_guard_deg": ("Least angle between Bob and Eve (degrees)", "Eve {}° or more from Bob"),
    "bob_angle_deg": ("Bob's angle (degrees)", "Bob at {}°"),
    "delay_spread": ("Delay spread (ns)", "delay spread {} ns"),
    "speed": ("Speed (m/s)", "{} m/s"),
    "csi_delay": ("Age of Alice's knowledge (ms)", "CSI {} ms old"),
    "num_pilot_symbols": ("OFDM symbols of pilots", "{} pilot symbols"),
    "num_ofdm_symbols": ("OFDM symbols", "{} OFDM symbols"),
    "cyclic_prefix_length": ("Cyclic prefix (samples)", "prefix of {} samples"),
    "num_subcarriers": ("Subcarriers", "{} subcarriers"),
    "subcarrier_spacing": ("Subcarrier spacing (kHz)", "{} kHz spacing"),
    "carrier_frequency": ("Carrier frequency (GHz)", "{} GHz"),
    "power_fraction": ("Power fraction φ of the signal", "φ = {}"),
    "max_leakage": ("Leakage limit δ", "δ = {}"),
    "max_error": ("Bob's error limit", "error ≤ {}"),
    "max_blocks": ("Blocks", "{} blocks"),
    "relative_precision": ("Relative precision", "precision {}"),
    "calibration_blocks": ("Calibration draws", "{} draws"),
    "confidence": ("Confidence", "confidence {}"),
    "num_iter": ("LDPC iterations", "{} iterations"),
}
UNITS = {"delay_spread": 1e-9, "subcarrier_spacing": 1e3, "carrier_frequency": 1e9}
UNITS |= {"csi_delay": 1e-3}
# The axis label of each measured column that has one beside its name.
MEASURED = {
    "throughput": "Secret throughput (bit/use)",
    "secret_bits_per_second": "Secret throughput (bit/s)",
    "loss": "Packet loss",
    "leakage": "Leakage per sent block",
    "bler_bob": "Bob's block error rate",
    "ber_eve": "Eve's bit error rate",
    "transmit_probability": "Share of blocks sent",
    "secrecy_bound": "Proven secrecy bound",
    "leaked_bits_bound": "Bound on the bits that Eve learns",
    "least_user_throughput": "Throughput of the worst user (bit/use)",
    "threshold": "Threshold on Bob's gain",
}
_PHRASES = {name: phrase for name, (_, phrase) in NUMERIC.items()}
_PHRASES |= {"model": "{} channel", "code": "{} code", "design": "{} design", "scheme": "{}"}
_PHRASES |= {"beamformer": "{} beams", "decoder": "{} decoder", "constellation": "{} levels"}
_PHRASES |= {"estimator": "{} estimator", "other_users": "{} users"}
_PLURAL = re.compile(r"\b(bit|user|stream|Eve|symbol|sample|subcarrier|block|draw|iteration)s$")
_PLAINER = {
    "ls estimator": "LS estimator",
    "Eve at inf dB": "noiseless Eve",
    "qam levels": "plain QAM",
    "sionna decoder": "Sionna's decoder",
    "ldpc code": "LDPC code",
    "rayleigh design": "design for i.i.d. Rayleigh",
    "RAYLEIGH channel": "Rayleigh fading",
    "RICIAN channel": "Rician fading",
    "UMI channel": "UMi channel",
    "UMA channel": "UMa channel",
    "FILE channel": "stored channels",
}
# How a result was obtained, rather than what it is about. Some follow from other fields.
_METHOD = ("design", "calibration_blocks", "sampling", "max_blocks", "relative_precision", "seed")
_PICK_THE_DESIGN = ["model", "correlation", "csi_error", "beamformer", "num_streams"]
_PICK_THE_DESIGN += ["eve_csi_error", "num_users"]
# The keys that a scenario may leave unset, and what a row without each is then called.
_OPTIONAL = {
    "power_fraction": "best φ",
    "num_secret_bits": "no fixed message",
    "num_ofdm_symbols": "no grid",
    "eve_guard_deg": "no zone",
    "num_users": "one Bob",
    "eve_csi_error": "no estimate of Eve",
    "h_eve_estimate": "no h_eve_estimate",
    "relative_precision": "no target precision",
} | {
    key: f"no {key}" for key in ("h_bob", "h_eve", "h_estimate", "h_eve_places", "axes", "eve_axes")
}
_GOES_WITHOUT_SAYING = {"num_eves": 1, "csi_error": 0, "correlation": 0, "leakage_model": "exact"}
_GOES_WITHOUT_SAYING |= {"beamformer": "matched", "num_bob_ant": 1, "num_streams": 1}
_GOES_WITHOUT_SAYING |= {"decoder": "sionna", "constellation": "qam", "speed": 0, "csi_delay": 0}


def is_searched(promise: str) -> bool:
    return AT_THE_WORST_PLACE in promise


def values_of(rows: list[Row], name: str) -> list[Any]:
    """Each value once, in order of appearance. A row that has no use for the field has none."""
    return list(dict.fromkeys(row[name] for row in rows if row.get(name) is not None))


def swept_fields(rows: list[Row]) -> list[str]:
    """The fields in which the rows differ, those with the most values first.

    A field of the method, such as the seed, counts only if it tells more rows apart. Rows of
    several runs may also differ in a key that one left unset, or in nothing but the run.
    """

    def count(names: list[str]) -> int:
        return len({tuple(row.get(name) for name in names) for row in rows})

    varying = [k for k in FIELDS if len(values_of(rows, k)) > 1 or _is_partly_unset(rows, k)]
    following = [*["blocklength", "cyclic_prefix_length"] * has_grid(rows), *_METHOD]
    if count([*_PICK_THE_DESIGN, "design"]) > count(_PICK_THE_DESIGN):
        following.remove("design")  # since it was chosen, and is no default
    swept = [name for name in varying if name not in following]
    for name in [*(name for name in following if name in varying), "title", "run"]:
        if count([*swept, name]) > count(swept):
            swept.append(name)
    return sorted(swept, key=lambda name: -len(values_of(rows, name)))


def _is_partly_unset(rows: list[Row], name: str) -> bool:
    """Whether some rows set an optional key, and others that have a use for it do not."""
    if name not in _OPTIONAL:
        return False
    is_of_model = name in DEFAULTS["channel"]
    kinds = {(is_of_model and row["model"], row[name] is None) for row in rows}
    return len(kinds) > len({model for model, _ in kinds})


def has_grid(rows: list[Row]) -> bool:
    return all(row.get("num_ofdm_symbols") for row in rows)


def has_message(rows: list[Row]) -> bool:
    return any(row.get("num_secret_bits") for row in rows)


def overhead_varies(rows: list[Row]) -> bool:
    """Whether the rows have unequal overheads, so that bits per channel use would mislead."""
    sizes = "num_pilot_symbols", "num_ofdm_symbols", "cyclic_prefix_length", "subcarrier_spacing"
    return has_grid(rows) and any(len(values_of(rows, name)) > 1 for name in sizes)


def fixed_settings(rows: list[Row], width: int) -> str:
    """The channel and the parameters that the rows share, in lines that break at commas."""
    phrases = []
    for name in dict.fromkeys([*DEFAULTS["channel"], *FIELDS]):
        values = values_of(rows, name)
        is_told = name not in (*_METHOD, "confidence", "decode_eve") and len(values) == 1
        is_fixed = is_told and not _is_partly_unset(rows, name)
        if is_fixed and values[0] != _GOES_WITHOUT_SAYING.get(name):
            phrases.append(_phrase(name, values[0]).replace(" ", "\0"))
    return textwrap.fill(", ".join(phrases), width, break_on_hyphens=False).replace("\0", " ")


def describe(row: Row, names: list[str]) -> str:
    phrases = (_OPTIONAL.get(k) if row[k] is None else _phrase(k, row[k]) for k in names)
    return ", ".join(filter(None, phrases)) or "the others"


def _phrase(name: str, value: Any) -> str:
    text = value_text(value / UNITS[name] if name in UNITS else value)
    phrase = _PHRASES.get(name, name + " = {}").format(text.upper() if name == "model" else text)
    if text == "1":
        phrase = _PLURAL.sub(r"\1", phrase)
    return _PLAINER.get(phrase, phrase)


def counted(count: int, noun: str) -> str:
    """A number with its noun, such as "1 row" or "2 rows"."""
    return f"{count} {noun}{'s' * (count != 1)}"


def value_text(value: object) -> str:
    return "" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


def promise_text(promise: str) -> str:
    """What a row's `promise` says of the limits on leakage and on Bob's error."""
    if promise == "every block":
        return "limits hold for every channel of Bob's, on average over Eve's"
    if promise == "none":
        return "no promise; the design is for another channel, or approximate"
    if is_searched(promise):
        rest = promise.replace(AT_THE_WORST_PLACE, "").removeprefix("mean")
        return f"limits hold on average at Eve's worst place found,{rest}"
    return promise.replace("mean", "limits hold on average over Bob's and Eve's channels,")


def measured_columns(rows: list[Row]) -> list[str]:
    """The columns that hold a result, and a finite number in at least one row."""
    names = (name for name in rows[0] if name not in FIELDS)
    return [name for name in names if any(map(_is_a_figure, values_of(rows, name)))]


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_a_figure(value: Any) -> bool:
    return is_number(value) and math.isfinite(value)


def main_columns(rows: list[Row]) -> list[str]:
    """What a plot or a table shows by default."""
    rate = "secret_bits_per_second" if overhead_varies(rows) else "throughput"
    if has_message(rows):
        return ["loss", rate, "leakage"]
    return [rate, "leakage", *error_rates(rows)]


def chosen_columns(option: str, given: object, rows: list[Row], usable: list[str]) -> list[str]:
    """The names in a list, or in a text with commas, each of which has to be `usable`."""
    texts = [given] if isinstance(given, str) else given
    if not isinstance(texts, list | tuple) or not texts:
        raise check.InputError(f"{option} must be one or more column names, got {given!r}")
    names = [name.strip() for text in texts for name in str(text).split(",")]
    for name in names:
        if name in rows[0] and name not in usable:
            raise check.InputError(
                f"{option} must be a measured column, but these results have no figure in {name!r}"
            )
    return list(dict.fromkeys(check.choice(option, name, usable) for name in names))


def error_rates(rows: list[Row]) -> list[str]:
    """The columns worth showing. With the ideal code on a known channel, they hold no surprise."""
    causes = "csi_error", "path", "csi_delay", "num_ofdm_symbols"
    matter = any(row["code"] != "ideal" or any(map(row.get, causes)) for row in rows)
    return [name for name in ("bler_bob", "ber_eve") if matter and values_of(rows, name)]
