"""The shortest block and the least power for a fixed message, on independent Rayleigh fading.

Each search scans its whole range, and then narrows down what the scan found. Only within one
step of the scan does it take the loss to fall, or the throughput to have a single peak.
"""

import bisect
import math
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
        return _most_throughput(link_at, design_at)
    limit, doublings = _check_limit(max_loss), _LENGTHS[::_STEPS_TO_DOUBLE]
    short, enough = _first_to_keep(limit, doublings, link_at, design_at, "blocklength")
    between = range(short, enough + 1)
    num_too_short = bisect.bisect(between, False, key=lambda n: design_at(n).loss <= limit)
    return design_at(between[num_too_short])


def optimize_power(link: WiretapLink, max_loss: float, scheme: str = "adaptive") -> Design:
    """The design with the least transmit power that keeps `max_loss`, to within 0.001 dB.

    Power moves Bob's and Eve's SNRs together, as far as both stay within −30 to 60 dB. It is for
    independent Rayleigh fading, as `optimize` is.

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
    limit, snrs = _check_limit(max_loss), {"snr_bob_db": link.snr_bob_db}
    if link.no_eve:
        snrs["snr_eve_db"] = link.snr_eve_db

    def link_at(gain_db: float) -> WiretapLink:
        moved = {name: float(np.clip(x + gain_db, *SNRS_DB)) for name, x in snrs.items()}
        return replace(link, **moved)  # type: ignore[arg-type]

    design_at = cache(lambda gain_db: optimize(link_at(gain_db), scheme))
    lowest, highest = SNRS_DB[0] - min(snrs.values()), SNRS_DB[1] - max(snrs.values())
    steps = [*np.arange(lowest, highest, _STEP_DB).tolist(), highest]
    weak, enough = _first_to_keep(limit, steps, link_at, design_at, "snr_bob_db")
    if weak == enough:
        return design_at(enough)

    def excess(gain_db: float) -> float:
        return math.log(max(design_at(gain_db).loss, 1e-300) / limit)

    found = brentq(excess, weak, enough, xtol=_TOLERANCE_DB)
    nearby = found, min(found + 2 * _TOLERANCE_DB, enough), enough
    return design_at(next(gain_db for gain_db in nearby if excess(gain_db) <= 0))


def _first_to_keep(
    limit: float,
    values: Sequence[_Value],
    link_at: Callable[[_Value], WiretapLink],
    design_at: Callable[[_Value], Design],
    field: str,
) -> tuple[_Value, _Value]:
    """The two `values` between which the loss first meets the limit, or twice the first one."""
    for index, value in enumerate(values):
        if 1 - _most_delivered(link_at(value)) <= limit and design_at(value).loss <= limit:
            return values[max(index - 1, 0)], value
    best = min(map(design_at, reversed(values)), key=lambda design: design.loss)
    if best.reason:
        raise check.InputError(f"max_loss = {limit:g} cannot be reached, because {best.reason}")
    split_hint = ", and may be without a fixed power_fraction" if best.link.power_fraction else ""
    raise check.InputError(
        f"max_loss = {limit:g} cannot be reached: the least loss is {best.loss:.4g}, at {field} = "
        f"{getattr(best.link, field):.7g}; it is lower with snr_bob_db further above snr_eve_db, "
        f"with more antennas at Alice or with a higher max_leakage{split_hint}"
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
