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
