"""`Backend` for Sionna 2 on PyTorch."""

import builtins
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from operator import attrgetter
from typing import Any

import keras
import numpy as np
import torch
from numpy.typing import ArrayLike
from sionna.phy import config, dtypes, utils
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.overrides import TorchFunctionMode
from torch.utils.module_tracker import ModuleTracker

from ..common.checks import Array, InputError
from ..common.seeds import derive_seed
from . import protocol
from .host_generators import seed_host_generators
from .protocol import P, R, Size, TensorLike
from .small_products import adjoint_product, is_tiny, minus_product
from .torch_compile import compiled_if_possible, opaque_copy, uniform
from .torch_compile import strictly_optimized as strictly_optimized
from .torch_private import LayerMixin as LayerMixin
from .torch_private import count_dispatch_modes, in_function_transform

NAME = "torch"
BATCHES_WORTH_COMPILING = 128

asinh, exp, expm1, log, log1p = torch.asinh, torch.exp, torch.expm1, torch.log, torch.log1p
sqrt, floor, erfc, cos, sin = torch.sqrt, torch.floor, torch.erfc, torch.cos, torch.sin
maximum, clip, stop_gradient = torch.clamp_min, torch.clamp, torch.detach
where, zeros_like, ones_like = torch.where, torch.zeros_like, torch.ones_like
real, imag, complex, amax, argmax = torch.real, torch.imag, torch.complex, torch.amax, torch.argmax
sum, concat, stack, reshape = torch.sum, torch.cat, torch.stack, torch.reshape
is_tensor, is_complex, is_tracing = torch.is_tensor, torch.is_complex, torch.compiler.is_compiling
logical_and, outside_graph, optimized = torch.logical_and, nullcontext, compiled_if_possible
from_numpy, Module = torch.from_numpy, torch.nn.Module

_AUTOGRAD = ModuleTracker()
with keras.device("cpu"):
    _DRY_RUN_PROBE = keras.Variable("zeros", (), autocast=False, name="probe")


class Context(protocol.Context):
    def __init__(self, precision: str, device: object = None) -> None:
        self.precision, self.device = precision, str(config.device if device is None else device)
        if self.device == "cuda" and torch.cuda.is_available():
            self.device = f"cuda:{torch.cuda.current_device()}"
        if self.device not in (known := (*config.available_devices, "meta")):
            raise InputError(f"device must be one of {list(known)}, got {device!r}")
        self.block_options = {"precision": precision, "device": self.device}
        self.accelerated = self.device != "cpu"
        self._dtypes = dtypes[precision]["torch"]

    def real(self, x: TensorLike) -> Tensor:
        return self._convert(x, self._dtypes["dtype"])

    def complex(self, x: TensorLike) -> Tensor:
        return self._convert(x, self._dtypes["cdtype"])

    def complex_normal(self, shape: Sequence[Size]) -> Tensor:
        if is_tracing() or self._current_device == "meta":
            u, v = uniform([2, *shape], self._dtypes["dtype"], self._current_device)
            radius, angle = sqrt(-log(1 - u)), (2 * np.pi) * v  # Box–Muller, which Inductor fuses
            return complex(radius * cos(angle), radius * sin(angle))
        _refuse_recomputation()
        return utils.complex_normal(shape, **self.block_options)

    def integers(self, high: int, shape: Sequence[Size]) -> Tensor:
        if is_tracing() or self._current_device == "meta":
            return (uniform(list(shape), torch.float64, self._current_device) * high).long()
        _refuse_recomputation()
        return utils.randint(0, high, shape, device=self.device)

    @contextmanager
    def seeded(self, seed: int) -> Iterator[None]:
        with ExitStack() as undo:
            for device in config.available_devices:  # a Sionna model may be on any of them
                generator = config.torch_rng(device)
                undo.callback(generator.set_state, generator.get_state())
                _seed(generator, seed if device == self.device else derive_seed([seed, device]))
            seed_host_generators(seed, undo)
            undo.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)  # how work is split changes the last bit of PyTorch's results
            _switch_tf32_off(undo)
            yield

    @property
    def _current_device(self) -> str:
        """Keras finds shapes and builds models by a dry run on the "meta" device."""
        return "meta" if not is_tracing() and _DRY_RUN_PROBE.value.is_meta else self.device

    def _convert(self, x: TensorLike, dtype: torch.dtype) -> Tensor:
        device = self._current_device
        if isinstance(x, Tensor):
            return x.to(device, dtype)
        if isinstance(x, int | float):
            return torch.full((), x, dtype=torch.float64, device=device).to(dtype)
        # The copy frees an array of negative strides and of a read-only flag.
        return torch.from_numpy(np.array(x)).to(device, dtype)


def _switch_tf32_off(undo: ExitStack) -> None:
    """PyTorch has a common switch for matrix products, and one for each library."""
    for library in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
        undo.callback(setattr, library, "fp32_precision", library.fp32_precision)
        library.fp32_precision = "ieee"  # or reading the common switch may raise
    undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")


def _seed(generator: torch.Generator, seed: int) -> None:
    """`manual_seed`, but with every bit: the CPU generator would keep only 32 of them."""
    generator.manual_seed(seed)
    if generator.device.type == "cpu":
        state = generator.get_state()
        # As 64-bit numbers, the state has its Mersenne twister's 624 words from the fourth on.
        state.numpy().view(np.uint64)[3:627] = np.random.SeedSequence(seed).generate_state(624)
        generator.set_state(state)


def _refuse_recomputation() -> None:
    if _AUTOGRAD.is_bw:  # in the backward pass
        raise InputError(
            "a layer that draws random numbers cannot run inside torch.utils.checkpoint, which "
            "does not replay Sionna's generator and would give the gradient of other noise"
        )


def conj(x: Tensor) -> Tensor:
    return x.conj().resolve_conj()


def matmul(x: Tensor, y: Tensor) -> Tensor:
    if not (is_tracing() and x.is_complex() and max(y.shape[-2:]) <= 8):
        return x @ y
    pairs = [_product(x[..., i, None], y[..., None, i, :]) for i in range(y.shape[-2])]
    return complex(builtins.sum(re for re, _ in pairs), builtins.sum(im for _, im in pairs))


def multiply_add(x: Tensor, y: Tensor, z: Tensor, factor: Tensor) -> Tensor:
    if not is_tracing():
        return torch.addcmul(z * factor, x, y)
    re, im = _product(x, y)
    return complex(re + z.real * factor, im + z.imag * factor)


def _product(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """x·y as its two parts: `torch.compile` fuses real arithmetic only."""
    return x.real * y.real - x.imag * y.imag, x.real * y.imag + x.imag * y.real


def matmul_adjoint(x: Tensor, y: Tensor) -> Tensor:
    if is_tracing() and x.is_complex() and is_tiny(x, y):
        return complex(*adjoint_product(x.real, x.imag, y.real, y.imag))
    return x @ y.mH


def gram_of_rest(x: Tensor, columns: Tensor, rows: Tensor) -> Tensor:
    if not is_tracing() or x.shape[-2] > 4 or x.shape[-1] > 16:
        rest = double(minus_product(x, columns, rows))
        return matmul_adjoint(rest, rest)
    # Term by term it is one kernel. Writing the rest out would take longer than the product.
    re, im = x.real, x.imag
    for i in range(rows.shape[-2]):
        less_re, less_im = _product(columns[..., i, None], rows[..., None, i, :])
        re, im = re - less_re, im - less_im
    re, im = re.double(), im.double()
    return complex(*adjoint_product(re, im, re, im))


def solve_positive(matrix: Tensor, columns: Tensor) -> Tensor:
    lower = torch.linalg.cholesky_ex(matrix).L  # unchecked, which spares a GPU a trip to the host
    half = torch.linalg.solve_triangular(lower, columns, upper=False)
    return torch.linalg.solve_triangular(lower.mH, half, upper=True)


def inverse_form(matrix: Tensor, column: Tensor) -> Tensor:
    white = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(matrix).L, column, upper=False)
    return sum(white.real * white.real + white.imag * white.imag, (-2, -1))


def may_need_gradient(x: Tensor) -> bool:
    return x.requires_grad or in_function_transform() or unpack_dual(x).tangent is not None


def repeated(step: Callable[[Tensor], Tensor], x: Tensor, count: int) -> Tensor:
    if not is_tracing() or in_function_transform():
        for _ in range(count):
            x = step(x)
        return x
    start = torch.zeros((), dtype=torch.int64, device="cpu"), x
    return torch.while_loop(lambda i, x: i < count, lambda i, x: (i + 1, step(x)), start)[1]


def scale(x: Tensor, factor: Tensor) -> Tensor:
    if is_tracing():
        return torch.view_as_complex(torch.view_as_real(x) * factor[..., None])
    return x * factor


def permute(x: Tensor, order: Array, axis: int = 1) -> Tensor:
    return x.index_select(axis, torch.as_tensor(order, device=x.device))


def transpose(x: Tensor, axes: Sequence[int]) -> Tensor:
    return x.permute(*axes).contiguous()


def shape(x: Tensor) -> list[Size]:
    return list(x.shape)


def to_numpy(x: Tensor) -> Array:
    return x.numpy(force=True)


def _is_plain(x: Tensor) -> bool:
    """Whether `x` holds real values, rather than standing in for them in a trace or a transform."""
    return (
        not is_tracing()
        and type(x) in (Tensor, torch.nn.Parameter)
        and not torch.jit.is_tracing()
        and not in_function_transform()
        and not count_dispatch_modes()
    )


def host_values(x: Tensor) -> Array | None:
    if isinstance(x, np.ndarray):
        return None if is_tracing() else x
    return to_numpy(x) if _is_plain(x) and x.device.type == "cpu" else None


def is_weight(x: object) -> bool:
    return isinstance(x, torch.nn.Parameter)


def parameter_finders(owner: object) -> list[Callable[[], Tensor]]:
    """Getters that look each parameter up by name, since moving or loading may replace it."""
    named = owner.named_parameters() if isinstance(owner, torch.nn.Module) else []
    return [partial(attrgetter(name), owner) for name, _ in named]


def placement(x: Tensor) -> object:
    return (x.dtype, x.device) if _is_plain(x) else None


def constant(values: ArrayLike, like: Tensor) -> Tensor:
    if is_tracing():
        if isinstance(values, int | float):
            return torch.full((), values, dtype=like.dtype, device=like.device)
        return torch.as_tensor(values).to(like.device, like.dtype)
    with torch.inference_mode(False):  # a cached constant may later meet autograd
        return torch.tensor(values, dtype=like.dtype, device=like.device)


def cast(x: Tensor, like: Tensor) -> Tensor:
    return x.to(like.device, like.dtype)


def double(x: Tensor) -> Tensor:
    return x.to(torch.complex128 if x.is_complex() else torch.float64)


def integer(x: Tensor) -> Tensor:
    return x.int()


def epsilon(x: Tensor) -> float:
    return float(torch.finfo(x.dtype).eps)


def to_index(x: Tensor, low: int, high: int) -> Tensor:
    return x.int().clamp(low, high)


def take(values: Tensor, index: Tensor) -> Tensor:
    return values.index_select(0, index.reshape(-1)).reshape(index.shape + values.shape[1:])


def _transform(fft: Callable[..., Tensor], x: Tensor, size: int) -> Tensor:
    if x.numel():
        return fft(x, size)
    # MKL refuses an empty batch.
    return fft(x.new_zeros(x.shape[-1]), size).expand(*x.shape[:-1], -1)


rfft, irfft = partial(_transform, torch.fft.rfft), partial(_transform, torch.fft.irfft)


@torch.compiler.assume_constant_result
def prepare(owner: object, name: str) -> bool:
    return hasattr(owner, name)


def compiled(f: Callable[P, R], jit: bool = False, foreign: bool = False) -> Callable[P, R]:
    """`f` itself: `torch.compile` needs a C++ compiler, and many seconds for each function."""
    return f


fused = compiled


def barrier(x: Tensor) -> Tensor:
    if not is_tracing() or x.device.type != "cpu" or torch.compiler.is_exporting():
        return x
    return x if in_function_transform() else opaque_copy(x)


class _OwnStream(TorchFunctionMode):
    """Within its thread, this puts a generator of its own in the place of any that is passed."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._seed = seed
        self._generators: dict[torch.device, torch.Generator] = {}

    def __torch_function__(self, f: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if kwargs and kwargs.get("generator"):
            device = kwargs["generator"].device
            if device not in self._generators:
                self._generators[device] = torch.Generator(device)
                _seed(self._generators[device], self._seed)
            kwargs = {**kwargs, "generator": self._generators[device]}
        return f(*args, **kwargs or {})


def with_own_stream(f: Callable[[], R]) -> Callable[[int], R]:
    def call(seed: int) -> R:
        with _OwnStream(seed):
            return f()

    return call


@torch.compiler.disable
def eagerly(
    what: str, f: Callable[[Size], Tensor], argument: Size, like: Tensor, shape: Sequence[Size]
) -> Tensor:
    return f(argument)


@torch.compiler.disable
def update_rows(
    out: Tensor, selected: Tensor, f: Callable[..., Tensor], args: Sequence[Tensor], size: int
) -> Tensor:
    for rows in selected.nonzero()[:, 0].split(size):
        if len(rows):
            out = out.index_copy(0, rows, f(*(x[rows] for x in args)))
    return out
