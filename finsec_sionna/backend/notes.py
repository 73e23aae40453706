"""Facts that a shape cannot carry, kept beside a tensor so that the next layer can check them."""

import weakref
from typing import Generic, TypeVar

from .active import xp
from .protocol import Tensor

_Fact = TypeVar("_Fact")


class Notes(Generic[_Fact]):
    """One fact for each tensor that is still alive. Any operation on a tensor drops its fact."""

    def __init__(self) -> None:
        self._facts: dict[int, _Fact] = {}

    def put(self, tensor: Tensor, fact: _Fact | None) -> None:
        if can_follow_tensors() and fact is not None:
            self._facts[id(tensor)] = fact
            weakref.finalize(tensor, self._facts.pop, id(tensor), None)

    def get(self, tensor: object) -> _Fact | None:
        return self._facts.get(id(tensor)) if can_follow_tensors() else None


def can_follow_tensors() -> bool:
    """False under `torch.compile`, where Python cannot tell one tensor from another."""
    return xp.NAME == "tensorflow" or not xp.is_tracing()
