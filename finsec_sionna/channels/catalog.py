"""The channels that a scenario can name. Loads neither Keras nor Sionna."""

import unicodedata
from dataclasses import dataclass, replace

from ..common import checks as check
from .file_axes import check_axes

AXES_KEYS = ("axes", "eve_axes")
# They name a file's variables and their axes. `None` means the usual ones.
_LAYOUT_KEYS = ("h_bob", "h_eve", "h_estimate", *AXES_KEYS)
_GRID = {"num_subcarriers": 24, "subcarrier_spacing": 240e3, "carrier_frequency": 3.5e9}
# The keys of each model beside `csi_error`, with their defaults.
MODELS: dict[str, dict[str, object]] = {
    "rayleigh": {"correlation": 0.0},
    "rician": {"correlation": 0.0, "k_factor_db": 6.0, "bob_angle_deg": 0.0, "eve_angle_deg": 30.0},
    **{
        f"{kind}-{x}": {**_GRID, "delay_spread": 300e-9} for kind in ("tdl", "cdl") for x in "abcde"
    },
    "umi": {**_GRID},
    "uma": {**_GRID},
    "file": dict.fromkeys(("path", *_LAYOUT_KEYS)),
}
# On Sionna 2, version 0.2.0 drew these by TR 38.901 v19.2, and not v16.1. Such draws follow another
# law, and must not be mixed with new ones. The tables of TDL and CDL are the same in both.
RESPECIFIED_MODELS = frozenset({"umi", "uma"})
_RANGES = {
    "csi_error": (0, 1, "; it is a variance, so write 0.05 for 5%"),
    "correlation": (0, 1, ""),
    "k_factor_db": (-60, 60, ""),
    "bob_angle_deg": (-90, 90, ""),
    "eve_angle_deg": (-90, 90, ""),
    "subcarrier_spacing": (1e3, 1e8, "; it is in Hz, so write 30e3 for 30 kHz"),
    "carrier_frequency": (5e8, 1e11, "; it is in Hz, so write 3.5e9 for 3.5 GHz"),
    "delay_spread": (1e-10, 1e-4, "; it is in seconds, so write 300e-9 for 300 ns"),
}


@dataclass(frozen=True)
class ChannelSpec:
    """The `[channel]` table of one point. A key that the model does not use is `None`."""

    model: str = "rayleigh"
    csi_error: float = 0.0
    correlation: float | None = None
    k_factor_db: float | None = None
    bob_angle_deg: float | None = None
    eve_angle_deg: float | None = None
    num_subcarriers: int | None = None
    subcarrier_spacing: float | None = None
    carrier_frequency: float | None = None
    delay_spread: float | None = None
    path: str | None = None
    h_bob: str | None = None
    h_eve: str | None = None
    h_estimate: str | None = None
    axes: str | None = None
    eve_axes: str | None = None

    def __post_init__(self) -> None:
        own = MODELS[self.model]
        for name, value in vars(self).items():
            if name in own and value is None:
                object.__setattr__(self, name, own[name])
            elif name not in (*own, "model", "csi_error") and value is not None:
                raise check.InputError(
                    f"model = {self.model!r} does not use {name}, got {name} = {value!r}; its keys "
                    f"are {', '.join(['csi_error', *own])}"
                )
        if self.model == "file" and self.path is None:
            raise check.InputError("model = 'file' must set path, to an .npz or .mat file")

    @property
    def is_rayleigh(self) -> bool:
        """Whether this is the independent Rayleigh fading that `optimize` designs for."""
        return self.model == "rayleigh" and not self.correlation and not self.csi_error

    @property
    def is_3gpp(self) -> bool:
        return self.num_subcarriers is not None

    @property
    def identity(self) -> dict[str, object]:
        """The keys, but not the unset ones of a file's layout, which format 2 did not have."""
        return {k: v for k, v in vars(self).items() if v or k not in _LAYOUT_KEYS}

    def without_layout(self) -> "ChannelSpec":
        return replace(self, **dict.fromkeys(_LAYOUT_KEYS))  # type: ignore[arg-type]

    @property
    def file_key(self) -> str:
        """The path and the layout, since one file may be read in several ways."""
        named = (f"{key} = {value!r}" for key in _LAYOUT_KEYS if (value := getattr(self, key)))
        return ", ".join([self.path or "", *named])


def check_key(name: str, value: object) -> object:
    """Return the normal form of one key of `[channel]`, or raise."""
    if name == "model":
        return check.choice(name, value, MODELS)
    if name == "num_subcarriers":
        return check.integer(name, value, 1, 4096)
    if name in _RANGES:
        return check.real(name, value, *_RANGES[name])
    if name in AXES_KEYS:
        return check_axes(name, value)
    kind, hint = ("file", "; write / in place of \\") if name == "path" else ("variable", "")
    if not isinstance(value, str) or not value.strip():
        raise check.InputError(f"{name} must be the name of a {kind}, in quotes, got {value!r}")
    if any(unicodedata.category(c) in ("Cc", "Cs") for c in value):
        raise check.InputError(
            f"{name} must be UTF-8 without control characters, got {value!r}{hint}"
        )
    return value
