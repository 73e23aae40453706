"""Stored channels, such as measured or ray-traced ones."""

import hashlib
import warnings
from typing import NamedTuple

import numpy as np

from ..common.checks import Array, InputError
from ..transmission import Blocks
from .independence import original_rows, some_entries


class FileRows(NamedTuple):
    """Rows of a scenario's channel file. With Eve's `places` [K, F, Me, M], hers are zeros."""

    blocks: Blocks[Array]
    places: Array | None = None


def check_samples(name: str, values: Array) -> Array:
    """`values`, if they are rows of finite complex numbers."""
    if values.dtype.kind != "c":
        raise InputError(
            f"{name} must hold complex numbers, got dtype {values.dtype}; magnitudes or real parts "
            "alone do not give a beam"
        )
    if not values.size or not values.ndim:
        raise InputError(f"{name} must have at least one row, got shape {list(values.shape)}")
    bad = np.flatnonzero(~np.isfinite(values).reshape(len(values), -1).all(axis=1))
    if len(bad):
        raise InputError(
            f"{name} must be finite, got NaN or infinity in {len(bad)} rows, the first at index "
            f"{bad[0]}; leave those rows out of every array"
        )
    return values


def distinct_rows(blocks: Blocks[Array]) -> Array:
    """The index of each distinct row, once, in their order: a copy is no further evidence.

    Rows in which Bob has no channel at all, as a ray tracer gives many, do not count as copies.
    Nor do quantized rows that repeat by chance: how often each comes is part of their law.
    """
    is_live = blocks.bob.any(axis=(1, 2, 3))
    live = np.flatnonzero(is_live)
    rows = (blocks.bob[index].tobytes() + blocks.eves[index].tobytes() for index in live)
    digests = np.array([hashlib.blake2b(row, digest_size=16).digest() for row in rows])
    entries = np.hstack([some_entries(blocks.bob), some_entries(blocks.eves)])[live]
    first = np.union1d(live[original_rows(digests, entries)], np.flatnonzero(~is_live))
    if len(first) < len(blocks.bob):
        warnings.warn(
            f"{len(blocks.bob) - len(first)} of {len(blocks.bob)} rows of the channel are copies "
            "of others, and are left out",
            stacklevel=3,
        )
    return first
