"""The shortest block and the least power for a fixed message, on independent Rayleigh fading.

Each search scans its whole range, and then narrows down what the scan found. Only within one
step of the scan does it take the loss to fall, or the throughput to have a single peak.
"""

import bisect
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import TypeVar

import numpy as np
from scipy.optimize import brentq

from ..common import checks as check
from ..link import BLOCKLENGTHS, SNRS_DB, WiretapLink, check_one_stream, message_rate
from ..theory.gain_law import gain_law
from .optimize import Design, optimize

_LENGTHS = np.geomspace(*BLOCKLENGTHS, 113).round().astype(int).tolist()  # in steps of 10%
_STEPS_TO_DOUBLE = 7
_STEP_DB, _TOLERANCE_DB = 6, 1e-4

_Value = TypeVar("_Value", int, float)


def optimize_blocklength(
    link: WiretapLink, max_loss: float | None = None, scheme: str = "adaptive"
) -> Design:
    """The shortest block that keeps `max_loss` or, without it, the one with the most throughput.

    It is for independent Rayleigh fading, as `optimize` is. On another channel, `calibrate` a few
    blocklengths. Picking the best of m certificates multiplies 1 − `confidence` by up to m.
    The search covers 20 to 1e6, and warns if its result lies at an end of that range.

    Args:
        link: One with `num_secret_bits`. Its own blocklength is not used.
        max_loss: The limit on the design's `loss`, 1e-9 to 1. If no blocklength keeps it, the error
            gives the least loss that can be reached.
        scheme: "adaptive" or "nonadaptive".

    Returns:
        A `Design`, whose `link` has the blocklength that was found.

    >>> link = WiretapLink(num_tx_ant=8, num_eve_ant=2, snr_bob_db=15, snr_eve_db=0,
    ...                    blocklength=200, max_leakage=0.001, num_secret_bits=256)
    >>> optimize_blocklength(link, max_loss=1e-5).link.blocklength
    139
    """
    _check_message(link)

    def link_at(length: int) -> WiretapLink:
        return replace(link, blocklength=length)

    design_at = cache(lambda length: optimize(link_at(length), scheme))
    if max_loss is None:
        return _warn_at_an_end(_most_throughput(link_at, design_at), "blocklength", BLOCKLENGTHS)
    limit, doublings = _check_limit(max_loss), _LENGTHS[::_STEPS_TO_DOUBLE]
    scope = f"blocklength from {_LENGTHS[0]} to {_LENGTHS[-1]}"
    short, enough = _first_to_keep(limit, doublings, link_at, design_at, "blocklength", scope)
    between = range(short, enough + 1)
    num_too_short = bisect.bisect(between, False, key=lambda n: design_at(n).loss <= limit)
    return _warn_at_an_end(design_at(between[num_too_short]), "blocklength", BLOCKLENGTHS[:1])


def optimize_power(link: WiretapLink, max_loss: float, scheme: str = "adaptive") -> Design:
    """The design with the least transmit power that keeps `max_loss`, to within 0.001 dB.

    Power moves Bob's and Eve's SNRs together, over Bob's range of −30 to 60 dB. Where Eve's SNR
    leaves that range, she is taken to be at −30 dB or noiseless. That overstates her, so the design
    is safe, but less power may do. A warning says so, as it does if Bob needs no more than −30 dB.
    The search is for independent Rayleigh fading, as `optimize` is.

    Args:
        link: One with `num_secret_bits`.
        max_loss: The limit on the design's `loss`, 1e-9 to 1. Without artificial noise, or with as
            many antennas as Alice, Eve gains from power as Bob does, so the loss has a floor. A
            lower limit is an error that gives it.
        scheme: "adaptive" or "nonadaptive".

    Returns:
        A `Design`. The power has to change by its `link.snr_bob_db` less the given one.

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=200,
    ...                    max_leakage=0.01, num_secret_bits=200)
    >>> design = optimize_power(link, max_loss=1e-3)
    >>> round(design.link.snr_bob_db - link.snr_bob_db, 1), round(design.loss, 5)
    (6.4, 0.001)
    """
    _check_message(link)
    limit = _check_limit(max_loss)
    lowest, highest = (end - link.snr_bob_db for end in SNRS_DB)
    eves_lowest, eves_highest = (end - link.snr_eve_db for end in SNRS_DB)

    def link_at(gain_db: float) -> WiretapLink:
        bob, eve = np.clip(gain_db + np.array([link.snr_bob_db, link.snr_eve_db]), *SNRS_DB)
        return replace(link, snr_bob_db=bob, snr_eve_db=math.inf if gain_db > eves_highest else eve)

    design_at = cache(lambda gain_db: optimize(link_at(gain_db), scheme))
    # The loss may jump up where Eve turns noiseless, so that power is a step of its own.
    jump = min(max(eves_highest, lowest), highest)
    steps = sorted({*np.arange(lowest, highest - 1, _STEP_DB).tolist(), jump, highest})
    scope = f"snr_bob_db from {SNRS_DB[0]} to {SNRS_DB[1]}"
    if link.no_eve and not eves_lowest <= lowest <= highest <= eves_highest:
        scope += ", with an Eve below that range taken at its end, and above it as noiseless"
    weak, enough = _first_to_keep(limit, steps, link_at, design_at, "snr_bob_db", scope)

    def excess(gain_db: float) -> float:
        return math.log(max(design_at(gain_db).loss, 1e-300) / limit)

    found = enough if weak == enough else brentq(excess, weak, enough, xtol=_TOLERANCE_DB)
    nearby = found, min(found + 2 * _TOLERANCE_DB, enough), enough
    least = next(gain_db for gain_db in nearby if excess(gain_db) <= 0)
    if link.no_eve and not eves_lowest <= least <= eves_highest:
        warnings.warn(
            f"at this power snr_eve_db is {link.snr_eve_db + least:.4g}, outside its range of "
            f"{SNRS_DB[0]} to {SNRS_DB[1]}, so the design is for {link_at(least).snr_eve_db:g}; "
            "that overstates Eve and is safe, but less power may do",
            stacklevel=2,
        )
    return _warn_at_an_end(design_at(least), "snr_bob_db", SNRS_DB[:1])


def _warn_at_an_end(design: Design, field: str, ends: Sequence[float]) -> Design:
    """Return the design that a search found, with a warning if the range is what stopped it."""
    value = getattr(design.link, field)
    if not design.reason and any(math.isclose(value, end) for end in ends):
        warnings.warn(
            f"the search stopped at {field} = {value:.7g}, where its range ends; the optimum may "
            "lie beyond",
            stacklevel=3,
        )
    return design


def _first_to_keep(
    limit: float,
    values: Sequence[_Value],
    link_at: Callable[[_Value], WiretapLink],
    design_at: Callable[[_Value], Design],
    field: str,
    scope: str,
) -> tuple[_Value, _Value]:
    """The two `values` between which the loss first meets the limit, or twice the first one."""
    for index, value in enumerate(values):
        if 1 - _most_delivered(link_at(value)) <= limit and design_at(value).loss <= limit:
            return values[max(index - 1, 0)], value
    best = min(map(design_at, reversed(values)), key=lambda design: design.loss)
    searched = f". The search covered the range of {scope}"
    if best.reason:
        raise check.InputError(
            f"max_loss = {limit:g} cannot be reached, because {best.reason}{searched}"
        )
    split_hint = ", and may be without a fixed power_fraction" if best.link.power_fraction else ""
    raise check.InputError(
        f"max_loss = {limit:g} cannot be reached: the least loss is {best.loss:.4g}, at {field} = "
        f"{getattr(best.link, field):.7g}; it is lower with snr_bob_db further above snr_eve_db, "
        f"with more antennas at Alice or with a higher max_leakage{split_hint}{searched}"
    )


def _most_throughput(
    link_at: Callable[[int], WiretapLink], design_at: Callable[[int], Design]
) -> Design:
    """Scan the lengths that could win, the most promising first, and climb each peak."""
    ceilings = [message_rate(link) * _most_delivered(link) for link in map(link_at, _LENGTHS)]
    scan = np.zeros(len(_LENGTHS))
    for index in np.argsort(ceilings)[::-1]:
        if ceilings[index] > scan.max():
            scan[index] = design_at(_LENGTHS[index]).throughput

    def falls_after(length: int) -> bool:
        return design_at(length + 1).throughput <= design_at(length).throughput

    padded, peaks = np.pad(scan, 1), []
    for index in np.flatnonzero((scan > padded[:-2]) & (scan >= padded[2:])):
        around = _LENGTHS[max(index - 1, 0) : index + 2]
        num_rising = bisect.bisect(range(around[0], around[-1]), False, key=falls_after)
        peaks.append(around[0] + num_rising)
    return max(map(design_at, peaks or _LENGTHS[-1:]), key=lambda design: design.throughput)


def _most_delivered(link: WiretapLink) -> float:
    """How often the message alone is within Bob's capacity at full power. No design sends more."""
    return float(gain_law(link).tail((2 ** min(message_rate(link), 500) - 1) * link.no_bob))


def _check_message(link: WiretapLink) -> None:
    if check_one_stream(link).num_secret_bits is None:
        raise check.InputError("the search needs a link with num_secret_bits, got None")


def _check_limit(max_loss: float) -> float:
    return check.real("max_loss", max_loss, 1e-9, 1, "; it is a share, so write 0.01 for 1%")
