"""The finite-blocklength decoding model."""

from typing import Any, cast

from ..backend.active import xp
from ..backend.inputs import Inputs
from ..backend.protocol import Tensor, TensorLike
from ..common import checks as check
from ..link import check_field, check_spread
from ..theory.decoding import codeword_moments, margin, normal_cdf, spread_unbounded
from .base import BaseLayer, saveable, traceable


@saveable
class DecodingSuccess(BaseLayer):
    """The probability 1 − Q((C − rate)/√(V/n)) that a good code of n symbols is decoded.

    Args:
        blocklength: n, in complex symbols.

    Call arguments:
        sinr: The linear SINR, [B], with any number of batch axes.
        rate: Bits per complex channel use, a number or [B].
        axis: An axis of `sinr` over which one codeword is spread evenly, such as the subcarriers.
            C and V are then the means along it, and its length has to divide n.

    Returns:
        The probability, [B]. Small values keep their relative accuracy.

    >>> decodes = DecodingSuccess(200)
    >>> round(float(decodes(3.0, 1.9)), 3), round(float(decodes([1.0, 7.0], 1.9, axis=0)), 3)
    (0.844, 0.854)
    """

    def __init__(self, blocklength: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._blocklength = cast(int, check_field("blocklength", blocklength))

    def call(self, sinr: TensorLike, rate: TensorLike, axis: int | None = None) -> Tensor:
        return self._tail(sinr, rate, axis, 1)

    @traceable
    def error(self, sinr: TensorLike, rate: TensorLike, axis: int | None = None) -> Tensor:
        """The error probability, accurate also where 1 − success would round to 0."""
        return self._tail(sinr, rate, axis, -1)

    def _tail(self, sinr: TensorLike, rate: TensorLike, axis: int | None, sign: int) -> Tensor:
        inputs = Inputs(self._context)
        sinr, rate = inputs.real("sinr", sinr, finite=False), inputs.real("rate", rate)
        # C − rate cancels and is then multiplied by up to 1000, which single precision cannot bear.
        spread = xp.double(sinr)[..., None] if axis is None else self._last(xp.double(sinr), axis)
        mean, variance = codeword_moments(spread_unbounded(spread, xp), xp=xp)
        if len(mean.shape):
            inputs.batch = xp.shape(mean)
            rate = inputs.per_block("rate", rate)
        z = margin(mean, variance, self._blocklength, xp.double(rate), xp)
        return xp.cast(normal_cdf(sign * z, xp), sinr)

    def _last(self, sinr: Tensor, axis: int) -> Tensor:
        rank = len(sinr.shape)
        if type(axis) is not int or not -rank <= axis < rank:
            axis = check.integer(
                f"axis, for sinr of shape {list(sinr.shape)},", axis, -rank, rank - 1
            )
        axis %= rank
        if sinr.shape[axis] is None:
            raise check.InputError(f"axis {axis} of sinr must have a known length, got None")
        check_spread(self._blocklength, sinr.shape[axis])
        return xp.transpose(sinr, [*(i for i in range(rank) if i != axis), axis])

    def _arguments(self) -> dict[str, object]:
        return {"blocklength": self._blocklength}
