"""Artificial noise in a stock Sionna OFDM chain on TDL-A, driven by `sim_ber`.

Bob's receiver is Sionna's own: he estimates his channel from the pilots, and knows nothing of the
artificial noise. Eve has the same SNR and two antennas, and knows every channel exactly. With all
power on the beam she decodes too; with artificial noise she does not. An error rate near 0.5 is no
proof of secrecy: see docs/concepts/guarantees.md.
"""

from finsec_sionna import layers  # isort: skip (first, since it puts Keras on Sionna's framework)

import keras
import matplotlib.pyplot as plt
import numpy as np
from common import COLOURS, array, output_folder, save
from sionna.phy import Block, config, ofdm
from sionna.phy.channel import ApplyOFDMChannel, GenerateOFDMChannel
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.utils import ebnodb2no, sim_ber

NUM_TX_ANT, NUM_EVE_ANT = 4, 2
SECRET_BITS, RANDOM_BITS, BITS_PER_SYMBOL = 64, 192, 4
PILOT_SYMBOLS, DATA_SYMBOLS = [2], [0, 1, 3, 4]


class Chain(Block):
    """Returns the secret bits, and Bob's or Eve's estimate of them."""

    def __init__(self, listener, power_fraction):
        super().__init__()
        self.listener, self.power_fraction = listener, power_fraction
        self.grid = grid = ofdm.ResourceGrid(
            num_ofdm_symbols=5,
            fft_size=28,
            subcarrier_spacing=120e3,
            num_guard_carriers=(2, 1),
            dc_null=True,
            pilot_pattern="kronecker",
            pilot_ofdm_symbol_indices=PILOT_SYMBOLS,
        )
        self.num_bits = BITS_PER_SYMBOL * int(grid.num_data_symbols)
        self.source = BinarySource()
        self.hide = layers.WiretapEncoder(SECRET_BITS, RANDOM_BITS)
        self.reveal = layers.WiretapDecoder(self.hide)
        self.encode = LDPC5GEncoder(SECRET_BITS + RANDOM_BITS, self.num_bits)
        self.decode = LDPC5GDecoder(self.encode, cn_update="offset-minsum", num_iter=10)
        self.map, self.to_grid = Mapper("qam", BITS_PER_SYMBOL), ofdm.ResourceGridMapper(grid)
        self.demap = Demapper("app", "qam", BITS_PER_SYMBOL)
        self.precode, self.apply_channel = layers.OFDMANPrecoder(grid), ApplyOFDMChannel()
        self.bob_channel, self.eve_channel = (
            GenerateOFDMChannel(TDL("A", 300e-9, 3.5e9, num_rx_ant=n, num_tx_ant=NUM_TX_ANT), grid)
            for n in (1, NUM_EVE_ANT)
        )
        # The beam's phase changes from subcarrier to subcarrier, but Bob's effective channel is
        # √φ·‖h‖, real and positive. So any of Sionna's interpolators will do.
        self.estimate = ofdm.LSChannelEstimator(grid, interpolation_type="lin")
        self.equalize = ofdm.LMMSEEqualizer(grid, StreamManagement(np.ones((1, 1), int), 1))
        self.drop_nulls, self.mmse = ofdm.RemoveNulledSubcarriers(grid), layers.MMSEEavesdropper()

    def call(self, batch_size, ebno_db):
        no = ebnodb2no(ebno_db, BITS_PER_SYMBOL, SECRET_BITS / self.num_bits, self.grid)
        secret = self.source([batch_size, 1, 1, SECRET_BITS])
        h_bob = self.bob_channel(batch_size)
        x = self.to_grid(self.map(self.encode(self.hide(secret))))
        x = self.precode(x, h_bob, self.power_fraction)
        receive = self.bob if self.listener == "Bob" else self.eve
        return secret, self.reveal(self.decode(self.demap(*receive(batch_size, x, h_bob, no))))

    def bob(self, batch_size, x, h_bob, no):
        y = self.apply_channel(x, h_bob, no)
        return self.equalize(y, *self.estimate(y, no), no)

    def eve(self, batch_size, x, h_bob, no):
        """To `MMSEEavesdropper` each data element is a block of one symbol."""
        h_eve = self.eve_channel(batch_size)
        y = self.apply_channel(x, h_eve, no)
        y, h_eve, h_bob = map(self.data_elements, (y, h_eve[:, 0, :, 0], h_bob[:, 0, :, 0]))
        x_hat, no_eff = self.mmse(y, h_eve, h_bob, self.power_fraction, no)
        return x_hat[:, None, None, :, 0], no_eff[:, None, None, :, 0]

    def data_elements(self, values):
        """[B, rows, columns, symbols, subcarriers] to [B, num_data_symbols, rows, columns]."""
        values = keras.ops.take(self.drop_nulls(values), DATA_SYMBOLS, axis=3)
        shape = (-1, *values.shape[1:3], self.num_bits // BITS_PER_SYMBOL)
        return keras.ops.transpose(keras.ops.reshape(values, shape), (0, 3, 1, 2))


if __name__ == "__main__":
    folder, config.seed = output_folder(__doc__), 1
    ebno_dbs = np.arange(6.0, 25.0, 3.0)
    mode = {"graph_mode": "graph"} if keras.backend.backend() == "tensorflow" else {}
    figure, axes = plt.subplots(figsize=(6.4, 4.4))
    error_rates = {}
    for listener, colour in zip(("Bob", "Eve"), COLOURS, strict=False):
        for phi, style, text in (
            (1.0, "--s", "no artificial noise"),
            (0.3, "-o", "70% artificial noise"),
        ):
            # Stopping early would report the skipped points as 0, as if they were decoded.
            chain = Chain(listener, phi)
            ber, _ = sim_ber(chain, ebno_dbs, 100, 1, early_stop=False, verbose=False, **mode)
            error_rates[listener, phi] = ber = array(ber)
            axes.plot(ebno_dbs, ber, style, color=colour, label=f"{listener}, {text}")
            print(f"{listener}, {text}: bit error rate {ber[-1]:.3f} at 24 dB")
    axes.set(xlabel="$E_b/N_0$ per secret bit (dB)", ylabel="Error rate of the secret bits")
    axes.set_xticks(ebno_dbs)
    axes.set_title(
        "TDL-A on 24 subcarriers, $M$ = 4, $M_e$ = 2\n16-QAM, 5G LDPC (384, 256), 64 secret bits",
        fontsize=11,
    )
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    save(figure, folder, "ofdm_chain")
