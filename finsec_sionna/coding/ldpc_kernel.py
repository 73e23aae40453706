"""Layered belief propagation in Numba. Its first call compiles it, or loads it from disk.

The rule is the exact sum-product one, in terms that need no exp or log. A bit holds its ratio
P(0)/P(1), and a check's message to it is a bias P(0) − P(1): the product of the biases of the
check's other bits. A message m multiplies the bit's ratio by (1 + m)/(1 − m).

The z checks of a row share no bit, so each inner loop runs over all of them, for several words
side by side: element i·lanes + lane is check i of the word in that lane. A column is stored twice
in a row, which makes any rotation of it one contiguous run. Indices are unsigned, since Numba's
test for negative ones would keep these loops from being vectorized. So would putting the loops of
`_gather` and `_scatter` into `_iterate`.
"""

import threading
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import uint64

from ..common.checks import Array
from .kernel_cache import compiled_once

_MAX_DEGREE = 19  # of a check in 5G's base graphs
_ONE = np.float32(1)
_MAX_BIAS = np.float32(1 - 2.0**-23)  # an LLR of 16.6
_MIN_RATIO, _MAX_RATIO = np.float32(2.0**-75), np.float32(2.0**75)  # no product of theirs overflows
_STEP = np.float32(1.02)  # a word is stuck when no ratio changes by this factor in an iteration
_FILLER = np.float32(2.0**100)  # further past `_MAX_RATIO` than a message can bring it back

_one_compiles = threading.Lock()
_part = numba.njit(error_model="numpy", no_cpython_wrapper=True)


@_part
def _load(word: Array, sources: Array, lane: int, ratios: Array, messages: Array) -> None:
    (num_columns, z), width = sources.shape, messages.shape[1]
    lanes = width // z
    for column in range(num_columns):
        for place in range(z):
            source, i = sources[column, place], place * lanes + lane
            ratio = word[source] if source < len(word) else _ONE if source == len(word) else _FILLER
            ratios[column, uint64(i)] = ratios[column, uint64(i + width)] = ratio
    for edge in range(len(messages)):
        for place in range(z):
            messages[edge, uint64(place * lanes + lane)] = 0


@_part
def _gather(ratios: Array, messages: Array, read: Array, biases: Array) -> None:
    """The bias of each bit without what this check has told it."""
    for i in range(len(messages)):
        zero, one = ratios[i] * (_ONE - messages[i]), _ONE + messages[i]
        read[i], biases[i] = ratios[i], (zero - one) / (zero + one)


@_part
def _multiply(x: Array, y: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = x[i] * y[i]


@_part
def _scatter(read: Array, before: Array, after: Array, messages: Array, ratios: Array) -> None:
    """Replace the old message by the new one, unless that takes a sure bit out of range."""
    width = len(messages)
    for i in range(width):
        ratio, old, new = read[i], messages[i], before[i] * after[i]
        updated = ratio * (((_ONE - old) * (_ONE + new)) / ((_ONE + old) * (_ONE - new)))
        fits = (updated > _MIN_RATIO) & (updated < _MAX_RATIO)
        # Without the sum this would be compiled to a masked store, which is slow.
        messages[i] = (new if fits else old) + np.float32(0)
        ratios[i] = ratios[uint64(i + width)] = updated if fits else ratio


@_part
def _iterate(
    starts: Array, columns: Array, shifts: Array, ratios: Array, messages: Array, work: Array
) -> None:
    """Update every row in turn. `before` and `after` are products of the other edges' biases."""
    read, biases, before, after = work[0], work[1], work[2], work[3]
    for row in range(len(starts) - 1):
        first, degree = starts[row], starts[row + 1] - starts[row]
        for j in range(degree):
            edge = first + j
            _gather(ratios[columns[edge], shifts[edge] :], messages[edge], read[j], biases[j])
            _multiply(before[j], biases[j], before[j + 1])
        for done in range(degree):
            j = degree - 1 - done
            _scatter(
                read[j], before[j], after[done], messages[first + j], ratios[columns[first + j]]
            )
            _multiply(after[done], biases[j], after[done + 1])


@_part
def _find_failures(
    starts: Array, columns: Array, shifts: Array, ratios: Array, parity: Array, failed: Array
) -> None:
    width = len(failed)
    for i in range(width):
        failed[i] = 0
    for row in range(len(starts) - 1):
        for edge in range(starts[row], starts[row + 1]):
            column, shift = columns[edge], shifts[edge]
            for i in range(width):
                parity[i] ^= ratios[column, uint64(shift + i)] <= _ONE
        for i in range(width):
            failed[i] |= parity[i]
            parity[i] = 0


@_part
def _find_changes(ratios: Array, earlier: Array, changed: Array) -> None:
    """Mark where a ratio has moved since the last call."""
    for i in range(len(changed)):
        changed[i] |= (ratios[i] > earlier[i] * _STEP) | (earlier[i] > ratios[i] * _STEP)
        earlier[i] = ratios[i]


@_part
def _any_of_lane(flags: Array, lane: int, lanes: int) -> bool:
    found = 0
    for place in range(len(flags) // lanes):
        found |= flags[uint64(place * lanes + lane)]
    return found != 0


def _decode(graph: tuple[Array, ...], lanes: int, num_iter: int, words: Array, bits: Array) -> None:
    """Decode the ratios `words` [B, n] into `bits` [B, k].

    A word frees its lane when its checks hold, or when it is stuck, as one far below capacity is
    after a few iterations.
    """
    starts, columns, shifts, shifts_at_rest, sources, information = graph
    shifts, shifts_at_rest = shifts * np.uint32(lanes), shifts_at_rest * np.uint32(lanes)
    z = sources.shape[1]
    width = z * lanes
    ratios = np.ones((len(sources), 2 * width), np.float32)
    messages = np.zeros((len(columns), width), np.float32)
    work = np.full((4, _MAX_DEGREE + 1, width), _MAX_BIAS, np.float32)
    earlier = np.zeros((len(sources), width), np.float32)
    parity, failed = np.zeros(width, np.int32), np.zeros(width, np.int32)
    changed = np.zeros(width, np.int32)
    held, left = np.zeros(lanes, np.int64), np.zeros(lanes, np.int64)
    loaded = finished = 0
    while finished < len(words):
        for lane in range(lanes):
            if not left[lane] and loaded < len(words):
                _load(words[loaded], sources, lane, ratios, messages)
                held[lane], left[lane] = loaded, num_iter
                loaded += 1
        _iterate(starts, columns, shifts, ratios, messages, work)
        _find_failures(starts, columns, shifts_at_rest, ratios, parity, failed)
        changed[:] = 0
        for column in range(len(sources)):
            _find_changes(ratios[column], earlier[column], changed)
        for lane in range(lanes):
            if left[lane]:
                is_moving = left[lane] == num_iter or _any_of_lane(changed, lane, lanes)
                goes_on = is_moving and _any_of_lane(failed, lane, lanes)
                left[lane] = left[lane] - 1 if goes_on else 0
                if not left[lane]:
                    for bit in range(len(information)):
                        column, place = information[bit, 0], information[bit, 1]
                        bits[held[lane], bit] = ratios[column, uint64(place * lanes + lane)] <= _ONE
                    finished += 1


def decode(*arguments: Any) -> None:
    """`_decode`, compiled at the first call."""
    with _one_compiles:
        kernel = _kernel(tuple(map(numba.typeof, arguments)))
    kernel(*arguments)


@cache
def _kernel(types: tuple[Any, ...]) -> Any:
    return compiled_once(_decode, types, nogil=True, error_model="numpy")
