"""Bob's and Eve's fading channels."""

import warnings
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, Self, cast

import numpy as np
from sionna.phy.ofdm import ResourceGrid

from ..backend.active import xp
from ..backend.inputs import Inputs, check_batch_size
from ..backend.protocol import Size, Tensor, TensorLike
from ..calibration.calibrate import Arguments, calibrate_link
from ..calibration.result.design import CalibratedDesign
from ..channels import storage
from ..channels.arguments import SOURCES, ChannelArguments, copies
from ..channels.inspection.spoilage import warn_if_spoiled
from ..channels.sampler import Sampler
from ..channels.shapes import Channels, InformedChannels
from ..channels.sinrs import Sinrs, checked, with_blocks_first
from ..channels.sources.channels import ChannelSource, JointSource, Sampling
from ..common import checks as check
from ..common.checks import Array
from ..link import SinrLink, WiretapLink, check_link, check_same_channel
from ..transmission import Blocks, receive
from ..zones.zone import EveZone
from .base import BaseLayer, saveable, traceable
from .symbol_layer import SENT_ON


class ChannelLayer(BaseLayer):
    """A layer that draws from a user's sources, and saves them."""

    _link: WiretapLink

    @property
    def link(self) -> WiretapLink:
        """The link that was passed in."""
        return self._link

    def load_own_variables(self, store: dict[str, Array]) -> None:
        if len(store.keys()):  # format 1 kept none of a source that is no Keras layer
            super().load_own_variables(store)

    def _hold(self, given: ChannelArguments, drawn: WiretapLink) -> None:
        """Try the sources out for the link that is `drawn`, and keep them with their weights."""
        self._given, self._drawn_link = given, drawn
        self._sampler = given.sampler(drawn, self._context)
        given.warn(self._sampler)
        self._track_weights({name: getattr(given, name) for name in (*SOURCES, "estimator")})

    def _place(self, precision: str, device: object) -> None:
        super()._place(precision, device)
        self._sampler = self._given.sampler(self._drawn_link, self._context)

    def _store(self, name: str, value: Any) -> object:
        store = storage.describe if name in storage.OBJECTS else super()._store
        return store(name, value)

    @classmethod
    def _restore(cls, name: str, data: Any) -> object:
        restore = storage.rebuild if name in storage.OBJECTS else super()._restore
        return restore(name, data)


@saveable
class WiretapChannel(ChannelLayer):
    """Draws the channels of a link, and sends signals through them.

    A channel is used as given, path loss included. It is constant over a block, unless there is a
    `resource_grid`. It is tried once here, and refused by name if it cannot be used.

    Args:
        link: Gives the antenna counts, the number of Eves and the default noise variances.
        bob_channel, eve_channel: Drawn independently; by default independent Rayleigh fading. Each
            is a Sionna flat channel or `ChannelModel`, a Keras layer, or a callable from the batch
            size to [B, rx, M] or [B, F, rx, M]. Several Eves are drawn from one `eve_channel`.
            An `EveZone` as `eve_channel` lets her pick her place.
        source: Draws jointly, in their place: a callable from the batch size to `(h_bob, h_eve)`,
            perhaps followed by `h_estimate` (or `None`) and `h_eve_estimate`. Or a `ChannelModel`
            whose receiver 0 is Bob and whose others are the Eves. It has max(Nb, Me) antennas, of
            which each uses the first ones.
        csi_error: The error variance σ² of Alice's estimate of entries of unit power:
            `h_estimate` = (1 − σ²)·h_bob + √(σ²(1 − σ²))·CN(0, 1).
        eve_csi_error: Gives Alice an estimate of Eve's channel too, with an error like `csi_error`.
            0 is a perfect one, and by default she has none. `csi_delay` ages both estimates.
        frequencies: The F subcarriers' offsets from the carrier in Hz, as `subcarrier_frequencies`
            gives them. Without them a `ChannelModel` is read at the carrier.
        resource_grid: Sionna's `ResourceGrid`, in place of `frequencies`. A block is one such grid,
            so `blocklength` is its `num_data_symbols`. The channel changes over its T OFDM symbols,
            and Bob estimates it from the pilots.
        csi_delay: Alice knows Bob's channel as it was that many seconds before the block, up to 1.
            It needs a `ChannelModel`, whose own speed moves it. Any `csi_error` comes on top.
        estimator: Bob's, on a grid. "ls" is Sionna's `LSChannelEstimator` with linear
            interpolation. "smoothed", the default, also averages over the subcarriers within 90 kHz
            to either side, and at least one. "perfect" knows the channel. Or any Sionna estimator.
            It is tried here on a constant channel, with a warning if it misses that.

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
        eve_channel: ChannelSource | EveZone | None = None,
        *,
        source: ChannelSource | None = None,
        csi_error: float = 0.0,
        frequencies: TensorLike | None = None,
        resource_grid: ResourceGrid | None = None,
        csi_delay: float = 0.0,
        estimator: str | Callable[..., Any] | None = None,
        eve_csi_error: float | None = None,
        _samples: tuple[Array, ...] | None = None,
        _has_sinrs: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._link = check_link(link, takes_sinrs=_has_sinrs)
        given = ChannelArguments(
            bob_channel,
            eve_channel,
            source,
            csi_error,
            frequencies,
            resource_grid,
            csi_delay,
            estimator,
            _samples,
            eve_csi_error,
        )
        self._hold(given, link)

    @classmethod
    def from_samples(
        cls,
        link: WiretapLink,
        h_bob: TensorLike,
        h_eve: TensorLike | EveZone,
        h_estimate: TensorLike | None = None,
        h_eve_estimate: TensorLike | None = None,
        **kwargs: Any,
    ) -> Self:
        """A channel of stored rows, such as measured ones, in the shapes of `InformedChannels`.

        A call picks rows at random, with replacement, so an outcome's intervals are for these rows
        and not for the channel behind them. `calibrate` uses each distinct row once; keep other
        rows apart to test its design on. `kwargs` may set `csi_error`, `eve_csi_error`,
        `resource_grid`, `estimator` or `precision`. On a grid, `h_estimate` is by default
        `h_bob[:, 0]`. An `EveZone` may stand for `h_eve`.
        """
        if isinstance(h_eve, EveZone):
            kwargs = {**kwargs, "eve_channel": h_eve}
        channel = cls(link, _samples=copies(h_bob, h_eve, h_estimate, h_eve_estimate), **kwargs)
        warn_if_spoiled(cast(Blocks[Array], channel._sampler.samples), channel._sampler.zone)
        return channel

    @classmethod
    def from_sinrs(
        cls, link: WiretapLink, sinrs: Sinrs | Callable[..., Sinrs], **kwargs: Any
    ) -> Self:
        """A channel for any system, from the SINRs that it gives Bob and Eve.

        `link` comes from `WiretapLink.for_sinrs`. `sinrs` is a `Sinrs` of stored rows, which are
        used as by `from_samples`, or a function from the batch size to one, in NumPy or the
        framework. Such a function carries no gradient, and cannot run under XLA. `draw` gives
        `Sinrs` too, in which 1e30 stands for infinity. `kwargs` may set `precision` or `device`.
        """
        if not isinstance(link, SinrLink):
            raise check.InputError(f"link must come from WiretapLink.for_sinrs, got {link!r:.80}")
        for name in sorted(kwargs.keys() & {field.name for field in fields(ChannelArguments)}):
            raise check.InputError(f"from_sinrs takes no {name}: the SINRs have to include it")
        if callable(sinrs):
            return cls(link, source=sinrs, _has_sinrs=True, **kwargs)
        stored = cast(tuple[Array, ...], tuple(with_blocks_first(checked(sinrs), link.blocklength)))
        return cls(link, _samples=stored, _has_sinrs=True, **kwargs)

    @property
    def estimator(self) -> Any:
        """Bob's channel estimator, a Sionna block from `(y, no)` to `(h_hat, err_var)`, if any."""
        return getattr(self._sampler.grid and self._sampler.grid.estimator, "block", None)

    def call(self, batch_size: Size) -> tuple[Tensor, Tensor]:
        return cast(tuple[Tensor, Tensor], self.draw(batch_size)[:2])

    def draw(self, batch_size: Size) -> Channels | InformedChannels | Sinrs:
        """Both channels and Alice's estimate of Bob's, as `Channels` with B = `batch_size`.

        If she has an estimate of Eve's channel too, they are `InformedChannels`, with four fields.
        An Eve in a zone is at a random place here, since no design is known that she could attack.
        """
        return self._sampler.for_users(check_batch_size(batch_size))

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

        `x` may also be the grid [B, 1, M, T, fft_size] of `OFDMANPrecoder`. Its F used subcarriers
        then arrive as our receivers take them with the same channels: y_bob is [B, T, F, 1, Nb] for
        `h_bob` [B, T, F, Nb, M], [B, F, T, Nb] for [B, F, Nb, M], and [B, T·F, Nb] for [B, Nb, M].
        """
        link, bob, eve = check_link(self._link), self._inputs(), self._inputs()
        beams, x, h_bob = SENT_ON.get(x), bob.complex("x", x), bob.complex("h_bob", h_bob)
        if self._is_grid(x, h_bob, is_known=beams is not None):
            x = self._from_grid(x, len(h_bob.shape))
        x, h_bob = bob.aligned(x=(x, ("n", "M")), h_bob=(h_bob, ("Nb", "M")))
        no_bob = bob.per_block("no_bob", link.no_bob if no_bob is None else no_bob)
        h_eve = eve.complex("h_eve", h_eve)
        has_eves_axis = link.num_eves > 1 and len(h_eve.shape) == len(x.shape) + 1
        heard, h_eve = eve.aligned(
            x=(x[:, None] if has_eves_axis else x, ("n", "M")), h_eve=(h_eve, ("Me", "M"))
        )
        no_eve = eve.per_block("no_eve", link.no_eve if no_eve is None else no_eve)
        y_bob = receive(x, h_bob, no_bob, self._context, xp)
        y_eve = receive(heard, h_eve, no_eve, self._context, xp)
        SENT_ON.put(y_bob, beams)
        SENT_ON.put(y_eve, beams)
        return y_bob, y_eve

    def _is_grid(self, x: Tensor, h_bob: Tensor, is_known: bool) -> bool:
        """Whether `x` is [B, 1, M, T, fft_size]. With fft_size = M its shape cannot tell."""
        antennas = self._link.num_tx_ant
        if len(x.shape) != 5 or tuple(x.shape[1:3]) != (1, antennas) or len(h_bob.shape) > 5:
            return False
        if is_known or x.shape[4] != antennas or len(h_bob.shape) == 4:
            return True
        warnings.warn(
            f"x of shape {list(x.shape)} is read as [..., n, M]. If it is a grid [B, 1, M, T, "
            "fft_size] with fft_size = M, transpose it to [B, T, F, 1, M] first",
            stacklevel=1,
        )
        return False

    def _from_grid(self, x: Tensor, num_axes: int) -> Tensor:
        """The used subcarriers of a grid as [..., n, M], for channels of `num_axes` axes."""
        x, grid = xp.transpose(x[:, 0], (0, 2, 3, 1)), self._given.resource_grid
        if grid is not None:
            if tuple(x.shape[1:3]) != (size := (grid.num_ofdm_symbols, grid.fft_size)):
                raise check.InputError(
                    f"x must have the [num_ofdm_symbols, fft_size] = {list(size)} of "
                    f"resource_grid, got {list(x.shape[1:3])}"
                )
            x = xp.permute(x, np.asarray(grid.effective_subcarrier_ind), 2)
        if num_axes > 3:
            return x[..., None, :] if num_axes == 5 else xp.transpose(x, (0, 2, 1, 3))
        return xp.reshape(x, (xp.shape(x)[0], x.shape[1] * x.shape[2], x.shape[3]))

    def _inputs(self) -> Inputs:
        link = self._link
        return Inputs(self._context, M=link.num_tx_ant, Nb=link.num_bob_ant, Me=link.num_eve_ant)

    def _sampler_for(self, link: WiretapLink) -> Sampler:
        """The draws for another layer or for `calibrate`, whose `link` has to fit."""
        check_same_channel(self._link, link)
        sampler = self._sampler if link == self._link else self._given.sampler(link, self._context)
        for message in sampler.cautions:
            if message not in self._sampler.cautions:  # which is for another link's noise or limit
                warnings.warn(message, stacklevel=3)
        if isinstance(link, SinrLink):
            return sampler
        # A subclass has the last word.
        if type(self).propagate is not WiretapChannel.propagate:
            sampler = replace(sampler, propagate=self.propagate)
        as_drawn = Sampling(grid=sampler.grid)
        if type(self).call is not WiretapChannel.call:
            if sampler.source.has_estimate or sampler.source.has_eve_estimate or sampler.csi_delay:
                raise check.InputError(
                    f"{type(self).__name__} must override draw and not call, or Alice's estimate "
                    "would be lost"
                )
            return replace(sampler, source=JointSource(link, self, as_drawn, self._context))
        if type(self).draw is not WiretapChannel.draw:
            source = JointSource(link, self.draw, as_drawn, self._context)
            return replace(sampler, source=source, csi_error=0.0, eve_csi_error=None)
        return sampler

    def _calibrate(self, link: WiretapLink, arguments: Arguments) -> CalibratedDesign:
        return calibrate_link(link, self._sampler_for(link), arguments)

    def _arguments(self) -> dict[str, object]:
        kind = {"_has_sinrs": True} if isinstance(self._link, SinrLink) else {}
        return {"link": self._link, **vars(self._given), **kind}
