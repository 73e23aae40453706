"""Bob's channel estimator: Sionna's own, with or without smoothing, or a user's."""

from typing import Any

import numpy as np
from sionna.phy import ofdm

from ...backend.active import xp
from ...backend.arithmetic import swap_last
from ...backend.protocol import ArrayOps, Context, Tensor
from ...backend.sionna_private import mend_gradient
from ...common.checks import Array, InputError
from ...link import WiretapLink
from ...theory.table import Constant

_SMOOTHING_HZ = 90e3  # to either side, which is well within the coherence bandwidth of a city
_PROBE_ELEMENTS = 2**19
_MOST_MISSED = 0.05  # of the power of a constant channel without noise


class SmoothingInterpolator(ofdm.BaseChannelInterpolator):
    """Sionna's linear interpolation, and then the mean over neighbouring subcarriers.

    A matched beam leaves Bob a channel that is real, positive and nearly flat, which suits a mean.
    Streams that share pilot elements, as 5G's do, are first told apart by a mean over the length of
    their orthogonal cover code.
    """

    def __init__(self, grid: ofdm.ResourceGrid) -> None:
        where = {"precision": grid.precision, "device": grid.device} if xp.NAME == "torch" else {}
        super().__init__(**where)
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
        self._covers = _cover_groups(pilots[0] != 0)

    def __call__(self, h_hat: Tensor, err_var: Tensor) -> tuple[Tensor, Tensor]:
        if len(self._covers) > 1:
            *lead, streams, count = xp.shape(h_hat)
            flat = xp.reshape(h_hat, (*lead, streams * count))
            first, *others = (xp.permute(flat, index, -1) for index in self._covers)
            h_hat = xp.reshape(sum(others, first) / len(self._covers), (*lead, streams, count))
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
        """The estimates and their error variances [B, T·F, Nb, S], for y [B, T·F, Nb]."""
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

    def fault(self, pilots: Array, is_data: Array) -> str | None:
        """A message if the estimate of a constant channel from `pilots` [T·F, S] is far off.

        The pilots come without noise. An estimate may be too small, as an MMSE estimate is.
        """
        link, rng = self._link, np.random.default_rng(0)
        h = rng.normal(size=(8, 1, link.num_bob_ant, link.num_streams, 2)) @ [1, 1j] / 2**0.5
        h = np.abs(h) if link.num_bob_ant == 1 else h  # as behind a matched beam
        with xp.outside_graph(), self._context.seeded(0):
            y = self._context.complex(np.sum(h * pilots[:, None], axis=-1))
            h_hat = xp.to_numpy(self._estimate(y)[0])[:, is_data.ravel()]
        power = np.mean(np.abs(h) ** 2)
        shrinkage = np.clip(np.mean(h_hat * h.conj()).real / power, 1e-3, 1)
        if np.mean(np.abs(h_hat / shrinkage - h) ** 2) <= _MOST_MISSED * power:
            return None
        cause = (
            "Unless it is still to be trained, it may expect another grid's pilots: make it from "
            "this very resource_grid, since Sionna 2 draws new pilots for each"
        )
        if np.count_nonzero(pilots, axis=1).max() > 1:
            cause = (
                "The streams of resource_grid share pilot elements: give an estimator that tells "
                "them apart and is made from this very grid, such as PUSCHLSChannelEstimator"
            )
        return (
            f"estimator ({self.name}) misses a constant channel without noise by "
            f"{np.mean(np.abs(h_hat - h) ** 2) / power:.0%} of its power, so a design for it will "
            f"carry little. {cause}"
        )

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


def _cover_groups(is_sent: Array) -> Array:
    """For each of the pilots [S, P], the flat indices [n, S·P] of its group of n neighbours.

    Here n is the most streams that share an element, and a group holds pilots of one stream.
    """
    n = is_sent.sum(axis=0).max()
    groups = np.tile(np.arange(is_sent.size), (n, 1))
    for stream, row in enumerate(is_sent):
        own = stream * len(row) + np.flatnonzero(row)
        starts = np.minimum(np.arange(len(own)) // n * n, len(own) - n)
        groups[:, own] = own[np.maximum(starts + np.arange(n)[:, None], 0)]
    return groups


def _linear_interpolator(grid: ofdm.ResourceGrid) -> ofdm.LinearInterpolator:
    if xp.NAME != "torch":
        return ofdm.LinearInterpolator(grid.pilot_pattern)
    options = {"precision": grid.precision, "device": grid.device}
    mend_gradient(interpolator := ofdm.LinearInterpolator(grid.pilot_pattern, **options))
    return interpolator
