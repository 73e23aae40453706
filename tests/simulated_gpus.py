"""Two GPUs for a CPU build of PyTorch: the CPU computes, and CUDA's rules on devices are kept."""

import weakref

import torch
from torch.overrides import TorchFunctionMode

DEVICES = ["cpu", "cuda:0", "cuda:1"]
_READS = {"item", "tolist", "nonzero", "__bool__", "__int__", "__float__", "__index__"}
# These take tensors from two devices.
_MIXING = {"copy_", "__set__", "_has_compatible_shallow_copy_type"}
_HOMES = weakref.WeakKeyDictionary()  # of blocks of memory, which a cache may keep between tests


class SimulatedGPUs(TorchFunctionMode):
    """While it is entered, each block of memory and each of `generators` belongs to a device.

    `host_reads` lists the calls for which the host would have had to wait for a GPU.
    """

    def __init__(self):
        super().__init__()
        self.generators = {name: torch.Generator().manual_seed(i) for i, name in enumerate(DEVICES)}
        self.host_reads = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, dict(kwargs or {})
        if function == torch.Tensor.device.__get__:
            return torch.device(self._home(args[0]))
        if name in {"__get__", "device", "_parse_to", *_MIXING}:
            return function(*args, **kwargs)
        if name == "cpu":
            return self._move(args[0], "cpu")
        if name == "to":
            return self._move(*args, **kwargs)
        if name in ("as_tensor", "tensor") and torch.is_tensor(args[0]):
            return self._move(args[0], copy=name == "tensor", **kwargs)
        home = self._common_home(name, list(_tensors([args, list(kwargs.values())])))
        if home != "cpu" and name in ("numpy", "__array__") and not kwargs.get("force"):
            raise TypeError(f"NumPy cannot read a tensor on {home}")
        if home != "cpu" and name in {"numpy", *_READS}:
            self.host_reads.append(name)
        if kwargs.get("device") is not None:
            home = str(kwargs["device"])
            kwargs["device"] = _real(home)
        if kwargs.get("generator") not in (None, self.generators.get(home)):
            raise RuntimeError(f"{name} on {home} got another device's generator")
        return self._settle(function(*args, **kwargs), home)

    def _home(self, x):
        return "meta" if x.is_meta else _HOMES.get(x.untyped_storage(), "cpu")

    def _common_home(self, name, tensors):
        """A scalar on the host may join any tensor, and so may an index."""
        homes = {self._home(x) for x in tensors if x.ndim or self._home(x) != "cpu"}
        if name in ("__getitem__", "__setitem__") and self._home(tensors[0]) != "cpu":
            homes.discard("cpu")
        if len(homes) > 1:
            raise RuntimeError(f"{name} got tensors on {' and '.join(sorted(homes))}")
        return homes.pop() if homes else "cpu"

    def _move(self, x, *targets, device=None, dtype=None, copy=False, non_blocking=False):
        for target in targets:
            if torch.is_tensor(target):
                device, dtype = self._home(target), target.dtype
            elif isinstance(target, torch.dtype):
                dtype = target
            elif isinstance(target, str | torch.device):
                device = target
        old, new = self._home(x), str(device or self._home(x))
        if new == "cpu" != old:
            self.host_reads.append("to")
        return self._settle(x.to(_real(new), dtype or x.dtype, copy=copy or new != old), new)

    def _settle(self, result, home):
        for x in _tensors(result):
            _HOMES[x.untyped_storage()] = home
        return result


def _real(device):
    return "meta" if device == "meta" else "cpu"


def _tensors(nested):
    if torch.is_tensor(nested):
        yield nested
    elif isinstance(nested, list | tuple):
        for part in nested:
            yield from _tensors(part)
