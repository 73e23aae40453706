"""A beamformer with its fit and its codes, from which the candidate policies come."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...coding.measured_code import MeasuredCode
from ...common.checks import Array
from ...theory.modulation import Modulation
from .fit import Fit, Policies
from .halves import Halves

if TYPE_CHECKING:  # which loads Sionna
    from ...coding.code_set import CodeSet

_USUAL_SHARE = 0.6  # of `max_error`: what the draws have to prove for the usual measurement to do


@dataclass(frozen=True)
class Menu:
    """The real codes to choose from, or `None` for the ideal code, and how they are measured."""

    codes: "CodeSet | None" = None
    num_trials: int | None = None
    progress: bool = False

    @property
    def modulations(self) -> Sequence[Modulation]:
        return self.codes.modulations if self.codes else (None,)

    def measure(self, fit: Fit, loss_db: float = 0.0) -> tuple[MeasuredCode, ...]:
        """The codes that are worth it for a Bob who falls that far short of his SINRs."""
        if not self.codes:
            return ()

        def values(codes: Sequence[MeasuredCode]) -> Array:
            return fit.code_values([code._worse_by(loss_db) for code in codes])

        # Few draws prove only a low error, and a curve that reaches so low takes more blocks.
        limit = fit.problem.link.max_error
        doublings = np.clip(np.ceil(np.log2(_USUAL_SHARE * limit / fit.problem.max_error)), 0, 2)
        wanted = 2 ** int(doublings) * math.ceil(8 / limit)
        trials = self.num_trials or max(self.codes.trials(None), wanted)
        return self.codes.measure(values, trials, self.progress)


@dataclass(frozen=True)
class Plan:
    """All that was fitted for one beamformer.

    Attributes:
        loss_db: By how much Bob's real receiver falls short of the codes' measured curves.
        holds_choices: As for `Fit.policies`.
    """

    fit: Fit
    halves: Halves
    codes: tuple[MeasuredCode, ...]
    loss_db: float = 0.0
    holds_choices: bool = False

    @cached_property
    def expected_codes(self) -> list[MeasuredCode]:
        return [code._worse_by(self.loss_db) for code in self.codes]

    @cached_property
    def policies(self) -> Policies:
        return self.fit.policies(self.expected_codes, self.holds_choices)
