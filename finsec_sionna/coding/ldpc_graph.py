"""The Tanner graph of a rate-matched 5G LDPC code, as the layered decoder walks it."""

from typing import NamedTuple

import numpy as np
from sionna.phy.fec.ldpc import LDPC5GEncoder

from ..backend.active import xp
from ..common.checks import Array

CORE_ROWS = 4  # each further row has a parity bit of its own, and is void unless that is sent


class Graph(NamedTuple):
    """A row of the base graph stands for z checks, a column for z bits, and an edge joins check i
    of its row to bit (i + shift) mod z of its column.

    The decoder leaves each column rotated as the last row read it, and so the shifts here are
    relative. Between two iterations every column is at rest, in the rotation of its last edge.
    """

    starts: Array  # [rows + 1]: the first edge of each row
    columns: Array  # [edges]
    shifts: Array  # [edges]: from the rotation that the column's previous edge left
    shifts_at_rest: Array  # [edges]
    sources: Array  # [columns, z]: each bit's index in the n sent; n if punctured, n + 1 if filler
    information: Array  # [k, 2]: the column of each information bit, and its place in that


def tanner_graph(encoder: LDPC5GEncoder) -> Graph:
    z, sources = encoder.z, bit_sources(encoder)
    base = encoder.pcm[: sources.size - encoder.k_ldpc : z].tocoo()
    columns, shifts = np.divmod(base.col, z)
    matters = np.any(sources[columns] != encoder.n + 1, axis=1)
    rows, columns, shifts = base.row[matters], columns[matters], shifts[matters]

    rotation, previous = np.zeros(len(sources), int), np.zeros_like(shifts)
    for edge in [*range(len(columns))] * 2:  # a column's first edge follows its last
        previous[edge], rotation[columns[edge]] = rotation[columns[edge]], shifts[edge]
    column, place = np.divmod(np.arange(encoder.k), z)
    fields = (
        np.searchsorted(rows, np.arange(base.shape[0] + 1)),
        columns,
        (shifts - previous) % z,
        (shifts - rotation[columns]) % z,
        np.take_along_axis(sources, (np.arange(z) + rotation[:, None]) % z, axis=1),
        np.stack([column, (place - rotation[column]) % z], axis=1),
    )
    return Graph(*(np.ascontiguousarray(field, np.uint32) for field in fields))


def base_graph(encoder: LDPC5GEncoder) -> str:
    """The name of the encoder's base graph, as its argument `bg` takes it."""
    return "bg1" if encoder.n_ldpc == 68 * encoder.z else "bg2"


def bit_sources(encoder: LDPC5GEncoder) -> Array:
    """Rate matching (TS 38.212, 5.4.2) skips the first 2z bits and the fillers, and sends n.

    The result is `Graph.sources`, before any rotation.
    """
    k, n, z, k_ldpc = encoder.k, encoder.n, encoder.z, encoder.k_ldpc
    sent = np.r_[2 * z : k, k_ldpc : encoder.n_ldpc][:n]
    num_columns = max(sent[-1] // z + 1, k_ldpc // z + CORE_ROWS)
    if encoder.num_bits_per_symbol is not None:
        sent = sent[xp.to_numpy(encoder.out_int)]
    sources = np.full(num_columns * z, n)
    sources[k:k_ldpc] = n + 1
    sources[sent] = np.arange(n)
    return sources.reshape(num_columns, z)
