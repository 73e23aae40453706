"""One face for every kind of channel source, and their form in a saved file."""

from typing import Any

import keras
import numpy as np
from sionna.phy import channel as sionna

from .._checks import InputError
from ..backend.active import Tensor, xp

_CORRELATIONS = {"KroneckerModel": ("r_tx", "r_rx"), "PerColumnModel": ("r_rx",)}


class Fading:
    """A function from the batch size to [B, rx, M]. As a plain object, Keras leaves it alone."""

    def __init__(self, name: str, source: Any, num_rx_ant: int, num_tx_ant: int) -> None:
        self._name, self._source, self._size = name, source, (num_rx_ant, num_tx_ant)
        if not callable(source):
            raise InputError(f"{name} must be a Sionna channel or a callable, got {source!r}")
        if isinstance(source, sionna.RayleighBlockFading):
            counts = (source.num_rx, source.num_rx_ant, source.num_tx, source.num_tx_ant)
            if counts != (1, num_rx_ant, 1, num_tx_ant):
                raise InputError(
                    f"{name} must have (num_rx, num_rx_ant, num_tx, num_tx_ant) = "
                    f"{(1, num_rx_ant, 1, num_tx_ant)}, got {counts}"
                )
        # Sionna turns a singular correlation matrix into garbage without a word.
        for field, matrix in self._matrices().items():
            least = np.linalg.eigvalsh(matrix).min()
            if not least > np.finfo(matrix.dtype).eps * np.abs(matrix).max():
                raise InputError(
                    f"{field} of {name} must be positive definite, got an eigenvalue of {least:.3g}"
                )

    def __call__(self, batch_size: Any) -> Tensor:
        if isinstance(self._source, sionna.RayleighBlockFading):
            return self._source(batch_size, 1)[0][:, 0, :, 0, :, 0, 0]
        return self._source(batch_size)

    def describe(self) -> dict[str, Any]:
        """The source as JSON data."""
        source, kind = self._source, type(self._source)
        if kind in (sionna.RayleighBlockFading, sionna.GenerateFlatFadingChannel):
            data = {"kind": kind.__name__, "size": list(self._size), "precision": source.precision}
            model = getattr(source, "spatial_corr", None)
            if model is None:
                return data
            if type(model) in (sionna.KroneckerModel, sionna.PerColumnModel):
                parts = {k: [r.real.tolist(), r.imag.tolist()] for k, r in self._matrices().items()}
                return {**data, "correlation": type(model).__name__, "matrices": parts}
        elif isinstance(source, keras.layers.Layer) or ">" in _registered_name(source):
            return {"kind": "keras", "object": keras.saving.serialize_keras_object(source)}
        raise InputError(
            f"to be saved, {self._name} must be a Sionna Rayleigh channel, a Keras layer or "
            f"registered with keras.saving.register_keras_serializable, got {source!r}"
        )

    @staticmethod
    def rebuild(data: dict[str, Any]) -> Any:
        """The source that `describe` wrote."""
        if data["kind"] == "keras":
            return keras.saving.deserialize_keras_object(data["object"])
        (rx, tx), context = data["size"], xp.Context(data["precision"])
        if data["kind"] == "RayleighBlockFading":
            return sionna.RayleighBlockFading(1, rx, 1, tx, **context.block_options)
        model = None
        if data.get("correlation") in _CORRELATIONS:
            matrices = {
                field: context.complex(np.array(re) + 1j * np.array(im))
                for field, (re, im) in data["matrices"].items()
            }
            model = getattr(sionna, data["correlation"])(**matrices, **context.block_options)
        return sionna.GenerateFlatFadingChannel(tx, rx, model, **context.block_options)

    def _matrices(self) -> dict[str, Any]:
        model = getattr(self._source, "spatial_corr", None)
        found = {f: getattr(model, f) for f in _CORRELATIONS.get(type(model).__name__, ())}
        return {field: xp.to_numpy(r) for field, r in found.items() if r is not None}


def _registered_name(source: Any) -> str:
    named = source if hasattr(source, "__name__") else type(source)
    return "" if named.__name__ == "<lambda>" else keras.saving.get_registered_name(named)
