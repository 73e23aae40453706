"""`hear` and `judge` against plain linear algebra, on the short cut and off it."""

import numpy as np
import oracles
import pytest
from support import make_link

from finsec_sionna.backend import NUMPY
from finsec_sionna.transmission import Blocks, Matched, hear, judge

ROWS, SUBCARRIERS, EVES = 20, 2, 3


def draw(link, is_estimated):
    rng = np.random.default_rng(1)
    bob, error = oracles.complex_normal(rng, 2, ROWS, SUBCARRIERS, link.num_bob_ant, 4)
    eves = oracles.complex_normal(rng, ROWS, EVES, SUBCARRIERS, link.num_eve_ant, 4)
    return Blocks(bob=bob, eves=eves, estimate=bob + 0.2 * error if is_estimated else None)


@pytest.mark.parametrize("is_estimated", [False, True])
@pytest.mark.parametrize(("nb", "streams"), [(1, 1), (2, 1), (2, 2), (4, 3)])
def test_each_receiver_hears_its_log_determinant(nb, streams, is_estimated):
    link = make_link(num_bob_ant=nb, num_streams=streams, num_eve_ant=2, num_eves=EVES)
    blocks = draw(link, is_estimated)
    v = oracles.adjoint(np.linalg.svd(blocks.known)[2][..., :streams, :])
    beams = v, np.eye(4) - v @ oracles.adjoint(v)
    sinrs = hear(link, blocks, Matched(streams)(blocks.known, NUMPY), np.full(ROWS, 0.6), NUMPY)
    bob = oracles.log_det_capacity(blocks.bob, beams, 0.6, link.no_bob)
    eves = oracles.log_det_capacity(blocks.eves, [x[:, None] for x in beams], 0.6, link.no_eve)
    np.testing.assert_allclose(np.log2(1 + sinrs.bob).sum(-1), bob.sum(-1), rtol=1e-7)
    np.testing.assert_allclose(np.log2(1 + sinrs.eves).sum(-1), eves.sum(-1), rtol=1e-7)


def test_the_strongest_eve_is_judged_and_a_silent_block_neither_leaks_nor_fails():
    link = make_link(num_eves=EVES, blocklength=20)
    blocks = draw(link, False).map(lambda h: h[..., :1, :, :])
    sinrs = hear(link, blocks, Matched()(blocks.known, NUMPY), np.full(ROWS, 0.6), NUMPY)
    secrecy, redundancy = 3.0 * (np.arange(ROWS) % 2), np.ones(ROWS)
    verdict, on = judge(link, sinrs, secrecy, redundancy, None, NUMPY), secrecy > 0
    leakage = oracles.success(sinrs.eves[..., 0], 20, 1.0).max(axis=1)
    np.testing.assert_allclose(verdict.leakage, on * leakage)
    np.testing.assert_allclose(verdict.success, on * oracles.success(sinrs.bob[:, 0], 20, 4.0))
    np.testing.assert_allclose(verdict.success + verdict.error, on)
