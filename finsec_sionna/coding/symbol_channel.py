"""A codeword's symbols through the precoder, the channel and the equalizers."""

from collections.abc import Callable, Sequence

import numpy as np

from ..backend.active import xp
from ..backend.arithmetic import safe_sqrt, sum_last, swap_last
from ..backend.protocol import Context, Tensor
from ..link import WiretapLink
from ..transmission import (
    Beamformer,
    Grid,
    Matched,
    Precoding,
    equalize,
    equalize_by_estimate,
    precode,
    receive,
)
from .layout import Layout
from .modem import MEMORY_BYTES, Modem

Propagate = Callable[..., tuple[Tensor, Tensor]]  # a user's own `WiretapChannel.propagate`
_Estimates = list[tuple[Tensor, Tensor]]  # each receiver's symbols and their error variances


class SymbolChannel:
    """The way from Alice's symbols to Bob's estimates of them, and to Eve's if she is to decode."""

    def __init__(
        self,
        link: WiretapLink,
        beamformer: Beamformer,
        context: Context,
        decode_eve: bool,
        grid: Grid | None = None,
        propagate: Propagate | None = None,
    ) -> None:
        self._link, self._beamformer, self._context = link, beamformer, context
        self._num_receivers, self._grid, self._propagate = 1 + decode_eve, grid, propagate

    def __call__(
        self, x: Tensor, h_bob: Tensor, h_eve: Tensor, known: Sequence[Tensor], phi: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Symbols [B, n·S] to their estimates and error variances, Bob's rows above Eve's.

        `known` is what `Blocks.estimates` gives.
        """
        given = x, h_bob, h_eve, self._beamformer.beams_for(known, xp), phi[:, None]
        estimates = self._on_grid(self._grid, *given) if self._grid else self._spread(*given)
        x_hat, no_eff = (xp.concat(parts, 0) for parts in zip(*estimates, strict=True))
        return x_hat, no_eff

    def rows_at_a_time(self, modem: Modem, num_elements: int) -> int:
        """The number of blocks to send at once: the decoder's batch, within the memory budget."""
        link = self._link
        n, m, me = link.blocklength, link.num_tx_ant, link.num_eve_ant + 2 * (link.num_bob_ant - 1)
        has_beams = self._beamformer != Matched() or link.num_bob_ant > 1
        entries = 4 * (m + me) * (n + num_elements * (me + m * has_beams))
        size = 8 if modem.context.precision == "single" else 16
        return max(min(modem.batch // self._num_receivers, MEMORY_BYTES // (size * entries)), 1)

    def _spread(
        self, x: Tensor, h_bob: Tensor, h_eve: Tensor, beams: Precoding, phi: Tensor
    ) -> _Estimates:
        """Send `x` evenly over subcarriers and streams, to receivers who know their channels."""
        link, (size, subcarriers) = self._link, h_bob.shape[:2]
        layout = Layout(link, subcarriers)
        x = xp.reshape(layout.arrange(x), (size, subcarriers, -1, link.num_streams))
        noise = self._context.complex_normal([*x.shape[:-1], beams.num_inputs])
        heard = self._heard(precode(x, noise, beams, phi, 1.0, 1.0, xp), h_bob, h_eve)
        estimates = (equalize(y, h, beams, phi, no, 1.0, xp) for y, h, no in heard)
        return [(layout.collect(x_hat), layout.collect(no_eff)) for x_hat, no_eff in estimates]

    def _on_grid(
        self, grid: Grid, x: Tensor, h_bob: Tensor, h_eve: Tensor, beams: Precoding, phi: Tensor
    ) -> _Estimates:
        """Send `x` on a resource grid with pilots. Each element is a block of one symbol."""
        is_data = grid.is_data.ravel()
        layout = Layout(self._link, grid.is_data.shape[1], is_grid=True)
        x = swap_last(layout.arrange(x)[:, 0], xp)
        x = xp.permute(x, np.maximum(np.cumsum(is_data) - 1, 0))
        mask = xp.constant(is_data[:, None, None].astype(float), phi)
        x = xp.scale(x[:, :, None], mask) + grid.pilots.like(x, xp)[:, None]
        on_all = grid.beams_on_all(beams, xp)
        noise = xp.scale(self._context.complex_normal([*x.shape[:-1], beams.num_inputs]), mask)
        (y, _, no), *hers = self._heard(precode(x, noise, on_all, phi, 1.0, 1.0, xp), h_bob, h_eve)

        arrival = on_all.arrival(h_bob, xp)
        assumed = xp.cast(
            grid.assumed_noise_variance(arrival, xp.double(phi[:, 0]), xp.double(no), xp), phi
        )
        if grid.estimator:
            h_hat, err_var = (grid.on_data(part, xp) for part in grid.estimator(y[:, :, 0], xp))
        else:
            h_hat = xp.cast(grid.on_data(arrival.signal, xp), y)
            h_hat = xp.scale(h_hat, safe_sqrt(phi, xp)[..., None, None])
            err_var = xp.zeros_like(xp.real(h_hat))
        white = assumed[:, None, None] + sum_last(err_var, xp)
        estimates = [equalize_by_estimate(grid.on_data(y, xp), h_hat, white, xp)]
        for y, h, no in hers:
            y, h, on_data = grid.on_data(y, xp), grid.on_data(h, xp), grid.beams_on_data(beams, xp)
            estimates.append(equalize(y, h, on_data, phi, no, 1.0, xp))

        def in_order(values: Tensor) -> Tensor:
            return layout.collect(swap_last(values[:, :, 0], xp))

        return [(in_order(x_hat), in_order(no_eff)) for x_hat, no_eff in estimates]

    def _heard(
        self, sent: Tensor, h_bob: Tensor, h_eve: Tensor
    ) -> list[tuple[Tensor, Tensor, Tensor]]:
        """What each receiver gets of `sent` [B, F, n, M], with its channel and noise variance."""
        link, context = self._link, self._context
        receivers = [(h_bob, context.real(link.no_bob)), (h_eve, context.real(link.no_eve))]
        receivers = receivers[: self._num_receivers]
        if self._propagate is None:
            return [(receive(sent, h, no, context, xp), h, no) for h, no in receivers]
        # It takes the axes of `WiretapChannel.draw`.
        size, width = sent.shape[:2]
        axes = self._grid.is_data.shape if self._grid else [width] * (width > 1)
        given = (xp.reshape(x, (size, *axes, *x.shape[2:])) for x in (sent, h_bob, h_eve))
        both = self._propagate(*given, link.no_bob, link.no_eve)
        return [
            (xp.reshape(context.complex(y), (*sent.shape[:-1], -1)), h, no)
            for y, (h, no) in zip(both, receivers, strict=False)
        ]
