"""Secret bits through the hash, a channel code, QAM, the precoder and the channel, and back."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backend.active import xp
from ..backend.protocol import Context, Tensor
from ..channels.sampler import Sampler
from ..design import estimates
from ..design.allocation import Allocation
from ..design.outcome import transmit
from ..link import WiretapLink
from ..theory.decoding import effective_sinr
from ..theory.intervals import Estimate
from ..theory.modulation import bits_per_symbol
from ..transmission import AnyBlocks, Heard, hear, judge
from .code_set import CodeSet
from .design import WithCodes
from .modem import Modem
from .packets import PacketCode, equals, whole_bits
from .symbol_channel import SymbolChannel


class CodedOutcome(NamedTuple):
    """What a `CodedLink` returns: tensors [B], without gradients.

    In a silent block every count, SINR and probability is 0.

    Attributes:
        allocation: What Alice did; the rates are k_s/n and k_r/n.
        num_bits_per_symbol: The modulation: 2 for QPSK, up to 8 for 256-QAM, or your own.
        num_secret_bits: k_s. The throughput counts them in blocks where Bob has no error.
        bit_errors_bob, bit_errors_eve: Wrong secret bits after decoding. Of several Eves the
            strongest decodes; with `decode_eve=False` none does, and this is `None`.
        leakage: The probability that Eve's QAM channel carries the k_r random bits. With
            several streams or your own constellation it is that for Gaussian input, which carries
            more.
        sinr_bob, sinr_eve: The linear SINRs, as in `Outcome`; Bob's are behind his MMSE filter.

    >>> import finsec_sionna as fs
    >>> from finsec_sionna import layers
    >>> link = fs.WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=20,
    ...                       max_leakage=0.01)
    >>> model = layers.CodedLink(link, "nonadaptive", "polar", num_trials=64, progress=False)
    >>> out = model(200)
    >>> tuple(out.num_secret_bits.shape), out.throughput.mean > 0.5
    ((200,), True)
    """

    allocation: Allocation
    num_bits_per_symbol: Tensor
    num_secret_bits: Tensor
    bit_errors_bob: Tensor
    bit_errors_eve: Tensor | None
    leakage: Tensor
    sinr_bob: Tensor
    sinr_eve: Tensor

    @property
    def throughput(self) -> Estimate:
        """The secret bits per channel use that Bob decodes, as a mean over all blocks."""
        return estimates.throughput(self, self.bit_errors_bob < 1)

    @property
    def loss(self) -> Estimate:
        """The share of packets that Alice holds back or Bob fails to decode."""
        return estimates.loss(xp.logical_and(self.allocation.transmit, self.bit_errors_bob < 1))

    @property
    def mean_leakage(self) -> Estimate | None:
        """The mean leakage over the transmitted blocks, or `None` without any."""
        return estimates.mean_leakage(self)

    def __repr__(self) -> str:
        return estimates.describe(self)


def qam_leakage(
    link: WiretapLink, design: WithCodes, allocation: Allocation, code: Tensor, sinrs: Heard[Tensor]
) -> tuple[Tensor, Tensor]:
    """Each block's bits per symbol and its leakage, under the modulation of its `code`."""
    on, _, phi, rate, redundancy = allocation
    modulation = leakage = xp.zeros_like(phi)
    used = {index: each.modulation for index, each in design._used_codes().items()}
    for qam in dict.fromkeys(used.values()):
        indices = [index for index, own in used.items() if own == qam]
        mine = xp.cast(on, phi) * sum(xp.cast(equals(code, i), phi) for i in indices)
        modulation = modulation + mine * bits_per_symbol(qam)
        leakage = leakage + mine * judge(link, sinrs, rate, redundancy, qam, xp).leakage
    return modulation, leakage


class CodedChain:
    """Runs a design on the blocks of a `sampler`. Each code sends its own blocks, a few at a time.

    A chain that `is_brief` will see too few blocks to repay compiling its decoders.
    """

    def __init__(
        self,
        design: WithCodes,
        codes: CodeSet,
        sampler: Sampler,
        context: Context,
        seed: int,
        decode_eve: bool,
        is_brief: bool = False,
    ) -> None:
        self._link, self._design, self._context = design.link, design, context
        self._seed, self._num_receivers = seed, 2 if decode_eve else 1
        link, beamformer, self._grid = design.link, design._beamformer, sampler.grid
        self._attack = sampler.attack(link, beamformer, design._modulations)
        self._channel = SymbolChannel(
            link, beamformer, context, decode_eve, self._grid, sampler.propagate
        )
        self._modems = {i: codes.modem(i, code) for i, code in design._used_codes().items()}
        if is_brief:
            self._modems = {i: modem.for_few_blocks() for i, modem in self._modems.items()}
        self._senders = {
            i: self._sender(modem)
            if is_brief and modem.is_layered
            else xp.compiled(self._sender(modem))
            for i, modem in self._modems.items()
        }
        # One graph of each serves all codes.
        self._assess = xp.compiled(self._assessed)
        self._through_channel = xp.compiled(self._channel)

    def __call__(self, blocks: AnyBlocks[Tensor]) -> CodedOutcome:
        blocks = blocks.map(xp.stop_gradient)
        outcome, code, h_bob, h_eve = self._assess(blocks)
        on, _, phi, _, _ = outcome.allocation
        arguments = h_bob, h_eve, phi, xp.cast(outcome.num_secret_bits, phi), *blocks.estimates(xp)
        errors = xp.stack([xp.zeros_like(phi)] * self._num_receivers, 1)
        for index, send in self._senders.items():
            selected = xp.logical_and(on, equals(code, index))
            size = self._channel.rows_at_a_time(self._modems[index], blocks.bob.shape[1])
            errors = xp.update_rows(errors, selected, send, arguments, size)
        eve = xp.integer(errors[:, 1]) if self._num_receivers > 1 else None
        return outcome._replace(bit_errors_bob=xp.integer(errors[:, 0]), bit_errors_eve=eve)

    def _assessed(self, blocks: AnyBlocks[Tensor]) -> tuple[CodedOutcome, Tensor, Tensor, Tensor]:
        """The outcome without errors, each block's code, and Bob's and the best Eve's channel."""
        link, design = self._link, self._design
        listen = partial(hear, link, xp=xp, grid=self._grid, is_linear=True)
        choose = partial(design._choose, xp=xp)
        beams = design._beamformer.beams_for(blocks.estimates(xp), xp)
        allocation, code, blocks, sinrs = transmit(choose, self._attack, listen, blocks, beams, xp)
        _, _, phi, rate, _ = allocation
        modulation, leakage = qam_leakage(link, design, allocation, code, sinrs)
        h_bob, h_eves = blocks.channels(xp)
        h_eve, (sinr_bob, sinr_eve) = h_eves[:, 0], sinrs.effective(xp)
        if link.num_eves > 1:
            best = xp.cast(xp.argmax(effective_sinr(sinrs.eves, xp), 1), phi)[:, None]
            mask = xp.cast(equals(best, xp.constant(np.arange(link.num_eves), phi)), phi)
            h_eve = xp.sum(xp.scale(h_eves, mask[:, :, None, None, None]), 1)
        secret_bits = xp.integer(whole_bits(rate, link.blocklength))
        outcome = CodedOutcome(
            allocation=allocation,
            num_bits_per_symbol=xp.integer(modulation),
            num_secret_bits=secret_bits,
            bit_errors_bob=0 * secret_bits,
            bit_errors_eve=None,
            leakage=leakage,
            sinr_bob=sinr_bob,
            sinr_eve=sinr_eve,
        )
        return outcome, code, h_bob, h_eve

    def _sender(self, modem: Modem) -> Callable[..., Tensor]:
        """A function from the blocks of one code to each receiver's wrong secret bits."""
        k, code, context = modem.num_info_bits, PacketCode(modem, self._seed), self._context

        def send(
            h_bob: Tensor, h_eve: Tensor, phi: Tensor, secret_bits: Tensor, *estimates: Tensor
        ) -> Tensor:
            size, boundary = phi.shape[0], secret_bits[:, None]
            word = context.bits([size, k])
            # The proof averages over matrices, so each block needs its own.
            matrix = context.bits([size, k]) if self._link.leakage_model == "proven" else None
            flips = context.bits([size, modem.num_coded_bits])
            x = code.encode(word, boundary, flips, matrix)
            x_hat, no_eff = self._through_channel(x, h_bob, h_eve, estimates, phi)
            recovered = code.decode(x_hat, no_eff, boundary, flips, matrix)
            wrong = (recovered - word * code.hash.secret_mask(word, boundary)) ** 2
            return xp.transpose(xp.sum(wrong, 2), (1, 0))

        return send
