"""What a proof of secrecy costs, against the blocklength.

Each link is designed twice: for a leakage probability of δ under the normal approximation, and for
a proven bound of δ. The proof takes a few more random bits, whose share falls as blocks grow.
"""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
from common import COLOURS, output_folder, save

import finsec_sionna as fs

LINK = fs.WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=256, max_leakage=0.01)
BLOCKLENGTHS = 2 ** np.arange(5, 13)
LIMITS = {1e-2: "$10^{-2}$", 1e-5: "$10^{-5}$", 1e-9: "$10^{-9}$"}


def cost(link):
    """The extra random bits of a block at φ = 0.6, and the throughput lost, in percent."""
    proven = replace(link, leakage_model="proven")
    extra_rate = fs.redundancy_rate(proven, 0.6) - fs.redundancy_rate(link, 0.6)
    kept = fs.optimize(proven).throughput / fs.optimize(link).throughput
    return link.blocklength * extra_rate, 100 * (1 - kept)


if __name__ == "__main__":
    folder = output_folder(__doc__)
    figure, (left, right) = plt.subplots(1, 2, figsize=(8.4, 3.4), sharex=True)
    for (limit, label), colour in zip(LIMITS.items(), COLOURS, strict=False):
        costs = [cost(replace(LINK, blocklength=n, max_leakage=limit)) for n in BLOCKLENGTHS]
        for n, (bits, percent) in zip(BLOCKLENGTHS, costs, strict=True):
            print(f"max_leakage {limit:g}, n {n}: {bits:.1f} bits, {percent:.2f}% of throughput")
        for axes, values in zip((left, right), np.transpose(costs), strict=True):
            axes.plot(BLOCKLENGTHS, values, "-o", color=colour, label=f"δ = {label}")
    left.set(xscale="log", xlabel="Blocklength n", ylabel="Extra random bits at φ = 0.6", ylim=0)
    right.set(yscale="log", xlabel="Blocklength n", ylabel="Throughput lost (%)")
    left.set_xticks(BLOCKLENGTHS, map(str, BLOCKLENGTHS))
    left.set_xticks([], minor=True)
    right.yaxis.set_major_formatter("{x:g}")
    right.legend()
    figure.suptitle("M = 4, one Eve antenna, Bob at 10 dB, Eve at 0 dB, adaptive", fontsize=10)
    save(figure, folder, "proof-cost")
