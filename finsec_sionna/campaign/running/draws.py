"""The channels of a point. Importing this loads Sionna."""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import toeplitz

from ...backend.active import xp
from ...backend.protocol import Tensor
from ...channels.catalog import ChannelSpec
from ...channels.sampler import as_tensors, with_estimate
from ...channels.sources import IndependentSource
from ...channels.tr38901 import draw_rows
from ...common.checks import Array
from ...link import WiretapLink
from ...theory.beamformers import hermitian_root
from ...theory.reception import Blocks
from ..scenario.point import Point


def draw(
    point: Point, purpose: str, rows: range, scale: float, file_rows: Blocks[Array] | None
) -> Blocks[Tensor]:
    """These `rows` of the point's channel, for "calibration" or "simulation", which share none.

    Flat models and Alice's estimate come from Sionna's generator, which the caller has seeded.
    """
    spec, context = point.channel, xp.Context("single")
    if file_rows:
        return as_tensors(file_rows, spec.csi_error, context)
    if spec.is_3gpp:
        blocks = draw_rows(spec, point.link, (purpose, point.seed), rows, scale)
    else:
        white = _rayleigh(point.link)(len(rows))
        bob = _shaped(spec, white.bob, spec.bob_angle_deg)
        blocks = Blocks(bob, _shaped(spec, white.eves, spec.eve_angle_deg))
    return with_estimate(blocks, spec.csi_error, context)


@lru_cache(maxsize=4)
def _rayleigh(link: WiretapLink) -> IndependentSource:
    return IndependentSource(link, None, None, None, xp.Context("single"))


def _shaped(spec: ChannelSpec, h: Tensor, angle_deg: float | None) -> Tensor:
    """Correlated or Rician fading from independent Rayleigh draws, at the same mean power.

    Alice's antennas stand in a line, half a wavelength apart.
    """
    antennas = np.arange(h.shape[-1])
    if spec.correlation:
        root = hermitian_root(toeplitz(spec.correlation**antennas))
        mixed = xp.matmul(xp.reshape(h, (-1, len(antennas))), xp.constant(root + 0j, h))
        h = xp.reshape(mixed, xp.shape(h))
    if spec.k_factor_db is None or angle_deg is None:
        return h
    scattered = 1 / (1 + 10 ** (spec.k_factor_db / 10))
    direct = np.exp(1j * math.pi * antennas * math.sin(math.radians(angle_deg)))
    return h * math.sqrt(scattered) + xp.constant(direct * math.sqrt(1 - scattered), h)
