"""Why a calibration ends with a design that sends nothing."""

from ..link import SinrLink, secret_in_words
from . import budget
from .certificate import Failure
from .design import CalibratedDesign

# A link that could transmit in fewer of its blocks counts as having no secrecy. Against a zone, a
# few blocks always seem to have some, in the gaps between the places that were searched.
_LEAST_SHARE, _LEAST_SHARE_FOR_A_ZONE = 0.01, 0.05


def explain(
    failure: Failure, design: CalibratedDesign, mean_gain: float, has_zone: bool
) -> tuple[str, int | None]:
    """The `reason` of the silent `design` and, if more draws would help, how many are needed."""
    count, share = design.num_blocks, failure.sendable_share
    least_share = _LEAST_SHARE_FOR_A_ZONE if has_zone else _LEAST_SHARE
    if failure.counted_error:
        lost = f"{100 * failure.counted_error:.3g}%"
        return f"Bob's receiver lost {lost} of the blocks even at the safest rates", None
    if failure.was_unlucky:
        remedy = "more draws" + ", or a larger num_places" * has_zone
        return f"the fresh half of {count} draws did not confirm the limits; use {remedy}", None
    if share < least_share:
        link = design.link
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
    least = budget.least_blocks(design.link, design.confidence)
    needed = budget.round_up(max(2 * least / share, 2 * count))
    return (
        f"only {share:.1%} of the blocks can be sent, so that a certificate needs about {needed} "
        f"draws, got {count}",
        needed,
    )
