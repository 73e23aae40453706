"""The paper's beamformer."""

from typing import Any

from .base import saveable
from .beamformer import Beamformer


@saveable
class MatchedBeamformer(Beamformer):
    """Beams straight at Bob, and spreads the artificial noise evenly over all other directions.

        signal = v = hᴴ/‖h‖        noise = (I − vvᴴ)/√(M − 1)

    It is the best when Eve is equally likely in every direction, and the default everywhere.

    Args:
        num_streams: 1.

    Call arguments:
        h_estimate: Alice's estimate h of Bob's channel, [B, 1, M], with any number of batch axes.

    Returns:
        `Beams` of shapes [B, M, 1] and [B, M, M]. With one antenna the noise is `None`.

    >>> signal, noise = MatchedBeamformer()([[[3, 4]]])
    >>> [round(complex(x).real, 3) for x in signal[0, :, 0]]
    [0.6, 0.8]
    """

    def __init__(self, num_streams: int = 1, **kwargs: Any) -> None:
        super().__init__(None, num_streams, **kwargs)

    def _arguments(self) -> dict[str, object]:
        return {"num_streams": 1}
