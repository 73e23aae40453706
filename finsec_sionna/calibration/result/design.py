"""The result of a calibration."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...backend import NUMPY, host_copy
from ...channels.shapes import eves_beside
from ...coding.design import WithCodes
from ...common.checks import InputError
from ...common.records import stored_as
from ...design.allocation import Allocation
from ...design.base import BaseDesign, uses_eve_estimate
from ...design.calibrated_policy import FeaturePolicy
from ...link import WiretapLink, fixed_split
from ...theory.intervals import Estimate
from ...transmission import Beamformer
from ...zones.findings import Findings


@stored_as("CalibratedDesign")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CalibratedDesign(BaseDesign):
    """The result of `calibrate`, for the `design=` of a layer. Printing it gives a short summary.

    With probability `confidence`, the means of the leakage and of Bob's error over transmitted
    blocks are within the link's limits, on the channel that was calibrated on. Single blocks, and
    single places of Eve, may exceed them; with an `EveZone`, the leakage is that at each block's
    worst place that a search found. A figure about transmitted blocks is `None` without any.
    A design for real codes also has the `codes` and `semantic_security` of a `CodedDesign`.

    Attributes:
        link, scheme, confidence: As given.
        throughput: Decoded secret bits per channel use, measured on the draws that certified it.
        transmit_probability, leakage, error: The share of blocks that Alice sends, and of those the
            share that leaks and the share that Bob fails to decode, measured likewise.
        loss: The share of packets that Alice holds back or Bob fails to decode, measured likewise.
        throughput_interval, leakage_interval, loss_interval: The 95% intervals, or `None` in a
            design that a version without them stored. With a real code, those of the throughput and
            the loss include the uncertainty of its measurement.
        leakage_high, error_high: The certified upper limits of the mean leakage and error. For
            example, `leakage_high` equals `max_leakage` if the leakage is what held the rates back.
        secrecy_bound: The measured mean of the proven bound; on subcarriers or streams it is
            `None` unless `leakage_model="proven"`. With your own constellation it is `None`.
        secrecy_bound_high: The bound's certified upper limit, under `leakage_model="proven"` only.
        leaked_bits_bound: The measured mean of the proven bound on the bits that Eve learns of a
            packet. It is `None` where `secrecy_bound` is, and in a design from before version 0.5.
        num_blocks: The distinct draws used: half to fit, and half to certify.
        independent_rows: `None`, unless the draws were found to depend on each other. Then about
            this many were independent, and the certificate is for these rows only.
        error_is_counted: Whether Bob's error was certified by decoding blocks with his real
            receiver. If not, it is predicted from his SINRs, and the confidence is for that.
        cautions: Each warning that weakens the certificate, such as of a search that is too weak.
        reason: Why nothing is sent, if so.
        eve_estimate_error: If Alice has an estimate of Eve, the mean power of its error over that
            of Eve's channel, as calibration saw it. The certificate does not hold for a worse one.

    >>> import finsec_sionna as fs
    >>> from finsec_sionna import layers
    >>> link = fs.WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=200,
    ...                       max_leakage=0.01)
    >>> design = layers.calibrate(link, layers.WiretapChannel(link), num_blocks=10_000)
    >>> design.allocate([[[0, 0, 0, 0.1]], [[1, 1, 1, 1j]]]).transmit.tolist()
    [False, True]
    """

    _IS_CALIBRATED = True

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
    error_is_counted: bool = False
    loss_interval: tuple[float, float] | None = None
    cautions: tuple[str, ...] = ()
    eve_estimate_error: float | None = None
    leaked_bits_bound: float | None = None
    _secret_bits: float | None = None
    _estimator: str = "perfect"
    _csi_delay: float = 0.0
    _is_for_a_grid: bool = False
    _findings: Findings | None = None
    _loss_db: float = 0.0  # by which Bob's real receiver was found to fall short of the prediction
    _policy: FeaturePolicy

    @property
    def loss(self) -> float:
        """The share of packets that Alice holds back or Bob fails to decode."""
        return 1 - self.transmit_probability + self.transmit_probability * (self.error or 0.0)

    @property
    def num_places(self) -> int | None:
        """With an `EveZone`, how many places were searched; else, or if nothing is sent, `None`."""
        return self._findings and self._findings.num_places

    @property
    def worst_place(self) -> tuple[float, ...] | None:
        """The place with the highest mean leakage, or a map's index; `None` as for `num_places`."""
        return self._findings and self._findings.worst_place

    @property
    def search_gap_db(self) -> float | None:
        """By how much the certificate's search raised Eve's SINR over the guarded places.

        Only a share δ of the blocks, or 1%, had more. On a map it is all places over half of them.
        """
        return self._findings and self._findings.gap_db

    def allocate(
        self, h_estimate: ArrayLike, h_eve_estimate: ArrayLike | None = None
    ) -> Allocation:
        """What Alice does at each estimate of Bob's channel, [B, Nb, M] or [B, F, Nb, M].

        The gain alone would not do: the rates also depend on where the beam points. A design that
        was calibrated with an estimate of Eve needs `h_eve_estimate`, in the shape of `Channels`.
        """
        h, nb, m = host_copy(h_estimate, "h_estimate"), self.link.num_bob_ant, self.link.num_tx_ant
        if h.ndim not in (3, 4) or h.shape[-2:] != (nb, m) or h.dtype.kind not in "cfiu":
            raise InputError(
                f"h_estimate must hold channels [B, Nb, M] or [B, F, Nb, M] with Nb = {nb} and "
                f"M = {m}, and not their gains, got shape {list(h.shape)} of {h.dtype}"
            )
        if not np.isfinite(h).all():
            raise InputError("h_estimate must be finite, got NaN or infinity")
        estimates = [h]
        if uses_eve_estimate(self, h_eve_estimate):
            eve = host_copy(h_eve_estimate, "h_eve_estimate")
            if eve.dtype.kind not in "cfiu" or not np.isfinite(eve).all():
                raise InputError(f"h_eve_estimate must be finite numbers, got {eve!r:.200}")
            estimates.append(eves_beside(h, eve, self.link, NUMPY))
        estimates = [(x if h.ndim == 4 else x[:, None]).astype(complex) for x in estimates]
        allocation, _ = self._policy.choose(self._beamformer.beams_for(estimates, NUMPY), NUMPY)
        return Allocation(*map(np.asarray, allocation))

    @property
    def _num_subcarriers(self) -> int:
        return self._policy.num_subcarriers

    @property
    def _beamformer_for_symbols(self) -> Beamformer:
        return self._beamformer if self._is_for_a_grid else super()._beamformer_for_symbols

    def _check_subcarriers(self, count: int) -> None:
        self._policy.check_subcarriers(count)

    def _prediction(self) -> dict[str, Any]:
        names = "leakage", "leakage_high", "leakage_interval", "secrecy_bound", "error_high"
        figures = {name: getattr(self, name) for name in (*names, "throughput_interval")}
        figures["error_is_counted"] = self.error_is_counted
        return {"threshold": self._policy.least_threshold, **figures}

    def _max_rate(self) -> float:
        return self._policy.top_rate

    def _figures(self) -> list[str]:
        interval = self.throughput_interval
        throughput = Estimate(self.throughput, *interval) if interval else f"{self.throughput:.4g}"
        places = "" if self._findings else ", and single places of Eve,"
        return [
            f"The throughput is {throughput} secret bits per channel use.",
            f"At {100 * self.confidence:g}% confidence, on the channel that was calibrated on, the "
            "mean over transmitted blocks is",
            f"at most {self.leakage_high:.3g} for the leakage (measured {self.leakage:.3g}) and "
            f"{self.error_high:.3g} for Bob's error (measured {self.error:.3g});",
            f"single blocks{places} may exceed that by far.",
            *(self._findings.in_words() if self._findings else []),
            *self._beams_in_words(),
            *self._error_in_words(),
        ]

    def _error_in_words(self) -> list[str]:
        caveat = "Bob's error is predicted, with his estimation error counted as noise."
        return [caveat] * (self._estimator != "perfect")

    def _knowledge(self) -> list[str]:
        age = f"Alice knows it as it was {1e3 * self._csi_delay:g} ms before the block."
        lines = super()._knowledge() + [age] * bool(self._csi_delay)
        if self.eve_estimate_error is not None:
            lines += [
                "Alice has an estimate of Eve's channel, whose error had "
                f"{self.eve_estimate_error:.3g} of that channel's power.",
                "With a worse estimate, as from an Eve who sends false pilots, far more leaks.",
            ]
        return lines

    def _beams_in_words(self) -> list[str]:
        kind = self._beamformer.in_words
        advice = f"The beams are {kind}: give design= to the precoder and both receivers."
        return [advice] if kind else []

    def _limits(self) -> list[str]:
        lines = []
        if 1 < self.link.num_streams == self.link.num_tx_ant and fixed_split(self.link) == 1:
            lines.append("With as many streams as antennas, there is no room for artificial noise.")
        cautions = [*self.cautions, *(self._findings.cautions if self._findings else [])]
        return lines + weaknesses_in_words(self.independent_rows, cautions)


def weaknesses_in_words(independent_rows: int | None, cautions: Sequence[str]) -> list[str]:
    """The lines of a summary on what weakens its certificate."""
    lines = [f"Caution: {caution}." for caution in dict.fromkeys(cautions)]
    if independent_rows is None:
        return lines
    rows = f"This is for these rows only: only about {independent_rows} of them are independent."
    return [rows, *lines]


@stored_as("CalibratedCodedDesign")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CalibratedCodedDesign(WithCodes, CalibratedDesign):
    """A `CalibratedDesign` with the `codes` and `semantic_security` of a `CodedDesign`.

    Unless `error_is_counted`, its figures for Bob's error take the codes' measured curves as given.
    """

    _policy: FeaturePolicy

    def _error_in_words(self) -> list[str]:
        if self.error_is_counted:
            return ["Bob's errors were counted, by decoding fresh blocks with his receiver."]
        return [
            "Bob's error is predicted from the codes' measured curves, outside that confidence."
        ]
