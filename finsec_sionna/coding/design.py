"""The best code, modulation, power split and number of secret bits for Rayleigh fading."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from ..backend import NUMPY
from ..backend.protocol import ArrayOps, Tensor
from ..common.checks import Array, InputError, array
from ..common.records import stored_as
from ..design.allocation import Allocation, Policy, mean_gain, on_off
from ..design.base import BaseDesign, refuse_nan
from ..design.optimize import ExactDesign, SentBlocks
from ..link import WiretapLink, fixed_split, message_rate, num_symbols, secret_in_words
from ..theory.decoding import TO_DB
from ..theory.gain_law import gain_law
from ..theory.leakage import redundancy_rate
from ..theory.modulation import Modulation, Points, square_or_gaussian
from ..theory.points import leakage_excess
from ..theory.table import Constant
from ..transmission import Matched, Noise, Precoding
from .measured_code import MeasuredCode, least_snr_db
from .menu import Family

_BIN_DB = 0.02  # the width of a gain bin, within which the choice is the same
_TOLERATED_EXCESS = 1.25  # the factor by which a user's points may leak more without a caution


def dispersion_caution(points: Points, link: WiretapLink) -> str | None:
    """A message if Gaussian input, for which Eve is charged, understates what `points` leak."""
    excess = leakage_excess(points, num_symbols(link), link.max_leakage)
    if excess <= _TOLERATED_EXCESS:
        return None
    return (
        "the points of constellation have a larger dispersion than the Gaussian input that Eve is "
        f"charged for, so an Eve whose SINR hardly fades can get up to {excess:.1f} times "
        f"max_leakage = {link.max_leakage:g}; lower max_leakage to allow for that"
    )


class _Choices(NamedTuple):
    """Arrays with an entry for each choice."""

    code: Array
    power_fraction: Array
    secret_bits: Array
    random_bits: Array

    def at(self, index: Array) -> "_Choices":
        return _Choices(*(values[index] for values in self))


class CodedPolicy(Policy, Protocol):
    """A policy that also picks one of a design's codes."""

    @property
    def used_codes(self) -> list[int]: ...

    @property
    def top_rate(self) -> float:
        """The highest secrecy rate of any block."""

    def choose(self, beams: Precoding, xp: ArrayOps) -> tuple[Allocation, Tensor]:
        """The allocation, and the index of each block's code."""


@stored_as("CodeTable")
@dataclass(frozen=True, eq=False)
class CodeTable:
    """A policy: `choices` has the columns of `_Choices` for each bin from the threshold up."""

    blocklength: int
    threshold: float
    choices: Array
    beamformer = Matched()

    def allocate(self, beams: Precoding, noise: Noise, xp: ArrayOps) -> Allocation:
        if noise.bob is not None or noise.eve is not None:
            raise InputError("no_bob and no_eve cannot be given with the design of a real code")
        return self.choose(beams, xp)[0]

    def choose(self, beams: Precoding, xp: ArrayOps) -> tuple[Allocation, Tensor]:
        xp.prepare(self, "_table")
        gain, last = mean_gain(beams, xp), len(self.choices) - 1
        above = xp.log(xp.maximum(gain / self.threshold, 1.0)) * (TO_DB / _BIN_DB)
        index = xp.to_index(xp.clip(above, 0.0, float(last)), 0, last)
        rows = xp.take(self._table.like(gain, xp), index)
        code, phi, secret_bits, random_bits = (rows[..., i] for i in range(4))
        rates = secret_bits / self.blocklength, random_bits / self.blocklength
        return on_off(xp, gain >= self.threshold, self.threshold, gain, phi, *rates), code

    @property
    def used_codes(self) -> list[int]:
        return np.unique(self.choices[self.choices[:, 2] > 0, 0]).astype(int).tolist()

    @property
    def top_rate(self) -> float:
        return float(self.choices[:, 2].max()) / self.blocklength

    @cached_property
    def _table(self) -> Constant:
        return Constant(self.choices)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class WithCodes(BaseDesign):
    """What a design for real codes has, exact or calibrated."""

    _IS_CODED = True

    codes: tuple[MeasuredCode, ...]
    semantic_security: bool
    # A family, or a user's pairs, which cannot be stored.
    _origin: Family | tuple[object, ...]
    _policy: CodedPolicy

    def _choose(self, beams: Precoding, xp: ArrayOps) -> tuple[Allocation, Tensor]:
        return self._policy.choose(beams, xp)

    @property
    def _modulations(self) -> list[Modulation]:
        return [code.modulation for code in self.codes]

    @property
    def _points(self) -> Points | None:
        """The user's own constellation, which all codes then share."""
        return next((qam for qam in self._modulations if isinstance(qam, Points)), None)

    def _limits(self) -> list[str]:
        if not self._points:
            return super()._limits()
        lines = [f"The symbols are from {self._points}. Eve is charged as for Gaussian input."]
        if caution := dispersion_caution(self._points, self.link):
            lines.append(f"Caution: {caution}.")
        return lines + super()._limits()

    def _used_codes(self) -> dict[int, MeasuredCode]:
        """The codes that some block gets, by their index."""
        return {index: self.codes[index] for index in self._policy.used_codes}

    def _most_secret_bits(self) -> int:
        """The secret bits of the block that carries the most; against a zone, an upper limit."""
        sizes = [code.num_info_bits for code in self._used_codes().values()]
        most = min(self._policy.top_rate * self.link.blocklength, max(sizes, default=0))
        return self.link.num_secret_bits or max(round(most), 0)

    def _max_rate(self) -> float:
        most_bits = max(code.num_info_bits for code in self.codes)
        return message_rate(self.link) or most_bits / self.link.blocklength


def check_coded(design: object, user: str) -> WithCodes:
    """Return `design` if it is one for real codes, as the layer or method named `user` needs."""
    if isinstance(design, WithCodes):
        return design
    found = f"is {design!r:.80}"
    if isinstance(design, BaseDesign):
        design._check_single_user()
        found = "was made for the ideal code"
    raise InputError(
        f"design {found}; {user} needs one from calibrate(codes=...), or the design of a CodedLink"
    )


@stored_as("CodedDesign")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CodedDesign(WithCodes, ExactDesign):
    """What a `CodedLink` does, and the throughput that the measured error rates predict for it.

    It has all that a `Design` has, for QAM input, and the following. With your own constellation
    the leakage is that of Gaussian input, and both proven bounds are `None`.

    Attributes:
        codes: A `MeasuredCode` for each code considered.
        loss_interval: How far the uncertainty of their measurement could move `loss`.
        semantic_security: Whether `secrecy_bound` holds for each secret, which takes
            `leakage_model="proven"` and linear codes.
    """

    _policy: CodeTable

    def allocate(self, gain: ArrayLike) -> Allocation:
        """What Alice does at each `gain` of Bob's; the fields have the shape of `gain`."""
        h_bob = np.sqrt(array("gain", gain))[..., None, None, None]
        return Allocation(*map(np.asarray, self._choose(Matched()(h_bob, NUMPY), NUMPY)[0]))

    @property
    def loss(self) -> float:
        """The share of packets that Alice holds back or Bob fails to decode."""
        return self._loss_and_interval[0]

    @property
    def loss_interval(self) -> tuple[float, float]:
        """The loss, give or take what the codes' 95% upper limits would add to it."""
        return self._loss_and_interval[1]

    @cached_property
    def _loss_and_interval(self) -> tuple[float, tuple[float, float]]:
        if not self.throughput:
            return 1.0, (1.0, 1.0)
        link, choices, edges_db = self.link, _Choices(*self._policy.choices.T), self._edges_db
        snr_db, mass = edges_db + _lift_db(link, choices), _bin_masses(link, edges_db)
        errors = margin = 0.0
        for index, code in self._used_codes().items():
            mine = choices.code == index
            error = code._error_on(link, snr_db[mine])
            errors += float(mass[mine] @ error)
            margin += float(mass[mine] @ np.abs(code._block_error_limit(snr_db[mine]) - error))
        held = float(gain_law(link).cdf(self.threshold))
        loss, low, high = (min(held + max(errors + x, 0), 1.0) for x in (0, -margin, margin))
        return loss, (low, high)

    @property
    def _edges_db(self) -> Array:
        """The lower edge of each gain bin."""
        return 10 * math.log10(self.threshold) + _BIN_DB * np.arange(len(self._policy.choices))

    @property
    def _has_proof(self) -> bool:
        return not self._points

    def _sent_blocks(self) -> list[SentBlocks]:
        if not self.throughput:
            return []
        distinct, back = np.unique(self._policy.choices, axis=0, return_inverse=True)
        weights = np.bincount(back.ravel(), _bin_masses(self.link, self._edges_db))
        choices, groups = _Choices(*distinct.T), []
        modulations = [self.codes[int(i)].modulation for i in choices.code]
        for m in dict.fromkeys(modulations):
            uses_it = np.array([each == m for each in modulations])
            _, phi, *bits = choices.at(uses_it)
            rates = (x / self.link.blocklength for x in bits)
            groups.append(SentBlocks(square_or_gaussian(m), weights[uses_it], phi, *rates))
        return groups


def optimize_coded(
    link: WiretapLink,
    scheme: str,
    codes: Sequence[MeasuredCode],
    origin: Family | tuple[object, ...],
    semantic_security: bool = False,
) -> CodedDesign:
    """Maximize the secret bits that Bob decodes: in each gain bin, or once for all of them."""
    silent = CodedDesign(
        link=link,
        scheme=scheme,
        threshold=math.inf,
        throughput=0.0,
        transmit_probability=0.0,
        reason=f"no code on the menu carries {secret_in_words(link)} at a gain that Bob's channel "
        "reaches",
        codes=tuple(codes),
        semantic_security=semantic_security,
        _origin=origin,
        _policy=CodeTable(link.blocklength, math.inf, np.zeros((1, 4))),
    )
    choices, edges_db, bits = _valued_choices(link, codes)
    if not bits.size:
        return silent
    mass = _bin_masses(link, edges_db)
    if scheme == "adaptive":
        first, best = 0, np.argmax(bits, axis=0)
    else:
        fixed = np.argmax(np.maximum(bits, 0) @ mass)
        first, best = int(np.argmax(bits[fixed] >= 0)), np.full(len(edges_db), fixed)
    threshold, delivered = float(10 ** (edges_db[first] / 10)), bits[best, np.arange(len(best))]
    return replace(
        silent,
        threshold=threshold,
        throughput=float(delivered[first:] @ mass[first:]) / link.blocklength,
        transmit_probability=float(gain_law(link).tail(threshold)),
        reason=None,
        _policy=CodeTable(link.blocklength, threshold, np.stack(choices.at(best[first:]), 1)),
    )


def code_values(link: WiretapLink, scheme: str, codes: Sequence[MeasuredCode]) -> Array:
    """What each code alone would deliver in each gain bin, or in all of them: [code, bin].

    The values are in secret bits, or are a share of the packets of a fixed message.
    """
    choices, edges_db, bits = _valued_choices(link, codes)
    if not bits.size:
        return np.zeros((len(codes), 1))
    values = np.maximum(bits, 0) * _bin_masses(link, edges_db) / (link.num_secret_bits or 1)
    if scheme == "nonadaptive":
        values = values.sum(axis=1, keepdims=True)
    return np.array([values[choices.code == i].max(axis=0, initial=0) for i in range(len(codes))])


def _valued_choices(
    link: WiretapLink, codes: Sequence[MeasuredCode]
) -> tuple[_Choices, Array, Array]:
    """The choices, the bins' lower edges, and the secret bits that Bob decodes: [choice, bin].

    The bits are −1 where `max_error` forbids the choice. A link without secrecy has no bins.
    """
    options = [_options(link, index, code) for index, code in enumerate(codes)]
    *columns, least_db = np.concatenate([np.empty((0, 5)), *options]).T
    choices = _Choices(*columns)
    # A gain that Bob has once in a billion blocks.
    reach_db = 10 * math.log10(gain_law(link).quantile(1e-9))
    if not np.any(least_db < reach_db):
        return choices, np.empty(0), np.empty((0, 0))
    edges_db = np.arange(least_db.min(), reach_db + 3, _BIN_DB)
    # A choice has to be allowed at a bin's lower edge, and is valued at its centre.
    bits = np.zeros((len(least_db), len(edges_db)))
    for index, code in enumerate(codes):
        mine = choices.at(choices.code == index)
        success = 1 - code._error_on(link, edges_db + _lift_db(link, mine)[:, None])
        bits[choices.code == index] = mine.secret_bits[:, None] * success
    return choices, edges_db, np.where(edges_db >= least_db[:, None], bits, -1)


def _lift_db(link: WiretapLink, choices: _Choices) -> Array:
    """The dB to add to the gain at a bin's lower edge, to get Bob's SNR at its centre."""
    return _BIN_DB / 2 + link.snr_bob_db + 10 * np.log10(choices.power_fraction)


def _bin_masses(link: WiretapLink, edges_db: Array) -> Array:
    return -np.diff(gain_law(link).tail(10 ** (edges_db / 10)), append=0)


def _options(link: WiretapLink, index: int, code: MeasuredCode) -> Array:
    """A row for each usable split: the columns of `_Choices`, and the least gain in dB."""
    # Eve's needs do not depend on Bob, so a sweep over his SNR shares them.
    eves_side = replace(link, snr_bob_db=0, max_error=0.5, num_secret_bits=None)
    phi, random_bits = _random_bits(eves_side, square_or_gaussian(code.modulation))
    secret_bits = code.num_info_bits - random_bits
    if message := link.num_secret_bits:  # the bits that it leaves over are random too
        secret_bits = np.where(secret_bits >= message, message, 0)
        random_bits = code.num_info_bits - secret_bits
    least_db = least_snr_db(code, link.max_error) - link.snr_bob_db - 10 * np.log10(phi)
    rows = np.stack([np.full_like(phi, index), phi, secret_bits, random_bits, least_db], axis=1)
    refuse_nan("table of codes", rows)
    return rows[(secret_bits > 0) & np.isfinite(least_db)]


@lru_cache(maxsize=64)
def _random_bits(link: WiretapLink, qam: Modulation) -> tuple[Array, Array]:
    """The menu of power fractions, and the random bits that each needs, rounded up."""
    phi = np.array([fixed_split(link) or 1.0])
    if not fixed_split(link):
        # Falling, so that a tie goes to the split with more margin for Bob, and in single
        # precision, so that the layers use exactly these numbers.
        phi = np.append(phi, expit(np.linspace(5, -9, 176)).astype(np.float32))
    rate = redundancy_rate(link, phi, num_bits_per_symbol=qam)
    return phi, np.ceil(rate * link.blocklength)
