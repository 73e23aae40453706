"""A certified design in an OFDM chain from Sionna's own blocks, with a Bob who moves.

Bob walks at 10 km/h on TDL-A, and Alice knows his channel as it was 1 ms ago. He estimates it from
pilots, and equalizes and demaps with Sionna's blocks. The design that was calibrated for this
receiver keeps his limit of 5% lost blocks. One that takes him to know his channel does not.
"""

from finsec_sionna import layers  # isort: skip (first, since it puts Keras on Sionna's framework)

import warnings

import matplotlib.pyplot as plt
import numpy as np
from common import COLOURS, array, output_folder, save
from keras.ops import convert_to_tensor as tensor
from sionna.phy import config, ofdm
from sionna.phy.channel import ApplyOFDMChannel
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.mimo import StreamManagement

import finsec_sionna as fs

LINK = fs.WiretapLink(
    num_tx_ant=4, snr_bob_db=15, snr_eve_db=0, blocklength=288, max_leakage=0.01, max_error=0.05
)
CALIBRATION_BLOCKS, TEST_BLOCKS = 6000, 600


class Chain:
    """Sends each block with the code and the rates that a design gives it."""

    def __init__(self, design, grid, estimator):
        self.design, self.grid, self.estimate = design, grid, estimator
        self.optimize = layers.SecrecyOptimizer(design.link, design=design)
        self.to_grid = ofdm.ResourceGridMapper(grid)
        self.precode = layers.OFDMANPrecoder(grid, design=design)
        streams = StreamManagement(np.ones((1, 1), int), design.link.num_streams)
        self.equalize = ofdm.LMMSEEqualizer(grid, streams)

    def __call__(self, h_bob, h_estimate):
        """The secret bits of each block, and whether Bob got one of them wrong."""
        n = self.design.link.blocklength
        _, _, phi, secrecy_rate, redundancy_rate = map(array, self.optimize(h_estimate))
        secret_bits, info_bits = np.rint(
            n * np.array([secrecy_rate, secrecy_rate + redundancy_rate])
        )
        failed = np.zeros(len(phi), bool)
        for code in self.design.codes:
            if (mine := info_bits == code.num_info_bits).any():
                failed[mine] = self.send(code, h_bob[mine], h_estimate[mine], phi[mine])
        return secret_bits, failed

    def send(self, code, h_bob, h_estimate, phi):
        """`WiretapEncoder` would make the word from the secret. To Bob it is just a random one."""
        link, size, m = self.design.link, len(phi), code.num_bits_per_symbol
        length = m * link.blocklength * link.num_streams
        encode = LDPC5GEncoder(code.num_info_bits, length, num_bits_per_symbol=m)
        word = BinarySource()([size, code.num_info_bits])
        x = Mapper(constellation=code.constellation)(encode(word))
        x = self.to_grid(tensor(array(x).reshape(size, 1, link.num_streams, -1)))
        x = self.precode(x, self.in_sionnas_shape(h_estimate[:, None]), phi)
        no = tensor(np.float32(link.no_bob))
        y = ApplyOFDMChannel()(x, self.in_sionnas_shape(h_bob), no)
        x_hat, no_eff = self.equalize(y, *self.estimate(y, no), self.noise(h_bob, h_estimate, phi))
        llr = array(Demapper("app", constellation=code.constellation)(x_hat, no_eff))
        decoded = layers.LayeredLDPCDecoder(encode)(llr.reshape(size, -1))
        return (array(decoded) != array(word)).any(axis=1)

    def noise(self, h_bob, h_estimate, phi):
        """The mean power of all noise at Bob. Alice's misses only the place where he was."""
        _, noise = self.design.beamformer(h_estimate)
        powers = (np.abs(h_bob @ array(noise)[:, None]) ** 2).sum(axis=-1).mean(axis=-1)
        on_data = powers[:, array(self.grid.pilot_pattern.mask)[0, 0] == 0]
        return tensor(self.design.link.no_bob + (1 - phi) * on_data.mean(axis=1))

    def in_sionnas_shape(self, h):
        """[B, T, F, Nb, M] to [B, 1, Nb, 1, M, T, fft_size], with zeros on unused subcarriers."""
        h = h.transpose(0, 3, 4, 1, 2)[:, None, :, None]
        full = np.zeros((*h.shape[:-1], self.grid.fft_size), h.dtype)
        full[..., self.grid.effective_subcarrier_ind] = h
        return tensor(full)


if __name__ == "__main__":
    folder, config.seed = output_folder(__doc__), 1
    grid = ofdm.ResourceGrid(
        num_ofdm_symbols=7,
        fft_size=48,
        subcarrier_spacing=30e3,
        cyclic_prefix_length=4,
        pilot_pattern="kronecker",
        pilot_ofdm_symbol_indices=[2],
    )
    tdl = TDL("A", 300e-9, 3.5e9, min_speed=10 / 3.6, num_tx_ant=LINK.num_tx_ant)
    channel, unaware = (
        layers.WiretapChannel(LINK, tdl, tdl, resource_grid=grid, csi_delay=1e-3, estimator=name)
        for name in ("smoothed", "perfect")
    )
    h_bob, _, h_estimate = map(array, channel.draw(TEST_BLOCKS))
    warnings.filterwarnings("ignore", "design takes Bob to know")  # which is the point here

    results = {}
    for name, source in (("For his estimator", channel), ("For perfect knowledge", unaware)):
        design = layers.calibrate(
            LINK, source, codes="ldpc", decoder="layered", num_blocks=CALIBRATION_BLOCKS
        )
        bits, failed = Chain(design, grid, channel.estimator)(h_bob, h_estimate)
        delivered = np.mean(bits * ~failed) / LINK.blocklength
        results[name] = {"design": design, "throughput": delivered, "failed": failed[bits > 0]}
        print(f"{design}\nIn the chain: {delivered:.2f} bit, {failed[bits > 0].mean():.1%} lost\n")

    figure, (rates, losses) = plt.subplots(1, 2, figsize=(7.4, 3.6))
    promised = [result["design"].throughput for result in results.values()]
    delivered = [result["throughput"] for result in results.values()]
    lost = [100 * result["failed"].mean() for result in results.values()]
    rates.bar_label(rates.bar(list(results), delivered, 0.6, color=COLOURS[:2]), fmt="%.2f")
    rates.plot(list(results), promised, "k_", markersize=70)
    rates.set_ylabel("Secret bits per channel use\n(line: promised)")
    losses.bar_label(losses.bar(list(results), lost, 0.6, color=COLOURS[:2]), fmt="%.1f")
    losses.axhline(100 * LINK.max_error, color="black")
    losses.set_ylabel("Blocks that Bob loses, in %\n(line: the limit)")
    losses.margins(y=0.1)
    figure.suptitle("Two designs in a chain from Sionna's blocks, with Bob at 10 km/h")
    save(figure, folder, "ofdm_chain")
