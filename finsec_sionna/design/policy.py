"""One entry point to both schemes, for a link's own SNRs or for SNRs given per block."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

from ..link import WiretapLink
from ..theory.table import NUMPY
from .adaptive import AdaptivePolicy
from .allocation import Allocation, on_off
from .nonadaptive import NonadaptivePolicy
from .redundancy import EVE_NOISE, SecrecyCost

# Bob's SNR is planned for as no more than 140 dB, which is safe and keeps gain/no_bob finite.
MIN_NO_BOB = 1e-14


def is_hopeless(link: WiretapLink) -> bool:
    """Whether Eve decodes every rate: she is noiseless and can null all artificial noise."""
    return link.no_eve == 0 and link.num_eve_ant >= link.num_tx_ant and link.max_leakage < 1


def allocate(
    link: WiretapLink,
    scheme: str,
    gain: Any,
    no_bob: Any = None,
    no_eve: Any = None,
    xp: Any = NUMPY,
) -> Allocation:
    """The optimal allocation at each gain. A noise variance of `None` is the link's own.

    The tables are built in NumPy on first use and then cached, so inside a graph this function is
    a handful of lookups.
    """
    if no_eve is None or link.max_leakage == 1:
        return _allocate(link, scheme, gain, no_bob, None, xp)
    # Beyond the table Eve is taken to be stronger than she is: −40 dB at one end, noiseless at the
    # other.
    least = math.exp(EVE_NOISE.low)
    row = xp.log(xp.clip(no_eve, least, math.exp(EVE_NOISE.high)))
    noisy = _allocate(link, scheme, gain, no_bob, row, xp)
    noiseless = _allocate(replace(link, snr_eve_db=math.inf), scheme, gain, no_bob, None, xp)
    in_table = no_eve >= least * (1 - 1e-6)
    return Allocation(*(xp.where(in_table, a, b) for a, b in zip(noisy, noiseless, strict=True)))


def _allocate(
    link: WiretapLink, scheme: str, gain: Any, no_bob: Any, row: Any, xp: Any
) -> Allocation:
    if row is None and is_hopeless(link):
        return on_off(xp, gain < 0, math.inf, gain, 0.0, 0.0, 0.0)
    any_eve = row is not None
    any_bob = any_eve or no_bob is not None
    no_bob = xp.constant(link.no_bob, like=gain) if no_bob is None else no_bob
    no_bob = xp.maximum(no_bob, MIN_NO_BOB) + (xp.zeros_like(row) if any_eve else 0.0)
    # An SNR that a table does not depend on is left out of its key.
    shared = replace(link, snr_bob_db=0, snr_eve_db=0 if any_eve else link.snr_eve_db)
    policy: AdaptivePolicy | NonadaptivePolicy
    if scheme == "adaptive":
        policy = _adaptive(shared, any_eve)
    else:
        policy = _nonadaptive(shared, any_eve, None if any_bob else link.no_bob)
    return policy.allocate(gain, no_bob, row, xp)


_cost = lru_cache(maxsize=32)(SecrecyCost)


@lru_cache(maxsize=32)
def _adaptive(link: WiretapLink, any_eve: bool) -> AdaptivePolicy:
    return AdaptivePolicy(_cost(link, any_eve))


@lru_cache(maxsize=32)
def _nonadaptive(link: WiretapLink, any_eve: bool, no_bob: float | None) -> NonadaptivePolicy:
    return NonadaptivePolicy(_cost(link, any_eve), no_bob)


def clear_caches() -> None:
    """Forget every table, so that a benchmark can time building them."""
    for cached in (_cost, _adaptive, _nonadaptive):
        cached.cache_clear()
