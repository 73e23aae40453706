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
from ..transmission import AnyBlocks, Beamformer, Blocks, Grid, SinrBlocks, repeated
from ..zones.attack import Attack, at_random_places, before_her_choice
from ..zones.zone import EveZone
from .shapes import Channels, to_channels
from .sinrs import Sinrs, to_sinrs
from .sources.channels import Source
from .sources.stored import Samples


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws `Blocks`, to which `csi_error` adds Alice's MMSE estimate of entries of unit power.

    Attributes:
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

    def __post_init__(self) -> None:
        if self.csi_error and self.source.has_estimate:
            raise check.InputError(
                f"csi_error must be 0 when h_estimate is given, got {self.csi_error!r}"
            )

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

    def for_users(self, size: Size) -> Channels | Sinrs:
        """A draw in the public shapes. An Eve in a zone is at a random place."""
        blocks, is_wideband = self(size), self.source.num_subcarriers is not None
        if isinstance(blocks, SinrBlocks):
            return to_sinrs(blocks, is_wideband, self.source.knows_eve)
        blocks = at_random_places(self.zone, blocks, self.context) if self.zone else blocks
        return to_channels(blocks, is_wideband, self.grid)

    def __call__(self, size: Size) -> AnyBlocks[Tensor]:
        if not self.is_seeded:
            self.context.decorrelate()
        blocks, error = self.source(size), self.csi_error
        if isinstance(blocks, SinrBlocks):  # which already include all that follows
            return blocks
        if self.grid:  # Alice knows the first symbol's channel, unless the source says otherwise
            known = repeated(blocks.known, self.num_subcarriers, xp)
            bob, eves = (repeated(h, self.num_elements, xp) for h in (blocks.bob, blocks.eves))
            blocks = Blocks(bob, eves, known)
        if self.zone:
            blocks = before_her_choice(self.zone, blocks, self.num_subcarriers, self.context)
        if not error:
            return blocks
        noise = self.context.complex_normal(xp.shape(blocks.known))
        estimate = blocks.known * (1 - error) + noise * math.sqrt(error * (1 - error))
        return blocks._replace(estimate=estimate)
