import numpy as np
import oracles
import pytest
from sionna.phy import config
from support import SCHEMES, array, gradients, make_link

from finsec_sionna import layers
from finsec_sionna.backend import arithmetic
from finsec_sionna.backend.active import xp

RNG = np.random.default_rng(1)
X, H_BOB = oracles.complex_normal(RNG, 3, 5), oracles.complex_normal(RNG, 3, 1, 4)
PHI, NO = np.array([0.2, 0.6, 0.9]), np.array([0.01, 0.3, 2])


def power(x):
    return arithmetic.power(x, xp)


def tensors(precision, *values):
    context = xp.Context(precision)
    return [context.complex(x) if np.iscomplexobj(x) else context.real(x) for x in values]


def assert_matches_finite_differences(f, *values):
    def seeded(*args):
        config.seed = 1
        return f(*args)

    rng = np.random.default_rng(2)
    for i, gradient in enumerate(gradients(seeded, *tensors("double", *values))):
        step = (
            1e-6
            * values[i]
            * (
                oracles.complex_normal
                if np.iscomplexobj(gradient)
                else lambda r, *s: r.normal(size=s)
            )(rng, *gradient.shape)
        )
        up, down = (
            array(seeded(*values[:i], values[i] + s, *values[i + 1 :])).sum() for s in (step, -step)
        )
        assert up != down
        assert np.sum(gradient.conj() * step).real == pytest.approx(
            (up - down) / 2, rel=1e-5, abs=0
        )


def test_precoder():
    layer = layers.ANPrecoder(0.8, precision="double")
    assert_matches_finite_differences(lambda *args: power(layer(*args) + 1), X, H_BOB, PHI)


@pytest.mark.parametrize(
    ("kind", "rows"),
    [(layers.LegitimateReceiver, 1), (layers.MMSEEavesdropper, 2), (layers.MMSEEavesdropper, 6)],
)
def test_receivers(kind, rows):
    layer, rng = kind(0.9, precision="double"), np.random.default_rng(3)

    def loss(*args):
        x_hat, no_eff = layer(*args)
        return power(x_hat + 1) + no_eff

    y, h = oracles.complex_normal(rng, 3, 5, rows), oracles.complex_normal(rng, 3, rows, 4)
    assert_matches_finite_differences(loss, y, h, H_BOB, PHI, NO)


def test_decoding_success():
    layer = layers.DecodingSuccess(100, precision="double")
    assert_matches_finite_differences(layer, np.array([0.9, 3, 7.5]), np.array([1.0, 2, 3]))


@pytest.mark.parametrize("field", ["power_fraction", "secrecy_rate", "redundancy_rate"])
def test_the_optimizers_rates_carry_gradients_to_the_channel(field):
    layer = layers.SecrecyOptimizer(make_link(), precision="double")
    assert_matches_finite_differences(lambda h: getattr(layer(h), field), H_BOB)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("m", "me"), [(4, 2), (1, 1)])
def test_outputs_and_gradients_are_finite_from_minus_40_to_100_db_and_when_silent(
    m, me, scheme, precision
):
    config.precision = precision
    link, rng = make_link(num_tx_ant=m, num_eve_ant=me), np.random.default_rng(4)
    noise = np.append(np.logspace(4, -10, 15), 0)
    no_bob, no_eve = (np.tile(x.ravel(), 3) for x in np.meshgrid(noise, noise))
    x, h_bob, h_eve = (oracles.complex_normal(rng, 768, *shape) for shape in ([2], [1, m], [me, m]))
    h_bob[:256:2], h_eve[:256:3] = 0, 0

    def chain(h_bob, h_eve, no_bob, no_eve):
        on, _, phi, rate, redundancy = layers.SecrecyOptimizer(link, scheme)(h_bob, no_bob, no_eve)
        sent = layers.ANPrecoder()(x, h_bob, phi, on)
        ys = layers.WiretapChannel(link).propagate(sent, h_bob, h_eve, no_bob, no_eve)
        total, eve = rate, layers.MMSEEavesdropper()
        for y, h, no in zip(ys, (h_bob, h_eve), (no_bob, no_eve), strict=True):
            x_hat, no_eff = eve(y, h, h_bob, phi, no)
            decoded = layers.DecodingSuccess(200)(eve.sinr(h, h_bob, phi, no), rate + redundancy)
            total = total + decoded + xp.sum(power(x_hat) + xp.log(no_eff), 1)
        return total

    inputs = tensors(precision, h_bob, h_eve, no_bob, no_eve)
    assert np.isfinite(array(chain(*inputs))).all()
    assert all(np.isfinite(g).all() for g in gradients(chain, *inputs))
