"""What `WiretapChannel` draws from."""

import warnings

import numpy as np
import oracles
import pytest
from sionna.phy import channel as sionna
from sionna.phy import config
from sionna.phy.channel.tr38901 import CDL, TDL, PanelArray, UMi
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.ofdm import ResourceGrid
from support import array, assert_mean, make_link

from finsec_sionna import layers
from finsec_sionna.backend.active import xp

LINK = make_link(blocklength=48)
FREQUENCIES = sionna.subcarrier_frequencies(6, 1e6)
Channel = layers.WiretapChannel


def panels(me=1):
    return [PanelArray(1, count, "single", "V", "omni", 3.5e9) for count in (me, 4)]


def umi(users):
    model = UMi(3.5e9, "low", *panels(), "downlink", False, False)
    model.set_topology(*sionna.gen_single_sector_topology(8, users, "umi"))
    return model


def dataset(receivers):
    def responses():
        for row in range(20):
            gains = np.full((receivers, 1, 1, 4, 1, 1), row + 1j, "complex64")
            yield (
                gains * np.arange(1, receivers + 1, dtype="float32").reshape(-1, *[1] * 5),
                np.zeros((receivers, 1, 1), "float32"),
            )

    return sionna.CIRDataset(responses, 8, receivers, 1, 1, 4, 1, 1)


def tdl(**sizes):
    return TDL("A", 300e-9, 3.5e9, **{"num_rx_ant": 1, "num_tx_ant": 4} | sizes)


@pytest.mark.parametrize(
    "make",
    [
        lambda: sionna.FlatFadingChannel(4, 1),
        tdl,
        lambda: CDL("C", 300e-9, 3.5e9, *panels(), "downlink"),
        lambda: umi(1),
        lambda: dataset(1),
    ],
    ids=["flat", "tdl", "cdl", "umi", "dataset"],
)
def test_a_sionna_model_serves_any_batch_size_flat_and_on_subcarriers(make):
    model, link = make(), make_link(num_eves=2)
    for frequencies, axis in ((None, ()), (FREQUENCIES, (6,))):
        channel = Channel(link, model, model, frequencies=frequencies)
        h_bob, h_eve = map(array, channel(5))
        assert (h_bob.shape, h_eve.shape) == ((5, *axis, 1, 4), (5, 2, *axis, 1, 4))
        assert not np.array_equal(h_eve[:, 0], h_eve[:, 1])


def fixed(a, tau):
    context = xp.Context("single")

    class Fixed(sionna.ChannelModel):
        def __call__(self, batch_size, num_time_steps, sampling_frequency):
            return context.complex(a), context.real(tau)

    return Fixed()


@pytest.mark.parametrize(
    "delays", [(7, 3, 1, 5), (7, 3, 2, 1, 4, 5), (7, 3, 1, 1, 4, 5), (1, 3, 2, 1, 1, 5)], ids=str
)
def test_the_response_is_sionnas_and_the_first_receiver_is_bob(delays):
    rng = np.random.default_rng(1)
    a, tau = oracles.complex_normal(rng, 7, 3, 2, 1, 4, 5, 1), rng.uniform(0, 1e-6, delays)
    model = fixed(a, tau)
    link = make_link(num_eves=2, num_eve_ant=2)
    h_bob, h_eve = map(array, Channel(link, source=model, frequencies=FREQUENCIES)(7))
    theirs = sionna.cir_to_ofdm_channel(FREQUENCIES, *model(7, 1, 1.0))
    expected = array(theirs)[:, :, :, 0, :, 0].transpose(0, 1, 4, 2, 3)
    np.testing.assert_allclose(h_bob, expected[:, 0, :, :1], atol=1e-4)
    np.testing.assert_allclose(h_eve, expected[:, 1:], atol=1e-4)
    at_carrier = array(Channel(link, source=model)(7)[1])
    np.testing.assert_allclose(at_carrier, expected[:, 1:, 3], atol=1e-4)
    eves = Channel(link, None, fixed(a[:, 1:], tau[:, 1:]), frequencies=FREQUENCIES)(7)[1]
    np.testing.assert_allclose(array(eves), expected[:, 1:], atol=1e-4)


@pytest.mark.torch
@pytest.mark.parametrize("route", ["source", "apart", "model"])
def test_a_source_may_set_a_topology_for_each_batch_of_any_size(route):
    """Without indoor users, and with `los=False` as set once, there is no direct path."""
    bob, eve = (UMi(3.5e9, "low", *panels(), "downlink", False, False) for _ in range(2))
    bob.set_topology(*sionna.gen_single_sector_topology(3, 1, "umi"), los=False)
    direct = []

    def drop(model, size):
        model.set_topology(*sionna.gen_single_sector_topology(size, 1, "umi", indoor_probability=0))
        direct.append(model is bob and array(model._scenario.los).any())
        return model(size, 1, 1.0)

    def flat(model):
        return lambda size: xp.sum(drop(model, size)[0][:, 0, :, 0, :, :, 0], -1)

    class Dropped(sionna.ChannelModel):
        def __call__(self, batch_size, num_time_steps, sampling_frequency):
            return drop(bob, batch_size)

    options = {
        "source": {"source": lambda size: (flat(bob)(size), flat(eve)(size))},
        "apart": {"bob_channel": flat(bob), "eve_channel": flat(eve)},
        "model": {"bob_channel": Dropped()},
    }
    channel = Channel(LINK, **options[route])
    for size in (20, 5):
        assert [tuple(h.shape) for h in channel(size)] == [(size, 1, 4)] * 2
    assert not any(direct)


def test_a_list_of_rows_and_two_subcarriers_are_not_taken_for_a_joint_source():
    row = np.ones((2, 1, 4), complex)
    for source in (lambda size: [row] * size, lambda size: np.stack([row] * size)):
        assert tuple(Channel(LINK, source)(3)[0].shape) == (3, 2, 1, 4)


@pytest.mark.parametrize("size", [50, 100, 300])
def test_the_places_of_a_topology_pair_up_at_random_for_any_batch_size(size):
    context = xp.Context("single")

    class Places(sionna.ChannelModel):
        def __call__(self, batch_size, num_time_steps, sampling_frequency):
            a = np.arange(100).reshape(-1, *[1] * 6) * np.ones((1, 1, 1, 1, 4, 1, 1))
            return context.complex(a), context.real(np.zeros((100, 1, 1, 1)))

    model = Places()
    channel = Channel(LINK, model, model)
    bob, eve = np.hstack([[array(h)[:, 0, 0].real for h in channel(size)] for _ in range(5)])
    assert_mean((bob - 49.5) * (eve - 49.5), 0)
    assert_mean(bob, 49.5)


def test_calibration_warns_of_the_order_of_a_data_set():
    with pytest.warns(UserWarning, match="CIRDataset|repeats itself") as seen:
        layers.calibrate(
            make_link(max_leakage=0.5),
            Channel(LINK, source=dataset(2)),
            num_blocks=200,
            progress=False,
        )
    assert "rows of a CIRDataset" in str(seen[0].message)


def test_a_joint_source_keeps_bob_and_eve_of_one_row_together():
    h_bob, h_eve = map(array, Channel(LINK, source=dataset(2))(30))
    np.testing.assert_array_equal(h_eve, 2 * h_bob)
    assert len(np.unique(h_bob)) > 10


@pytest.mark.slow
@pytest.mark.tensorflow
@pytest.mark.filterwarnings("ignore:.*independent Rayleigh")
def test_models_run_in_a_graph_and_a_fixed_batch_names_its_limit_under_xla():
    tf = xp.tf
    for options, jit in (({"bob_channel": tdl()}, True), ({"source": umi(2)}, False)):
        model = layers.SecureLink(LINK, channel=Channel(LINK, frequencies=FREQUENCIES, **options))
        out = tf.function(lambda size, model=model: model(size), jit_compile=jit)(tf.constant(11))
        assert np.isfinite(array(out.leakage)).sum() == 11
    with pytest.raises(ValueError, match=r"source, with its fixed batch size.*XLA"):
        tf.function(lambda: model(11), jit_compile=True)()


def test_the_estimate_is_the_mmse_one():
    h_bob, _, estimate = map(array, Channel(LINK, csi_error=0.2).draw(50_000))
    error = h_bob - estimate
    assert_mean(np.abs(error) ** 2, 0.2)
    assert_mean(np.abs(estimate) ** 2, 0.8)
    assert_mean((error * estimate.conj()).real, 0)
    h_bob, _, estimate = map(array, Channel(LINK).draw(3))
    np.testing.assert_array_equal(h_bob, estimate)


def test_samples_are_drawn_evenly_and_row_by_row():
    rows = np.arange(10)[:, None, None] + 1j * np.ones((10, 1, 4))
    h_bob, h_eve, estimate = map(
        array, Channel.from_samples(LINK, rows, 2 * rows, -rows).draw(9000)
    )
    np.testing.assert_array_equal([h_eve, estimate], [2 * h_bob, -h_bob])
    assert_mean(h_bob[:, 0, 0].real == 9, 0.1)


def test_trying_a_channel_out_leaves_the_generator_alone():
    channel = Channel(LINK)
    first = array(channel(3)[0])
    config.seed = 1
    Channel(LINK, tdl(), sionna.GenerateFlatFadingChannel(4, 1))
    np.testing.assert_array_equal(array(channel(3)[0]), first)


def correlated(value):
    model = sionna.KroneckerModel(sionna.exp_corr_mat(value, 4))
    return sionna.GenerateFlatFadingChannel(4, 1, model)


@pytest.mark.parametrize(
    ("options", "count"),
    [
        (dict, 0),
        (lambda: {"bob_channel": correlated(0.0), "frequencies": FREQUENCIES}, 0),
        (lambda: {"eve_channel": sionna.RayleighBlockFading(1, 1, 1, 4)}, 0),
        (lambda: {"eve_channel": correlated(0.5)}, 1),
        (lambda: {"csi_error": 0.01}, 1),
        (lambda: {"bob_channel": tdl()}, 1),
        (lambda: {"source": lambda size: np.ones((2, size, 1, 4)).tolist()}, 1),
    ],
)
def test_a_link_off_its_channel_warns_once(options, count):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        model = layers.SecureLink(LINK, channel=Channel(LINK, **options()))
        model(2), model(2)
    assert sum("δ (max_leakage)" in str(w.message) for w in seen) == count


H = np.ones((3, 1, 4), complex)
GAINS, GRID = np.ones((2, 1, 1, 1, 4, 5, 1)), ResourceGrid(2, 6, 30e3)


def both(size):
    return np.ones((2, size, 1, 4), complex)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Channel(LINK, sionna.AWGN()), r"bob_channel \(AWGN\) cannot be used"),
        (lambda: Channel(LINK, None, LDPC5GEncoder(12, 24)), "eve_channel.*LDPC5GEncoder"),
        (lambda: Channel(LINK, both), "bob_channel must give one channel.*as source"),
        (lambda: Channel(LINK, lambda size: [*both(size), both(size)[0]]), "3 parts.*as source"),
        (lambda: Channel(LINK, None, Channel(LINK)), "eve_channel must give one.*as source"),
        (lambda: Channel(LINK, UMi(3.5e9, "low", *panels(), "downlink")), "with set_topology"),
        (lambda: Channel(LINK, CDL("C", 1e-7, 3.5e9, *panels(), "uplink")), "'downlink'"),
        (lambda: Channel(LINK, sionna.OFDMChannel(tdl(), GRID)), "itself.*frequencies"),
        (lambda: Channel(LINK, source=sionna.GenerateOFDMChannel(tdl(), GRID)), "frequencies"),
        (lambda: Channel(LINK, fixed(GAINS, np.ones((2, 1, 1, 4, 5)))), "must give delays"),
        (lambda: Channel(LINK, fixed(GAINS, np.ones((2, 1, 4, 5)))), r"delays.*\[2, 1, 4, 5\]"),
        (lambda: Channel(LINK, H), "bob_channel must be.*from_samples"),
        (lambda: Channel(LINK, TDL), "bob_channel must be an instance"),
        (lambda: Channel(LINK, tdl(num_tx_ant=2)), r"bob_channel.*num_tx_ant = 4.*got \(1, 1, 2\)"),
        (lambda: Channel(LINK, None, tdl(num_rx_ant=2)), "eve_channel.*num_eve_ant = 1"),
        (lambda: Channel(LINK, source=tdl()), r"source.*num_eves = 1.*\(2, 1, 4\)"),
        (lambda: Channel(LINK, source=lambda size: H), r"source must return \(h_bob, h_eve\)"),
        (lambda: Channel(LINK, source=lambda size: (H, H[:2])), "h_eve of source must have shape"),
        (lambda: Channel(LINK, source=lambda size: (H, H))(2), "source must have B = 2 rows"),
        (lambda: Channel(LINK, tdl(), source=tdl()), "not both"),
        (lambda: Channel(LINK, source=lambda _: (H, H, H), csi_error=0.1), "csi_error must be 0"),
        (lambda: Channel(LINK, csi_error=5), "csi_error.*0 to 1, got 5"),
        (lambda: Channel(LINK, frequencies=[[1, 2]]), r"frequencies.*\[1, 2\]"),
        (
            lambda: Channel(LINK, lambda _: H[None], frequencies=[1, 2]),
            "bob_channel.*2 subcarriers",
        ),
        (lambda: Channel.from_samples(LINK, H.real, H), "h_bob must hold complex"),
        (lambda: Channel.from_samples(LINK, H, H * [[[1]], [[np.nan]], [[1]]]), "h_eve.*index 1"),
        (lambda: Channel.from_samples(make_link(num_eves=2), H, H), "h_eve.*num_eves"),
        (
            lambda: layers.SecureLink(LINK, channel=Channel(LINK, frequencies=np.arange(5))),
            "blocklength = 48 must be a multiple of the number of subcarriers, 5",
        ),
    ],
)
def test_what_cannot_be_used_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()
