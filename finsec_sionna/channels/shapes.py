"""Between the public shapes of channels, which leave out unused axes, and `Blocks`."""

from collections.abc import Sequence
from typing import NamedTuple

from ..backend.protocol import T, Tensor
from ..common.checks import InputError
from ..link import WiretapLink
from ..transmission import Blocks


class Channels(NamedTuple):
    """One draw for each of B blocks. F is there only on subcarriers, and K only for several Eves.

    Attributes:
        h_bob: [B, F, Nb, M].
        h_eve: [B, K, F, Me, M].
        h_estimate: What Alice takes `h_bob` to be; `h_bob` itself if she knows it.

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


def to_blocks(link: WiretapLink, channels: Sequence[T], origin: str = "") -> Blocks[T]:
    """Check `h_bob`, `h_eve` and perhaps `h_estimate`, and put every axis in place.

    `origin` goes behind a name in a message.
    """
    h_bob, h_eve, h_estimate = channels[0], channels[1], channels[2] if channels[2:] else None
    lead = list(h_bob.shape[:-2])
    antennas = [link.num_bob_ant, link.num_tx_ant]
    if len(lead) not in (1, 2) or 0 in lead[1:] or list(h_bob.shape[-2:]) != antennas:
        raise InputError(
            f"h_bob{origin} must have shape [B, Nb, M] or [B, F, Nb, M] with Nb = num_bob_ant = "
            f"{link.num_bob_ant} and M = num_tx_ant = {link.num_tx_ant}, got {list(h_bob.shape)}"
        )
    eves = [link.num_eves] if link.num_eves > 1 else []
    wanted = [lead[0], *eves, *lead[1:], link.num_eve_ant, link.num_tx_ant]
    axes = ["B", *["num_eves"] * len(eves), *["F"] * len(lead[1:]), "num_eve_ant", "num_tx_ant"]
    _require(f"h_eve{origin}", h_eve, wanted, f"[{', '.join(axes)}]")
    if h_estimate is not None:
        _require(f"h_estimate{origin}", h_estimate, list(h_bob.shape), "that of h_bob")
    blocks = Blocks(bob=h_bob, eves=h_eve if eves else h_eve[:, None], estimate=h_estimate)
    return blocks if len(lead) == 2 else blocks.map(lambda h: h[..., None, :, :])


def shared_antennas(link: WiretapLink) -> int:
    """Those of each receiver of a model that draws Bob and the Eves together."""
    return max(link.num_bob_ant, link.num_eve_ant)


def from_receivers(link: WiretapLink, h: T) -> Blocks[T]:
    """Of such a model's channels [B, 1 + K, F, antennas, M], each receiver uses the first ones."""
    return Blocks(bob=h[:, 0, :, : link.num_bob_ant], eves=h[:, 1:, :, : link.num_eve_ant])


def to_channels(blocks: Blocks[Tensor], wideband: bool) -> Channels:
    """The public shapes."""
    blocks = blocks if wideband else blocks.map(lambda h: h[..., 0, :, :])
    eves = blocks.eves[:, 0] if blocks.eves.shape[1] == 1 else blocks.eves
    return Channels(blocks.bob, eves, blocks.known)


def _require(name: str, x: Tensor, wanted: list[int], meaning: str) -> None:
    shape = list(x.shape)
    if len(shape) != len(wanted) or any(
        a is not None and b is not None and a != b for a, b in zip(shape, wanted, strict=True)
    ):
        raise InputError(f"{name} must have shape {wanted}, which is {meaning}, got {shape}")
