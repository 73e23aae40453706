"""Calibrating against an Eve who picks her place.

1. Searches on some fitted draws find the places to guard. Each attacks the splits that Alice would
   pick against the places so far, since she drifts to wherever those leave a hole.
2. A search on other fitted draws shows how far Eve gets beyond the guarded places. That and the
   scattering give the law of her SINR by the risk, and so the redundancy.
3. A new search attacks the fresh draws, with their own beams, splits and codes.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ..backend import NUMPY
from ..channels.search import FINAL_SHARE, Places, Search, Targets
from ..channels.zone import EveZone
from ..common.checks import Array
from ..design.allocation import Allocation
from ..theory.decoding import effective_sinr
from ..theory.modulation import Modulation
from ..transmission import Blocks
from .findings import Findings
from .guarded_fit import GuardedFit
from .guarding_policy import Guard
from .problem import Problem
from .summary import Codewords, Summary

# Of a calibration's places, for one beamformer: the searches of step 1, and that of step 2.
_FINDING_SHARES, _CHECKING_SHARE = (0.05, 0.06, 0.06), 0.1
_FINDING_ROWS, _CHECKING_ROWS, _CHECKING_LEAKS = 1500, 1500, 15
_MOST_NEW_PLACES = 450  # from one search
_COVERED = 0.01  # nats: a place need not be kept if a kept one gives Eve all but this much
_REPORT_ROWS, _SUSPECTS = 1000, 32
_TO_DB = 10 / np.log(10)


class Guarding:
    """One beamformer's searches in the zone of a `problem`, on blocks `before_the_search`.

    Args:
        advance: Is told of each share of the calibration's places that is done.
    """

    def __init__(self, problem: Problem, seed: int, advance: Callable[[float], None]) -> None:
        self._problem, self._zone, self._advance = problem, cast(EveZone, problem.zone), advance
        self._rng, self.num_places = np.random.default_rng([seed, 2]), 0
        self._kept: Places | None = None

    def fit(self, rows: Summary, blocks: Blocks[Array]) -> tuple[GuardedFit, Summary]:
        """Steps 1 and 2. The summary is of the first draws, as step 2 saw them."""
        count, splits = len(rows.gain), len(self._problem.splits)
        finding = np.arange(count - min(_FINDING_ROWS, max(count // 2, 1)), count)
        wanted = max(_CHECKING_ROWS, int(_CHECKING_LEAKS / self._problem.link.max_leakage))
        checking = np.arange(max(min(wanted, finding[0]), 1))
        targets = self._targets(blocks.select(finding))
        for share in _FINDING_SHARES:
            if self._kept is None:  # a tenth is φ = 1, where the first holes would be
                picks = self._rng.integers(splits, size=len(finding)) * (finding % 10 > 0)
                is_useful = np.ones(len(finding), bool)
            else:
                picks, is_useful = _likely_splits(rows[finding], self._risks(targets))
            self._find(self.at_splits(targets, picks).select(is_useful), share)

        targets, checked = self._targets(blocks.select(checking)), rows[checking]
        risks = peaks = self._risks(targets)
        picks, is_useful = _likely_splits(checked, risks)
        if self._zone.scattering:
            peaks = self._peaks(targets)
        gaps = np.zeros(len(checking))
        useful = self.at_splits(targets, picks).select(is_useful)
        gaps[is_useful] = self._find(useful, _CHECKING_SHARE)
        sinrs = np.exp(np.minimum(peaks + gaps[:, None], 69)).astype(np.float32)
        eves = Codewords(sinrs[None, ..., None], None)
        checked = replace(checked, exposure=np.exp(risks), eves=eves)
        fit = GuardedFit(self._problem, self._guard, rows, checked[np.flatnonzero(is_useful)])
        return fit, checked

    def fresh(self, rows: Summary, blocks: Blocks[Array]) -> tuple[Summary, "FinalSearch"]:
        """The fresh draws with their risks, and step 3 for them."""
        targets = self._targets(blocks)
        return replace(rows, exposure=np.exp(self._risks(targets))), FinalSearch(self, targets)

    def search(
        self, targets: Targets, share: float, more: Places | None = None
    ) -> tuple[Places, Array]:
        """Each block's worst place, and by how much its log SINR beats the guarded ones'."""
        search = Search(targets, self._rng, lambda done: self._advance(share * done))
        first = None
        if self._kept:
            search.try_places(self._kept)
            first = _log_sinr(targets, search.worst)
        if more:
            search.try_places(more)
        worst = search.run(share)
        self.num_places += search.num_evaluated
        gaps = np.inf if first is None else np.maximum(_log_sinr(targets, worst) - first, 0)
        return worst, gaps + np.zeros(len(worst.h))

    def _find(self, targets: Targets, share: float) -> Array:
        """Search, and guard few places that give each block nearly its worst. Returns the gaps."""
        if not len(targets.phi):
            return np.empty(0)
        worst, gaps = self.search(targets, share)
        rows = np.argsort(-gaps)[:_FINDING_ROWS][: max(np.sum(gaps > _COVERED), 1)]
        capacities = targets.select(rows).screen(worst.h[rows], lambda each: each)
        covers = capacities >= np.diag(capacities)[:, None] - _COVERED
        counts, is_open, picks = covers.sum(axis=0), np.ones(len(rows), bool), list[int]()
        while is_open.any() and len(picks) < _MOST_NEW_PLACES:
            # Of places that serve equally many, this takes the one that closes the widest gap.
            picks.append(int(counts.argmax()))
            closed = is_open & covers[:, picks[-1]]
            counts, is_open = counts - covers[closed].sum(axis=0), is_open & ~closed
        new = worst.select(rows[picks])
        self._kept = (self._kept.plus(new) if self._kept else new).distinct()
        return gaps

    @property
    def _guard(self) -> Guard:
        assert self._kept
        return Guard(self._problem.link, self._kept.h, self._zone.scattering, self._problem.splits)

    def _risks(self, targets: Targets) -> Array:
        return np.asarray(self._guard.risks(targets.beams, NUMPY), float)

    def _peaks(self, targets: Targets) -> Array:
        """The risks, with each block's own scattering in place of its mean."""
        guard = self._guard
        splits = np.array(guard.anchor_splits)
        capacities = targets.screen(guard.places, lambda each: each.max(axis=1), splits)
        return np.asarray(guard.from_capacities(capacities, NUMPY))

    def _targets(self, blocks: Blocks[Array]) -> Targets:
        problem = self._problem
        targets = Targets.of(problem.link, self._zone, problem.beamformer, blocks)
        return replace(targets, grid=problem.grid)

    def at_splits(self, targets: Targets, splits: Array) -> Targets:
        return replace(targets, phi=self._problem.splits[splits].astype(float))


class FinalSearch:
    """The `Attacker` of the fresh draws. A block is searched again only if its choices change."""

    def __init__(self, guarding: Guarding, targets: Targets) -> None:
        self._guarding, self._targets = guarding, targets
        self._share, size = 0.9 * FINAL_SHARE, len(targets.phi)
        self._choices, self._gaps = np.full((size, 2), -1), np.zeros(size)
        self._worst: Places | None = None
        width = targets.select(slice(1)).sinrs(targets.fading[:1, None]).shape[-1]
        self._sinrs = np.empty((size, width))

    def __call__(self, splits: Array, codes: Array, modulations: Sequence[Modulation]) -> Array:
        choices = np.stack([splits, codes], 1)
        rows = np.flatnonzero((choices != self._choices).any(axis=1))
        if len(rows):
            targets = self._guarding.at_splits(self._targets, splits)
            self._targets = replace(targets, kinds=codes, modulations=modulations)
            targets = self._targets.select(rows)
            worst, self._gaps[rows] = self._guarding.search(targets, self._share, self._worst)
            self._sinrs[rows], self._choices = targets.sinrs(worst.h[:, None])[:, 0], choices
            self._worst = (self._worst.plus(worst) if self._worst else worst).distinct()
            self._share = FINAL_SHARE / 30
        return self._sinrs

    def report(self, allocation: Allocation) -> Findings:
        """What the searches found, for the policy that gives the fresh draws this allocation."""
        on, _, phi, _, redundancy = map(np.asarray, allocation)
        zone, rows = self._targets.zone, np.flatnonzero(on)
        assert self._worst
        targets = replace(self._targets, phi=phi).select(rows[:_REPORT_ROWS])
        redundancy = redundancy[rows[:_REPORT_ROWS]]
        rates = redundancy[:, None] * np.log(2)
        # Her rough capacities name the suspects, whose leakage is then worked out.
        found = self._worst.select(slice(4096))
        closeness = np.exp(np.minimum(10 * (targets.screen(found.h, lambda c: c) - rates), 0))
        suspects = found.select(np.argsort(-closeness.sum(axis=0))[:_SUSPECTS])
        worst = suspects.coordinates[targets.leakages(suspects.h, redundancy).argmax()]
        level = 1 - np.clip(targets.link.max_leakage, 0.01, 0.5)
        if zone._map is None:
            gap = np.quantile(self._gaps[rows], level)
            return Findings(self._guarding.num_places, tuple(worst.tolist()), _TO_DB * float(gap))
        gap = _TO_DB * float(np.quantile(_held_back_gaps(targets), level))
        findings = Findings(len(zone._map), (int(worst[0]),), gap, is_a_map=True)
        if findings.advice:
            warnings.warn(findings.advice, stacklevel=1)
        return findings


def _held_back_gaps(targets: Targets) -> Array:
    """By how much the log SINR on a whole map beats that on a random half of it."""
    search = Search(targets, np.random.default_rng(0))
    order = np.random.default_rng(0).permutation(len(targets.zone._sample))[:, None]
    sinrs = []
    for part in filter(len, np.array_split(order, 2)):
        search.try_places(search.places_at(part))
        sinrs.append(_log_sinr(targets, search.worst))
    return np.maximum(sinrs[-1] - sinrs[0], 0)


def _log_sinr(targets: Targets, places: Places) -> Array:
    return np.log(np.maximum(effective_sinr(targets.sinrs(places.h[:, None])[:, 0]), 1e-6))


def _likely_splits(rows: Summary, risks: Array) -> tuple[Array, Array]:
    """Roughly the split that Alice would pick in each block, and whether she might send at all."""
    room = np.log1p(rows.bob.strongest(-1)) - np.logaddexp(0, risks)
    return room.argmax(axis=1), room.max(axis=1) > 0
