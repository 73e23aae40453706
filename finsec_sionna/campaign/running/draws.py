"""The channels of a point. Importing this loads Sionna."""

from functools import lru_cache

from ...backend.active import xp
from ...backend.protocol import Tensor
from ...channels.flat_models import shaped
from ...channels.sampler import as_tensors, with_estimate
from ...channels.sources import IndependentSource
from ...channels.tr38901 import draw_rows
from ...common.checks import Array
from ...link import WiretapLink
from ...theory.reception import Blocks
from ..scenario.point import Point


def draw(
    point: Point, purpose: str, rows: range, scale: float, file_rows: Blocks[Array] | None
) -> Blocks[Tensor]:
    """These `rows` of the point's channel, for "calibration" or "simulation", which share none.

    Flat models and Alice's estimate come from Sionna's generator, which the caller has seeded.
    """
    spec, context = point.channel, xp.Context("single")
    if file_rows:
        return as_tensors(file_rows, spec.csi_error, context)
    if spec.is_3gpp:
        blocks = draw_rows(spec, point.link, (purpose, point.seed), rows, scale)
    else:
        blocks = shaped(spec, _rayleigh(point.link)(len(rows)))
    return with_estimate(blocks, spec.csi_error, context)


@lru_cache(maxsize=4)
def _rayleigh(link: WiretapLink) -> IndependentSource:
    return IndependentSource(link, None, None, None, xp.Context("single"))
