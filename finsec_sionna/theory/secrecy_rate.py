"""The secrecy rate C_b − C_e, less what short blocks cost, for any number of streams."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from ..backend import NUMPY
from ..backend.protocol import ArrayOps, T, Tensor
from ..common import checks as check
from ..common.checks import Array
from .beam import swap_last
from .decoding import LN2, check_blocklengths, check_snr, moments, spread
from .mmse import resolvable
from .precoding import Beams, squared_norm


def secrecy_rate(
    snr_bob: ArrayLike,
    snr_eve: ArrayLike,
    blocklength: ArrayLike | None = None,
    max_error: float = 0.5,
    max_leakage: float = 0.5,
) -> Array:
    """C_b − C_e − √(V_b/n)·Q⁻¹(ε) − √(V_e/n)·Q⁻¹(δ) in bits per channel use, at linear SNRs.

    It is the approximation of Yang, Schaefer and Poor, "Wiretap Channels: Nonasymptotic Fundamental
    Limits", for an Alice who knows both SNRs. Without a `blocklength` it is C_b − C_e. It is not
    clipped at 0. The SNRs and the blocklength broadcast.

    >>> float(secrecy_rate(7.0, 1.0)), round(float(secrecy_rate(7.0, 1.0, 200, 0.01, 0.01)), 2)
    (2.0, 1.56)
    """
    bob, eve = check.array("snr_bob", snr_bob), check_snr(snr_eve, "snr_eve")
    length = None if blocklength is None else check_blocklengths(blocklength)
    check.broadcast(snr_bob=bob, snr_eve=eve, blocklength=np.ones(()) if length is None else length)
    return rate_of(moments(bob), moments(eve), length, *margins(max_error, max_leakage))[()]


def margins(max_error: float, max_leakage: float) -> tuple[float, float]:
    """Q⁻¹ of both limits, which are checked."""
    error = check.real("max_error", max_error, 1e-300, 1 - 1e-9)
    leakage = check.real("max_leakage", max_leakage, 1e-300, 1 - 1e-9)
    return -float(ndtri(error)), -float(ndtri(leakage))


def rate_of(
    bob: tuple[T, T],
    eve: tuple[T, T],
    blocklength: T | int | None,
    bob_margin: float,
    eve_margin: float,
    xp: ArrayOps = NUMPY,
) -> T:
    """From each receiver's capacity and dispersion."""
    rate = bob[0] - eve[0]
    if blocklength is None:
        return rate
    bob_unit, eve_unit = spread(bob[1], blocklength, xp), spread(eve[1], blocklength, xp)
    return rate - bob_unit * bob_margin - eve_unit * eve_margin


def stream_moments(received: Beams, phi: T, no: T, xp: ArrayOps) -> tuple[Tensor, Tensor]:
    """Capacity and dispersion [...] in double precision, when all streams are decoded jointly.

    They are sums over the eigenvalues γ of Q = φ·GᴴK⁻¹G, for the received signal G and the
    covariance K of all noise. A determinant and a trace give them without any eigenvalue, whose
    gradient is infinite where two coincide.
    """
    signal, noise = (x if x is None else xp.double(x) for x in received)
    assert signal is not None
    (antennas, streams), phi, no = signal.shape[-2:], xp.double(phi), xp.double(no)

    def times(real: Tensor, matrix: Tensor) -> Tensor:
        return xp.cast(real[..., None, None], matrix) * matrix

    def solve(matrix: Tensor, columns: Tensor) -> Tensor:  # a division is many times faster
        return columns / matrix if matrix.shape[-1] == 1 else xp.solve_positive(matrix, columns)

    total = squared_norm(signal, xp) + (0.0 if noise is None else squared_norm(noise, xp))
    covariance = times(resolvable(no, total, 1, xp), xp.constant(np.eye(antennas), signal))
    if noise is not None:
        covariance = covariance + times(1 - phi, xp.matmul_adjoint(noise, noise))
    solved = solve(covariance, signal)
    q = times(phi, xp.matmul(xp.conj(swap_last(signal, xp)), solved))

    shares = solve(q + xp.constant(np.eye(streams), q), q)  # of eigenvalues γ/(1 + γ)
    variance = 2 * sum(xp.real(shares[..., i, i]) for i in range(streams)) - squared_norm(
        shares, xp
    )
    nats = xp.zeros_like(variance)
    for _ in range(streams):  # ln det(I + Q), by cancelling one stream after the other
        sinr = xp.real(q[..., 0, 0])
        nats = nats + xp.log1p(sinr)
        q = q[..., 1:, 1:] - times(1 / (1 + sinr), q[..., 1:, :1] * q[..., :1, 1:])
    return nats / LN2, variance / LN2**2
