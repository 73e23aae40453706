"""A whole link with a real wiretap code, channel code and constellation."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import TypeAdapter

from .. import _checks as check
from ..coding.code_set import CodeSet
from ..coding.design import CodedDesign, choose, optimize_coded, used_codes
from ..coding.measured_code import MeasuredCode
from ..coding.menu import measurement_trials
from ..coding.modem import Modem
from ..design.allocation import Allocation
from ..link import WiretapLink
from ..theory.beam import gain
from ..theory.decoding import margin, moments
from ..theory.table import CONSTANT, Axis, Table
from .base import Tensor, saveable, xp
from .channel import WiretapChannel
from .decoding_success import normal_cdf
from .link_model import LinkModel
from .precoder import ANPrecoder
from .receivers import LegitimateReceiver, MMSEEavesdropper
from .wiretap_code import ToeplitzHash

_MEASUREMENTS = TypeAdapter(list[MeasuredCode])


class CodedOutcome(NamedTuple):
    """Tensors [B]. In a silent block every count, SINR and probability is 0.

    Attributes:
        allocation: What Alice did; the rates are k_s/n and k_r/n.
        num_bits_per_symbol: The modulation.
        num_secret_bits: k_s. The throughput counts them in blocks where Bob has no error.
        bit_errors_bob, bit_errors_eve: Wrong secret bits after decoding.
        leakage: The probability that Eve's QAM channel carries the k_r random bits.
        sinr_bob, sinr_eve: The linear SINRs.
    """

    allocation: Allocation
    num_bits_per_symbol: Tensor
    num_secret_bits: Tensor
    bit_errors_bob: Tensor
    bit_errors_eve: Tensor
    leakage: Tensor
    sinr_bob: Tensor
    sinr_eve: Tensor


@saveable
class CodedLink(LinkModel):
    """Sends secret bits through a wiretap code, a channel code, QAM, the precoder and the channel.

    Bob and Eve run the same receiver; Eve knows the code, the seed and the precoder. The design
    rests on each code's block error rate, which the constructor measures unless it is cached.

    Args:
        link: The link to design for.
        scheme: "adaptive" or "nonadaptive".
        codes: "ldpc" (the default), "polar", or a list of (encoder, decoder) pairs. An encoder
            has attributes `k` and `n`, and its n bits fill the block with QPSK to 256-QAM.
        channel: A `WiretapChannel`; by default independent Rayleigh fading.
        num_trials: The most blocks measured at one SNR. The default suits `max_error` ≥ 1e-3.
        seed: The public seed of the wiretap code.
        progress: Whether to show a progress bar while measuring.

    Call arguments:
        batch_size: The number of fading blocks B.

    Returns:
        A `CodedOutcome`.
    """

    def __init__(
        self,
        link: WiretapLink,
        scheme: str = "adaptive",
        codes: Any = None,
        channel: WiretapChannel | None = None,
        *,
        num_trials: int | None = None,
        seed: int = 0,
        progress: bool = True,
        _measured: list[MeasuredCode] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(link, scheme, channel, **kwargs)
        self._num_trials = measurement_trials(link, num_trials)
        self._seed = check.integer("seed", seed, 0)
        with xp.outside_graph():
            offer = CodeSet(codes, link, self._context)
            measured = offer.measure(self._num_trials, progress) if _measured is None else _measured
            self._family, self._design = offer.family, optimize_coded(link, self._scheme, measured)
            air = self._air()
            self._chains = {
                str(i): self._chain(offer.modem(i, measured[i]), air)
                for i in used_codes(self._design)
            }

    @property
    def design(self) -> CodedDesign:
        """The threshold, the predicted throughput and the measured codes."""
        return self._design

    def call(self, batch_size: Any) -> CodedOutcome:
        _, h_bob, h_eve = self._draw(batch_size)
        h_bob, h_eve = xp.stop_gradient(h_bob), xp.stop_gradient(h_eve)
        index, phi, secret_bits = choose(self._design, gain(h_bob), xp)
        zeros = xp.zeros_like(phi)
        results = xp.stack([zeros] * 7, 1)
        for name, chain in self._chains.items():
            results = chain(results, index == int(name), h_bob, h_eve, phi, secret_bits)
        random_bits, m, bob, eve, *measures = (results[:, i] for i in range(7))
        rates = (bits / self._link.blocklength for bits in (secret_bits, random_bits))
        allocation = Allocation(index >= 0, zeros + self._design.threshold, phi, *rates)
        return CodedOutcome(allocation, *map(xp.integer, (m, secret_bits, bob, eve)), *measures)

    def _air(self) -> Callable[..., Any]:
        """Symbols to both receivers' estimates, Bob's above Eve's: one graph for all codes."""
        link, channel = self._link, self._channel
        options: dict[str, Any] = {"precision": self.precision}
        precoder = ANPrecoder(**options)
        bob, eve = LegitimateReceiver(**options), MMSEEavesdropper(**options)

        def air(x: Tensor, h_bob: Tensor, h_eve: Tensor, phi: Tensor) -> tuple[Tensor, Tensor]:
            sent = precoder(x, h_bob, phi)
            y_bob, y_eve = channel.propagate(sent, h_bob, h_eve, link.no_bob, link.no_eve)
            x_bob, no_bob = bob(y_bob, h_bob, h_bob, phi, link.no_bob)
            x_eve, no_eve = eve(y_eve, h_eve, h_bob, phi, link.no_eve)
            return xp.concat([x_bob, x_eve], 0), xp.concat([no_bob[:, 0], no_eve[:, 0]], 0)

        return xp.compiled(air)

    def _chain(self, modem: Modem, air: Callable[..., Any]) -> Callable[..., Tensor]:
        """A function that fills in the results of the blocks that use one code."""
        k, m, n = modem.num_info_bits, modem.num_bits_per_symbol, modem.blocklength
        context, mix = self._context, ToeplitzHash.from_seed(self._seed, k)

        @xp.compiled
        def send(h_bob: Tensor, h_eve: Tensor, phi: Tensor, secret_bits: Tensor) -> Tensor:
            size, split = phi.shape[0], secret_bits[:, None]
            word = context.bits([size, k])
            x, flips = modem.modulate(mix(word, split))
            x_hat, no_eff = air(x, h_bob, h_eve, phi)
            decoded = modem.demodulate(x_hat, no_eff, xp.concat([flips, flips], 0))
            secret = xp.cast(xp.constant(np.arange(k), word) < split, word)
            wrong = secret * (mix(xp.reshape(decoded, (2, size, k)), split) - word) ** 2
            errors, sinr = xp.sum(wrong, 2), xp.reshape(1 / no_eff, (2, size))
            leakage = _qam_success(sinr[1], m, n, (k - secret_bits) / n)
            columns = [
                k - secret_bits,
                m + 0 * phi,
                errors[0],
                errors[1],
                leakage,
                sinr[0],
                sinr[1],
            ]
            return xp.stack(columns, 1)

        return lambda out, rows, *args: xp.update_rows(out, rows, send, args, modem.batch // 2)

    def _arguments(self) -> dict[str, Any]:
        if self._family is None:
            raise check.InputError(
                "to be saved, codes must be 'ldpc' or 'polar'; your own pairs cannot be stored"
            )
        # With its measurements a file has the same design on every machine.
        measured = _MEASUREMENTS.dump_python(list(self._design.codes), mode="json")
        own = {"codes": self._family, "num_trials": self._num_trials, "seed": self._seed}
        return {**super()._arguments(), **own, "measured": measured}

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Self:
        arguments["_measured"] = _MEASUREMENTS.validate_python(arguments.pop("measured"))
        return super()._from_arguments(arguments)


def _qam_success(sinr: Tensor, num_bits_per_symbol: int, blocklength: int, rate: Tensor) -> Tensor:
    log_sinr = xp.log(sinr)
    mean, variance = (table(None, log_sinr, xp) for table in _qam_tables(num_bits_per_symbol))
    return normal_cdf(margin(mean, variance, blocklength, rate, xp))


@cache
def _qam_tables(num_bits_per_symbol: int) -> list[Table]:
    columns = Axis(-28.0, 10.0, 1521)
    both = moments(np.exp(columns.nodes), num_bits_per_symbol)
    return [Table(CONSTANT, columns, values[None]) for values in both]
