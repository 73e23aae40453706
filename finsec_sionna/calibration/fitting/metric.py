"""The secrecy metric that `max_leakage` limits: the leakage probability, or the proven bound."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from ...common.checks import Array
from ...link import WiretapLink
from ...theory.decoding import MAX_SINR, margin, moments
from ...theory.leaked_bits import bits_at
from ...theory.modulation import Modulation
from ...theory.secrecy_bound import bound_at
from ...transmission import Grid, proven_bound

_LEAST_GROUPS = 48  # into which the proof on a grid sorts the SINRs
Bounds = tuple[float | None, float | None]


class Metric:
    """The leakage probability, by the normal approximation. `ProvenBound` is the other kind."""

    name = "leakage"

    def at(self, sinr: Array, n: int, modulation: Modulation) -> Callable[[Array], Array]:
        """The metric by the redundancy rate, for codewords of n symbols at these flat SINRs."""
        mean, variance = moments(sinr, modulation)
        return lambda rate: ndtr(margin(mean, variance, n, rate))

    def details(self, sinrs: Array, grid: Grid | None) -> Array | None:
        """What has to be kept of Eve's SINRs [..., F·S], beside their capacity and dispersion."""
        return None

    def num_details(self, num_sinrs: int, is_grid: bool) -> int:
        """The length of the last axis of the `details`."""
        return 0

    def of_blocks(
        self, link: WiretapLink, leakage: Array, sinrs: Array, rate: Array, modulation: Modulation
    ) -> Array:
        """The metric [B], for Eve's SINRs [B, K, F·S] and her `leakage` at this redundancy rate."""
        return leakage

    def has_proof(self, is_flat: bool) -> bool:
        """Whether the draws keep all that the proven bounds need to know of Eve."""
        return is_flat

    def bound_figures(
        self, flat_bound: Callable[[], float | None], mean: float, high: float
    ) -> Bounds:
        """A design's `secrecy_bound` and its upper limit, given this metric's mean and limit."""
        return flat_bound(), None


class ProvenBound(Metric):
    """The bound on what Eve learns. It needs every one of her SINRs."""

    name = "proven bound"

    def at(self, sinr: Array, n: int, modulation: Modulation) -> Callable[[Array], Array]:
        return lambda rate: bound_at(sinr, n, rate, modulation)

    def details(self, sinrs: Array, grid: Grid | None) -> Array | None:
        """On a grid, the highest SINR of each of a few equally large groups of like ones.

        An Eve who had these could add noise to get the true ones, so a bound on her holds for both.
        """
        if (count := sinrs.shape[-1]) == 1:
            return None
        details = np.minimum(sinrs, MAX_SINR).astype(np.float32)
        size = count // self.num_details(count, grid is not None)
        return np.sort(details)[..., size - 1 :: size].copy() if grid else details

    def num_details(self, num_sinrs: int, is_grid: bool) -> int:
        least = min(_LEAST_GROUPS, num_sinrs) if is_grid else num_sinrs
        return next(n for n in range(least, num_sinrs + 1) if num_sinrs % n == 0)

    def of_blocks(
        self, link: WiretapLink, leakage: Array, sinrs: Array, rate: Array, modulation: Modulation
    ) -> Array:
        return proven_bound(link, sinrs, rate, modulation)

    def bound_figures(
        self, flat_bound: Callable[[], float | None], mean: float, high: float
    ) -> Bounds:
        return mean, high

    def has_proof(self, is_flat: bool) -> bool:
        return True


class LeakedBits(Metric):
    """The proven bound on the bits that Eve learns. Designs only report it."""

    def of_blocks(
        self, link: WiretapLink, leakage: Array, sinrs: Array, rate: Array, modulation: Modulation
    ) -> Array:
        return proven_bound(link, sinrs, rate, modulation, bits_at)


def metric_for(link: WiretapLink) -> Metric:
    return ProvenBound() if link.leakage_model == "proven" else Metric()
