"""The draws that a design is calibrated or tried on, as NumPy arrays. This needs no framework."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from ..coding.measured_code import MeasuredCode
from ..common.checks import Array
from ..link import WiretapLink
from ..transmission import AnyBlocks, Beamformer, Grid
from ..zones.zone import EveZone

# Whether Bob loses each of some blocks. It takes the index of their code, the channels of a set of
# blocks, their rows in that set, and their power fractions.
Sender = Callable[[int, AnyBlocks[Array], Array, Array], Array]


@dataclass(frozen=True, kw_only=True)
class Draws:
    """`count` draws of the channels of `link`, which `draw` gives `batch_size` at a time.

    Attributes:
        csi_delay: The age of the estimates in the draws, for the design's summary.
        cautions: Whatever is known of the draws that weakens a certificate.
    """

    link: WiretapLink
    count: int
    draw: Callable[[int], AnyBlocks[Array]]
    batch_size: int = 10_000
    num_subcarriers: int = 1
    grid: Grid | None = None
    zone: EveZone | None = None
    has_eve_estimate: bool = False
    csi_delay: float = 0.0
    cautions: Sequence[str] = ()

    @property
    def num_elements(self) -> int:
        """The channel matrices that each receiver has in a block."""
        return self.grid.is_data.size if self.grid else self.num_subcarriers

    @contextmanager
    def batches(
        self, advance: Callable[[int], None] = lambda rows: None
    ) -> Iterator[Iterator[AnyBlocks[Array]]]:
        """All draws, a batch at a time. `advance` is told of the rows of each."""

        def each() -> Iterator[AnyBlocks[Array]]:
            for done in range(0, self.count, self.batch_size):
                size = min(self.batch_size, self.count - done)
                yield self.draw(size)
                advance(size)

        with self.seeded():
            yield each()

    def seeded(self, purpose: str | None = None) -> AbstractContextManager[None]:
        """A context for the random numbers of the draws, or for those of another `purpose`."""
        return nullcontext()

    def sender(self, beamformer: Beamformer, menu: Any, codes: Sequence[MeasuredCode]) -> Sender:
        """Sends random words in these `codes` of a `CodeSet` through Bob's real receiver."""
        raise NotImplementedError("decoding needs Sionna, and so draws from a WiretapChannel")
