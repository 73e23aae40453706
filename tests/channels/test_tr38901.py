"""A scenario's 3GPP model is one channel, on either back end and in any process."""

import inspect

import numpy as np
import pytest
from scipy.special import j0
from support import array, assert_mean

from finsec_sionna.channels.grids.timing import Timing
from finsec_sionna.channels.named import tr38901

# Means over 8000 rows on Sionna 1.2.2 of: log10 of the delay spread, log10 of the power, and the
# correlation of neighbouring antennas. By TR 38.901 v19.2, UMa has -6.743, 0.106 and 0.674.
ON_SIONNA_1 = {
    "uma": (-6.7870, 0.0796, 0.5745),
    "umi": (-6.8824, 0.0721, 0.5747),
    "cdl-c": (-7.1378, 0.5067, 0.5600),
    "cdl-d": (-6.8123, 0.7460, 0.7381),
    "tdl-a": (-6.5234, -0.0073, 0.1384),
    "tdl-d": (-6.5289, -0.0046, 0.6667),
}


def chunk(model, number, antennas=4):
    geometry = tr38901.Geometry(model, 3.5e9, 300e-9 if "-" in model else None, antennas, 1, 1)
    return tr38901._chunk.__wrapped__(geometry, ("test", 0), number)


@pytest.mark.parametrize(
    "model", ["uma", *(pytest.param(m, marks=pytest.mark.slow) for m in list(ON_SIONNA_1)[1:])]
)
def test_both_back_ends_draw_from_one_law(model):
    gains, delays = chunk(model, 0)
    gains = gains[:, :, 0, ..., 0]
    powers = np.sum(np.abs(gains) ** 2, axis=2)
    total = powers.sum(-1)
    mean, square = (np.sum(powers * delays**k, -1) / total for k in (1, 2))
    neighbours = np.abs(np.sum(gains[:, :, 1:] * gains[:, :, :-1].conj(), axis=(2, 3))) / total
    figures = np.log10(square - mean**2) / 2, np.log10(total / 4), neighbours
    for values, reference in zip(figures, ON_SIONNA_1[model], strict=True):
        rows = values.mean(axis=1)
        error = rows.std() * np.sqrt(1 / len(rows) + 1 / 8000)
        assert rows.mean() == pytest.approx(reference, abs=3.9 * error)  # the level 1e-4


def test_a_drop_of_users_does_not_depend_on_earlier_ones(monkeypatch):
    monkeypatch.setattr(tr38901, "_MAX_CHUNK_ROWS", 20)
    first, _, again = (chunk("umi", number, antennas=3)[0] for number in (0, 1, 0))
    np.testing.assert_array_equal(first, again)


@pytest.mark.parametrize("model", ["cdl-c", "umi", pytest.param("uma", marks=pytest.mark.slow)])
def test_every_user_moves_at_the_stated_speed(model, monkeypatch):
    generator, speeds = tr38901.tr38901.ChannelCoefficientsGenerator, []

    def spy(*given, call=generator.__call__, **named):
        topology = inspect.signature(call).bind(*given, **named).arguments["topology"]
        speeds.extend(np.linalg.norm(array(topology.velocities), axis=-1).ravel())
        return call(*given, **named)

    monkeypatch.setattr(generator, "__call__", spy)
    monkeypatch.setattr(tr38901, "_MAX_CHUNK_ROWS", 5)
    tr38901._model.__wrapped__(tr38901.Geometry(model, 3.5e9, 3e-7, 2, 1, 1, 10.0, Timing(2e-3)))()
    assert speeds == pytest.approx([10] * 10, rel=1e-5)


def test_a_tdl_channel_ages_as_jakes_model_says_for_the_stated_speed():
    geometry = tr38901.Geometry("tdl-a", 3.5e9, 3e-7, 2, 1, 1, 10.0, Timing(2e-3))
    gains = tr38901._chunk.__wrapped__(geometry, ("test", 0), 0)[0]
    products = (gains[..., 0] * gains[..., -1].conj()).real.sum(-1).mean(axis=(1, 2, 3))
    assert_mean(products, j0(2 * np.pi * 10 * 3.5e9 / 299_792_458 * 2e-3))
