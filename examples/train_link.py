"""Learn a power split and both rates by gradient descent through the layers.

The leakage limit enters as an augmented Lagrangian. The result is compared with `optimize`.
"""

import numpy as np
from common import array
from sionna.phy import config

import finsec_sionna as fs
from finsec_sionna import layers

# isort: split
import keras  # after the layers, which choose its back end
from keras import ops

LINK = fs.WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=500, max_leakage=0.05)
STEPS, BATCH = 600, 20_000
AIM = 0.985 * LINK.max_leakage  # a little below the limit, since each batch is noisy


class Trainable(keras.Model):
    def __init__(self):
        super().__init__()
        self.channel = layers.WiretapChannel(LINK)
        self.bob, self.eve = layers.LegitimateReceiver(), layers.MMSEEavesdropper()
        self.decodes = layers.DecodingSuccess(LINK.blocklength)
        self.raw = self.add_weight(shape=(4,), initializer="zeros")

    def settings(self):
        """φ, R_s and R_e."""
        return ops.sigmoid(self.raw[0]), ops.exp(self.raw[1]), ops.exp(self.raw[2])

    def call(self, _):
        phi, secret, redundancy = self.settings()
        h_bob, h_eve = self.channel(BATCH)
        success = self.decodes(self.bob.sinr(h_bob, h_bob, phi, LINK.no_bob), secret + redundancy)
        leakage = self.decodes(self.eve.sinr(h_eve, h_bob, phi, LINK.no_eve), redundancy)
        excess, price = ops.mean(leakage) / AIM - 1, self.raw[3]
        # The settings descend on the Lagrangian, while the price of leakage climbs it.
        lagrangian = ops.stop_gradient(price) * excess + excess**2 / 2 - secret * ops.mean(success)
        self.add_loss(lagrangian - price * ops.stop_gradient(excess))
        return excess[None]


def evaluate(phi, secret, redundancy):
    """Throughput, with Alice silent when the rate is above Bob's capacity, and exact leakage."""
    h_bob, _ = layers.WiretapChannel(LINK)(2_000_000)
    sinr = array(layers.LegitimateReceiver().sinr(h_bob, h_bob, phi, LINK.no_bob))
    success = fs.success_probability(sinr, LINK.blocklength, secret + redundancy)
    return secret * np.mean(success * (success >= 0.5)), fs.leakage_probability(
        LINK, redundancy, phi
    )


if __name__ == "__main__":
    config.seed = 1
    model = Trainable()
    rate = keras.optimizers.schedules.CosineDecay(0.03, STEPS)
    model.compile(keras.optimizers.Adam(rate, beta_1=0.7, beta_2=0.9), jit_compile=False)
    model.fit(np.zeros((STEPS, 1)), batch_size=1, verbose=0)
    learned = [float(array(x)) for x in model.settings()]
    throughput, leakage = evaluate(*learned)
    best = fs.optimize(LINK, "nonadaptive").throughput
    print("power fraction {:.3f}, secrecy rate {:.3f}, redundancy rate {:.3f}".format(*learned))
    print(
        f"throughput {throughput:.4f}, which is {throughput / best:.4f} of the optimum {best:.4f}"
    )
    print(f"leakage {leakage:.5f}, which is {leakage / LINK.max_leakage:.4f} of the limit")
