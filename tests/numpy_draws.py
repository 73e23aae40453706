"""Calibrating on channels from NumPy, and judging a design there, without any framework."""

import numpy as np
import oracles
from support import assert_at_most

from finsec_sionna.calibration.draws import Draws
from finsec_sionna.calibration.run import Request, calibrate_draws
from finsec_sionna.transmission import Blocks


def fading(link, transform=lambda bob, eve, rng: (bob, eve), seed=0):
    """A function from a count to what `transform` makes of independent Rayleigh draws.

    `transform` gives `h_bob` [B, 1, M], `h_eve` [B, K, Me, M] and perhaps Alice's estimate.
    """
    rng, m = np.random.default_rng(seed), link.num_tx_ant

    def draw(size):
        bob = oracles.complex_normal(rng, size, 1, m)
        eve = oracles.complex_normal(rng, size, link.num_eves, link.num_eve_ant, m)
        return Blocks(*transform(bob, eve, rng)).map(lambda h: h[..., None, :, :])

    return draw


def calibrated(link, draw, count, zone=None, **request):
    design, needed = calibrate_draws(
        Draws(link=link, count=count, draw=draw, zone=zone), Request(**request)
    )
    assert not needed
    return design


def sent_figures(design, blocks):
    """Which blocks are sent under matched beams, and their rates, leakages and Bob's errors."""
    link, n = design.link, design.link.blocklength
    on, _, phi, rate, redundancy = design.allocate(blocks.known)
    known, phi, redundancy = blocks.known[on, 0], phi[on, None, None], redundancy[on]
    beam = oracles.adjoint(known) / np.linalg.norm(known, axis=-1, keepdims=True)

    def sinr(h, no):  # [B, antennas, M], behind an MMSE filter
        g = h @ beam
        jamming = (h @ oracles.adjoint(h) - g @ oracles.adjoint(g)) / max(link.num_tx_ant - 1, 1)
        quiet = (1 - phi) * jamming + max(no, 1e-12) * np.eye(h.shape[-2])
        return (phi * oracles.adjoint(g) @ np.linalg.solve(quiet, g)).real[:, 0, 0]

    eves = np.max([sinr(h[on, 0], link.no_eve) for h in blocks.eves.swapaxes(0, 1)], axis=0)
    success = oracles.success(sinr(blocks.bob[on, 0], link.no_bob), n, rate[on] + redundancy)
    return on, rate[on], oracles.success(eves, n, redundancy), 1 - success


def fresh_throughput(design, draw, size=100_000):
    """The throughput on new draws, after a check of the certified limits and predicted figures."""
    on, rate, leakage, error = sent_figures(design, draw(size))
    assert_at_most(leakage, min(design.leakage_high, design.link.max_leakage))
    assert_at_most(error, min(design.error_high, design.link.max_error))
    throughput = rate @ (1 - error) / size
    assert abs(on.mean() - design.transmit_probability) < 0.02
    assert abs(throughput / design.throughput - 1) < 0.04
    return throughput
