"""A beamformer with all that is fitted for it, and the choice between two such candidates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from ..coding.code_set import CodeSet
from ..coding.measured_code import MeasuredCode
from ..common.checks import Array
from ..transmission import Beamformer, Blocks
from ..zones.zone import EveZone
from .certificate import expected_throughput, rehearsal
from .counting import Count, Receiver
from .draws import Draws
from .fit import BobsFit, Fit, Policies
from .guarding import FinalSearch, Guarding, Searcher
from .halves import Halves
from .problem import Problem
from .trial import Trial

_WORTH_STEERING = 1.02  # a lesser gain could be chance
_OTHER_CODES_DB = 0.5  # a loss of Bob's receiver from which other codes of a menu may be better


@dataclass(frozen=True, kw_only=True)
class Request:
    """The checked arguments of `calibrate`. `beamformer` may be "matched" or "steered".

    The caller would start again with up to `most_draws`, if the draws turn out too few.
    """

    scheme: str
    confidence: float
    seed: int
    progress: bool
    codes: CodeSet | None
    beamformer: Beamformer | str
    num_trials: int | None = None
    most_draws: int = 0


class Candidate(NamedTuple):
    """One beamformer with all that was fitted for it.

    Where Bob's errors are `counted`, the prediction allows for his real receiver's `loss_db`.
    Against a zone, `search` attacks the fresh draws.
    """

    fit: BobsFit
    codes: tuple[MeasuredCode, ...]
    policies: Policies
    halves: Halves
    loss_db: float = 0.0
    counted: Trial | None = None
    search: FinalSearch | None = None


def best_candidate(problem: Problem, rivals: list[Halves], request: Request) -> Candidate:
    candidates = []
    for halves in rivals:
        fit = Fit(replace(problem, beamformer=halves.beamformer), halves.fitted, halves.exposure)
        candidates.append(_planned(fit, halves, request))
    return _better(candidates, request.confidence)


def best_guarded_candidate(
    problem: Problem,
    rivals: list[Halves],
    request: Request,
    kept: Sequence[Blocks[Array]],
    advance: Callable[[float], None],
) -> Candidate:
    """Against the zone. `kept` are the fitted and the fresh draws, `before_the_search`."""
    candidates, guardings = [], []
    searcher = Searcher(cast(EveZone, problem.zone), request.seed, advance)
    for halves in rivals:
        mine = replace(problem, beamformer=halves.beamformer)
        guardings.append(Guarding(mine, searcher, len(rivals)))
        fit, checked = guardings[-1].fit(halves.fitted, kept[0])
        first = halves.pilot.select(slice(len(checked.gain)))
        candidates.append(_planned(fit, halves._replace(fitted=checked, pilot=first), request))
    best = _better(candidates, request.confidence)
    guarding = guardings[best is not candidates[0]]
    rows, search = guarding.fresh(best.halves.fresh, kept[1])
    return best._replace(halves=best.halves._replace(fresh=rows), search=search)


def _planned(fit: BobsFit, halves: Halves, request: Request) -> Candidate:
    codes = _measure(fit, request, loss_db=0.0)
    return Candidate(fit, codes, fit.policies(codes), halves)


def _measure(fit: BobsFit, request: Request, loss_db: float) -> tuple[MeasuredCode, ...]:
    """The codes that are worth it for a Bob who falls that far short of his SINRs."""

    def values(codes: Sequence[MeasuredCode]) -> Array:
        return fit.code_values([code._worse_by(loss_db) for code in codes])

    codes = request.codes
    return codes.measure(values, request.num_trials, request.progress) if codes else ()


def _better(candidates: list[Candidate], confidence: float) -> Candidate:
    """Of the matched and perhaps a steered beamformer, on the fitted draws that both have."""
    if len(candidates) == 1:
        return candidates[0]
    shared, throughputs = np.arange(-len(candidates[1].halves.fitted.gain), 0), []
    for _, codes, policies, halves, *_ in candidates:
        trial = rehearsal(policies, codes, halves.fitted[shared])
        throughputs.append(expected_throughput(policies, trial, confidence, len(halves.fresh.gain)))
    return candidates[throughputs[1] > _WORTH_STEERING * throughputs[0]]


def with_counts(
    candidate: Candidate, request: Request, draws: Draws, kept: Blocks[Array], count: Count
) -> Candidate:
    """Planned anew for the loss of Bob's real receiver, with a trial that decodes `kept` draws."""
    fit, codes, _, halves, *_ = candidate
    receiver = Receiver(fit, draws.sampler, cast(CodeSet, request.codes), codes)
    loss_db = receiver.loss_db(halves.fitted[np.arange(len(halves.pilot.bob))], halves.pilot)
    if abs(loss_db) > _OTHER_CODES_DB:
        codes = _measure(fit, request, loss_db) or codes
        receiver = replace(receiver, codes=codes)
    expected = [code._worse_by(loss_db) for code in codes]
    policies = fit.policies(expected, replans=False)
    fitted = Trial(halves.fitted, fit.gain_weight, codes)
    sent_share = max(fitted(policies(0, 0)).size, 1) / fitted.size
    decoded = kept.select(slice(round(count.num_sent / sent_share)))
    predicted_by = () if count.is_proof else expected
    counted = receiver.trial(halves.fresh, decoded, candidate.search, predicted_by)
    return candidate._replace(codes=codes, policies=policies, loss_db=loss_db, counted=counted)
