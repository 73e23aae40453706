"""A whole calibration, from draws to a design. Importing this loads Sionna."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..coding.code_set import CodeSet
from ..common.checks import Array
from ..common.progress import progress_bar
from ..theory.qam import MODULATIONS
from ..theory.reception import Blocks
from .budget import least_blocks, round_up, split_grid
from .certificate import TEST_SHARE, Certificate, Failure, certify
from .choices import Code
from .confidence import provable_mean
from .design import CalibratedCodedDesign, CalibratedDesign
from .draws import Draws
from .plan import Fit, Problem
from .policy import CalibratedPolicy
from .summary import Summary, summarize
from .trial import Trial

# A link that could transmit in fewer of its blocks counts as having no secrecy.
_LEAST_SHARE = 0.01
_STEERING_EVENTS = 1000  # expected leaks or errors


def calibrate_draws(
    draws: Draws,
    scheme: str,
    confidence: float,
    seed: int,
    progress: bool,
    code_set: CodeSet | None,
    num_trials: int | None = None,
) -> tuple[CalibratedDesign, int | None]:
    """The design and, if too few of the draws were sent, how many are needed."""
    link, coded = draws.link, code_set is not None
    level, half = TEST_SHARE * (1 - confidence), draws.count // 2
    problem = Problem(
        link=link,
        scheme=scheme,
        num_subcarriers=draws.num_subcarriers,
        splits=split_grid(link, coded),
        modulations=MODULATIONS if coded else (None,),
        max_leakage=provable_mean(link.max_leakage, half, level),
        max_error=provable_mean(link.max_error, half, level),
    )
    # Halves taken at random are alike even if the draws come in the order of a route.
    is_fitted = np.random.default_rng([seed, 1]).permutation(draws.count) < half
    fitting = draws.count // 4  # about its share of the time
    with progress_bar("Calibrating", draws.count + fitting, progress) as advance:
        with draws.batches() as batches:
            rows, exposure = summarize(
                link, _counted(batches, advance), is_fitted, problem.splits, problem.modulations
            )
        _warn_of_repeats(rows)
        _warn_of_drift(rows)
        fitted, fresh = rows[np.flatnonzero(is_fitted)], rows[np.flatnonzero(~is_fitted)]
        del rows
        fit = Fit(problem, fitted, exposure)
        codes = code_set.measure(fit.code_values, num_trials, progress) if code_set else ()
        policies, trial = fit.policies(codes), Trial(fresh, fit.gain_weight, codes)
        result = certify(
            link, policies, _steering(policies(0, 0), codes, fitted), trial, confidence
        )
        advance(fitting)

    design = CalibratedDesign(
        link=link,
        scheme=scheme,
        confidence=confidence,
        num_blocks=draws.count,
        error=None,
        _policy=fit.silence(),
    )
    if code_set:
        design = CalibratedCodedDesign(
            **vars(design),
            codes=codes,
            semantic_security=code_set.is_semantically_secure(),
            _origin=code_set.origin,
        )
    if isinstance(result, Failure):
        reason, needed = _explain(result, design, fitted, coded)
        return replace(design, reason=reason), needed
    return _certified(design, result, trial), None


def _counted(
    batches: Iterator[Blocks[Array]], advance: Callable[[int], None]
) -> Iterator[Blocks[Array]]:
    for batch in batches:
        yield batch
        advance(len(batch.bob))


def _certified(silent: CalibratedDesign, result: Certificate, trial: Trial) -> CalibratedDesign:
    sent, policy, bound = result.sent, result.policy, None
    if policy.num_subcarriers == 1:
        bound = float(trial(policy, with_bound=True).limited_leakage.mean())
    is_proven = silent.link.leakage_model == "proven"
    return replace(
        silent,
        throughput=float(sent.secrecy_rate @ (1 - sent.error)) / trial.size,
        transmit_probability=sent.size / trial.size,
        leakage=float(sent.leakage.mean()),
        leakage_high=result.leakage_high,
        error=float(sent.error.mean()),
        error_high=result.error_high,
        secrecy_bound=bound,
        secrecy_bound_high=result.limited_leakage_high if is_proven else None,
        _policy=policy,
    )


def _steering(policy: CalibratedPolicy, codes: Sequence[Code], fitted: Summary) -> Trial:
    """A trial on enough of the fitted draws to line policies up by; more would only take time."""
    link, whole = policy.link, Trial(fitted, policy.gain_weight, codes)
    events = whole(policy).size * min(link.max_leakage, link.max_error, 0.01)
    if events <= _STEERING_EVENTS:
        return whole
    part = fitted[np.arange(int(whole.size * _STEERING_EVENTS / events))]
    return Trial(part, policy.gain_weight, codes)


def _explain(
    failure: Failure, design: CalibratedDesign, fitted: Summary, coded: bool
) -> tuple[str, int | None]:
    count = design.num_blocks
    share = failure.sendable_share
    if failure.was_unlucky:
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
