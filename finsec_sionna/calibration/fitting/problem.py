"""What a fit is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ...common.checks import Array
from ...link import WiretapLink, fixed_split
from ...theory.modulation import Modulation
from ...transmission import Beamformer, Grid
from .metric import Metric
from .objective import Objective


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A link with all that a calibration has fixed before it draws.

    Attributes:
        splits: The power fractions to choose from.
        modulations: Each modulation that a code has; only `None` for the ideal code.
        max_leakage, max_error: What the fit aims at, which is less than the link allows.
    """

    link: WiretapLink
    scheme: str
    objective: Objective
    metric: Metric
    num_subcarriers: int
    grid: Grid | None
    splits: Array
    modulations: Sequence[Modulation]
    max_leakage: float
    max_error: float

    @property
    def is_coded(self) -> bool:
        return self.modulations[0] is not None

    @property
    def has_set_rates(self) -> bool:
        """Whether a code or a message sets the rates, so that a weaker Bob can only be left out."""
        return self.is_coded or self.objective.rate > 0

    @property
    def rate_follows_gain(self) -> bool:
        return self.scheme == "adaptive" and not self.has_set_rates

    def for_bob(self, beamformer: Beamformer) -> Beamformer:
        """The beamformer, without jumps if Bob has to follow it from pilot to pilot."""
        return beamformer.smoothed if self.grid and self.grid.estimator else beamformer


def split_grid(link: WiretapLink, coded: bool) -> Array:
    """The power fractions to choose from, exact in single precision.

    With a real code they also tune Bob's SNR to the few rates there are, and so lie closer.
    """
    if fixed := fixed_split(link):
        single = float(np.float32(fixed))  # which near 1 changes the power of the noise
        return np.array([single if abs(single - fixed) > 1e-3 * (1 - fixed) else fixed])
    log_odds = np.linspace(4, -4.8, 45 if coded else 23)
    return np.concatenate([[1.0], expit(log_odds).astype(np.float32)])
