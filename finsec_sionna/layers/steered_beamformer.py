"""The beamformer that steers away from Eve."""

from typing import Any

import numpy as np

from ..backend.protocol import TensorLike
from ..common import checks as check
from ..common.checks import Array
from ..link import check_num_streams
from ..theory.numerics import hermitian_root
from ..transmission import Steering
from .base import saveable
from .beamformer_layer import BeamformerLayer


@saveable
class SteeredBeamformer(BeamformerLayer):
    """Leans the signal away from where Eve tends to be, and the artificial noise toward her.

        signal ∝ (I + avoidance·R)⁻¹·V        noise ∝ (I − VVᴴ)·R^½

    V is that of `MatchedBeamformer`. With as many streams as antennas, Bob still gets none of the
    noise. `calibrate(..., beamformer="steered")` finds R and the avoidance.

    Args:
        eve_covariance: R = E[h_eveᴴ·h_eve], [M, M]. It may be singular, and is scaled to a mean
            diagonal of 1.
        avoidance: How far the signal leans, from 0 to 1e6. 3 to 10 is usual.
        num_streams: S, at most min(Nb, M).
        smooth: Whether to mix the beams so that they never jump, as in `MatchedBeamformer`.

    Call arguments:
        h_estimate: Alice's estimate h of Bob's channel, [B, Nb, M], with any number of batch axes.
        h_eve_estimate: Not used. It is taken so that any design's beamformer can be given one.

    Returns:
        `Beams` of shapes [B, M, S] and [B, M, M], each of unit norm. The noise is `None` with
        S = M, and 0 in a block where Eve has no direction but Bob's.

    Eve hears only the first antenna here, so the signal moves to the second:

    >>> signal, noise = SteeredBeamformer([[1, 0], [0, 0]], avoidance=10)([[[1, 1]]])
    >>> [round(complex(x).real, 2) for x in signal[0, :, 0]]
    [0.05, 1.0]
    """

    _beamformer: Steering

    def __init__(
        self,
        eve_covariance: TensorLike,
        avoidance: float,
        num_streams: int = 1,
        smooth: bool = False,
        **kwargs: Any,
    ) -> None:
        avoidance = check.real("avoidance", avoidance, 0, 1e6)
        options = check_num_streams(num_streams), check.flag("smooth", smooth)
        super().__init__(Steering(_checked(eve_covariance), avoidance, *options), **kwargs)

    @property
    def eve_covariance(self) -> Array:
        """Eve's transmit covariance R, with a mean diagonal of 1."""
        return self._beamformer.covariance.copy()

    @property
    def avoidance(self) -> float:
        """How far the signal leans away from Eve."""
        return self._beamformer.avoidance

    def _arguments(self) -> dict[str, object]:
        return {
            **super()._arguments(),
            "eve_covariance": self.eve_covariance,
            "avoidance": self.avoidance,
            "num_streams": self._beamformer.num_streams,
            "smooth": self._beamformer.smooth,
        }


def _checked(covariance: Any) -> Array:
    r = np.asarray(check.on_host("eve_covariance", covariance))
    if r.dtype.kind not in "fciu" or r.ndim != 2 or not 0 < len(r) == r.shape[1]:
        raise check.InputError(
            f"eve_covariance must be numbers of shape [M, M], got {list(r.shape)} of {r.dtype}"
        )
    size = np.trace(r).real / len(r)
    if not (np.isfinite(r).all() and size > 0):
        raise check.InputError(f"eve_covariance must be finite and not zero, got {r!r:.200}")
    r = r.astype(complex) / size
    skew, least = np.abs(r - r.conj().T).max(), np.linalg.eigvalsh(r).min()
    if skew > 1e-4 or least < -1e-4:
        raise check.InputError(
            "eve_covariance must be Hermitian and positive semidefinite, got entries "
            f"{skew:.3g} from Hermitian and an eigenvalue of {least:.3g}"
        )
    root = hermitian_root((r + r.conj().T) / 2)  # which drops what rounding made negative
    return root @ root
