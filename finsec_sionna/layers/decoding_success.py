"""The finite-blocklength decoding model."""

import math
from typing import Any

from ..link import check_field
from ..theory.decoding import margin, moments
from .base import Block, Inputs, Tensor, saveable, xp


@saveable
class DecodingSuccess(Block):
    """The probability 1 − Q((C − rate)/√(V/n)) that a good code of n symbols is decoded.

    Args:
        blocklength: n, in complex symbols.

    Call arguments:
        sinr: The linear SINR, [B].
        rate: Bits per complex channel use, a number or [B].

    Returns:
        The probability, [B]. Small values keep their relative accuracy.
    """

    def __init__(self, blocklength: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._blocklength = check_field("blocklength", blocklength)

    def call(self, sinr: Any, rate: Any) -> Tensor:
        return self._tail(sinr, rate, 1)

    def error(self, sinr: Any, rate: Any) -> Tensor:
        """The error probability, accurate also where 1 − success would round to 0."""
        return self._tail(sinr, rate, -1)

    def _tail(self, sinr: Any, rate: Any, sign: int) -> Tensor:
        inputs = Inputs(self._context)
        sinr, rate = inputs.per_block("sinr", sinr, finite=False), inputs.per_block("rate", rate)
        # C − rate cancels and is then multiplied by up to 1000, which single precision cannot bear.
        return xp.cast(success(xp.double(sinr), self._blocklength, xp.double(rate), sign), sinr)

    def _arguments(self) -> dict[str, Any]:
        return {"blocklength": self._blocklength}


def success(sinr: Tensor, blocklength: int, rate: Tensor, sign: int = 1) -> Tensor:
    """Φ(sign·z), unchecked. An infinite SINR counts as 1e30, which keeps the gradient finite."""
    z = margin(*moments(xp.clip(sinr, 0.0, 1e30), xp=xp), blocklength, rate, xp)
    return normal_cdf(sign * z)


def normal_cdf(z: Tensor) -> Tensor:
    """Φ(z). Beyond ±40 it is 0 or 1 in any precision, and z² could overflow in the gradient."""
    return xp.erfc(xp.clip(z, -40.0, 40.0) * -math.sqrt(0.5)) / 2
