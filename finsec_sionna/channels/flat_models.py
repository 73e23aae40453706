"""A scenario's correlated Rayleigh and Rician channels, made from independent Rayleigh draws."""

import math

import numpy as np
from scipy.linalg import toeplitz

from ..backend.active import xp
from ..backend.protocol import Tensor
from ..theory.reception import Blocks
from .catalog import ChannelSpec


def shaped(spec: ChannelSpec, white: Blocks[Tensor]) -> Blocks[Tensor]:
    """Entries keep a mean power of 1. Alice's antennas stand in a line, half a wavelength apart."""
    return Blocks(
        _shaped(spec, white.bob, spec.bob_angle_deg), _shaped(spec, white.eves, spec.eve_angle_deg)
    )


def _shaped(spec: ChannelSpec, h: Tensor, angle_deg: float | None) -> Tensor:
    antennas = np.arange(h.shape[-1])
    if spec.correlation:
        powers, modes = np.linalg.eigh(toeplitz(spec.correlation**antennas))
        root = (modes * np.sqrt(np.maximum(powers, 0))) @ modes.T
        mixed = xp.matmul(xp.reshape(h, (-1, len(antennas))), xp.constant(root + 0j, h))
        h = xp.reshape(mixed, xp.shape(h))
    if spec.k_factor_db is None or angle_deg is None:
        return h
    scattered = 1 / (1 + 10 ** (spec.k_factor_db / 10))
    direct = np.exp(1j * math.pi * antennas * math.sin(math.radians(angle_deg)))
    return h * math.sqrt(scattered) + xp.constant(direct * math.sqrt(1 - scattered), h)
