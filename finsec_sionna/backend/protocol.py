"""What a back end offers. An operation without a docstring behaves as its NumPy namesake."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, ParamSpec, Protocol, Self, TypeAlias, TypeVar

from numpy.typing import ArrayLike

from ..common.checks import Array


class Tensor(Protocol):
    """What NumPy's arrays and the tensors of both frameworks have in common."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> object: ...
    def __array__(self) -> Array: ...
    def __getitem__(self, index: Any, /) -> Self: ...
    def __neg__(self) -> Self: ...
    def __add__(self, other: Any, /) -> Self: ...
    def __radd__(self, other: Any, /) -> Self: ...
    def __sub__(self, other: Any, /) -> Self: ...
    def __rsub__(self, other: Any, /) -> Self: ...
    def __mul__(self, other: Any, /) -> Self: ...
    def __rmul__(self, other: Any, /) -> Self: ...
    def __truediv__(self, other: Any, /) -> Self: ...
    def __rtruediv__(self, other: Any, /) -> Self: ...
    def __pow__(self, other: Any, /) -> Self: ...
    def __lt__(self, other: Any, /) -> Any: ...
    def __le__(self, other: Any, /) -> Any: ...
    def __gt__(self, other: Any, /) -> Any: ...
    def __ge__(self, other: Any, /) -> Any: ...


T = TypeVar("T", bound=Tensor)
P = ParamSpec("P")
R = TypeVar("R")
TensorLike: TypeAlias = Tensor | ArrayLike
Size: TypeAlias = int | Tensor  # a tensor in a graph whose batch size is left open


class ArrayOps(Protocol):
    """The arithmetic that formulas are written in, so that design and layers share them."""

    NAME: str

    def asinh(self, x: T, /) -> T: ...
    def erfc(self, x: T, /) -> T: ...
    def exp(self, x: T, /) -> T: ...
    def expm1(self, x: T, /) -> T: ...
    def floor(self, x: T, /) -> T: ...
    def log(self, x: T, /) -> T: ...
    def log1p(self, x: T, /) -> T: ...
    def sqrt(self, x: T, /) -> T: ...
    def maximum(self, x: T, least: T | float, /) -> T: ...
    def clip(self, x: T, low: float, high: float, /) -> T: ...
    def where(self, condition: Tensor, x: T, y: T, /) -> T: ...
    def logical_and(self, x: Tensor, y: Tensor, /) -> Tensor: ...
    def zeros_like(self, x: T, /) -> T: ...
    def ones_like(self, x: T, /) -> T: ...
    def real(self, x: T, /) -> T: ...
    def imag(self, x: T, /) -> T: ...
    def conj(self, x: T, /) -> T: ...
    def complex(self, real: T, imag: T, /) -> T: ...
    def sum(self, x: T, axis: int | None = None, /) -> T: ...
    def amax(self, x: T, axis: int, /) -> T: ...
    def argmax(self, x: T, axis: int, /) -> T: ...
    def concat(self, parts: Sequence[T], axis: int, /) -> T: ...
    def stack(self, parts: Sequence[T], axis: int = 0, /) -> T: ...
    def reshape(self, x: T, shape: Sequence[Size], /) -> T: ...
    def transpose(self, x: T, axes: Sequence[int], /) -> T: ...
    def matmul(self, x: T, y: T, /) -> T: ...

    def scale(self, x: T, factor: T, /) -> T:
        """A complex tensor times a real one."""

    def matmul_adjoint(self, x: T, y: T, /) -> T:
        """x·yᴴ."""

    def gram_of_rest(self, x: T, columns: T, rows: T, /) -> T:
        """y·yᴴ in double precision, for y = x − columns·rows with a few rows."""

    def solve_positive(self, matrix: T, columns: T, /) -> T:
        """matrix⁻¹·columns, for Hermitian positive definite matrices."""

    def inverse_form(self, matrix: T, column: T, /) -> T:
        """columnᴴ·matrix⁻¹·column as real numbers [...], for such matrices."""

    def cast(self, x: Tensor, like: T, /) -> T:
        """`x` in the type and on the device of `like`."""

    def double(self, x: T, /) -> T:
        """A real or complex `x` in double precision."""

    def epsilon(self, x: Tensor, /) -> float:
        """The rounding unit of the type of a real `x`."""

    def to_index(self, x: T, low: int, high: int, /) -> T:
        """`x` as an index that is in range even if `x` is NaN."""

    def take(self, values: T, index: T, /) -> T:
        """values[index]."""

    def permute(self, x: T, order: Array, axis: int = 1, /) -> T:
        """x[:, order], or the same along another axis."""

    def constant(self, values: ArrayLike, like: T) -> T:
        """`values` in the type and on the device of `like`."""

    def placement(self, x: Tensor, /) -> object:
        """What a cached constant has to share with `x`, or `None` if none may be cached now."""

    def barrier(self, x: T, /) -> T:
        """`x`, computed by itself. Fused into its users, a lookup or strided read slows them."""

    def is_tracing(self) -> bool:
        """Whether a graph is being built."""

    def fused(self, f: Callable[P, R], /) -> Callable[P, R]:
        """`f`, as one XLA kernel whenever it is part of a TensorFlow graph.

        On a CPU, XLA is faster at arithmetic but slower at random numbers, so the best graph
        compiles the arithmetic alone. An eager call compiles nothing.
        """

    def shape(self, x: Tensor, /) -> list[Size]:
        """The size of each axis: a number wherever it is known."""

    def prepare(self, owner: object, name: str, /) -> object:
        """Compute a cached property of `owner` in plain Python, unseen by any compiler."""


class Context(Protocol):
    """The precision and device of a layer, and its access to Sionna's generator."""

    precision: str
    device: str
    accelerated: bool
    block_options: dict[str, str]  # the arguments that give a Sionna block the same

    def real(self, x: TensorLike) -> Tensor: ...
    def complex(self, x: TensorLike) -> Tensor: ...

    def complex_normal(self, shape: Sequence[Size]) -> Tensor:
        """CN(0, 1)."""

    def bits(self, shape: Sequence[Size]) -> Tensor:
        """Uniform zeros and ones, as real numbers."""
        return self.real(self.integers(2, shape))

    def integers(self, high: int, shape: Sequence[Size]) -> Tensor:
        """Uniform indices below `high`."""

    def decorrelate(self) -> None:
        """Make the next draws independent of those of neighbouring seeds, unless they are so."""

    def seeded(self, seed: int) -> AbstractContextManager[None]:
        """Compute reproducibly: from `seed` on every device, and without TensorFloat-32.

        Sionna's generators and the framework's settings are then put back as they were.
        """


class Backend(ArrayOps, Protocol):
    """A framework that Sionna runs on."""

    BATCHES_WORTH_COMPILING: int  # about as many as run eagerly in the time that `optimized` takes
    LayerMixin: type  # makes a Keras layer a good citizen of the framework
    Module: type  # the framework's own base class of what holds weights

    def Context(self, precision: str, device: object = None) -> Context:
        """A `device` of `None` is Sionna's current one."""

    def cos(self, x: T, /) -> T: ...
    def sin(self, x: T, /) -> T: ...
    def stop_gradient(self, x: T, /) -> T: ...
    def integer(self, x: T, /) -> T: ...
    def rfft(self, x: T, size: int, /) -> T: ...
    def irfft(self, x: T, size: int, /) -> T: ...
    def is_tensor(self, x: object, /) -> bool: ...
    def is_complex(self, x: Tensor, /) -> bool: ...
    def to_numpy(self, x: Tensor, /) -> Array: ...
    def from_numpy(self, x: Array, /) -> Tensor: ...

    def may_need_gradient(self, x: Tensor, /) -> bool:
        """False if it is known that nothing will be differentiated through `x`."""

    def repeated(self, step: Callable[[T], T], x: T, count: int, /) -> T:
        """`x` after `count` steps, which carry no gradient. A compiler sees `step` only once."""

    def multiply_add(self, x: T, y: T, z: T, factor: T, /) -> T:
        """x·y + z·factor, of which only `factor` is real."""

    def host_values(self, x: Tensor, /) -> Array | None:
        """The values of `x` if reading them is free: not in a graph, not on an accelerator."""

    def is_weight(self, x: object, /) -> bool:
        """Whether `x` is one of the framework's own variables that are meant to be trained."""

    def parameter_finders(self, owner: object, /) -> list[Callable[[], Tensor]]:
        """A getter for each trainable variable of an object that Keras knows nothing of."""

    def compiled(
        self, f: Callable[P, R], jit: bool = False, foreign: bool = False
    ) -> Callable[P, R]:
        """`f` as a graph, where that is cheap. `foreign` code may branch on tensors."""

    def optimized(self, f: Callable[P, R], /) -> Callable[P, R]:
        """`f` compiled, even where that takes many seconds. Without a compiler it runs as it is."""

    def strictly_optimized(self, f: Callable[P, R], /) -> Callable[P, R]:
        """`optimized`, but a call raises if `f` cannot be compiled."""

    def with_own_stream(self, f: Callable[[], R], /) -> Callable[[int], R]:
        """`f` as a function of a seed, whose stream takes the place of Sionna's generator.

        Several threads may call it at once. On TensorFlow it runs under XLA.
        """

    def eagerly(
        self, what: str, f: Callable[[Any], T], argument: Size, like: T, shape: Sequence[Size]
    ) -> T:
        """f(argument) in plain Python, also from a graph. Under XLA an error names `what`.

        The result has the type of `like` and this `shape`.
        """

    def update_rows(
        self, out: T, selected: Tensor, f: Callable[..., T], args: Sequence[T], size: int
    ) -> T:
        """`out`, with each selected row replaced by that row of f(*args), `size` rows at a time."""

    def outside_graph(self) -> AbstractContextManager[object]:
        """Run eagerly, even while a graph is being built."""
