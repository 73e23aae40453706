"""Calling a user's beamformer, and refusing what it must not do. Importing this loads Sionna."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from ..backend.active import xp
from ..backend.arithmetic import squared_norm
from ..backend.inputs import Inputs
from ..backend.protocol import ArrayOps, Context, T, Tensor
from ..common.checks import Array, InputError
from ..transmission import NEEDS_EVE_ESTIMATE, Beamformer, Precoding, from_beams

_PROBE_ROWS = 8


class CheckedBeamformer(Beamformer):
    """A Keras layer, a module or a function of tensors or of NumPy arrays.

    Its first call finds out which it is, and whether it is deterministic. If it has a second
    argument without a default, or one named `h_eve_estimate`, it also gets an estimate of Eve.
    One that `is_for_users` has a signal beam for each row of its channel.
    """

    def __init__(
        self, function: Callable[..., Any], context: Context, is_for_users: bool = False
    ) -> None:
        if isinstance(function, type) or not callable(function):
            raise InputError(
                "beamformer must be a beamformer layer, a module or a function, got "
                f"{function!r:.80}; only calibrate takes 'matched' and 'steered', and its design "
                "has the beamformer"
            )
        self.function, self._context, self._is_for_users = function, context, is_for_users
        self._takes_arrays: bool | None = None
        self._num_streams = 1  # until it has been called
        second = _second_parameter(function)
        self._needs_eve = second is not None and second.default is second.empty
        self._names_eve = second is not None and second.name == "h_eve_estimate"
        self._had_eve = False  # when it was tried out; a wrapper may not need what it seems to

    @property
    def reads_eve(self) -> bool:
        return self._needs_eve or self._names_eve

    def __call__(self, h_estimate: Tensor, ops: ArrayOps) -> Precoding:
        return self.informed(h_estimate, None, ops)

    def informed(self, h_estimate: Tensor, eve_estimate: Tensor | None, ops: ArrayOps) -> Precoding:
        """Any axes in front of [F, Nb, M] become the one batch axis that the function knows."""
        h, lead = self._context.complex(h_estimate), ops.shape(h_estimate)[:-2]
        if len(lead) not in (1, 2):
            h = xp.reshape(h, (-1, *lead[-1:], *h.shape[-2:]))
        # A dead channel has no direction, and gets those of the first antennas, as in the paper's.
        is_dead = xp.cast(squared_norm(h, xp) < 1e-30, h)[..., None, None]
        h = h + is_dead * xp.constant(np.eye(h.shape[-2], h.shape[-1]), h)
        if eve_estimate is None or not self.reads_eve:
            columns = self.columns(h)
        else:
            eves = self._context.complex(eve_estimate)
            eves = xp.reshape(eves, (*xp.shape(h)[:-2], *eves.shape[-3:]))
            columns = self.columns(h, public_eves(eves, xp))
        columns = xp.reshape(columns, (*lead, *columns.shape[-2:]))
        columns = ops.cast(columns if ops is xp else xp.to_numpy(columns), h_estimate)
        signal, noise = columns[..., : self._num_streams], columns[..., self._num_streams :]
        return from_beams(h_estimate, signal, noise if noise.shape[-1] else None, ops)

    def columns(self, h: Tensor, *eves: Tensor) -> Tensor:
        """The signal and the noise side by side, as the function gives them for its arguments."""
        if self._needs_eve and self._had_eve and not eves:
            raise InputError(NEEDS_EVE_ESTIMATE)
        if self._takes_arrays is None and xp.placement(h):  # and so not in a dry run
            with xp.outside_graph():
                sizes = ([n or 1 for n in x.shape[1:]] for x in (h, *eves))
                self._try_out(*map(self._context.complex, probes(*sizes)))
        if not self._takes_arrays:
            return self._checked(self.call(h, *eves), h)
        shape = *xp.shape(h)[:-2], h.shape[-1], self._num_columns
        # Only one tensor can leave a graph for Python, so the arguments go side by side.
        shapes = [x.shape[1:] for x in (h, *eves)]
        ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()
        rows = [xp.reshape(x, (-1, math.prod(x.shape[1:]))) for x in (h, *eves)]

        def unpacked(rows: Tensor) -> Tensor:
            parts = zip(ends, ends[1:], shapes, strict=False)
            return self._through_numpy(*(xp.reshape(rows[:, a:b], (-1, *x)) for a, b, x in parts))

        return xp.eagerly("a beamformer in NumPy", unpacked, xp.concat(rows, 1), h, shape)

    def call(self, h: Any, *eves: Any) -> object:
        """The function's own result, unchecked."""
        if eves and self._names_eve:
            return self.function(h, h_eve_estimate=eves[0])
        return self.function(h, *eves)

    def _through_numpy(self, *given: Tensor) -> Tensor:
        return self._checked(self.call(*(xp.to_numpy(x).copy() for x in given)), given[0])

    def _try_out(self, h: Tensor, *eves: Tensor) -> None:
        try:
            result = self.call(h, *eves)
            failure = None
            takes_arrays = isinstance(result, tuple | list) and any(
                isinstance(x, np.ndarray) for x in result[:1]
            )
        except Exception as error:
            failure, takes_arrays = error, True

        def run(count: int | None = None) -> Array:
            given = [x[:count] for x in (h, *eves)]
            if takes_arrays:
                return xp.to_numpy(self._through_numpy(*given))
            return xp.to_numpy(self._checked(self.call(*given), given[0]))

        try:
            first = run()
        except InputError:
            raise
        except Exception as error:
            if self._needs_eve and not eves:
                raise InputError(NEEDS_EVE_ESTIMATE) from error
            raise InputError(
                f"beamformer cannot be used on h_estimate of shape {list(h.shape)}: as a tensor it "
                f"raised {failure!r:.300}, and as a NumPy array {error!r:.300}"
            ) from failure or error
        if not are_close(first, run()):
            raise InputError(
                "beamformer must be deterministic, but gave a random result for the same "
                "h_estimate; Alice adds the artificial noise herself, and dropout has to be off"
            )
        if not are_close(first[:2], run(2)):
            raise InputError(
                "beamformer must treat each block by itself, but its result depends on the other "
                "blocks of the batch; put batch normalization into its inference mode"
            )
        self._takes_arrays, self._num_columns = takes_arrays, first.shape[-1]
        self._had_eve = bool(eves)

    def _checked(self, result: object, h: Tensor) -> Tensor:
        signal, noise = checked_beams("beamformer", result, h, self._context)
        if self._is_for_users and signal.shape[-1] != h.shape[-2]:
            raise InputError(
                "the signal of beamformer must have shape [..., M, U], with a column for each of "
                f"the U = {h.shape[-2]} users, got {list(signal.shape)}"
            )
        if not self._is_for_users and not 1 <= signal.shape[-1] <= min(h.shape[-2:]):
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


def probes(*shapes: Sequence[int]) -> list[Array]:
    """A few Rayleigh channels of each shape behind the batch axis, always the same."""
    rng = np.random.default_rng(0)
    return [rng.normal(0, 0.5**0.5, (_PROBE_ROWS, *shape, 2)) @ [1, 1j] for shape in shapes]


def public_eves(eves: T, ops: ArrayOps) -> T:
    """An estimate [B, (F,) K, Me, M] in the shape of `h_eve`."""
    if eves.shape[-3] == 1:
        return eves[..., 0, :, :]
    return eves if len(eves.shape) == 4 else ops.transpose(eves, (0, 2, 1, 3, 4))


def _second_parameter(function: Callable[..., Any]) -> inspect.Parameter | None:
    """The one that an estimate of Eve would go to, in a function, a Keras layer or a module."""
    is_layer = isinstance(function, keras.layers.Layer)
    try:
        method = function.call if is_layer else getattr(function, "forward", function)  # type: ignore[attr-defined]
        _, *others = inspect.signature(method).parameters.values()
    except (TypeError, ValueError):  # as for a function that is built in
        return None
    named = [x for x in others if x.name == "h_eve_estimate"]
    by_position = [x for x in others[:1] if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)]
    return next((x for x in (*named, *by_position) if x.name not in ("training", "mask")), None)


def are_close(a: Array, b: Array) -> bool:
    """Whether each column is the same, but for rounding."""
    tolerance = 1e-4 * np.abs(a).max(axis=-2, keepdims=True) + 1e-6 * np.abs(a).max()
    return a.shape == b.shape and bool(np.all(np.abs(a - b) <= tolerance))
