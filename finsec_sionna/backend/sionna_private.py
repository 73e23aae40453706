"""All that rests on private names of Sionna."""

from typing import Any

import numpy as np

from ..common.checks import Array


def sent_positions(polar_encoder: Any) -> Array:
    """For each bit that a `Polar5GEncoder` sends, its position in the mother codeword."""
    return np.asarray(polar_encoder._ind_rate_matching, int)


def reset_topology(model: Any) -> None:
    """Sionna 2's reset, but a choice of `los` holds until it is set again, as in Sionna 1."""
    los = model._scenario._requested_los
    model.reset_topology()
    model._scenario._requested_los = los if isinstance(los, bool) else None


def rates_for(model: Any, times: Array) -> Array | None:
    """A `sampling_frequency` that makes `model` sample at uneven `times`, if one is known.

    Sionna's 3GPP models divide the numbers of the time steps by it, so each may have its own. That
    saves drawing all the steps between Alice's old knowledge and the block.
    """
    if not type(model).__call__.__module__.startswith("sionna.phy.channel.tr38901."):
        return None
    return np.append(1, np.arange(1, len(times)) / times[1:])


def swapped_speeds(model: Any) -> tuple[float, float] | None:
    """The `min_speed` and a lower `max_speed` of a CDL that is `model` or a part of it.

    Only Sionna 2's CDL, which is a PyTorch module, accepts such a pair.
    """
    for part in model.modules() if hasattr(model, "modules") else ():
        draws_speeds = getattr(part, "_ut_velocity", False) is None
        if draws_speeds and part._max_speed < part._min_speed:
            return float(part._min_speed), float(part._max_speed)
    return None


def move_block(block: Any, device: str) -> None:
    """Finish what `.to(device)` begins. Sionna 2 would send each input back to the old device, and
    keeps some tensors where PyTorch does not see them. Other objects are left as they are."""
    if hasattr(block, "_device_str"):
        block._device_str = device
        tensors = {k: x for k, x in vars(block).items() if hasattr(x, "requires_grad")}
        vars(block).update({name: x.to(device) for name, x in tensors.items()})


def mend_gradient(linear_interpolator: Any) -> None:
    """Sionna 2 divides 0 by 0 where it has a single pilot to go by, so its gradient is NaN.

    Both ends of the line are then the same pilot, and any distance between them gives the same.
    """
    it = linear_interpolator
    it._x_1_time = it._x_1_time + (it._x_1_time == it._x_0_time)
    it._x_1_freq = it._x_1_freq + (it._x_1_freq == it._x_0_freq)
