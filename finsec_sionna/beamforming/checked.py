"""Calling a user's beamformer, and refusing what it must not do. Importing this loads Sionna."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..backend.active import xp
from ..backend.arithmetic import squared_norm
from ..backend.inputs import Inputs
from ..backend.protocol import ArrayOps, Context, Tensor
from ..common.checks import Array, InputError
from ..transmission import Beamformer, Precoding, from_beams

_PROBE_ROWS = 8


class CheckedBeamformer(Beamformer):
    """A Keras layer, a module or a function of tensors or of NumPy arrays.

    Its first call finds out which it is, and whether it is deterministic.
    """

    def __init__(self, function: Callable[..., Any], context: Context) -> None:
        if isinstance(function, type) or not callable(function):
            raise InputError(
                "beamformer must be a beamformer layer, a module or a function, got "
                f"{function!r:.80}; only calibrate takes 'matched' and 'steered', and its design "
                "has the beamformer"
            )
        self.function, self._context = function, context
        self._takes_arrays: bool | None = None
        self._num_streams = 1  # until it has been called

    def __call__(self, h_estimate: Tensor, ops: ArrayOps) -> Precoding:
        """Any axes in front of [F, Nb, M] become the one batch axis that the function knows."""
        h, lead = self._context.complex(h_estimate), ops.shape(h_estimate)[:-2]
        if len(lead) not in (1, 2):
            h = xp.reshape(h, (-1, *lead[-1:], *h.shape[-2:]))
        # A dead channel has no direction, and gets those of the first antennas, as in the paper's.
        is_dead = xp.cast(squared_norm(h, xp) < 1e-30, h)[..., None, None]
        h = h + is_dead * xp.constant(np.eye(h.shape[-2], h.shape[-1]), h)
        columns = self.columns(h)
        columns = xp.reshape(columns, (*lead, *columns.shape[-2:]))
        columns = ops.cast(columns if ops is xp else xp.to_numpy(columns), h_estimate)
        signal, noise = columns[..., : self._num_streams], columns[..., self._num_streams :]
        return from_beams(h_estimate, signal, noise if noise.shape[-1] else None, ops)

    def columns(self, h: Tensor) -> Tensor:
        """The signal and the noise side by side, as the function gives them."""
        if self._takes_arrays is None and xp.placement(h):  # and so not in a dry run
            with xp.outside_graph():
                self._try_out(self._context.complex(probe_channels([n or 1 for n in h.shape[1:]])))
        if not self._takes_arrays:
            return self._checked(self.function(h), h)
        shape = *xp.shape(h)[:-2], h.shape[-1], self._num_columns
        return xp.eagerly("a beamformer in NumPy", self._through_numpy, h, h, shape)

    def _through_numpy(self, h: Tensor) -> Tensor:
        return self._checked(self.function(xp.to_numpy(h).copy()), h)

    def _try_out(self, h: Tensor) -> None:
        try:
            result = self.function(h)
            failure = None
            takes_arrays = isinstance(result, tuple | list) and any(
                isinstance(x, np.ndarray) for x in result[:1]
            )
        except Exception as error:
            failure, takes_arrays = error, True

        def run(h: Tensor) -> Array:
            beams = self._through_numpy(h) if takes_arrays else self._checked(self.function(h), h)
            return xp.to_numpy(beams)

        try:
            first = run(h)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"beamformer cannot be used on h_estimate of shape {list(h.shape)}: as a tensor it "
                f"raised {failure!r:.300}, and as a NumPy array {error!r:.300}"
            ) from failure or error
        if not are_close(first, run(h)):
            raise InputError(
                "beamformer must be deterministic, but gave a random result for the same "
                "h_estimate; Alice adds the artificial noise herself, and dropout has to be off"
            )
        if not are_close(first[:2], run(h[:2])):
            raise InputError(
                "beamformer must treat each block by itself, but its result depends on the other "
                "blocks of the batch; put batch normalization into its inference mode"
            )
        self._takes_arrays, self._num_columns = takes_arrays, first.shape[-1]

    def _checked(self, result: object, h: Tensor) -> Tensor:
        signal, noise = checked_beams("beamformer", result, h, self._context)
        if not 1 <= signal.shape[-1] <= min(h.shape[-2:]):
            raise InputError(
                "the signal of beamformer must have shape [..., M, S] for S streams, at most "
                f"min(Nb, M) = {min(h.shape[-2:])}, got {list(signal.shape)}"
            )
        self._num_streams = signal.shape[-1]
        return signal if noise is None else xp.concat([signal, noise], -1)


def checked_beams(
    name: str, beams: object, h: Tensor, context: Context
) -> tuple[Tensor, Tensor | None]:
    """`(signal, noise)` with the batch axes of `h`. Beams without any are those of every block."""
    if not isinstance(beams, tuple | list) or len(beams) != 2 or beams[0] is None:
        raise InputError(
            f"{name} must give (signal, noise), of which the noise may be None, got {beams!r:.100}"
        )
    wanted = [*h.shape[:-2], h.shape[-1]]

    def checked(part: str, value: Any) -> Tensor:
        x = Inputs(context).complex(f"the {part} of {name}", value)
        sizes = zip(x.shape[-2::-1], wanted[::-1], strict=False)
        if len(x.shape) not in (2, len(h.shape)) or any(
            None not in s and s[0] != s[1] for s in sizes
        ):
            raise InputError(
                f"the {part} of {name} must have shape [{', '.join(map(str, wanted))}, columns] "
                f"for channels of shape {list(h.shape)}, got {list(x.shape)}"
            )
        return x + xp.zeros_like(h[..., :1, :1]) if len(x.shape) == 2 else x

    signal = checked("signal", beams[0])
    noise = None if beams[1] is None else checked("noise", beams[1])
    values = xp.host_values(signal)
    if values is not None and not values.any(axis=(-2, -1)).all():
        raise InputError(f"the signal of {name} must not be all zeros in any block, but is")
    return signal, noise if noise is None or noise.shape[-1] else None


def probe_channels(shape: Sequence[int]) -> Array:
    """A few Rayleigh channels of this shape behind the batch axis, always the same."""
    return np.random.default_rng(0).normal(0, 0.5**0.5, (_PROBE_ROWS, *shape, 2)) @ [1, 1j]


def are_close(a: Array, b: Array) -> bool:
    """Whether each column is the same, but for rounding."""
    tolerance = 1e-4 * np.abs(a).max(axis=-2, keepdims=True) + 1e-6 * np.abs(a).max()
    return a.shape == b.shape and bool(np.all(np.abs(a - b) <= tolerance))
