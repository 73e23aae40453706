"""Measuring a code's block error rate on AWGN."""

import math
import time
from collections.abc import Callable

import numpy as np

from .. import __version__
from ..backend import sionna_version
from ..backend.active import xp
from ..backend.protocol import Context, Tensor
from ..common.seeds import derive_seed
from ..theory.bitwise import bitwise_curve
from ..theory.decoding import TO_DB, capacity, moments, spread
from ..theory.modulation import Points, Qam, Shaped, bits_per_symbol, square_or_gaussian
from .cache import cached
from .measured_code import MeasuredCode, measured_code
from .menu import Family
from .modem import Modem, builtin_modem, decoder_settings

_ENOUGH_ERRORS = 100
_SPAN_DB = 25  # how far above capacity a code may still have errors before it is given up
_FULL_POINTS = 2  # what a curve costs, in SNRs that take all of their blocks

Forecast = Callable[[float], None]  # is told early on how many seconds a measurement will take


def measure(
    modem: Modem, num_trials: int, forecast: Forecast = lambda seconds: None
) -> MeasuredCode:
    """Step up from capacity until `num_trials` blocks pass without an error.

    The seed is fixed, so that a link gets the same design with or without a cache, and Sionna's
    generator is left as it was.
    """
    context, k, m = modem.context, modem.num_info_bits, modem.num_bits_per_symbol

    @xp.compiled
    def count_errors(no: Tensor) -> Tensor:
        bits = context.bits([modem.batch, k])
        x, flips = modem.modulate(bits)
        y = x + xp.scale(context.complex_normal(x.shape), xp.sqrt(no))
        return xp.sum(xp.integer(xp.sum((modem.demodulate(y, no, flips) - bits) ** 2, 1) > 0))

    first, step = _grid(k / modem.blocklength, modem.qam, modem.blocklength)
    points: list[tuple[float, int, int]] = []
    snr_db = first
    with context.seeded(derive_seed([k, m, modem.blocklength])):
        while snr_db < first + _SPAN_DB and (not points or points[-1][1]):
            no = context.real(np.full((modem.batch, modem.blocklength), 10 ** (-snr_db / 10)))
            errors, blocks, start = 0, 0, time.perf_counter()
            while errors < _ENOUGH_ERRORS and blocks < num_trials and not 0 < errors == blocks:
                errors, blocks = errors + int(xp.to_numpy(count_errors(no))), blocks + modem.batch
            if errors < blocks / 20:  # the decoder is now about as fast as it will be
                forecast(_FULL_POINTS * num_trials / blocks * (time.perf_counter() - start))
            points.append((round(snr_db, 6), errors, blocks))
            snr_db += step * (1.5 if errors == blocks else 1)
    return measured_code(k, modem.qam, points)


def measure_builtin(
    family: Family,
    k: int,
    qam: Qam,
    blocklength: int,
    context: Context,
    num_trials: int,
    forecast: Forecast = lambda seconds: None,
) -> MeasuredCode:
    """The measurement of a built-in code, which is read from the cache if it is there."""
    symbols = qam.coordinates if isinstance(qam, Points) else qam
    key: dict[str, object] = {
        "format_version": 1,
        "code": [family.name, k, qam.levels if isinstance(qam, Shaped) else symbols, blocklength],
        "decoder": decoder_settings(family),
        "stop": [num_trials, _ENOUGH_ERRORS],
        "arithmetic": [xp.NAME, context.precision, context.accelerated],
        "versions": [__version__, sionna_version()],
    }
    return cached(
        key,
        lambda: measure(builtin_modem(family, k, qam, blocklength, context), num_trials, forecast),
    )


def _grid(rate: float, qam: Qam, blocklength: int) -> tuple[float, float]:
    """The SNR where capacity equals `rate`, and a step of about one decoding margin, in dB."""
    snr_db = np.arange(-30, 40, 0.05)
    known = square_or_gaussian(qam)
    rates = capacity(10 ** (snr_db / 10), known)
    reached = np.searchsorted(rates, min(rate, 0.99 * bits_per_symbol(qam)))
    i = int(np.clip(reached, 1, len(rates) - 1))
    unit = spread(moments(np.array(10 ** (snr_db[i] / 10)), known)[1], blocklength)
    step = 1.1 * unit / ((rates[i] - rates[i - 1]) / 0.05)
    first = float(snr_db[i])
    if isinstance(qam, Points):  # which may need far more than Gaussian input does
        log_snr, information = bitwise_curve(qam)
        first = float(np.interp(rate, information, log_snr)) * TO_DB
    return round(first, 2), math.ceil(min(step, 1.0) * 20) / 20
