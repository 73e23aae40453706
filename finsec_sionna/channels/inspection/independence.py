"""Whether rows of channels are independent, as far as their order can show.

Each row is reduced to a few features. In independent rows a feature has no autocorrelation,
whatever its law: line of sight makes all rows alike, and not just neighbours.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.spatial import KDTree

from ...common.checks import Array
from ...transmission import AnyBlocks, SinrBlocks

_NEGLIGIBLE = 0.05  # an autocorrelation, or a sum of them, that adds a tenth to a mean's variance
# In standard deviations. Independent rows reach the first about once in 100,000 sets.
_ALARM, _THIN_ENOUGH = 7, 4
_KEPT_ENTRIES = 4  # of a row, which show whether it is quantized
# The median change in the logarithm from one gap between levels to the next. Unrounded values give
# ln 3, and steps of 3 dB at most 0.35.
_EVEN_GAPS = 0.5


class Traits(NamedTuple):
    """What is kept of one receiver's rows.

    Attributes:
        fingerprints: A number that tells the rows apart.
        features: [row, feature].
        entries: As from `some_entries`.
    """

    fingerprints: Array
    features: Array
    entries: Array


class Dependence(NamedTuple):
    independent_rows: int
    message: str


def traits(blocks: AnyBlocks[Array]) -> tuple[Traits, Traits]:
    """The traits of Bob's rows and of Eve's."""
    if not isinstance(blocks, SinrBlocks):
        hers = blocks.eves if blocks.scattering is None else blocks.scattering
        return _traits(blocks.bob), _traits(hers)
    # One receiver's SINR may well take few values, so only a whole row can repeat.
    bob, eve = (_traits(np.log1p(np.sqrt(x))[..., None, None]) for x in blocks[:2])
    both = bob.fingerprints + math.pi * eve.fingerprints
    entries = np.hstack([bob.entries, eve.entries])
    return Traits(both, bob.features, entries), Traits(both, eve.features, entries)


def some_entries(h: Array) -> Array:
    """A few entries from all over each row, as real numbers [row, column]."""
    size = math.prod(h.shape[1:])
    places = np.linspace(0, size - 1, min(size, _KEPT_ENTRIES)).astype(int)
    picked = np.stack([h[:, *np.unravel_index(i, h.shape[1:])] for i in places.tolist()], 1)
    return np.hstack([picked.real, picked.imag][: 1 + np.iscomplexobj(h)]).astype(np.float32)


def original_rows(fingerprints: Array, entries: Array) -> Array:
    """The indices of the rows that are no copies of earlier ones, in their order.

    Quantized rows also repeat by chance. Only a run of them that is too long for that is a copy.
    """
    _, first, keys, counts = np.unique(fingerprints, True, True, True)
    if len(first) < len(keys) and _repeat_by_chance(entries[first], counts):
        length, chance = 1, np.sum((counts / len(keys)) ** 2)  # that two runs are the same
        while chance * len(keys) ** 2 > 1e-3 and length < len(keys):
            _, first, keys = np.unique(keys * len(keys) + np.roll(keys, -length), True, True)
            length, chance = 2 * length, chance**2
    return np.sort(first)


def _repeat_by_chance(entries: Array, counts: Array) -> bool:
    """Whether distinct rows with these `entries`, which came `counts` times, are merely quantized.

    Each column then has levels that are evenly spaced or that many rows share. And chance gives
    more rows that lie within one level of another than it gives repeats of rows that lie alone.
    """
    ranks = np.empty(entries.shape)
    for index, column in enumerate(entries.T):
        levels, ranks[:, index] = np.unique(column, return_inverse=True)
        changes = np.abs(np.diff(np.log(np.diff(levels))))
        is_even = len(changes) > 3 and np.median(changes) < _EVEN_GAPS
        if not is_even and 2 * len(levels) > len(column):
            return False
    distances, _ = KDTree(ranks).query(ranks, [2], p=np.inf, distance_upper_bound=1.5)
    is_alone = np.isinf(distances[:, 0])
    return bool(np.sum(counts[is_alone] - 1) < np.sum(~is_alone))


def find_dependence(
    batches: Sequence[tuple[Traits, Traits]],
    by_order: bool = True,
    spacing: float = 1.0,
    noun: str = "channel",
) -> Dependence | None:
    """The worst dependence in consecutive batches; without `by_order`, only exact repeats count.

    `spacing` is the number of stored rows for each of these, of which copies have been left out.
    `noun` is what a message calls the things that a row holds.
    """
    found = []
    for name, parts in zip(("Bob's", "Eve's"), zip(*batches, strict=True), strict=True):
        fingerprints, features, entries = map(np.concatenate, zip(*parts, strict=True))
        live = np.flatnonzero(fingerprints)  # a ray tracer finds no path to many places
        count, distinct = len(fingerprints), len(original_rows(fingerprints[live], entries[live]))
        if 1 < distinct < 0.9 * len(live):  # a single channel is fixed on purpose
            message = (
                f"{name} {noun} repeats itself: about {distinct} of {len(live)} draws are "
                "distinct, so they are not independent. The certificate is for these rows only; "
                f"for what they were sampled from, give each {noun} in one row only, and seed no "
                "generator inside a function that draws them"
            )
            found.append(Dependence(distinct, message))
        elif by_order and (step := _thinning_step(features)) > 1:
            message = (
                f"the rows are not independent: {name} {noun} drifts or returns from row to row, "
                f"so that about {count // step} of {count} rows are independent. The certificate "
                f"is for these rows only, and later {noun}s may leak far more. To certify those, "
                f"thin the rows out: keep one in every {math.ceil(step * spacing)}, and gather more"
            )
            found.append(Dependence(count // step, message))
    return min(found, default=None)


def _traits(h: Array) -> Traits:
    """The features are the power, and its share in six directions, each on one subcarrier.

    They ignore the phase that a radio adds to each packet and subcarrier. Half precision hides
    rounding errors, which can follow a row's place in its batch.
    """
    rng, (rows, *_, m) = np.random.default_rng(0), h.shape
    h = h.reshape(rows, -1, m)
    probe = rng.normal(size=(*h.shape[1:], 2)) @ [1, 1j]
    power = np.maximum(np.square(np.abs(h), dtype=float).sum(axis=(1, 2)), 1e-300)
    directions = [*np.eye(m)[[0, m // 2, -1]], *rng.normal(size=(3, m, 2)) @ [1, 1j] / m**0.5]
    shares = (np.abs(h[:, rng.integers(h.shape[1])] @ u) ** 2 / power for u in directions)
    features = np.stack([np.log(power), *shares], axis=1).astype(np.float16)
    return Traits(np.einsum("rfm,fm->r", h, probe).real, features, some_entries(h))


def _thinning_step(features: Array) -> int:
    """How far apart independent rows lie: 1 if all are."""
    count = len(features)
    correlation = np.array([_autocorrelation(feature) for feature in features.T])
    if not _is_correlated(correlation, count, _ALARM):
        return 1
    has_faded = np.pad(correlation, ((0, 0), (0, 1))) <= _NEGLIGIBLE
    step = max(int(has_faded.argmax(axis=1).max()) + 1, 2)
    while _is_correlated(correlation[:, step - 1 :: step], count // step, _THIN_ENOUGH):
        step = math.ceil(1.25 * step)
    return step


def _autocorrelation(feature: Array) -> Array:
    """The autocorrelation of the ranks, at lags from 1 to half the rows. Ties break at random."""
    count, size = len(feature), fft.next_fast_len(3 * len(feature) // 2 + 1, real=True)
    shuffled, ranks = np.random.default_rng(0).permutation(count), np.empty(count, np.float32)
    order = shuffled[np.argsort(feature[shuffled].astype(np.float32), kind="stable")]
    ranks[order] = np.linspace(-1, 1, count)
    sums = fft.irfft(np.abs(fft.rfft(ranks, size)) ** 2, size)
    return sums[1 : count // 2 + 1] / sums[0]


def _is_correlated(correlation: Array, count: int, deviations: float) -> bool:
    """Whether one lag [feature, lag] of `count` rows stands out, or a sum from the first lag on."""
    sums = np.cumsum(correlation[:, : count // 64], axis=1)
    noise = deviations * np.sqrt(np.arange(1, sums.shape[1] + 1) / count)
    one_lag = correlation > max(deviations / math.sqrt(count), _NEGLIGIBLE)
    return bool(one_lag.any() or (sums > np.maximum(noise, _NEGLIGIBLE)).any())
