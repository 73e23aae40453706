"""From the arguments of a `WiretapChannel` to its `Sampler`. Importing this loads Sionna."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, cast

from sionna.phy.ofdm import ResourceGrid

from ..backend import host_copy
from ..backend.protocol import Context
from ..common import checks as check
from ..common.checks import Array
from ..link import SinrLink, WiretapLink
from ..zones.zone import EveZone
from .grids.estimators import BobsEstimator
from .grids.resource_grid import check_estimator, check_grid, frequencies_of, read_grid, timing_of
from .grids.timing import check_delay, unused_movement
from .inspection.spoilage import find_zone_spoilage
from .sampler import Sampler
from .shapes import InformedChannels, without_eve
from .sinrs import Sinrs
from .sources.channels import ChannelSource, IndependentSource, JointSource, Sampling, Source
from .sources.models import moves_in_vain, timing_cautions
from .sources.sinrs import SinrFunction, stored_sinrs
from .sources.stored import Samples

SOURCES = ("bob_channel", "eve_channel", "source")


@dataclass
class ChannelArguments:
    """The checked arguments of a `WiretapChannel`, in a plain object that Keras leaves alone."""

    bob_channel: ChannelSource | None
    eve_channel: ChannelSource | EveZone | None
    source: ChannelSource | None
    csi_error: float
    frequencies: Any
    resource_grid: ResourceGrid | None = None
    csi_delay: float = 0.0
    estimator: Any = None
    _samples: tuple[Array, ...] | None = None
    eve_csi_error: float | None = None

    def __post_init__(self) -> None:
        if self.source is not None and not (self.bob_channel is None and self.eve_channel is None):
            raise check.InputError("give source, or bob_channel and eve_channel, not both")
        self.csi_error = check.real("csi_error", self.csi_error, 0, 1)
        if self.eve_csi_error is not None:
            self.eve_csi_error = check.real("eve_csi_error", self.eve_csi_error, 0, 1)
        self.csi_delay = check_delay(self.csi_delay)
        if self.resource_grid is not None:
            check_grid(self.resource_grid)
            if self.frequencies is not None:
                raise check.InputError("give frequencies or resource_grid, not both")
        self.estimator = check_estimator(self.estimator, self.resource_grid)
        if self.frequencies is not None:
            self.frequencies = _check_frequencies(self.frequencies)

    def sampler(self, link: WiretapLink, context: Context) -> Sampler:
        if isinstance(link, SinrLink):
            return Sampler(self._sinr_source(link, context), 0.0, context)
        frequencies, grid = self.frequencies, None
        if self.resource_grid is not None:
            frequencies = frequencies_of(self.resource_grid)
            grid = read_grid(self.resource_grid, self.estimator, link, context)
        timing = timing_of(self.resource_grid, self.csi_delay)
        sampling = Sampling(frequencies, timing, grid, self.eve_csi_error is not None)
        source: Source
        eve, zone = self.eve_channel, None
        if isinstance(eve, EveZone):
            eve, zone, sampling = None, eve, replace(sampling, estimates_eve=False)
        if self._samples is not None:
            arrays = without_eve(link, *self._samples) if zone else self._samples
            source = Samples.of_channels(link, arrays, sampling, context)
        elif self.source is not None:
            source = JointSource(link, self.source, sampling, context)
        else:
            source = IndependentSource(link, self.bob_channel, eve, sampling, context)
        if zone:
            zone._check_fit(link, source.num_subcarriers or 1)
        cautions = tuple(
            message
            for name in SOURCES
            for message in timing_cautions(
                name, getattr(self, name), sampling.timing, link, context
            )
        )
        cautions += tuple(find_zone_spoilage(zone._sample)) if zone else ()
        return Sampler(
            source,
            self.csi_error,
            context,
            grid=grid,
            csi_delay=self.csi_delay,
            zone=zone,
            cautions=cautions,
            eve_csi_error=self.eve_csi_error,
        )

    def _sinr_source(self, link: SinrLink, context: Context) -> Source:
        if self._samples is not None:
            return stored_sinrs(link, Sinrs(*self._samples), context)
        return SinrFunction(link, cast(ChannelSource, self.source), context)

    def warn(self, sampler: Sampler) -> None:
        """Warn of the sampler's cautions, of a speed without effect and of a failing estimator."""
        timing, grid = timing_of(self.resource_grid, self.csi_delay), sampler.grid
        messages: list[str | None] = [*sampler.cautions]
        for name in SOURCES:
            if moves_in_vain(getattr(self, name), timing, sampler.context):
                messages.append(unused_movement(name))
        if grid and isinstance(grid.estimator, BobsEstimator):
            messages.append(grid.estimator.fault(grid.pilots.values, grid.is_data))
        for message in filter(None, messages):
            warnings.warn(message, stacklevel=4)


def copies(*given: Any) -> tuple[Any, ...]:
    """Copies of a user's fields of `InformedChannels`. A zone in place of `h_eve` is left out."""
    named = dict(zip(InformedChannels._fields, given, strict=True))
    if isinstance(named["h_eve"], EveZone):
        del named["h_eve"]
    for name, rows in named.items():
        check.refuse_masked(name, rows)
    return tuple(
        None if rows is None and "estimate" in name else host_copy(rows, name)
        for name, rows in named.items()
    )


def _check_frequencies(frequencies: Any) -> Array:
    values = check.real_array("frequencies", host_copy(frequencies, "frequencies"))
    if values.ndim != 1 or not values.size:
        raise check.InputError(f"frequencies must have shape [F], got {list(values.shape)}")
    return check.array("frequencies", values, -1e12, 1e12)
