"""A user's SINRs: their checks, and their form as `SinrBlocks`."""

from typing import Any, NamedTuple

import numpy as np

from ..backend import host_copy
from ..backend.protocol import Tensor, TensorLike
from ..common import checks as check
from ..common.checks import Array, InputError
from ..theory.decoding import MAX_SINR, effective_sinr
from ..transmission import MIN_NO_BOB, SinrBlocks

_ENTRIES_AT_A_TIME = 2**18


class Sinrs(NamedTuple):
    """The linear SINRs of B independent blocks, as arrays or tensors, for `from_sinrs`.

    Only Gaussian noise that Eve does not know may count against her. Another user's codeword is
    not that, since she may decode and remove it: leave it out of her SINR, and keep it in Bob's.

    Attributes:
        bob: Bob's SINR, [B], or [B, F] for a codeword that is spread evenly over F subcarriers.
        eve: Eve's SINR, in the same shape; for K = `num_eves`, [B, K] or [B, K, F]. `inf` leaks.
        expected_bob: What Alice expects of Bob's SINR before she sends, [B]. By default she knows
            it, or on subcarriers the one SINR that would give the same capacity.
        expected_eve: What she expects of the strongest Eve's, [B]. By default she knows only its
            law. Neither has to be a mean: calibration learns how the true SINRs go with them.

    >>> Sinrs(bob=[20.0, 5.0], eve=[0.3, 1.2]).expected_eve is None
    True
    """

    bob: TensorLike
    eve: TensorLike
    expected_bob: TensorLike | None = None
    expected_eve: TensorLike | None = None


def checked(given: Any) -> Sinrs:
    """Copies of the arrays in `given`, whose values are sound."""
    if not isinstance(given, tuple) or not 2 <= len(given) <= len(Sinrs._fields):
        raise InputError(
            f"sinrs must be a Sinrs, or a function from the batch size to one, got {given!r:.80}"
        )
    values = {
        name: check_values(f"sinrs.{name}", x)
        for name, x in zip(Sinrs._fields, given, strict=False)
        if x is not None or "expected" not in name
    }
    return Sinrs(**values)


def check_values(name: str, given: Any) -> Array:
    """SINRs of any shape, in single or double precision. Only Eve's may be infinite."""
    values = host_copy(given, name)
    if values.dtype.kind == "c":
        raise InputError(
            f"{name} must hold real SINRs, got dtype {values.dtype}; an SINR is a ratio of powers, "
            "so take abs(h) ** 2 of a channel"
        )
    if values.dtype.kind != "f" or values.itemsize > 8:
        values = check.real_array(name, values)
    values = values.astype(np.promote_types(values.dtype, np.float32), copy=False)
    rules = [
        (np.isnan(values), "must not be NaN", ""),
        (values < 0, "must be at least 0", "; are they in dB? Pass 10 ** (sinr_db / 10)"),
        (np.isinf(values) & name.endswith("bob"), "must be finite", ""),
    ]
    for is_bad, rule, hint in rules:
        if is_bad.any():
            row = np.argwhere(np.atleast_1d(is_bad))[0, 0]
            raise InputError(f"{name} {rule}, got {values[is_bad][0]:g} in row {row}{hint}")
    return values


def with_blocks_first(sinrs: Sinrs, blocklength: int) -> Sinrs:
    """Stored SINRs in which a MATLAB row [1, B] has become [B]. A table [F, B] is refused.

    Either shows by a last axis that is the longer one, and that no codeword could be spread over.
    """
    shape = list(np.shape(sinrs.bob))
    if len(shape) != 2 or shape[0] >= shape[1] or blocklength % shape[1] == 0:
        return sinrs
    if shape[0] == 1:
        return sinrs._replace(bob=np.ravel(sinrs.bob))
    raise InputError(
        "sinrs.bob must have shape [B] or [B, F], with a row for each block and an F that divides "
        f"blocklength = {blocklength}, got {shape}; if the blocks are its columns, transpose it"
    )


def as_blocks(sinrs: Sinrs, num_eves: int) -> SinrBlocks[Array]:
    """The `checked` SINRs with every axis in place, after a check of their shapes."""
    bob, eve = np.asarray(sinrs.bob), np.asarray(sinrs.eve)
    if bob.ndim not in (1, 2) or not bob.size:
        raise InputError(f"sinrs.bob must have shape [B] or [B, F], got {list(bob.shape)}")
    rows, *subcarriers = bob.shape
    wanted = [rows, *[num_eves] * (num_eves > 1 or eve.ndim > bob.ndim), *subcarriers]
    rule = "that of sinrs.bob"
    if len(wanted) > bob.ndim:
        rule += f" with an axis for the Eves, of whom for_sinrs was given num_eves = {num_eves}"
    _check_shape("eve", eve, wanted, rule)
    for name, whose in (("expected_bob", "Bob's"), ("expected_eve", "the strongest Eve's")):
        if (values := getattr(sinrs, name)) is not None:
            _check_shape(name, values, [rows], f"one SINR for each block, {whose}")
    bob = np.minimum(bob, 1 / MIN_NO_BOB).reshape(rows, -1)
    eves = np.minimum(eve, MAX_SINR).reshape(rows, num_eves, -1)
    if (expected_bob := sinrs.expected_bob) is None:
        parts = np.array_split(bob, min(1 + bob.size // _ENTRIES_AT_A_TIME, rows))
        expected_bob = np.concatenate([effective_sinr(part.astype(float)) for part in parts])
    expected_eve = 1.0 if sinrs.expected_eve is None else sinrs.expected_eve
    return SinrBlocks(bob, eves, expectations(np.ravel(expected_bob), np.ravel(expected_eve)))


def expectations(expected_bob: Array, expected_eve: Array) -> Array:
    """Both expected SINRs as [..., 2]. If Alice knows that a block will leak, Bob's becomes 0."""
    expected_bob, expected_eve = expected_bob.astype(float), expected_eve.astype(float)
    is_hopeless = expected_eve >= MAX_SINR
    bob = np.minimum(expected_bob, 1 / MIN_NO_BOB) * ~is_hopeless
    return np.stack(np.broadcast_arrays(bob, np.where(is_hopeless, 1, expected_eve)), -1)


def to_sinrs(blocks: SinrBlocks[Tensor], is_wideband: bool, knows_eve: bool) -> Sinrs:
    """The public shapes."""
    bob, eves = (x if is_wideband else x[..., 0] for x in (blocks.bob, blocks.eves))
    eve = eves[:, 0] if eves.shape[1] == 1 else eves
    return Sinrs(bob, eve, blocks.expected[:, 0], blocks.expected[:, 1] if knows_eve else None)


def _check_shape(name: str, values: Array, wanted: list[int], meaning: str) -> None:
    """Axes of length 1 do not count, since MATLAB gives every vector a second axis."""
    found, needed = ([n for n in shape if n != 1] for shape in (values.shape, wanted))
    if found != needed:
        raise InputError(
            f"sinrs.{name} must have shape {wanted}, which is {meaning}, got {list(values.shape)}"
            + "; transpose it" * (sorted(found) == sorted(needed))
        )
