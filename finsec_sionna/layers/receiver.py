"""The base of Bob's and Eve's receivers: unbiased MMSE estimators that know the precoder."""

import warnings
from collections.abc import Callable

from ..backend.active import xp
from ..backend.inputs import Inputs, shared_behind_blocks
from ..backend.protocol import Tensor, TensorLike
from ..theory.eve import with_signal_share
from ..transmission import Matched, Precoding, equalize, fused_with_solver, sinrs_at
from .base import traceable
from .symbol_layer import NUM_STREAMS, SENT_ON, WithSignalShare


class Receiver(WithSignalShare):
    _ANTENNAS: str  # the name of their axis

    def call(
        self,
        y: TensorLike,
        h: TensorLike,
        h_bob: TensorLike,
        power_fraction: TensorLike,
        no: TensorLike,
        h_eve_estimate: TensorLike | None = None,
    ) -> tuple[Tensor, Tensor]:
        self._check_beams_of(y)
        inputs, h_bob = Inputs(self._context), self._bobs_channel(h_bob)
        h, eves = inputs.complex("h", h), self._eves_estimate(h_bob, h_eve_estimate)
        h_bob, h, y = inputs.aligned(
            h_bob=(shared_behind_blocks(h_bob, len(h.shape)), ("Nb", "M")),
            h=(h, (self._ANTENNAS, "M")),
            y=(inputs.complex("y", y), ("n", self._ANTENNAS)),
        )
        self._check_antennas(h.shape[-2])
        beams = self._beams(h_bob, eves, power_fraction)

        def run(
            y: Tensor, h: Tensor, beams: Precoding, phi: Tensor, no: Tensor
        ) -> tuple[Tensor, Tensor]:
            x_hat, no_eff = equalize(y, h, beams, phi, no, self._signal_share, xp)
            return _of_streams(x_hat), _of_streams(no_eff)

        levels = _levels(inputs, power_fraction, no)
        return fused_with_solver(run, h, beams, xp)(y, h, beams, *levels)

    @traceable
    def sinr(
        self,
        h: TensorLike,
        h_bob: TensorLike,
        power_fraction: TensorLike,
        no: TensorLike,
        h_eve_estimate: TensorLike | None = None,
    ) -> Tensor:
        """The SINR of each block, [B], without any symbols. It is 1/`no_eff`.

        With several streams it gives the modes, [B, S], highest first: the SINRs of a receiver that
        decodes all streams jointly. Their capacities add up to more than those of 1/`no_eff`.
        On a resource grid this is an ideal receiver, which knows `h` and the noise on each element.
        """
        inputs, h_bob = Inputs(self._context), self._bobs_channel(h_bob)
        h, eves = inputs.complex("h", h), self._eves_estimate(h_bob, h_eve_estimate)
        h_bob, h = inputs.aligned(
            h_bob=(shared_behind_blocks(h_bob, len(h.shape)), ("Nb", "M")),
            h=(h, (self._ANTENNAS, "M")),
        )
        self._check_antennas(h.shape[-2])
        beams = self._beams(h_bob, eves, power_fraction)
        solve = self._solver(h, no)

        def run(h: Tensor, beams: Precoding, phi: Tensor, no: Tensor) -> Tensor:
            sinrs = _of_streams(solve(h, beams, phi, no, xp))
            return with_signal_share(sinrs, self._signal_share)

        sinr = fused_with_solver(run, h, beams, xp)(h, beams, *_levels(inputs, power_fraction, no))
        NUM_STREAMS.put(sinr, beams.num_streams if beams.num_streams > 1 else None)
        return sinr

    def _check_beams_of(self, y: object) -> None:
        """Warn if `y` was sent on matched beams, and this receiver expects other matched ones."""
        sent, mine = SENT_ON.get(y), self._beamformer
        if not (isinstance(sent, Matched) and isinstance(mine, Matched)):
            return
        if sent != mine and max(sent.num_streams, mine.num_streams) > 1:
            warnings.warn(
                f"y was sent on the beams {sent}, but {type(self).__name__} expects {mine}, so "
                "x_hat is wrong; give it the same beamformer as the precoder",
                stacklevel=1,
            )

    def _check_antennas(self, count: int) -> None:
        """Warn if the design covers fewer antennas. Bob's count is checked against `h_bob`."""

    def _solver(self, h: Tensor, no: object) -> Callable[..., Tensor]:
        """The function that finds the SINRs at `h`, for the noise variance as the user gave it."""
        return sinrs_at


def _levels(inputs: Inputs, power_fraction: TensorLike, no: TensorLike) -> tuple[Tensor, Tensor]:
    return inputs.per_block("power_fraction", power_fraction, 1), inputs.per_block("no", no)


def _of_streams(x: Tensor) -> Tensor:
    """A single stream has no axis."""
    return x[..., 0] if x.shape[-1] == 1 else x
