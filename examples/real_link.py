"""Three designs with 5G LDPC codes, each run in Bob's real receiver and at Eve's worst place.

Bob moves at 30 km/h and estimates his channel from pilots, and Alice's knowledge of it is 1 ms old.
Eve has a line of sight, and takes whichever angle is best for her in each block. Only the design
that was calibrated for both keeps both limits. This draws a picture of all three in about two
minutes, and needs the extra `fast`.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from common import COLOURS, array, output_folder, save
from sionna.phy import config
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.ofdm import ResourceGrid

import finsec_sionna as fs
from finsec_sionna import layers

LINK = fs.WiretapLink(
    num_tx_ant=8, snr_bob_db=15, snr_eve_db=0, blocklength=96, max_leakage=0.02, max_error=0.05
)
CODES = {"codes": "ldpc", "decoder": "layered", "progress": False}
RNG = np.random.default_rng(1)


def at_angle(radians):
    """Eve's channel [K, 1, M] at the angles [K, 1]."""
    return np.exp(1j * np.pi * np.arange(LINK.num_tx_ant) * np.sin(radians))[:, None]


def at_a_random_angle(batch_size):
    return at_angle(RNG.uniform(-np.pi / 2, np.pi / 2, (batch_size, 1)))


def channel_with(eve):
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2]}
    grid = ResourceGrid(5, 24, 30e3, cyclic_prefix_length=2, **pilots)
    bob = TDL("A", 300e-9, 3.5e9, min_speed=30 / 3.6, num_tx_ant=LINK.num_tx_ant)
    return layers.WiretapChannel(LINK, bob, eve, resource_grid=grid, csi_delay=1e-3)


def simulate(num_blocks):
    """For each design: the throughput, and the shares of sent packets that fail and that leak."""
    real = channel_with(layers.EveZone(at_angle, -np.pi / 2, np.pi / 2, num_places=5000))
    at_random = channel_with(at_a_random_angle)
    designs = {
        "For Rayleigh fading\nthat Bob knows": layers.CodedLink(LINK, **CODES).design,
        "Certified for\nBob's receiver": layers.calibrate(
            LINK, at_random, num_blocks=num_blocks, **CODES
        ),
        "Certified for that and\nEve's worst place": layers.calibrate(
            LINK, real, num_blocks=num_blocks, **CODES
        ),
    }
    results = {}
    for name, design in designs.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*are not kept")  # the very damage that is shown
            model = layers.CodedLink(LINK, channel=real, design=design, decode_eve=False)
        out = model(num_blocks // 2)
        failed = array(out.bit_errors_bob)[array(out.allocation.transmit)] > 0
        results[name] = out.throughput.mean, failed.mean(), out.mean_leakage.mean
    return results


def draw(results):
    figure, panels = plt.subplots(1, 3, figsize=(8.4, 2.4), sharey=True)
    titles = "Secret bits per channel use", "Packets that Bob fails on", "Packets that leak to Eve"
    limits, columns = (None, LINK.max_error, LINK.max_leakage), np.transpose(list(results.values()))
    for axes, title, limit, values in zip(panels, titles, limits, columns, strict=True):
        colours = [COLOURS[int(limit is not None and value > limit)] for value in values]
        bars = axes.barh(list(results), values, 0.6, color=colours)
        axes.bar_label(bars, fmt="{:.1%}" if limit else "{:.1f}", padding=10 if limit else 4)
        axes.set(xlabel=title, xlim=(0, 1.4 * values.max()))
        axes.grid(False)
        axes.spines[["top", "right"]].set_visible(False)
        if limit:
            axes.axvline(limit, color="black", ls="--", lw=1, label=f"Limit {limit:.0%}")
            axes.xaxis.set_major_formatter("{x:.0%}")
            axes.legend(loc="lower right", frameon=False)
    panels[0].invert_yaxis()
    figure.suptitle(
        "Bob moves and estimates his channel from pilots. Eve picks her angle.", size=11
    )
    return figure


if __name__ == "__main__":
    folder, config.seed = output_folder(__doc__), 1
    results = simulate(8000)
    for name, figures in results.items():
        print(" ".join(name.split()), "{:.2f} bit, error {:.3f}, leakage {:.4f}".format(*figures))
    save(draw(results), folder, "real_link")
