"""The secrecy rate of any beams, to plot or to train on."""

import math
from typing import Any

from sionna.phy.ofdm import ResourceGrid

from ..backend.active import xp
from ..backend.arithmetic import max_last
from ..backend.inputs import Inputs
from ..backend.protocol import Tensor, TensorLike
from ..beamforming.checked import checked_beams
from ..common import checks as check
from ..common.checks import InputError
from ..link import check_spread
from ..theory.decoding import codeword_moments, spread_unbounded
from ..theory.secrecy_rate import margins, rate_of
from ..transmission import eves_sinrs, from_beams, may_be_noiseless, sinrs_at
from .base import saveable
from .grid_layer import GridLayer, HeldGrid


@saveable
class SecrecyRate(GridLayer):
    """`fs.secrecy_rate` of each block under any beams, with gradients to every argument.

        C_b − C_e − √(V_b/n)·Q⁻¹(max_error) − √(V_e/n)·Q⁻¹(max_leakage)

    It takes Alice to know Eve's channel, so it is a figure to compare and to train on, and no rate
    that she could send at. It is not clipped at 0. Each receiver decodes all streams jointly. On
    subcarriers C and V are the means over them, and of several Eves the strongest counts.

    Args:
        blocklength: n; without it the rate is C_b − C_e.
        max_error, max_leakage: ε and δ, each above 0 and below 1.
        resource_grid: The grid of channels that have a time axis T. Only its data elements count,
            and Bob is taken to know his channel.

    Call arguments:
        h_bob: Bob's channel, [B, Nb, M] or [B, F, Nb, M], or [B, T, F, Nb, M] on a grid.
        h_eve: Eve's channel, with the same axes and Me antennas. Several Eves add an axis behind B.
        beams: Any `(signal, noise)` of shapes [B, M, S] and [B, M, A], with F behind B if the
            channels have it, but no T. Both are scaled to unit norm, and the noise may be `None`.
        power_fraction, no_bob, no_eve: Each a number or [B].

    Returns:
        Bits per complex channel use, [B].

    >>> beams = [[[1], [0]]], None
    >>> round(float(SecrecyRate()([[[7**0.5, 0]]], [[[1, 1]]], beams, 1.0, 1.0, 1.0)[0]), 3)
    2.0
    """

    def __init__(
        self,
        blocklength: int | None = None,
        max_error: float = 0.5,
        max_leakage: float = 0.5,
        *,
        resource_grid: ResourceGrid | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._blocklength = (
            None if blocklength is None else check.integer("blocklength", blocklength, 1)
        )
        self._margins = margins(max_error, max_leakage)
        self._max_error, self._max_leakage = float(max_error), float(max_leakage)
        self._grid = None if resource_grid is None else HeldGrid(resource_grid)
        if self._grid:
            self._grid.check_blocklength(self._blocklength)

    def call(
        self,
        h_bob: TensorLike,
        h_eve: TensorLike,
        beams: tuple[TensorLike, TensorLike | None],
        power_fraction: TensorLike,
        no_bob: TensorLike,
        no_eve: TensorLike,
    ) -> Tensor:
        inputs = Inputs(self._context)
        h_bob, h_eve = inputs.complex("h_bob", h_bob), inputs.complex("h_eve", h_eve)
        if self._grid:
            h_bob, h_eve, beams = self._on_data(self._grid, h_bob, h_eve, beams)
        rank = len(h_bob.shape)
        if rank not in (3, 4) or len(h_eve.shape) - rank not in (0, 1):
            raise InputError(
                "h_bob must have shape [B, Nb, M] or [B, F, Nb, M], and h_eve as many axes or one "
                f"more for several Eves, got {list(h_bob.shape)} and {list(h_eve.shape)}; for a "
                "time axis, give SecrecyRate the resource_grid"
            )
        precoding = from_beams(h_bob, *checked_beams("beams", beams, h_bob, self._context), xp)
        precoding = precoding.rearranged(lambda x: x[:, None])  # for each receiver
        h_bob, h_eve = inputs.aligned(
            h_bob=(h_bob[:, None], ("Nb", "M")),
            h_eve=(h_eve[:, None] if len(h_eve.shape) == rank else h_eve, ("Me", "M")),
        )
        if rank == 4 and self._blocklength:
            check_spread(self._blocklength, h_bob.shape[2])
        phi = inputs.per_block("power_fraction", power_fraction, 1)
        exact, hers = xp.double(phi), eves_sinrs if may_be_noiseless(h_eve, no_eve) else sinrs_at
        bob = _moments(sinrs_at(h_bob, precoding, exact, inputs.per_block("no_bob", no_bob), xp))
        eves = _moments(hers(h_eve, precoding, exact, inputs.per_block("no_eve", no_eve), xp))
        rates = rate_of(bob, eves, self._blocklength, *self._margins, xp)
        return xp.cast(-max_last(-rates, xp), phi)

    def _on_data(
        self, grid: HeldGrid, h_bob: Tensor, h_eve: Tensor, beams: object
    ) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor | None]]:
        """The channels and beams with the grid's data elements in the place of subcarriers."""
        bob, eve = grid.data_of("h_bob", h_bob, 2), grid.data_of("h_eve", h_eve, 2)
        signal, noise = checked_beams("beams", beams, h_bob[:, 0], self._context)
        subcarriers = grid.is_data.nonzero()[1]
        noise = None if noise is None else xp.permute(noise, subcarriers)
        return bob, eve, (xp.permute(signal, subcarriers), noise)

    def _arguments(self) -> dict[str, object]:
        limits = {"max_error": self._max_error, "max_leakage": self._max_leakage}
        grid = {"resource_grid": self._grid.value} if self._grid else {}
        return {"blocklength": self._blocklength, **limits, **grid}


def _moments(sinr: Tensor) -> tuple[Tensor, Tensor]:
    """C and V of each receiver's codeword, summed over the streams, from [B, receiver, (F,) S]."""
    merged = xp.reshape(sinr, (*xp.shape(sinr)[:2], math.prod(sinr.shape[2:])))
    mean, variance = codeword_moments(spread_unbounded(merged, xp), xp=xp)
    return mean * sinr.shape[-1], variance * sinr.shape[-1]
