"""The figures of a batch of simulated blocks, for the outcomes of all link models."""

from typing import Any

import numpy as np

from .. import backend
from ..backend.protocol import Tensor
from ..common.checks import Array, InputError
from ..theory.intervals import Estimate, estimate, weighted_interval


def throughput(outcome: Any, success: Tensor) -> Estimate:
    sent, decoded = per_block(outcome, "success", success)
    rate = on_host(outcome.allocation.secrecy_rate)
    if rate.ndim:
        _check_shape("allocation.secrecy_rate", rate, sent)
    return estimate(rate * decoded, rate.max())


def loss(success: Tensor) -> Estimate:
    """The share of blocks that are lost, for a `success` that is 0 in a silent block."""
    return estimate(1 - on_host(success), 1.0)


def per_block(outcome: Any, name: str, probability: Tensor) -> tuple[Array, Array]:
    """Which blocks were sent, and a checked probability for each, which is 0 in the others."""
    sent, values = on_host(outcome.allocation.transmit) > 0, on_host(probability)
    _check_shape(name, values, sent)
    values = np.where(sent, values, 0.0)
    if (is_outside := (values < 0) | (values > 1)).any():
        raise InputError(f"{name} must be a probability from 0 to 1, got {values[is_outside][0]}")
    return sent, values


def _check_shape(name: str, values: Array, sent: Array) -> None:
    """Broadcasting would pair one block's rate with another's success, or average over Eves."""
    if values.shape != sent.shape:
        raise InputError(
            f"{name} must have one value for each block, in the shape {list(sent.shape)} of "
            f"allocation.transmit, got {list(values.shape)}; of several Eves, take the maximum, "
            "and for subcarriers give DecodingSuccess their axis"
        )


def mean_leakage(outcome: Any, weight: Tensor | None = None) -> Estimate | None:
    sent, leakage = per_block(outcome, "leakage", outcome.leakage)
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
    """The values of a tensor or an array, in NumPy and in double precision."""
    xp = backend.load()
    return np.array(xp.to_numpy(tensor) if xp.is_tensor(tensor) else tensor, float)
