"""Choosing the power split, the regularization and whether to pick users, once for all blocks.

Candidates are compared by the sum rate that they promise on the first draws. No certificate uses
those draws, so this step may be as rough as it likes. The optimum is flat.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple, cast

import numpy as np

from ..backend import NUMPY
from ..calibration.fitting.summary import eve_covariance
from ..common.checks import Array
from ..link import WiretapLink
from ..theory.decoding import effective_sinr
from ..transmission import Blocks
from .precoding import CertifiedPrecoder, OwnPrecoding, Precoder, ZeroForcing
from .reception import UserBeams, at_eves, at_users
from .selection import Selection
from .station import OutsideEve, Station, strongest

TUNING_PACKETS = 6000  # on which a candidate is judged; a block with k users has k of them
_LEAST_ROWS = 100
_RAREST = 0.005  # the leakage that so few packets can still show
_SPLITS = (1.0, 0.97, 0.9, 0.82, 0.75, 0.67, 0.6, 0.52, 0.45, 0.37, 0.3, 0.22, 0.15, 0.1, 0.05)
_REGULARIZATIONS = (0.3, 0.0, 1.0, 3.0)
_WORTH_CHOOSING = 1.01  # a lesser gain does not repay the time, or the users who are left out
_MOST_SNR = 1e4  # which keeps a noiseless Eve's mean SINR finite
_WORKING_ENTRIES = 2**18  # small enough for the processor's cache


class _Allowance(NamedTuple):
    """A row of `Station.allowances`, and the SINR that the two amount to for a typical packet."""

    factor: float
    slack: float
    hidden: float


def in_parts(blocks: Blocks[Array]) -> Iterator[Blocks[Array]]:
    """A few rows at a time."""
    rows, subcarriers, users, m = blocks.bob.shape
    entries = subcarriers * (users + m + blocks.eves.shape[1] * blocks.eves.shape[3]) ** 2
    size = max(_WORKING_ENTRIES // entries, 1)
    return (blocks.select(slice(start, start + size)) for start in range(0, rows, size))


class Tuner:
    """Finds the best `Station` for these `draws`, with a user's `own` beams or with ours."""

    def __init__(
        self,
        link: WiretapLink,
        other_users: str,
        draws: Blocks[Array],
        own: CertifiedPrecoder | None,
    ) -> None:
        self._link, self._draws, self._own = link, draws, own
        self._num_users = draws.bob.shape[-2]
        self._most_served = min(self._num_users, link.num_tx_ant)
        covariance, gain = eve_covariance(draws.eves)
        outside = OutsideEve(covariance, gain and gain / (link.no_eve + gain / _MOST_SNR))
        no = link.no_bob + float(np.mean(np.abs(draws.bob - draws.known) ** 2))
        plain = ZeroForcing(link, 1.0, 0.0)
        self._template = Station(link, other_users, plain, no, outside, np.zeros((1, 2)))

    def best(self, advance: Callable[[float], None]) -> Station:
        """`advance` is told of each share of the work that is done."""
        kinds = [False] * (self._own is not None or self._num_users <= self._link.num_tx_ant)
        kinds += [True] * (self._own is None and self._num_users > 1)
        found = []
        for chooses in kinds:
            promise, station = self._best_of_kind(chooses)
            found.append((promise / (_WORTH_CHOOSING if chooses else 1), station))
            advance(1 / len(kinds))
        return max(found, key=lambda both: both[0])[1]

    def _best_of_kind(self, chooses: bool) -> tuple[float, Station]:
        """A search along every other split, the regularizations, and then the nearest splits."""

        @cache
        def tried(split: float, regularization: float) -> tuple[float, Station]:
            station = self._station(split, regularization, chooses)
            return self._promise(station), station

        def best(splits: Iterable[float], alphas: Iterable[float]) -> tuple[float, float]:
            return max(((x, y) for x in splits for y in alphas), key=lambda pair: tried(*pair)[0])

        splits = (self._link.power_fraction,) if self._link.power_fraction else _SPLITS
        has_others = self._own is None and self._num_users > 1
        alphas = _REGULARIZATIONS if has_others else (0.0,)
        split, _ = best(splits[::2], alphas[:1])
        _, alpha = best([split], alphas)
        index = splits.index(split)
        return tried(*best(splits[max(index - 1, 0) : index + 2], [alpha]))

    def _station(self, split: float, regularization: float, chooses: bool) -> Station:
        precoder: Precoder = ZeroForcing(self._link, split, regularization)
        counts = range(1, self._most_served + 1) if chooses else [self._num_users]
        if self._own:
            precoder = OwnPrecoding(self._own, split)
        allowances = np.array([self._allowance(precoder, count) for count in counts])
        template = self._template
        if chooses:
            hidden = tuple(allowances[:, 2].tolist())
            selection = Selection(self._link, template.other_users, template.no, hidden)
            precoder = ZeroForcing(self._link, split, regularization, selection)
        return replace(template, precoder=precoder, allowances=allowances[:, :2])

    def _allowance(self, precoder: Precoder, count: int) -> _Allowance:
        """How far the listeners exceed what Alice knows, if the first `count` users are served."""
        link, station = self._link, self._template
        parts = [np.array([[0], [1e-30], [0]])]  # so that the sample is never empty
        others = [(0, 0), (0, 0), (0, self._num_users - count), (0, 0)]
        for blocks in in_parts(self._rows_for(count)):
            signal, noise = precoder(blocks.known[:, :, :count].astype(complex), NUMPY)
            beams = UserBeams(np.pad(np.asarray(signal), others), noise)
            mean = np.asarray(station.outside.mean_sinrs(beams, NUMPY))
            eve = strongest(at_eves(blocks.eves, beams, link.no_eve, NUMPY), NUMPY)
            surprise = np.broadcast_to(self._surprise(blocks, beams), mean.shape)
            parts.append(np.stack([eve, mean, surprise])[:, mean > 0])
        eve, mean, surprise = np.hstack(parts)
        level = 1 - min(max(self._link.max_leakage, _RAREST), 0.5)
        factor, slack = np.quantile([eve / mean, surprise], level, axis=1)
        return _Allowance(factor, slack, max(factor * np.median(mean), slack**2))

    def _surprise(self, blocks: Blocks[Array], beams: UserBeams) -> Array | float:
        """By how much the root of the SINR that the other users overhear exceeds the known one."""
        other_users = self._template.other_users
        if blocks.estimate is None or other_users == "trusted":
            return 0.0
        both = (
            at_users(h, beams, self._link.no_bob, other_users, NUMPY)
            for h in (blocks.bob, blocks.estimate)
        )
        true, known = (np.sqrt(strongest(cast(Array, x.overheard), NUMPY)) for x in both)
        return np.maximum(true - known, 0)

    def _promise(self, station: Station) -> float:
        total = 0.0
        for blocks in in_parts(self._rows_for(self._most_served)):
            plan = station.plan(blocks.known.astype(complex), NUMPY)
            bob = effective_sinr(station.hear(blocks, plan, station.other_users, NUMPY).bob)
            total += np.sum(station.rates.promise(bob, plan.expected[..., 1], NUMPY))
        return total

    def _rows_for(self, count: int) -> Blocks[Array]:
        return self._draws.select(slice(max(TUNING_PACKETS // count, _LEAST_ROWS)))
