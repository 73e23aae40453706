"""Train a wiretap code on the exact number of bits that Eve learns, and audit it.

Four secret bits and three random ones pick one of 128 learned words of eight symbols. The decoders
need no training, since Bob and Eve both weigh every word. The loss is Eve's bits plus a weight
times the bits that Bob lacks, and the weight traces the trade-off. A polar code is the baseline.
"""

import logging
from functools import reduce

import matplotlib.pyplot as plt
import numpy as np
from common import COLOURS, array, output_folder, save

import finsec_sionna as fs
from finsec_sionna import layers

# isort: split
import keras  # after the layers, which choose its back end
from keras import ops
from sionna.phy import config

SECRET_BITS, RANDOM_BITS, SYMBOLS = 4, 3, 8
SINR_BOB, SINR_EVE = 10**0.5, 1 / 6.3246
WEIGHTS, STEPS, BATCH = (5, 30, 150), 1200, 1024


class Autoencoder(keras.Model):
    def __init__(self, bobs_weight):
        super().__init__()
        shape = 2**SECRET_BITS, 2**RANDOM_BITS, SYMBOLS, 2
        start = keras.initializers.RandomNormal(stddev=1, seed=1)
        self.table = self.add_weight(shape=shape, initializer=start)
        self.receiver, self.bobs_weight = layers.OptimalEavesdropper(), bobs_weight

    def codebook(self):
        """[secret, random word, symbol], at a mean power of 1."""
        return ops.view_as_complex(self.table / ops.sqrt(2 * ops.mean(ops.square(self.table))))

    def call(self, _):
        sinrs = np.repeat([SINR_BOB, SINR_EVE], BATCH)
        bobs, eves = ops.split(self.receiver(self.codebook(), sinrs).bits, 2)
        self.add_loss(ops.mean(eves) + self.bobs_weight * (SECRET_BITS - ops.mean(bobs)))
        return eves[:1]


def trained_encoder(bobs_weight):
    model = Autoencoder(bobs_weight)
    rate = keras.optimizers.schedules.CosineDecay(0.03, STEPS)
    model.compile(keras.optimizers.Adam(rate), jit_compile=False)
    model.fit(np.zeros((STEPS, 1)), batch_size=1, verbose=0)
    codebook = array(model.codebook())
    return lambda secret, random: codebook[as_number(secret), as_number(random)]


def as_number(bits):
    return array(bits).astype(int) @ 2 ** np.arange(bits.shape[1])


def polar_encoder(secret, random):
    """The best three rows of the polar kernel carry the random bits, and the next the secret."""
    kernel = reduce(np.kron, [np.array([[1, 0], [1, 1]])] * 4)
    signs = 1 - 2 * ((array(secret) @ kernel[[7, 10, 11, 12]] + array(random) @ kernel[13:]) % 2)
    return (signs[:, ::2] + 1j * signs[:, 1::2]) / np.sqrt(2)


def audited(encoder, sinr_bob=SINR_BOB, sinr_eve=SINR_EVE):
    """The bits that Eve learns, and Bob's block error rate, on fresh noise."""
    bob, eve = (
        layers.audit(encoder, SECRET_BITS, RANDOM_BITS, sinr, progress=False)
        for sinr in (sinr_bob, sinr_eve)
    )
    return eve.bits.mean, 1 - bob.guess.mean


def behind_artificial_noise(power_fraction):
    """Samples of both SINRs, if `ANPrecoder` sends from four antennas over Rayleigh fading."""
    link = fs.WiretapLink(num_tx_ant=4, snr_bob_db=5, snr_eve_db=0, blocklength=20, max_leakage=1)
    h_bob, h_eve = layers.WiretapChannel(link)(100_000)
    return (
        layers.LegitimateReceiver().sinr(h_bob, h_bob, power_fraction, link.no_bob),
        layers.MMSEEavesdropper().sinr(h_eve, h_bob, power_fraction, link.no_eve),
    )


if __name__ == "__main__":
    logging.getLogger("tensorflow").setLevel("ERROR")  # it warns of the gradient of view_as_complex
    folder, config.seed = output_folder(__doc__), 1
    encoders = {weight: trained_encoder(weight) for weight in WEIGHTS}
    learned = {weight: audited(encoder) for weight, encoder in encoders.items()}
    polar = audited(polar_encoder)
    on_fading = {phi: audited(encoders[30], *behind_artificial_noise(phi)) for phi in (1, 0.5, 0.2)}
    results = {"Polar code": polar} | {f"Learned with weight {k}": x for k, x in learned.items()}
    results |= {f"Weight 30 on fading, at φ = {phi}": x for phi, x in on_fading.items()}
    for name, (bits, error) in results.items():
        print(f"{name}: Eve learns {bits:.3f} bit, and Bob loses {error:.1e} of the blocks")

    figure, axes = plt.subplots(figsize=(5, 3.2))
    axes.semilogy(*np.transpose([*learned.values()]), "o-", color=COLOURS[0], label="Learned")
    axes.semilogy(*polar, "s", color=COLOURS[1], label="Polar code on QPSK")
    axes.set(xlabel=f"Bits that Eve learns, of {SECRET_BITS}", ylabel="Bob's block error rate")
    axes.legend()
    save(figure, folder, "wiretap_autoencoder")
