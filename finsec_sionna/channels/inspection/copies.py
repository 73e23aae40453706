"""Finding the stored rows that are copies of others."""

import hashlib
import warnings

import numpy as np

from ...common.checks import Array
from ...transmission import AnyBlocks, SinrBlocks
from .independence import original_rows, some_entries


def distinct_rows(blocks: AnyBlocks[Array]) -> Array:
    """The index of each distinct row, once, in their order: a copy is no further evidence.

    Rows in which Bob has no channel at all, as a ray tracer gives many, do not count as copies.
    Nor do quantized rows that repeat by chance: how often each comes is part of their law. The
    same goes for all SINRs, of which some systems give only a few values.
    """
    if isinstance(blocks, SinrBlocks):
        return np.arange(len(blocks.bob))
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
