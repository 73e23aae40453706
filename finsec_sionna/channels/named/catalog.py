"""The channels that a scenario can name. Loads neither Keras nor Sionna."""

import math
import unicodedata
from dataclasses import dataclass, replace

from ...common import checks as check
from ...link import ESTIMATORS, OTHER_USERS
from ..grids.timing import Timing, check_delay
from .file_axes import check_axes

AXES_KEYS = ("axes", "eve_axes")
# They name a file's variables and their axes. `None` means the usual ones.
_LAYOUT_KEYS = ("h_bob", "h_eve", "h_estimate", *AXES_KEYS, "h_eve_places", "h_eve_estimate")
# Those of a resource grid, which `num_ofdm_symbols` asks for.
_GRID_KEYS = ("num_ofdm_symbols", "num_pilot_symbols", "estimator", "cyclic_prefix_length")
TIME_KEYS = ("speed", "csi_delay", *_GRID_KEYS)
ZONE_KEYS = ("eve_guard_deg", "h_eve_places")
EVE_ESTIMATE_KEYS = ("eve_csi_error", "h_eve_estimate")
_OF_ALL_MODELS = ("csi_error", "eve_csi_error", "other_users")
_3GPP = {"num_subcarriers": 24, "subcarrier_spacing": 240e3, "carrier_frequency": 3.5e9}
_3GPP_TIME = dict.fromkeys(TIME_KEYS) | {"speed": 0.0, "csi_delay": 0.0}
_NORMAL_PREFIX = 144 / 2048  # of a symbol, in LTE and 5G
# The keys of each model beside those, with their defaults.
MODELS: dict[str, dict[str, object]] = {
    "rayleigh": {"correlation": 0.0},
    "rician": {
        "correlation": 0.0,
        "k_factor_db": 6.0,
        "bob_angle_deg": 0.0,
        "eve_angle_deg": 30.0,
        "eve_guard_deg": None,
    },
    **{
        f"{kind}-{x}": {**_3GPP, "delay_spread": 300e-9, **_3GPP_TIME}
        for kind in ("tdl", "cdl")
        for x in "abcde"
    },
    "umi": {**_3GPP, **_3GPP_TIME},
    "uma": {**_3GPP, **_3GPP_TIME},
    "file": dict.fromkeys(("path", *_LAYOUT_KEYS)),
}
# On Sionna 2, version 0.2.0 drew these by TR 38.901 v19.2, and not v16.1. Such draws follow another
# law, and must not be mixed with new ones. The tables of TDL and CDL are the same in both.
RESPECIFIED_MODELS = frozenset({"umi", "uma"})
_RANGES = {
    "csi_error": (0, 1, "; it is a variance, so write 0.05 for 5%"),
    "eve_csi_error": (0, 1, "; it is a variance, so write 0.05 for 5%"),
    "correlation": (0, 1, ""),
    "k_factor_db": (-60, 60, ""),
    "bob_angle_deg": (-90, 90, ""),
    "eve_angle_deg": (-90, 90, ""),
    "eve_guard_deg": (0, 180, ""),
    "subcarrier_spacing": (1e3, 1e8, "; it is in Hz, so write 30e3 for 30 kHz"),
    "carrier_frequency": (5e8, 1e11, "; it is in Hz, so write 3.5e9 for 3.5 GHz"),
    "delay_spread": (1e-10, 1e-4, "; it is in seconds, so write 300e-9 for 300 ns"),
    "speed": (0, 1000, "; it is in m/s, so write 8.33 for 30 km/h"),
}
_COUNTS = {
    "num_subcarriers": (1, 4096),
    "num_ofdm_symbols": (2, 1000),
    "num_pilot_symbols": (1, 999),
    "cyclic_prefix_length": (0, 4096),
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
    speed: float | None = None
    csi_delay: float | None = None
    num_ofdm_symbols: int | None = None
    num_pilot_symbols: int | None = None
    estimator: str | None = None
    cyclic_prefix_length: int | None = None
    eve_guard_deg: float | None = None
    h_eve_places: str | None = None
    eve_csi_error: float | None = None
    h_eve_estimate: str | None = None
    other_users: str | None = None

    def __post_init__(self) -> None:
        own = MODELS[self.model]
        for one, other in (("eve_angle_deg", "eve_guard_deg"), ("h_eve", "h_eve_places")):
            if getattr(self, other) is not None and other in own:
                if getattr(self, one) is not None:
                    raise check.InputError(f"give {one} or {other}, not both")
                own = own | {one: None}
        for name, value in vars(self).items():
            if name in own and value is None:
                object.__setattr__(self, name, own[name])
            elif name not in (*own, "model", *_OF_ALL_MODELS) and value is not None:
                raise check.InputError(
                    f"model = {self.model!r} does not use {name}, got {name} = {value!r}; its keys "
                    f"are {', '.join([*_OF_ALL_MODELS, *own])}"
                )
        if self.model == "file" and self.path is None:
            raise check.InputError("model = 'file' must set path, to an .npz or .mat file")
        widest = 90 + abs(self.bob_angle_deg or 0)
        if (self.eve_guard_deg or 0) > widest - 1:
            raise check.InputError(
                f"eve_guard_deg must leave Eve a degree between −90 and 90, and so be at most "
                f"{widest - 1:g}, got {self.eve_guard_deg:g}"
            )
        self._complete_grid()

    def _complete_grid(self) -> None:
        symbols, subcarriers = self.num_ofdm_symbols, self.num_subcarriers or 1
        defaults = None, 1, "smoothed", math.ceil(_NORMAL_PREFIX * subcarriers)
        for name, default in zip(_GRID_KEYS, defaults, strict=True):
            if (value := getattr(self, name)) is None and symbols:
                object.__setattr__(self, name, default)
            elif value is not None and not symbols:
                raise check.InputError(
                    f"{name} = {value!r} is for a resource grid, which needs num_ofdm_symbols"
                )
        if symbols:
            hint = "; a block needs a symbol of data"
            check.real("num_pilot_symbols", self.num_pilot_symbols, 1, symbols - 1, hint)
            check.integer("cyclic_prefix_length", self.cyclic_prefix_length, 0, subcarriers)

    @property
    def num_data_symbols(self) -> int | None:
        """The data elements of the resource grid, if there is one."""
        symbols = (self.num_ofdm_symbols or 0) - (self.num_pilot_symbols or 0)
        return symbols * (self.num_subcarriers or 0) or None

    @property
    def timing(self) -> Timing:
        delay, spacing = self.csi_delay or 0.0, self.subcarrier_spacing
        if not (self.num_ofdm_symbols and spacing and self.num_subcarriers):
            return Timing(delay)
        prefix = (self.cyclic_prefix_length or 0) / (self.num_subcarriers * spacing)
        return Timing(delay, self.num_ofdm_symbols, spacing, prefix)

    @property
    def is_rayleigh(self) -> bool:
        """Whether this is the independent Rayleigh fading that `optimize` designs for."""
        return self.model == "rayleigh" and not self.correlation and not self.csi_error

    @property
    def is_3gpp(self) -> bool:
        return self.num_subcarriers is not None

    @property
    def is_moving_cdl(self) -> bool:
        """On Sionna 2, versions before 0.5.0 gave such users any speed from 0 to `speed`."""
        return self.model.startswith("cdl") and bool(self.speed)

    @property
    def identity(self) -> dict[str, object]:
        """The keys, but not the unset ones that an earlier format did not have."""
        keys = {k: v for k, v in vars(self).items() if v or k not in (*_LAYOUT_KEYS, *TIME_KEYS)}
        later = "eve_guard_deg", "eve_csi_error", "other_users"  # for which 0 would be a value
        return {k: v for k, v in keys.items() if k not in later or v is not None}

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
    if name == "estimator":
        return check.choice(name, value, ESTIMATORS)
    if name == "other_users":
        return check.choice(name, value, OTHER_USERS)
    if name == "csi_delay":
        return check_delay(value)
    if name in _COUNTS:
        return check.integer(name, value, *_COUNTS[name])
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
