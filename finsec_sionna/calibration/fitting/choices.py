"""What Bob could be sent at each gain, and how often he would fail."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from ...coding.measured_code import MeasuredCode
from ...common.checks import Array
from ...link import WiretapLink, num_symbols
from ...theory.decoding import TO_DB, moments, spread
from ...theory.modulation import Modulation
from ...theory.numerics import bisect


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
        """Bob's chance [gain, prediction, choice] of decoding, if this `spare` rate is not needed.

        A trace of the margin is added, to rank the choices where the chance rounds to 1.
        """
        z = -ndtri(np.maximum(self.error, 1e-300))[:, None]
        z = z if self.slope is None else z + self.slope[:, None] * spare
        return ndtr(z) + 1e-12 * np.maximum(z, 0)


@dataclass(frozen=True)
class BobsLaw:
    """Bob's log SINR as nodes [modulation, gain, split, node], with the nodes' `weights`."""

    link: WiretapLink
    log_sinr: Array
    weights: Array

    def rate_with(self, errors: Array) -> Array:
        """The rates [gain, split, error] at which the ideal code has these error probabilities."""
        capacity, unit = self._moments
        top = (capacity + unit).max(axis=-1) + np.zeros_like(errors)
        return bisect(lambda rate: self._error_at(rate) > errors, np.zeros_like(top), top, 20)[0]

    def ideal_choices(self, rate: Array, slope: Array | None = None) -> Choices:
        """The ideal code at each of the rates [gain, split, rate]."""
        error = self._error_at(rate).reshape(len(rate), -1)
        split = np.repeat(np.arange(rate.shape[1]), rate.shape[2])
        return Choices(split, 0 * split, 0 * split, rate.reshape(error.shape), error, error, slope)

    def coded_choices(
        self, codes: Sequence[MeasuredCode], modulations: Sequence[Modulation]
    ) -> Choices:
        """Every code at every split."""
        _, gains, splits, _ = self.log_sinr.shape
        kinds = [modulations.index(code.modulation) for code in codes]
        errors, worst = [], []
        for code, kind in zip(codes, kinds, strict=True):
            snr_db = self.log_sinr[kind % len(self.log_sinr)] * TO_DB
            errors.append(code._error_on(self.link, snr_db) @ self.weights)
            worst.append(code._block_error_limit(snr_db) @ self.weights)
        rates = np.repeat([code.num_info_bits / num_symbols(self.link) for code in codes], splits)
        return Choices(
            split=np.tile(np.arange(splits), len(codes)),
            modulation=np.repeat(kinds, splits),
            code=np.repeat(np.arange(len(codes)), splits),
            rate=np.broadcast_to(rates, (gains, len(rates))),
            error=np.hstack(errors),
            worst_error=np.hstack(worst),
        )

    def _error_at(self, rate: Array) -> Array:
        capacity, unit = self._moments
        return ndtr((rate[..., None] - capacity) / unit) @ self.weights

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The capacity, and the rate that one standard deviation costs: [gain, split, 1, node]."""
        capacity, variance = moments(np.exp(self.log_sinr[0])[:, :, None])
        return capacity, spread(variance, num_symbols(self.link))
