"""What the two link models share: a link, a scheme and a channel."""

from typing import Any, Self

import keras

from .. import _checks as check
from ..link import SCHEMES, WiretapLink, check_link
from .base import Block, Inputs, Tensor
from .channel import WiretapChannel, link_inputs


class LinkModel(Block):
    def __init__(
        self, link: WiretapLink, scheme: str, channel: WiretapChannel | None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self._link, self._scheme = check_link(link), check.choice("scheme", scheme, SCHEMES)
        if channel is None:
            channel = WiretapChannel(link, precision=self.precision)
        if not isinstance(channel, WiretapChannel):
            raise check.InputError(f"channel must be a WiretapChannel, got {channel!r}")
        for name in ("num_tx_ant", "num_eve_ant"):
            if getattr(channel.link, name) != getattr(link, name):
                raise check.InputError(
                    f"{name} of channel must be the link's, {getattr(link, name)}, "
                    f"got {getattr(channel.link, name)}"
                )
        self._channel = channel

    def _draw(self, batch_size: Any) -> tuple[Inputs, Tensor, Tensor]:
        """Both channels in this layer's precision, and a checker that knows their batch size."""
        h_bob, h_eve = map(self._context.complex, self._channel(batch_size))
        size = h_bob.shape[0]
        inputs = link_inputs(self._context, self._link, **({} if size is None else {"B": size}))
        return inputs, h_bob, h_eve

    def _arguments(self) -> dict[str, Any]:
        channel = keras.saving.serialize_keras_object(self._channel)
        return {"link": self._link, "scheme": self._scheme, "channel": channel}

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Self:
        arguments["channel"] = keras.saving.deserialize_keras_object(arguments["channel"])
        return cls(**arguments)
