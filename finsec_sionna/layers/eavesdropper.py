"""Eve's receiver."""

import warnings
from collections.abc import Callable

from ..backend.protocol import Tensor
from ..transmission import eves_sinrs, may_be_noiseless, sinrs_at
from .base import saveable
from .receiver import Receiver


@saveable
class MMSEEavesdropper(Receiver):
    """Eve's best linear receiver. She knows both channels and the power split.

    With g = h·w and Σ the covariance of the artificial and thermal noise at her antennas, her SINR
    is αφ·gᴴΣ⁻¹g.

    Args:
        signal_share: The α of the precoder.
        beamformer, design: The beamformer or the design that the precoder was given.

    Call arguments:
        y: What her antennas receive, [B, n, Me], with any number of batch axes.
        h: Her channel, [B, Me, M].
        h_bob: The channel that Alice precoded for, [B, Nb, M]. As [B, F, Nb, M] it holds for all
            Eves and OFDM symbols of an `h` [B, K, T, F, Me, M], as `WiretapChannel` draws them.
        power_fraction: φ, a number or [B].
        no: Her noise variance, a number or [B]. 0 is allowed: where she then cancels all noise,
            `sinr` is 1e30, which stands for infinity.
        h_eve_estimate: The one that the precoder was given, if any.

    Returns:
        `x_hat` and its error variance `no_eff`, both [B, n], ready for Sionna's `Demapper`. With
        S streams they are [B, n, S]. Judge what she learns by `sinr` then, since she can do better
        than a linear filter.

    She hears the beam and the noise alike here, so her SINR is 0.5/(0.5 + 0.5):

    >>> sinr = MMSEEavesdropper().sinr([[[1, 1]]], [[[1, 0]]], power_fraction=0.5, no=0.5)
    >>> round(float(sinr[0]), 3)
    0.5
    """

    _ANTENNAS = "Me"

    def _check_antennas(self, count: int) -> None:
        if (link := self._design_link) and count > link.num_eve_ant:
            warnings.warn(
                f"h has {count} antennas, but the design is for num_eve_ant = {link.num_eve_ant}, "
                "so its rates do not keep the leakage limit against this Eve",
                stacklevel=1,
            )

    def _solver(self, h: Tensor, no: object) -> Callable[..., Tensor]:
        return eves_sinrs if may_be_noiseless(h, no) else sinrs_at
