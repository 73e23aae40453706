"""The certified secret sum rate against the number of users under Sionna's RZF precoder.

Each user's packet is kept secret from an outside Eve and from each other user. Those listeners are
taken to remove every other codeword, so only thermal and artificial noise counts against them.
More users share the power and leave fewer directions for the noise, so the sum has a peak.
"""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from common import COLOURS, array, output_folder, save

import finsec_sionna as fs
from finsec_sionna import layers

# isort: split
from keras.ops import convert_to_tensor
from sionna.phy.mimo import rzf_precoding_matrix

ANTENNAS, NO_USER, NO_EVE = 8, 0.03, 0.3
USERS, POWER_FRACTIONS = range(1, ANTENNAS), (1.0, 0.5)
RNG = np.random.default_rng(1)


def first_users_sinrs(users, phi, batch_size):
    """His own, and those of his codeword at the other users and, last, at Eve."""
    h = RNG.normal(size=(batch_size, users + 1, ANTENNAS, 2)) @ [1, 1j] / np.sqrt(2)
    known = convert_to_tensor(h[:, :users].astype(np.complex64))
    beams = array(rzf_precoding_matrix(known, users * NO_USER / phi))
    heard = phi / users * np.abs(h @ beams) ** 2  # [block, receiver, codeword]
    unheard = np.linalg.svd(h[:, :users])[2][:, users:]  # the directions that reach no user
    jamming = (1 - phi) * np.mean(np.abs(unheard.conj() @ h[:, -1, :, None]) ** 2, axis=(1, 2))
    bob = heard[:, 0, 0] / (heard[:, 0, 1:].sum(axis=1) + NO_USER)
    insiders, outsider = heard[:, 1:-1, 0] / NO_USER, heard[:, -1, 0] / (jamming + NO_EVE)
    return layers.Sinrs(bob, np.c_[insiders, outsider])


def sum_rate(users, phi, num_blocks):
    """With its 95% interval. The users are alike, so one design serves them all."""
    link = fs.WiretapLink.for_sinrs(blocklength=200, max_leakage=0.01, num_eves=users)
    channel = layers.WiretapChannel.from_sinrs(link, partial(first_users_sinrs, users, phi))
    design = layers.calibrate(link, channel, num_blocks=num_blocks, progress=False)
    return users * np.array([design.throughput, *design.throughput_interval])


if __name__ == "__main__":
    folder, (figure, axes) = output_folder(__doc__), plt.subplots(figsize=(5, 3.2))
    results = {phi: [sum_rate(users, phi, 20_000) for users in USERS] for phi in POWER_FRACTIONS}
    for (phi, rates), colour in zip(results.items(), COLOURS, strict=False):
        mean, low, high = np.transpose(rates)
        label = f"{1 - phi:.0%} of the power is artificial noise"
        axes.errorbar(USERS, mean, [mean - low, high - mean], marker="o", color=colour, label=label)
        print(f"{label}:", *(f"{x:.1f}" for x in mean))
    axes.set(xlabel=f"Users of {ANTENNAS} antennas", ylabel="Certified secret sum rate (bit/use)")
    axes.set_ylim(bottom=0)
    axes.legend(loc="lower right")
    save(figure, folder, "several_users")
