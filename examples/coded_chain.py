"""The layers composed by hand into a Sionna model and driven by `sim_ber`.

Bob and Eve have the same SNR. With all power on the beam Eve ends up decoding too; with artificial
noise she does not. An error rate near 0.5 is no proof of secrecy: see docs/concepts/guarantees.md.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import COLOURS, array, output_folder, save
from sionna.phy import Block, config
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.utils import ebnodb2no, sim_ber

import finsec_sionna as fs
from finsec_sionna import layers

# isort: split
import keras  # after the layers, which choose its back end

LINK = fs.WiretapLink(num_tx_ant=4, snr_bob_db=0, snr_eve_db=0, blocklength=64, max_leakage=0.1)
SECRET_BITS, RANDOM_BITS, BITS_PER_SYMBOL = 40, 120, 4


class Chain(Block):
    """Returns the secret bits, and Bob's or Eve's estimate of them."""

    def __init__(self, listener, power_fraction):
        super().__init__()
        self.listener, self.power_fraction = listener, power_fraction
        self.source = BinarySource()
        self.hide = layers.WiretapEncoder(SECRET_BITS, RANDOM_BITS)
        self.reveal = layers.WiretapDecoder(self.hide)
        self.encode = LDPC5GEncoder(SECRET_BITS + RANDOM_BITS, BITS_PER_SYMBOL * LINK.blocklength)
        self.decode = LDPC5GDecoder(self.encode, cn_update="boxplus")
        self.map = Mapper("qam", BITS_PER_SYMBOL)
        self.demap = Demapper("app", "qam", BITS_PER_SYMBOL)
        self.channel, self.precode = layers.WiretapChannel(LINK), layers.ANPrecoder()
        self.receive = (
            layers.LegitimateReceiver() if listener == "Bob" else layers.MMSEEavesdropper()
        )

    def call(self, batch_size, ebno_db):
        no = ebnodb2no(ebno_db, BITS_PER_SYMBOL, SECRET_BITS / (BITS_PER_SYMBOL * LINK.blocklength))
        secret = self.source([batch_size, SECRET_BITS])
        h_bob, h_eve = self.channel(batch_size)
        x = self.precode(self.map(self.encode(self.hide(secret))), h_bob, self.power_fraction)
        y_bob, y_eve = self.channel.propagate(x, h_bob, h_eve, no, no)
        y, h = (y_bob, h_bob) if self.listener == "Bob" else (y_eve, h_eve)
        llr = self.demap(*self.receive(y, h, h_bob, self.power_fraction, no))
        return secret, self.reveal(self.decode(llr))


if __name__ == "__main__":
    folder, config.seed = output_folder(__doc__), 1
    ebno_dbs = np.arange(0.0, 31.0, 3.0)
    mode = {"graph_mode": "graph"} if keras.backend.backend() == "tensorflow" else {}
    figure, axes = plt.subplots(figsize=(6.4, 4.4))
    for listener, colour in zip(("Bob", "Eve"), COLOURS, strict=False):
        for phi, style, text in (
            (1.0, "--s", "no artificial noise"),
            (0.3, "-o", "70% artificial noise"),
        ):
            # Stopping early would report the skipped points as 0, as if they were decoded.
            chain = Chain(listener, phi)
            ber, _ = sim_ber(chain, ebno_dbs, 250, 1, early_stop=False, verbose=False, **mode)
            axes.plot(ebno_dbs, array(ber), style, color=colour, label=f"{listener}, {text}")
            print(f"{listener}, {text}: bit error rate {array(ber)[-1]:.3f} at 30 dB")
    axes.set(xlabel="$E_b/N_0$ per secret bit (dB)", ylabel="Error rate of the secret bits")
    axes.set_title("$M$ = 4, 16-QAM, 5G LDPC (256, 160), 40 secret bits", fontsize=11)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    save(figure, folder, "coded_chain")
