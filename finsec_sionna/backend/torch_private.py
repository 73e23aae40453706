"""All that rests on private names of PyTorch."""

from collections.abc import Callable
from typing import Any, Self

import torch

from ..common.checks import InputError

_PRECISIONS = {torch.float32: "single", torch.float64: "double"}

in_function_transform = torch._C._are_functorch_transforms_active  # such as `vmap`
count_dispatch_modes = torch._C._len_torch_dispatch_stack  # such as that of fake tensors


class LayerMixin(torch.nn.Module):
    """Makes a Keras layer an ordinary `torch.nn.Module`."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """A compiler is spared Keras's bookkeeping, which it cannot trace."""
        if torch.compiler.is_compiling():
            return torch.nn.Module.__call__(self, *args, **kwargs)
        return super().__call__(*args, **kwargs)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():
            return self.call(*args, **kwargs)
        return super().forward(*args, **kwargs)

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Self:
        """`.to`, `.cuda`, `.double` and the like move the layer's context with its parameters."""
        probe = fn(self._context.real([]))
        if probe.dtype not in _PRECISIONS:
            raise InputError(
                f"{type(self).__name__} must be in float32 or float64, got {probe.dtype}"
            )
        self._check_precision(_PRECISIONS[probe.dtype])
        super()._apply(fn, recurse)
        if (_PRECISIONS[probe.dtype], str(probe.device)) != (self.precision, self.device):
            self._place(_PRECISIONS[probe.dtype], probe.device)
        return self

    def _adopt(self, name: str, owner: object) -> None:
        """Make `owner` a submodule, so that its parameters are trained, moved and saved."""
        self.add_module(name, owner)

    def _adopt_once(self, name: str, owner: object) -> None:
        """`_adopt`, unless `owner` is a submodule at some depth already."""
        if not any(owner is module for module in self.modules()):
            self._adopt(name, owner)
