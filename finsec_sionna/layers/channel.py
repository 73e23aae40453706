"""Bob's and Eve's fading channels."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..backend.active import xp
from ..backend.inputs import Inputs, check_batch_size
from ..backend.protocol import Size, Tensor, TensorLike
from ..channels import storage
from ..channels.sampler import Sampler, Samples
from ..channels.shapes import Channels, to_blocks, to_channels
from ..channels.sources import ChannelSource, IndependentSource, JointSource, Source
from ..channels.spoilage import warn_if_spoiled
from ..common import checks as check
from ..common.checks import Array
from ..link import CHANNEL_SIZES, WiretapLink, check_link
from ..transmission import receive
from .base import BaseLayer, saveable, traceable

_SOURCES = ("bob_channel", "eve_channel", "source")


@dataclass(frozen=True)
class _Given:
    """The constructor's arguments, in a plain object that Keras leaves alone."""

    bob_channel: ChannelSource | None
    eve_channel: ChannelSource | None
    source: ChannelSource | None
    csi_error: float
    frequencies: Array | None
    _samples: tuple[Array, ...] | None


@saveable
class WiretapChannel(BaseLayer):
    """Draws the channels of a link, and sends signals through them.

    A channel is used as given, path loss included, and is constant over a block. It is tried once
    here, and refused by name if it cannot be used.

    Args:
        link: Gives the antenna counts, the number of Eves and the default noise variances.
        bob_channel, eve_channel: Drawn independently; by default independent Rayleigh fading. Each
            is a Sionna flat channel or `ChannelModel`, a Keras layer, or a callable from the batch
            size to [B, rx, M] or [B, F, rx, M]. Several Eves are drawn from one `eve_channel`.
        source: Draws jointly, in their place: a callable from the batch size to `(h_bob, h_eve)` or
            `(h_bob, h_eve, h_estimate)`, or a `ChannelModel` whose receiver 0 is Bob and whose
            others are the Eves. It has max(Nb, Me) antennas, of which each uses the first ones.
        csi_error: The error variance σ² of Alice's estimate of entries of unit power:
            `h_estimate` = (1 − σ²)·h_bob + √(σ²(1 − σ²))·CN(0, 1).
        frequencies: The F subcarriers' offsets from the carrier in Hz, as `subcarrier_frequencies`
            gives them. Without them a `ChannelModel` is read at the carrier.

    Call arguments:
        batch_size: The number of fading blocks B.

    Returns:
        `h_bob` [B, Nb, M] and `h_eve` [B, Me, M], with the further axes of `Channels`.

    >>> link = WiretapLink(num_tx_ant=4, num_eve_ant=2, num_eves=3, snr_bob_db=10, snr_eve_db=0,
    ...                    blocklength=200, max_leakage=0.01)
    >>> [tuple(h.shape) for h in WiretapChannel(link, csi_error=0.05).draw(10)]
    [(10, 1, 4), (10, 3, 2, 4), (10, 1, 4)]
    """

    def __init__(
        self,
        link: WiretapLink,
        bob_channel: ChannelSource | None = None,
        eve_channel: ChannelSource | None = None,
        *,
        source: ChannelSource | None = None,
        csi_error: float = 0.0,
        frequencies: TensorLike | None = None,
        _samples: tuple[Array, ...] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._link = check_link(link)
        if source is not None and not (bob_channel is None and eve_channel is None):
            raise check.InputError("give source, or bob_channel and eve_channel, not both")
        csi_error = check.real("csi_error", csi_error, 0, 1)
        frequencies = None if frequencies is None else _check_frequencies(frequencies)
        self._given = _Given(bob_channel, eve_channel, source, csi_error, frequencies, _samples)
        self._sampler = self._make_sampler()
        self._track_weights({name: getattr(self._given, name) for name in _SOURCES})

    @classmethod
    def from_samples(
        cls,
        link: WiretapLink,
        h_bob: TensorLike,
        h_eve: TensorLike,
        h_estimate: TensorLike | None = None,
        **kwargs: Any,
    ) -> Self:
        """A channel of stored rows, such as measured ones, in the shapes of `Channels`.

        A call picks rows at random, with replacement, so an outcome's intervals are for these rows
        and not for the channel behind them. `calibrate` uses each distinct row once; keep other
        rows apart to test its design on. `kwargs` may set `csi_error` or `precision`.
        """
        given = (h for h in (h_bob, h_eve, h_estimate) if h is not None)
        arrays = tuple(map(_on_host, given))
        channel = cls(link, _samples=arrays, **kwargs)
        warn_if_spoiled(to_blocks(link, arrays))
        return channel

    @property
    def link(self) -> WiretapLink:
        """The link that was passed in."""
        return self._link

    def call(self, batch_size: Size) -> tuple[Tensor, Tensor]:
        return self.draw(batch_size)[:2]

    def draw(self, batch_size: Size) -> Channels:
        """Both channels and Alice's estimate of Bob's, as `Channels` with B = `batch_size`."""
        wideband = self._sampler.source.num_subcarriers is not None
        return to_channels(self._sampler(check_batch_size(batch_size)), wideband)

    @traceable
    def propagate(
        self,
        x: TensorLike,
        h_bob: TensorLike,
        h_eve: TensorLike,
        no_bob: TensorLike | None = None,
        no_eve: TensorLike | None = None,
    ) -> tuple[Tensor, Tensor]:
        """y = h·x + noise at both receivers: x [B, n, M] to y_bob [B, n, Nb] and y_eve [B, n, Me].

        B is any number of batch axes, and `y_eve` keeps the axis that `h_eve` has for several Eves.
        A noise variance is a number or [B], and defaults to the link's.
        """
        link, bob, eve = self._link, self._inputs(), self._inputs()
        x, h_bob = bob.signals(x=(x, ("n", "M")), h_bob=(h_bob, ("Nb", "M")))
        no_bob = bob.per_block("no_bob", link.no_bob if no_bob is None else no_bob)
        h_eve = eve.complex("h_eve", h_eve)
        has_eves_axis = link.num_eves > 1 and len(h_eve.shape) == len(x.shape) + 1
        heard, h_eve = eve.aligned(
            x=(x[:, None] if has_eves_axis else x, ("n", "M")), h_eve=(h_eve, ("Me", "M"))
        )
        no_eve = eve.per_block("no_eve", link.no_eve if no_eve is None else no_eve)
        context = self._context
        return receive(x, h_bob, no_bob, context, xp), receive(heard, h_eve, no_eve, context, xp)

    def load_own_variables(self, store: dict[str, Array]) -> None:
        if len(store.keys()):  # format 1 kept none of a source that is no Keras layer
            super().load_own_variables(store)

    def _inputs(self) -> Inputs:
        link = self._link
        return Inputs(self._context, M=link.num_tx_ant, Nb=link.num_bob_ant, Me=link.num_eve_ant)

    def _sampler_for(self, link: WiretapLink) -> Sampler:
        """The draws for another layer or for `calibrate`, whose `link` has to fit."""
        for name in CHANNEL_SIZES:
            if getattr(self._link, name) != getattr(link, name):
                raise check.InputError(
                    f"{name} of channel must be the link's, {getattr(link, name)}, "
                    f"got {getattr(self._link, name)}"
                )
        for name in ("snr_bob_db", "snr_eve_db"):
            if getattr(self._link, name) != getattr(link, name):
                warnings.warn(
                    f"channel was made for a link with {name} = {getattr(self._link, name):g}, but "
                    f"gives only the fading, and is run at this link's {getattr(link, name):g}; "
                    "make both from the link that you mean",
                    stacklevel=3,
                )
        # A subclass has the last word.
        context, csi_error = self._context, self._given.csi_error
        if type(self).call is not WiretapChannel.call:
            if self._sampler.source.has_estimate:
                raise check.InputError(
                    f"{type(self).__name__} must override draw and not call, or Alice's estimate "
                    "would be lost"
                )
            return Sampler(JointSource(link, self, None, context), csi_error, context)
        if type(self).draw is not WiretapChannel.draw:
            return Sampler(JointSource(link, self.draw, None, context), 0.0, context)
        return self._sampler if link == self._link else self._make_sampler(link)

    def _make_sampler(self, link: WiretapLink | None = None) -> Sampler:
        link, given, context = link or self._link, self._given, self._context
        source: Source
        if given._samples is not None:
            source = Samples(link, given._samples, context)
        elif given.source is not None:
            source = JointSource(link, given.source, given.frequencies, context)
        else:
            bob, eve = given.bob_channel, given.eve_channel
            source = IndependentSource(link, bob, eve, given.frequencies, context)
        return Sampler(source, given.csi_error, context)

    def _place(self, precision: str, device: object) -> None:
        super()._place(precision, device)
        self._sampler = self._make_sampler()

    def _arguments(self) -> dict[str, object]:
        return {"link": self._link, **vars(self._given)}

    def _store(self, name: str, value: Any) -> object:
        return storage.describe(name, value) if name in _SOURCES else super()._store(name, value)

    @classmethod
    def _restore(cls, name: str, data: Any) -> object:
        return storage.rebuild(data) if name in _SOURCES else super()._restore(name, data)


def _on_host(values: Any) -> Array:
    return np.array(xp.to_numpy(values) if xp.is_tensor(values) else values)


def _check_frequencies(frequencies: TensorLike) -> Array:
    values = check.real_array("frequencies", _on_host(frequencies))
    if values.ndim != 1 or not values.size:
        raise check.InputError(f"frequencies must have shape [F], got {list(values.shape)}")
    return check.array("frequencies", values, -1e12, 1e12)
