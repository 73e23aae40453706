"""The blocks, layers and weights that a user's model holds, however deeply they are nested."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, cast

import keras
from sionna.phy.block import Object

from .active import xp
from .protocol import Tensor


class Part(NamedTuple):
    """`find` looks a weight up anew, since moving or loading a block may replace it."""

    path: str
    value: Any
    find: Callable[[], Tensor]


def parts_in(holder: Any, path: str = "", seen: set[int] | None = None) -> Iterator[Part]:
    """Each part within a list, tuple or dict, once, and before the parts that it holds itself.

    Keras layers are not entered, since they know their own weights.
    """
    seen = set() if seen is None else seen
    for key, value in list(holder.items() if isinstance(holder, Mapping) else enumerate(holder)):
        if id(value) in seen:
            continue
        seen.add(id(value))
        part = Part(f"{path}_{key}".replace(".", "_"), value, _finder(holder, key, value))
        if isinstance(value, keras.layers.Layer | keras.Variable) or xp.is_weight(value):
            yield part
        elif isinstance(value, list | tuple | Mapping):
            yield from parts_in(value, part.path, seen)
        elif isinstance(value, Object | xp.Module):
            yield part
            if not type(value).__module__.startswith("sionna.sys."):  # their variables are state
                yield from parts_in(vars(value), part.path, seen)


def holds_blocks(value: object) -> bool:
    """Whether `value` is a Sionna block, or a PyTorch module with one inside."""
    is_module = xp.NAME == "torch" and isinstance(value, xp.Module)
    inner = cast(Any, value).modules() if is_module else [value]
    return any(isinstance(x, Object) for x in inner)


def _finder(holder: Any, key: object, first: Tensor) -> Callable[[], Tensor]:
    def find() -> Tensor:
        now: Any = holder.get(key) if isinstance(holder, Mapping) else first
        return now if xp.is_weight(now) else first

    return find
