"""A design calibrated on Sionna RT's street canyon, and a map of its leakage by Eve's position.

Alice's array hangs on a wall. Bob and Eve each stand anywhere in a region of the street, with path
loss and the same noise. The design for Rayleigh fading breaks the leakage limit here. The
calibrated one stays silent where the beam would point into Eve's region, and keeps the limit as a
mean over both regions: not at each spot, nor outside Eve's region. The steered one keeps the same
limit, and sends more by leaning its beams away from her region.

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
from common import array, output_folder, save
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
CALIBRATION_ROWS, TEST_ROWS, BOBS_PER_SPOT = 12_000, 3000, 400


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


def sent_blocks(design, h_bob):
    """Which blocks a design sends, and in those Bob's channel, φ and both rates."""
    on, _, *choices = map(array, layers.SecrecyOptimizer(LINK, design=design)(h_bob))
    return on, *(values[on] for values in (h_bob, *choices))


def decodes(design, h, h_bob, power_fraction, no, rate):
    """The probability that the channel `h` carries `rate`, in one codeword over all subcarriers."""
    sinr = layers.MMSEEavesdropper(design=design).sinr(h, h_bob, power_fraction, no)
    return array(layers.DecodingSuccess(LINK.blocklength)(sinr, rate, axis=-1))


def evaluate(design, h_bob, h_eve):
    """The throughput, and the leakage of each transmitted block. Each row is used once."""
    on, h_bob, phi, secret_rate, random_rate = sent_blocks(design, h_bob)
    success = decodes(design, h_bob, h_bob, phi, LINK.no_bob, secret_rate + random_rate)
    leakage = decodes(design, h_eve[on], h_bob, phi, LINK.no_eve, random_rate)
    return np.sum(secret_rate * success) / len(on), leakage


def leakage_by_spot(design, h_bob, h_spots):
    """The leakage to an Eve at each spot, averaged over these Bobs' transmitted blocks."""
    _, h_bob, phi, _, random_rate = sent_blocks(design, h_bob)
    means = [
        decodes(design, part[None], h_bob[:, None], phi, LINK.no_eve, random_rate[:, None]).mean(0)
        for part in np.array_split(h_spots, 10)
    ]
    return np.concatenate(means)


def draw_map(axes, leakage, title):
    """Blue is within the limit, and red beyond it."""
    norm = LogNorm(LINK.max_leakage**2, 1)
    image = axes.imshow(
        np.maximum(leakage, norm.vmin),
        origin="lower",
        extent=STREET.T.ravel(),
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
    # of 1, and so the design for Rayleigh fading is told her true mean SNR.
    scale = np.mean(np.abs(trace(scene, rng.uniform(*EVE_REGION, (500, 2)))) ** 2) ** -0.5

    def draw_rows(count):
        """The certificate needs independent rows: each has a new Bob and a new Eve."""
        regions = BOB_REGION, EVE_REGION
        return [scale * trace(scene, rng.uniform(*region, (count, 2))) for region in regions]

    channel = layers.WiretapChannel.from_samples(LINK, *draw_rows(CALIBRATION_ROWS))
    calibrated = layers.calibrate(LINK, channel)
    steered = layers.calibrate(LINK, channel, beamformer="steered")
    print(calibrated, steered, sep="\n")

    h_bob, h_eve = draw_rows(TEST_ROWS)  # positions that the calibration never saw
    spots = np.stack(np.meshgrid(*(np.arange(low + 0.25, high, 0.5) for low, high in STREET.T)), -1)
    h_spots = scale * trace(scene, spots.reshape(-1, 2))
    in_region = np.all((spots > EVE_REGION[0]) & (spots < EVE_REGION[1]), axis=-1)

    figure, panels = plt.subplots(3, figsize=(7.8, 8.6), sharex=True)
    designs = {"Rayleigh design": fs.optimize(LINK), "Calibrated": calibrated, "Steered": steered}
    results = {}
    for axes, (name, design) in zip(panels, designs.items(), strict=True):
        throughput, leakage = evaluate(design, h_bob, h_eve)
        by_spot = leakage_by_spot(design, h_bob[:BOBS_PER_SPOT], h_spots).reshape(in_region.shape)
        inside = by_spot[in_region]
        results[name] = {"throughput": throughput, "leakage": leakage, "by_spot": inside}
        summary = (
            f"{name}: {throughput:.2f} secret bits per channel use, sent in "
            f"{len(leakage) / TEST_ROWS:.0%} of the blocks\n"
            f"Leakage in Eve's region: mean {leakage.mean():.2g}, worst spot {inside.max():.2g}, "
            f"above δ in {np.mean(inside > LINK.max_leakage):.0%} of the area"
        )
        print(summary)
        image = draw_map(axes, by_spot, summary)
    panels[-1].set_xlabel("Along the street (m)")
    bar = figure.colorbar(image, ax=panels, extend="min", shrink=0.85, aspect=30)
    bar.set_label("Leakage to an Eve at this spot, mean over sent blocks")
    bar.ax.axhline(LINK.max_leakage, color="black")
    figure.suptitle(
        f"The limit δ = {LINK.max_leakage} is for the mean over Eve's region, not for each spot"
    )
    save(figure, folder, "ray_traced")
