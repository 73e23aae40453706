"""`CodedLink` on the encoders and decoders that Sionna ships."""

import pytest
from sionna.phy.fec import conv, crc, ldpc, linear, polar, turbo
from sionna.phy.fec.polar.utils import generate_5g_ranking
from sionna.phy.fec.utils import load_parity_check_examples
from sionna.phy.nr import TBDecoder, TBEncoder
from support import array, make_link

from finsec_sionna import layers
from finsec_sionna.backend.active import xp
from finsec_sionna.coding.pairs import pair_modem

SINGLE = xp.Context("single")
FROZEN = generate_5g_ranking(32, 64)[0]


def built(encoder, k=32):
    encoder(SINGLE.bits([1, k]))
    return encoder


def convolutional(kind):
    encoder = built(conv.ConvEncoder(rate=1 / 2, constraint_length=3))
    return encoder, kind(encoder=encoder)


def turbo_code():
    encoder = built(turbo.TurboEncoder(rate=1 / 2, constraint_length=4))
    return encoder, turbo.TurboDecoder(encoder, num_iter=2)


def polar_5g(kind, **options):
    encoder = polar.Polar5GEncoder(32, 64)
    return encoder, polar.Polar5GDecoder(encoder, kind, **options)


def transport_block():
    encoder = TBEncoder(32, 128, 0.25, 4)
    return encoder, TBDecoder(encoder, num_bp_iter=10)


def whole_codeword():
    encoder = ldpc.LDPC5GEncoder(32, 64)
    return encoder, ldpc.LDPC5GDecoder(encoder, return_infobits=False, num_iter=10)


def parity_checks():
    checks = load_parity_check_examples(3)[0]  # regular LDPC (100, 50)
    return linear.LinearEncoder(checks, is_pcm=True), ldpc.LDPCBPDecoder(checks, num_iter=10)


def ordered_statistics():
    encoder = polar.PolarEncoder(FROZEN, 64)  # which is not systematic
    return encoder, linear.OSDecoder(encoder=encoder, t=1)


def check_sum():
    encoder = built(crc.CRCEncoder("CRC16"), 48)
    decoder = crc.CRCDecoder(encoder)
    return encoder, lambda llr: decoder(xp.cast(llr > 0, llr))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda: convolutional(conv.ViterbiDecoder), id="viterbi"),
        pytest.param(lambda: convolutional(conv.BCJRDecoder), id="bcjr"),
        turbo_code,
        pytest.param(lambda: polar_5g("BP", num_iter=5), id="polar-bp"),
        pytest.param(lambda: polar_5g("SC", return_crc_status=True), id="polar-sc"),
        transport_block,
        whole_codeword,
        parity_checks,
        ordered_statistics,
        check_sum,
    ],
)
def test_a_pair_delivers_what_its_measurement_predicts(make):
    pair = make()
    n = 50 if pair[0].n == 100 else 32
    link = make_link(blocklength=n, snr_eve_db=-5, max_leakage=0.05)
    model = layers.CodedLink(link, codes=[pair], num_trials=64, progress=False, decode_eve=False)
    out = model(600)
    delivered = array(out.num_secret_bits) * (array(out.bit_errors_bob) == 0) / n
    assert model.design.throughput > 0.3
    assert delivered.mean() == pytest.approx(model.design.throughput, rel=0.12)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # Sionna 2 warns of the unknown length
def test_an_encoder_of_no_length_yet_is_told_how_to_get_one():
    encoder = conv.ConvEncoder(rate=1 / 2, constraint_length=3)
    with pytest.raises(ValueError, match=r"codes\[0\].*once on \[1, k\] bits"):
        pair_modem("codes[0]", (encoder, conv.ViterbiDecoder(encoder=encoder)), 32, SINGLE)


def test_only_a_linear_code_gets_the_claim_for_each_secret():
    class Repeated:
        k, n = 32, 64

        def __init__(self, is_linear):
            self.is_linear = is_linear

        def __call__(self, bits):
            return xp.concat([bits, 1 - bits if self.is_linear else bits * bits[:, :1]], 1)

    def design(is_linear):
        link = make_link(blocklength=32, snr_eve_db=-10, leakage_model="proven")
        pair = Repeated(is_linear), lambda llr: xp.cast(llr[:, :32] > 0, llr)
        return layers.CodedLink(link, codes=[pair], num_trials=64, progress=False).design

    assert design(True).semantic_security
    with pytest.warns(UserWarning, match=r"codes\[0\] is not linear.*uniform secret"):
        assert not design(False).semantic_security


@pytest.mark.parametrize(("m", "n"), [(4, 256), (256, 1000)])
def test_a_batch_on_a_gpu_keeps_to_the_memory_budget(m, n, monkeypatch):
    from finsec_sionna.coding.modem import Modem
    from finsec_sionna.coding.symbol_channel import SymbolChannel
    from finsec_sionna.transmission import Matched

    context = xp.Context("single")
    monkeypatch.setattr(context, "accelerated", True)
    modem = Modem(lambda x: x, lambda x: x, n, 8, n, context)
    rows = SymbolChannel(
        make_link(num_tx_ant=m, blocklength=n), Matched(), context, True
    ).rows_at_a_time(modem, 1)
    assert rows > 16
    assert rows * n * m * 8 <= 2**26  # one of the few tensors of the signal on the antennas
