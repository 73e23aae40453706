"""A block on an OFDM resource grid, whose channel Bob estimates from pilots.

An element is one of the F used subcarriers in one of the T OFDM symbols. Channels have all T·F
elements on the axis that otherwise holds the subcarriers, one symbol after another.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ..backend.arithmetic import adjoint, diagonal, mean_last, power, sum_last
from ..backend.protocol import ArrayOps, Tensor
from ..common.checks import Array
from ..theory.table import Constant
from .precoding import Precoding
from .streams import Arrival, linear_filter


class Estimator(Protocol):
    """Bob's channel estimator.

    Attributes:
        noise_gain: How much of a pilot's noise it passes on to each data element, summed over the
            streams.
    """

    name: str
    noise_gain: Constant

    def __call__(self, y: Tensor, xp: ArrayOps, /) -> tuple[Tensor, Tensor]:
        """The estimates and their error variances [..., T·F, Nb, S], for y [..., T·F, Nb]."""


@dataclass(frozen=True, eq=False)
class Grid:
    """Where the pilots and the data lie, and how Bob estimates.

    Attributes:
        is_data: [T, F].
        pilots: What each stream sends on the other elements, [T·F, S], with zeros on the data.
        estimator: `None` if Bob knows his channel.
    """

    is_data: Array
    pilots: Constant
    estimator: Estimator | None = None

    @cached_property
    def data(self) -> Array:
        """The elements that carry data, in the order in which Sionna fills them."""
        return np.flatnonzero(self.is_data)

    @cached_property
    def subcarriers(self) -> Array:
        """The subcarrier of each element."""
        return np.arange(self.is_data.size) % self.is_data.shape[1]

    @property
    def data_shares(self) -> Array:
        """The share of the data elements that each subcarrier has."""
        return self.is_data.sum(axis=0) / self.is_data.sum()

    def __post_init__(self) -> None:
        _ = self.data, self.subcarriers  # here, unseen by any compiler

    def on_data(self, x: Tensor, xp: ArrayOps) -> Tensor:
        """The data elements of matrices [..., T·F, rows, columns]."""
        return xp.permute(x, self.data, -3)

    def beams_on_data(self, beams: Precoding, xp: ArrayOps) -> Precoding:
        """The beams of each data element. A subcarrier's beams are fixed for the block."""
        return beams.rearranged(lambda x: xp.permute(x, self.subcarriers[self.data], -3))

    def beams_on_all(self, beams: Precoding, xp: ArrayOps) -> Precoding:
        """The beams of each element, pilots included."""
        return beams.rearranged(lambda x: xp.permute(x, self.subcarriers, -3))

    def assumed_noise_variance(
        self, arrival: Arrival[Tensor], phi: Tensor | float, no: Tensor | float, xp: ArrayOps
    ) -> Tensor:
        """The mean power [...] of the thermal and artificial noise on Bob's data elements."""
        if arrival.jamming is None:
            return xp.zeros_like(xp.real(arrival.signal[..., 0, 0, 0])) + no
        powers = diagonal(self.on_data(arrival.jamming, xp), xp)
        return mean_last(mean_last(powers, xp), xp) * (1 - phi) + no

    def bobs_sinrs(
        self, h: Tensor, beams: Precoding, phi: Tensor, no: Tensor | float, xp: ArrayOps
    ) -> Tensor:
        """The SINRs [..., n, S] behind Bob's equalizer, with his estimation error as noise.

        His beamformed channel is G. Without noise on the pilots he would estimate it as Ĝ, which
        misses how G changes between them. With the filter w that Ĝ gives him for one stream,

            SINR = φ·Re(wĝ·conj(wg)) / (φ·(‖w(Ĝ − G)‖² + other streams) + jamming + thermal),

        where the thermal noise counts once more for the share that the estimator passes on. This is
        an approximation. For several streams, w is the MMSE filter of an even split.

        Args:
            h: [..., T·F, Nb, M].
            phi, no: [..., 1].
        """
        arrival = self.beams_on_all(beams, xp).arrival(h, xp)
        true = guess = self.on_data(arrival.signal, xp)
        if self.estimator:
            heard = sum_last(arrival.signal * self.pilots.like(true, xp)[:, None], xp)
            guess = self.on_data(self.estimator(heard, xp)[0], xp)
        no = no if isinstance(no, float) else xp.double(no)
        weights = adjoint(guess, xp)
        if beams.num_streams > 1:
            assumed = self.assumed_noise_variance(arrival, 0.5, 0.0, xp)[..., None] + no
            weights = linear_filter(
                Arrival(guess, None), xp.zeros_like(assumed) + 0.5, assumed, xp
            )[0]
        expected, actual = xp.matmul(weights, guess), xp.matmul(weights, true)
        signal = xp.maximum(diagonal(expected * xp.conj(actual), xp), 0.0)
        other_streams = sum_last(power(expected, xp), xp) - diagonal(
            expected * xp.conj(expected), xp
        )
        distortion = sum_last(power(expected - actual, xp), xp) + xp.maximum(other_streams, 0.0)
        thermal = sum_last(power(weights, xp), xp)
        if self.estimator:
            thermal = thermal * (1 + self.estimator.noise_gain.like(thermal, xp)[:, None])
        thermal = thermal * (no if isinstance(no, float) else no[..., None]) + 1e-100
        jamming = 0 * thermal
        if arrival.jamming is not None:
            passed = xp.matmul(weights, self.on_data(arrival.jamming, xp))
            jamming = xp.maximum(xp.real(sum_last(passed * xp.conj(weights), xp)), 0.0)
        split = xp.double(phi)[..., None]
        return xp.cast(split * signal / (split * (distortion - jamming) + (jamming + thermal)), phi)
