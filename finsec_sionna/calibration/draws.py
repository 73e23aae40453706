"""The draws that a design is calibrated or tried on. Importing this loads Sionna."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ..backend.active import xp
from ..channels.inspection.copies import distinct_rows
from ..channels.inspection.independence import Traits, find_dependence, sinr_traits, traits
from ..channels.inspection.spoilage import warn_if_spoiled
from ..channels.sampler import Sampler
from ..channels.sources.stored import NumberedRows
from ..common.checks import Array
from ..common.seeds import derive_seed
from ..link import SinrLink, WiretapLink
from ..transmission import Blocks

_ENTRIES_AT_A_TIME = 2**21
_ROWS_AT_A_TIME = 10_000


@dataclass(frozen=True)
class Draws:
    """`count` draws of the channels of `link`, from a `seed`. `watch` sees each batch of them."""

    link: WiretapLink
    sampler: Sampler
    count: int
    seed: int
    watch: Callable[[Blocks[Array]], None] = lambda batch: None

    def seeded_for(self, purpose: str) -> AbstractContextManager[None]:
        """Sionna's generator, for other random numbers than those of the draws."""
        return self.sampler.context.seeded(derive_seed([self.seed, purpose]))

    @contextmanager
    def batches(
        self, advance: Callable[[int], None] = lambda rows: None
    ) -> Iterator[Iterator[Blocks[Array]]]:
        """All of them as arrays, a batch at a time. Sionna's generator is put back afterwards."""
        link, source = self.link, self.sampler.source
        antennas = link.num_bob_ant + link.num_eves * link.num_eve_ant
        entries = antennas * link.num_tx_ant * self.sampler.num_elements
        if isinstance(link, SinrLink) and isinstance(source, NumberedRows):
            entries *= 8  # a stored SINR of 4 bytes becomes a complex root and an estimate
        size = min(_ENTRIES_AT_A_TIME // entries, _ROWS_AT_A_TIME // (10 if source.is_slow else 1))
        size = math.ceil(max(size, 1) / source.batch) * source.batch

        def draw(rows: int) -> Blocks[Array]:
            batch = self.sampler(rows).map(xp.to_numpy)
            self.watch(batch)
            advance(rows)
            return batch

        with self.sampler.context.seeded(self.seed):
            yield (draw(min(size, self.count - done)) for done in range(0, self.count, size))


def draws_of(
    sampler: Sampler, link: WiretapLink, count: int, seed: int, rows: Array | None = None
) -> Draws:
    """Fresh draws or, of stored samples, `count` different ones of these `rows` or of all."""
    if stored := sampler.samples:
        order = np.random.default_rng(seed).permutation(len(stored.bob) if rows is None else rows)
        source, count = NumberedRows.of(stored, order, sampler.context), min(count, len(order))
        sampler = replace(sampler, source=source, is_seeded=True)
    return Draws(link, sampler, count, seed)


class InspectedDraws:
    """A user's channel, with warnings of spoiled or dependent rows.

    `rows` are the distinct ones of stored samples, which are looked at in their own order. Of
    SINRs they are all rows: some systems give only a few values, and how often each comes matters.
    """

    def __init__(self, sampler: Sampler, link: WiretapLink) -> None:
        self._sampler, self._link, source = sampler, link, sampler.source
        self._traits: list[tuple[Traits, Traits]] = []
        self._spacing, self._is_watching = 1.0, not source.is_rayleigh
        # A topology's places come round again by design, each time with new fading.
        self._by_order = source.batch == 1 or source.is_data_set
        self.rows: Array | None = None
        self.faults: list[str] = []
        self._has_sinrs = isinstance(link, SinrLink)
        self._traits_of = sinr_traits if self._has_sinrs else traits
        if stored := sampler.samples:
            self.rows = np.arange(len(stored.bob)) if self._has_sinrs else distinct_rows(stored)
            if self._has_sinrs:
                stored = stored._replace(estimate=None)  # which is repeated on all subcarriers
            else:
                self.faults = warn_if_spoiled(stored, sampler.zone, self.rows)
            parts = min(
                1 + 8 * (stored.bob.size + stored.eves.size) // _ENTRIES_AT_A_TIME, len(self.rows)
            )
            for rows in np.array_split(self.rows, parts):
                self._traits.append(self._traits_of(stored.select(rows)))
            self._spacing, self._is_watching = len(stored.bob) / len(self.rows), False

    def take(self, count: int, seed: int) -> Draws:
        draws = draws_of(self._sampler, self._link, count, seed, self.rows)
        return replace(draws, watch=self._watch)

    def independent_rows(self) -> int | None:
        """About how many of the rows since the last call are independent, unless all are."""
        batches, self._traits = self._traits, []
        noun = "SINR" if self._has_sinrs else "channel"
        found = find_dependence(batches, self._by_order, self._spacing, noun) if batches else None
        if found:
            warnings.warn(found.message, stacklevel=3)
        return found.independent_rows if found else None

    def _watch(self, batch: Blocks[Array]) -> None:
        if self._is_watching:
            if not self._traits and not self._has_sinrs:
                self.faults = warn_if_spoiled(batch, self._sampler.zone)
            self._traits.append(self._traits_of(batch))
