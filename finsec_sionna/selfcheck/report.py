"""Running the cases eagerly and compiled, and the report of it. This loads Sionna."""

import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from .. import layers
from ..backend.active import xp
from ..backend.protocol import Tensor
from ..common.checks import Array
from . import cases
from .cases import CASES, HAS_NUMBA, LINK, Case

_Mode = Callable[[Callable[..., Sequence[Tensor]]], Callable[..., Sequence[Tensor]]]
_NAME_WIDTH, _COLUMN_WIDTH = 49, 10
_SECONDS_OF_TIMING = 1.0
_GPU_BATCHES = 10  # a batch that is timed on a GPU is this many times as large


def compare_and_time() -> list[str]:
    """Print the report line by line, and return the names of the layers that failed."""
    with warnings.catch_warnings(action="ignore"):  # of designs that are only tried out here
        modes = _modes()
        print("\nThe largest error against NumPy in double precision, with TensorFloat-32 off:")
        _print_row("", [*modes, "allowed"])
        failed = [name for case in CASES.items() for name in _failures(*case, list(modes.values()))]
        print(f"\nBlocks a second, with {LINK.num_tx_ant} antennas and n = {LINK.blocklength}:")
        failed += _speeds(xp.optimized if "compiled" in modes else lambda f: f)
    if not failed:
        print("\nAll figures agree.")
    return failed


def _modes() -> dict[str, _Mode]:
    """The ways to run a function. A machine without a compiler is no fault of a layer's."""
    modes: dict[str, _Mode] = {"eager": lambda f: f}
    try:
        xp.strictly_optimized(lambda x: x + 1)(xp.Context("single").real([0.0]))
    except Exception as error:
        print(f"Nothing is compiled, since the compiler does not work here: {_first_line(error)}")
        return modes
    return modes | {"compiled": xp.strictly_optimized}


def _failures(family: str, make: Callable[[], Case], modes: list[_Mode]) -> Iterator[str]:
    """Print a row for each figure of a case, and yield the names of those that are wrong."""
    context = xp.Context("single")
    try:
        with context.seeded(0):
            case = make()
            inputs = [
                (context.complex if np.iscomplexobj(x) else context.real)(x) for x in case.inputs
            ]
            results = [[xp.to_numpy(x) for x in mode(case.run)(*inputs)] for mode in modes]
    except Exception:
        yield _crashed(family)
        return
    for figure, *values in zip(case.figures, *results, strict=True):
        errors = [_error(x, figure.expected) for x in values]
        is_right = all(error <= figure.tolerance for error in errors)  # which NaN is not
        cells = [f"{x:.0e}" for x in (*errors, figure.tolerance)]
        _print_row(figure.name, [*cells, "ok" if is_right else "WRONG"])
        if not is_right:
            yield figure.name


def _error(found: Array, expected: Array) -> float:
    """The largest relative error. For a value near 0, it is relative to the usual size."""
    if found.shape != np.shape(expected):
        return np.inf
    sizes = np.abs(expected)
    return float(np.max(np.abs(found - expected) / np.maximum(sizes, sizes.mean())))


def _speeds(optimized: _Mode) -> Iterator[str]:
    """Print the speed of each link, and yield the names of those that do not run."""
    larger = _GPU_BATCHES if xp.Context("single").accelerated else 1

    def ideal(size: int) -> Callable[[], Tensor]:
        model = layers.SecureLink(LINK)
        run = optimized(lambda: [model(batch_size=size).leakage])
        return lambda: run()[0]

    def coded(decoder: str, size: int) -> Callable[[], Tensor]:
        model = cases.coded_link(decoder)  # which compiles what gains from it
        return lambda: model(batch_size=size).bit_errors_bob

    links: dict[str, tuple[Callable[[int], Callable[[], Tensor]], int]] = {
        "SecureLink, ideal code": (ideal, 100_000 * larger),
        "CodedLink, LDPC with Sionna's decoder": (partial(coded, "sionna"), 256 * larger),
    }
    if HAS_NUMBA:
        links["CodedLink, LDPC with the layered decoder"] = partial(coded, "layered"), 2048
    for name, (make, size) in links.items():
        try:
            _print_row(name, [f"{size * _calls_a_second(make(size)):,.0f}"])
        except Exception:
            yield _crashed(name)


def _calls_a_second(call: Callable[[], Tensor]) -> float:
    xp.to_numpy(call())  # compiles it
    start, count = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < _SECONDS_OF_TIMING:
        xp.to_numpy(call())  # waits for the device
        count += 1
    return count / elapsed


def _crashed(name: str) -> str:
    _print_row(name, ["FAILED"])
    print(traceback.format_exc(), flush=True)
    return name


def _first_line(error: Exception) -> str:
    return traceback.format_exception_only(error)[0].strip().splitlines()[0]


def _print_row(name: str, cells: Sequence[str]) -> None:
    print(name.ljust(_NAME_WIDTH) + "".join(x.rjust(_COLUMN_WIDTH) for x in cells), flush=True)
