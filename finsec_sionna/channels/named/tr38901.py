"""A scenario's 3GPP channels, drawn once and reused by all points of a sweep.

Draws are kept as paths, which are few whatever the subcarriers. They come in numbered chunks, each
from a seed of its own, so a row is the same whether it was kept or is drawn again.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import Self, cast

import numpy as np
from sionna.phy.channel import gen_single_sector_topology, tr38901

from ...backend.active import xp
from ...backend.protocol import Tensor
from ...common.checks import Array
from ...common.seeds import derive_seed
from ...link import WiretapLink
from ...transmission import Blocks
from ..grids.timing import STILL, Timing, interference_cautions
from ..shapes import from_receivers, shared_antennas, shared_receivers, with_old_estimate
from ..sources.bulk import bulk_draw
from ..sources.models import frequency_response, paths
from .catalog import ChannelSpec

_MAX_CHUNK_ROWS = 500
_CHUNK_ENTRIES = 4000  # antenna pairs in a chunk: Sionna holds some 500 rays for each
_KEPT_CHUNKS = 512  # of at most 1 MB each, unless one row is larger
_SCALE_ROWS = 2000
# A stream's later chunks are drawn faster. The number alone decides, so all workers agree.
_PLAIN_CHUNKS = 4
# Sionna 1 follows TR 38.901 v16.1. Sionna 2 offers a choice, and its default is another channel.
_SPEC_VERSION = (
    {"spec_version": "16.1"} if "spec_version" in inspect.signature(tr38901.UMa).parameters else {}
)

Paths = tuple[Array, Array]  # gains [B, 1 + K, Me, M, P, time] and delays [B, 1 + K, P]


@dataclass(frozen=True)
class Geometry:
    """All that the paths depend on."""

    model: str
    carrier_frequency: float
    delay_spread: float | None
    num_tx_ant: int
    num_eve_ant: int  # or Bob's, if he has more. The seeds depend on this name.
    num_eves: int  # with all users of a downlink but the first
    speed: float = 0.0
    timing: Timing = STILL

    @classmethod
    def of(cls, spec: ChannelSpec, link: WiretapLink) -> Self:
        antennas = link.num_tx_ant, shared_antennas(link), shared_receivers(link) - 1
        model = spec.model, cast(float, spec.carrier_frequency), spec.delay_spread
        return cls(*model, *antennas, spec.speed or 0.0, spec.timing)

    @property
    def chunk_rows(self) -> int:
        entries = (1 + self.num_eves) * self.num_eve_ant * self.num_tx_ant * len(self.timing.times)
        return min(max(_CHUNK_ENTRIES // entries, 1), _MAX_CHUNK_ROWS)


def draw_rows(
    spec: ChannelSpec, link: WiretapLink, stream: tuple[str, int], rows: range, scale: float
) -> Blocks[Tensor]:
    """The channels in some `rows` of a `stream`, which is named by its purpose and its seed."""
    geometry, context = Geometry.of(spec, link), xp.Context("single")
    count, size = cast(int, spec.num_subcarriers), geometry.chunk_rows
    frequencies = (np.arange(count) - count // 2) * cast(float, spec.subcarrier_spacing)
    parts = []
    for number in range(rows.start // size, math.ceil(rows.stop / size)):
        wanted = slice(max(rows.start - number * size, 0), rows.stop - number * size)
        a, tau = (x[wanted] for x in _chunk(geometry, stream, number))
        parts.append(frequency_response(context.complex(a * scale), context.real(tau), frequencies))
    blocks = from_receivers(link, xp.concat(parts, 0), xp)
    return with_old_estimate(blocks, spec.timing, spec.eve_csi_error is not None)


def cautions(
    spec: ChannelSpec, link: WiretapLink, stream: tuple[str, int], scale: float
) -> list[str]:
    """Messages on interference between a grid's subcarriers, in the first rows of a `stream`."""
    if not spec.num_ofdm_symbols:
        return []
    a, tau = _chunk(Geometry.of(spec, link), stream, 0)
    symbols, name = scale * a[..., -spec.num_ofdm_symbols :], f"model = {spec.model!r}"
    return interference_cautions(name, symbols, tau[:, :, None, None], spec.timing, link)


def unit_power_scale(spec: ChannelSpec, link: WiretapLink) -> float:
    """The one factor that gives the entries a mean power of 1, to about 1%."""
    if spec.model.startswith("tdl"):  # which has no antenna gain
        return 1.0
    geometry = replace(Geometry.of(spec, link), speed=0.0, timing=STILL)
    numbers = range(math.ceil(_SCALE_ROWS / geometry.chunk_rows))
    gains = (_chunk(geometry, ("scale", 0), number)[0] for number in numbers)
    return float(np.mean([np.sum(np.abs(a[..., 0]) ** 2, axis=-1).mean() for a in gains]) ** -0.5)


@lru_cache(maxsize=_KEPT_CHUNKS)
def _chunk(geometry: Geometry, stream: tuple[str, int], number: int) -> Paths:
    draw = _model(geometry)
    # All speeds share their random numbers, which makes a sweep over them smooth.
    place = {name: x for name, x in vars(geometry).items() if name not in ("speed", "timing")}
    with xp.Context("single").seeded(derive_seed([place, stream, number])):
        return draw(number >= _PLAIN_CHUNKS)


@lru_cache(maxsize=4)
def _model(geometry: Geometry) -> Callable[[bool], Paths]:
    """A function that draws a chunk, which for a long run first takes seconds to compile."""
    context, rows, receivers = xp.Context("single"), geometry.chunk_rows, 1 + geometry.num_eves
    options, carrier = context.block_options, geometry.carrier_frequency
    kind, _, profile = geometry.model.upper().partition("-")
    user, station = (
        tr38901.PanelArray(1, count, "single", "V", pattern, carrier, **options)
        for count, pattern in ((geometry.num_eve_ant, "omni"), (geometry.num_tx_ant, "38.901"))
    )
    pinned, speed = options | _SPEC_VERSION, geometry.speed
    if kind == "TDL":
        sizes = {"num_rx_ant": geometry.num_eve_ant, "num_tx_ant": geometry.num_tx_ant}
        model = tr38901.TDL(
            profile, geometry.delay_spread, carrier, min_speed=speed, **sizes, **pinned
        )
    elif kind == "CDL":
        model = tr38901.CDL(
            profile,
            geometry.delay_spread,
            carrier,
            user,
            station,
            "downlink",
            min_speed=speed,
            max_speed=speed,  # which Sionna 2 would leave at 0
            **pinned,
        )
    else:
        model = (tr38901.UMi if kind == "UMI" else tr38901.UMa)(
            carrier,
            "low",
            user,
            station,
            "downlink",
            enable_pathloss=False,
            enable_shadow_fading=False,
            **pinned,
        )

    def plain() -> tuple[Tensor, Tensor]:
        if not profile:  # users of one sector, dropped anew for each row
            topology = gen_single_sector_topology(
                rows,
                receivers,
                geometry.model,
                min_ut_velocity=speed,
                max_ut_velocity=speed,
                **options,
            )
            if hasattr(model, "reset_topology"):
                # Sionna 2 would keep the indoor distances of its first drop, and take users on
                # different floors for independent. Sionna 1 does neither.
                model.reset_topology()
                model.set_topology(*topology, ut_spatial_region_ids=[0] * receivers)
            else:
                model.set_topology(*topology)
        return paths(model, rows * receivers, geometry.timing, context)

    @cache
    def fast() -> Callable[[], tuple[Tensor, Tensor]]:
        if not profile:  # XLA cannot run these, but a plain graph halves their time
            return xp.compiled(plain, foreign=True)
        bulk = bulk_draw(model, geometry.timing, context)
        return partial(bulk, rows * receivers) if bulk else plain

    def draw(is_long_run: bool = False) -> Paths:
        a, tau = map(xp.to_numpy, (fast() if is_long_run else plain)())
        return a.reshape(rows, receivers, *a.shape[2:]).copy(), tau.reshape(rows, receivers, -1)

    return draw
