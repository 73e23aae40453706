"""Four designs on one 3GPP channel, each with the ideal code and with 5G LDPC codes.

The paper's design, as `optimize` gives it, assumes independent Rayleigh fading. On CDL-C, Bob's
beam often points at Eve too, so that design leaks many times its limit. The other three are
calibrated on this channel, and keep the limit. This takes about seven minutes,
and needs the extra `fast`.
"""

import warnings

import matplotlib.pyplot as plt
from common import COLOURS, output_folder, save
from matplotlib.patches import Patch

from finsec_sionna.campaign import run_scenario

LIMIT = 0.01
LINK = {"num_tx_ant": 8, "num_bob_ant": 2, "snr_bob_db": 10, "snr_eve_db": 5}
LINK |= {"blocklength": 288, "max_leakage": LIMIT}
CHANNEL = {"model": "cdl-c", "num_subcarriers": 8, "subcarrier_spacing": 720e3}
CODES = {"code": ["ideal", "ldpc"], "decoder": "layered", "constellation": "shaped"}
CODE_COLOURS = {"Ideal code": COLOURS[0], "5G LDPC codes": "#56B4E9"}
DESIGNS = {  # the design, the beamformer and the streams
    "The paper's design,\nfor Rayleigh fading": ("rayleigh", "matched", 1),
    "Calibrated\non this channel": ("calibrated", "matched", 1),
    "Calibrated, with\nsteered beams": ("calibrated", "steered", 1),
    "Calibrated, steered,\ntwo streams": ("calibrated", "steered", 2),
}


def simulate(calibration_blocks, num_blocks):
    """For each design, the result rows of the ideal code and of the LDPC codes."""
    sizes = {"calibration_blocks": calibration_blocks, "num_blocks": num_blocks}
    results = []
    for design, beamformer, streams in DESIGNS.values():
        simulation = {"design": design, "beamformer": beamformer, "decode_eve": False}
        link = LINK | {"num_streams": streams}
        scenario = {"link": link, "channel": CHANNEL, "simulation": simulation | CODES | sizes}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*are not kept")  # the very damage that is shown
            results.append(run_scenario(scenario))
    return results


def draw_bars(axes, results, column, form):
    """A pair of bars for each design, hatched if it breaks the limit."""
    for place, rows in enumerate(results):
        for row, shift, colour in zip(rows, (-0.2, 0.2), CODE_COLOURS.values(), strict=True):
            hatch = "///" if row["leakage_low"] > LIMIT else None
            bar = axes.barh(place + shift, row[column], 0.38, fc=colour, ec="w", lw=0, hatch=hatch)
            axes.bar_label(bar, fmt=form, padding=5)
    axes.grid(False)
    axes.spines[["top", "right"]].set_visible(False)


def draw(results):
    figure, (left, right) = plt.subplots(1, 2, figsize=(8.4, 3.7), sharey=True, width_ratios=[5, 4])
    draw_bars(left, results, "throughput", "{:.1f}")
    draw_bars(right, results, "leakage", "{:.1%}")
    left.set_yticks(range(len(DESIGNS)), DESIGNS)
    left.invert_yaxis()
    left.set(xlabel="Secret throughput (bits per channel use)", xmargin=0.12)
    right.set(xlabel="Packets that leak (mean over channels)", xmargin=0.25)
    right.xaxis.set_major_formatter("{x:.0%}")
    right.axvline(LIMIT, color=COLOURS[1], zorder=3, label=f"The limit, {LIMIT:.0%}")
    codes = [Patch(fc=colour, label=code) for code, colour in CODE_COLOURS.items()]
    broken = Patch(fc="grey", ec="white", hatch="///", label="Breaks the limit")
    right.legend(handles=[*codes, broken, *right.lines], loc="lower right", frameon=False)
    figure.suptitle(
        "3GPP CDL-C channel. Alice has 8 antennas, Bob 2 at 10 dB, and Eve 1 at 5 dB.", fontsize=11
    )
    return figure


if __name__ == "__main__":
    folder, results = output_folder(__doc__), simulate(20_000, 20_000)
    for name, rows in zip(DESIGNS, results, strict=True):
        figures = ("{code} {throughput:.2f} bit, leakage {leakage:.4f}".format(**r) for r in rows)
        print(" ".join(name.split()) + ":", "; ".join(figures))
    save(draw(results), folder, "four_designs")
