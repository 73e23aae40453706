"""Draws from a `Sampler`, and their inspection. Importing this loads Sionna."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import numpy as np

from ..backend.active import xp
from ..channels.inspection.copies import distinct_rows
from ..channels.inspection.independence import Traits, find_dependence, traits
from ..channels.inspection.spoilage import warn_if_spoiled
from ..channels.sampler import Sampler
from ..channels.sources.stored import NumberedRows
from ..coding.code_set import CodeSet
from ..coding.measured_code import MeasuredCode
from ..coding.modem import Modem
from ..coding.symbol_channel import SymbolChannel
from ..common.checks import Array
from ..common.seeds import derive_seed
from ..link import WiretapLink
from ..transmission import AnyBlocks, Beamformer
from . import budget
from .draws import Draws, Sender

_ENTRIES_AT_A_TIME, _STORED_ENTRIES_AT_A_TIME = 2**21, 2**18
_ROWS_AT_A_TIME = 10_000
_LEAST_BULK = 4000  # blocks, from which compiling a slow model pays


@dataclass(frozen=True, kw_only=True)
class SampledDraws(Draws):
    """The draws of a `sampler` under a `seed`. Sionna's generator is put back afterwards."""

    sampler: Sampler
    seed: int

    def seeded(self, purpose: str | None = None) -> AbstractContextManager[None]:
        return self.sampler.context.seeded(
            derive_seed([self.seed, purpose]) if purpose else self.seed
        )

    def sender(
        self, beamformer: Beamformer, menu: CodeSet, codes: Sequence[MeasuredCode]
    ) -> Sender:
        context, propagate = self.sampler.context, self.sampler.propagate
        channel = SymbolChannel(self.link, beamformer, context, False, self.grid, propagate)

        def send(index: int, blocks: AnyBlocks[Array], rows: Array, phi: Array) -> Array:
            modem = menu.modem(index, codes[index])
            size, failed = channel.rows_at_a_time(modem, self.num_elements), []
            for part in np.split(np.arange(len(rows)), range(size, len(rows), size)):
                # A compiled decoder would be compiled again for another number of blocks.
                full = part if modem.is_layered else np.resize(part, size)
                failed.append(
                    _lost(channel, modem, blocks.select(rows[full]), phi[full])[: len(part)]
                )
            return np.concatenate(failed)

        return send


def draws_of(
    sampler: Sampler,
    link: WiretapLink,
    count: int,
    seed: int,
    rows: Array | None = None,
    watch: Callable[[AnyBlocks[Array]], None] = lambda batch: None,
) -> Draws:
    """Fresh draws or, of stored samples, `count` different ones of these `rows` or of all.

    `watch` sees each batch.
    """
    most_entries = _ENTRIES_AT_A_TIME
    if stored := sampler.samples:
        order = np.random.default_rng(seed).permutation(len(stored.bob) if rows is None else rows)
        source, count = NumberedRows.of(stored, order, sampler.context), min(count, len(order))
        sampler = replace(sampler, source=source, is_seeded=True)
        most_entries //= 1 if np.iscomplexobj(stored.bob) else 8  # or the copies outweigh the SINRs
    if count >= _LEAST_BULK:
        sampler = replace(sampler, source=sampler.source.in_bulk())
    antennas, batch = link.num_bob_ant + link.num_eves * link.num_eve_ant, sampler.source.batch
    size = most_entries // (antennas * link.num_tx_ant * sampler.num_elements)
    size = min(size, _ROWS_AT_A_TIME // (10 if sampler.source.is_slow else 1))

    def draw(size: int) -> AnyBlocks[Array]:
        watch(blocks := sampler(size).map(xp.to_numpy))
        return blocks

    return SampledDraws(
        link=link,
        count=count,
        draw=draw,
        batch_size=math.ceil(max(size, 1) / batch) * batch,
        num_subcarriers=sampler.num_subcarriers,
        grid=sampler.grid,
        zone=sampler.zone,
        has_eve_estimate=sampler.has_eve_estimate,
        csi_delay=sampler.csi_delay,
        cautions=sampler.cautions,
        sampler=sampler,
        seed=seed,
    )


class InspectedDraws:
    """A user's channel, with warnings of spoiled or dependent rows.

    Args:
        noun: What a message calls the things that a row holds.

    Attributes:
        rows: The distinct ones of stored samples, which are looked at in their own order.
        faults: The messages about spoiled rows.
    """

    def __init__(self, sampler: Sampler, link: WiretapLink, noun: str) -> None:
        self._sampler, self._link, self._noun, source = sampler, link, noun, sampler.source
        self._traits: list[tuple[Traits, Traits]] = []
        self._spacing, self._is_watching = 1.0, not source.is_rayleigh
        # A topology's places come round again by design, each time with new fading.
        self._by_order = source.batch == 1 or source.is_data_set
        self.rows: Array | None = None
        self.faults: list[str] = []
        self._is_inspected = False  # for spoiled rows
        if stored := sampler.samples:
            self.rows = distinct_rows(stored)
            self.faults = warn_if_spoiled(stored, sampler.zone, self.rows)
            num_parts = 1 + (stored.bob.size + stored.eves.size) // _STORED_ENTRIES_AT_A_TIME
            parts = np.array_split(self.rows, min(num_parts, len(self.rows)))
            self._traits = [traits(stored.select(rows)) for rows in parts]
            self._spacing, self._is_watching = len(stored.bob) / len(self.rows), False

    def count(
        self, num_blocks: object, stored_rows: str, usual: int, most: int, confidence: float
    ) -> tuple[str, int]:
        """The checked number of draws for a calibration, after where it comes from in words."""
        num_stored = None if self.rows is None else len(self.rows)
        name, count = budget.chosen_blocks(num_blocks, num_stored, stored_rows, usual, most)
        budget.check_blocks(name, count, self._link, confidence, most)
        if self._sampler.source.is_data_set:
            warnings.warn(
                f"calibrate reads the next {count} rows of a CIRDataset, nearly in their order, so "
                "the certificate holds only if those are a random sample of it; "
                "WiretapChannel.from_samples uses all rows, and each once",
                stacklevel=5,
            )
        return name, count

    def take(self, count: int, seed: int) -> Draws:
        return draws_of(self._sampler, self._link, count, seed, self.rows, self._watch)

    def forget(self) -> None:
        """Forget the rows that were drawn so far. Stored ones are always the same."""
        if self._is_watching:
            self._traits, self._is_inspected = [], bool(self._traits)

    def independent_rows(self) -> int | None:
        """About how many of the rows since the last call are independent, unless all are."""
        batches, self._traits = self._traits, []
        found = batches and find_dependence(batches, self._by_order, self._spacing, self._noun)
        if found:
            warnings.warn(found.message, stacklevel=3)
        return found.independent_rows if found else None

    def _watch(self, batch: AnyBlocks[Array]) -> None:
        if self._is_watching:
            if not self._traits and not self._is_inspected:
                self.faults = warn_if_spoiled(batch, self._sampler.zone)
            self._traits.append(traits(batch))


def _lost(channel: SymbolChannel, modem: Modem, blocks: AnyBlocks[Array], phi: Array) -> Array:
    """Whether any bit of a random word in each block is decoded wrongly."""
    modem, context = modem.for_few_blocks() if modem.is_layered else modem, modem.context
    word = context.bits([len(phi), modem.num_info_bits])
    x, flips = modem.modulate(word)
    placed = blocks.placed(context)
    h_bob, h_eves = placed.channels(xp)
    no_eve = context.complex(np.zeros((len(phi), *h_eves.shape[2:]), np.complex64))
    received = channel(x, h_bob, no_eve, placed.estimates(xp), context.real(phi))
    decoded = modem.demodulate(*received, flips)
    return np.any(xp.to_numpy(decoded) != xp.to_numpy(word), axis=1)
