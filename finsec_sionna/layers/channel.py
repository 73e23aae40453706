"""Bob's and Eve's fading channels."""

from typing import Any, Self

import keras
from sionna.phy.channel import GenerateFlatFadingChannel

from ..channels.fading import Fading
from ..link import WiretapLink, check_link
from ..theory.beam import safe_sqrt
from .base import Block, Inputs, Tensor, check_batch_size, saveable, xp


@saveable
class WiretapChannel(Block):
    """Draws both channels of a link, and sends signals through them.

    Args:
        link: Gives the antenna counts and the default noise variances.
        bob_channel, eve_channel: Sionna's `GenerateFlatFadingChannel` (the default) with any
            spatial correlation, its `RayleighBlockFading`, or a callable from the batch size to
            [B, rx, M]. A design's guarantees hold for independent CN(0, 1) entries only.

    Call arguments:
        batch_size: The number of fading blocks B.

    Returns:
        `h_bob` [B, 1, M] and `h_eve` [B, Me, M].
    """

    def __init__(
        self, link: WiretapLink, bob_channel: Any = None, eve_channel: Any = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self._link = check_link(link)
        self._bob = self._fading("bob_channel", bob_channel, 1)
        self._eve = self._fading("eve_channel", eve_channel, link.num_eve_ant)
        # Keras finds the weights of a trainable channel only through an attribute.
        self._channel_layers = [
            c for c in (bob_channel, eve_channel) if isinstance(c, keras.layers.Layer)
        ]

    @property
    def link(self) -> WiretapLink:
        """The link that was passed in."""
        return self._link

    def call(self, batch_size: Any) -> tuple[Tensor, Tensor]:
        size = check_batch_size(batch_size)
        inputs = link_inputs(
            self._context, self._link, **({} if xp.is_tensor(size) else {"B": size})
        )
        return (
            inputs.complex("the output of bob_channel", self._bob(size), "B", 1, "M"),
            inputs.complex("the output of eve_channel", self._eve(size), "B", "Me", "M"),
        )

    def propagate(
        self, x: Tensor, h_bob: Tensor, h_eve: Tensor, no_bob: Any = None, no_eve: Any = None
    ) -> tuple[Tensor, Tensor]:
        """y = h·x + noise at both receivers: x [B, n, M] to y_bob [B, n, 1] and y_eve [B, n, Me].

        A noise variance is a number or [B], and defaults to the link's.
        """
        link, inputs = self._link, link_inputs(self._context, self._link)
        x = inputs.complex("x", x, "B", "n", "M")
        h_bob = inputs.complex("h_bob", h_bob, "B", 1, "M")
        h_eve = inputs.complex("h_eve", h_eve, "B", "Me", "M")
        no_bob = inputs.per_block("no_bob", link.no_bob if no_bob is None else no_bob)
        no_eve = inputs.per_block("no_eve", link.no_eve if no_eve is None else no_eve)
        return self._receive(x, h_bob, no_bob), self._receive(x, h_eve, no_eve)

    def _receive(self, x: Tensor, h: Tensor, no: Tensor) -> Tensor:
        y = xp.matmul(x, xp.transpose(h, (0, 2, 1)))
        noise = self._context.complex_normal(xp.shape(y))
        return xp.fused(lambda y, z, no: y + xp.scale(z, safe_sqrt(no)[..., None, None]))(
            y, noise, no
        )

    def _fading(self, name: str, source: Any, num_rx_ant: int) -> Fading:
        if source is None:
            options = self._context.block_options
            source = GenerateFlatFadingChannel(self._link.num_tx_ant, num_rx_ant, **options)
        return Fading(name, source, num_rx_ant, self._link.num_tx_ant)

    def _arguments(self) -> dict[str, Any]:
        sources = {"bob_channel": self._bob.describe(), "eve_channel": self._eve.describe()}
        return {"link": self._link, **sources}

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Self:
        for name in ("bob_channel", "eve_channel"):
            arguments[name] = Fading.rebuild(arguments[name])
        return cls(**arguments)


def link_inputs(context: Any, link: WiretapLink, **sizes: int) -> Inputs:
    """A checker that knows the link's antenna counts."""
    return Inputs(context, M=link.num_tx_ant, Me=link.num_eve_ant, **sizes)
