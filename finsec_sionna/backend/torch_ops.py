"""Tensor operations for Sionna 2 on PyTorch. `tensorflow_ops` documents the names."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from sionna.phy import config, dtypes, utils

NAME = "torch"
Tensor = Any

asinh, exp, expm1, log, log1p = torch.asinh, torch.exp, torch.expm1, torch.log, torch.log1p
sqrt, floor, erfc, amax = torch.sqrt, torch.floor, torch.erfc, torch.amax
maximum, clip, matmul, stop_gradient = torch.clamp_min, torch.clamp, torch.matmul, torch.detach
where, zeros_like, ones_like = torch.where, torch.zeros_like, torch.ones_like
real, imag, conj, complex = torch.real, torch.imag, torch.conj_physical, torch.complex
sum, concat, stack, reshape = torch.sum, torch.cat, torch.stack, torch.reshape
is_tensor, is_complex = torch.is_tensor, torch.is_complex


class Context:
    def __init__(self, precision: str) -> None:
        self.precision, self._device = precision, config.device
        self.block_options = {"precision": precision, "device": self._device}
        self.accelerated = self._device != "cpu"
        self._dtypes = dtypes[precision]["torch"]

    def real(self, x: Any) -> Tensor:
        return self._convert(x, self._dtypes["dtype"])

    def complex(self, x: Any) -> Tensor:
        return self._convert(x, self._dtypes["cdtype"])

    def complex_normal(self, size: Any) -> Tensor:
        return utils.complex_normal(size, **self.block_options)

    def bits(self, size: Any) -> Tensor:
        return self.real(utils.randint(0, 2, size, device=self._device))

    @contextmanager
    def seeded(self, seed: int) -> Iterator[None]:
        # How work is split among threads changes the last bit of PyTorch's results.
        generator, threads = config.torch_rng(self._device), torch.get_num_threads()
        state = generator.get_state()
        generator.manual_seed(seed)
        torch.set_num_threads(1)
        try:
            yield
        finally:
            generator.set_state(state)
            torch.set_num_threads(threads)

    def _convert(self, x: Any, dtype: Any) -> Tensor:
        # The copy frees an array of negative strides and of a read-only flag.
        return (x if is_tensor(x) else torch.from_numpy(np.array(x))).to(self._device, dtype)


def scale(x: Tensor, factor: Tensor) -> Tensor:
    return x * factor


def transpose(x: Tensor, axes: Sequence[int]) -> Tensor:
    return x.permute(*axes).contiguous()


def shape(x: Tensor) -> Any:
    return x.shape


def to_numpy(x: Tensor) -> Any:
    return x.numpy(force=True)


def host_values(x: Tensor) -> Any:
    free = x.device.type == "cpu" and not torch.compiler.is_compiling()
    return to_numpy(x) if free else None


def placement(x: Tensor) -> Any:
    return x.dtype, x.device


def constant(values: Any, like: Tensor) -> Tensor:
    with torch.inference_mode(False):  # a cached constant may later meet autograd
        return torch.tensor(values, dtype=like.dtype, device=like.device)


def cast(x: Tensor, like: Tensor) -> Tensor:
    return x.to(like.dtype)


def double(x: Tensor) -> Tensor:
    return x.double()


def integer(x: Tensor) -> Tensor:
    return x.int()


def epsilon(x: Tensor) -> float:
    return torch.finfo(x.dtype).eps


def to_index(x: Tensor, low: int, high: int) -> Tensor:
    return x.int().clamp(low, high)


def take(values: Tensor, index: Tensor) -> Tensor:
    return values.index_select(0, index.reshape(-1)).reshape(index.shape + values.shape[1:])


def rfft(x: Tensor, size: int) -> Tensor:
    return _transform(torch.fft.rfft, x, size)


def irfft(x: Tensor, size: int) -> Tensor:
    return _transform(torch.fft.irfft, x, size)


def _transform(fft: Callable[..., Tensor], x: Tensor, size: int) -> Tensor:
    if x.numel():
        return fft(x, size)
    return fft(x.new_zeros(x.shape[-1]), size).expand(
        *x.shape[:-1], -1
    )  # MKL refuses an empty batch


def compiled(f: Callable[..., Any], jit: bool = False) -> Callable[..., Any]:
    """`f` itself: `torch.compile` needs a C++ compiler, and many seconds for each function."""
    return f


def fused(f: Callable[..., Any]) -> Callable[..., Any]:
    return f


def barrier(x: Tensor) -> Tensor:
    return x


def on_host(f: Callable[[Any], Any], x: Tensor, width: int) -> Tensor:
    return torch.as_tensor(f(to_numpy(x)), dtype=x.dtype, device=x.device)


def update_rows(
    out: Tensor, selected: Tensor, f: Callable[..., Tensor], args: Sequence[Tensor], size: int
) -> Tensor:
    for rows in selected.nonzero()[:, 0].split(size):
        if len(rows):
            out = out.index_copy(0, rows, f(*(x[rows] for x in args)))
    return out


outside_graph = nullcontext
