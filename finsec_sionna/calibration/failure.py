"""Why a calibration ends with a design that sends nothing."""

from typing import NamedTuple

from ..link import SinrLink, secret_in_words
from . import budget
from .certificate import Failure, Line, count_to_prove, level_of_test
from .design import CalibratedDesign

# A link that could transmit in fewer of its blocks counts as having no secrecy. Against a zone, a
# few blocks always seem to have some, in the gaps between the places that were searched.
_LEAST_SHARE, _LEAST_SHARE_FOR_A_ZONE = 0.01, 0.05
_ROOM_ABOVE_THE_FLOOR = 1.2  # that Bob's mean error needs


class Outlook(NamedTuple):
    """What the fitted draws say of a calibration's chances.

    Attributes:
        sendable_share: Of the blocks, with enough draws.
        error_floor: The least error that the measurement of the codes can show.
    """

    sendable_share: float
    error_floor: float
    mean_gain: float
    has_zone: bool


def shortage(design: CalibratedDesign, outlook: Outlook) -> tuple[str, int | None]:
    """Why the silent `design` has no policy that should pass, and how many draws would give one."""
    link, count, (share, floor, mean_gain, has_zone) = design.link, design.num_blocks, outlook
    least_share = _LEAST_SHARE_FOR_A_ZONE if has_zone else _LEAST_SHARE
    level, least_error = level_of_test(design.confidence), _ROOM_ABOVE_THE_FLOOR * floor
    unproven = (
        f"the codes' measurement shows no error rate under {floor:.2g}, which {count} draws cannot "
        f"prove to be within max_error = {link.max_error:g}; pass a larger num_trials"
    )
    if least_error >= link.max_error:
        return unproven, None
    for_the_floor = 2 * count_to_prove(least_error, link.max_error, level) if floor else 0
    if count < for_the_floor:
        needed = budget.round_up(2 * for_the_floor)
        return f"{unproven}, or use about {needed} draws, got {count}", needed
    if share < least_share:
        what = f"{secret_in_words(link)} fits" if link.num_secret_bits else "secrecy is possible"
        if design._IS_CODED:
            what = f"a code on the menu carries {secret_in_words(link)}"
        gain = "expected SINR" if isinstance(link, SinrLink) else "gain"
        where = " against an Eve who picks her place" * has_zone
        return (
            f"no secrecy was found{where}: within the limits, {what} in under {least_share:.0%} of "
            f"{count} draws, with a mean {gain} of {mean_gain:.3g} for Bob",
            None,
        )
    least = budget.least_blocks(link, design.confidence)
    needed = budget.round_up(max(2 * least / share, 2 * count))
    return (
        f"{share:.1%} of the blocks can be sent, and a certificate for those needs about {needed} "
        f"draws, got {count}",
        needed,
    )


def explain(
    failure: Failure, line: Line, design: CalibratedDesign, outlook: Outlook
) -> tuple[str, int | None]:
    """The `reason` of the silent `design` and, if more draws would help, how many are needed."""
    if failure.counted_error:
        lost = f"{100 * failure.counted_error:.3g}%"
        return f"Bob's receiver lost {lost} of the blocks even at the safest rates", None
    if not line.should_pass:
        return shortage(design, outlook)
    remedy = "more draws" + ", or a larger num_places" * outlook.has_zone
    remedy += ", or a larger num_trials" * (outlook.error_floor > 0)
    return (
        f"the fresh half of {design.num_blocks} draws did not confirm the limits; use {remedy}",
        None,
    )
