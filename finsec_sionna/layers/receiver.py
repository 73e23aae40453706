"""The base of Bob's and Eve's receivers: unbiased MMSE estimators that know the precoder."""

from collections.abc import Callable

from ..backend.active import xp
from ..backend.inputs import Inputs
from ..backend.protocol import Tensor, TensorLike
from ..theory.eve import with_signal_share
from ..transmission import Precoding, equalize, fused_with_solver, sinrs_at
from .base import traceable
from .symbol_layer import WithSignalShare


class Receiver(WithSignalShare):
    _ANTENNAS: str  # the name of their axis

    def call(
        self,
        y: TensorLike,
        h: TensorLike,
        h_bob: TensorLike,
        power_fraction: TensorLike,
        no: TensorLike,
    ) -> tuple[Tensor, Tensor]:
        inputs, h_bob = Inputs(self._context), self._bobs_channel(h_bob)
        h_bob, h, y = inputs.aligned(
            h_bob=(h_bob, ("Nb", "M")),
            h=(inputs.complex("h", h), (self._ANTENNAS, "M")),
            y=(inputs.complex("y", y), ("n", self._ANTENNAS)),
        )
        self._check_antennas(h.shape[-2])
        beams = self._beams(h_bob, power_fraction)

        def run(
            y: Tensor, h: Tensor, beams: Precoding, phi: Tensor, no: Tensor
        ) -> tuple[Tensor, Tensor]:
            x_hat, no_eff = equalize(y, h, beams, phi, no, self._signal_share, xp)
            return _of_streams(x_hat), _of_streams(no_eff)

        levels = _levels(inputs, power_fraction, no)
        return fused_with_solver(run, h, beams, xp)(y, h, beams, *levels)

    @traceable
    def sinr(
        self, h: TensorLike, h_bob: TensorLike, power_fraction: TensorLike, no: TensorLike
    ) -> Tensor:
        """The SINR of each block, [B], without any symbols. It is 1/`no_eff`.

        With several streams it gives the modes, [B, S], highest first: the SINRs of a receiver that
        decodes all streams jointly. Their capacities add up to more than those of 1/`no_eff`.
        """
        inputs, h_bob = Inputs(self._context), self._bobs_channel(h_bob)
        h_bob, h = inputs.aligned(
            h_bob=(h_bob, ("Nb", "M")), h=(inputs.complex("h", h), (self._ANTENNAS, "M"))
        )
        self._check_antennas(h.shape[-2])
        beams = self._beams(h_bob, power_fraction)
        solve = self._solver(h, no)

        def run(h: Tensor, beams: Precoding, phi: Tensor, no: Tensor) -> Tensor:
            sinrs = _of_streams(solve(h, beams, phi, no, xp))
            return with_signal_share(sinrs, self._signal_share)

        return fused_with_solver(run, h, beams, xp)(h, beams, *_levels(inputs, power_fraction, no))

    def _check_antennas(self, count: int) -> None:
        """Warn if the design does not cover that many. Bob's have to be those of `h_bob` anyway."""

    def _solver(self, h: Tensor, no: object) -> Callable[..., Tensor]:
        """What finds the SINRs at `h`, for the noise variance as the user gave it."""
        return sinrs_at


def _levels(inputs: Inputs, power_fraction: TensorLike, no: TensorLike) -> tuple[Tensor, Tensor]:
    return inputs.per_block("power_fraction", power_fraction, 1), inputs.per_block("no", no)


def _of_streams(x: Tensor) -> Tensor:
    """A single stream has no axis."""
    return x[..., 0] if x.shape[-1] == 1 else x
