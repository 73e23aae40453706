"""Real bits to three users at once, through Sionna's own channel and equalizer.

The third user is 6 dB weaker than the others. Each user's packet is kept secret from an outside Eve
and from the other users. The program prints what each user gets, beside the limits of his design.
"""

import numpy as np
from common import array

import finsec_sionna as fs
from finsec_sionna import layers

# isort: split
from keras.ops import convert_to_tensor
from sionna.phy.channel import ApplyFlatFadingChannel, GenerateFlatFadingChannel
from sionna.phy.mapping import BinarySource
from sionna.phy.mimo import lmmse_equalizer

LINK = fs.WiretapLink(
    num_tx_ant=6, snr_bob_db=12, snr_eve_db=0, blocklength=64, max_leakage=0.05, max_error=0.05
)
AMPLITUDES, BLOCKS = np.array([1, 1, 0.5]), 2000
FADING = GenerateFlatFadingChannel(LINK.num_tx_ant, len(AMPLITUDES))


def users_channels(batch_size):
    return array(FADING(batch_size)) * AMPLITUDES[:, None]


def as_tensor(x):
    return convert_to_tensor(x.astype(np.complex64))


def send(design, h):
    """For each user, which blocks carried a packet, and which of those he lost."""
    allocation, code = layers.DownlinkOptimizer(design).with_code(h)
    encoders = [layers.PacketEncoder(user) for user in design.users]
    bits = [BinarySource()([BLOCKS, encode.k]) for encode in encoders]
    packets = [
        encode(bits[u], layers.Allocation(*(field[:, u] for field in allocation)), code[:, u])
        for u, encode in enumerate(encoders)
    ]
    symbols = np.stack([array(x) for x, _ in packets], axis=1)
    x = layers.DownlinkPrecoder(design)(symbols, h, allocation)
    y = ApplyFlatFadingChannel()(x, h[:, None], LINK.no_bob)  # [block, symbol, user]

    # A user knows the gain of his own beam, and the power of all else that reaches him.
    signal, noise = (array(h) @ beams for beams in design.beams(h))
    signal = signal * array(allocation.transmit)[:, None]
    for u, (encode, (_, header)) in enumerate(zip(encoders, packets, strict=True)):
        others = np.c_[np.delete(signal[:, u], u, axis=1), noise[:, u]]
        variance = np.sum(np.abs(others) ** 2, axis=1) + LINK.no_bob
        gain, variance = (as_tensor(x[:, None, None, None]) for x in (signal[:, u, u], variance))
        x_hat, no_eff = lmmse_equalizer(y[:, :, u : u + 1], gain, variance)
        decoded = array(layers.PacketDecoder(encode)(x_hat, no_eff, header))
        is_secret = np.arange(encode.k) < array(header.num_secret_bits)[:, None]
        is_lost = ((decoded != array(bits[u])) & is_secret).any(axis=1)
        yield is_secret.any(axis=1), is_lost


if __name__ == "__main__":
    channel = layers.DownlinkChannel(LINK, len(AMPLITUDES), users_channels)
    design = layers.calibrate(LINK, channel, codes="ldpc", decoder="layered", num_blocks=10_000)
    print(design)
    results = list(send(design, channel.draw(BLOCKS).h_users))
    for user, (is_sent, is_lost) in enumerate(results):
        print(
            f"User {user} was sent {is_sent.sum()} packets and lost {is_lost[is_sent].mean():.1%}, "
            f"with a limit of {LINK.max_error:.0%}"
        )
