"""The decomposition against LAPACK, and its gradient against differences."""

import numpy as np
import oracles
import pytest
from support import array, gradients, slow

from finsec_sionna import layers
from finsec_sionna.backend.active import xp
from finsec_sionna.backend.jacobi import eigenvalues, eigenvectors

tensor = xp.Context("double").complex


def hard_matrices(n):
    """Random, singular, nearly of rank one, graded over 140 dB, clustered, and with a dead row."""
    rng = np.random.default_rng(n)
    h = oracles.complex_normal(rng, 8, 30, n, n)
    unitary, spread = np.linalg.qr(h[0])[0], 10 ** rng.uniform(-7, 0, (30, 1, n))
    roots = h[1], h[2] * (np.arange(n) < 2), 1 + 1e-3 * h[3], unitary * spread
    roots += unitary * (1 + spread**2), h[4] * (np.arange(n) > 0)[:, None], 1e-20 * h[5], 0 * h[6]
    return np.concatenate([root @ oracles.adjoint(root) for root in roots])


@pytest.mark.parametrize("n", [3, 4, 5, 8, slow(16)])
def test_the_sweeps_reach_rounding(n):
    matrices = hard_matrices(n)
    size = np.trace(matrices, axis1=1, axis2=2).real[:, None] + 1e-200
    values, rows = (array(f(tensor(matrices), xp)) for f in (eigenvalues, eigenvectors))
    np.testing.assert_allclose(
        values / size, np.linalg.eigvalsh(matrices)[:, ::-1] / size, 0, 1e-14
    )
    np.testing.assert_allclose(rows @ oracles.adjoint(rows) - np.eye(n), 0, atol=1e-13)
    rebuilt = oracles.adjoint(rows) * values[:, None] @ rows
    np.testing.assert_allclose((rebuilt - matrices) / size[..., None], 0, atol=1e-13)


@pytest.mark.parametrize("loss_db", [0, 120])
@pytest.mark.parametrize(("nb", "m", "streams"), [(3, 4, 1), (4, 3, 2), (3, 5, 3)])
def test_the_gradient_of_what_is_sent_is_that_of_differences(nb, m, streams, loss_db):
    rng = np.random.default_rng(1)
    h, step = oracles.complex_normal(rng, 2, 6, nb, m)
    weights = tensor(oracles.complex_normal(rng, m, streams))
    beamformer = layers.MatchedBeamformer(streams, precision="double")

    def f(h):
        return xp.real(beamformer(h * 10 ** (-loss_db / 20)).signal * weights)

    (slope,) = gradients(f, tensor(h))
    ends = [array(f(tensor(h + sign * 1e-6 * step))).sum() for sign in (1, -1)]
    assert (slope.conj() * step).real.sum() == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-5)


def test_a_dead_antenna_has_a_gradient():
    h = oracles.complex_normal(np.random.default_rng(1), 4, 3, 4) * np.array([[0], [1], [1]])
    bob = layers.LegitimateReceiver(precision="double")
    (three,), (two,) = (
        gradients(lambda h: bob.sinr(h, h, 0.7, 0.1), tensor(x)) for x in (h, h[:, 1:])
    )
    np.testing.assert_allclose(three[:, 1:], two, rtol=1e-6)
    assert np.isfinite(
        gradients(lambda h: xp.real(layers.MatchedBeamformer(2)(h)[0]), tensor(h))
    ).all()


@pytest.mark.slow
def test_compiled_beams_spare_bob_near_line_of_sight_and_have_the_eager_gradient():
    h = tensor(1 + 1e-3 * oracles.complex_normal(np.random.default_rng(1), 50, 3, 6))
    beamformer = layers.MatchedBeamformer(3, precision="double")

    def noise(h):
        return beamformer(h).noise

    if xp.NAME == "torch":
        compiled = xp.torch.compile(noise, backend="aot_eager", fullgraph=True)
    else:
        compiled = xp.compiled(noise, jit=True)
    assert np.abs(array(h) @ array(compiled(h))).max() < 1e-8
    slopes = [gradients(lambda h, f=f: xp.real(f(h))[:, 0, 1], h)[0] for f in (compiled, noise)]
    np.testing.assert_allclose(*slopes, atol=1e-5 * np.abs(slopes[1]).max())
