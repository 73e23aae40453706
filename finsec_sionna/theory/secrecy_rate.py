"""The secrecy rate C_b − C_e, less what short blocks cost."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from ..backend import NUMPY
from ..backend.protocol import ArrayOps, T
from ..common import checks as check
from ..common.checks import Array
from .decoding import check_blocklengths, check_snr, margin, moments, spread


def secrecy_rate(
    snr_bob: ArrayLike,
    snr_eve: ArrayLike,
    blocklength: ArrayLike | None = None,
    max_error: float = 0.5,
    max_leakage: float = 0.5,
) -> Array:
    """The secrecy rate C_b − C_e − √(V_b/n)·Q⁻¹(ε) − √(V_e/n)·Q⁻¹(δ), in bits per channel use.

    It is the approximation of Yang, Schaefer and Poor, "Wiretap Channels: Nonasymptotic Fundamental
    Limits", for an Alice who knows both SNRs. It is not clipped at 0.

    Args:
        snr_bob, snr_eve: Linear SNRs, which broadcast with each other and with the blocklength.
        blocklength: n, in complex symbols. Without it the rate is C_b − C_e.
        max_error, max_leakage: The probabilities ε and δ.

    >>> float(secrecy_rate(7.0, 1.0)), round(float(secrecy_rate(7.0, 1.0, 200, 0.01, 0.01)), 2)
    (2.0, 1.56)
    """
    bob, eve = check.array("snr_bob", snr_bob), check_snr(snr_eve, "snr_eve")
    length = None if blocklength is None else check_blocklengths(blocklength)
    check.broadcast(snr_bob=bob, snr_eve=eve, blocklength=np.ones(()) if length is None else length)
    return rate_of(moments(bob), moments(eve), length, *margins(max_error, max_leakage))[()]


def secure_error_probability(
    snr_bob: ArrayLike,
    snr_eve: ArrayLike,
    blocklength: ArrayLike,
    num_secret_bits: ArrayLike,
    max_leakage: float,
) -> Array:
    """Bob's error probability Q((C_b − C_e − √(V_e/n)·Q⁻¹(δ) − k/n)/√(V_b/n)) for k secret bits.

    It is `secrecy_rate` solved for its `max_error`, and many papers plot its mean over both
    channels. That mean is not a design's `loss`, and is mostly far lower. It takes Alice to know
    Eve's SNR in every block and to hide the message from just that, where a design knows only the
    law of Eve's channel.

    Args:
        snr_bob, snr_eve: Linear SNRs. All but the last argument broadcast.
        blocklength: n, in complex symbols.
        num_secret_bits: k.
        max_leakage: The probability δ.

    >>> round(float(secure_error_probability(7.0, 1.0, 200, 312, 0.01)), 2)
    0.01
    """
    bob, eve = check.array("snr_bob", snr_bob), check_snr(snr_eve, "snr_eve")
    length, bits = check_blocklengths(blocklength), check.array("num_secret_bits", num_secret_bits)
    check.broadcast(snr_bob=bob, snr_eve=eve, blocklength=length, num_secret_bits=bits)
    capacity, variance = moments(bob)
    secret = rate_of((capacity, variance), moments(eve), length, *margins(0.5, max_leakage))
    return ndtr(-margin(secret, variance, length, bits / length))[()]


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
    """The secrecy rate, from each receiver's capacity and dispersion."""
    rate = bob[0] - eve[0]
    if blocklength is None:
        return rate
    bob_unit, eve_unit = spread(bob[1], blocklength, xp), spread(eve[1], blocklength, xp)
    return rate - bob_unit * bob_margin - eve_unit * eve_margin
