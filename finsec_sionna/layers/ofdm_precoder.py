"""The artificial-noise precoder on Sionna's resource grid."""

import warnings
from typing import Any

import numpy as np
from sionna.phy.ofdm import ResourceGrid

from ..backend.active import xp
from ..backend.inputs import Inputs
from ..backend.protocol import Tensor, TensorLike
from ..common.checks import InputError, integer
from ..design.base import BaseDesign
from ..link import MAX_BOB_ANTENNAS, WiretapLink
from ..theory.table import Constant
from ..transmission import Precoding, precode
from .base import saveable
from .grid_layer import DATA, PILOT, GridLayer, HeldGrid
from .matched_beamformer import MatchedBeamformer
from .symbol_layer import SENT_ON, SymbolLayer


@saveable
class OFDMANPrecoder(SymbolLayer, GridLayer):
    """`ANPrecoder` for each element of a resource grid, in the shapes of Sionna's `RZFPrecoder`.

    Each data element has a power of 1. Pilots go on their stream's beam as the data do. There is
    artificial noise wherever any stream has data, and nulled subcarriers stay empty. So Sionna's
    own estimator and equalizer work for Bob unchanged.

    Args:
        resource_grid: A `ResourceGrid` with one transmitter and S streams. Without a beamformer,
            they get the beams of `MatchedBeamformer(S)`, with `smooth=True` if the grid has pilots.
            Our receivers have another default, so a warning then asks you to name the beamformer.
        beamformer, design: The source of the beams, as for `ANPrecoder`. A beamformer gets channels
            [B', F, Nb, M], in which B' covers blocks and time steps, and F the used subcarriers.
        num_bob_ant: Nb. By default the design's; without one it is 1 for one stream, and all
            antennas of receiver 0 for several.

    Call arguments:
        x: The mapped grid, [B, 1, S, num_ofdm_symbols, fft_size].
        h: The channel that Alice precodes for, [B, num_rx, num_rx_ant, 1, M, num_ofdm_symbols,
            fft_size]. Either of the last two may be 1, for a channel that is constant along it.
            Bob has the first Nb antennas of receiver 0. Or it has a shape that `WiretapChannel`
            draws: [B, Nb, M], [B, F, Nb, M] or [B, T, F, Nb, M], on the F used subcarriers.
        power_fraction: φ, a number or [B].
        transmit: Optional, [B]. Nothing is radiated where it is false.
        h_eve_estimate: Alice's estimate of Eve's channel, for beams that go by one. It is
            [B, F, Me, M] on the used subcarriers, with one more axis behind B for several Eves.

    Returns:
        The signal on the antennas, [B, 1, M, num_ofdm_symbols, fft_size].

    >>> import numpy as np
    >>> from sionna.phy.ofdm import ResourceGrid
    >>> grid = ResourceGrid(num_ofdm_symbols=3, fft_size=8, subcarrier_spacing=30e3)
    >>> x, h = np.ones((5, 1, 1, 3, 8)), np.ones((5, 2, 1, 1, 4, 3, 8))
    >>> tuple(OFDMANPrecoder(grid)(x, h, power_fraction=0.5).shape)
    (5, 1, 4, 3, 8)
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        *,
        beamformer: Any = None,
        design: BaseDesign | None = None,
        num_bob_ant: int | None = None,
        **kwargs: Any,
    ) -> None:
        grid = HeldGrid(resource_grid)
        streams, kinds = int(resource_grid.num_streams_per_tx), grid.kinds
        has_pilots = bool((kinds == PILOT).any())
        if streams > 1 and beamformer is None and design is None:
            beamformer = MatchedBeamformer(streams, smooth=has_pilots)
            if has_pilots:
                warnings.warn(
                    f"with {streams} streams and pilots, beamformer defaults to MatchedBeamformer("
                    f"{streams}, smooth=True), which is not the default of LegitimateReceiver and "
                    "MMSEEavesdropper; give that beamformer to the precoder and to both of them",
                    stacklevel=2,
                )
        super().__init__(beamformer, design, **kwargs)
        self._num_streams = streams
        self._num_bob_ant = _bobs_antennas(num_bob_ant, self._design_link, streams)
        self._grid = grid
        self._is_data = Constant((kinds == DATA).any(axis=0).astype(float))
        self._is_used = Constant((kinds <= PILOT).any(axis=0).astype(float))
        is_used = self._is_used.values.any(axis=0)
        # The used subcarriers, and for each of all subcarriers a place among those.
        self._used, self._places = np.flatnonzero(is_used), np.maximum(np.cumsum(is_used) - 1, 0)
        if design:
            _warn_of_other_sizes(design, len(self._used), int(resource_grid.num_data_symbols))
        if has_pilots and design and design._estimator == "perfect":
            warnings.warn(
                "design takes Bob to know his channel exactly, but resource_grid has pilots. If he "
                "estimates it from those, he may lose every block; calibrate on "
                "WiretapChannel(..., resource_grid=resource_grid)",
                stacklevel=2,
            )
        if has_pilots and self._beamformer.may_jump:
            warnings.warn(
                "beams for several streams can jump between pilots, where no estimator follows "
                "them; give our beamformer smooth=True, here and in the receivers, or calibrate "
                "the design with such a beamformer",
                stacklevel=2,
            )

    def call(
        self,
        x: TensorLike,
        h: TensorLike,
        power_fraction: TensorLike,
        transmit: TensorLike | None = None,
        h_eve_estimate: TensorLike | None = None,
    ) -> Tensor:
        symbols, subcarriers = self._is_data.values.shape
        inputs = Inputs(
            self._context,
            num_ofdm_symbols=symbols,
            fft_size=subcarriers,
            **self._antennas,
        )
        x, h = inputs.complex("x", x), inputs.complex("h", h)
        if len(h.shape) in (3, 4, 5):
            h = self._in_sionnas_shape(h)
        # With an axis missing, the blocks of h would pass for receivers and all get the first beam.
        if (len(x.shape), len(h.shape)) != (5, 7):
            raise InputError(
                "x and h must have one batch axis, and so 5 and 7 axes, or h the 3 to 5 that "
                f"WiretapChannel draws, got {list(x.shape)} and {list(h.shape)}"
            )
        grid = "num_ofdm_symbols", "fft_size"
        h_grid = (1 if n == 1 else axis for axis, n in zip(grid, h.shape[5:], strict=True))
        x, h = inputs.aligned(
            x=(x, (1, self._num_streams, *grid)), h=(h, ("num_rx", "num_rx_ant", 1, "M", *h_grid))
        )
        phi = inputs.per_block("power_fraction", power_fraction, 1)
        on = inputs.per_block("transmit", 1 if transmit is None else transmit, 1)
        if h.shape[2] < (self._num_bob_ant or 1):
            raise InputError(
                f"num_rx_ant of h must be at least num_bob_ant = {self._num_bob_ant}, got "
                f"{h.shape[2]}"
            )
        beams = self._beams_on_grid(h[:, 0, : self._num_bob_ant, 0], h_eve_estimate, power_fraction)
        if beams.num_streams != self._num_streams:
            raise InputError(
                f"the design or beamformer must have the {self._num_streams} stream(s) of "
                f"resource_grid, got {beams.num_streams}"
            )
        shape = [*inputs.batch, symbols, subcarriers, 1, beams.num_inputs]
        sent = xp.fused(self._precode)(x, self._context.complex_normal(shape), beams, phi, on)
        SENT_ON.put(sent, self._beamformer)
        return sent

    def _in_sionnas_shape(self, h: Tensor) -> Tensor:
        """Channels [B, (T,) (F,) Nb, M] as [B, 1, Nb, 1, M, T, fft_size]; T and F may be 1."""
        given, (symbols, used) = list(h.shape), self._grid.is_data.shape
        h = h[(slice(None),) + (None,) * (5 - len(given))]
        antennas = self._num_bob_ant or h.shape[3]
        if h.shape[1] not in (1, symbols) or h.shape[2] not in (1, used) or h.shape[3] != antennas:
            raise InputError(
                "h must have Sionna's 7 axes, or shape [B, Nb, M], [B, F, Nb, M] or "
                f"[B, T, F, Nb, M] with T = {symbols} OFDM symbols, F = {used} used subcarriers "
                f"and Nb = num_bob_ant = {antennas}, got {given}"
            )
        h = xp.permute(h, self._places, 2) if h.shape[2] > 1 else h
        return xp.transpose(h, (0, 3, 4, 1, 2))[:, None, :, None]

    def _beams_on_grid(
        self, h: Tensor, h_eve_estimate: TensorLike | None, power_fraction: object
    ) -> Precoding:
        """The beams for h [B, Nb, M, T, fft_size]. A beamformer sees the used subcarriers only."""
        h, is_flat = xp.transpose(h, (0, 3, 4, 1, 2)), h.shape[-1] == 1
        if is_flat and not self._beamformer.sees_subcarriers and h_eve_estimate is None:
            return self._beams(h, [], power_fraction)
        h = xp.permute(h, self._used * (not is_flat), 2)
        in_each_symbol = np.zeros(h.shape[1], int)
        eves = self._eves_estimate(h[:, 0], h_eve_estimate)
        eves = [xp.permute(x[:, None], in_each_symbol) for x in eves]
        beams = self._beams(h, eves, power_fraction)
        return beams.rearranged(lambda field: xp.permute(field, self._places, 2))

    def _precode(
        self, x: Tensor, noise: Tensor, beams: Precoding, phi: Tensor, on: Tensor
    ) -> Tensor:
        """The signal on the antennas, with each element precoded as a block of one symbol."""
        noise = xp.scale(noise, self._is_data.like(phi, xp)[..., None, None])
        on = on[..., None, None] * self._is_used.like(phi, xp)
        x = xp.transpose(x, (0, 3, 4, 1, 2))
        sent = precode(x, noise, beams, phi[..., None, None], on, 1.0, xp)
        return xp.transpose(sent, (0, 3, 4, 1, 2))

    def _arguments(self) -> dict[str, object]:
        return {
            **super()._arguments(),
            "resource_grid": self._grid.value,
            "num_bob_ant": self._num_bob_ant,
        }


def _warn_of_other_sizes(design: BaseDesign, num_subcarriers: int, num_data_symbols: int) -> None:
    for what, found, wanted in (
        ("used subcarriers", num_subcarriers, design._num_subcarriers),
        ("data symbols", num_data_symbols, design.link.blocklength),
    ):
        if found != wanted and (wanted > 1 or design._IS_CALIBRATED):
            warnings.warn(
                f"resource_grid has {found} {what}, but the design is for blocklength = "
                f"{design.link.blocklength} on {design._num_subcarriers} subcarrier(s), so its "
                "limits may not hold for a codeword on this grid",
                stacklevel=3,
            )


def _bobs_antennas(given: int | None, link: WiretapLink | None, num_streams: int) -> int | None:
    """The number of Bob's antennas, or `None` for all that the channel has."""
    if given is None:
        return link.num_bob_ant if link else 1 if num_streams == 1 else None
    count = integer("num_bob_ant", given, num_streams, MAX_BOB_ANTENNAS)
    if link and count != link.num_bob_ant:
        raise InputError(f"num_bob_ant must be the design's, {link.num_bob_ant}, got {count}")
    return count
