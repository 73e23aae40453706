"""Between the public shapes of channels, which leave out unused axes, and `Blocks`."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from .. import backend
from ..backend.protocol import ArrayOps, T, Tensor
from ..common.checks import Array, InputError
from ..link import WiretapLink, bobs_receivers
from ..transmission import Blocks, Grid
from .grids.timing import Timing


class Channels(NamedTuple):
    """One draw for each of B blocks. An axis that a link has no use for is left out.

    K is there for several Eves, T for the OFDM symbols of a resource grid, and F on subcarriers.

    Attributes:
        h_bob: [B, T, F, Nb, M].
        h_eve: [B, K, T, F, Me, M].
        h_estimate: What Alice takes `h_bob` to be, [B, F, Nb, M]; `h_bob` itself if she knows it.

    >>> import finsec_sionna as fs
    >>> from finsec_sionna import layers
    >>> link = fs.WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=200,
    ...                       max_leakage=0.01)
    >>> tuple(layers.WiretapChannel(link).draw(10).h_estimate.shape)
    (10, 1, 4)
    """

    h_bob: Tensor
    h_eve: Tensor
    h_estimate: Tensor


class InformedChannels(NamedTuple):
    """`Channels`, where Alice has an estimate of Eve's channel too.

    Attributes:
        h_bob, h_eve, h_estimate: As in `Channels`.
        h_eve_estimate: What Alice takes `h_eve` to be, [B, K, F, Me, M].

    >>> import finsec_sionna as fs
    >>> from finsec_sionna import layers
    >>> link = fs.WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=200,
    ...                       max_leakage=0.01)
    >>> tuple(layers.WiretapChannel(link, eve_csi_error=0.1).draw(10).h_eve_estimate.shape)
    (10, 1, 4)
    """

    h_bob: Tensor
    h_eve: Tensor
    h_estimate: Tensor
    h_eve_estimate: Tensor


def to_blocks(
    link: WiretapLink, channels: Sequence[T | None], origin: str = "", grid: Grid | None = None
) -> Blocks[T]:
    """Check the first two or more fields of `InformedChannels`, and put every axis in place.

    `origin` goes behind a name in a message. On a `grid`, constant channels may leave T out.
    """
    h_bob, h_eve = cast(Sequence[T], channels[:2])
    h_estimate, h_eve_estimate = (*channels, None, None)[2:4]
    size, within = list(h_bob.shape[:1]), list(h_bob.shape[1:-2])
    antennas, rule = [link.num_bob_ant, link.num_tx_ant], "[B, Nb, M] or [B, F, Nb, M] with"
    fits = len(h_bob.shape) in (3, 4) and 0 not in within
    if grid:
        symbols, subcarriers = grid.is_data.shape
        rule = f"[B, T, F, Nb, M] with the T = {symbols} and F = {subcarriers} of resource_grid,"
        fits = within in ([], [subcarriers], [symbols, subcarriers]) and len(h_bob.shape) > 2
    if not fits or list(h_bob.shape[-2:]) != antennas:
        raise InputError(
            f"h_bob{origin} must have shape {rule} Nb = num_bob_ant = {link.num_bob_ant} and "
            f"M = num_tx_ant = {link.num_tx_ant}, got {list(h_bob.shape)}"
        )
    eves = [link.num_eves] if link.num_eves > 1 else []
    wanted = [*size, *eves, *within, link.num_eve_ant, link.num_tx_ant]
    axes = ["B", *["num_eves"] * len(eves), *"TF"[2 - len(within) :], "num_eve_ant", "num_tx_ant"]
    _require(f"h_eve{origin}", h_eve, wanted, f"[{', '.join(axes)}]")
    without_time = " without T" * (len(within) == 2)
    if h_estimate is not None:
        shape = [*size, *within[-1:], *antennas]
        _require(f"h_estimate{origin}", h_estimate, shape, f"that of h_bob{without_time}")
    if h_eve_estimate is not None:
        shape = [*size, *eves, *within[-1:], *wanted[-2:]]
        _require(f"h_eve_estimate{origin}", h_eve_estimate, shape, f"that of h_eve{without_time}")
        h_eve_estimate = h_eve_estimate if eves else h_eve_estimate[:, None]
    blocks = Blocks(h_bob, h_eve if eves else h_eve[:, None], h_estimate, None, h_eve_estimate)
    if len(within) == 2:
        return blocks._replace(bob=with_elements(blocks.bob), eves=with_elements(blocks.eves))
    return blocks if within else blocks.map(lambda h: h[..., None, :, :])


def eves_beside(h_estimate: T, h_eve_estimate: T, link: WiretapLink | None, xp: ArrayOps) -> T:
    """A user's `h_eve_estimate` as a beamformer takes it, [..., K, Me, M].

    Its batch axes have to be those of `h_estimate` [..., Nb, M], with any axis of several Eves
    behind the first. Without a design's `link`, any number of Eves and antennas will do.
    """
    *lead, _, m = h_estimate.shape
    shape, axis = h_eve_estimate.shape, min(len(lead), 1)
    eves = [shape[axis]] if len(shape) == len(lead) + 3 else []
    antennas = list(shape[-2:-1])
    if link:
        eves, antennas = [link.num_eves] * (link.num_eves > 1), [link.num_eve_ant]
    wanted = [*lead[:axis], *eves, *lead[axis:], *antennas, m]
    _require("h_eve_estimate", h_eve_estimate, wanted, "that of h_eve, without any time axis")
    if not eves:
        return h_eve_estimate[..., None, :, :]
    order = [i for i in range(len(shape)) if i != axis]
    return xp.transpose(h_eve_estimate, (*order[:-2], axis, *order[-2:]))


def without_eve(link: WiretapLink, h_bob: Array, *estimates: Array) -> tuple[Array, ...]:
    """Stored channels with a stand-in for Eve's, where a zone gives hers."""
    eves = [link.num_eves] * (link.num_eves > 1)
    shape = *h_bob.shape[:1], *eves, *h_bob.shape[1:-2], link.num_eve_ant, link.num_tx_ant
    return h_bob, np.broadcast_to(np.complex64(0), shape), *estimates


def with_elements(h: T) -> T:
    """[B, ..., T, F, rx, M] to [B, ..., T·F, rx, M]."""
    *lead, symbols, subcarriers, rx, m = h.shape[1:]
    return _reshaped(h, (-1, *lead, symbols * subcarriers, rx, m))


def with_old_estimate(blocks: Blocks[T], timing: Timing, of_eve: bool) -> Blocks[T]:
    """The blocks, from channels at the `times`. With a delay the first is Alice's estimate.

    It is of Bob's channel and, if she has one `of_eve`, of Eve's too.
    """
    if not timing.delay:
        return blocks
    width = blocks.bob.shape[1] // len(timing.times)
    eves = blocks.eves[:, :, -width * timing.num_symbols :]
    old_eves = blocks.eves[:, :, :width] if of_eve else None
    return Blocks(blocks.bob[:, width:], eves, blocks.bob[:, :width], eve_estimate=old_eves)


def shared_antennas(link: WiretapLink) -> int:
    """The antennas of each receiver of a model that draws Bob and the Eves together."""
    return max(bobs_receivers(link)[1], link.num_eve_ant)


def shared_receivers(link: WiretapLink) -> int:
    """The receivers of such a model."""
    return bobs_receivers(link)[0] + link.num_eves


def as_antennas(h: T, xp: ArrayOps) -> T:
    """The channels [B, receiver, F, antennas, M] as those of one receiver with all antennas."""
    if h.shape[1] == 1:
        return h[:, 0]
    return xp.concat([h[:, index] for index in range(h.shape[1])], -2)


def from_receivers(link: WiretapLink, h: T, xp: ArrayOps) -> Blocks[T]:
    """Blocks from a joint model's [B, receiver, F, antennas, M]; each takes its first antennas."""
    count, antennas = bobs_receivers(link)
    return Blocks(as_antennas(h[:, :count, :, :antennas], xp), h[:, count:, :, : link.num_eve_ant])


def to_channels(
    blocks: Blocks[Tensor], wideband: bool, grid: Grid | None = None
) -> Channels | InformedChannels:
    """The public shapes."""
    blocks = blocks if wideband else blocks.map(lambda h: h[..., 0, :, :])
    if grid:
        bob, eves = (
            _reshaped(h, (-1, *h.shape[1:-3], *grid.is_data.shape, *h.shape[-2:]))
            for h in (blocks.bob, blocks.eves)
        )
        blocks = blocks._replace(bob=bob, eves=eves)
    which = 0 if blocks.eves.shape[1] == 1 else slice(None)
    channels = Channels(blocks.bob, blocks.eves[:, which], blocks.known)
    if blocks.eve_estimate is None:
        return channels
    return InformedChannels(*channels, blocks.eve_estimate[:, which])


def _reshaped(h: T, shape: Sequence[int]) -> T:
    return (backend.NUMPY if isinstance(h, np.ndarray) else backend.load()).reshape(h, shape)


def _require(name: str, x: Tensor, wanted: list[int], meaning: str) -> None:
    shape = list(x.shape)
    if len(shape) != len(wanted) or any(
        a is not None and b is not None and a != b for a, b in zip(shape, wanted, strict=True)
    ):
        raise InputError(f"{name} must have shape {wanted}, which is {meaning}, got {shape}")
