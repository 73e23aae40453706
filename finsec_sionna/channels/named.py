"""Drawing the channels that a scenario can name. Importing this loads Sionna."""

import math
from functools import lru_cache, partial

import numpy as np
from scipy.linalg import toeplitz

from ..backend.active import xp
from ..backend.arithmetic import times
from ..backend.protocol import Size, Tensor
from ..common.checks import Array
from ..link import WiretapLink
from ..theory.numerics import hermitian_root
from ..transmission import Blocks
from .catalog import ChannelSpec
from .resource_grid import named_grid
from .sampler import NumberedRows, Sampler
from .sources import IndependentSource, Sampling, Source
from .tr38901 import draw_rows


def named_sampler(
    spec: ChannelSpec,
    link: WiretapLink,
    stream: tuple[str, int],
    first_row: int,
    scale: float,
    file_rows: Blocks[Array] | None,
) -> Sampler:
    """The `file_rows` in their order, or else draws of the model.

    A 3GPP model is read from the `first_row` of a `stream` on, as `draw_rows` does. Flat models and
    Alice's estimate come from Sionna's generator, which the caller has to seed.
    """
    context = xp.Context("single")
    source: Source
    if file_rows:
        source = NumberedRows.of(file_rows, np.arange(len(file_rows.bob)), context)
    elif spec.is_3gpp:
        read = partial(draw_rows, spec, link, stream, scale=scale)
        source = NumberedRows(read, spec.num_subcarriers, first_row, is_slow=True)
    else:
        source = _flat_fading(spec, link)
    grid = named_grid(spec, link) if spec.num_ofdm_symbols else None
    return Sampler(source, spec.csi_error, context, True, grid, spec.timing.delay)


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
        spec, antennas = self._spec, np.arange(h.shape[-1])
        if spec.correlation:
            root = hermitian_root(toeplitz(spec.correlation**antennas))
            h = times(h, xp.constant(root + 0j, h), xp)
        if spec.k_factor_db is None or angle_deg is None:
            return h
        scattered = 1 / (1 + 10 ** (spec.k_factor_db / 10))
        direct = np.exp(1j * math.pi * antennas * math.sin(math.radians(angle_deg)))
        return h * math.sqrt(scattered) + xp.constant(direct * math.sqrt(1 - scattered), h)


_flat_fading = lru_cache(maxsize=4)(FlatFading)
