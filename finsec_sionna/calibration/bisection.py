"""Bisection for fits, whose functions have steps and may never cross their level."""

from collections.abc import Callable

import numpy as np

from ..common.checks import Array


def bisect(
    is_past: Callable[[Array], Array | bool], low: Array, high: Array, steps: int
) -> tuple[Array, Array]:
    """The bracket around where `is_past` turns true, or the end of the range if it never turns."""
    for _ in range(steps):
        middle = (low + high) / 2
        past = is_past(middle)
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return low, high
