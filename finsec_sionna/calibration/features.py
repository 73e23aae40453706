"""The two numbers that a calibrated policy reads off Alice's estimate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backend.protocol import ArrayOps, T, Tensor
from ..common.checks import Array
from ..common.records import stored_as
from ..link import WiretapLink, fixed_split
from ..theory.beam import direction_parts, gain, mean_last, sum_last
from ..theory.decoding import effective_sinr
from ..theory.precoding import Precoding, virtual_bob
from ..theory.reception import Blocks, bob_sinr
from ..theory.table import Constant

TINY = 1e-30


def usual_split(link: WiretapLink) -> float:
    """The power fraction at which a block is judged, before its own is chosen."""
    return fixed_split(link) or 0.5


def effective_gain(
    link: WiretapLink, h_estimate: Tensor, beams: Precoding | None, xp: ArrayOps
) -> Tensor:
    """The flat gain that gives each stream the same mean capacity at the usual split.

    It is [...] for channels [..., F, Nb, M], and counts the artificial noise that reaches Bob.
    """
    phi, heard = usual_split(link), virtual_bob(Blocks(h_estimate, h_estimate), beams, xp)
    if heard.estimate is None and link.num_streams == heard.bob.shape[-3] == 1:
        return gain(heard.bob, xp)[..., 0]
    split = xp.zeros_like(xp.real(h_estimate[..., 0, 0, 0])) + phi
    sinr = bob_sinr(heard, split, link.no_bob, xp, link.num_streams)
    return effective_sinr(sinr, xp) * (link.no_bob / phi)


@stored_as("Exposure")
@dataclass(frozen=True, eq=False)
class Exposure:
    """Eve's mean signal over her mean interference, up to a constant.

    Attributes:
        covariance: Her transmit covariance R, with a mean diagonal of 1.
        jamming: The artificial noise that she usually gets, over her own noise. Format 2 lacks it.
    """

    covariance: Array
    jamming: float = 0.0

    def __call__(self, signal: T, noise: T) -> T:
        """From the `shares`."""
        return signal / (1 + self.jamming * noise)

    def shares(self, h_estimate: T, beams: Precoding | None, xp: ArrayOps) -> tuple[Tensor, Tensor]:
        """tr(signalᴴ·R·signal) and tr(noiseᴴ·R·noise), averaged over subcarriers."""
        if beams is not None:
            xp.prepare(self, "_complex_form")
            signal, noise = beams.shares(self._complex_form.like(h_estimate, xp), xp)
            return mean_last(signal, xp), mean_last(noise, xp)
        xp.prepare(self, "_real_form")
        unit = xp.concat([part[..., 0, :] for part in direction_parts(h_estimate, xp)], -1)
        weighted = xp.matmul(unit, self._real_form.like(unit, xp))
        signal, m = mean_last(sum_last(weighted * unit, xp), xp), len(self.covariance)
        return signal, xp.maximum(m - signal, 0.0) / max(m - 1, 1)

    @cached_property
    def _complex_form(self) -> Constant:
        return Constant(self.covariance)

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
