"""Long runs draw a CDL in another way, which has to give the same law and repeat with its seed."""

import numpy as np
import pytest
from scipy import stats
from sionna.phy.channel.tr38901 import CDL, TDL, PanelArray
from support import LEVEL, array, make_link

from finsec_sionna import layers
from finsec_sionna.backend.active import xp
from finsec_sionna.calibration import sampling
from finsec_sionna.channels.grids.timing import STILL, Timing
from finsec_sionna.channels.named import tr38901
from finsec_sionna.channels.sources import bulk
from finsec_sionna.channels.sources.models import paths

CONTEXT, LINK = xp.Context("single"), make_link(num_tx_ant=2, max_leakage=0.1)


def cdl(kind=CDL, speed=0.0):
    arrays = (PanelArray(1, count, "single", "V", "38.901", 3.5e9) for count in (1, 2))
    return kind("C", 3e-7, 3.5e9, *arrays, "downlink", min_speed=speed, max_speed=speed)


@pytest.mark.slow
def test_the_draws_have_sionnas_law_are_independent_and_repeat_on_any_cores(monkeypatch):
    model, timing, drawn = cdl(speed=10.0), Timing(2e-3), []
    draw = bulk.bulk_draw(model, timing, CONTEXT)
    for seed, cores in ((1, 1), (1, 3), (2, 3)):
        monkeypatch.setattr(bulk, "usable_cores", lambda cores=cores: cores)
        with CONTEXT.seeded(seed):
            drawn.append(np.concatenate([array(draw(size)[0]) for size in (700, 301)]))
    first, again, other = drawn
    np.testing.assert_array_equal(first, again)
    both = np.concatenate([first, other])
    assert len(np.unique(both[:, 0, 0, 0, 0, 0])) == 2002

    def figures(gains):
        """The power, and the products of the two antennas and of the two times."""
        h = gains.sum(axis=-2)[:, 0, 0]
        return [(h[:, 0, 0] * x.conj()).real for x in (h[:, 0, 0], h[:, 1, 0], h[:, 0, 1])]

    plain, delays = map(array, paths(model, 1500, timing, CONTEXT))
    for ours, sionnas in zip(figures(both), figures(plain), strict=True):
        assert stats.ks_2samp(ours, sionnas).pvalue > LEVEL
    np.testing.assert_allclose(array(draw(3)[1]), delays[:3], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.tensorflow
def test_a_calibration_repeats_and_sees_a_model_that_was_changed_since_the_last(monkeypatch):
    monkeypatch.setattr(sampling, "_LEAST_BULK", 1000)
    model, made = cdl(), []
    monkeypatch.setattr(
        xp, "with_own_stream", lambda f, x=xp.with_own_stream: made.append(f) or x(f)
    )
    channel = layers.WiretapChannel(LINK, model, model, frequencies=[0, 5e6])

    def throughput():
        return layers.calibrate(LINK, channel, num_blocks=1000, progress=False).throughput

    first, again = throughput(), throughput()
    model.delay_spread = 1e-9
    assert first == again != throughput()
    assert len(made) == 3  # Bob and Eve share one


def test_a_users_own_model_and_a_tdl_are_called_plainly():
    class Shadowed(CDL):
        """XLA would keep its first NumPy draw for ever."""

        def __call__(self, *args):
            gains, delays = super().__call__(*args)
            return gains * np.random.uniform(), delays  # noqa: NPY002

    for model in (cdl(Shadowed), TDL("A", 3e-7, 3.5e9)):
        assert bulk.bulk_draw(model, STILL, CONTEXT) is None


@pytest.mark.tensorflow
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_cdl_that_does_not_compile_is_called_plainly(monkeypatch):
    model = cdl()
    channel = layers.WiretapChannel(LINK, model)
    plain = layers.calibrate(LINK, channel, num_blocks=400, progress=False)
    shuffle = model._shuffle_angles
    monkeypatch.setattr(model, "_shuffle_angles", lambda angles: shuffle(angles.numpy()))
    monkeypatch.setattr(sampling, "_LEAST_BULK", 1)
    design = layers.calibrate(LINK, channel, num_blocks=400, progress=False)
    assert design.throughput == plain.throughput > 0


@pytest.mark.slow
@pytest.mark.parametrize("model", ["cdl-c", pytest.param("umi", marks=pytest.mark.tensorflow)])
def test_a_scenarios_chunk_is_the_same_whatever_was_drawn_before(model, monkeypatch):
    monkeypatch.setattr(tr38901, "_MAX_CHUNK_ROWS", 20)
    geometry = tr38901.Geometry(model, 3.5e9, 3e-7 if "-" in model else None, 5, 1, 1)
    late, early, later, *again = (
        tr38901._chunk.__wrapped__(geometry, ("test", 0), number)[0] for number in (9, 0, 10, 9, 0)
    )
    np.testing.assert_array_equal([late, early], again)
    assert len(np.unique(np.array([late, early, later])[..., 0, 0, 0, 0])) == 3 * 20 * 2
