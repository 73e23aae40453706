"""How a user's calibration treats his listeners: as a known SINR that the true one may exceed."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from ..backend import NUMPY
from ..backend.protocol import ArrayOps, Tensor
from ..calibration.eve import Eve
from ..calibration.fitting.fit import Fit, PolicyForm
from ..calibration.fitting.halves import Halves
from ..calibration.fitting.options import FewOptions
from ..calibration.fitting.problem import Problem
from ..common.checks import Array
from ..common.records import stored_as
from ..design.calibrated_policy import Predictor
from ..design.option_policy import LEAST_SINR
from ..transmission import AnyBlocks, Expectations, Precoding


@stored_as("ExpectedListener")
@dataclass(frozen=True)
class ExpectedListener:
    """A `SplitPredictor` that takes the SINR which Alice expects of the strongest listener."""

    @property
    def splits(self) -> Array:
        """The SINRs already have the downlink's split."""
        return np.ones(1)

    def features(self, blocks: AnyBlocks[Array], beams: Precoding) -> tuple[Array, Array]:
        return np.exp(self.log_predicted(beams, NUMPY)), np.ones(len(blocks.bob))

    def log_predicted(self, beams: Precoding, xp: ArrayOps, wanted: Array | None = None) -> Tensor:
        return xp.log(xp.maximum(cast(Expectations, beams).of(1)[..., :1], LEAST_SINR))


class Listeners(Eve):
    """The kind of Eve for a user's calibration.

    The usual table would round her expected SINR to a cell. Alice often knows exactly what another
    user overhears, so here the redundancy follows the expected SINR itself.
    """

    def __init__(self) -> None:
        super().__init__(is_unbounded=False)

    def predictor(self, problem: Problem, first_draws: AnyBlocks[Array]) -> Predictor:
        return ExpectedListener()

    def _form(self, fit: Fit, halves: Halves) -> PolicyForm:
        return FewOptions(fit, halves.beamformer, ExpectedListener())
