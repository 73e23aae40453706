"""One call of a Sionna `ChannelModel`: its paths over time, and their response on subcarriers."""

import math
from collections.abc import Callable
from contextlib import suppress
from traceback import walk_tb
from typing import Any

from sionna.phy.channel import ChannelModel, RayleighBlockFading
from sionna.phy.channel.tr38901 import SystemLevelChannel

from ...backend.active import xp
from ...backend.protocol import Context, Size, Tensor
from ...backend.sionna_private import rates_for, reset_topology, swapped_speeds
from ...common.checks import Array, InputError
from ...link import WiretapLink
from ..grids.timing import Timing, has_moved, interference_cautions

_ROWS_FOR_A_LOOK = 64

Paths = tuple[Tensor, Tensor]  # gains and delays


def frequency_response(a: Tensor, tau: Tensor, frequencies: Array | None) -> Tensor:
    """Path gains [B, rx, ant, M, P, time] to [B, rx, time·F, ant, M].

    Delays are [B, rx, P], or [B, rx, ant, M, P] if each pair of antennas has its own.
    Sionna's `cir_to_ofdm_channel` would hold every path on every subcarrier and antenna at once.
    """
    if frequencies is None:
        return xp.transpose(xp.sum(a, -2), (0, 1, 4, 2, 3))
    _, receivers, antennas, m, paths, steps = xp.shape(a)
    count = len(frequencies)
    if len(tau.shape) == 5:  # each pair is then a receiver of its own
        pairs = (-1, receivers * antennas * m)
        tau = xp.reshape(tau + xp.zeros_like(xp.real(a[..., 0])), (*pairs, paths))
        h = frequency_response(xp.reshape(a, (*pairs, 1, 1, paths, steps)), tau, frequencies)
        h = xp.reshape(h, (-1, receivers, antennas, m, steps * count))
        return xp.transpose(h, (0, 1, 4, 2, 3))
    angle = xp.constant(-2 * math.pi * frequencies[:, None], tau) * tau[:, :, None]
    gains = xp.transpose(a, (0, 1, 4, 5, 2, 3))
    gains = xp.reshape(gains, (-1, receivers, paths, steps * antennas * m))
    response = xp.matmul(xp.complex(xp.cos(angle), xp.sin(angle)), gains)
    response = xp.reshape(response, (-1, receivers, count, steps, antennas * m))
    response = xp.transpose(response, (0, 1, 3, 2, 4))
    return xp.reshape(response, (-1, receivers, steps * count, antennas, m))


def at_any_size(draw: Callable[[Size], Any], size: Size) -> Any:
    """`draw(size)` for a user's code, which may call `set_topology` for each batch.

    Sionna 2's UMi, UMa and RMa keep the batch size of their first topology. The trial draw and
    `calibrate` choose sizes of their own, so a model that refuses one is reset.
    """
    were_reset: list[SystemLevelChannel] = []
    while True:
        try:
            return draw(size)
        except RuntimeError as error:
            callers = (frame.f_locals.get("self") for frame, _ in walk_tb(error.__traceback__))
            model = next((each for each in callers if isinstance(each, SystemLevelChannel)), None)
            if "reset_topology" not in str(error) or model is None or model in were_reset:
                raise
        reset_topology(model)
        were_reset.append(model)


def num_steps(model: ChannelModel, timing: Timing) -> int:
    """The time steps that `paths` asks for. Most models also draw all that lie within the delay."""
    rates = _uneven_rates(model, timing)
    return timing.steps_before + timing.num_symbols if rates is None else len(rates)


def _uneven_rates(model: ChannelModel, timing: Timing) -> Array | None:
    """A sampling frequency for each time step, if the model can skip the steps within the delay."""
    return rates_for(model, timing.times) if timing.delay else None


def paths(model: ChannelModel, size: Size, timing: Timing, context: Context) -> Paths:
    """The paths of one call of a model, at the `times`, in the shapes of `frequency_response`.

    The gains of a model without a time axis keep their single step.
    """
    wanted, before = num_steps(model, timing), timing.steps_before
    rates = _uneven_rates(model, timing)
    if rates is not None:
        rate = xp.Context(model.precision, getattr(model, "device", None)).real(rates)
        return _call(model, size, wanted, rate, context)
    a, tau = _call(model, size, wanted, 1 / timing.step, context)
    found = a.shape[-1]
    if timing.delay and (found == 1 or isinstance(model, RayleighBlockFading)):
        raise InputError(needs_time(timing, "this one has no time axis"))
    # A data set has its own steps. On a grid they count as OFDM symbols, as they do in Sionna.
    if 1 < found < wanted or (found > wanted > 1 and not timing.spacing):
        raise InputError(
            f"it must give {wanted} time steps at a sampling_frequency of {1 / timing.step:.8g} Hz "
            f"for csi_delay = {timing.delay:g} and {timing.num_symbols} OFDM symbol(s), got {found}"
        )
    if not timing.delay:
        return a[..., :wanted], tau
    late = before - timing.delay / timing.step  # the share of a step by which Alice's look is late
    return xp.concat([a[..., :1] * (1 - late) + a[..., 1:2] * late, a[..., before:wanted]], -1), tau


def needs_time(timing: Timing, reason: str) -> str:
    return (
        f"csi_delay = {timing.delay:g} needs a Sionna ChannelModel that changes over time, such as "
        f"TDL, for Bob, but {reason}; for other channels, give the old one as h_estimate"
    )


def timing_cautions(
    name: str, model: object, timing: Timing, link: WiretapLink, context: Context
) -> list[str]:
    """Messages if a model is slower than it was told to be, or mixes the subcarriers of a grid."""
    messages = []
    is_aged = timing.delay and name != "eve_channel"
    if (timing.spacing or is_aged) and (speeds := swapped_speeds(model)):
        messages.append(
            f"max_speed of {name} should be at least its min_speed, {speeds[0]:g} m/s, got "
            f"{speeds[1]:g}. Sionna 2's CDL draws each speed between the two, and max_speed is 0 "
            "unless it is given, so neither limit is sure to hold at min_speed; give both"
        )
    if timing.spacing and (drawn := _look(model, timing.step, context)):
        messages += interference_cautions(name, *drawn, timing, link)
    return messages


def moves_in_vain(model: object, timing: Timing, context: Context) -> bool:
    """Whether a model moves although a block sees only one instant of it."""
    drawn = None if timing.spacing or timing.delay else _look(model, 0.01, context)
    return drawn is not None and has_moved(drawn[0])


def _look(model: object, step: float, context: Context) -> tuple[Array, Array] | None:
    """A few rows of a `ChannelModel` at two time steps, with delays that broadcast to the gains."""
    if isinstance(model, ChannelModel):
        # A user's model may serve only the sizes that it is used with.
        with suppress(Exception), xp.outside_graph(), context.seeded(0):
            a, tau = map(xp.to_numpy, _call(model, _ROWS_FOR_A_LOOK, 2, 1 / step, context))
            return a, tau if tau.ndim == 5 else tau[:, :, None, None]
    return None


def _call(
    model: ChannelModel, size: Size, steps: int, rate: Tensor | float, context: Context
) -> Paths:
    a, tau = at_any_size(lambda size: model(size, steps, rate), size)[:2]
    if len(a.shape) != 7 or a.shape[3] != 1:
        raise InputError(
            "it must give path gains [B, num_rx, num_rx_ant, 1, num_tx_ant, paths, time] for one "
            f"transmitter, got {list(a.shape)}; a 3GPP model needs direction='downlink'"
        )
    full = [a.shape[axis] for axis in ((0, 1, 3, 5) if len(tau.shape) == 4 else range(6))]
    if len(tau.shape) != len(full) or any(
        n not in (1, None, wanted) for n, wanted in zip(tau.shape, full, strict=True) if wanted
    ):
        raise InputError(
            "it must give delays [B, num_rx, 1, paths] or [B, num_rx, num_rx_ant, 1, num_tx_ant, "
            f"paths] that fit its path gains {list(a.shape)}, got {list(tau.shape)}"
        )
    delays = tau[:, :, 0] if len(full) == 4 else tau[:, :, :, 0]
    return context.complex(a[:, :, :, 0]), context.real(delays)
