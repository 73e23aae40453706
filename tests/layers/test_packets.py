"""`PacketEncoder` and `PacketDecoder` in a user's own chain."""

from functools import cache

import keras
import numpy as np
import pytest
from grids import link_on, make_grid, moving_channel
from sionna.phy import Block, config, ofdm
from sionna.phy.channel import ApplyOFDMChannel
from sionna.phy.fec.polar import Polar5GEncoder
from sionna.phy.mapping import BinarySource, Constellation, Mapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.nr import TBDecoder, TBEncoder
from sionna.phy.utils import sim_ber
from support import array, assert_at_most, assert_mean, make_link, slow, slow_on_torch

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.backend.active import xp

USUAL = {"blocklength": 24, "max_leakage": 0.1, "max_error": 0.1}
LINK = make_link(**USUAL)
QUICK = {"num_trials": 128, "progress": False}
LAYERED = {"codes": "ldpc", "decoder": "layered"}
PSK = np.exp(2j * np.pi * np.array([0, 1, 3, 2, 7, 6, 4, 5]) / 8)


@cache
def polar(scheme="adaptive", **changes):
    return layers.CodedLink(make_link(**USUAL | changes), scheme, "polar", **QUICK).design


def sent_part(bits, header):
    is_sent = keras.ops.arange(bits.shape[1]) < header.num_secret_bits[:, None]
    return bits * keras.ops.cast(is_sent, bits.dtype)


def packets(design, size=40, **options):
    """An encoder, random bits, and the allocation and code for Rayleigh channels."""
    link, encode = design.link, layers.PacketEncoder(design, **options)
    h_bob, _ = layers.WiretapChannel(link)(size)
    choice = layers.SecrecyOptimizer(link, design=design).with_code(h_bob)
    return encode, BinarySource()([size, encode.k]), *choice


class Chain(Block):
    """Returns the bits that were sent, and Bob's estimate."""

    def __init__(self, design, channel=None):
        super().__init__()
        self.link, self.source = design.link, BinarySource()
        self.channel = channel or layers.WiretapChannel(self.link)
        self.optimize = layers.SecrecyOptimizer(self.link, design=design)
        self.encode = layers.PacketEncoder(design)
        self.decode = layers.PacketDecoder(self.encode)
        self.precode = layers.ANPrecoder(design=design)
        self.bob = layers.LegitimateReceiver(design=design)

    def run(self, size):
        h_bob, h_eve, known = self.channel.draw(size)
        allocation, code = self.optimize.with_code(known)
        bits, phi = self.source([size, self.encode.k]), allocation.power_fraction
        symbols, header = self.encode(bits, allocation, code)
        x = self.precode(symbols, known, phi, allocation.transmit)
        y, _ = self.channel.propagate(x, h_bob, h_eve)
        bits_hat = self.decode(*self.bob(y, h_bob, known, phi, self.link.no_bob), header)
        return sent_part(bits, header), bits_hat, header.num_secret_bits

    def call(self, batch_size, ebno_db):
        return self.run(batch_size)[:2]


def assert_keeps(design, *results, rel=0.03):
    bits, bits_hat, count = map(array, results)
    failed = (bits != bits_hat).any(axis=1)
    assert_at_most(failed[count > 0], design.link.max_error)
    assert not failed[count == 0].any()
    assert design.throughput > 0.2
    delivered = np.mean(count * ~failed) / design.link.blocklength
    assert delivered == pytest.approx(design.throughput, rel=rel)


@pytest.mark.torch
def test_a_chain_keeps_the_throughput_and_the_error_limit_of_an_adaptive_design():
    assert_keeps(polar(), *Chain(polar()).run(4000))


def transport_block():
    encoder = TBEncoder(64, 96, 64 / 96, 4)
    return {"codes": [(encoder, TBDecoder(encoder, num_bp_iter=10))]}


def own_points():
    return LAYERED | {"constellation": Constellation("custom", 3, points=PSK)}


TONES, STREAMS = {"frequencies": [0, 1e6, 2e6]}, {"num_bob_ant": 2, "num_streams": 2}
ZONE = {"snr_bob_db": 15, "snr_eve_db": 5}


def zone():
    def at_angle(degrees):
        return np.exp(1j * np.pi * np.arange(4) * np.sin(np.radians(degrees)))[:, None]

    return {"eve_channel": layers.EveZone(at_angle, 20, 70, num_places=1000)}


@pytest.mark.parametrize(
    ("changes", "channel", "options"),
    [
        slow_on_torch({}, TONES | {"csi_error": 0.02}, LAYERED, id="subcarriers"),
        slow_on_torch({}, {"frequencies": [0]}, LAYERED, id="one-subcarrier"),
        slow_on_torch(STREAMS, {}, LAYERED | {"constellation": "shaped"}, id="streams"),
        slow_on_torch(STREAMS, TONES, own_points, id="own-points-on-both"),
        slow_on_torch({"leakage_model": "proven", "blocklength": 48}, {}, LAYERED, id="proven"),
        slow_on_torch({"num_secret_bits": 16}, TONES, LAYERED, id="message"),
        slow({"snr_bob_db": 15}, {}, transport_block, id="transport-block"),
        slow_on_torch(ZONE, zone, LAYERED, id="zone"),
        slow_on_torch(ZONE, lambda: zone() | TONES, own_points, id="own-points-in-a-zone"),
    ],
)
def test_a_chain_keeps_what_was_calibrated(changes, channel, options):
    link, (channel, options) = (
        make_link(**USUAL | changes),
        (x() if callable(x) else x for x in (channel, options)),
    )
    channel = layers.WiretapChannel(link, **channel)
    design = layers.calibrate(link, channel, num_blocks=12_000, progress=False, **options)
    assert_keeps(design, *Chain(design, channel).run(8000))


@pytest.mark.parametrize(
    ("streams", "options"), [slow(1, own_points), slow_on_torch(2, LAYERED.copy)]
)
def test_sionnas_ofdm_blocks_fit_on_both_sides(streams, options):
    grid, size = make_grid(streams=streams), 6000
    link = link_on(grid, num_bob_ant=streams, max_error=0.1)
    channel = moving_channel(link, grid, 0.0, csi_delay=0.0)
    design = layers.calibrate(link, channel, num_blocks=12_000, progress=False, **options())
    h_bob, _, known = channel.draw(size)
    allocation, code = layers.SecrecyOptimizer(link, design=design).with_code(known)
    encode, no = layers.PacketEncoder(design), xp.Context("single").real(link.no_bob)
    bits = BinarySource()([size, encode.k])
    symbols, header = encode(bits, allocation, code)
    h = xp.transpose(h_bob, (0, 3, 4, 1, 2))[:, None, :, None]
    x = ofdm.ResourceGridMapper(grid)(symbols)
    x = layers.OFDMANPrecoder(grid, design=design)(x, h, allocation.power_fraction)
    y = ApplyOFDMChannel()(x, h, no)
    equalize = ofdm.LMMSEEqualizer(grid, StreamManagement(np.ones((1, 1), int), streams))
    x_hat, no_eff = equalize(y, *channel.estimator(y, no), no)
    decode = layers.PacketDecoder(encode)
    bits_hat = decode(x_hat, no_eff, header)
    assert_keeps(design, sent_part(bits, header), bits_hat, header.num_secret_bits)
    by_element = (array(x)[:, 0].swapaxes(1, 2)[:, :, None] for x in (x_hat, no_eff))
    np.testing.assert_array_equal(array(decode(*by_element, header)), array(bits_hat))


@pytest.mark.slow
@pytest.mark.torch
def test_a_design_from_sinrs_gives_its_own_codes():
    link, rng = fs.WiretapLink.for_sinrs(**USUAL), np.random.default_rng(0)
    bob, eve = (rng.exponential(mean, (20_000, 4)) for mean in (30, 0.3))
    sinrs = layers.Sinrs(bob[:12_000], eve[:12_000], bob[:12_000].mean(axis=1))
    channel = layers.WiretapChannel.from_sinrs(link, sinrs)
    design, bob = layers.calibrate(link, channel, progress=False, **LAYERED), bob[12_000:]
    encode = layers.PacketEncoder(design)
    bits = BinarySource()([len(bob), encode.k])
    symbols, header = encode(bits, *design.with_code(bob.mean(axis=1)))
    noise = rng.normal(size=(*symbols.shape, 2)) @ [1, 1j] / np.sqrt(2 * bob)[..., None]
    bits_hat = layers.PacketDecoder(encode)(array(symbols) + noise, 1 / bob, header)
    assert_keeps(design, sent_part(bits, header), bits_hat, header.num_secret_bits)


@pytest.mark.parametrize("changes", [{}, slow_on_torch({"leakage_model": "proven"})])
def test_the_header_is_all_that_it_takes_to_rebuild_the_symbols_by_hand(changes):
    """From the hash as a matrix, and Sionna's encoder and mapper. The random bits are uniform."""
    design = polar("nonadaptive", **changes)
    encode, bits, allocation, index = packets(design, 200)
    symbols, header = encode(bits, allocation, index)
    on = array(allocation.transmit)
    code, secret = design.codes[array(index)[on][0]], array(bits)[on]
    k, m = code.num_info_bits, code.num_bits_per_symbol
    assert set(array(header.num_secret_bits)[on]) == {encode.k}
    assert k - encode.k == round(24 * float(array(allocation.redundancy_rate).max()))
    assert not array(symbols)[~on].any()

    points = array(Mapper("qam", m).constellation.points)
    labels = np.abs(array(symbols)[on][..., None] - points).argmin(axis=-1)
    coded = (labels[..., None] >> np.arange(m)[::-1] & 1).reshape(len(labels), -1)
    coded = (coded + array(header.scrambler)[on]) % 2
    # Elimination over GF(2) finds the words behind the codewords.
    generator = array(Polar5GEncoder(k, 24 * m)(xp.Context("single").real(np.eye(k))))
    rows = np.hstack([generator.T, coded.T]).astype(bool)
    for i in range(k):
        pivot = i + rows[i:, i].argmax()
        rows[[i, pivot]] = rows[[pivot, i]]
        rows[rows[:, i] & (np.arange(len(rows)) != i)] ^= rows[i]
    assert not rows[k:].any()
    mixed, random = np.split(rows[:k, k:].T.astype(int), [encode.k], axis=1)
    diagonals = array(header.diagonals)[on]
    matrices = diagonals[:, np.arange(encode.k, k) - np.arange(encode.k)[:, None]]
    np.testing.assert_array_equal((secret + (matrices @ random[..., None])[..., 0]) % 2, mixed)
    assert_mean(random, 0.5)
    assert len(np.unique(diagonals, axis=0)) == (on.sum() if changes else 1)


@pytest.mark.torch
def test_one_decoder_serves_calls_in_any_order_and_anything_an_equalizer_gives():
    encode, bits, allocation, code = packets(polar(), 60)
    decode = layers.PacketDecoder(encode)
    (symbols, header), (others, later) = (encode(x, allocation, code) for x in (bits, 1 - bits))
    count, expected = array(header.num_secret_bits), array(sent_part(bits, header))
    assert len(set(array(code))) > 1
    assert count.max() <= encode.k
    np.testing.assert_array_equal(array(decode(symbols, 0, header)), expected)
    np.testing.assert_array_equal(
        array(decode(others, 0, later)), array(sent_part(1 - bits, later))
    )
    x_hat, no_eff = array(symbols).copy(), np.full((60, 24), -1e-7)
    x_hat[count == 0], no_eff[count == 0] = np.nan, np.nan
    x_hat[::2, 3], no_eff[1::2, 5] = np.nan, np.inf
    assert np.mean((array(decode(x_hat, no_eff, header)) == expected).all(axis=1)) > 0.9
    assert set(np.unique(array(decode(x_hat * np.nan, np.inf, header)))) <= {0, 1}


@pytest.mark.torch
def test_several_eves_decode_in_one_call():
    encode, bits, *choice = packets(polar("nonadaptive", num_eves=2))
    symbols, header = encode(bits, *choice)
    heard = np.stack([0 * array(symbols), array(symbols)], 1)
    wrong = array(layers.PacketDecoder(encode)(heard, 0.01, header))
    wrong = wrong != array(sent_part(bits, header))[:, None]
    assert wrong.any(axis=(0, 2)).tolist() == [True, False]


def test_a_design_that_sends_nothing_gives_silence():
    design = polar(snr_bob_db=-30)
    encode, bits, *choice = packets(design, 3)
    symbols, header = encode(bits, *choice)
    assert (encode.k, array(symbols).any()) == (0, False)
    assert tuple(layers.PacketDecoder(encode)(symbols, 1, header).shape) == (3, 0)


@pytest.mark.parametrize(
    "mode",
    [None, pytest.param("graph", marks=[pytest.mark.tensorflow, pytest.mark.slow])],
    ids=["eager", "graph"],
)
def test_sim_ber_drives_the_chain(mode):
    """In a graph, Sionna 1 hands over the batch size as a tensor."""
    design, options = polar("nonadaptive"), {"graph_mode": mode} if mode else {}
    _, bler = sim_ber(Chain(design), np.zeros(1), 1000, 2, verbose=False, **options)
    assert 0 < array(bler)[0] < 0.1


@pytest.mark.slow
@pytest.mark.tensorflow
@pytest.mark.parametrize(
    ("scheme", "codes", "jit"), [("adaptive", LAYERED, False), ("nonadaptive", {}, True)]
)
def test_ldpc_codes_run_in_a_graph_with_a_symbolic_batch_size(scheme, codes, jit):
    design = layers.CodedLink(LINK, scheme, progress=False, **codes).design
    run = xp.tf.function(Chain(design).run, jit_compile=jit)
    assert_keeps(design, *run(xp.tf.constant(6000)))


def test_a_functional_model_in_double_precision_survives_saving(tmp_path):
    design, double = polar("nonadaptive"), {"precision": "double"}
    encode = layers.PacketEncoder(design, seed=3, **double)
    h, bits = keras.Input((1, 4), dtype="complex128"), keras.Input((encode.k,), dtype="float64")
    choice = layers.SecrecyOptimizer(LINK, design=design, **double).with_code(h)
    symbols, header = encode(bits, *choice)
    bits_hat = layers.PacketDecoder(encode, **double)(symbols, 0.01, header)
    model = keras.Model([h, bits], [symbols, bits_hat])
    model.save(tmp_path / "model.keras")
    given, runs = [np.ones((5, 1, 4), complex), np.eye(5, encode.k)], []
    for each in (model, keras.saving.load_model(tmp_path / "model.keras")):
        config.seed = 2
        runs.append([array(x) for x in each(given)])
    assert [x.dtype.name for x in runs[1]] == ["complex128", "float64"]
    np.testing.assert_array_equal(runs[0][0], runs[1][0])
    np.testing.assert_array_equal(runs[1][1], given[1])


def test_bad_input_is_refused_by_name():
    encode, bits, allocation, code = packets(polar("nonadaptive"), 8)
    decode, (symbols, header) = layers.PacketDecoder(encode), encode(bits, allocation, code)
    ideal = layers.SecrecyOptimizer(LINK)
    greedy = allocation._replace(redundancy_rate=0 * allocation.redundancy_rate)
    for call, message in [
        (lambda: layers.PacketEncoder(fs.optimize(LINK)), "ideal code; PacketEncoder needs"),
        (lambda: layers.PacketDecoder(encode.design), "encoder must be a PacketEncoder"),
        (lambda: ideal.with_code(np.ones((2, 1, 4))), "design is None; with_code needs"),
        (lambda: encode(bits[:, 1:], allocation, code), r"bits must have shape \[\.\.\., \d+\]"),
        (lambda: encode(bits / 2, allocation, code), "bits must be 0 or 1"),
        (lambda: encode(bits[:3], allocation, code), r"allocation.transmit.*\[3\], got \[8\]"),
        (lambda: encode(bits, code, allocation), "allocation must have the fields"),
        (lambda: encode(bits, allocation, code + 99), "code must be one of the codes"),
        (lambda: encode(bits, greedy, code), "allocation must fill.*and 0 random bits"),
        (lambda: decode(symbols[:, 1:], 1, header), r"x_hat must.*\[B, 24\], got \[8, 23\]"),
        (lambda: decode(symbols, np.ones(24), header), r"no_eff must.*got \[24\]"),
        (lambda: decode(symbols, -3, header), "no_eff must be at least 0, got -3"),
        (lambda: decode(symbols[:2], 1, header), r"header.code must.*got \[8\]"),
        (lambda: decode(symbols, 1, allocation), "header must have the fields of PacketHeader"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
