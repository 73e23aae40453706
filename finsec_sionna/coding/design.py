"""The best code, modulation, power split and number of secret bits from a finite menu."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import expit

from .._checks import Array
from ..link import WiretapLink
from ..theory.bob import gain_quantile, gain_tail
from ..theory.decoding import capacity
from ..theory.leakage import leakage_probability, redundancy_rate
from ..theory.table import NUMPY
from .measured_code import MeasuredCode, least_snr_db

_BIN_DB = 0.02  # the width of a gain bin, within which the choice is the same


@dataclass(frozen=True, kw_only=True, eq=False)
class CodedDesign:
    """What a `CodedLink` does, and the throughput that the measured error rates predict for it.

    The attributes are those of `Design`, and `codes`: the measurement of each code considered.
    The leakage is that of QAM input.
    """

    link: WiretapLink
    scheme: str
    threshold: float
    throughput: float
    transmit_probability: float
    leakage: float | None
    worst_leakage: float | None
    reason: str | None
    codes: tuple[MeasuredCode, ...]
    # A row for each gain bin from the threshold up: index into `codes`, φ, secret bits.
    _choices: Array = field(repr=False)


def choose(design: CodedDesign, gain: Any, xp: Any = NUMPY) -> tuple[Any, Any, Any]:
    """The code's index, φ and the number of secret bits at each gain; −1, 0 and 0 when silent."""
    silent = np.array([[-1.0, 0, 0]])
    table = xp.constant(np.concatenate([silent, design._choices]), gain)
    last = len(design._choices)
    above = xp.log(xp.maximum(gain / design.threshold, 0.5)) * (10 / math.log(10) / _BIN_DB)
    rows = xp.take(table, xp.to_index(xp.clip(xp.floor(above) + 1, 0.0, float(last)), 0, last))
    return rows[..., 0], rows[..., 1], rows[..., 2]


def used_codes(design: CodedDesign) -> list[int]:
    """The indices of the codes that some gain selects."""
    return np.unique(design._choices[:, 0]).astype(int).tolist()


def is_useful(link: WiretapLink, num_info_bits: int, num_bits_per_symbol: int) -> bool:
    """Whether a code could carry a secret bit at a gain that Bob has once in a billion blocks."""
    phi, random_bits = _random_bits(link, num_bits_per_symbol)
    snr = phi * gain_quantile(link.num_tx_ant, 1e-9) / link.no_bob
    decodable = capacity(snr, num_bits_per_symbol) * link.blocklength > num_info_bits
    return bool(np.any(decodable & (random_bits < num_info_bits)))


def optimize_coded(link: WiretapLink, scheme: str, codes: Sequence[MeasuredCode]) -> CodedDesign:
    """Maximize the secret bits that Bob decodes: in each gain bin, or once for all of them."""
    options = [_options(link, index, code) for index, code in enumerate(codes)]
    choices, least_db = np.hsplit(np.concatenate([np.empty((0, 4)), *options]), [3])
    reach_db = 10 * math.log10(gain_quantile(link.num_tx_ant, 1e-9))
    if not np.any(least_db < reach_db):
        reason = "no code on the menu carries a secret bit at a gain that Bob's channel reaches"
        return CodedDesign(
            link=link,
            scheme=scheme,
            threshold=math.inf,
            throughput=0.0,
            transmit_probability=0.0,
            leakage=None,
            worst_leakage=None,
            reason=reason,
            codes=tuple(codes),
            _choices=choices[:0],
        )
    edges_db = np.arange(least_db.min(), reach_db + 3, _BIN_DB)
    tails = gain_tail(link.num_tx_ant, 10 ** (edges_db / 10))
    mass = tails - np.append(tails[1:], 0)

    # A choice has to be allowed at a bin's lower edge, and is valued at its centre.
    allowed, bits = edges_db >= least_db, np.zeros((len(choices), len(edges_db)))
    for index, code in enumerate(codes):
        mine = choices[:, 0] == index
        _, phi, secret_bits = np.hsplit(choices[mine], 3)
        snr_db = edges_db + _BIN_DB / 2 + link.snr_bob_db + 10 * np.log10(phi)
        bits[mine] = secret_bits * (1 - code.block_error_rate(snr_db)) * allowed[mine]

    if scheme == "adaptive":
        first, best = 0, np.argmax(bits, axis=0)
    else:
        fixed = np.argmax(np.sum(bits * mass, axis=1))
        first, best = int(np.argmax(allowed[fixed])), np.full(len(edges_db), fixed)
    leakage = _leakage(link, codes, choices[best[first:]])
    return CodedDesign(
        link=link,
        scheme=scheme,
        threshold=float(10 ** (edges_db[first] / 10)),
        throughput=float(np.sum(bits[best, np.arange(len(best))] * mass)) / link.blocklength,
        transmit_probability=float(tails[first]),
        leakage=float(np.average(leakage, weights=mass[first:])),
        worst_leakage=float(leakage.max()),
        reason=None,
        codes=tuple(codes),
        _choices=choices[best[first:]],
    )


def _leakage(link: WiretapLink, codes: Sequence[MeasuredCode], choices: Array) -> Array:
    distinct, back = np.unique(choices, axis=0, return_inverse=True)
    values = np.empty(len(distinct))
    for index in np.unique(distinct[:, 0]):
        code, mine = codes[int(index)], distinct[:, 0] == index
        rate = (code.num_info_bits - distinct[mine, 2]) / link.blocklength
        values[mine] = leakage_probability(
            link, rate, distinct[mine, 1], num_bits_per_symbol=code.num_bits_per_symbol
        )
    return values[back.ravel()]


def _options(link: WiretapLink, index: int, code: MeasuredCode) -> Array:
    """A row for each usable split: the code's index, φ, secret bits, and the least gain in dB."""
    phi, random_bits = _random_bits(link, code.num_bits_per_symbol)
    secret_bits = code.num_info_bits - random_bits
    least_db = least_snr_db(code, link.max_error) - link.snr_bob_db - 10 * np.log10(phi)
    rows = np.stack([np.full_like(phi, index), phi, secret_bits, least_db], axis=1)
    return rows[(secret_bits > 0) & np.isfinite(least_db)]


@lru_cache(maxsize=64)
def _random_bits(link: WiretapLink, num_bits_per_symbol: int) -> tuple[Array, Array]:
    """The menu of power fractions, and the random bits that each needs, rounded up."""
    phi = np.ones(1)
    if link.num_tx_ant > 1:
        # Falling, so that a tie goes to the split with more margin for Bob, and in single
        # precision, so that the layers use exactly these numbers.
        phi = np.append(phi, expit(np.linspace(5, -9, 176)).astype(np.float32))
    rate = redundancy_rate(link, phi, num_bits_per_symbol=num_bits_per_symbol)
    return phi, np.ceil(rate * link.blocklength)
