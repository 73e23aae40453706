"""Channel sources, grids and estimators in a saved file."""

from typing import Any

import keras
import numpy as np
from sionna.phy import channel as sionna

from ..backend.active import xp
from ..backend.keras_objects import from_keras_config, is_known_to_keras
from ..common.checks import InputError
from ..common.records import from_data, to_data
from ..zones.zone import MOST_PLACES, EveZone
from .grids.resource_grid import describe_grid, rebuild_grid
from .sources.channels import CORRELATIONS, correlation_matrices

# The arguments of a channel layer that are no plain data.
OBJECTS = ("bob_channel", "user_channel", "eve_channel", "source", "resource_grid", "estimator")
_STORED_AS_THEY_ARE = {"estimator": "given by its name, ", "channel_at": "", "allowed": ""}


def describe(name: str, source: Any) -> dict[str, Any] | str | None:
    """One of `OBJECTS` as JSON data."""
    if source is None or isinstance(source, str):
        return source
    if name == "resource_grid":
        return describe_grid(source)
    if isinstance(source, EveZone):
        return _describe_zone(source)
    if type(source) is sionna.FlatFadingChannel:
        source = source.generate
    kind = type(source).__name__
    if type(source) is sionna.RayleighBlockFading:
        size = [source.num_rx_ant, source.num_tx_ant]
        return {"kind": kind, "size": size, "precision": source.precision, "num_rx": source.num_rx}
    if type(source) is sionna.GenerateFlatFadingChannel:
        with xp.Context(source.precision).seeded(0):  # it shows its antenna counts in no other way
            size = list(source(1).shape[-2:])
        data = {"kind": kind, "size": size, "precision": source.precision}
        model = source.spatial_corr
        if model is None:
            return data
        if type(model) in (sionna.KroneckerModel, sionna.PerColumnModel):
            matrices = correlation_matrices(source)
            parts = {field: [r.real.tolist(), r.imag.tolist()] for field, r in matrices.items()}
            return {**data, "correlation": type(model).__name__, "matrices": parts}
    elif is_known_to_keras(source):
        return {"kind": "keras", "object": keras.saving.serialize_keras_object(source)}
    usual = _STORED_AS_THEY_ARE.get(name, "a Sionna Rayleigh channel, ")
    raise InputError(
        f"to be saved, {name} must be {usual}a Keras layer or registered with "
        f"keras.saving.register_keras_serializable, got {source!r:.80}; a design can be saved "
        "without its channel, by design.save"
    )


def _describe_zone(zone: EveZone) -> dict[str, Any]:
    if zone._map is not None:
        return {"kind": "map", "h_places": to_data(zone._map), "scattering": zone.scattering}
    functions = {name: describe(name, getattr(zone, name)) for name in ("channel_at", "allowed")}
    numbers = {"low": zone.low.tolist(), "high": zone.high.tolist()}
    numbers |= {"scattering": zone.scattering, "num_places": zone.num_places}
    return {"kind": "zone", "functions": functions, "numbers": numbers}


def rebuild(name: str, data: dict[str, Any] | str | None) -> Any:
    """What `describe` wrote."""
    if data is None or isinstance(data, str):
        return data
    if name == "resource_grid":
        return rebuild_grid(data)
    if data["kind"] == "map":
        return EveZone.from_samples(from_data(data["h_places"]), data["scattering"])
    if data["kind"] == "zone":
        functions = {name: rebuild(name, x) for name, x in data["functions"].items()}
        count = data["numbers"]["num_places"]  # which had no upper limit in format 4
        numbers = data["numbers"] | {"num_places": count and min(count, MOST_PLACES)}
        return EveZone(**functions, **numbers)
    if data["kind"] == "keras":
        return from_keras_config(data["object"])
    (rx, tx), context = data["size"], xp.Context(data["precision"])
    if data["kind"] == "RayleighBlockFading":
        return sionna.RayleighBlockFading(data.get("num_rx", 1), rx, 1, tx, **context.block_options)
    model = None
    if data.get("correlation") in CORRELATIONS:
        matrices = {
            field: context.complex(np.array(re) + 1j * np.array(im))
            for field, (re, im) in data["matrices"].items()
        }
        model = getattr(sionna, data["correlation"])(**matrices, **context.block_options)
    return sionna.GenerateFlatFadingChannel(tx, rx, model, **context.block_options)
