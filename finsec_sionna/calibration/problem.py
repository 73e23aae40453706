"""What a fit is asked for, and the redundancy that this takes against a given Eve."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from ..common.checks import Array
from ..link import WiretapLink, message_rate, num_symbols
from ..theory.decoding import LN2, margin, moments
from ..theory.modulation import Modulation
from ..theory.numerics import bisect
from ..theory.secrecy_bound import bound_at
from ..transmission import Beamformer, Grid, Matched, eves_modulation
from ..zones.zone import EveZone


@dataclass(frozen=True)
class Problem:
    """What is asked. `max_leakage` and `max_error` are what the fit aims at."""

    link: WiretapLink
    scheme: str
    num_subcarriers: int
    splits: Array
    modulations: Sequence[Modulation]
    max_leakage: float
    max_error: float
    beamformer: Beamformer = field(default_factory=Matched)
    grid: Grid | None = None
    zone: EveZone | None = None

    @property
    def is_coded(self) -> bool:
        return self.modulations[0] is not None

    def for_bob(self, beamformer: Beamformer) -> Beamformer:
        """One of ours, without jumps if he has to follow it from pilot to pilot."""
        return beamformer.smoothed if self.grid and self.grid.estimator else beamformer

    @property
    def rate_follows_gain(self) -> bool:
        return self.scheme == "adaptive" and not (self.is_coded or self.message_rate)

    @property
    def message_rate(self) -> float:
        """That of a fixed message on one stream; 0 without one."""
        return message_rate(self.link) / self.link.num_streams

    def hiding(self, log_sinr: Array, weights: Array, modulation: Modulation) -> Array:
        """The least redundancy, as a log SNR, for Eve's nodes [risk, split, node]."""
        link, sinr = self.link, np.exp(np.minimum(log_sinr, 69))
        n, modulation = num_symbols(link), eves_modulation(modulation, link.num_streams)
        mean, variance = moments(sinr, modulation)

        def hides(log_snr: Array) -> Array:
            rate = rate_at(log_snr)[..., None]
            if link.leakage_model == "proven":
                leakage = bound_at(sinr, n, rate, modulation)
            else:
                leakage = ndtr(margin(mean, variance, n, rate))
            return leakage @ weights <= self.max_leakage

        ends = np.full(log_sinr.shape[:2], 75.0)
        return bisect(hides, -ends, ends, 20)[1] if link.max_leakage < 1 else ends - np.inf


def rate_at(log_snr: Array) -> Array:
    """The capacity at that SNR."""
    return np.logaddexp(0, log_snr) / LN2
