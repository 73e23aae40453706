"""Measured leakage and throughput when the channel is not what the design assumed.

The design takes Alice's antennas as uncorrelated and her knowledge of Bob's channel as perfect.
Correlation points Bob's beam at Eve and breaks the leakage limit. An error in Alice's estimate
leaves the leakage alone, but lets artificial noise reach Bob.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import COLOURS, array, output_folder, save
from sionna.phy import config
from sionna.phy.channel import GenerateFlatFadingChannel, KroneckerModel, exp_corr_mat

import finsec_sionna as fs
from finsec_sionna import layers

LINK = fs.WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=256, max_leakage=0.01)
BLOCKS = 200_000


def measure(correlation=0.0, csi_error=0.0):
    """Throughput and leakage. `csi_error` is the share of Bob's channel that Alice cannot see."""
    model = KroneckerModel(r_tx=exp_corr_mat(float(correlation), LINK.num_tx_ant))
    fading = GenerateFlatFadingChannel(LINK.num_tx_ant, 1, spatial_corr=model)
    estimate, h_eve = layers.WiretapChannel(LINK, fading, fading)(BLOCKS)
    h_bob = float(np.sqrt(1 - csi_error)) * estimate + float(np.sqrt(csi_error)) * fading(BLOCKS)

    transmit, _, phi, secret, redundancy = layers.SecrecyOptimizer(LINK)(estimate)
    sinr_bob = layers.LegitimateReceiver().sinr(h_bob, estimate, phi, LINK.no_bob)
    sinr_eve = layers.MMSEEavesdropper().sinr(h_eve, estimate, phi, LINK.no_eve)
    decodes = layers.DecodingSuccess(LINK.blocklength)
    throughput = array(secret * decodes(sinr_bob, secret + redundancy)).mean()
    return throughput, array(decodes(sinr_eve, redundancy))[array(transmit)].mean()


if __name__ == "__main__":
    folder, config.seed = output_folder(__doc__), 1
    sweeps = {
        "correlation": ("Correlation of neighbouring antennas", np.linspace(0, 0.9, 7)),
        "csi_error": ("Variance of Alice's estimation error", np.linspace(0, 0.06, 7)),
    }
    figure, panels = plt.subplots(2, 2, figsize=(8.4, 6), sharex="col", sharey="row")
    promised = fs.optimize(LINK).throughput, LINK.max_leakage
    for column, (name, (label, values)) in zip(panels.T, sweeps.items(), strict=True):
        results = np.array([measure(**{name: value}) for value in values])
        for value, (throughput, leakage) in zip(values, results, strict=True):
            print(f"{name} {value:.2f}: throughput {throughput:.3f}, leakage {leakage:.4f}")
        for axes, measured, design in zip(column, results.T, promised, strict=True):
            axes.plot(values, measured, "-o", color=COLOURS[0], label="measured")
            axes.axhline(design, color="black", ls="--", lw=1, label="design")
        column[1].set_xlabel(label)
    panels[0, 0].set(ylabel="Throughput (bit/channel use)", ylim=(0, 3))
    panels[1, 0].set(ylabel="Leakage probability", yscale="log")
    panels[0, 0].legend()
    save(figure, folder, "broken_assumptions")
