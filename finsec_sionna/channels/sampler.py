"""A source of channels together with Alice's knowledge of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..backend.active import xp
from ..backend.protocol import Context, Size, Tensor
from ..common import checks as check
from ..common.checks import Array
from ..link import WiretapLink, check_spread
from ..theory.modulation import Modulation
from ..transmission import AnyBlocks, Beamformer, Grid, SinrBlocks, repeated
from ..zones.attack import Attack, at_random_places, before_her_choice
from ..zones.zone import NO_ESTIMATE_IN_A_ZONE, EveZone
from .shapes import Channels, InformedChannels, to_channels
from .sinrs import Sinrs, to_sinrs
from .sources.channels import Source
from .sources.stored import Samples


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws `Blocks`, to which `csi_error` adds Alice's MMSE estimate of entries of unit power.

    Attributes:
        eve_csi_error: The same for Eve's channel, or `None` unless the source has her estimate.
        is_seeded: Whether it runs under a hashed seed only, which has no neighbours to avoid.
        csi_delay: The one that the source was made with.
        propagate: The method `propagate` of a user's subclass of `WiretapChannel`.
        zone: With one, the blocks have no Eve until a search puts her at a place.
        cautions: A message for each thing that the draws leave out or get wrong, and that
            therefore weakens a certificate.
    """

    source: Source
    csi_error: float
    context: Context
    is_seeded: bool = False
    grid: Grid | None = None
    csi_delay: float = 0.0
    propagate: Callable[..., tuple[Tensor, Tensor]] | None = None
    zone: EveZone | None = None
    cautions: tuple[str, ...] = ()
    eve_csi_error: float | None = None

    def __post_init__(self) -> None:
        if self.csi_error and self.source.has_estimate:
            raise check.InputError(
                f"csi_error must be 0 when h_estimate is given, got {self.csi_error!r}"
            )
        if self.eve_csi_error is not None and self.source.has_eve_estimate:
            raise check.InputError(
                "eve_csi_error must be left out when h_eve_estimate is given, got "
                f"{self.eve_csi_error!r}"
            )
        if self.zone and self.has_eve_estimate:
            raise check.InputError(NO_ESTIMATE_IN_A_ZONE)

    @property
    def has_eve_estimate(self) -> bool:
        return self.eve_csi_error is not None or self.source.has_eve_estimate

    @property
    def samples(self) -> AnyBlocks[Array] | None:
        return self.source.rows if isinstance(self.source, Samples) else None

    @property
    def is_rayleigh(self) -> bool:
        return self.source.is_rayleigh and not (self.csi_error or self.grid or self.zone)

    @property
    def num_subcarriers(self) -> int:
        return self.grid.is_data.shape[1] if self.grid else self.source.num_subcarriers or 1

    @property
    def num_elements(self) -> int:
        """The channel matrices that each receiver has in a block."""
        return self.grid.is_data.size if self.grid else self.num_subcarriers

    def check_blocklength(self, link: WiretapLink) -> None:
        if not self.grid:  # which was checked when it was read
            check_spread(link.blocklength, self.num_subcarriers)

    def attack(
        self, link: WiretapLink, beamformer: Beamformer, modulations: Sequence[Modulation] = (None,)
    ) -> Attack | None:
        """What a link model needs to put Eve at her worst place, if she picks one."""
        if not self.zone:
            return None
        return Attack(link, self.zone, beamformer, self.context, modulations, self.grid)

    def for_users(self, size: Size) -> Channels | InformedChannels | Sinrs:
        """A draw in the public shapes. An Eve in a zone is at a random place."""
        blocks, is_wideband = self(size), self.source.num_subcarriers is not None
        if isinstance(blocks, SinrBlocks):
            return to_sinrs(blocks, is_wideband, self.source.knows_eve)
        blocks = at_random_places(self.zone, blocks, self.context) if self.zone else blocks
        return to_channels(blocks, is_wideband, self.grid)

    def __call__(self, size: Size) -> AnyBlocks[Tensor]:
        if not self.is_seeded:
            self.context.decorrelate()
        blocks = self.source(size)
        if isinstance(blocks, SinrBlocks):  # which already include all that follows
            return blocks
        if self.grid:  # Alice knows the first symbol's channel, unless the source says otherwise
            known = repeated(blocks.known, self.num_subcarriers, xp)
            bob, eves = (repeated(h, self.num_elements, xp) for h in (blocks.bob, blocks.eves))
            blocks = blocks._replace(bob=bob, eves=eves, estimate=known)
        if self.zone:
            blocks = before_her_choice(self.zone, blocks, self.num_subcarriers, self.context)
        if self.csi_error:
            blocks = blocks._replace(estimate=self._estimated(blocks.known, self.csi_error))
        if self.has_eve_estimate:
            eves = blocks.eves if blocks.eve_estimate is None else blocks.eve_estimate
            eves = repeated(eves, self.num_subcarriers, xp)
            blocks = blocks._replace(eve_estimate=self._estimated(eves, self.eve_csi_error))
        return blocks

    def _estimated(self, h: Tensor, error: float | None) -> Tensor:
        if not error:
            return h
        noise = self.context.complex_normal(xp.shape(h))
        return h * (1 - error) + noise * math.sqrt(error * (1 - error))
