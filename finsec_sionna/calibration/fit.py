"""Fitting what Alice does in each cell of her two features."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from ..backend import NUMPY
from ..coding.measured_code import MeasuredCode
from ..common.checks import Array
from ..design.base import refuse_nan
from ..design.calibrated_policy import (
    TINY,
    CalibratedPolicy,
    Cells,
    Exposure,
    FeaturePolicy,
    log_risk,
)
from ..link import num_symbols
from ..theory.decoding import LN2
from ..theory.table import CONSTANT, Axis
from ..transmission import WithoutBeams
from .choices import BobsLaw, Choices, coded_choices, ideal_choices
from .problem import Problem, rate_at
from .quantiles import upper_tail
from .summary import Summary

_RISK_NODES = 48
# A rate that follows the gain needs few cells. A fixed one is right only near its node.
# With a real code or a fixed message, the threshold lies on the edge of a cell too.
_GAIN_NODES = {"following": 48, "fixed": 96, "fine": 256}
_DEEPER_FADES = 2.0  # in ln gain: a message may be sent in these too, so that its loss has no floor
_MIN_ROWS, _MAX_ROWS, _TAIL_ROWS = 200_000, 500_000, 1000
# Against a stronger Eve other splits are best, so the choices are made anew from these shifts on.
_REPLANNED_SHIFTS = (0.0, 0.1, 0.2, 0.35, 0.6, 1.0)
_USUAL_SHIFT = 0.1  # at which a certificate tends to end

# From the shifts for Eve and for Bob of `Plan.policy`.
Policies = Callable[[float, float], FeaturePolicy]


class BobsFit:
    """The law of Bob's SINR by his gain, learned from the fitted draws. A subclass adds Eve's.

    A rate R is handled as the log of its SNR, ln(2^R − 1), so that one shift suits strong and weak
    receivers alike. Rates are those of one stream. On subcarriers and streams the proven bound is
    taken at the flat SINR of the same capacity, which is close enough for a fit.
    """

    gain_weight = 0.0

    def __init__(self, problem: Problem, rows: Summary) -> None:
        """From those draws that `useful_rows` has left."""
        self.problem = problem
        log_gain, bob = np.log(np.maximum(rows.gain, TINY)), []
        kind = "following" if problem.rate_follows_gain else "fixed"
        kind = "fine" if problem.is_coded or problem.message_rate else kind
        self.log_gain = _axis(log_gain, _GAIN_NODES[kind])
        if problem.message_rate:
            self.log_gain = self.log_gain._replace(low=self.log_gain.low - _DEEPER_FADES)
        for kind_index in range(len(rows.bob.sinr)):
            fades = -np.log(np.maximum(rows.bob.strongest(kind_index), 1e-12))
            bob.append(upper_tail(log_gain, fades, self.log_gain.nodes, problem.max_error))
        nodes = np.broadcast_arrays(*(-each[0] for each in bob))
        self._bob = BobsLaw(np.array(nodes), max((each[1] for each in bob), key=len))

    def code_values(self, codes: Sequence[MeasuredCode]) -> Array:
        """What each code alone would add to the throughput in each cell: [code, cell].

        For a fixed message it is a share of the packets.
        """
        raise NotImplementedError

    def policies(self, codes: Sequence[MeasuredCode], replans: bool = True) -> Policies:
        """The more and less careful policies with these codes.

        Unless it `replans`, a block's code and split do not depend on Eve's shift. Those of a fixed
        message have to: it has no secret bits to give up for more redundancy.
        """
        raise NotImplementedError

    def silence(self) -> FeaturePolicy:
        """The policy that never sends."""
        raise NotImplementedError

    def _choices(self, codes: Sequence[MeasuredCode]) -> Choices:
        p = self.problem
        if p.is_coded:
            return coded_choices(p.link, codes, p.modulations, self._bob)
        return ideal_choices(p.link, p.scheme, self._bob, p.max_error)

    def _is_allowed(self, choices: Choices) -> Array:
        return choices.worst_error <= self.problem.max_error


class Fit(BobsFit):
    """With the law of Eve's SINR by the risk of the beams.

    A risk above all fitted ones shares the last cell. But a user's `expected_eve` has no bound, so
    Alice is silent if it lies above `max_exposure`, which is just beyond the fitted ones.
    """

    def __init__(self, problem: Problem, rows: Summary, exposure: Exposure) -> None:
        rows, count = useful_rows(problem, rows)
        super().__init__(problem, rows)
        self.exposure, adaptive = exposure, problem.scheme == "adaptive"
        log_gain = np.log(np.maximum(rows.gain, TINY))
        self.gain_weight = _gain_weight(rows) if adaptive else 0.0
        risk = log_risk(rows.exposure, rows.gain, self.gain_weight, NUMPY) * adaptive
        self.log_risk = _axis(risk, _RISK_NODES) if np.ptp(risk) > 1e-5 else CONSTANT
        self.max_exposure = np.inf
        if isinstance(problem.beamformer, WithoutBeams) and problem.beamformer.knows_eve:
            logs = np.log(np.maximum(rows.exposure, TINY))
            span = logs.max() - _axis(logs, _RISK_NODES).low
            self.max_exposure = float(np.exp(logs.max() + span / (2 * _RISK_NODES) + 1e-3))
        risk = np.maximum(risk, self.log_risk.low)
        self._shares = np.zeros((self.log_gain.size, self.log_risk.size))
        cell = self.log_gain.nearest(log_gain), self.log_risk.nearest(risk)
        np.add.at(self._shares, cell, 1 / count)

        eve = []
        for kind_index in range(len(rows.eves.sinr)):
            peaks = np.log(np.maximum(rows.eves.strongest(kind_index), 1e-12))
            eve.append(upper_tail(risk, peaks, self.log_risk.nodes, problem.max_leakage))
        # [modulation, risk, split]
        self._log_redundancy = np.array(
            [problem.hiding(*eve[i % len(eve)], m) for i, m in enumerate(problem.modulations)]
        )

    def code_values(self, codes: Sequence[MeasuredCode]) -> Array:
        return np.array([self._worth(self._choices([code])) for code in codes])

    def promise(self) -> float:
        """The throughput that the fit expects of the ideal code."""
        return float(self._worth(self._choices(())).sum())

    def _worth(self, choices: Choices) -> Array:
        """What the best of the choices adds to the throughput in each cell, or in all together."""
        values = self._values(choices)
        if self.problem.scheme == "nonadaptive":
            return self._totals(values).max(keepdims=True)
        return (np.maximum(values.max(axis=-1), 0) * self._shares).ravel()

    def policies(self, codes: Sequence[MeasuredCode], replans: bool = True) -> Policies:
        if self.problem.is_coded and not codes:
            return lambda eve_shift, bob_shift: self.silence()
        plan = lru_cache(maxsize=16)(partial(self._plan, self._choices(codes)))
        if self.problem.message_rate:
            return lambda eve_shift, bob_shift: plan(eve_shift).policy(eve_shift, bob_shift)

        def policy(eve_shift: float, bob_shift: float) -> CalibratedPolicy:
            planned_for = max(shift for shift in _REPLANNED_SHIFTS if shift <= max(eve_shift, 0))
            return plan(planned_for if replans else _USUAL_SHIFT).policy(eve_shift, bob_shift)

        return policy

    def silence(self) -> CalibratedPolicy:
        zeros = np.zeros(self._shares.shape, int)
        return Plan(self, zeros, zeros, 0.0 * zeros, 0.0 * zeros, np.inf).policy(0, 0)

    def _plan(self, choices: Choices, eve_shift: float) -> "Plan":
        """The choice with the most expected throughput, in each cell or once for all of them."""
        values, gains = self._values(choices, eve_shift), np.arange(self.log_gain.size)[:, None]
        if self.problem.scheme == "adaptive":
            best, least = np.argmax(values, axis=-1), -np.inf
            usable = self._is_allowed(choices)[gains, best]
        else:
            best = np.full(self._shares.shape, np.argmax(self._totals(values)))
            least = self._crossing(choices.worst_error[:, best[0, 0]])
            usable = np.ones_like(best, bool)
        if self.problem.message_rate:
            usable = np.take_along_axis(values, best[..., None], -1)[..., 0] > 0
        modulation, split = choices.modulation[best], choices.split[best]
        return Plan(
            self,
            split=split,
            code=choices.code[best],
            rate=np.where(usable, choices.rate[gains, best], 0.0),
            log_redundancy=self._log_redundancy[modulation, np.arange(self.log_risk.size), split],
            least_log_gain=least,
        )

    def _values(self, choices: Choices, eve_shift: float = 0.0) -> Array:
        """The expected throughput [gain, risk, choice]; where there is none, the shortfall.

        For a fixed message it is the chance of delivering it.
        """
        redundancy = rate_at(
            self._log_redundancy[choices.modulation, :, choices.split].T + eve_shift
        )
        secrecy = choices.rate[:, None] - redundancy
        refuse_nan("fit", (choices, redundancy))
        if self.problem.message_rate:
            spare = secrecy - self.problem.message_rate
            values = np.where(spare > -1e-12, choices.chance(spare), spare)
        else:
            values = np.where(secrecy > 0, secrecy * (1 - choices.error[:, None]), secrecy)
        return np.where(self._is_allowed(choices)[:, None], values, -np.inf)

    def _totals(self, values: Array) -> Array:
        return np.einsum("gr,grc->c", self._shares, np.maximum(values, 0))

    def _crossing(self, errors: Array) -> float:
        """The log gain from which one choice's errors are within the limit."""
        allowed, nodes = errors <= self.problem.max_error, self.log_gain.nodes
        first = int(np.argmax(allowed))
        if not allowed.any() or not first:
            return -np.inf if allowed.any() else np.inf
        z = ndtri(np.clip([errors[first], errors[first - 1], self.problem.max_error], 1e-15, 0.999))
        return float(np.interp(z[2], z[:2], nodes[[first, first - 1]]))


@dataclass(frozen=True)
class Plan:
    """The fitted choices [gain, risk], from which more and less careful policies are made."""

    fit: Fit
    split: Array
    code: Array
    rate: Array
    log_redundancy: Array
    least_log_gain: float

    def policy(self, eve_shift: float, bob_shift: float) -> CalibratedPolicy:
        """The policy that takes Eve's log SINR to be higher, and Bob's lower, by these shifts."""
        fit, problem = self.fit, self.fit.problem
        axis, n = fit.log_gain, num_symbols(problem.link)
        redundancy, snr = rate_at(self.log_redundancy + eve_shift), np.expm1(self.rate * LN2)
        rate, snr_per_gain, least = self.rate, np.zeros_like(snr), self.least_log_gain
        message = problem.message_rate
        if problem.is_coded or message:  # their rates are fixed, so they wait for a higher gain
            axis, least = axis.shifted(bob_shift), least + bob_shift
        else:
            snr = snr * np.exp(-bob_shift)
            rate = np.log1p(snr) / LN2
        if problem.is_coded:
            redundancy = rate - message if message else np.ceil(redundancy * n - 1e-9) / n
        active = rate > (0 if message else redundancy + 1e-9)
        nodes = axis.nodes
        # The threshold of each risk lies in its lowest cell with a secret to send.
        edges = np.maximum(nodes - (nodes[1] - nodes[0]) / 2, least)[:, None]
        thresholds = np.exp(edges) + np.zeros_like(snr)
        if problem.rate_follows_gain:
            rate, snr_per_gain = 0 * rate, snr / np.exp(nodes)[:, None]
            break_even = np.expm1(redundancy * LN2) / np.where(active, snr_per_gain, 1)
            thresholds = np.maximum(thresholds, break_even)
        cells = Cells(
            split=self.split,
            code=self.code,
            threshold=np.where(active, thresholds, np.inf).min(axis=0) + np.zeros_like(snr),
            power_fraction=problem.splits[self.split],
            redundancy_rate=redundancy,
            rate=np.where(active, message or rate - redundancy, 0.0),
            snr_per_gain=np.where(active, snr_per_gain, 0.0),
        )
        return CalibratedPolicy(
            link=problem.link,
            num_subcarriers=problem.num_subcarriers,
            exposure=fit.exposure,
            gain_weight=fit.gain_weight,
            log_gain=axis,
            log_risk=fit.log_risk,
            cells=np.stack(cells, -1).reshape(-1, len(cells)),
            beamformer=problem.beamformer,
            max_exposure=fit.max_exposure,
        )


def useful_rows(problem: Problem, rows: Summary) -> tuple[Summary, int]:
    """The rows that a fit has any use for, and the number of those that they were picked from."""
    rarest = min(problem.max_leakage, problem.max_error)
    count = min(len(rows.gain), int(np.clip(_TAIL_ROWS / rarest, _MIN_ROWS, _MAX_ROWS)))
    # Nothing is sent 90 dB below the best gain, as on a dead channel, which would bend a fit.
    return rows[np.flatnonzero(rows.gain[:count] >= 1e-9 * rows.gain[:count].max())], count


def _axis(values: Array, size: int) -> Axis:
    """Nodes over all but the rarest low values and those 90 dB down."""
    high = float(values.max())
    reachable = values[values > high - 21]
    return Axis(min(float(np.quantile(reachable, 1e-4)), high - 1e-3), high, size)


def _gain_weight(rows: Summary) -> float:
    """The power of Bob's gain that Eve's beam power grows with, if the draws show one clearly."""
    heard = rows.gain > TINY
    if not heard.any():
        return 0.0
    log_gain, surprise = np.log(rows.gain[heard]), rows.beam_power[heard]
    log_gain = log_gain - log_gain.mean()
    evidence = (surprise - surprise.mean()) * log_gain
    if np.ptp(log_gain) < 1e-5 or abs(evidence.sum()) <= 4 * np.linalg.norm(evidence):
        return 0.0

    def trend_left(weight: float) -> float:  # the estimating equation of a Gamma regression
        return float(surprise @ (log_gain * np.exp(-weight * log_gain)))

    return float(brentq(trend_left, -3, 3)) if trend_left(-3) > 0 > trend_left(3) else 0.0
