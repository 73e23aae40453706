"""The figures of a batch of simulated blocks, for the outcomes of all link models."""

from typing import Any

import numpy as np

from .. import backend
from ..backend.protocol import Tensor
from ..common.checks import Array
from ..theory.intervals import Estimate, estimate, weighted_interval


def throughput(outcome: Any, success: Tensor) -> Estimate:
    rate = on_host(outcome.allocation.secrecy_rate)
    return estimate(rate * on_host(success), rate.max())


def loss(success: Tensor) -> Estimate:
    """`success` is 0 in a silent block."""
    return estimate(1 - on_host(success), 1.0)


def mean_leakage(outcome: Any, weight: Tensor | None = None) -> Estimate | None:
    sent, leakage = on_host(outcome.allocation.transmit) > 0, on_host(outcome.leakage)
    if weight is None or not sent.any():
        return estimate(leakage[sent], 1.0) if sent.any() else None
    weighted = (leakage * on_host(weight))[sent]
    sums = len(weighted), float(weighted.sum()), float(weighted @ weighted)
    return Estimate(float(weighted.mean()), *weighted_interval(*sums))


def describe(outcome: Any) -> str:
    """An outcome in a few lines. In a graph its tensors have no values to sum up."""
    name, fields = type(outcome).__name__, outcome._asdict()
    try:
        sent = on_host(fields.get("outcome", outcome).allocation.transmit)
        return (
            f"{name} of {sent.size} blocks, of which Alice sent {np.count_nonzero(sent)}\n"
            f"  throughput    {outcome.throughput} secret bits per channel use, over all blocks\n"
            f"  loss          {outcome.loss} of all blocks: held back or not decoded\n"
            f"  mean_leakage  {outcome.mean_leakage} over the transmitted blocks\n"
            f"  per block     {', '.join(fields)}"
        )
    except Exception:  # each framework has its own error for a tensor without values
        return f"{name}({', '.join(f'{field}={x!r:.100}' for field, x in fields.items())})"


def on_host(tensor: Tensor) -> Array:
    """Its values in double precision."""
    return backend.load().to_numpy(tensor).astype(float)
