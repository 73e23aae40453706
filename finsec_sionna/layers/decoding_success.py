"""The finite-blocklength decoding model."""

import warnings
from typing import Any, cast

from sionna.phy.ofdm import ResourceGrid

from ..backend.active import xp
from ..backend.inputs import Inputs
from ..backend.protocol import Tensor, TensorLike
from ..common import checks as check
from ..link import check_field, check_num_streams, check_spread
from ..theory.decoding import codeword_moments, margin, normal_cdf, spread_unbounded
from .base import saveable, traceable
from .grid_layer import GridLayer, HeldGrid
from .symbol_layer import NUM_STREAMS


@saveable
class DecodingSuccess(GridLayer):
    """The probability 1 − Q((C − rate)/√(V/n)) that a good code of n symbols is decoded.

    Args:
        blocklength: n, in complex channel uses.
        num_streams: S. With several, the last axis of `sinr` holds their modes, as a receiver's
            `sinr` gives them. One codeword covers them all, and `rate` is the sum over them.
        resource_grid: With a grid, `sinr` is [B, T, F] or [B, T, F, S], and one codeword covers
            the grid's data elements. Leave `axis` out then.

    Call arguments:
        sinr: The linear SINR, [B], with any number of batch axes.
        rate: Bits per complex channel use, a number or [B].
        axis: An axis of `sinr` over which one codeword is spread evenly, such as the subcarriers.
            C and V are then the means along it, and its length has to divide n.
        transmit: Optional, [B], such as `allocation.transmit`. The result is 0 where it is false.
            Without it a silent block, whose SINR and rate are 0, gives 0.5.

    Returns:
        The probability, [B]. Small values keep their relative accuracy. Several Eves keep their
        axis, [B, K]; the leakage of a block is the maximum over it.

    >>> decodes = DecodingSuccess(200)
    >>> round(float(decodes(3.0, 1.9)), 3), round(float(decodes([1.0, 7.0], 1.9, axis=0)), 3)
    (0.844, 0.854)
    """

    def __init__(
        self,
        blocklength: int,
        *,
        num_streams: int = 1,
        resource_grid: ResourceGrid | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._blocklength = cast(int, check_field("blocklength", blocklength))
        self._num_streams = check_num_streams(num_streams)
        self._grid = None if resource_grid is None else HeldGrid(resource_grid)
        if self._grid:
            self._grid.check_blocklength(self._blocklength)
            if (theirs := int(self._grid.value.num_streams_per_tx)) != self._num_streams:
                raise check.InputError(
                    f"num_streams must be the {theirs} of resource_grid, got {num_streams}"
                )

    def call(
        self,
        sinr: TensorLike,
        rate: TensorLike,
        axis: int | None = None,
        transmit: TensorLike | None = None,
    ) -> Tensor:
        return self._tail(sinr, rate, axis, transmit, 1)

    @traceable
    def error(
        self,
        sinr: TensorLike,
        rate: TensorLike,
        axis: int | None = None,
        transmit: TensorLike | None = None,
    ) -> Tensor:
        """The error probability, accurate also where 1 − success would round to 0.

        It too is 0 where `transmit` is false, since a block that is not sent is no error.
        """
        return self._tail(sinr, rate, axis, transmit, -1)

    def _tail(
        self,
        sinr: TensorLike,
        rate: TensorLike,
        axis: int | None,
        transmit: TensorLike | None,
        sign: int,
    ) -> Tensor:
        inputs, streams = Inputs(self._context), self._num_streams
        if (found := NUM_STREAMS.get(sinr)) and found != streams:
            warnings.warn(
                f"sinr has the modes of {found} streams, but num_streams = {streams}; for a rate "
                f"that is summed over them, use DecodingSuccess(blocklength, num_streams={found})",
                stacklevel=1,
            )
        sinr, rate = inputs.real("sinr", sinr, finite=False), inputs.real("rate", rate)
        # C − rate cancels and is then multiplied by up to 1000, which single precision cannot bear.
        spread = self._of_codewords(xp.double(sinr), axis)
        mean, variance = codeword_moments(spread_unbounded(spread, xp), xp=xp)
        if len(mean.shape):
            inputs.batch = xp.shape(mean)
            rate = inputs.per_block("rate", rate)
        z = margin(mean, variance, self._blocklength * streams, xp.double(rate) / streams, xp)
        probability = xp.cast(normal_cdf(sign * z, xp), sinr)
        if transmit is None:
            return probability
        inputs.batch = xp.shape(probability)
        return probability * inputs.per_block("transmit", transmit, 1)

    def _of_codewords(self, sinr: Tensor, axis: int | None) -> Tensor:
        """The SINRs, with all that one codeword meets along the last axis."""
        streams, shape = self._num_streams, list(sinr.shape)
        if streams > 1 and (shape[-1:] != [streams] or axis in (-1, len(shape) - 1)):
            raise check.InputError(
                f"sinr must have a last axis of num_streams = {streams}, which axis does not name, "
                f"got shape {shape} and axis = {axis}"
            )
        if self._grid:
            if axis is not None:
                raise check.InputError(f"axis must be left out with a resource_grid, got {axis}")
            sinr = self._grid.data_of("sinr", sinr, int(streams > 1))
        elif axis is None:
            return sinr if streams > 1 else sinr[..., None]
        else:
            sinr = self._last(sinr, axis)
        if streams == 1:
            return sinr
        return xp.reshape(sinr, (*xp.shape(sinr)[:-2], sinr.shape[-2] * sinr.shape[-1]))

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
        grid = {"resource_grid": self._grid.value} if self._grid else {}
        return {"blocklength": self._blocklength, "num_streams": self._num_streams, **grid}
