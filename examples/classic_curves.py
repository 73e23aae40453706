"""The field's four usual curves, with and without artificial noise.

Bob and a two-antenna Eve have the same mean SNR on independent Rayleigh fading. Without artificial
noise the secrecy rate stops growing with the SNR, since Eve gains as much as Bob does.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import COLOURS, array, output_folder, save
from sionna.phy import config

import finsec_sionna as fs
from finsec_sionna import layers

LINK = fs.WiretapLink(
    num_tx_ant=4, num_eve_ant=2, snr_bob_db=15, snr_eve_db=15, blocklength=200, max_leakage=1e-3
)
SNRS_DB, BLOCKLENGTHS = np.arange(0, 25, 3), np.array([20, 50, 100, 200, 500, 1000, 2000, 5000])
TARGET_RATE, LIMIT = 1.0, 1e-3
NUM_SECRET_BITS = 64
POWER_FRACTIONS = {"half the power is artificial noise": 0.5, "no artificial noise": 1.0}

if __name__ == "__main__":
    folder, config.seed = output_folder(__doc__), 1
    h_bob, h_eve = layers.WiretapChannel(LINK)(50_000)
    beams = layers.MatchedBeamformer()(h_bob)

    def rates(phi, no, blocklength=None):
        layer = layers.SecrecyRate(blocklength, max_error=LIMIT, max_leakage=LIMIT)
        return np.maximum(array(layer(h_bob, h_eve, beams, phi, no, no)), 0)

    def errors(phi):
        """Bob's mean error probability at each blocklength, if Alice knew Eve's SINR."""
        bob = array(layers.LegitimateReceiver().sinr(h_bob, h_bob, phi, LINK.no_bob))
        eve = array(layers.MMSEEavesdropper().sinr(h_eve, h_bob, phi, LINK.no_eve))
        lengths = BLOCKLENGTHS[:, None]
        return fs.secure_error_probability(bob, eve, lengths, NUM_SECRET_BITS, LIMIT).mean(axis=1)

    figure, panels = plt.subplots(1, 4, figsize=(14, 3.6))
    curves = {}
    for (label, phi), colour, marker in zip(POWER_FRACTIONS.items(), COLOURS, "os", strict=False):
        by_snr = np.array([rates(phi, 10 ** (-snr_db / 10)) for snr_db in SNRS_DB])
        ergodic, outage = by_snr.mean(axis=1), np.mean(by_snr < TARGET_RATE, axis=1)
        short = np.array([rates(phi, LINK.no_bob, n).mean() for n in BLOCKLENGTHS])
        curves[phi] = ergodic, outage, short, errors(phi)
        x_values = SNRS_DB, SNRS_DB, BLOCKLENGTHS, BLOCKLENGTHS
        for axes, x, y in zip(panels, x_values, curves[phi], strict=True):
            axes.plot(x, y, color=colour, marker=marker, label=label)
        panels[2].axhline(rates(phi, LINK.no_bob).mean(), color=colour, ls=":", lw=1)
        print(f"{label}: {ergodic[-1]:.2f} bit and an outage of {outage[-1]:.2g} at 24 dB")
    snr, rate = "Mean SNR of Bob and Eve (dB)", "Bit per channel use"
    panels[0].set(title="Ergodic secrecy rate", xlabel=snr, ylabel=rate)
    panels[1].set(title="Secrecy outage at 1 bit", xlabel=snr, ylabel="Probability", yscale="log")
    panels[2].set(
        title="Short packets, ε = δ = 0.001",
        xlabel="Blocklength at 15 dB (dotted: infinite)",
        ylabel=rate,
        xscale="log",
        ylim=(0, None),
    )
    panels[3].set(
        title=f"Error for {NUM_SECRET_BITS} secret bits, δ = 0.001",
        xlabel="Blocklength at 15 dB",
        ylabel="Probability",
        xscale="log",
        yscale="log",
    )
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    save(figure, folder, "classic_curves")
