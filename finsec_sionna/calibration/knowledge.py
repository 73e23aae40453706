"""What Alice knows: an estimate of Bob's channel to beam on, or the SINRs that a user expects."""

from typing import TYPE_CHECKING, Any

from ..beamforming.certified import certifiable
from ..common import checks as check
from ..link import BEAMFORMERS, SinrLink, WiretapLink
from ..transmission import Beamformer, WithoutBeams
from .result.design import CalibratedCodedDesign, CalibratedDesign
from .result.sinr_design import CodedSinrDesign, SinrDesign

if TYPE_CHECKING:  # which loads Sionna
    from ..channels.sampler import Sampler


class Knowledge:
    """Alice beams on an estimate of Bob's channel. `ExpectedSinrs` is the other kind.

    Attributes:
        row, gain, stored_rows: What messages call the content of a draw, the figure that Alice
            goes by for Bob, and the draws of a channel from arrays.
    """

    row, gain, stored_rows = "channel", "gain", "the distinct rows of the samples"

    def design(self, is_coded: bool) -> type[CalibratedDesign]:
        """The class of the result."""
        return CalibratedCodedDesign if is_coded else CalibratedDesign

    def beamformer(self, given: Any, link: WiretapLink, sampler: "Sampler") -> Beamformer | str:
        """The checked `beamformer` of `calibrate`: a beamformer, "matched" or "steered"."""
        if isinstance(given, str):
            return check.choice("beamformer", given, BEAMFORMERS)
        subcarriers = sampler.source.num_subcarriers
        return certifiable(given, link, subcarriers, sampler.has_eve_estimate, sampler.context)

    def is_unbounded(self, beamformer: Beamformer | str) -> bool:
        """Whether Eve's predicted SINR could later lie far above all that a calibration sees."""
        return False


class ExpectedSinrs(Knowledge):
    """A user's own system gives the SINRs, and what Alice expects of them."""

    row, gain, stored_rows = "SINR", "expected SINR", "the stored SINRs"

    def design(self, is_coded: bool) -> type[CalibratedDesign]:
        return CodedSinrDesign if is_coded else SinrDesign

    def beamformer(self, given: Any, link: WiretapLink, sampler: "Sampler") -> Beamformer:
        if given != "matched":
            raise check.InputError(
                f"a channel from SINRs takes no beamformer, got {given!r:.80}; use it where you "
                "compute the SINRs"
            )
        return WithoutBeams(sampler.source.knows_eve)

    def is_unbounded(self, beamformer: Beamformer | str) -> bool:
        return beamformer == WithoutBeams(knows_eve=True)


def knowledge_for(link: WiretapLink) -> Knowledge:
    return ExpectedSinrs() if isinstance(link, SinrLink) else Knowledge()
