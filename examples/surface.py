"""A reconfigurable intelligent surface (RIS) as a `source`.

The surface stands in Alice's line of sight. For each block it turns the phase of every element so
that the reflections add up at Bob. At Eve they add up at random, so Bob's gain from it grows with
the square of the elements, and hers only in proportion. Both channels depend on the same phases,
which is why one `source` draws them together.
"""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from common import COLOURS, output_folder, save

import finsec_sionna as fs
from finsec_sionna import layers

LINK = fs.WiretapLink(num_tx_ant=4, snr_bob_db=5, snr_eve_db=5, blocklength=256, max_leakage=0.01)
ELEMENTS = (0, 8, 16, 32, 64, 128)
REFLECTION = 0.05  # the amplitude over one element, against 1 for the direct path
TO_SURFACE = np.exp(1j * np.pi * np.arange(LINK.num_tx_ant) * np.sin(np.radians(20)))
RNG = np.random.default_rng(1)


def rayleigh(*shape):
    return (RNG.normal(size=shape) + 1j * RNG.normal(size=shape)) / np.sqrt(2)


def draw(elements, batch_size):
    """`h_bob` and `h_eve`, each [B, 1, M]: the direct path plus the reflections."""
    direct = rayleigh(2, batch_size, 1, LINK.num_tx_ant)
    from_surface = rayleigh(2, batch_size, 1, elements)
    wanted = np.angle(direct[0] @ TO_SURFACE.conj())[..., None]  # in step with Bob's direct path
    phases = np.exp(1j * (wanted - np.angle(from_surface[0])))
    reflected = REFLECTION * np.sum(from_surface * phases, axis=-1, keepdims=True) * TO_SURFACE
    return tuple(direct + reflected)


if __name__ == "__main__":
    folder, results = output_folder(__doc__), []
    for elements in ELEMENTS:
        channel = layers.WiretapChannel(LINK, source=partial(draw, elements))
        design = layers.calibrate(LINK, channel, num_blocks=40_000, progress=False)
        out = layers.SecureLink(LINK, channel=channel, design=design)(50_000)
        results.append([out.throughput, out.mean_leakage])
        print(f"{elements} elements: {out.throughput.mean:.2f} bit, leakage {out.mean_leakage}")

    figure, panels = plt.subplots(1, 2, figsize=(8, 3.2))
    for axes, (mean, low, high) in zip(panels, np.transpose(results, (1, 2, 0)), strict=True):
        axes.errorbar(ELEMENTS, mean, [mean - low, high - mean], marker="o", color=COLOURS[0])
        axes.set(xlabel="Elements of the surface", ylim=(0, 1.1 * high.max()))
    panels[0].set_ylabel("Secret throughput (bit/channel use)")
    panels[1].axhline(LINK.max_leakage, color="black", ls="--", lw=1, label="limit δ")
    panels[1].set(ylabel="Leakage, with 95% intervals", ylim=(0, 1.25 * LINK.max_leakage))
    panels[1].legend(loc="lower right")
    save(figure, folder, "surface")
