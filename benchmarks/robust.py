"""The usual robust design from an estimate of Eve: a semidefinite program for each block.

It needs CVXPY, which `make bench` installs and the package does not use.
"""

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize_scalar


class BernsteinDesign:
    """The covariances W of the signal and Q of the noise, for single antennas at Bob and Eve.

    Eve's channel is g + e, with e ~ CN(0, error·I). Her SINR stays under a cap β with probability
    1 − δ if, with A = W/β − Q and L = ln(1/δ), Bernstein's inequality for quadratic forms holds:

        error·tr A + √(2L)·‖error·A, √(2·error)·A·gᴴ‖ + L·error·max(λ_max(A), 0) + g·A·gᴴ ≤ no_eve

    The program maximizes Bob's SINR under that, after Charnes and Cooper's change of scale. A line
    search picks β. The program is compiled once, with the channels and 1/β as its parameters.
    """

    def __init__(self, link, error):
        m, log = link.num_tx_ant, np.log(1 / link.max_leakage)
        signal, noise, a = (cp.Variable((m, m), hermitian=True) for _ in range(3))
        scale, top = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
        self.bob, self.eve = (cp.Parameter((m, m), complex=True) for _ in range(2))
        self.column, self.inverse_cap = cp.Parameter(m, complex=True), cp.Parameter(nonneg=True)

        def heard(gram, covariance):
            return cp.real(cp.trace(gram @ covariance))

        spread = cp.hstack([error * cp.vec(a, "F"), (2 * error) ** 0.5 * (a @ self.column)])
        bound = error * cp.real(cp.trace(a)) + (2 * log) ** 0.5 * cp.norm(spread)
        constraints = [
            signal >> 0,
            noise >> 0,
            top * np.eye(m) >> a,
            a == self.inverse_cap * signal - noise,
            cp.real(cp.trace(signal + noise)) <= scale,
            heard(self.bob, noise) + link.no_bob * scale == 1,
            bound + log * error * top + heard(self.eve, a) <= link.no_eve * scale,
        ]
        self.problem = cp.Problem(cp.Maximize(heard(self.bob, signal)), constraints)

    def secrecy_rate(self, h, g):
        """The bits per channel use at infinite length, for Bob's channel and Eve's estimate [M]."""
        self.bob.value, self.eve.value = (np.outer(x.conj(), x) for x in (h, g))
        self.column.value = g.conj()

        def loss(log_cap):
            self.inverse_cap.value = np.exp(-log_cap)
            return np.log2((1 + np.exp(log_cap)) / (1 + self.problem.solve(cp.CLARABEL)))

        best = minimize_scalar(loss, bounds=(-5, 3), method="bounded", options={"xatol": 0.2})
        return max(-best.fun, 0.0)
