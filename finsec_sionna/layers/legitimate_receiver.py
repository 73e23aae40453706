"""Bob's receiver."""

from .base import saveable
from .receiver import Receiver


@saveable
class LegitimateReceiver(Receiver):
    """Bob's linear MMSE receiver: the same as `MMSEEavesdropper`, at his antennas.

    Where `h` equals `h_bob` and α = 1, one antenna has the SINR φ‖h‖²/no. Where `h_bob` is only an
    estimate, artificial noise reaches him, and `no_eff` includes it.

    Args:
        signal_share, beamformer, design: The arguments that the precoder was given.

    Call arguments:
        y: What his antennas receive, [B, n, Nb].
        h: His true channel, [B, Nb, M].
        h_bob: The channel that Alice precoded for, [B, Nb, M]. As [B, F, Nb, M] it holds for all
            OFDM symbols of an `h` [B, T, F, Nb, M], as `WiretapChannel` draws them.
        power_fraction, no: φ and his noise variance, each a number or [B].
        h_eve_estimate: The one that the precoder was given, if any.

    Returns:
        `x_hat` and its error variance `no_eff`, both [B, n], or [B, n, S] for S streams.

    >>> h = [[[3, 4j]]]
    >>> round(float(LegitimateReceiver().sinr(h, h, power_fraction=0.5, no=0.1)[0]))
    125
    """

    _ANTENNAS = "Nb"
