"""`Backend` for Sionna 1 on TensorFlow, and all that rests on private names of TensorFlow."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike
from sionna.phy import config, dtypes
from tensorflow import Tensor
from tensorflow.compiler.tf2xla.python import xla

from ..common.checks import Array, InputError
from . import protocol
from .host_generators import seed_host_generators
from .protocol import P, R, Size, TensorLike
from .small_products import adjoint_product, is_tiny, minus_product

NAME = "tensorflow"
BATCHES_WORTH_COMPILING = 8

asinh, exp, expm1, log, log1p = tf.asinh, tf.exp, tf.math.expm1, tf.math.log, tf.math.log1p
sqrt, floor, erfc, maximum, clip = tf.sqrt, tf.floor, tf.math.erfc, tf.maximum, tf.clip_by_value
where, zeros_like, ones_like, cos, sin = tf.where, tf.zeros_like, tf.ones_like, tf.cos, tf.sin
real, imag, conj, complex = tf.math.real, tf.math.imag, tf.math.conj, tf.complex
sum, amax, argmax, concat, stack = tf.reduce_sum, tf.reduce_max, tf.argmax, tf.concat, tf.stack
reshape, transpose, stop_gradient = tf.reshape, tf.transpose, tf.stop_gradient
logical_and, is_tensor, take, outside_graph = tf.logical_and, tf.is_tensor, tf.gather, tf.init_scope
prepare, to_numpy, from_numpy = getattr, np.asarray, tf.convert_to_tensor
Module = tf.Module


class LayerMixin:
    def _adopt(self, name: str, owner: object) -> None:
        """TensorFlow needs no more than Keras's own record of the variables of `owner`."""

    _adopt_once = _adopt


class Context(protocol.Context):
    def __init__(self, precision: str, device: object = None) -> None:
        self.precision = precision
        self.block_options = {"precision": precision}
        self.accelerated = bool(tf.config.get_visible_devices("GPU"))
        self.device = "gpu" if self.accelerated else "cpu"
        if device not in (None, self.device):
            raise InputError(
                f"on Sionna 1, device must be left out or {self.device!r}, got {device!r}; "
                "place a call with tf.device"
            )
        self._dtypes = dtypes[precision]["tf"]
        with tf.init_scope():
            config.tf_rng  # noqa: B018 - Sionna makes it on first use, which must not be in a graph

    def real(self, x: TensorLike) -> Tensor:
        return _convert(x, self._dtypes["rdtype"])

    def complex(self, x: TensorLike) -> Tensor:
        return _convert(x, self._dtypes["cdtype"])

    def complex_normal(self, shape: Sequence[Size]) -> Tensor:
        """CN(0, 1) numbers, by the Box–Muller method that TensorFlow uses too.

        Done on whole tensors it is vectorized, and on a CPU takes 60% of the time of `normal`.
        """
        self.decorrelate()
        u, v = (config.tf_rng.uniform(shape, dtype=self._dtypes["rdtype"]) for _ in range(2))
        radius, angle = sqrt(-log(1 - u)), (2 * np.pi) * v
        return complex(radius * cos(angle), radius * sin(angle))

    def integers(self, high: int, shape: Sequence[Size]) -> Tensor:
        self.decorrelate()
        # From 64 bits, the remainder that TensorFlow takes has no bias to speak of.
        return integer(config.tf_rng.uniform(shape, 0, high, tf.int64 if high > 2 else tf.int32))

    def decorrelate(self) -> None:
        """A seed is only the counter at which one stream is entered, so jump far along it."""
        config.tf_rng.skip(config.tf_rng.uniform([], 0, 2**55, tf.int64))

    @contextmanager
    def seeded(self, seed: int) -> Iterator[None]:
        allow_tf32 = tf.config.experimental.enable_tensor_float_32_execution
        with ExitStack() as undo:
            undo.callback(config.tf_rng.reset, tf.identity(config.tf_rng.state))
            config.tf_rng.reset_from_seed(seed)
            seed_host_generators(seed, undo)
            undo.callback(allow_tf32, tf.config.experimental.tensor_float_32_execution_enabled())
            allow_tf32(False)
            yield


def _convert(x: TensorLike, dtype: tf.DType) -> Tensor:
    # TensorFlow would round a Python float to single precision.
    tensor = tf.convert_to_tensor(x if is_tensor(x) else np.asarray(x))
    if dtype.is_complex and not tensor.dtype.is_complex:
        tensor = tf.cast(tensor, dtype.real_dtype)
    return tf.cast(tensor, dtype)


def matmul(x: Tensor, y: Tensor) -> Tensor:
    if _in_xla() and is_complex(x) and is_tiny(x, tf.linalg.matrix_transpose(y)):
        return matmul_adjoint(x, tf.linalg.adjoint(y))
    if _in_xla() and is_complex(x) and len(y.shape) == 2:  # only its real products are tuned
        a, b, c, d = real(x), imag(x), real(y), imag(y)
        return complex(a @ c - b @ d, a @ d + b @ c)
    return tf.matmul(x, y)


def matmul_adjoint(x: Tensor, y: Tensor) -> Tensor:
    if _in_xla() and is_complex(x) and is_tiny(x, y):  # where XLA's own is ten times slower
        return complex(*map(barrier, adjoint_product(real(x), imag(x), real(y), imag(y))))
    return tf.matmul(x, y, adjoint_b=True)


def gram_of_rest(x: Tensor, columns: Tensor, rows: Tensor) -> Tensor:
    rest = fused(lambda *given: double(minus_product(*given)))(x, columns, rows)
    return matmul_adjoint(rest, rest)


def solve_positive(matrix: Tensor, columns: Tensor) -> Tensor:
    return tf.linalg.cholesky_solve(tf.linalg.cholesky(matrix), columns)


def inverse_form(matrix: Tensor, column: Tensor) -> Tensor:
    white = tf.linalg.triangular_solve(tf.linalg.cholesky(matrix), column)
    return sum(real(white * conj(white)), (-2, -1))


def may_need_gradient(x: Tensor) -> bool:
    return True


def repeated(step: Callable[[Tensor], Tensor], x: Tensor, count: int) -> Tensor:
    def body(x: Tensor) -> list[Tensor]:
        return [tf.ensure_shape(step(x), x.shape)]

    return stop_gradient(tf.while_loop(lambda x: True, body, [x], maximum_iterations=count)[0])


def shape(x: Tensor) -> list[Size]:
    return [tf.shape(x)[axis] if size is None else size for axis, size in enumerate(x.shape)]


def scale(x: Tensor, factor: Tensor) -> Tensor:
    return complex(real(x) * factor, imag(x) * factor)


def multiply_add(x: Tensor, y: Tensor, z: Tensor, factor: Tensor) -> Tensor:
    return x * y + scale(z, factor)


def permute(x: Tensor, order: Array, axis: int = 1) -> Tensor:
    return tf.gather(x, order, axis=axis % len(x.shape))


def is_complex(x: Tensor) -> bool:
    return bool(tf.as_dtype(x.dtype).is_complex)


def host_values(x: Tensor) -> Array | None:
    if isinstance(x, np.ndarray):
        return x
    if is_tracing():
        return None
    x = tf.convert_to_tensor(x)
    return np.asarray(x) if "CPU" in x.device else None


def is_weight(x: object) -> bool:
    return isinstance(x, tf.Variable) and bool(x.trainable)


def parameter_finders(owner: object) -> list[Callable[[], Tensor]]:
    if type(owner).__module__.startswith("sionna."):  # their variables hold topologies
        return []
    if isinstance(owner, tf.Module):
        fields = owner.trainable_variables
    else:
        fields = tf.nest.flatten(dict(getattr(owner, "__dict__", {})))
    trainable = (x for x in fields if isinstance(x, tf.Variable) and x.trainable)
    return [partial(lambda variable: variable, x) for x in trainable]


def placement(x: Tensor) -> object:
    return x.dtype


def constant(values: ArrayLike, like: Tensor) -> Tensor:
    with tf.init_scope():
        return tf.constant(values, like.dtype)


def cast(x: Tensor, like: Tensor) -> Tensor:
    return tf.cast(x, like.dtype)


def double(x: Tensor) -> Tensor:
    if _in_xla() and is_complex(x):  # by parts, it fuses into what uses them
        return complex(double(real(x)), double(imag(x)))
    return tf.cast(x, tf.complex128 if is_complex(x) else tf.float64)


def integer(x: Tensor) -> Tensor:
    return tf.cast(x, tf.int32)


def epsilon(x: Tensor) -> float:
    return float(np.finfo(x.dtype.as_numpy_dtype).eps)


def to_index(x: Tensor, low: int, high: int) -> Tensor:
    return tf.clip_by_value(integer(x), low, high)


def rfft(x: Tensor, size: int) -> Tensor:
    # TensorFlow would not pad an empty batch itself.
    padding = [[0, 0]] * (len(x.shape) - 1) + [[0, size - x.shape[-1]]]
    return tf.signal.rfft(tf.pad(x, padding), [size])


def irfft(x: Tensor, size: int) -> Tensor:
    return tf.signal.irfft(x, [size])


def is_tracing() -> bool:
    return not tf.executing_eagerly()


def _in_xla() -> bool:
    return is_tracing() and bool(tf.__internal__.get_enclosing_xla_context())


def compiled(f: Callable[P, R], jit: bool = False, foreign: bool = False) -> Callable[P, R]:
    # Given bare closures, TensorFlow would take their first traces for retraces of one function.
    graph = tf.function(partial(f), jit_compile=jit or None, autograph=foreign)
    # Under XLA it is inlined: a nested function would hide constants that Sionna's decoder needs.
    inline = tf.autograph.to_graph(_call, recursive=True) if foreign else _call

    @tf.autograph.experimental.do_not_convert
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        return inline(f, args) if _in_xla() else graph(*args)

    return call


optimized = strictly_optimized = compiled


def _call(f: Callable[..., R], args: Sequence[object]) -> R:
    return f(*args)


def fused(f: Callable[P, R]) -> Callable[P, R]:
    return compiled(f, jit=True) if is_tracing() and not _in_xla() else f


def barrier(x: Tensor) -> Tensor:
    return xla.optimization_barrier(x)[0] if _in_xla() else x


with suppress(KeyError):  # unless TensorFlow has one by now
    tf.RegisterGradient("XlaOptimizationBarrier")(lambda op, *gradients: gradients)


def with_own_stream(f: Callable[[], R]) -> Callable[[int], R]:
    def on_stream(state: tf.Variable) -> R:
        with ExitStack() as undo:  # which happens only while it is traced
            undo.callback(setattr, config, "_tf_rng", config.tf_rng)
            config._tf_rng = tf.random.Generator(state=state, alg="philox")
            return f()

    graph = compiled(on_stream, jit=True)
    # The seed is Philox's key. A whole generator as the argument would be traced anew each time.
    return lambda seed: graph(tf.Variable([0, 0, seed], trainable=False, dtype=tf.int64))


def eagerly(
    what: str, f: Callable[[Size], Tensor], argument: Size, like: Tensor, shape: Sequence[Size]
) -> Tensor:
    if not is_tracing():
        return f(argument)
    if _in_xla():
        raise InputError(
            f"{what} cannot run under XLA, since it needs Python; use a plain tf.function "
            '(graph_mode="graph" in sim_ber)'
        )
    known = [None if is_tensor(size) else size for size in shape]
    return tf.ensure_shape(tf.py_function(f, [argument], like.dtype), known)


def update_rows(
    out: Tensor, selected: Tensor, f: Callable[..., Tensor], args: Sequence[Tensor], size: int
) -> Tensor:
    """The last call is filled up, so that `f` always sees one shape and is compiled once.

    Each filler's result goes to a spare row of its own: a GPU would write to one repeated index in
    no fixed order.
    """
    order = tf.argsort(integer(~selected), stable=True)
    count, length = tf.reduce_sum(integer(selected)), shape(out)[0]

    def step(start: Tensor, padded: Tensor) -> tuple[Tensor, Tensor]:
        places = start + tf.range(size)
        rows = tf.gather(order, tf.minimum(places, count - 1))
        targets = tf.where(places < count, rows, length + tf.range(size))
        values = f(*(tf.gather(x, rows) for x in args))
        return start + size, tf.tensor_scatter_nd_update(padded, targets[:, None], values)

    start = (0, tf.pad(out, [[0, size], [0, 0]]))
    _, out = tf.while_loop(lambda done, _: done < count, step, start, parallel_iterations=1)
    return out[:-size]
