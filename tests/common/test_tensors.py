"""A tensor on any device stands for its values, and a mask is never dropped."""

import math
from contextlib import nullcontext

import numpy as np
import pytest
from support import make_link

import finsec_sionna as fs
from finsec_sionna import backend, layers, paper
from finsec_sionna.campaign.scenario.sweep import load_scenario

LINK = make_link(blocklength=48, max_leakage=0.1)
PAPERS = make_link(leakage_model="asymptotic")
H = np.random.default_rng(0).normal(size=(2, 5, 1, 4, 2)) @ [1, 1j]


@pytest.fixture
def tensor():
    """Makes one that NumPy cannot read, where the framework has such: on a GPU, with a gradient."""
    xp = backend.load()
    if xp.NAME == "torch":
        from simulated_gpus import SimulatedGPUs

    def make(x):
        if xp.NAME != "torch":
            return xp.tf.Variable(np.asarray(x))
        made = xp.torch.from_numpy(np.array(x)).to("cuda:1")
        return made.requires_grad_(made.is_floating_point() or made.is_complex())

    with SimulatedGPUs() if xp.NAME == "torch" else nullcontext():
        yield make


def at_angle(places):
    return np.exp(1j * np.arange(4) * places)[:, None]


# Each passes all of its numbers through `t`.
CALLS = {
    "link": lambda t: make_link(blocklength=t(48), snr_eve_db=t(math.inf), max_leakage=t(0.1)),
    "capacity": lambda t: fs.capacity([t(1.0), t(3.0)], t(4)),
    "success": lambda t: fs.success_probability(t([1.0, 2.0]), t(100), t(1.0)),
    "rate": lambda t: fs.secrecy_rate(t([9.0]), t(1.0), t(100), t(0.1), t(0.1)),
    "error": lambda t: fs.secure_error_probability(t(9.0), t(1.0), t(100), t(200), t(0.1)),
    "leakage": lambda t: fs.leakage_probability(LINK, t([1.0]), t(0.5), signal_share=t(0.9)),
    "bound": lambda t: fs.secrecy_bound(t([1.0, 1.0]), t(20), t(2.0), None, t(0)),
    "allocate": lambda t: fs.optimize(LINK).allocate(t([0.1, 4.0])),
    "paper": lambda t: paper.optimal_power_fraction(PAPERS, t(4.0), t(1.0)),
    "steered": lambda t: layers.SteeredBeamformer(t(np.eye(4)), t(1.0), t(1), t(True)).get_config(),
    "zone": lambda t: layers.EveZone(lambda x: t(at_angle(x)), t([0.0]), [t(1.0)]).high,
    "scenario": lambda t: load_scenario({"link": vars(LINK) | {"snr_bob_db": t([0.0, 5.0])}}),
}


def without_name(result):
    return result | {"name": None} if isinstance(result, dict) else result


@pytest.mark.parametrize("name", CALLS)
def test_a_tensor_gives_what_its_values_give(name, tensor):
    np.testing.assert_equal(*(without_name(CALLS[name](t)) for t in (tensor, lambda x: x)))


def test_a_grids_own_count_is_a_blocklength():
    from sionna.phy.ofdm import ResourceGrid

    grid = ResourceGrid(5, 12, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2])
    length = make_link(blocklength=grid.num_data_symbols).blocklength
    assert (type(length), length) == (int, 4 * 12)


def test_a_tensor_of_a_type_that_numpy_lacks_is_read():
    import keras

    assert fs.capacity(keras.ops.cast(keras.Variable([3.0]), "bfloat16")) == pytest.approx([2])
    assert fs.capacity(keras.Variable(3.0)) == pytest.approx(2)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("snr", lambda m: fs.capacity(m([1.0, 2.0]))),
        ("snr", lambda m: fs.capacity([m([1.0, 2.0])])),
        ("snr_bob_db", lambda m: make_link(snr_bob_db=m([1.0])[0])),
        ("h", lambda m: backend.host_copy(m(H), "h")),
        ("h_eve", lambda m: layers.WiretapChannel.from_samples(LINK, H[0], m(H[1]))),
        ("h_estimate", lambda m: layers.MatchedBeamformer()(m(H[0]))),
        ("sinr", lambda m: layers.DecodingSuccess(48)(m([1.0, 2.0]), 1.0)),
    ],
)
def test_masked_entries_are_refused_by_name(name, call):
    with pytest.raises(ValueError, match=f"{name} must have no masked entries.*filled"):
        call(lambda x: np.ma.masked_array(x, np.arange(np.size(x)) == 0))


def test_a_mask_that_hides_nothing_is_harmless():
    assert fs.capacity(np.ma.masked_invalid([1.0, 3.0])) == pytest.approx([1, 2])
