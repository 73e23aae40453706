"""The paper's beamformer."""

from typing import Any

from ..common.checks import flag
from ..link import check_num_streams
from ..transmission import Matched
from .base import saveable
from .beamformer_layer import BeamformerLayer


@saveable
class MatchedBeamformer(BeamformerLayer):
    """Beams straight at Bob, and spreads the artificial noise evenly over all other directions.

        signal = V/√S        noise = (I − VVᴴ)/√(M − S)

    V holds the S strongest right singular vectors of h; for one antenna it is hᴴ/‖h‖. Beam s
    reaches Bob's antenna s with a phase of 0.

    It is the best when Eve is equally likely in every direction, and the default everywhere.

    Args:
        num_streams: S, at most min(Nb, M).
        smooth: Whether to mix the S beams so that they never jump as h changes, which an estimator
            needs to interpolate between pilots. It changes nothing for joint decoding.

    Call arguments:
        h_estimate: Alice's estimate h of Bob's channel, [B, Nb, M], with any number of batch axes.
        h_eve_estimate: Not used. It is taken so that any design's beamformer can be given one.

    Returns:
        `Beams` of shapes [B, M, S] and [B, M, M]. With S = M the noise is `None`.

    >>> signal, noise = MatchedBeamformer()([[[3, 4]]])
    >>> [round(complex(x).real, 3) for x in signal[0, :, 0]]
    [0.6, 0.8]
    """

    _beamformer: Matched

    def __init__(self, num_streams: int = 1, smooth: bool = False, **kwargs: Any) -> None:
        super().__init__(Matched(check_num_streams(num_streams), flag("smooth", smooth)), **kwargs)

    def _arguments(self) -> dict[str, object]:
        return {
            **super()._arguments(),
            "num_streams": self._beamformer.num_streams,
            "smooth": self._beamformer.smooth,
        }
