"""Train a beamformer through `SecrecyRate`, certify it, and compare it with ours.

The antennas are correlated, so some directions favour Eve. Training raises the mean secrecy rate,
while the certified throughput depends on Eve's luckiest 1% of channels. So a better training loss
need not give a better design: the certificate decides.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import COLOURS, array, output_folder, save
from sionna.phy import config
from sionna.phy.channel import GenerateFlatFadingChannel, KroneckerModel, exp_corr_mat

import finsec_sionna as fs
from finsec_sionna import layers

# isort: split
import keras  # after the layers, which choose its back end
from keras import ops

LINK = fs.WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=288, max_leakage=0.01)
STEPS, BATCH, POWER_FRACTION = 400, 2000, 0.8


@keras.saving.register_keras_serializable("examples")
class LearnedBeams(keras.layers.Layer):
    """signal = A·v and noise = (I − vvᴴ)·B, for Bob's direction v. It starts out matched."""

    def build(self, shape):
        self.a, self.b = (
            self.add_weight(shape=(shape[-1], shape[-1]), initializer="identity") for _ in "ab"
        )

    def call(self, h_estimate):
        a, b = (ops.cast(weight, "complex64") for weight in (self.a, self.b))
        column = ops.conj(ops.swapaxes(h_estimate, -1, -2))
        gain = ops.matmul(h_estimate, column)
        return ops.matmul(a, column), gain * b - ops.matmul(column, ops.matmul(h_estimate, b))


class Training(keras.Model):
    def __init__(self, channel, beamformer):
        super().__init__()
        self.channel, self.beamformer = channel, beamformer
        self.rate = layers.SecrecyRate(LINK.blocklength, max_leakage=LINK.max_leakage)

    def mean_rate(self, size):
        h_bob, h_eve = self.channel(size)
        beams = self.beamformer(h_bob)
        return ops.mean(self.rate(h_bob, h_eve, beams, POWER_FRACTION, LINK.no_bob, LINK.no_eve))

    def call(self, _):
        rate = self.mean_rate(BATCH)
        self.add_loss(-rate)
        return rate[None]


if __name__ == "__main__":
    folder, config.seed = output_folder(__doc__), 1
    fading = GenerateFlatFadingChannel(4, 1, KroneckerModel(r_tx=exp_corr_mat(0.9, 4)))
    channel, trained = layers.WiretapChannel(LINK, fading, fading), LearnedBeams()
    training = Training(channel, trained)
    training.mean_rate(1)  # which builds the layer
    schedule = keras.optimizers.schedules.CosineDecay(0.03, STEPS)
    training.compile(keras.optimizers.Adam(schedule), jit_compile=False)
    training.fit(np.zeros((STEPS, 1)), batch_size=1, verbose=0)

    results = {}
    for name, beamformer in (("matched", "matched"), ("steered", "steered"), ("trained", trained)):
        design = layers.calibrate(LINK, channel, beamformer=beamformer, progress=False)
        out = layers.SecureLink(LINK, channel=channel, design=design)(200_000)
        rate = float(array(Training(channel, design.beamformer).mean_rate(200_000)))
        results[name] = rate, out.throughput.mean, out.mean_leakage.mean
        print(
            name,
            "mean secrecy rate {:.2f}, throughput {:.2f}, leakage {:.4f}".format(*results[name]),
        )

    figure, panels = plt.subplots(1, 3, figsize=(9, 3.2))
    titles = "Mean secrecy rate (trained on)", "Certified secret throughput", "Its leakage"
    for axes, title, values in zip(
        panels, titles, zip(*results.values(), strict=True), strict=True
    ):
        bars = axes.bar(list(results), values, color=COLOURS, zorder=2)
        axes.bar_label(
            bars, fmt="%.2g" if max(values) < 1 else "%.2f", label_type="center", color="white"
        )
        axes.set(title=title, ylabel="Bit per channel use")
        axes.grid(False, axis="x")
    panels[2].axhline(LINK.max_leakage, color="black", ls="--", lw=1, label="limit δ")
    panels[2].set(ylabel="Probability", ylim=(0, 1.25 * LINK.max_leakage))
    panels[2].legend(loc="upper right")
    save(figure, folder, "trained_beamformer")
