"""The result of a calibration."""

from dataclasses import dataclass, field

from ..coding.design import WithCodes
from ..common.records import stored_as
from ..link import WiretapLink
from .policy import CalibratedPolicy


@stored_as("CalibratedDesign")
@dataclass(frozen=True, kw_only=True, eq=False)
class CalibratedDesign:
    """The result of `calibrate`, for the `design=` of a layer.

    With probability `confidence`, the means of the leakage and of Bob's error over transmitted
    blocks are within the link's limits, on the channel that was calibrated on. Single blocks may
    exceed them. A figure about transmitted blocks is `None` if there are none.

    Attributes:
        link, scheme, confidence: As given.
        throughput, transmit_probability, leakage, error: Measured on the draws that certified it.
        leakage_high, error_high: The certified upper limits of those two means.
        secrecy_bound: The measured mean of the proven bound; `None` on subcarriers.
        secrecy_bound_high: Its certified upper limit, under `leakage_model="proven"` only.
        num_blocks: The distinct draws used: half to fit, and half to certify.
        reason: Why nothing is sent, if so.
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
    _policy: CalibratedPolicy = field(repr=False)

    def __str__(self) -> str:
        if self.reason:
            return f"Nothing is sent, because {self.reason}."
        return (
            f"{self.throughput:.4g} secret bits per channel use. At {100 * self.confidence:g}% "
            f"confidence the mean over transmitted blocks is at most {self.leakage_high:.3g} for "
            f"the leakage (measured {self.leakage:.3g}) and {self.error_high:.3g} for Bob's error "
            f"(measured {self.error:.3g}); single blocks may exceed that."
        )


@stored_as("CalibratedCodedDesign")
@dataclass(frozen=True, kw_only=True, eq=False)
class CalibratedCodedDesign(CalibratedDesign, WithCodes):
    """A `CalibratedDesign` with the `codes` and `semantic_security` of a `CodedDesign`.

    Its figures for Bob's error take the codes' measured curves as given.
    """

    def __str__(self) -> str:
        caveat = " The error rests on the codes' measured curves, outside that confidence."
        return super().__str__() + caveat * (self.reason is None)
