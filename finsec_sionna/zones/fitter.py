"""Finding the places that Alice guards against, and how far Eve gets beyond them.

1. Searches on some fitted draws find the places to guard. Each attacks the splits that Alice would
   pick against the places so far, since Alice drifts to wherever those places leave a hole.
2. A search on other fitted draws shows how far Eve gets beyond the guarded places. That and the
   scattering give the law of her SINR by its prediction, and so the redundancy.
3. A far more thorough search on a few of those draws shows what the usual one misses. Eve is
   granted that as a margin. If it is much, the zone's envelope takes the place of all searches.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from ..backend import NUMPY
from ..common.checks import Array
from ..theory.decoding import TO_DB
from ..transmission import Blocks
from .envelope import Ellipsoid, envelope_sinrs
from .findings import MUCH_DB
from .search import FINAL_SHARE, Places, Searcher, log_gains, log_sinr, worst_among
from .targets import Targets
from .worst_places import Envelope, WorstPlaces

# Of a calibration's places, for one beamformer: the searches of step 1, and that of step 2.
_FINDING_SHARES, _CHECKING_SHARE = (0.05, 0.06, 0.06), 0.1
_FINDING_ROWS, _CHECKING_ROWS, _CHECKING_LEAKS = 1500, 1500, 15
_MOST_NEW_PLACES = 450  # from one search
_COVERED = 0.01  # nats: a place need not be kept if a kept one gives Eve all but this much
_THOROUGH_ROWS, _PLACES_FOR_A_ROW = (8, 200), 1500  # the fewest and most draws of step 3
_WORTH_AN_ENVELOPE = 0.15 / TO_DB  # if a search misses more in most blocks, it is not trusted
_LEAST_SHARE_FOR_AN_ENVELOPE = 0.7  # of the secrecy that the search and its margin would leave


class ZoneFitter:
    """The three steps for one of `num_rivals` beamformers.

    Args:
        targets_in: Gives the `Targets` in blocks `before_the_search`, under that beamformer.
        splits: The power fractions that Alice chooses from.

    Attributes:
        predictor: What Alice's policy predicts Eve's SINR by.
        found: Every place that was the worst for some fitted draw.
        margin: What step 3 adds to Eve's log SINR.
    """

    def __init__(
        self,
        searcher: Searcher,
        targets_in: Callable[[Blocks[Array]], Targets],
        splits: Array,
        num_rivals: int,
    ) -> None:
        self.searcher, self._zone = searcher, searcher.zone
        self.targets_in, self._splits = targets_in, splits
        spent = sum(_FINDING_SHARES) + _CHECKING_SHARE
        self._thorough_share = (1 - FINAL_SHARE) / num_rivals - spent
        self.predictor: WorstPlaces
        self.found: Places | None = None
        self._kept: Places | None = None
        self.margin = 0.0

    def fit(self, bob: Array, blocks: Blocks[Array]) -> tuple[Array, Array, Array]:
        """Search on the fitted draws, in which Bob has the SINRs `bob` [row, split].

        Returns:
            For the first draws, Eve's predicted and her true log SINR [row, split], and whether
            Alice might send at all.
        """
        count, splits = len(bob), len(self._splits)
        finding = np.arange(count - min(_FINDING_ROWS, max(count // 2, 1)), count)
        targets = self.targets_in(blocks.select(finding))
        wanted = max(_CHECKING_ROWS, int(_CHECKING_LEAKS / targets.link.max_leakage))
        checking = np.arange(max(min(wanted, finding[0]), 1))
        for share in _FINDING_SHARES:
            if self._kept is None:  # a tenth is φ = 1, where the first holes would be
                picks = self.searcher.rng.integers(splits, size=len(finding)) * (finding % 10 > 0)
                is_useful = np.ones(len(finding), bool)
            else:
                picks, is_useful = _likely_splits(bob[finding], self.log_predicted(targets))
            self._find(self.at_splits(targets, picks).select(is_useful), share)

        targets, checked = self.targets_in(blocks.select(checking)), bob[checking]
        predicted = peaks = self.log_predicted(targets)
        picks, is_useful = _likely_splits(checked, predicted)
        if self._zone.scattering:
            peaks = self._peaks(targets)
        gaps = np.zeros(len(checking))
        useful = self.at_splits(targets, picks).select(is_useful)
        gaps[is_useful] = self._find(useful, _CHECKING_SHARE)
        is_exact = self._zone._map is not None or not is_useful.any()
        missed = np.zeros(1) if is_exact else self._missed_by_a_search(useful)
        # Rare misses count by their mean. If most blocks are missed, a stronger search finds more.
        self.margin = float(max(np.quantile(missed, 0.75), missed.mean()) + np.median(missed))
        peaks = peaks + gaps[:, None] + self.margin
        typical, widest = np.median(missed), np.quantile(gaps, 0.99) * TO_DB
        if typical > _WORTH_AN_ENVELOPE or (typical > _COVERED and widest > MUCH_DB):
            predicted, peaks = self._try_envelope(targets, checked, predicted, peaks)
            is_useful = _likely_splits(checked, predicted)[1]
        return predicted, peaks, is_useful

    def at_splits(self, targets: Targets, splits: Array) -> Targets:
        return replace(targets, phi=self._splits[splits].astype(float))

    def gaps(self, targets: Targets, worst: Places) -> Array:
        """By how much each block's log SINR at its `worst` place beats that at the guarded ones."""
        if not self._kept:
            return np.full(len(targets), np.inf)
        return log_gains(targets, worst_among(targets, self._kept), worst)

    def _find(self, targets: Targets, share: float) -> Array:
        """Search, and guard few places that give each block nearly its worst. Returns the gaps."""
        if not len(targets):
            return np.empty(0)
        worst = self.searcher.usual(targets, share, self.found)
        gaps = self.gaps(targets, worst)
        rows = np.argsort(-gaps)[:_FINDING_ROWS][: max(np.sum(gaps > _COVERED), 1)]
        capacities = targets.select(rows).screen(worst.h[rows], lambda each: each)
        covers = capacities >= np.diag(capacities)[:, None] - _COVERED
        counts, is_open, picks = covers.sum(axis=0), np.ones(len(rows), bool), list[int]()
        while is_open.any() and len(picks) < _MOST_NEW_PLACES:
            # Of places that serve equally many, this takes the one that closes the widest gap.
            picks.append(int(counts.argmax()))
            closed = is_open & covers[:, picks[-1]]
            counts, is_open = counts - covers[closed].sum(axis=0), is_open & ~closed
        self.found = Places.distinct(self.found, worst)
        self._kept = Places.distinct(self._kept, worst.select(rows[picks]))
        shares = targets.grid.data_shares if targets.grid else None
        guarded = self._kept.h, self._zone.scattering
        self.predictor = WorstPlaces(targets.link, *guarded, self._splits, shares)
        return gaps

    def _missed_by_a_search(self, targets: Targets) -> Array:
        """What a thorough search adds to Eve's log SINR, in each of the first few blocks."""
        effort = self.searcher.thorough_effort(self._thorough_share)
        found = cast(Places, self.found)
        count = int(np.clip(effort.climbing / _PLACES_FOR_A_ROW, *_THOROUGH_ROWS))
        targets = targets.select(slice(count))
        worst = self.searcher.search(targets, effort, self._thorough_share, found)
        self.found = Places.distinct(found, worst)
        return log_gains(targets, worst_among(targets, found), worst)

    def _try_envelope(
        self, targets: Targets, bob: Array, predicted: Array, peaks: Array
    ) -> tuple[Array, Array]:
        """Guard the envelope, unless it costs too much. Returns both log SINRs anew."""
        ellipsoid = Ellipsoid.around(self._zone, self.searcher.sample(targets))
        ellipsoid = ellipsoid.holding(cast(Places, self.found))
        some = np.arange(min(len(targets), _THOROUGH_ROWS[1]))
        rough = self._envelope_peaks(targets.select(some), ellipsoid.listener)
        secrets = [_room(bob[some], x).max(axis=1, initial=0).sum() for x in (rough, peaks[some])]
        if secrets[0] <= _LEAST_SHARE_FOR_AN_ENVELOPE * secrets[1]:
            return predicted, peaks
        effort, wanted = (self.searcher.thorough_effort(x) for x in (FINAL_SHARE / 2, np.inf))
        ellipsoid = ellipsoid.holding(self.searcher.search(ellipsoid, effort, 0, None))
        listener = ellipsoid.widened(np.log10(wanted.random / effort.random)).listener
        usual, self.margin = self.predictor, 0.0
        self.predictor = Envelope(usual.link, listener[None], 0.0, usual.splits, usual.data_shares)
        return self.log_predicted(targets), self._envelope_peaks(targets, listener)

    def _envelope_peaks(self, targets: Targets, listener: Array) -> Array:
        """The log SINR [row, split] of the envelope's listener."""
        each = (replace(targets, phi=np.full(len(targets), float(phi))) for phi in self._splits)
        return np.stack([log_sinr(envelope_sinrs(x, listener)) for x in each], 1)

    def log_predicted(self, targets: Targets) -> Array:
        """Eve's predicted log SINR [row, split]."""
        return np.asarray(self.predictor.log_predicted(targets.beams, NUMPY), float)

    def _peaks(self, targets: Targets) -> Array:
        """Eve's predicted log SINRs, with each block's own scattering in place of its mean."""
        splits = np.array(self.predictor.anchor_splits)
        capacities = targets.screen(self.predictor.places, lambda each: each.max(axis=1), splits)
        return np.asarray(self.predictor.from_capacities(capacities, NUMPY))


def _room(bob: Array, log_sinrs: Array) -> Array:
    """Bob's capacity less Eve's in nats, [row, split]."""
    return np.log1p(bob) - np.logaddexp(0, log_sinrs)


def _likely_splits(bob: Array, predicted: Array) -> tuple[Array, Array]:
    """Roughly the split that Alice would pick in each block, and whether she might send at all."""
    room = _room(bob, predicted)
    return room.argmax(axis=1), room.max(axis=1) > 0
