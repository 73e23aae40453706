"""Drawing the channels that a scenario can name. Importing this loads Sionna."""

import math
from functools import lru_cache, partial
from typing import Any, cast

import numpy as np
from scipy.linalg import toeplitz
from sionna.phy.ofdm import ResourceGrid

from ...backend.active import xp
from ...backend.arithmetic import times
from ...backend.protocol import Size, Tensor
from ...common.checks import Array
from ...link import WiretapLink
from ...theory.numerics import hermitian_root
from ...transmission import Blocks, Grid
from ...zones.zone import EveZone
from ..grids.resource_grid import read_grid
from ..sampler import Sampler
from ..sources.channels import IndependentSource, Sampling, Source
from ..sources.stored import NumberedRows
from .catalog import ChannelSpec
from .files import FileRows
from .tr38901 import draw_rows

_ANGLES = 100_000  # that a search may try, which is plenty for one dimension


def named_sampler(
    spec: ChannelSpec,
    link: WiretapLink,
    stream: tuple[str, int],
    first_row: int,
    scale: float,
    file_rows: FileRows | None,
) -> Sampler:
    """The `file_rows` in their order, or else draws of the model.

    A 3GPP model is read from the `first_row` of a `stream` on, as `draw_rows` does. Flat models and
    Alice's estimate come from Sionna's generator, which the caller has to seed.
    """
    context = xp.Context("single")
    source: Source
    zone = None if spec.eve_guard_deg is None else _beyond_the_guard(spec, link)
    if file_rows:
        source = NumberedRows.of(file_rows.blocks, np.arange(len(file_rows.blocks.bob)), context)
        zone = None if file_rows.places is None else EveZone.from_samples(file_rows.places)
    elif spec.is_3gpp:
        read = partial(draw_rows, spec, link, stream, scale=scale)
        source = NumberedRows(read, spec.num_subcarriers, first_row, is_slow=True)
    else:
        source = _flat_fading(spec, link)
    grid = _named_grid(spec, link) if spec.num_ofdm_symbols else None
    of_eve: dict[str, Any] = {"zone": zone, "eve_csi_error": spec.eve_csi_error}
    return Sampler(source, spec.csi_error, context, True, grid, spec.timing.delay, **of_eve)


class FlatFading(Source):
    """Correlated or Rician fading from independent Rayleigh draws, at the same mean power.

    Alice's antennas stand in a line, half a wavelength apart.
    """

    def __init__(self, spec: ChannelSpec, link: WiretapLink) -> None:
        self._spec = spec
        self._rayleigh = IndependentSource(link, None, None, Sampling(), xp.Context("single"))

    def __call__(self, size: Size) -> Blocks[Tensor]:
        spec, white = self._spec, self._rayleigh(size)
        return Blocks(
            bob=self._shaped(white.bob, spec.bob_angle_deg),
            eves=self._shaped(white.eves, spec.eve_angle_deg),
        )

    def _shaped(self, h: Tensor, angle_deg: float | None) -> Tensor:
        spec, m = self._spec, h.shape[-1]
        if spec.correlation:
            h = times(h, xp.constant(_correlation_root(spec.correlation, m) + 0j, h), xp)
        if spec.k_factor_db is None or angle_deg is None:
            return h
        scattered = _scattered_share(spec.k_factor_db)
        direct = _line_of_sight(np.array(angle_deg), m)
        return h * math.sqrt(scattered) + xp.constant(direct * math.sqrt(1 - scattered), h)


def _beyond_the_guard(spec: ChannelSpec, link: WiretapLink) -> EveZone:
    """Rician fading at any angle that is at least `eve_guard_deg` from Bob's."""
    bob, guard = cast(float, spec.bob_angle_deg), cast(float, spec.eve_guard_deg)
    low, high = -90 if bob - guard >= -90 else bob + guard, 90 if bob + guard <= 90 else bob - guard

    def channel_at(angles: Array) -> Array:
        return _line_of_sight(np.repeat(angles, link.num_eve_ant, axis=1), link.num_tx_ant)

    zone = EveZone(
        channel_at,
        low,
        high,
        allowed=lambda angles: np.abs(angles - bob) >= guard,
        scattering=_scattered_share(cast(float, spec.k_factor_db)),
        num_places=_ANGLES,
    )
    if spec.correlation:
        zone._fading_root = _correlation_root(spec.correlation, link.num_tx_ant)
    return zone


def _line_of_sight(angles_deg: Array, num_tx_ant: int) -> Array:
    sines = np.sin(np.radians(angles_deg))[..., None]
    return np.exp(1j * math.pi * np.arange(num_tx_ant) * sines)


def _scattered_share(k_factor_db: float) -> float:
    return 1 / (1 + 10 ** (k_factor_db / 10))


def _correlation_root(correlation: float, num_tx_ant: int) -> Array:
    return hermitian_root(toeplitz(correlation ** np.arange(num_tx_ant)))


_flat_fading = lru_cache(maxsize=4)(FlatFading)


@lru_cache(maxsize=4)
def _named_grid(spec: ChannelSpec, link: WiretapLink) -> Grid:
    """A scenario's grid. Each pilot symbol lies in the middle of an equal share of the block."""
    symbols, pilots = cast(int, spec.num_ofdm_symbols), cast(int, spec.num_pilot_symbols)
    context = xp.Context("single")
    with context.seeded(0):  # Sionna 2 draws the pilots
        grid = ResourceGrid(
            symbols,
            spec.num_subcarriers,
            spec.subcarrier_spacing,
            num_streams_per_tx=link.num_streams,
            cyclic_prefix_length=spec.cyclic_prefix_length,
            pilot_pattern="kronecker",
            pilot_ofdm_symbol_indices=[
                (2 * i + 1) * symbols // (2 * pilots) for i in range(pilots)
            ],
        )
    return read_grid(grid, spec.estimator, link, context)
