"""The SINRs that Alice expects an Eve to have, from an estimate of her channel."""

from ..backend.arithmetic import diagonal, power, squared_norm, sum_last
from ..backend.jacobi import eigenvectors
from ..backend.protocol import ArrayOps, Tensor
from .mmse import resolvable
from .precoding import FactoredBeams
from .streams import gains_of_modes


def predicted_sinrs(
    estimate: Tensor,
    beams: FactoredBeams,
    errors: tuple[Tensor, Tensor],
    splits: Tensor,
    no: float,
    xp: ArrayOps,
) -> Tensor:
    """Her SINRs [..., split, S] at each of the power `splits`, in double precision.

    Under the `estimate` [..., Me, M] she receives the signal beams as G, and artificial noise of
    the covariance J. The estimate's error adds mean powers e_s and e_n to each of her antennas.
    With Σ = (1 − φ)·(J + e_n·I) + no·I, her SINRs are taken to be

        φ·(the eigenvalues of GᴴΣ⁻¹G + e_s·tr(Σ⁻¹)/S)

    They are exact for a perfect estimate. One eigendecomposition of J serves all splits.

    Args:
        errors: e_s and e_n, each [...].
    """
    signal, jamming = beams.arrival(estimate, xp)
    levels = xp.zeros_like(xp.real(signal[..., 0]))
    if jamming is not None and jamming.shape[-1] == 1:
        levels = diagonal(jamming, xp)
    elif jamming is not None:
        rows = eigenvectors(jamming, xp)
        levels = sum_last(xp.real(xp.matmul(rows, jamming) * xp.conj(rows)), xp)
        signal = xp.matmul(rows, signal)
    stray_signal, stray_noise = (xp.double(x)[..., None, None] for x in errors)
    thermal = resolvable(no, squared_norm(signal, xp) + sum_last(levels, xp), 1, xp)
    levels, phi = xp.maximum(levels, 0.0)[..., None, :] + stray_noise, splits[:, None]
    inverse = 1 / ((1 - phi) * levels + thermal[..., None, None])  # Σ⁻¹, [..., split, Me]
    if beams.num_streams == 1:
        known = sum_last(inverse * power(signal[..., None, :, 0], xp), xp)[..., None]
    else:
        white = xp.scale(signal[..., None, :, :], xp.sqrt(inverse)[..., None])
        known = gains_of_modes(white, xp)[..., 0, :]
    return phi * (known + stray_signal * sum_last(inverse, xp)[..., None] / beams.num_streams)
