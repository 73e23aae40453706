"""A fit kept as a table, by Bob's gain and Eve's predicted SINR. It is for an Eve who is drawn."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from ...backend import NUMPY
from ...common.checks import Array
from ...design.base import refuse_nan
from ...design.calibrated_policy import TINY, CalibratedPolicy, Cells, EvePredictor, log_prediction
from ...link import num_symbols
from ...theory.decoding import LN2
from ...theory.table import CONSTANT
from ...transmission import Beamformer
from .choices import Choices
from .fit import Fit, Policies, axis_over, rate_at
from .quantiles import upper_tail
from .summary import Summary

_EVE_NODES = 48


class _Picks(NamedTuple):
    """The best choice in each cell [gain, prediction], and the least log gain that is sent."""

    split: Array
    code: Array
    rate: Array
    log_redundancy: Array
    least_log_gain: float


class Table:
    """A `PolicyForm` with the law of Eve's SINR by its prediction.

    A prediction above all fitted ones shares the last cell. But a user's `expected_eve`
    `is_unbounded`, so Alice is silent if that lies beyond the fitted ones.
    """

    def __init__(
        self, fit: Fit, beamformer: Beamformer, predictor: EvePredictor, is_unbounded: bool = False
    ) -> None:
        self._fit, self._beamformer, self._predictor = fit, beamformer, predictor
        problem, rows, adaptive = fit.problem, fit.rows, fit.problem.scheme == "adaptive"
        self._max_predicted = _just_above(rows.predicted) if is_unbounded else np.inf
        self.gain_weight = _gain_weight(rows) if adaptive else 0.0
        log_eve = log_prediction(rows.predicted, rows.gain, self.gain_weight, NUMPY) * adaptive
        self._log_eve = axis = (
            axis_over(log_eve, _EVE_NODES) if np.ptp(log_eve) > 1e-5 else CONSTANT
        )
        log_eve, self._shape = np.maximum(log_eve, axis.low), (fit.log_gain.size, axis.size)
        gain_nodes = fit.log_gain.nearest(np.log(np.maximum(rows.gain, TINY)))
        cells = gain_nodes * axis.size + axis.nearest(log_eve)
        self.shares = np.bincount(cells, minlength=fit.log_gain.size * axis.size) / fit.num_rows

        laws = []
        for kind in range(len(rows.eves.sinr)):
            peaks = np.log(np.maximum(rows.eves.strongest(kind), 1e-12))
            laws.append(upper_tail(log_eve, peaks, axis.nodes, problem.max_leakage))
        # [modulation, prediction, split]
        self._log_redundancy = np.array(
            [fit.min_redundancy(*laws[i % len(laws)], m) for i, m in enumerate(problem.modulations)]
        )

    def values(self, choices: Choices, eve_shift: float = 0.0) -> list[Array]:
        needed = rate_at(self._log_redundancy[choices.modulation, :, choices.split].T + eve_shift)
        refuse_nan("fit", (choices, needed))
        objective, secrecy = self._fit.problem.objective, choices.rate[:, None] - needed
        values = objective.worth(secrecy, choices.chance(secrecy - objective.rate))
        values = np.where(self._fit.is_allowed(choices)[:, None], values, -np.inf)
        return [values.reshape(len(self.shares), -1)]

    def policies(self, choices: Choices, holds_choices: bool) -> Policies:
        picks = lru_cache(maxsize=16)(partial(self._picks, choices))

        def policy(eve_shift: float, bob_shift: float) -> CalibratedPolicy:
            planned_for = self._fit.problem.objective.planned_shift(eve_shift, holds_choices)
            return self._policy(picks(planned_for), eve_shift, bob_shift)

        return policy

    def silence(self) -> CalibratedPolicy:
        zeros = np.zeros(self._shape, int)
        return self._policy(_Picks(zeros, zeros, 0.0 * zeros, 0.0 * zeros, np.inf), 0, 0)

    def _picks(self, choices: Choices, eve_shift: float) -> _Picks:
        """The choice that is worth most, in each cell or once for all of them."""
        fit, (gains, predictions) = self._fit, np.indices(self._shape)
        (values,) = self.values(choices, eve_shift)
        if fit.problem.scheme == "adaptive":
            best, least = values.argmax(axis=1).reshape(self._shape), -np.inf
            is_allowed = fit.is_allowed(choices)[gains, best]
        else:
            best = np.full(self._shape, fit.totals([values]).argmax())
            least = self._crossing(choices.worst_error[:, best[0, 0]])
            is_allowed = np.ones(self._shape, bool)
        best_values = values.reshape(*self._shape, -1)[gains, predictions, best]
        is_usable = fit.problem.objective.is_usable(best_values, is_allowed)
        split = choices.split[best]
        return _Picks(
            split=split,
            code=choices.code[best],
            rate=np.where(is_usable, choices.rate[gains, best], 0.0),
            log_redundancy=self._log_redundancy[choices.modulation[best], predictions, split],
            least_log_gain=least,
        )

    def _crossing(self, errors: Array) -> float:
        """The log gain from which one choice's errors are within the limit."""
        limit, nodes = self._fit.problem.max_error, self._fit.log_gain.nodes
        allowed = errors <= limit
        first = int(np.argmax(allowed))
        if not allowed.any() or not first:
            return -np.inf if allowed.any() else np.inf
        z = ndtri(np.clip([errors[first], errors[first - 1], limit], 1e-15, 0.999))
        return float(np.interp(z[2], z[:2], nodes[[first, first - 1]]))

    def _policy(self, picks: _Picks, eve_shift: float, bob_shift: float) -> CalibratedPolicy:
        """The policy that takes Eve's log SINR to be higher, and Bob's lower, by these shifts."""
        problem, axis, least = self._fit.problem, self._fit.log_gain, picks.least_log_gain
        total, snr = picks.rate, np.expm1(picks.rate * LN2)
        if problem.has_set_rates:  # so Alice waits for a higher gain
            axis, least = axis.shifted(bob_shift), least + bob_shift
        else:
            snr = snr * np.exp(-bob_shift)
            total = np.log1p(snr) / LN2
        needed = rate_at(picks.log_redundancy + eve_shift)
        step = problem.is_coded / num_symbols(problem.link)
        secrecy, redundancy, active = problem.objective.rates(total, needed, step)
        # The threshold of each prediction lies in its lowest cell with a secret to send.
        nodes, snr_per_gain = axis.nodes, np.zeros_like(snr)
        edges = np.maximum(nodes - (nodes[1] - nodes[0]) / 2, least)[:, None]
        thresholds = np.exp(edges) + np.zeros_like(snr)
        if problem.rate_follows_gain:
            secrecy, snr_per_gain = -redundancy, snr / np.exp(nodes)[:, None]
            break_even = np.expm1(redundancy * LN2) / np.where(active, snr_per_gain, 1)
            thresholds = np.maximum(thresholds, break_even)
        cells = Cells(
            split=picks.split,
            code=picks.code,
            threshold=np.where(active, thresholds, np.inf).min(axis=0) + np.zeros_like(snr),
            power_fraction=problem.splits[picks.split],
            redundancy_rate=redundancy,
            rate=np.where(active, secrecy, 0.0),
            snr_per_gain=np.where(active, snr_per_gain, 0.0),
        )
        return CalibratedPolicy(
            link=problem.link,
            num_subcarriers=problem.num_subcarriers,
            predictor=self._predictor,
            gain_weight=self.gain_weight,
            log_gain=axis,
            log_eve=self._log_eve,
            cells=np.stack(cells, -1).reshape(-1, len(cells)),
            beamformer=self._beamformer,
            max_predicted=self._max_predicted,
        )


def _just_above(predicted: Array) -> float:
    """Half a cell above the highest of the predictions."""
    axis = axis_over(np.log(np.maximum(predicted, TINY)), _EVE_NODES)
    return float(np.exp(axis.high + (axis.high - axis.low) / (2 * _EVE_NODES) + 1e-3))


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
