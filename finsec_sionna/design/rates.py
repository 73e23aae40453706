"""The rates that follow from a power split, in either scheme."""

import math
from dataclasses import dataclass
from typing import Generic

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

from ..backend import NUMPY
from ..backend.protocol import ArrayOps, T
from ..common.checks import Array
from ..link import message_rate
from ..theory.decoding import moments, spread
from ..theory.table import Axis, Curve, Table
from .redundancy import RedundancyTable

# Rounding moves a rate by less than this many machine epsilons; rates back off by as much.
_ROUNDING = 32


@dataclass(frozen=True)
class Rates(Generic[T]):
    """φ, R_s, R_e and Bob's decoding margin z. R_s < 0 where no rate is feasible."""

    power_fraction: T
    secrecy: T
    redundancy: T
    margin: T | float

    @property
    def settings(self) -> tuple[T, T, T]:
        return self.power_fraction, self.secrecy, self.redundancy


def rates_at(
    table: RedundancyTable,
    snr: T,
    log_no_eve: T | None,
    position: T,
    xp: ArrayOps = NUMPY,
    *,
    adapt: bool,
) -> Rates[T]:
    """The rates at `snr` = gain/no_bob.

    R_s is the largest that `max_error` allows or, with `adapt`, the one with the most throughput.
    A fixed message has its own.
    """
    slack = _ROUNDING * xp.epsilon(position)
    phi = table.power_fraction(log_no_eve, position, xp)
    redundancy = table.redundancy_rate(log_no_eve, position, xp) * (1 + slack)
    mean, variance = moments(phi * snr, xp=xp)
    room, unit = mean * (1 - slack) - redundancy, spread(variance, table.link.blocklength, xp)
    if fixed := message_rate(table.link):
        margin, ones = (room - fixed) / unit, xp.ones_like(room)
        secrecy = xp.where(margin >= table.min_margin, ones * fixed, -ones)
        return Rates(phi, secrecy, redundancy, margin)
    z: T | float = table.min_margin
    if adapt:
        z = xp.maximum(_BEST_MARGIN(xp.log(xp.maximum(room / unit, 1.0)), xp), table.min_margin)
    return Rates(phi, room - unit * z, redundancy, z)


def position_table(rows: Axis, columns: Axis, positions: Array) -> Table:
    """A table of splits in which rounding cannot turn "no artificial noise" into a trace of it."""
    return Table(rows, columns, np.where(positions > 1 - 1e-9, 1 + 1e-5, positions))


def _best_margin() -> Curve:
    """The z that maximizes (a − z)·Φ(z), against ln a. It solves a = z + Φ(z)/Φ′(z)."""
    z = np.linspace(-0.2, 5.5, 600)
    log_a = np.log(z + ndtr(z) * math.sqrt(2 * math.pi) * np.exp(z * z / 2))
    axis = Axis(0.0, 14.0, 1401)
    return Curve(axis, CubicSpline(log_a, z)(axis.nodes))


_BEST_MARGIN = _best_margin()
