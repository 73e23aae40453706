"""How many draws a calibration needs, and how many it can hold."""

import math

from ..common.checks import InputError, integer
from ..link import WiretapLink, num_symbols
from ..theory.modulation import BITS_PER_SYMBOL
from .fitting.metric import metric_for
from .fitting.problem import split_grid
from .testing.certificate import level_of_test
from .testing.fixed_sequence import least_count

_MAX_BYTES = 2**31
# Draws for each expected leak or error: for channels that are quick to draw, and for slow ones.
_GENEROUS, _SPARING = 1000, 200
_FOR_A_ZONE = 60


def check_model(link: WiretapLink, coded: bool) -> None:
    if link.leakage_model == "proven" and coded and link.num_streams > 1:
        raise InputError(
            f"with a real code, leakage_model = 'proven' needs num_streams = 1, got "
            f"{link.num_streams}: QAM streams mix at Eve, which the proof does not cover"
        )
    if link.leakage_model not in ("exact", "proven"):
        raise InputError(
            "for a calibrated design, leakage_model must be 'exact' or 'proven', got "
            f"{link.leakage_model!r}, which approximates Rayleigh fading"
        )


def least_blocks(link: WiretapLink, confidence: float) -> int:
    """The fewest draws. Half of them certify, and have to bear a few leaks or errors."""
    count = least_count(_tightest(link)[1], level_of_test(confidence))
    return round_up(max(4 * count, 200))


def usual_blocks(link: WiretapLink, confidence: float, slow: bool, has_zone: bool = False) -> int:
    """Enough draws that the certificate costs a few percent of the throughput."""
    usual = min(max((_SPARING if slow else _GENEROUS) / _tightest(link)[1], 10_000), 2e6)
    if has_zone:  # whose searches take far longer than the draws
        usual = max(_FOR_A_ZONE / _tightest(link)[1], 6000)
    return round_up(max(usual, 2 * least_blocks(link, confidence)))


def most_blocks(
    link: WiretapLink,
    num_subcarriers: int | None,
    coded: bool,
    zone_subcarriers: int | None = None,
    has_eve_estimate: bool = False,
) -> int:
    """The draws that fit in memory. `num_subcarriers` is `None` on a grid.

    A search on `zone_subcarriers` keeps each block's estimate, beams, scattering and best places.
    """
    splits, modulations = len(split_grid(link, coded)), len(BITS_PER_SYMBOL) if coded else 1
    sinrs = num_subcarriers * link.num_streams if num_subcarriers else num_symbols(link)
    details = link.num_eves * metric_for(link).num_details(sinrs, is_grid=not num_subcarriers)
    # A row of a `Summary`, and what is kept to test it for independence.
    size = 4 * splits * (2 if sinrs == 1 else 2 * modulations * (1 + link.num_eves) + details) + 56
    size += 8 * splits * has_eve_estimate  # her predicted SINR at each split, and its log
    if zone_subcarriers:
        rows = 4 * link.num_bob_ant + 6 * link.num_eve_ant
        size = max(size, 8 * zone_subcarriers * link.num_tx_ant * rows + 2000)
    return _MAX_BYTES // size


def chosen_blocks(
    num_blocks: object, num_stored: int | None, stored: str, usual: int, most: int
) -> tuple[str, int]:
    """Where the number of draws comes from, in words, and that number.

    `stored` names the `num_stored` rows, if the channel has any.
    """
    if num_blocks is None and num_stored is None:
        return "the default", min(usual, most)
    if num_blocks is None and num_stored is not None:
        return stored, min(num_stored, most)
    count = integer("num_blocks", num_blocks, 1)
    if num_stored is not None and count > num_stored:
        raise InputError(f"num_blocks must be at most {num_stored}, {stored}, got {count}")
    return "num_blocks", count


def check_blocks(name: str, count: int, link: WiretapLink, confidence: float, most: int) -> None:
    """Raise unless `count` draws, which `name` gave, can certify the link, and `most` allows."""
    least, (field, limit) = least_blocks(link, confidence), _tightest(link)
    need = f"{field} = {limit:g} at confidence {confidence:g} needs at least {least} draws"
    if least > most:
        raise InputError(f"{need}, but a calibration of this link holds at most {most}")
    if count < least:
        raise InputError(f"{need}, got {count} from {name}")
    if count > most:
        raise InputError(f"{name} must be at most {most} for this link, got {count}")


def round_up(count: float) -> int:
    """The count, rounded up to two digits."""
    unit = 10 ** max(math.floor(math.log10(count)) - 1, 0)
    return int(math.ceil(count / unit - 1e-9) * unit)


def _tightest(link: WiretapLink) -> tuple[str, float]:
    limits = {"max_leakage": link.max_leakage, "max_error": link.max_error}
    return min(limits.items(), key=lambda item: item[1])
