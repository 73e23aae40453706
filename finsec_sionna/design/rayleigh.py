"""The optimal policy for independent Rayleigh fading, at a link's own SNRs or a block's."""

import math
from dataclasses import replace
from functools import cached_property, lru_cache

from ..backend import NUMPY
from ..backend.protocol import ArrayOps, T
from ..link import WiretapLink, check_one_stream, message_rate
from ..transmission import MIN_NO_BOB, Matched, Noise, Precoding
from .adaptive import AdaptiveTables
from .allocation import Allocation, mean_gain, on_off
from .nonadaptive import NonadaptiveTables
from .redundancy import EVE_NOISE, RedundancyTable

_Tables = AdaptiveTables | NonadaptiveTables
_MOST_BITS_PER_USE = 60  # more than any gain gives Bob at the 140 dB that his SNR is capped to


class RayleighPolicy:
    """Tables are built in NumPy on first use, so inside a graph this is a handful of lookups."""

    beamformer = Matched()

    def __init__(self, link: WiretapLink, scheme: str) -> None:
        self._link, self._scheme = check_one_stream(link), scheme

    def allocate(self, beams: Precoding, noise: Noise, xp: ArrayOps) -> Allocation:
        return self.at_gain(mean_gain(beams, xp), *noise, xp)

    def at_gain(
        self, gain: T, no_bob: T | None = None, no_eve: T | None = None, xp: ArrayOps = NUMPY
    ) -> Allocation:
        """The optimal allocation at each gain. A noise variance of `None` is the link's own."""
        own = "_own_snrs" if no_bob is None else "_any_bob"
        no_bob = xp.constant(self._link.no_bob, like=gain) if no_bob is None else no_bob
        no_bob = xp.maximum(no_bob, MIN_NO_BOB)
        if no_eve is None or self._link.max_leakage == 1:
            return self._read(own, gain, no_bob, None, xp)
        # Beyond the table Eve is taken to be stronger than she is: −40 dB at one end, noiseless at
        # the other.
        least = math.exp(EVE_NOISE.low)
        log_no_eve = xp.log(xp.clip(no_eve, least, math.exp(EVE_NOISE.high)))
        noisy = self._read("_any_snrs", gain, no_bob + xp.zeros_like(log_no_eve), log_no_eve, xp)
        noiseless = self._read("_noiseless_eve", gain, no_bob, None, xp)
        in_table = no_eve >= least * (1 - 1e-6)
        pairs = zip(noisy, noiseless, strict=True)
        return Allocation(*(xp.where(in_table, a, b) for a, b in pairs))

    def _read(
        self, name: str, gain: T, no_bob: T, log_no_eve: T | None, xp: ArrayOps
    ) -> Allocation:
        xp.prepare(self, name)
        tables: _Tables | None = getattr(self, name)
        if tables is None:
            return on_off(xp, gain < 0, math.inf, gain, 0.0, 0.0, 0.0)
        return tables.allocate(gain, no_bob, log_no_eve, xp)

    @cached_property
    def _own_snrs(self) -> _Tables | None:
        return _tables(self._link, self._scheme, self._link.no_bob)

    @cached_property
    def _any_bob(self) -> _Tables | None:
        return _tables(self._link, self._scheme)

    @cached_property
    def _noiseless_eve(self) -> _Tables | None:
        return _tables(replace(self._link, snr_eve_db=math.inf), self._scheme)

    @cached_property
    def _any_snrs(self) -> _Tables | None:
        return _tables(replace(self._link, snr_eve_db=0), self._scheme, eve_per_block=True)


def is_eve_unstoppable(link: WiretapLink) -> bool:
    """Whether she is noiseless and nulls all artificial noise, so that she decodes every rate."""
    is_unjammed = link.num_eve_ant >= link.num_tx_ant or link.power_fraction == 1
    return link.no_eve == 0 and is_unjammed and link.max_leakage < 1


def _tables(
    link: WiretapLink, scheme: str, no_bob: float | None = None, eve_per_block: bool = False
) -> _Tables | None:
    """The tables for one `no_bob` or for any; `None` if nothing can be sent."""
    if is_eve_unstoppable(link) or message_rate(link) > _MOST_BITS_PER_USE:
        return None
    # An SNR that a table does not depend on is left out of its key.
    redundancy = _redundancy(replace(link, snr_bob_db=0), eve_per_block)
    return _adaptive(redundancy) if scheme == "adaptive" else _nonadaptive(redundancy, no_bob)


_redundancy = lru_cache(maxsize=32)(RedundancyTable)
_adaptive = lru_cache(maxsize=32)(AdaptiveTables)
_nonadaptive = lru_cache(maxsize=32)(NonadaptiveTables)


def clear_caches() -> None:
    """Forget every table, so that a benchmark can time building them."""
    for cached in (_redundancy, _adaptive, _nonadaptive):
        cached.cache_clear()
