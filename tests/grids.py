"""Resource grids and moving channels that several tests share."""

from sionna.phy import ofdm
from sionna.phy.channel.tr38901 import TDL
from support import array, make_link

from finsec_sionna import layers

CARRIER = 3.5e9


def make_grid(symbols=3, fft_size=12, streams=1, pilots=(1,), **options):
    usual = {"cyclic_prefix_length": 2, "pilot_pattern": "kronecker"}
    return ofdm.ResourceGrid(
        symbols,
        fft_size,
        30e3,
        num_streams_per_tx=streams,
        pilot_ofdm_symbol_indices=list(pilots),
        **usual | options,
    )


def link_on(grid, **changes):
    usual = {"snr_bob_db": 15, "max_leakage": 0.1, "num_streams": grid.num_streams_per_tx}
    return make_link(blocklength=int(grid.num_data_symbols), **usual | changes)


def tdl(speed, antennas=1, m=4, delay_spread=300e-9):
    return TDL("A", delay_spread, CARRIER, min_speed=speed, num_rx_ant=antennas, num_tx_ant=m)


def moving_channel(link, grid, speed=8.0, **options):
    bob, eve = (tdl(speed, n, link.num_tx_ant) for n in (link.num_bob_ant, link.num_eve_ant))
    return layers.WiretapChannel(
        link, bob, eve, resource_grid=grid, **{"csi_delay": 1e-3} | options
    )


def on_data(grid, h):
    """[..., T, F, rx, M] to [..., n, rx, M]."""
    return h[..., array(grid.pilot_pattern.mask)[0, 0] == 0, :, :]
