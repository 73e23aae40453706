"""Why a calibration ends with a design that sends nothing, and how many draws would help."""

from dataclasses import dataclass

from ..link import secret_in_words
from . import budget
from .eve import Eve
from .fitting.plan import Plan
from .knowledge import Knowledge
from .testing.bobs_error import BobsError
from .testing.certificate import level_of_test
from .testing.fixed_sequence import count_to_prove
from .testing.order import TrainingTrial
from .testing.trial import Sent

_ROOM_ABOVE_THE_FLOOR = 1.2  # that Bob's mean error needs
Reason = tuple[str, int | None]  # in words, and the draws that are needed if more would help


@dataclass(frozen=True)
class Reasons:
    """The reasons that a calibration with `count` draws can give."""

    plan: Plan
    training: TrainingTrial
    count: int
    confidence: float
    alice: Knowledge
    bob: BobsError
    eve: Eve

    def of_failure(self, sent: Sent, should_pass: bool) -> Reason:
        """Why no candidate passed. The last one that was tested has `sent` these blocks."""
        if (lost := self.bob.counted_error(sent)) > self.plan.fit.problem.link.max_error:
            reason = f"Bob's receiver lost {100 * lost:.3g}% of the blocks even at the safest rates"
            return reason, None
        if not should_pass:
            return self.shortage()
        remedy = "more draws" + self.eve.remedy
        remedy += ", or a larger num_trials" * (self.bob.floor(self.plan.codes) > 0)
        reason = f"the fresh half of {self.count} draws did not confirm the limits; use {remedy}"
        return reason, None

    def shortage(self) -> Reason:
        """Why the fitted draws show no candidate that should pass."""
        problem, count, floor = self.plan.fit.problem, self.count, self.bob.floor(self.plan.codes)
        link, least_error = problem.link, _ROOM_ABOVE_THE_FLOOR * floor
        unproven = (
            f"the codes' measurement shows no error rate under {floor:.2g}, which {count} draws "
            f"cannot prove to be within max_error = {link.max_error:g}; pass a larger num_trials"
        )
        if least_error >= link.max_error:
            return unproven, None
        for_the_floor = 2 * count_to_prove(
            least_error, link.max_error, level_of_test(self.confidence)
        )
        if floor and count < for_the_floor:
            needed = budget.round_up(2 * for_the_floor)
            return f"{unproven}, or use about {needed} draws, got {count}", needed
        if (share := self.training.sendable_share()) < self.eve.least_share:
            what = problem.objective.is_possible
            if problem.is_coded:
                what = f"a code on the menu carries {secret_in_words(link)}"
            return (
                f"no secrecy was found{self.eve.in_words}: within the limits, {what} in under "
                f"{self.eve.least_share:.0%} of {count} draws, with a mean {self.alice.gain} of "
                f"{self.plan.halves.fitted.gain.mean():.3g} for Bob",
                None,
            )
        least = budget.least_blocks(link, self.confidence)
        needed = budget.round_up(max(2 * least / share, 2 * count))
        return (
            f"{share:.1%} of the blocks can be sent, and a certificate for those needs about "
            f"{needed} draws, got {count}",
            needed,
        )
