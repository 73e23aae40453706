"""Two designs for Sionna RT's street canyon, and maps of their leakage by Eve's position.

Alice's array hangs on a wall. Bob and Eve each stand anywhere in a region of the street, with path
loss and the same noise. One design is calibrated on an Eve who stands at random. It keeps the limit
as a mean over her region, but leaks most blocks to her worst spot. The other is calibrated on an
`EveZone`, and keeps the limit at every spot of her region that a search has found. Both steer their
beams, and stay silent where Bob is too close to her.

It needs the ray tracer, which is the package sionna-rt and the extra `rt`.
"""

# ruff: noqa: E402
import sys

NEEDS_LLVM = (
    "Without a GPU, the ray tracer needs a recent libLLVM, and found none. Install one (on Debian: "
    "apt install libllvm19), or set DRJIT_LIBLLVM_PATH to that file."
)

try:
    import sionna.rt as rt
except ImportError as error:
    if "LLVM" in str(error):
        sys.exit(NEEDS_LLVM)
    sys.exit(f"This example needs Sionna's ray tracer ({error}). Run: pip install sionna-rt")

import drjit
import matplotlib.pyplot as plt
import mitsuba
import numpy as np
from common import output_folder, save
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.patches import Rectangle

import finsec_sionna as fs
from finsec_sionna import layers

LINK = fs.WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=10, blocklength=256, max_leakage=0.01)
FREQUENCIES = (np.arange(8) - 4) * 2.4e6
# In metres. A region is its lower left and its upper right corner.
ALICE, USER_HEIGHT = (0.0, 9.0, 6.0), 1.5
STREET = np.array([[-25, -8], [25, 7]])
BOB_REGION, EVE_REGION = np.array([[-14, -7], [4, -2]]), np.array([[-2, -7.5], [22, 5]])
CALIBRATION_ROWS, TEST_ROWS, NUM_PLACES = 6000, 1000, 24_000


def check_llvm():
    """With LLVM 15 or 16, Sionna RT 2.2 loads, and then aborts the process on its first trace."""
    version = tuple(map(int, rt.__version__.split(".")[:2]))
    if "llvm" in mitsuba.variant() and version >= (2, 2) and drjit.detail.llvm_version()[0] <= 16:
        sys.exit(NEEDS_LLVM)


def street_canyon():
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = 3.5e9
    scene.tx_array = rt.PlanarArray(
        num_rows=1, num_cols=LINK.num_tx_ant, pattern="tr38901", polarization="V"
    )
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.add(rt.Transmitter("alice", position=ALICE, orientation=(-np.pi / 2, 0.0, 0.0)))
    return scene


def trace(scene, positions):
    """The channel to each of the positions [B, 2], with its path loss: [B, F, 1, M]."""
    solver, parts = rt.PathSolver(), []
    for start in range(0, len(positions), 250):
        for name in list(scene.receivers):
            scene.remove(name)
        for number, (x, y) in enumerate(positions[start : start + 250].tolist()):
            position = mitsuba.Point3f(x, y, USER_HEIGHT)
            drjit.make_opaque(position)  # or the tracer is compiled anew for each batch
            scene.add(rt.Receiver(f"user-{number}", position))
        # The scene has few walls, so few rays find its reflections.
        paths = solver(scene, max_depth=3, samples_per_src=1000, refraction=False)
        h = paths.cfr(FREQUENCIES, normalize=False, out_type="numpy")
        parts.append(np.moveaxis(h[:, :, 0, :, 0], -1, 1))
    return np.concatenate(parts)


def draw_map(axes, leakage, title):
    """Blue is within the limit, and red beyond it."""
    norm = LogNorm(LINK.max_leakage**2, 1)
    image = axes.imshow(
        np.maximum(leakage, norm.vmin),
        origin="lower",
        extent=(STREET.T + np.array([-0.25, 0.25])).ravel(),
        norm=norm,
        cmap=ListedColormap(plt.get_cmap("RdBu_r")(np.linspace(0.15, 0.85, 256))),
    )
    label = {"fontsize": 9, "bbox": {"facecolor": "white", "edgecolor": "none", "pad": 1.5}}
    for name, (low, high), style in (("Bob", BOB_REGION, "--"), ("Eve", EVE_REGION, "-")):
        axes.add_patch(Rectangle(low, *(high - low), fill=False, linestyle=style, linewidth=1.5))
        x = low[0] + 0.5 if name == "Bob" else high[0] - 0.5
        side = "left" if name == "Bob" else "right"
        axes.text(x, high[1] - 0.5, f"{name}'s region", ha=side, va="top", **label)
    axes.plot(*ALICE[:2], "kv", markerfacecolor="black", markersize=8)
    axes.text(ALICE[0] + 1, ALICE[1], "Alice", va="center", fontsize=9)
    axes.set(ylim=(STREET[0, 1], ALICE[1] + 1), ylabel="Across the street (m)")
    axes.set_title(title, fontsize=10, loc="left")
    axes.grid(False)
    return image


if __name__ == "__main__":
    check_llvm()
    folder, rng, scene = output_folder(__doc__), np.random.default_rng(1), street_canyon()

    # One constant scales every channel, so the path loss stays. It gives Eve's region a mean power
    # of 1. The certificate needs independent rows, so each has a new Bob and a new Eve.
    h_eve = trace(scene, rng.uniform(*EVE_REGION, (CALIBRATION_ROWS, 2)))
    scale = np.mean(np.abs(h_eve) ** 2) ** -0.5
    h_bob, unseen = (
        scale * trace(scene, rng.uniform(*BOB_REGION, (count, 2)))
        for count in (CALIBRATION_ROWS, TEST_ROWS)
    )
    zone = layers.EveZone(lambda xy: scale * trace(scene, xy), *EVE_REGION, num_places=NUM_PLACES)
    designs = {
        name: layers.calibrate(
            LINK, layers.WiretapChannel.from_samples(LINK, h_bob, eve), beamformer="steered"
        )
        for name, eve in (("For her mean", scale * h_eve), ("For her worst place", zone))
    }

    # The pictures are of other Bobs, and of a map of the whole street.
    spots = np.stack(np.meshgrid(*(np.arange(low, high + 0.1, 0.5) for low, high in STREET.T)), -1)
    street = layers.EveZone.from_samples(scale * trace(scene, spots.reshape(-1, 2)))
    channel = layers.WiretapChannel.from_samples(LINK, unseen, street)
    in_region = np.all((spots >= EVE_REGION[0]) & (spots <= EVE_REGION[1]), axis=-1)

    figure, panels = plt.subplots(2, figsize=(7.8, 6), sharex=True)
    by_spot = {}
    for axes, (name, design) in zip(panels, designs.items(), strict=True):
        leakage = layers.leakage_map(design, channel, np.arange(in_region.size))
        by_spot[name] = inside = leakage[in_region.ravel()]
        summary = (
            f"{name}: {design.throughput:.2f} secret bits per channel use, sent in "
            f"{design.transmit_probability:.0%} of the blocks\n"
            f"Leakage in Eve's region: mean {inside.mean():.2g}, worst spot {inside.max():.2g}, "
            f"above δ in {np.mean(inside > LINK.max_leakage):.1%} of it"
        )
        print(design, summary, sep="\n")
        image = draw_map(axes, leakage.reshape(in_region.shape), summary)
    panels[-1].set_xlabel("Along the street (m)")
    bar = figure.colorbar(image, ax=panels, extend="min", shrink=0.85, aspect=30)
    bar.set_label("Leakage at this spot, mean over sent blocks")
    bar.ax.axhline(LINK.max_leakage, color="black")
    figure.suptitle(
        f"The limit δ = {LINK.max_leakage} in Eve's region: on average, or at each spot"
    )
    save(figure, folder, "ray_traced")
