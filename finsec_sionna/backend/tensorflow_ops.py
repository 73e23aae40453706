"""Tensor operations for Sionna 1 on TensorFlow. Plain ones behave as their NumPy namesakes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config, dtypes
from tensorflow.compiler.tf2xla.python import xla

NAME = "tensorflow"
Tensor = Any

asinh, exp, expm1, log, log1p = tf.asinh, tf.exp, tf.math.expm1, tf.math.log, tf.math.log1p
sqrt, floor, erfc, maximum, clip = tf.sqrt, tf.floor, tf.math.erfc, tf.maximum, tf.clip_by_value
where, zeros_like, ones_like = tf.where, tf.zeros_like, tf.ones_like
real, imag, conj, complex = tf.math.real, tf.math.imag, tf.math.conj, tf.complex
sum, concat, stack, reshape = tf.reduce_sum, tf.concat, tf.stack, tf.reshape
transpose, matmul, shape, stop_gradient = tf.transpose, tf.matmul, tf.shape, tf.stop_gradient
amax = tf.reduce_max


class Context:
    """The precision and device that a layer captures from `sionna.phy.config` when it is made."""

    def __init__(self, precision: str) -> None:
        self.precision = precision
        self.block_options = {"precision": precision}
        self.accelerated = bool(tf.config.get_visible_devices("GPU"))
        self._dtypes = dtypes[precision]["tf"]
        with tf.init_scope():
            config.tf_rng  # noqa: B018 - Sionna makes it on first use, which must not be in a graph

    def real(self, x: Any) -> Tensor:
        return _convert(x, self._dtypes["rdtype"])

    def complex(self, x: Any) -> Tensor:
        return _convert(x, self._dtypes["cdtype"])

    def complex_normal(self, size: Any) -> Tensor:
        """CN(0, 1) from Sionna's generator, by the Box–Muller method that TensorFlow uses too.

        Done on whole tensors it is vectorized, and on a CPU takes 60% of the time of `normal`.
        """
        u, v = (config.tf_rng.uniform(size, dtype=self._dtypes["rdtype"]) for _ in range(2))
        radius, angle = sqrt(-log(1 - u)), (2 * np.pi) * v
        return complex(radius * tf.cos(angle), radius * tf.sin(angle))

    def bits(self, size: Any) -> Tensor:
        return self.real(config.tf_rng.uniform(size, 0, 2, tf.int32))

    @contextmanager
    def seeded(self, seed: int) -> Iterator[None]:
        """Draw from `seed`, reproducibly, then put Sionna's generator back as it was."""
        state = tf.identity(config.tf_rng.state)
        config.tf_rng.reset_from_seed(seed)
        try:
            yield
        finally:
            config.tf_rng.reset(state)


def _convert(x: Any, dtype: Any) -> Tensor:
    x = tf.convert_to_tensor(x)
    if dtype.is_complex and not x.dtype.is_complex:
        x = tf.cast(x, dtype.real_dtype)
    return tf.cast(x, dtype)


def scale(x: Tensor, factor: Tensor) -> Tensor:
    """A complex tensor times a real one."""
    return complex(real(x) * factor, imag(x) * factor)


def is_tensor(x: Any) -> bool:
    return tf.is_tensor(x)


def is_complex(x: Tensor) -> bool:
    return tf.as_dtype(x.dtype).is_complex


def to_numpy(x: Tensor) -> Any:
    return np.asarray(x)


def host_values(x: Tensor) -> Any:
    """The values of `x` if reading them is free: not in a graph, not on an accelerator."""
    if not tf.executing_eagerly():
        return None
    x = tf.convert_to_tensor(x)
    return np.asarray(x) if "CPU" in x.device else None


def placement(x: Tensor) -> Any:
    """What a cached constant has to share with `x`."""
    return x.dtype


def constant(values: Any, like: Tensor) -> Tensor:
    with tf.init_scope():
        return tf.constant(values, like.dtype)


def cast(x: Tensor, like: Tensor) -> Tensor:
    return tf.cast(x, like.dtype)


def double(x: Tensor) -> Tensor:
    return tf.cast(x, tf.float64)


def integer(x: Tensor) -> Tensor:
    return tf.cast(x, tf.int32)


def epsilon(x: Tensor) -> float:
    return float(np.finfo(x.dtype.as_numpy_dtype).eps)


def to_index(x: Tensor, low: int, high: int) -> Tensor:
    """`x` as an index that is in range even if `x` is NaN."""
    return tf.clip_by_value(integer(x), low, high)


def take(values: Tensor, index: Tensor) -> Tensor:
    return tf.gather(values, index)


def rfft(x: Tensor, size: int) -> Tensor:
    # TensorFlow would not pad an empty batch itself.
    return tf.signal.rfft(
        tf.pad(x, [[0, 0]] * (len(x.shape) - 1) + [[0, size - x.shape[-1]]]), [size]
    )


def irfft(x: Tensor, size: int) -> Tensor:
    return tf.signal.irfft(x, [size])


def compiled(f: Callable[..., Any], jit: bool = False) -> Callable[..., Any]:
    """`f` as a graph."""
    # Given bare closures, TensorFlow would take their first traces for retraces of one function.
    graph = tf.function(partial(f), jit_compile=jit or None, autograph=False)
    # Under XLA it is inlined: a nested function would hide constants that Sionna's decoder needs.
    return lambda *args: (f if _in_xla() else graph)(*args)


def _in_xla() -> bool:
    return not tf.executing_eagerly() and bool(tf.__internal__.get_enclosing_xla_context())


def fused(f: Callable[..., Any]) -> Callable[..., Any]:
    """`f`, as one XLA kernel whenever it is part of a graph.

    On a CPU, XLA is faster at arithmetic but slower at random numbers, so the best graph compiles
    the arithmetic alone. An eager call compiles nothing.
    """

    def call(*args: Any) -> Any:
        return f(*args) if tf.executing_eagerly() else compiled(f, jit=True)(*args)

    return call


def barrier(x: Tensor) -> Tensor:
    """`x`, computed once. XLA would repeat a table lookup in every kernel that uses its result."""
    return xla.optimization_barrier(x)[0] if _in_xla() else x


with suppress(KeyError):  # unless TensorFlow has one by now
    tf.RegisterGradient("XlaOptimizationBarrier")(lambda op, *gradients: gradients)


def on_host(f: Callable[[Any], Any], x: Tensor, width: int) -> Tensor:
    """Apply a NumPy function from [B, ·] to [B, width]."""
    y = tf.numpy_function(lambda a: f(a).astype(a.dtype), [x], x.dtype, stateful=False)
    return tf.ensure_shape(y, [x.shape[0], width])


def update_rows(
    out: Tensor, selected: Tensor, f: Callable[..., Tensor], args: Sequence[Tensor], size: int
) -> Tensor:
    """`out`, with each selected row replaced by that row of f(*args), `size` rows at a time.

    The last call repeats a row, so `f` always sees one shape and is compiled once.
    """
    order = tf.argsort(integer(~selected), stable=True)
    count = tf.reduce_sum(integer(selected))

    def step(start: Tensor, out: Tensor) -> tuple[Tensor, Tensor]:
        rows = tf.gather(order, tf.minimum(start + tf.range(size), count - 1))
        values = f(*(tf.gather(x, rows) for x in args))
        return start + size, tf.tensor_scatter_nd_update(out, rows[:, None], values)

    return tf.while_loop(lambda start, _: start < count, step, (0, out), parallel_iterations=1)[1]


outside_graph = tf.init_scope
