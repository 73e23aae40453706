"""A whole calibration, from draws to a design."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..common.checks import Array
from ..link import WiretapLink
from ..theory.qam import MODULATIONS
from ..theory.reception import Blocks
from .budget import least_blocks, round_up, split_grid
from .certificate import TEST_SHARE, Failure, Trial, certify
from .confidence import provable_mean
from .design import CalibratedDesign
from .offers import Code
from .plan import Fit, Plan, Problem
from .summary import Summary, summarize

# From a function that values codes in each cell, to the measured codes worth having.
CodePicker = Callable[[Callable[[Sequence[Code]], Array]], Sequence[Code]]
# A link that could transmit in fewer of its blocks counts as having no secrecy.
_LEAST_SHARE = 0.01
_STEERING_EVENTS = 1000  # expected leaks or errors


def calibrate_on(
    link: WiretapLink,
    scheme: str,
    batches: Iterable[Blocks[Array]],
    *,
    num_blocks: int,
    num_subcarriers: int,
    confidence: float,
    seed: int,
    pick_codes: CodePicker | None = None,
) -> tuple[CalibratedDesign, int | None]:
    """The design from `num_blocks` draws and, if too few of them were sent, how many are needed."""
    level, half = TEST_SHARE * (1 - confidence), num_blocks // 2
    problem = Problem(
        link=link,
        scheme=scheme,
        num_subcarriers=num_subcarriers,
        splits=split_grid(link, coded=bool(pick_codes)),
        modulations=MODULATIONS if pick_codes else (None,),
        max_leakage=provable_mean(link.max_leakage, half, level),
        max_error=provable_mean(link.max_error, half, level),
    )
    # Halves taken at random are alike even if the draws come in the order of a route.
    is_fitted = np.random.default_rng([seed, 1]).permutation(num_blocks) < half
    rows, exposure = summarize(link, batches, is_fitted, problem.splits, problem.modulations)
    _warn_of_repeats(rows)
    _warn_of_drift(rows)
    fitted, fresh = rows[np.flatnonzero(is_fitted)], rows[np.flatnonzero(~is_fitted)]
    del rows

    fit = Fit(problem, fitted, exposure)
    codes = pick_codes(fit.code_values) if pick_codes else ()
    plan = fit.plan(codes) if codes or not pick_codes else fit.silence()
    trial = Trial(plan, codes, fresh)
    result = certify(plan, _steering(plan, codes, fitted), trial, confidence)
    silent = CalibratedDesign(
        link=link,
        scheme=scheme,
        confidence=confidence,
        num_blocks=num_blocks,
        error=None,
        _policy=fit.silence().policy(0, 0),
    )
    if isinstance(result, Failure):
        reason, needed = _explain(result, silent, fitted, coded=bool(pick_codes))
        return replace(silent, reason=reason), needed
    tally, flat = result.tally, num_subcarriers == 1
    return replace(
        silent,
        throughput=tally.throughput,
        transmit_probability=tally.count / trial.size,
        leakage=tally.leakage,
        leakage_high=result.leakage_high,
        error=tally.error,
        error_high=result.error_high,
        secrecy_bound=trial(result.policy, with_bound=True).hidden if flat else None,
        secrecy_bound_high=result.hidden_high if link.leakage_model == "proven" else None,
        _policy=result.policy,
    ), None


def _steering(plan: Plan, codes: Sequence[Code], fitted: Summary) -> Trial:
    """A trial on enough of the fitted draws to line policies up by; more would only take time."""
    link, whole = plan.fit.problem.link, Trial(plan, codes, fitted)
    events = whole(plan.policy(0, 0)).count * min(link.max_leakage, link.max_error, 0.01)
    if events <= _STEERING_EVENTS:
        return whole
    return Trial(plan, codes, fitted[np.arange(int(whole.size * _STEERING_EVENTS / events))])


def _explain(
    failure: Failure, design: CalibratedDesign, fitted: Summary, coded: bool
) -> tuple[str, int | None]:
    count = design.num_blocks
    share = failure.sendable_share
    if failure.was_tested:
        return f"the fresh half of {count} draws did not confirm the limits; use more draws", None
    if share < _LEAST_SHARE:
        what = "a code on the menu carries a secret bit" if coded else "secrecy is possible"
        return (
            f"no secrecy was found: within the limits, {what} in under {_LEAST_SHARE:.0%} of "
            f"{count} draws, with a mean gain of {fitted.gain.mean():.3g} for Bob",
            None,
        )
    needed = round_up(max(2 * least_blocks(design.link, design.confidence) / share, 2 * count))
    return (
        f"only {share:.1%} of the blocks can be sent, so that a certificate needs about {needed} "
        f"draws, got {count}",
        needed,
    )


def _warn_of_drift(rows: Summary) -> None:
    """Draws along a route are no sample of the whole route until it ends."""
    for name, power in (("Bob's", rows.gain), ("Eve's", rows.beam_power)):
        first, _, last = np.array_split(power, 3)
        level = np.median(power)
        difference = np.mean(first > level) - np.mean(last > level)
        if abs(difference) > 6 * np.sqrt(0.5 / len(last)):  # standard deviations
            warnings.warn(
                f"{name} channel drifts from the first draws to the last, so they are not "
                "independent draws of one channel, and the certificate may not hold for later ones",
                stacklevel=2,
            )


def _warn_of_repeats(rows: Summary) -> None:
    """Crossing a few places of Bob's with a few of Eve's makes many rows, but little evidence."""
    for name, marks in zip(("Bob's", "Eve's"), rows.marks.T, strict=True):
        marks = marks[marks != 0]  # a ray tracer finds no path to many places
        count, distinct = len(marks), len(np.unique(marks))
        if 1 < distinct < 0.9 * count:  # a single channel is fixed on purpose
            warnings.warn(
                f"{name} channel repeats itself: about {distinct} of {count} draws are distinct. "
                "The certificate holds for those very channels, and not for what they were sampled "
                "from; for that, give each to WiretapChannel.from_samples in one row only",
                stacklevel=2,
            )
