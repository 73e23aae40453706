"""The two numbers that a calibrated policy reads off Alice's estimate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backend.protocol import ArrayOps, T
from ..common.checks import Array
from ..common.records import stored_as
from ..link import WiretapLink
from ..theory.beam import direction_parts, gain, mean_last, sum_last
from ..theory.decoding import effective_sinr
from ..theory.table import Constant

TINY = 1e-30
USUAL_SPLIT = 0.5  # the power fraction at which a block is judged, before its own is chosen


def effective_gain(link: WiretapLink, h_estimate: T, xp: ArrayOps) -> T:
    """The flat gain of the same mean capacity at a usual split: [..., F, 1, M] to [...]."""
    gains = gain(h_estimate, xp)
    if gains.shape[-1] == 1:
        return gains[..., 0]
    snr_per_gain = (USUAL_SPLIT if link.num_tx_ant > 1 else 1.0) / link.no_bob
    return effective_sinr(gains * snr_per_gain, xp) / snr_per_gain


@stored_as("Exposure")
@dataclass(frozen=True, eq=False)
class Exposure:
    """Eve's mean signal over her mean interference, up to a constant.

    Of her mean power the beam w reaches wᴴRw, and the artificial noise the rest.

    Attributes:
        covariance: Her transmit covariance R, with a mean diagonal of 1.
        jamming: The artificial noise that she usually gets, over her own noise. Format 2 lacks it.
    """

    covariance: Array
    jamming: float = 0.0

    def __call__(self, h_estimate: T, xp: ArrayOps) -> T:
        return self.from_share(self.beam_share(h_estimate, xp), xp)

    def from_share(self, share: T, xp: ArrayOps) -> T:
        m = len(self.covariance)
        return share / (1 + self.jamming * xp.maximum(m - share, 0.0) / max(m - 1, 1))

    def beam_share(self, h_estimate: T, xp: ArrayOps) -> T:
        """wᴴRw, averaged over subcarriers."""
        xp.prepare(self, "_real_form")
        unit = xp.concat([part[..., 0, :] for part in direction_parts(h_estimate, xp)], -1)
        weighted = xp.matmul(unit, self._real_form.like(unit, xp))
        return mean_last(sum_last(weighted * unit, xp), xp)

    @cached_property
    def _real_form(self) -> Constant:
        """u·R·uᴴ for the row u = wᴴ, as a quadratic form in [Re u, Im u]."""
        re, im = self.covariance.real, self.covariance.imag
        return Constant(np.block([[re, im], [-im, re]]))


def log_risk(exposure: T, gain: T, gain_weight: float, xp: ArrayOps) -> T:
    """The SINR that Eve is expected to have, up to a constant and on a log scale.

    `gain_weight` is 0 unless her channel is tied to Bob's.
    """
    return xp.log(xp.maximum(exposure, TINY)) + gain_weight * xp.log(xp.maximum(gain, TINY))
