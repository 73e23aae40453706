"""Converting the arguments of one call to tensors, and checking them against each other."""

import math
from typing import cast

import keras
import numpy as np

from ..common import checks as check
from .active import xp
from .protocol import Context, Size, Tensor, TensorLike

Axes = tuple[str | int, ...]  # of one block. A name stands for a size that arguments share.


class Inputs:
    """Axes in front of those of a block are batch axes, B in a message; sizes of 1 broadcast.

    Shapes are always checked. Values are checked where reading them is free, which leaves out
    tensors in a graph and on an accelerator.
    """

    def __init__(self, context: Context, **sizes: int) -> None:
        self._context, self._sizes = context, sizes
        self.batch: list[Size] = []

    def signals(self, **arguments: tuple[TensorLike, Axes]) -> list[Tensor]:
        """Complex tensors, each with the given axes behind the same number of batch axes."""
        return self.aligned(
            **{name: (self.complex(name, x), axes) for name, (x, axes) in arguments.items()}
        )

    def aligned(self, **tensors: tuple[Tensor, Axes]) -> list[Tensor]:
        """`signals` for tensors that `complex` has checked."""
        ranks = {name: len(x.shape) - len(axes) for name, (x, axes) in tensors.items()}
        self.batch = [1] * max(ranks.values())
        for name, rank in ranks.items():
            # [B, F] against [B, K, F] could be lined up in two ways.
            if 1 < rank < len(self.batch):
                raise check.InputError(
                    f"{name} must have {len(self.batch)} batch axes, as another argument has, or "
                    f"only the first, got shape {list(tensors[name][0].shape)}; insert an axis "
                    f"of length 1 where it is shared, as in {name}[:, None]"
                )
        return [self._joined(name, x, axes) for name, (x, axes) in tensors.items()]

    def same_shape(self, name: str, x: Tensor, like: Tensor) -> None:
        if len(x.shape) != len(like.shape) or any(map(_differ, x.shape, like.shape)):
            raise check.InputError(
                f"{name} must have shape {list(like.shape)}, got {list(x.shape)}"
            )

    def per_block(
        self, name: str, value: TensorLike, high: float = math.inf, finite: bool = True
    ) -> Tensor:
        """A number, or a real tensor of the first batch axes that holds along the others."""
        x = self.real(name, value, high, finite)
        if len(x.shape) > len(self.batch) or any(
            size != 1 and _differ(size, mine)
            for size, mine in zip(x.shape, self.batch, strict=False)
        ):
            raise self._refusal(name, x, (), "be a number or ")
        return self._joined(name, x, ()) if len(x.shape) else x

    def complex(self, name: str, value: TensorLike) -> Tensor:
        """A finite complex tensor of any shape."""
        x = self._context.complex(_numeric(name, value))
        values = xp.host_values(x)
        if values is not None and not np.isfinite(values).all():
            raise check.InputError(f"{name} must be finite, got {values[~np.isfinite(values)][0]}")
        return x

    def real(
        self, name: str, value: TensorLike, high: float = math.inf, finite: bool = True
    ) -> Tensor:
        """A real tensor of any shape with entries from 0 to `high`."""
        if isinstance(value, int | float) and 0 <= value <= high and value < math.inf:
            return self._context.real(value)
        given = _real(name, value)
        x = self._context.real(given)
        values = xp.host_values(x if xp.is_tensor(given) else given)
        if values is not None:
            good = (values >= 0) & (values <= high) & (np.isfinite(values) | (not finite))
            check.reject(name, values, ~good, 0, high)
        return x

    def bits(self, name: str, value: TensorLike, width: int) -> Tensor:
        """Zeros and ones of shape [..., width]."""
        x = _of_width(name, self.real(name, value, 1), width)
        values = xp.host_values(x)
        if values is not None and np.any(values % 1):
            raise check.InputError(f"{name} must be 0 or 1, got {values[values % 1 > 0][0]}")
        return x

    def llrs(self, name: str, value: TensorLike, width: int) -> Tensor:
        """Real numbers of either sign, of shape [..., width]."""
        return _of_width(name, self._context.real(_real(name, value)), width)

    def unchecked(self, name: str, value: TensorLike, is_complex: bool) -> Tensor:
        """A complex or a real tensor of any shape, whose values may be NaN or infinite."""
        if is_complex:
            return self._context.complex(_numeric(name, value))
        return self._context.real(_real(name, value))

    def _joined(self, name: str, x: Tensor, axes: Axes) -> Tensor:
        """`x` with all batch axes, after which its sizes count as known."""
        rank, shape = len(x.shape) - len(axes), xp.shape(x)
        wanted = [self._sizes.get(a) if isinstance(a, str) else a for a in axes]
        if rank < 0 or any(_differ(a, b) for a, b in zip(wanted, shape[rank:], strict=True)):
            raise self._refusal(name, x, axes)
        batch = list(self.batch)
        for axis, size in enumerate(shape[:rank]):
            if _is_one(batch[axis]):
                batch[axis] = size
            elif not _is_one(size) and _differ(size, batch[axis]):
                raise self._refusal(name, x, axes)
        self.batch = batch
        for label, size in zip(axes, shape[rank:], strict=True):
            if isinstance(label, str) and not xp.is_tensor(size):
                self._sizes[label] = cast(int, size)
        missing = len(batch) - rank
        return x[(slice(None),) * rank + (None,) * missing] if missing else x

    def _refusal(self, name: str, x: Tensor, axes: Axes, also: str = "") -> check.InputError:
        known = [f"{a} = {self._sizes[a]}" for a in axes if a in self._sizes]
        if not all(map(_is_one, self.batch)) or also:
            sizes = ("any" if xp.is_tensor(size) else str(size) for size in self.batch)
            known.insert(0, f"B = {' × '.join(sizes) or 'no axis'}")
        rule = f"[{', '.join(map(str, ('B', *axes)))}]" + (
            f" with {', '.join(known)}" * bool(known)
        )
        return check.InputError(f"{name} must {also}have shape {rule}, got {list(x.shape)}")


def shared_behind_blocks(x: Tensor, num_axes: int) -> Tensor:
    """Channels [B, F, rx, M] with new axes of length 1 behind B, up to `num_axes` in all.

    What Alice knows has neither the axis of several Eves nor that of time, which both follow B.
    """
    missing = num_axes - len(x.shape)
    return x[(slice(None),) + (None,) * missing] if len(x.shape) == 4 and missing > 0 else x


def check_batch_size(value: Size) -> Size:
    """A batch size as an int, or as a scalar tensor if its value is not at hand."""
    if type(value) is int and value >= 1:
        return value
    if isinstance(value, int) or not xp.is_tensor(value):
        return check.integer("batch_size", value, 1)
    if len(value.shape):
        raise check.InputError(f"batch_size must be a scalar, got shape {list(value.shape)}")
    known = xp.host_values(value)
    return xp.integer(value) if known is None else check.integer("batch_size", known, 1)


def _is_one(size: Size) -> bool:
    return not xp.is_tensor(size) and size == 1


def _differ(a: Size | None, b: Size | None) -> bool:
    """Whether two sizes are both known, and not the same."""
    return all(x is not None and not xp.is_tensor(x) for x in (a, b)) and a != b


def _of_width(name: str, x: Tensor, width: int) -> Tensor:
    if not len(x.shape) or x.shape[-1] != width:
        raise check.InputError(f"{name} must have shape [..., {width}], got {list(x.shape)}")
    return x


def _real(name: str, value: object) -> Tensor:
    given = _numeric(name, value)
    if xp.is_complex(given) if xp.is_tensor(given) else np.iscomplexobj(given):
        raise check.InputError(f"{name} must be real, got dtype {given.dtype}")
    return given


def _numeric(name: str, value: object) -> Tensor:
    if xp.is_tensor(value) and not isinstance(value, keras.Variable):
        return cast(Tensor, value)
    if isinstance(value, keras.Variable):
        return cast(Tensor, value.value)
    check.refuse_masked(name, value)
    values = np.asarray(value)
    if xp.host_values(values) is not None and values.dtype.kind not in "biufc":
        raise check.InputError(f"{name} must be a tensor, an array or a number, got {value!r:.200}")
    return values
