"""The damage when the channel is not what the design assumed, and the cure, side by side.

The exact design takes Alice's antennas as uncorrelated and her knowledge of Bob's channel as
perfect. Correlation points Bob's beam at Eve and breaks the leakage limit. An error in Alice's
estimate leaves the leakage alone, but lets artificial noise reach Bob. `calibrate` designs for the
channel as it is.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from common import COLOURS, array, output_folder, save
from sionna.phy import config
from sionna.phy.channel import GenerateFlatFadingChannel, KroneckerModel, exp_corr_mat

import finsec_sionna as fs
from finsec_sionna import layers

LINK = fs.WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=256, max_leakage=0.01)
BLOCKS = 100_000
DESIGNS = ("designed for independent Rayleigh fading", "calibrated: the mean, at 99% confidence")


def measure(correlation=0.0, csi_error=0.0):
    """Throughput, leakage and Bob's error: a row for the exact design, and one for the cure."""
    model = KroneckerModel(r_tx=exp_corr_mat(float(correlation), LINK.num_tx_ant))
    fading = GenerateFlatFadingChannel(LINK.num_tx_ant, 1, spatial_corr=model)
    channel = layers.WiretapChannel(LINK, fading, fading, csi_error=csi_error)
    rows = []
    for design in (None, layers.calibrate(LINK, channel, progress=False)):
        with warnings.catch_warnings(action="ignore"):  # of the very damage that is shown here
            out = layers.SecureLink(LINK, channel=channel, design=design)(BLOCKS)
        sent, success = array(out.allocation.transmit), array(out.success)
        throughput = np.mean(array(out.allocation.secrecy_rate) * success)
        rows.append([throughput, array(out.leakage)[sent].mean(), 1 - success[sent].mean()])
    return np.array(rows)


if __name__ == "__main__":
    folder, config.seed = output_folder(__doc__), 1
    sweeps = {
        "correlation": ("Correlation of neighbouring antennas", np.linspace(0, 0.9, 4)),
        "csi_error": ("Variance of Alice's estimation error", np.linspace(0, 0.06, 4)),
    }
    figure, panels = plt.subplots(3, 2, figsize=(8.4, 7.6), sharex="col", sharey="row")
    results = {}
    for column, (name, (label, values)) in zip(panels.T, sweeps.items(), strict=True):
        results[name] = np.array([measure(**{name: value}) for value in values])
        for value, (before, after) in zip(values, results[name], strict=True):
            changes = (f"{old:.3f} -> {new:.3f}" for old, new in zip(before, after, strict=True))
            print(f"{name} {value:.2f}:", "throughput {}, leakage {}, error {}".format(*changes))
        for axes, curves in zip(column, results[name].T, strict=True):
            for curve, text, colour, marker in zip(curves, DESIGNS, COLOURS, "os", strict=False):
                axes.plot(values, curve, color=colour, marker=marker, label=text)
        column[1].axhline(LINK.max_leakage, color="black", ls="--", lw=1, label="limit δ")
        column[2].set_xlabel(label)
    panels[0, 0].set(ylabel="Throughput (bit/channel use)", ylim=(0, 3))
    panels[1, 0].set(ylabel="Leakage probability", yscale="log", ylim=(3e-3, 0.5))
    panels[2, 0].set(ylabel="Bob's error probability", ylim=(0, 0.6))
    figure.legend(*panels[1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save(figure, folder, "broken_assumptions")
