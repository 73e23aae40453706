"""Sionna's `ResourceGrid`: checking it, storing it, and reading what a block needs of it."""

from typing import Any

import numpy as np
from sionna.phy.ofdm import PilotPattern, ResourceGrid

from ...backend.active import xp
from ...backend.protocol import Context
from ...common.checks import Array, InputError, choice
from ...common.records import from_data, to_data
from ...link import ESTIMATORS, WiretapLink
from ...theory.table import Constant
from ...transmission import Grid
from .estimators import BobsEstimator
from .timing import Timing

_FIELDS = (
    "num_ofdm_symbols",
    "fft_size",
    "subcarrier_spacing",
    "num_streams_per_tx",
    "cyclic_prefix_length",
    "num_guard_carriers",
    "dc_null",
)


def check_grid(resource_grid: object) -> ResourceGrid:
    """Return `resource_grid` if it is one of a single transmitter, or raise."""
    if not isinstance(resource_grid, ResourceGrid):
        raise InputError(f"resource_grid must be a Sionna ResourceGrid, got {resource_grid!r}")
    if resource_grid.num_tx != 1:
        raise InputError(f"resource_grid must have num_tx = 1, got {resource_grid.num_tx}")
    return resource_grid


def check_estimator(estimator: Any, resource_grid: object) -> Any:
    """The checked estimator: a name from `ESTIMATORS`, or a user's own."""
    if estimator is None:
        return "perfect" if resource_grid is None else "smoothed"
    if isinstance(estimator, str | type) or not callable(estimator):
        estimator = choice("estimator", estimator, ESTIMATORS)
    if estimator != "perfect" and resource_grid is None:
        raise InputError(f"estimator = {estimator!r:.80} needs a resource_grid, for its pilots")
    return estimator


def describe_grid(grid: ResourceGrid) -> dict[str, Any]:
    """The grid as JSON data."""
    data = {field: np.asarray(getattr(grid, field)).tolist() for field in _FIELDS}
    return data | {"pilots": to_data(_pattern(grid))}


def rebuild_grid(data: dict[str, Any], **options: str) -> ResourceGrid:
    """The grid that `describe_grid` wrote. `options` are a precision and a device."""
    mask, pilots = from_data(data["pilots"])
    pattern = PilotPattern(mask, pilots, **options) if mask.any() else None
    fields = {field: data[field] for field in _FIELDS if field in data}  # format 2 lacks one
    return ResourceGrid(**fields, pilot_pattern=pattern, **options)


def frequencies_of(grid: ResourceGrid) -> Array:
    """The used subcarriers' offsets from the carrier, in Hz."""
    used = np.asarray(grid.effective_subcarrier_ind)
    return (used - grid.fft_size // 2) * float(grid.subcarrier_spacing)


def timing_of(grid: ResourceGrid | None, delay: float) -> Timing:
    if grid is None:
        return Timing(delay)
    prefix = grid.cyclic_prefix_length / float(grid.bandwidth)
    return Timing(delay, int(grid.num_ofdm_symbols), float(grid.subcarrier_spacing), prefix)


def read_grid(grid: ResourceGrid, estimator: Any, link: WiretapLink, context: Context) -> Grid:
    """The grid of a block of `link`. `estimator` is a checked name, or a user's own."""
    with xp.outside_graph():
        (masks,), (values,) = _pattern(grid)
        is_data = masks[0] == 0
        _check_fit(masks, values, link, needs_pilots=estimator != "perfect")
        pilots = np.zeros((is_data.size, link.num_streams), complex)
        pilots[~is_data.ravel()] = values.T
        if estimator == "perfect":
            return Grid(is_data, Constant(pilots))
        own = rebuild_grid(describe_grid(grid), **context.block_options)
        return Grid(is_data, Constant(pilots), BobsEstimator(estimator, own, link, context))


def _pattern(grid: ResourceGrid) -> list[Array]:
    return [xp.to_numpy(grid.pilot_pattern.mask), xp.to_numpy(grid.pilot_pattern.pilots)]


def _check_fit(masks: Array, pilots: Array, link: WiretapLink, needs_pilots: bool) -> None:
    if len(masks) != link.num_streams:
        raise InputError(
            f"num_streams_per_tx of resource_grid must be the link's num_streams, "
            f"{link.num_streams}, got {len(masks)}"
        )
    if needs_pilots and not pilots.any(axis=-1).all():
        raise InputError(
            "resource_grid must have pilots for each stream, but has none; give it "
            "pilot_pattern='kronecker' and pilot_ofdm_symbol_indices, or set estimator='perfect'"
        )
    if np.ptp(masks, axis=0).any():
        raise InputError(
            "the pilot pattern of resource_grid must have the same mask for all streams, since "
            "each channel use carries a symbol of each; got a data element beside a pilot"
        )
    if link.blocklength != (count := int(np.sum(masks[0] == 0))):
        raise InputError(
            f"blocklength must be the num_data_symbols of resource_grid, {count}, got "
            f"{link.blocklength}"
        )
