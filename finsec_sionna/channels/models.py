"""Reading a Sionna `ChannelModel` at the carrier or on subcarriers, for any batch size."""

import atexit
import math
import weakref
from collections.abc import Callable
from traceback import walk_tb
from typing import Any

import numpy as np
from sionna.phy.channel import ChannelModel, CIRDataset
from sionna.phy.channel.tr38901 import SystemLevelChannel

from ..backend.active import xp
from ..backend.protocol import Context, Size, Tensor
from ..backend.sionna_private import reset_topology
from ..common.checks import Array, InputError

_ROWS_AT_A_TIME = 2000  # a clustered model's rays take far more memory than its result
_DATA_SETS: weakref.WeakSet[CIRDataset] = weakref.WeakSet()  # that have been read


@atexit.register
def _stop_reading_ahead() -> None:
    """TensorFlow reads a data set ahead on a thread, and hangs if Python ends meanwhile."""
    for model in list(_DATA_SETS):
        model.batch_size = model.batch_size  # which drops its iterator


def frequency_response(a: Tensor, tau: Tensor, frequencies: Array | None) -> Tensor:
    """Path gains [B, rx, ant, M, P] to [B, rx, F, ant, M].

    Delays are [B, rx, P], or in the shape of the gains if each pair of antennas has its own.
    Sionna's `cir_to_ofdm_channel` would hold every path on every subcarrier and antenna at once.
    """
    if frequencies is None:
        return xp.sum(a, -1)[:, :, None]
    _, receivers, antennas, m, paths = xp.shape(a)
    if len(tau.shape) == 5:  # each pair is then a receiver of its own
        pairs = (-1, receivers * antennas * m, paths)
        tau = xp.reshape(tau + xp.zeros_like(xp.real(a)), pairs)
        h = frequency_response(xp.reshape(a, pairs)[:, :, None, None], tau, frequencies)
        h = xp.reshape(h, (-1, receivers, antennas, m, len(frequencies)))
        return xp.transpose(h, (0, 1, 4, 2, 3))
    angle = xp.constant(-2 * math.pi * frequencies[:, None], tau) * tau[:, :, None]
    gains = xp.transpose(xp.reshape(a, (-1, receivers, antennas * m, paths)), (0, 1, 3, 2))
    response = xp.matmul(xp.complex(xp.cos(angle), xp.sin(angle)), gains)
    return xp.reshape(response, (-1, receivers, len(frequencies), antennas, m))


def at_any_size(draw: Callable[[Size], Any], size: Size) -> Any:
    """`draw(size)` for a user's code, which may call `set_topology` for each batch.

    Sionna 2's UMi, UMa and RMa keep the batch size of their first topology. The trial draw and
    `calibrate` choose sizes of their own, so a model that refuses one is reset.
    """
    were_reset: list[SystemLevelChannel] = []
    while True:
        try:
            return draw(size)
        except RuntimeError as error:
            callers = (frame.f_locals.get("self") for frame, _ in walk_tb(error.__traceback__))
            model = next((each for each in callers if isinstance(each, SystemLevelChannel)), None)
            if "reset_topology" not in str(error) or model is None or model in were_reset:
                raise
        reset_topology(model)
        were_reset.append(model)


def paths(model: ChannelModel, size: Size, context: Context) -> tuple[Tensor, Tensor]:
    """One call of a model with one transmitter, in the shapes of `frequency_response`."""
    a, tau = at_any_size(lambda size: model(size, 1, 1.0), size)[:2]
    if len(a.shape) != 7 or a.shape[3] != 1:
        raise InputError(
            "it must give path gains [B, num_rx, num_rx_ant, 1, num_tx_ant, paths, time] for one "
            f"transmitter, got {list(a.shape)}; a 3GPP model needs direction='downlink'"
        )
    full = [a.shape[axis] for axis in ((0, 1, 3, 5) if len(tau.shape) == 4 else range(6))]
    if len(tau.shape) != len(full) or any(
        n not in (1, None, wanted) for n, wanted in zip(tau.shape, full, strict=True) if wanted
    ):
        raise InputError(
            "it must give delays [B, num_rx, 1, paths] or [B, num_rx, num_rx_ant, 1, num_tx_ant, "
            f"paths] that fit its path gains {list(a.shape)}, got {list(tau.shape)}"
        )
    delays = tau[:, :, 0] if len(full) == 4 else tau[:, :, :, 0]
    return context.complex(a[:, :, :, 0, :, :, 0]), context.real(delays)


class ModelReader:
    """A function from the batch size to [B, rx, F, ant, M].

    `batch` is the size that a model with a topology or a data set always gives, and else `None`.
    A topology's rows keep their order unless only some are wanted, or it `always_shuffles`.
    """

    def __init__(
        self, name: str, model: ChannelModel, frequencies: Array | None, context: Context
    ) -> None:
        self._name, self._model, self._frequencies = name, model, frequencies
        self._context, self.always_shuffles = context, False
        if isinstance(model, CIRDataset):
            _DATA_SETS.add(model)
        self.probe = self._read(2)
        self._has_fixed_batch = self.probe.shape[0] != 2 or self._read(3).shape[0] != 3
        self.batch = self.probe.shape[0] if self._has_fixed_batch else None

    def __call__(self, size: Size) -> Tensor:
        if xp.is_tracing() and not self._has_fixed_batch:
            return self._read(size)
        what, shape = f"{self._name}, with its fixed batch size,", (size, *self.probe.shape[1:])
        return xp.eagerly(what, self._gather, size, self.probe, shape)

    def _gather(self, size: int) -> Tensor:
        parts, missing = [], int(size)
        while missing:
            part = self._read(min(missing, _ROWS_AT_A_TIME))
            # Or a small batch would always have the same few places.
            shuffles = self.always_shuffles or part.shape[0] > missing
            if shuffles and self._has_fixed_batch and not isinstance(self._model, CIRDataset):
                keys = self._context.integers(2**31 - 1, part.shape[:1])
                part = xp.take(part, xp.constant(np.argsort(xp.to_numpy(keys)), keys))
            parts.append(part[:missing])
            missing -= parts[-1].shape[0]
        return parts[0] if len(parts) == 1 else xp.concat(parts, 0)

    def _read(self, size: Size) -> Tensor:
        return frequency_response(*paths(self._model, size, self._context), self._frequencies)
