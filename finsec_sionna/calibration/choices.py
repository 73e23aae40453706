"""What Bob could be sent at each gain, and how often he would fail."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..coding.measured_code import MeasuredCode
from ..common.checks import Array
from ..link import WiretapLink, num_symbols
from ..theory.decoding import moments, spread
from ..theory.modulation import Modulation
from ..theory.numerics import bisect

# How far beyond the least decoding margin the adaptive scheme may go, in standard deviations.
_EXTRA_MARGINS = np.arange(0, 4.1, 0.25)
_FIXED_RATES = 96
_MESSAGE_MARGIN = 2.0  # likewise, for the second rate from which a fixed message's chance is judged


@dataclass(frozen=True)
class BobsLaw:
    """His log SINR as nodes [modulation, gain, split, node], with the nodes' `weights`."""

    log_sinr: Array
    weights: Array


@dataclass(frozen=True)
class Choices:
    """The choices open to Alice.

    Attributes:
        split, modulation, code: Indices, [choice].
        rate: R_s + R_e for each stream, [gain, choice].
        error: Bob's expected error probability, [gain, choice].
        worst_error: The figure that `max_error` is held against, [gain, choice].
        slope: For a fixed message and the ideal code, the standard deviations of margin that Bob
            gains for each bit per symbol that is sent below `rate`; [gain, choice].
    """

    split: Array
    modulation: Array
    code: Array
    rate: Array
    error: Array
    worst_error: Array
    slope: Array | None = None

    def chance(self, spare: Array) -> Array:
        """Bob's chance [gain, risk, choice] of decoding a message that leaves this `spare` rate.

        A real code fills that with random bits. A trace of the margin is added, to rank the choices
        where the chance rounds to 1.
        """
        z = -ndtri(np.maximum(self.error, 1e-300))[:, None]
        z = z if self.slope is None else z + self.slope[:, None] * spare
        return ndtr(z) + 1e-12 * np.maximum(z, 0)


def ideal_choices(link: WiretapLink, scheme: str, law: BobsLaw, max_error: float) -> Choices:
    """For each split, rates at a range of error probabilities, or a range of fixed rates.

    A fixed message needs only the highest rate that `max_error` allows.
    """
    capacity, variance = moments(np.exp(law.log_sinr[0])[:, :, None])
    unit = spread(variance, num_symbols(link))

    def error_at(rate: Array) -> Array:
        return ndtr((rate[..., None] - capacity) / unit) @ law.weights

    def rate_with(error: Array) -> Array:
        top = (capacity + unit).max(axis=-1) + np.zeros_like(error)
        return bisect(lambda rate: error_at(rate) > error, np.zeros_like(top), top, 20)[0]

    if link.num_secret_bits:
        highest, lower = np.moveaxis(rate_with(ndtr(ndtri(max_error) - [0, _MESSAGE_MARGIN])), 2, 0)
        split, error = np.arange(highest.shape[1]), error_at(highest[..., None])[..., 0]
        slope = _MESSAGE_MARGIN / np.maximum(highest - lower, 1e-6)
        return Choices(split, 0 * split, 0 * split, highest, error, error, slope)
    margins = -ndtri(max_error) + (_EXTRA_MARGINS if scheme == "adaptive" else np.array([0, 4]))
    rate = rate_with(ndtr(-margins))
    if scheme == "nonadaptive":
        fixed = np.linspace(rate.min(axis=(0, 2)), rate.max(axis=(0, 2)), _FIXED_RATES, axis=1)
        rate = np.broadcast_to(fixed, (len(rate), *fixed.shape))
    error = error_at(rate).reshape(len(rate), -1)
    split = np.repeat(np.arange(rate.shape[1]), rate.shape[2])
    return Choices(split, 0 * split, 0 * split, rate.reshape(len(rate), -1), error, error)


def coded_choices(
    link: WiretapLink,
    codes: Sequence[MeasuredCode],
    modulations: Sequence[Modulation],
    law: BobsLaw,
) -> Choices:
    """Every code at every split."""
    _, gains, splits, _ = law.log_sinr.shape
    kinds = [modulations.index(code.modulation) for code in codes]
    errors, worst = [], []
    for code, kind in zip(codes, kinds, strict=True):
        snr_db = law.log_sinr[kind % len(law.log_sinr)] * (10 / np.log(10))
        errors.append(code._error_on(link, snr_db) @ law.weights)
        worst.append(code._block_error_limit(snr_db) @ law.weights)
    rates = np.repeat([code.num_info_bits / num_symbols(link) for code in codes], splits)
    return Choices(
        split=np.tile(np.arange(splits), len(codes)),
        modulation=np.repeat(kinds, splits),
        code=np.repeat(np.arange(len(codes)), splits),
        rate=np.broadcast_to(rates, (gains, len(rates))),
        error=np.hstack(errors),
        worst_error=np.hstack(worst),
    )
