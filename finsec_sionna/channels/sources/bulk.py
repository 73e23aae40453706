"""Many draws of Sionna's CDL, on all cores, and on TensorFlow under XLA.

Only Sionna's own class is drawn in this way. XLA slows a TDL down, and a UMi keeps its topology
between calls. A user's class may draw in NumPy, which XLA would silently freeze into constants.

The random numbers differ from those of plain calls. So for a seed to repeat a run, a caller must
choose this way by the work that is asked for, and never by a clock or by what has run before.
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import cast

from sionna.phy.channel import ChannelModel
from sionna.phy.channel.tr38901 import CDL

from ...backend.active import xp
from ...backend.protocol import Context, Size
from ...common.cores import usable_cores
from ..grids.timing import Timing
from .models import Paths, num_steps, paths

# Rows times pairs of antennas times time steps in a call, so that its rays stay near a CPU's cache.
_ENTRIES = 500
_LEAST_ROWS = 25
_STEPS_ON_A_GPU = 1000  # rows times time steps
_MOST_THREADS = 8  # each holds the rays of one call

Draw = Callable[[Size], Paths]


class BulkDraws:
    """The models that one piece of work draws in bulk, each compiled once.

    Compiling fixes a model's attributes, which a user may change before the next piece of work.
    """

    def __init__(self) -> None:
        self._draws: dict[tuple[int, Timing], Draw | None] = {}

    def of(self, model: ChannelModel, timing: Timing, context: Context) -> Draw | None:
        if (id(model), timing) not in self._draws:
            self._draws[id(model), timing] = bulk_draw(model, timing, context)
        return self._draws[id(model), timing]


def bulk_draw(model: ChannelModel, timing: Timing, context: Context) -> Draw | None:
    """`paths` as a function of the batch size, or `None` if the model is not suited to this.

    Each call of the model has a seed of its own, so the result is the same on any number of cores.
    """
    if type(model) is not CDL:
        return None
    with context.seeded(0):
        gains, _ = paths(model, 1, timing, context)
    pairs, steps = math.prod(gains.shape[1:4]), num_steps(model, timing)
    rows = max(_ENTRIES // (pairs * steps), _LEAST_ROWS)
    if context.accelerated:
        rows = math.ceil(_STEPS_ON_A_GPU / steps)
    call = xp.with_own_stream(partial(paths, model, rows, timing, context))
    try:
        call(0)
    except Exception:  # a part of the user's own, such as an antenna pattern, does not compile
        return None

    def draw(size: Size) -> Paths:
        count = math.ceil(cast(int, size) / rows)
        seeds = xp.to_numpy(context.integers(2**31 - 1, [count, 2])) @ [2**31, 1]
        with ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS)) as pool:
            # A GPU needs no threads, and a new one would not inherit the user's choice of device.
            each: Callable[..., Iterator[Paths]] = map if context.accelerated else pool.map
            gains, delays = zip(*each(call, seeds.tolist()), strict=True)
        return xp.concat(gains, 0)[:size], xp.concat(delays, 0)[:size]

    return draw
