"""One face for whatever gives a receiver's channel, or the channels of all of them jointly."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import keras
import numpy as np
from sionna.phy import channel as sionna

from ...backend.active import xp
from ...backend.inputs import Inputs
from ...backend.protocol import Context, Size, Tensor
from ...common.checks import Array, InputError
from ...link import WiretapLink, bobs_receivers
from ...transmission import AnyBlocks, Blocks, Grid
from ..grids.timing import STILL, Timing
from ..shapes import (
    InformedChannels,
    as_antennas,
    from_receivers,
    shared_antennas,
    shared_receivers,
    to_blocks,
    with_elements,
    with_old_estimate,
)
from .bulk import BulkDraws
from .models import at_any_size, needs_time
from .reader import ModelReader

# A Sionna channel, a Keras layer or a function of the batch size.
ChannelSource: TypeAlias = Callable[..., Any]
# Single-precision normals have no tail beyond about 1e-7, which would bias a smaller leakage.
_LEAST_LEAKAGE_IN_SINGLE = 1e-4
CORRELATIONS = {"KroneckerModel": ("r_tx", "r_rx"), "PerColumnModel": ("r_rx",)}
_WRAPPERS = (
    sionna.OFDMChannel,
    sionna.GenerateOFDMChannel,
    sionna.TimeChannel,
    sionna.GenerateTimeChannel,
)


@dataclass(frozen=True)
class Sampling:
    """Where and when a block's channels are read. A `grid` has these `frequencies` and `timing`.

    If Alice `estimates_eve`, a delay makes her look at Eve's channel early too.
    """

    frequencies: Array | None = None
    timing: Timing = STILL
    grid: Grid | None = None
    estimates_eve: bool = False

    def read(self, name: str, model: sionna.ChannelModel, context: Context) -> ModelReader:
        return ModelReader(name, model, self.frequencies, self.timing, context)

    def with_old_estimates(self, blocks: Blocks[Tensor]) -> Blocks[Tensor]:
        return with_old_estimate(blocks, self.timing, self.estimates_eve)

    def refuse_delay(self, name: str, source: object) -> None:
        """Raise if there is one, unless `source` can tell what its channel was that long ago."""
        if self.timing.delay and not isinstance(source, sionna.ChannelModel):
            raise InputError(needs_time(self.timing, f"{name} has no time axis"))


class Source:
    """Draws of all channels. On a grid, one that is constant may have F or 1 in place of T·F.

    Attributes:
        num_subcarriers: F, or `None` if the channels have no such axis.
        batch: The batch size whose multiples waste no draws.
        has_estimate, has_eve_estimate: Whether a user gives Alice's estimate of Bob's channel with
            the draws, and that of Eve's.
        is_rayleigh: Whether all entries are known to be independent and CN(0, 1).
        is_slow: Whether a draw takes long, as those of Sionna's 3GPP models do.
        is_data_set: Whether draws come from a `CIRDataset`, which keeps the order of its rows.
        knows_eve: Whether SINRs come with `expected_eve`.
    """

    num_subcarriers: int | None = None
    batch = 1
    has_estimate = has_eve_estimate = is_rayleigh = is_slow = is_data_set = knows_eve = False

    def __call__(self, size: Size) -> AnyBlocks[Tensor]:
        raise NotImplementedError

    def in_bulk(self) -> Self:
        """The source for the eager calls of one long run, which may take seconds to set up."""
        return self

    def note_estimates(self, given: AnyBlocks[Any]) -> None:
        """Note which estimates there are in some of the user's blocks."""
        if isinstance(given, Blocks):
            self.has_estimate = given.estimate is not None
            self.has_eve_estimate = given.eve_estimate is not None


class IndependentSource(Source):
    """Bob's and every Eve's channel, each drawn on its own. A flat one fills all subcarriers."""

    def __init__(
        self,
        link: WiretapLink,
        bob: ChannelSource | None,
        eve: ChannelSource | None,
        sampling: Sampling,
        context: Context,
    ) -> None:
        sampling.refuse_delay("bob_channel", bob)
        frequencies, self._sampling = sampling.frequencies, sampling
        self._bob = _Receivers("bob_channel", bob, link, sampling, context, frequencies is not None)
        given = self._bob.num_subcarriers if frequencies is None else len(frequencies)
        hers = sampling
        if not sampling.estimates_eve:
            hers = replace(sampling, timing=replace(sampling.timing, delay=0.0))
        hers.refuse_delay("eve_channel", eve)
        self._eves = _Receivers("eve_channel", eve, link, hers, context, given is not None)
        self.num_subcarriers = given
        for each in (self._bob, self._eves):
            _check_subcarrier_count(each.name, each.num_subcarriers, self.num_subcarriers)
        if self._bob.batch > 1:  # in their own order, the places of two topologies would pair up
            self._eves.shuffle()
        self.batch = max(self._bob.batch, self._eves.batch)
        self.is_rayleigh = _is_rayleigh(bob) and _is_rayleigh(eve)
        self.is_slow = _is_slow(bob) or _is_slow(eve)
        self.is_data_set = any(isinstance(each, sionna.CIRDataset) for each in (bob, eve))

    def __call__(self, size: Size) -> Blocks[Tensor]:
        bob, eves = self._widened(self._bob(size)), self._widened(self._eves(size))
        return self._sampling.with_old_estimates(Blocks(bob=as_antennas(bob, xp), eves=eves))

    def in_bulk(self) -> Self:
        source, bulk = copy(self), BulkDraws()
        source._bob, source._eves = self._bob.in_bulk(bulk), self._eves.in_bulk(bulk)
        return source

    def _widened(self, h: Tensor) -> Tensor:
        count = self.num_subcarriers or 1
        return h if h.shape[2] >= count else h + xp.constant(np.zeros((count, 1, 1)), h)


class JointSource(Source):
    """A function that gives all channels, or a model whose receiver 0 is Bob."""

    def __init__(
        self, link: WiretapLink, source: ChannelSource, sampling: Sampling, context: Context
    ) -> None:
        sampling.refuse_delay("source", source)
        self._link, self._sampling, self._context = link, sampling, context
        self._model, frequencies = None, sampling.frequencies
        self.num_subcarriers = None if frequencies is None else len(frequencies)
        self.is_slow, self.is_data_set = _is_slow(source), isinstance(source, sionna.CIRDataset)
        with trying("source", source, context):
            if isinstance(source, sionna.ChannelModel):
                self._model = sampling.read("source", source, context)
                self.batch = self._model.batch or 1
                _check_counts(
                    self._model.probe, [shared_receivers(link)], shared_antennas(link), link
                )
                return
            self._function = of_batch_size(source)
            parts = self._parts(2)
            self.note_estimates(self._checked(parts))
        found = parts[0].shape[1] if len(parts[0].shape) == 4 else None
        if frequencies is not None and not sampling.grid:
            _check_subcarrier_count("source", found or 1, len(frequencies))
        self.num_subcarriers = self.num_subcarriers or found

    def __call__(self, size: Size) -> Blocks[Tensor]:
        if self._model:
            return self._sampling.with_old_estimates(
                from_receivers(self._link, self._model(size), xp)
            )
        parts = self._parts(size)
        _check_rows("source", parts[0], size)
        return self._checked(parts)

    def _checked(self, parts: list[Any]) -> Blocks[Tensor]:
        return to_blocks(self._link, parts, " of source", self._sampling.grid)

    def _parts(self, size: Size) -> list[Any]:
        parts = at_any_size(self._function, size)
        if not isinstance(parts, tuple | list) or len(parts) not in (2, 3, 4):
            raise InputError(
                "source must return (h_bob, h_eve) or (h_bob, h_eve, h_estimate), perhaps with "
                f"h_eve_estimate as a fourth, got {parts!r:.100}"
            )
        inputs = Inputs(self._context)
        return [
            None if h is None and "estimate" in name else inputs.complex(f"{name} of source", h)
            for name, h in zip(InformedChannels._fields, parts, strict=False)
        ]


class _Receivers:
    """Bob, or all Eves: a function from the batch size to [B, count, width, antennas, M].

    The width is 1, F, or F for each time step.
    """

    def __init__(
        self,
        name: str,
        source: ChannelSource | None,
        link: WiretapLink,
        sampling: Sampling,
        context: Context,
        wideband: bool = False,
    ) -> None:
        self.name, self._context, self._wideband = name, context, wideband
        self._elements = list(sampling.grid.is_data.shape) if sampling.grid else None
        is_bob = name == "bob_channel"
        self._count, antennas = (
            bobs_receivers(link) if is_bob else (link.num_eves, link.num_eve_ant)
        )
        self._are_users = is_bob and self._count > 1  # who may also come as one receiver's antennas
        self._matrix = [antennas, link.num_tx_ant]
        self._read: Callable[[Size], Tensor] = self._rayleigh
        self._draws = context
        if not is_bob and link.max_leakage < _LEAST_LEAKAGE_IN_SINGLE:
            self._draws = xp.Context("double", context.device)
        self.batch = 1
        with trying(name, source, context):
            if isinstance(source, sionna.ChannelModel):
                self._read = model = sampling.read(name, source, context)
                probe, self.batch = model.probe, model.batch or 1
                has = (
                    max(probe.shape[3], antennas) if is_bob else antennas
                )  # he uses the first ones
                _check_counts(probe, sorted({1, self._count}), has, link)
            elif source is None:
                probe = self._read(2)
            else:
                _check_correlation(name, source)
                self._function, self._read = of_batch_size(source), self._call
                probe = self._try_out()
        self._per_row, width = probe.shape[1:3]
        has_time = isinstance(self._read, ModelReader) or width == np.prod(self._elements or 0)
        self.num_subcarriers = width if width > 1 and not has_time else None

    def __call__(self, size: Size) -> Tensor:
        rows = size * (self._count // self._per_row)
        h = self._read(rows)
        _check_rows(self.name, h, rows)
        h = h if h.shape[3] == self._matrix[0] else h[:, :, :, : self._matrix[0]]
        return (
            h if self._per_row == self._count else xp.reshape(h, (size, self._count, *h.shape[2:]))
        )

    def in_bulk(self, bulk: BulkDraws) -> Self:
        receivers = copy(self)
        if isinstance(self._read, ModelReader):
            receivers._read = self._read.in_bulk(bulk)
        return receivers

    def shuffle(self) -> None:
        if isinstance(self._read, ModelReader):
            self._read.always_shuffles = True

    def _rayleigh(self, size: Size) -> Tensor:
        return self._context.complex(self._draws.complex_normal([size, 1, 1, *self._matrix]))

    def _try_out(self) -> Tensor:
        """A trial draw. At a batch size of 2, a pair (h_bob, h_eve) would pass for rows."""
        given = at_any_size(self._function, 2)
        if isinstance(given, tuple | list) or tuple(getattr(given, "shape", ()))[1:-2][:1] == (2,):
            given = at_any_size(self._function, 5)
            if len(given) in (2, 3, 4):
                raise InputError(
                    f"{self.name} must give one channel with B rows, got {len(given)} parts for "
                    "B = 5; pass what gives (h_bob, h_eve) as source"
                )
        return self._shaped(given)

    def _call(self, size: Size) -> Tensor:
        return self._shaped(at_any_size(self._function, size))

    def _shaped(self, given: Any) -> Tensor:
        h = Inputs(self._context).complex(f"the output of {self.name}", given)
        h = with_elements(h) if list(h.shape[1:-2])[-2:] == self._elements else h
        if self._are_users and len(h.shape) in (3, 4) and h.shape[-2] == self._count:
            h = xp.transpose(h if len(h.shape) == 4 else h[:, None], (0, 2, 1, 3))[..., None, :]
        middle = list(h.shape[1:-2])
        if (
            len(h.shape) not in (3, 4, 5)
            or list(h.shape[-2:]) != self._matrix
            or (len(middle) == 2 and (middle[0] != self._count or self._count == 1))
        ):
            field = "num_bob_ant" if self.name == "bob_channel" else "num_eve_ant"
            rx = self._count if self._are_users else self._matrix[0]
            raise InputError(
                f"the output of {self.name} must have shape [B, rx, M] or [B, F, rx, M], or on a "
                "resource grid [B, T, F, rx, M], with "
                f"rx = {rx} ({field}) and M = num_tx_ant = {self._matrix[1]}, "
                f"got {list(h.shape)}"
            )
        if middle == [self._count] and self._count > 1 and not self._wideband:
            return h[:, :, None]
        return h[(slice(None),) + (None,) * (2 - len(middle))]


@contextmanager
def trying(name: str, source: object, context: Context) -> Iterator[None]:
    """Try a source out, leaving Sionna's generator as it was. Whatever fails is refused by name."""
    if source is not None and not callable(source):
        hint = "; for arrays, use WiretapChannel.from_samples" if hasattr(source, "shape") else ""
        raise InputError(
            f"{name} must be a Sionna channel or a callable, got {type(source).__name__}{hint}"
        )
    if isinstance(source, type):
        raise InputError(f"{name} must be an instance, got the class {source.__name__}")
    if isinstance(source, _WRAPPERS):
        raise InputError(
            f"{name} must be the ChannelModel itself, got the {type(source).__name__} around it; "
            "give the subcarriers as frequencies=subcarrier_frequencies(fft_size, spacing)"
        )
    try:
        with xp.outside_graph(), context.seeded(0):
            yield
    except Exception as error:
        if isinstance(error, InputError) and name in str(error):
            raise
        cause = error if isinstance(error, InputError) else f"a trial draw raised {error!r:.300}"
        if isinstance(source, sionna.tr38901.SystemLevelChannel) and cause is not error:
            cause = f"{cause}; has it been given a topology, with set_topology?"
        raise InputError(f"{name} ({type(source).__name__}) cannot be used: {cause}") from error


def of_batch_size(source: ChannelSource) -> ChannelSource:
    if isinstance(source, sionna.FlatFadingChannel):
        source = source.generate
    if type(source) is sionna.GenerateFlatFadingChannel:
        return _with_our_normals(source)
    if not isinstance(source, keras.layers.Layer):
        return source
    name = next(iter(inspect.signature(source.call).parameters))
    return lambda size: source(**{name: size})  # Keras takes only tensors by position


def _with_our_normals(fading: sionna.GenerateFlatFadingChannel) -> ChannelSource:
    """The same fading, with the same correlation, from Gaussian numbers that are drawn faster.

    They come from Sionna's generator too. Its own way of drawing them takes half a link's time.
    """
    antennas = fading(2).shape[1:]
    context = xp.Context(fading.precision, getattr(fading, "device", None))

    def draw(size: Size) -> Tensor:
        white = context.complex_normal([size, *antennas])
        return white if fading.spatial_corr is None else fading.spatial_corr(white)

    return draw


def _is_rayleigh(source: ChannelSource | None) -> bool:
    if type(source) in (sionna.GenerateFlatFadingChannel, sionna.FlatFadingChannel):
        matrices = correlation_matrices(source)
        known = bool(matrices) or getattr(source, "spatial_corr", None) is None
        return known and all(np.allclose(r, np.eye(r.shape[-1])) for r in matrices.values())
    return source is None or type(source) is sionna.RayleighBlockFading


def _is_slow(source: ChannelSource | None) -> bool:
    return isinstance(source, sionna.ChannelModel) and not _is_rayleigh(source)


def _check_correlation(name: str, source: ChannelSource) -> None:
    """Sionna turns a singular correlation matrix into garbage without a word."""
    for field, matrix in correlation_matrices(source).items():
        least = np.linalg.eigvalsh(matrix).min()
        if not least > np.finfo(matrix.dtype).eps * np.abs(matrix).max():
            raise InputError(
                f"{field} of {name} must be positive definite, got an eigenvalue of {least:.3g}"
            )


def _check_counts(probe: Tensor, receivers: list[int], antennas: int, link: WiretapLink) -> None:
    found = probe.shape[1], probe.shape[3], probe.shape[4]
    if found[0] not in receivers or found[1:] != (antennas, link.num_tx_ant):
        raise InputError(
            f"for a link with num_tx_ant = {link.num_tx_ant}, num_bob_ant = {link.num_bob_ant}, "
            f"num_eve_ant = {link.num_eve_ant} and num_eves = {link.num_eves} it must have "
            "(num_rx, num_rx_ant, num_tx_ant) = "
            f"({' or '.join(map(str, receivers))}, {antennas}, {link.num_tx_ant}), got {found}"
            + "; Alice is the base station of a 3GPP model, which needs direction='downlink'"
            * (found[1] == link.num_tx_ant != found[2])
        )


def _check_rows(name: str, h: Tensor, size: Size) -> None:
    if isinstance(size, int) and h.shape[0] is not None and h.shape[0] != size:
        raise InputError(f"the output of {name} must have B = {size} rows, got {list(h.shape)}")


def _check_subcarrier_count(name: str, found: int | None, wanted: int | None) -> None:
    if found is not None and found != wanted:
        raise InputError(
            f"{name} must have the {wanted or 1} subcarriers of frequencies or bob_channel, "
            f"got {found}"
        )


def correlation_matrices(source: object) -> dict[str, Array]:
    """The correlation matrices of a Sionna flat channel, by their names."""
    model = getattr(source, "spatial_corr", None)
    found = {f: getattr(model, f) for f in CORRELATIONS.get(type(model).__name__, ())}
    return {field: xp.to_numpy(r) for field, r in found.items() if r is not None}
