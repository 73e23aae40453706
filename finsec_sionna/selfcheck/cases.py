"""Fixed inputs for each family of layers, with the results that are right. This loads Sionna."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import toeplitz
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.ofdm import ResourceGrid

from .. import layers
from ..backend.active import xp
from ..backend.arithmetic import power
from ..backend.protocol import Tensor
from ..coding.menu import has_numba
from ..common.checks import Array
from ..design.optimize import optimize
from ..link import WiretapLink
from . import formulas

LINK = WiretapLink(
    num_tx_ant=4, num_eve_ant=2, snr_bob_db=10, snr_eve_db=0, blocklength=128, max_leakage=0.01
)
HAS_NUMBA = has_numba()
_EXACT = 1e-3  # the tolerance for rounding, which stays under 2e-5 on a CPU
_MEAN = 0.05  # that for a mean of random numbers: over six standard errors of each one here
_BLOCKS, _SYMBOLS, _MANY_BLOCKS = 200, 32, 50_000
_PHI = np.linspace(0.1, 0.9, _BLOCKS).astype(np.float32).astype(float)
_COVARIANCE, _AVOIDANCE = toeplitz(0.7 ** np.arange(LINK.num_tx_ant)), 3.0


@dataclass(frozen=True)
class Figure:
    """What the layers in `name` should give, and by what share of it they may miss that."""

    name: str
    expected: Array
    tolerance: float = _EXACT


@dataclass(frozen=True)
class Case:
    """`run` takes the `inputs` as tensors, and returns a tensor for each of the `figures`."""

    run: Callable[..., Sequence[Tensor]]
    inputs: Sequence[Array]
    figures: Sequence[Figure]


def _normal(seed: int, *shape: int) -> Array:
    """CN(0, 1) numbers for each block, which single precision holds exactly."""
    parts = np.random.default_rng(seed).normal(size=(2, _BLOCKS, *shape)) / np.sqrt(2)
    return (parts[0] + 1j * parts[1]).astype(np.complex64).astype(complex)


def _bits(seed: int, width: int) -> Array:
    return np.random.default_rng(seed).integers(0, 2, (_BLOCKS, width))


def _mean(x: Tensor) -> Tensor:
    return xp.sum(x) / xp.sum(xp.ones_like(x))


_H_BOB, _H_EVE, _X = _normal(1, 1, 4), _normal(2, 2, 4), _normal(3, _SYMBOLS)
_GAIN = np.sum(np.abs(_H_BOB) ** 2, axis=(1, 2))


def channels() -> Case:
    channel, x = layers.WiretapChannel(LINK), _normal(4, _SYMBOLS, 4)

    def run(x: Tensor, h_bob: Tensor, h_eve: Tensor) -> Sequence[Tensor]:
        _, drawn = channel(batch_size=_MANY_BLOCKS)
        return channel.propagate(x, h_bob, h_eve, 0.0, 0.0)[1], _mean(power(drawn, xp))

    figures = [
        Figure("WiretapChannel, propagation", x @ _H_EVE.swapaxes(1, 2)),
        Figure("WiretapChannel, mean power", np.array(1.0), _MEAN),
    ]
    return Case(run, [x, _H_BOB, _H_EVE], figures)


def beamformers() -> Case:
    matched = layers.MatchedBeamformer(2)
    steered = layers.SteeredBeamformer(_COVARIANCE, _AVOIDANCE)
    two_antennas = _normal(5, 2, 4)
    signal, noise = formulas.steered_beams(_H_BOB, _COVARIANCE, _AVOIDANCE)
    figures = [
        Figure("MatchedBeamformer, two streams", formulas.matched_beams(two_antennas, 2)[0]),
        Figure("SteeredBeamformer, signal", signal),
        Figure("SteeredBeamformer, noise", noise),
    ]
    return Case(lambda h2, h: (matched(h2).signal, *steered(h)), [two_antennas, _H_BOB], figures)


def optimizer() -> Case:
    choose, exact = layers.SecrecyOptimizer(LINK), optimize(LINK).allocate(_GAIN)
    fields = "power_fraction", "secrecy_rate", "redundancy_rate"
    figures = [Figure(f"SecrecyOptimizer, {name}", getattr(exact, name)) for name in fields]
    return Case(lambda h: choose(h)[2:], [_H_BOB], figures)


def precoders() -> Case:
    """The artificial noise is random, but Bob must get none of it, and it must have its power."""
    flat, ofdm = layers.ANPrecoder(), layers.OFDMANPrecoder(ResourceGrid(1, _SYMBOLS, 30e3))

    def run(x: Tensor, h: Tensor, phi: Tensor) -> Sequence[Tensor]:
        on_grid = xp.transpose(ofdm(x[:, None, None, None], h, phi)[:, 0, :, 0], (0, 2, 1))
        return [
            result
            for sent in (flat(x, h, phi), on_grid)
            for result in (xp.sum(sent * h, -1), _mean(power(sent, xp)))
        ]

    at_bob = np.sqrt(_PHI * _GAIN)[:, None] * _X
    mean_power = np.mean(_PHI[:, None] * (np.abs(_X) ** 2 - 1) + 1) / LINK.num_tx_ant
    figures = [
        figure
        for name in ("ANPrecoder", "OFDMANPrecoder")
        for figure in (
            Figure(f"{name}, signal at Bob", at_bob),
            Figure(f"{name}, mean power", mean_power, _MEAN),
        )
    ]
    return Case(run, [_X, _H_BOB, _PHI], figures)


def receivers() -> Case:
    """A strong Eve needs double precision, and one with many antennas the matrix routines."""
    bob, eve = layers.LegitimateReceiver(), layers.MMSEEavesdropper()
    y, h_bob, h_eve = _normal(6, _SYMBOLS, 2), _normal(7, 1, 16), _normal(8, 8, 16)

    def run(y: Tensor, phi: Tensor, *h: Tensor) -> Sequence[Tensor]:
        return (
            bob.sinr(h[0], h[0], phi, LINK.no_bob),
            eve(y, h[1], h[0], phi, LINK.no_eve)[0],
            eve.sinr(h[3], h[2], phi, 1e-6),
        )

    weights, _ = formulas.mmse(_H_EVE, formulas.matched_beams(_H_BOB), _PHI, LINK.no_eve)
    _, strong = formulas.mmse(h_eve, formulas.matched_beams(h_bob), _PHI, 1e-6)
    figures = [
        Figure("LegitimateReceiver, SINR", _PHI * _GAIN / LINK.no_bob),
        Figure("MMSEEavesdropper, symbols", (y @ weights)[..., 0]),
        Figure("MMSEEavesdropper, 16 x 8 at 60 dB", strong),
    ]
    return Case(run, [y, _PHI, _H_BOB, _H_EVE, h_bob, h_eve], figures)


def rates() -> Case:
    n, beams = LINK.blocklength, formulas.matched_beams(_H_BOB)
    decodes, secrecy = layers.DecodingSuccess(n), layers.SecrecyRate(n, 0.01, 0.01)
    sinr, rate = 4 * _PHI, np.log2(1 + 4 * _PHI) + np.linspace(-0.3, 0.3, _BLOCKS)

    def run(sinr: Tensor, rate: Tensor, phi: Tensor, *h: Tensor) -> Sequence[Tensor]:
        return decodes(sinr, rate), secrecy(h[0], h[1], h[2:], phi, LINK.no_bob, LINK.no_eve)

    sinrs = _PHI * _GAIN / LINK.no_bob, formulas.mmse(_H_EVE, beams, _PHI, LINK.no_eve)[1]
    figures = [
        Figure("DecodingSuccess", formulas.decoding_success(sinr, rate, n)),
        Figure("SecrecyRate", formulas.secrecy_rate(*sinrs, n, 0.01)),
    ]
    return Case(run, [sinr, rate, _PHI, _H_BOB, _H_EVE, *beams], figures)


def wiretap_code() -> Case:
    encode = layers.WiretapEncoder(300, 200)
    decode, inputs = layers.WiretapDecoder(encode), [_bits(1, 300), _bits(2, 200), _bits(3, 500)]
    word = formulas.wiretap_word(*inputs)

    def run(secret: Tensor, random: Tensor, diagonals: Tensor, word: Tensor) -> Sequence[Tensor]:
        return encode(secret, diagonals, random), decode(word, diagonals)

    figures = [Figure("WiretapEncoder", word), Figure("WiretapDecoder", inputs[0])]
    return Case(run, [*inputs, word], figures)


@cache
def coded_link(decoder: str) -> layers.CodedLink:
    """A link with one LDPC code and 16-QAM, which is measured just well enough to be timed."""
    encoder = LDPC5GEncoder(2 * LINK.blocklength + 96, 4 * LINK.blocklength)
    decode = (layers.LayeredLDPCDecoder if decoder == "layered" else LDPC5GDecoder)(encoder)
    link, codes = replace(LINK, max_leakage=0.1), [(encoder, decode)]
    return layers.CodedLink(
        link, "nonadaptive", codes, num_trials=32, progress=False, decode_eve=False
    )


def packets() -> Case:
    """Packets come back whole from a clean channel."""
    design = coded_link("layered" if HAS_NUMBA else "sionna").design
    choose = layers.SecrecyOptimizer(design.link, design=design)
    encode = layers.PacketEncoder(design)
    decode, bits = layers.PacketDecoder(encode), _bits(4, encode.k)
    allocation, code = choose.with_code(np.ones((_BLOCKS, 1, LINK.num_tx_ant)))

    def run(bits: Tensor) -> Sequence[Tensor]:
        symbols, header = encode(bits, allocation, code)
        return [decode(symbols, 0.01, header)]

    name = "PacketEncoder, PacketDecoder" + ", LayeredLDPCDecoder" * HAS_NUMBA
    return Case(run, [bits], [Figure(name, bits)])


def optimal_eavesdropper() -> Case:
    eve = layers.OptimalEavesdropper()
    inputs = [np.array([[[1]], [[-1]]], complex), np.full(_MANY_BLOCKS, 0.5)]
    figure = Figure("OptimalEavesdropper, BPSK", np.array(formulas.bpsk_information(0.5)), _MEAN)
    return Case(lambda codebook, sinr: [_mean(eve(codebook, sinr).bits)], inputs, [figure])


def calibrated_link() -> Case:
    """A steered design, calibrated on fixed samples so that it is the same on every device."""
    link = replace(LINK, max_leakage=0.1)
    rows = _normal(9, 10, 1, 4).reshape(-1, 1, 4), _normal(10, 10, 2, 4).reshape(-1, 2, 4)
    design: Any = layers.calibrate(
        link,
        layers.WiretapChannel.from_samples(link, *rows),
        beamformer=layers.SteeredBeamformer(_COVARIANCE, _AVOIDANCE),
        progress=False,
    )
    fixed = [xp.Context("single").complex(h) for h in (_H_BOB, _H_EVE)]
    channel = layers.WiretapChannel(link, source=lambda size: [h[:size] for h in fixed])
    model, chosen = layers.SecureLink(link, channel=channel, design=design), design.allocate(_H_BOB)

    def run() -> Sequence[Tensor]:
        out = model(batch_size=_BLOCKS)
        return out.allocation.secrecy_rate, out.sinr_bob, out.sinr_eve

    beams = formulas.steered_beams(_H_BOB, _COVARIANCE, _AVOIDANCE)
    figures = [Figure("SecureLink, secrecy_rate", chosen.secrecy_rate)] + [
        Figure(f"SecureLink, {name}", formulas.mmse(h, beams, chosen.power_fraction, no)[1])
        for name, h, no in (("sinr_bob", _H_BOB, link.no_bob), ("sinr_eve", _H_EVE, link.no_eve))
    ]
    return Case(run, [], figures)


def importance_sampling() -> Case:
    link = replace(LINK, num_tx_ant=2, num_eve_ant=1, snr_bob_db=30, max_leakage=1e-6)
    model, design = layers.ImportanceLink(link), optimize(link)

    def run() -> Sequence[Tensor]:
        outcome, weight = model(batch_size=_MANY_BLOCKS)
        return [_mean(weight * outcome.leakage)]

    leaked = np.array(design.transmit_probability * (design.leakage or 0.0))
    return Case(run, [], [Figure("ImportanceLink, leakage", leaked, 2 * _MEAN)])


def downlink() -> Case:
    link = replace(LINK, num_eve_ant=1, snr_bob_db=15, max_leakage=0.1)
    rows = _normal(11, 10, 2, 4).reshape(-1, 2, 4), _normal(12, 10, 1, 4).reshape(-1, 1, 4)
    channel = layers.DownlinkChannel.from_samples(link, *rows)
    design: Any = layers.calibrate(link, channel, progress=False)
    choose, precode = layers.DownlinkOptimizer(design), layers.DownlinkPrecoder(design)
    h, x = _normal(13, 2, 4), _normal(14, 2, _SYMBOLS)

    def run(x: Tensor, h: Tensor) -> Sequence[Tensor]:
        allocation = choose(h)
        sent = precode(x, h, allocation)
        return allocation.secrecy_rate, xp.matmul_adjoint(h, xp.conj(sent))

    chosen = design.allocate(h)
    at_users = h @ design.beams(h).signal @ (x * chosen.transmit[..., None])
    figures = [
        Figure("DownlinkOptimizer, secrecy_rate", chosen.secrecy_rate),
        Figure("DownlinkPrecoder, signal at the users", at_users),
    ]
    return Case(run, [x, h], figures)


# By the layers that each one makes, which a report names if they cannot even be made.
CASES = {
    "WiretapChannel": channels,
    "MatchedBeamformer, SteeredBeamformer": beamformers,
    "SecrecyOptimizer": optimizer,
    "ANPrecoder, OFDMANPrecoder": precoders,
    "LegitimateReceiver, MMSEEavesdropper": receivers,
    "DecodingSuccess, SecrecyRate": rates,
    "WiretapEncoder, WiretapDecoder": wiretap_code,
    "PacketEncoder, PacketDecoder": packets,
    "OptimalEavesdropper": optimal_eavesdropper,
    "SecureLink": calibrated_link,
    "ImportanceLink": importance_sampling,
    "DownlinkOptimizer, DownlinkPrecoder": downlink,
}
