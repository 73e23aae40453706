"""Bob's receiver."""

from .base import saveable
from .receiver import Receiver


@saveable
class LegitimateReceiver(Receiver):
    """Bob's receiver: `MMSEEavesdropper` at his antennas, with y [B, n, Nb] and h [B, Nb, M].

    Where `h` equals `h_bob` and α = 1, one antenna has the SINR φ‖h‖²/no. Where `h_bob` is only an
    estimate, artificial noise reaches him, and `no_eff` includes it.

    >>> h = [[[3, 4j]]]
    >>> round(float(LegitimateReceiver().sinr(h, h, power_fraction=0.5, no=0.1)[0]))
    125
    """

    _ANTENNAS = "Nb"
