"""The artificial-noise precoder."""

from ..backend.active import xp
from ..backend.inputs import Inputs, shared_behind_blocks
from ..backend.protocol import Tensor, TensorLike
from ..common import checks as check
from ..transmission import Precoding, precode
from .base import saveable
from .symbol_layer import WithSignalShare


@saveable
class ANPrecoder(WithSignalShare):
    """Beamforms to Bob and fills his null space with artificial noise, at a total power of 1.

        x = √φ·w·(√α·s + √(1 − α)·v) + √((1 − φ)/(M − 1))·(I − wwᴴ)·z

    Here w = h_bobᴴ/‖h_bob‖, and v and z are fresh CN(0, 1) noise from Sionna's generator. One
    antenna has no null space, and radiates only φ. Other beams take the place of w and of
    (I − wwᴴ)/√(M − 1). If Bob has several antennas, w is his strongest beam. For S streams, give a
    design or a beamformer that has them.

    Args:
        signal_share: α, the share of the beam's power that is signal. 1 is best.
        beamformer: A beamformer layer or your own, in place of the paper's beams.
        design: A design whose beamformer is used, in place of `beamformer`.

    Call arguments:
        x: Unit-power symbols, [B, n], or [B, n, S] for S streams, with any number of batch axes.
        h_bob: The channel that Alice precodes for, [B, Nb, M]. On a resource grid it may be
            `h_estimate` [B, F, Nb, M], for `x` [B, T, F, 1] or [B, T, F, 1, S].
        power_fraction: φ, a number or [B].
        transmit: Optional, [B]. Nothing is radiated where it is false.
        h_eve_estimate: Alice's estimate of Eve's channel, for beams that go by one. It has the axes
            of `h_bob`, with one more behind B for several Eves.

    Returns:
        The signal on the antennas, [B, n, M].

    Bob hears only the first antenna here, so the second carries nothing but noise:

    >>> sent = ANPrecoder()([[1, -1]], [[[2, 0]]], power_fraction=0.25)
    >>> [round(complex(x).real, 3) for x in sent[0, :, 0]]
    [0.5, -0.5]
    """

    def call(
        self,
        x: TensorLike,
        h_bob: TensorLike,
        power_fraction: TensorLike,
        transmit: TensorLike | None = None,
        h_eve_estimate: TensorLike | None = None,
    ) -> Tensor:
        inputs = Inputs(self._context)
        given = self._bobs_channel(h_bob)
        beams = self._beams(given, self._eves_estimate(given, h_eve_estimate), power_fraction)
        streams = beams.num_streams
        symbol_axes = ("n", streams) if streams > 1 else ("n",)
        x = inputs.complex("x", x)
        # An x of one axis more than expected may have streams that these beams lack.
        if streams > 1 or given.shape[-2] == 1 or x.shape[-1] == 1:
            given = shared_behind_blocks(given, len(x.shape) - len(symbol_axes) + 2)
        h_bob, x = inputs.aligned(h_bob=(given, ("Nb", "M")), x=(x, symbol_axes))
        if h_bob.shape[-2] > 1 and len(h_bob.shape) > len(given.shape):
            raise check.InputError(
                f"with {streams} stream(s), x and h_bob [B, Nb, M] must have the same batch axes "
                f"B, got {list(x.shape)} and {list(given.shape)}; for x [B, n, S], give a design "
                "or a beamformer with S streams"
            )
        x = x if streams > 1 else x[..., None]
        phi = inputs.per_block("power_fraction", power_fraction, 1)
        on = inputs.per_block("transmit", 1 if transmit is None else transmit, 1)
        lead = xp.shape(h_bob)[:-2]
        beams = beams.rearranged(lambda field: xp.reshape(field, (*lead, *field.shape[-2:])))
        noise = self._context.complex_normal([*inputs.batch, xp.shape(x)[-2], beams.num_inputs])
        return xp.fused(self._precode)(x, noise, beams, phi, on)

    def _precode(
        self, x: Tensor, noise: Tensor, beams: Precoding, phi: Tensor, on: Tensor
    ) -> Tensor:
        return precode(x, noise, beams, phi, on, self._signal_share, xp)
