"""Bob's channel estimator: Sionna's own, with or without smoothing, or a user's."""

from typing import Any

import numpy as np
from sionna.phy import ofdm

from ..backend.active import xp
from ..backend.arithmetic import swap_last
from ..backend.protocol import ArrayOps, Context, Tensor
from ..backend.sionna_private import mend_gradient
from ..common.checks import Array, InputError
from ..link import WiretapLink
from ..theory.table import Constant

_SMOOTHING_HZ = 90e3  # to either side, which is well within the coherence bandwidth of a city
_PROBE_ELEMENTS = 2**19


class SmoothingInterpolator(ofdm.BaseChannelInterpolator):
    """Sionna's linear interpolation, and then the mean over neighbouring subcarriers.

    A matched beam leaves Bob a channel that is real, positive and nearly flat, which suits a mean.
    """

    def __init__(self, grid: ofdm.ResourceGrid) -> None:
        super().__init__()
        self._linear = _linear_interpolator(grid)
        self._reach = max(round(_SMOOTHING_HZ / grid.subcarrier_spacing), 1)
        index = np.arange(grid.num_effective_subcarriers)
        counts = 1 + np.minimum(index, self._reach) + np.minimum(index[::-1], self._reach)
        self._weights = 1 / counts
        # Each stream has a pilot on only some of those subcarriers.
        pilots = xp.to_numpy(grid.pilot_pattern.pilots)
        has_pilot = np.zeros(grid.pilot_pattern.mask.shape, bool)
        has_pilot[xp.to_numpy(grid.pilot_pattern.mask) > 0] = pilots.ravel() != 0
        self._variance_left = 1 / np.maximum(counts * has_pilot.any(axis=-2).mean(), 1)

    def __call__(self, h_hat: Tensor, err_var: Tensor) -> tuple[Tensor, Tensor]:
        h_hat, err_var = self._linear(h_hat, err_var)
        size, edge = h_hat.shape[-1], [xp.zeros_like(h_hat[..., :1])] * self._reach
        padded = xp.concat([*edge, h_hat, *edge], -1)
        first, *others = (padded[..., i : i + size] for i in range(2 * self._reach + 1))
        mean = sum(others, first) * xp.constant(self._weights + 0j, h_hat)
        return mean, err_var * xp.constant(self._variance_left, err_var)


class BobsEstimator:
    """The `Estimator` of a `Grid`. It tells Sionna's `block` of the link's thermal noise.

    Its `noise_gain` is measured, since Sionna's `err_var` leaves out what interpolation does to it.
    """

    def __init__(
        self, estimator: Any, grid: ofdm.ResourceGrid, link: WiretapLink, context: Context
    ) -> None:
        self.name = estimator if isinstance(estimator, str) else "your own"
        self.block, self._link, self._context = estimator, link, context
        if isinstance(estimator, str):
            make = SmoothingInterpolator if estimator == "smoothed" else _linear_interpolator
            self.block = ofdm.LSChannelEstimator(grid, "lin", make(grid), **context.block_options)
        used = np.asarray(grid.effective_subcarrier_ind)
        self._shape = int(grid.num_ofdm_symbols), len(used)
        # For each of all subcarriers a used one: what the nulled ones hold is never read.
        self._places = np.searchsorted(used, np.arange(grid.fft_size)).clip(max=len(used) - 1)
        self._graph = xp.compiled(self._estimate, foreign=True)
        try:
            is_data = xp.to_numpy(grid.pilot_pattern.mask)[0, 0].ravel() == 0
            self.noise_gain = Constant(self._measure_noise_gain()[is_data])
        except Exception as error:
            raise InputError(
                "estimator must be a Sionna channel estimator for resource_grid, from (y, no) to "
                f"(h_hat, err_var), but a trial of {estimator!r:.80} raised {error!r:.300}"
            ) from error

    def __call__(self, y: Tensor, ops: ArrayOps) -> tuple[Tensor, Tensor]:
        *lead, elements, antennas = ops.shape(y)
        rows = self._context.complex(ops.reshape(y, (-1, elements, antennas)))
        both = self._estimate(rows) if ops is xp else map(xp.to_numpy, self._graph(rows))
        shape = *lead, elements, antennas, self._link.num_streams
        h_hat, err_var = (ops.reshape(x, shape) for x in both)
        return ops.cast(h_hat, y), ops.cast(err_var, ops.real(y))

    def _estimate(self, y: Tensor) -> list[Tensor]:
        """For y [B, T·F, Nb]."""
        _, elements, antennas = y.shape
        y = xp.reshape(swap_last(y, xp), (-1, 1, antennas, *self._shape))
        no = self._context.real(self._link.no_bob)
        h_hat, err_var = self.block(xp.permute(y, self._places, -1), no)
        wanted = 1, antennas, 1, self._link.num_streams, *self._shape
        if tuple(h_hat.shape[1:]) != wanted:
            raise InputError(f"h_hat must have shape {['B', *wanted]}, got {list(h_hat.shape)}")
        err_var = xp.cast(err_var, xp.real(h_hat)) + xp.zeros_like(xp.real(h_hat))
        shape = -1, antennas, self._link.num_streams, elements
        return [xp.transpose(xp.reshape(x, shape), (0, 3, 1, 2)) for x in (h_hat, err_var)]

    def _measure_noise_gain(self) -> Array:
        elements, no = self._shape[0] * self._shape[1], self._link.no_bob
        shape = np.clip(_PROBE_ELEMENTS // elements, 8, 512), elements, self._link.num_bob_ant
        noise = no**0.5 * np.exp(2j * np.pi * np.random.default_rng(0).random(shape))
        with self._context.seeded(0):
            noisy, quiet = (self._estimate(self._context.complex(y))[0] for y in (noise, 0 * noise))
        gain = np.square(np.abs(xp.to_numpy(noisy - quiet)), dtype=float).mean(axis=(0, 2)) / no
        if not np.isfinite(gain).all():
            raise InputError("h_hat must be finite, got NaN or infinity")
        return gain.sum(axis=-1)


def _linear_interpolator(grid: ofdm.ResourceGrid) -> ofdm.LinearInterpolator:
    if xp.NAME != "torch":
        return ofdm.LinearInterpolator(grid.pilot_pattern)
    options = {"precision": grid.precision, "device": grid.device}
    mend_gradient(interpolator := ofdm.LinearInterpolator(grid.pilot_pattern, **options))
    return interpolator
