"""Sionna 2's UMi, UMa and RMa keep the batch size of their first topology until they are reset."""

from collections.abc import Callable
from traceback import walk_tb
from typing import Any

from sionna.phy.channel.tr38901 import SystemLevelChannel

from ..backend.protocol import Size
from ..backend.sionna_private import reset_topology


def at_any_size(draw: Callable[[Size], Any], size: Size) -> Any:
    """`draw(size)` for a user's code, which may call `set_topology` for each batch.

    The trial draw and `calibrate` choose sizes of their own, so a model that refuses one is reset.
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
