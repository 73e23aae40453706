"""The result of a calibration."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..backend import NUMPY
from ..coding.design import WithCodes
from ..common.checks import InputError
from ..common.records import stored_as
from ..design.allocation import Allocation
from ..design.base import BaseDesign
from ..link import WiretapLink, fixed_split
from ..theory.beamformers import Matched, Steering
from ..theory.intervals import Estimate
from .policy import CalibratedPolicy


@stored_as("CalibratedDesign")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CalibratedDesign(BaseDesign):
    """The result of `calibrate`, for the `design=` of a layer. Printing it gives a short summary.

    With probability `confidence`, the means of the leakage and of Bob's error over transmitted
    blocks are within the link's limits, on the channel that was calibrated on. Single blocks, and
    single places of Eve, may exceed them. A figure about transmitted blocks is `None` without any.
    A design for real codes also has the `codes` and `semantic_security` of a `CodedDesign`.

    Attributes:
        link, scheme, confidence: As given.
        throughput: Decoded secret bits per channel use, measured on the draws that certified it.
        transmit_probability, leakage, error: The share of blocks that Alice sends, and of those the
            share that leaks and the share that Bob fails to decode, measured likewise.
        throughput_interval, leakage_interval: The 95% intervals; `None` from version 0.2. With a
            real code, the first is widened by the uncertainty of its measured error rates.
        leakage_high, error_high: The certified upper limits of the mean leakage and error. For
            example, `leakage_high` equals `max_leakage` if the leakage is what held the rates back.
        secrecy_bound: The measured mean of the proven bound; on subcarriers or streams it is
            `None` unless `leakage_model="proven"`.
        secrecy_bound_high: Its certified upper limit, under `leakage_model="proven"` only.
        num_blocks: The distinct draws used: half to fit, and half to certify.
        independent_rows: `None`, unless the draws were found to depend on each other. Then about
            this many were independent, and the certificate is for these rows only.
        reason: Why nothing is sent, if so.

    >>> import finsec_sionna as fs
    >>> from finsec_sionna import layers
    >>> link = fs.WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=200,
    ...                       max_leakage=0.01)
    >>> design = layers.calibrate(link, layers.WiretapChannel(link), num_blocks=10_000)
    >>> design.allocate([[[0, 0, 0, 0.1]], [[1, 1, 1, 1j]]]).transmit.tolist()
    [False, True]
    """

    link: WiretapLink
    scheme: str
    confidence: float
    num_blocks: int
    throughput: float = 0.0
    transmit_probability: float = 0.0
    leakage: float | None = None
    leakage_high: float | None = None
    error: float | None
    error_high: float | None = None
    secrecy_bound: float | None = None
    secrecy_bound_high: float | None = None
    reason: str | None = None
    throughput_interval: tuple[float, float] | None = None
    leakage_interval: tuple[float, float] | None = None
    independent_rows: int | None = None
    _policy: CalibratedPolicy

    def allocate(self, h_estimate: ArrayLike) -> Allocation:
        """What Alice does at each estimate of Bob's channel, [B, Nb, M] or [B, F, Nb, M].

        The gain alone would not do: the rates also depend on where the beam points.
        """
        h, nb, m = np.asarray(h_estimate), self.link.num_bob_ant, self.link.num_tx_ant
        if h.ndim not in (3, 4) or h.shape[-2:] != (nb, m) or h.dtype.kind not in "cfiu":
            raise InputError(
                f"h_estimate must hold channels [B, Nb, M] or [B, F, Nb, M] with Nb = {nb} and "
                f"M = {m}, and not their gains, got shape {list(h.shape)} of {h.dtype}"
            )
        if not np.isfinite(h).all():
            raise InputError("h_estimate must be finite, got NaN or infinity")
        h = (h if h.ndim == 4 else h[:, None]).astype(complex)
        return Allocation(*map(np.asarray, self._policy.choose(h, NUMPY)[0]))

    def _figures(self) -> list[str]:
        interval = self.throughput_interval
        throughput = Estimate(self.throughput, *interval) if interval else f"{self.throughput:.4g}"
        return [
            f"The throughput is {throughput} secret bits per channel use.",
            f"At {100 * self.confidence:g}% confidence, on the channel that was calibrated on, the "
            "mean over transmitted blocks is",
            f"at most {self.leakage_high:.3g} for the leakage (measured {self.leakage:.3g}) and "
            f"{self.error_high:.3g} for Bob's error (measured {self.error:.3g});",
            "single blocks, and single places of Eve, may exceed that by far.",
            *self._beams_in_words(),
        ]

    def _beams_in_words(self) -> list[str]:
        beamformer = self._policy.beamformer
        if beamformer is None:
            return []
        kind = "matched" if isinstance(beamformer, Matched) else "your own"
        if isinstance(beamformer, Steering):
            kind = f"steered (avoidance {beamformer.avoidance:g})"
        return [f"The beams are {kind}: give design= to the precoder and both receivers."]

    def _limits(self) -> list[str]:
        lines = []
        if 1 < self.link.num_streams == self.link.num_tx_ant and fixed_split(self.link) == 1:
            lines.append("With as many streams as antennas, there is no room for artificial noise.")
        if self.independent_rows is not None:
            lines.append(
                f"This is for these rows only: only about {self.independent_rows} of them are "
                "independent."
            )
        return lines


@stored_as("CalibratedCodedDesign")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CalibratedCodedDesign(CalibratedDesign, WithCodes):
    """A `CalibratedDesign` with the `codes` and `semantic_security` of a `CodedDesign`.

    Its figures for Bob's error take the codes' measured curves as given.
    """

    def _figures(self) -> list[str]:
        caveat = "The error rests on the codes' measured curves, outside that confidence."
        return [*super()._figures(), caveat]
