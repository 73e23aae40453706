"""What a design is to achieve: the most throughput, or the least loss of a fixed message."""

import numpy as np
from scipy.special import ndtr, ndtri

from ...backend import NUMPY
from ...common.checks import Array
from ...design.calibrated_policy import worth
from ...link import WiretapLink, message_rate, secret_in_words
from .choices import BobsLaw, Choices

# How far beyond the least decoding margin the adaptive scheme may go, in standard deviations.
_EXTRA_MARGINS = np.arange(0, 4.1, 0.25)
_FIXED_RATES = 96
_MESSAGE_MARGIN = 2.0  # likewise, for the second rate from which a fixed message's chance is judged
# Against a stronger Eve other splits are best, so the choices are made anew from these shifts on.
_REPLANNED_SHIFTS = (0.0, 0.1, 0.2, 0.35, 0.6, 1.0)
_USUAL_SHIFT = 0.1  # at which a certificate tends to end
_COVERED_SHARES = np.linspace(0.04, 1, 25)


class Objective:
    """The most secret throughput. `FixedMessage` is the other kind. Rates are those of one stream.

    Attributes:
        rate: The secrecy rate that every block has to carry; 0 if Alice may choose it.
        deeper_fades: How far below the fitted gains a block may still be sent, in ln gain.
        least_share: Of the typical secrecy rate; against a zone, less is not sent. Far less is left
            where Bob is in the zone or next to it, and it may be just a gap between guarded places.
        is_possible: In words, for the reason why nothing is sent.
    """

    rate, deeper_fades, least_share, is_possible = 0.0, 0.0, 0.1, "secrecy is possible"

    def worth(self, secrecy: Array, success: Array) -> Array:
        """What a choice delivers, if it leaves this secrecy rate and Bob has this chance."""
        return worth(secrecy, secrecy * success, NUMPY)

    def ideal_choices(self, law: BobsLaw, scheme: str, max_error: float) -> Choices:
        """For each split, rates at a range of error probabilities, or a range of fixed rates."""
        margins = -ndtri(max_error) + (_EXTRA_MARGINS if scheme == "adaptive" else np.array([0, 4]))
        rate = law.rate_with(ndtr(-margins))
        if scheme == "nonadaptive":
            fixed = np.linspace(rate.min(axis=(0, 2)), rate.max(axis=(0, 2)), _FIXED_RATES, axis=1)
            rate = np.broadcast_to(fixed, (len(rate), *fixed.shape))
        return law.ideal_choices(rate)

    def planned_shift(self, eve_shift: float, holds_choices: bool) -> float:
        """The shift for which the splits and codes of a policy with `eve_shift` are chosen.

        If a test `holds_choices`, all of its policies should share them.
        """
        nearest = max(shift for shift in _REPLANNED_SHIFTS if shift <= max(eve_shift, 0))
        return _USUAL_SHIFT if holds_choices else nearest

    def is_usable(self, values: Array, is_allowed: Array) -> Array:
        """Whether a cell keeps its best choice. At a bold shift, any cell may get a secret."""
        return is_allowed

    def rates(self, total: Array, needed: Array, step: float) -> tuple[Array, Array, Array]:
        """The secrecy rate, the redundancy and whether to send, if Eve calls for the `needed` rate.

        A real code's rates are whole multiples of `step`, which is 0 for the ideal code.
        """
        redundancy = np.ceil(needed / step - 1e-9) * step if step else needed
        return total - redundancy, redundancy, total > redundancy + 1e-9

    def covered_shares(self, is_coded: bool) -> Array | None:
        """The shares of the blocks that the non-adaptive scheme's redundancy may cover in a zone.

        `None` if there is no redundancy to choose.
        """
        return _COVERED_SHARES


class FixedMessage(Objective):
    """The least share of packets lost. A message has no secret bits to give up for redundancy."""

    deeper_fades, least_share = 2.0, 0.0  # so that the loss has no floor

    def __init__(self, link: WiretapLink) -> None:
        self.rate = message_rate(link) / link.num_streams
        self.is_possible = f"{secret_in_words(link)} fits"

    def worth(self, secrecy: Array, success: Array) -> Array:
        return worth(secrecy - self.rate + 1e-12, success, NUMPY)

    def ideal_choices(self, law: BobsLaw, scheme: str, max_error: float) -> Choices:
        """For each split, only the highest rate that `max_error` allows."""
        both = law.rate_with(ndtr(ndtri(max_error) - [0, _MESSAGE_MARGIN]))
        slope = _MESSAGE_MARGIN / np.maximum(both[..., 0] - both[..., 1], 1e-6)
        return law.ideal_choices(both[..., :1], slope)

    def planned_shift(self, eve_shift: float, holds_choices: bool) -> float:
        return eve_shift

    def is_usable(self, values: Array, is_allowed: Array) -> Array:
        return values > 0

    def rates(self, total: Array, needed: Array, step: float) -> tuple[Array, Array, Array]:
        """A real code fills all that the message leaves with random bits."""
        return self.rate + 0 * total, total - self.rate if step else needed, total > 0

    def covered_shares(self, is_coded: bool) -> Array | None:
        return None if is_coded else np.append(_COVERED_SHARES, [0.98, 0.99, 0.995])


def objective_for(link: WiretapLink) -> Objective:
    return FixedMessage(link) if link.num_secret_bits else Objective()
