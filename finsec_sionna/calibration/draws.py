"""The draws that a design is calibrated or tried on. Importing this loads Sionna."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ..backend.active import xp
from ..backend.protocol import Context, Tensor
from ..channels.sampler import Sampler, as_tensors
from ..channels.samples import select
from ..common.checks import Array
from ..link import WiretapLink
from ..theory.reception import Blocks

_ENTRIES_AT_A_TIME = 2**21
_ROWS_AT_A_TIME = 10_000


@dataclass(frozen=True, kw_only=True)
class Draws:
    """`count` draws of the channels of `link`.

    Attributes:
        read: Gives the draws with these numbers. It is asked for each once, in order.
        seed: For Sionna's generator in `context`.
        is_slow, batch: As for a `Source`.
    """

    link: WiretapLink
    read: Callable[[range], Blocks[Tensor]]
    count: int
    num_subcarriers: int
    context: Context
    seed: int
    is_slow: bool = False
    batch: int = 1

    @contextmanager
    def batches(self) -> Iterator[Iterator[Blocks[Array]]]:
        """All of them as arrays, a batch at a time. Sionna's generator is put back afterwards."""
        link = self.link
        antennas = link.num_bob_ant + link.num_eves * link.num_eve_ant
        entries = antennas * link.num_tx_ant * self.num_subcarriers
        size = min(_ENTRIES_AT_A_TIME // entries, _ROWS_AT_A_TIME // (10 if self.is_slow else 1))
        size = math.ceil(max(size, 1) / self.batch) * self.batch
        ranges = (range(i, min(i + size, self.count)) for i in range(0, self.count, size))
        with self.context.seeded(self.seed):
            yield (Blocks(*map(xp.to_numpy, self.read(rows).tensors)) for rows in ranges)


def draws_of(
    sampler: Sampler, link: WiretapLink, count: int, seed: int, rows: Array | None = None
) -> Draws:
    """Fresh draws or, of stored samples, `count` different ones of these `rows` or of all."""
    if sampler.samples:
        rows = np.random.default_rng(seed).permutation(
            len(sampler.samples.bob) if rows is None else rows
        )
        count = min(count, len(rows))

    def read(numbers: range) -> Blocks[Tensor]:
        if rows is None or sampler.samples is None:
            return sampler(len(numbers))
        stored = select(sampler.samples, rows[numbers.start : numbers.stop])
        return as_tensors(stored, sampler.csi_error, sampler.context)

    return Draws(
        link=link,
        read=read,
        count=count,
        num_subcarriers=sampler.source.num_subcarriers or 1,
        context=sampler.context,
        seed=seed,
        is_slow=sampler.source.is_slow,
        batch=sampler.source.batch,
    )
