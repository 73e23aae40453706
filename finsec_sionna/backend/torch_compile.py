"""`torch.compile` with a fallback, and the custom operations that compiled code needs."""

import math
import types
import warnings
from collections.abc import Callable

import numpy as np
import torch
from sionna.phy import config
from torch import Tensor

from .protocol import P, R, Size


def strictly_optimized(f: Callable[P, R]) -> Callable[P, R]:
    """`f` under `torch.compile`."""
    # PyTorch gives up on a code object after eight variants, so each function gets its own.
    code = f.__code__.replace(co_name=f"{f.__name__}_{id(f)}")
    own = types.FunctionType(code, f.__globals__, closure=f.__closure__)
    return torch.compile(own, dynamic=False)


def compiled_if_possible(f: Callable[P, R]) -> Callable[P, R]:
    """`f` under `torch.compile`, or as it is where that fails for want of a compiler."""
    current = strictly_optimized(f)

    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        nonlocal current
        try:
            with warnings.catch_warnings(action="ignore"):  # about complex tensors
                return current(*args, **kwargs)
        except RuntimeError:  # if the fault is not the compiler's, `f` raises it again
            current = f
            return f(*args, **kwargs)

    return call


def uniform(shape: list[Size], dtype: torch.dtype, device: str) -> Tensor:
    """Numbers from [0, 1), for compiled code."""
    integers, bits = (torch.int32, 24) if dtype == torch.float32 else (torch.int64, 53)
    words = _random_words(torch.empty(1, dtype=integers, device=device), shape)
    return (words & (2**bits - 1)).to(dtype) * 2.0**-bits


@torch.library.custom_op(
    "finsec_sionna::random_words", mutates_args=["like"], tags=[torch.Tag.cudagraph_unsafe]
)
def _random_words(like: Tensor, shape: list[int]) -> Tensor:
    """Random integers of the type of `like`, which counts as changed so that no two calls merge.

    Compiled, Sionna's blocks fall back on PyTorch's global generator, which repeats the stream of
    Sionna's own: noise from one would be a copy of a channel from the other. So these come from a
    third stream, which Sionna's generator seeds on the host. A CUDA graph would replay one seed.
    """
    device = like.device
    seed = int(torch.randint(2**62, (), generator=config.torch_rng(str(device)), device=device))
    if device.type != "cpu":
        return like.new_empty(shape).random_(generator=torch.Generator(device).manual_seed(seed))
    count = math.prod(shape)  # on a CPU, NumPy is several times faster
    words = np.random.SFC64(seed).random_raw(-(-count * like.element_size() // 8))
    return torch.from_numpy(words.view(like.numpy().dtype)[:count].reshape(shape))


@_random_words.register_fake
def _(like: Tensor, shape: list[int]) -> Tensor:
    return like.new_empty(shape)


@torch.library.custom_op("finsec_sionna::barrier", mutates_args=[])
def opaque_copy(x: Tensor) -> Tensor:
    """A contiguous copy. Inductor vectorizes no kernel that has scattered reads fused into it."""
    return x.clone(memory_format=torch.contiguous_format)


opaque_copy.register_fake(lambda x: x.new_empty(x.shape))
opaque_copy.register_autograd(lambda context, gradient: gradient)
