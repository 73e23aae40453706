"""What a GPU changes, checked without one."""

from functools import cache

import keras
import numpy as np
import pytest
from grids import make_grid
from sionna.phy import config
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.ofdm import ResourceGrid
from support import array, make_link

from finsec_sionna import layers
from finsec_sionna.backend.active import xp
from finsec_sionna.campaign import run_scenario
from finsec_sionna.selfcheck import cases, report

LINK = make_link(num_eve_ant=2, blocklength=24, max_leakage=0.1)
QUICK = {"num_trials": 64, "progress": False}


@pytest.fixture
def gpus(monkeypatch):
    """Sionna and Keras as on a machine with two GPUs."""
    from simulated_gpus import DEVICES, SimulatedGPUs

    gpus = SimulatedGPUs()
    monkeypatch.setattr(type(config), "available_devices", DEVICES)
    monkeypatch.setattr(config, "_torch_rngs", gpus.generators)
    monkeypatch.setattr(config, "_device", "cuda:0")
    with gpus, keras.device("cuda:0"):
        yield gpus


@pytest.mark.torch
def test_the_simulated_gpus_refuse_what_cuda_refuses(gpus):
    torch = xp.torch
    x = torch.ones(3, device="cuda:1")
    with pytest.raises(RuntimeError, match="cpu and cuda:1"):
        2 * x[1:] + torch.ones(2)
    with pytest.raises(RuntimeError, match="cuda:0 and cuda:1"):
        torch.cat([x, x.to("cuda:0")])
    with pytest.raises(RuntimeError, match="generator"):
        torch.randn(3, device="cuda:1", generator=config.torch_rng("cpu"))
    with pytest.raises(TypeError, match="NumPy"):
        np.asarray(x)
    assert float((x * torch.tensor(2.0)).sum()) == 6
    assert gpus.host_reads == ["__float__"]


def noisy_channel():
    return layers.WiretapChannel(LINK, csi_error=0.05, frequencies=[0, 1e6])


@cache
def calibrated(beamformer="matched"):
    return layers.calibrate(
        LINK, noisy_channel(), num_blocks=2000, progress=False, beamformer=beamformer
    )


def informed_link():
    channel = layers.WiretapChannel(LINK, eve_csi_error=0.1)
    design = layers.calibrate(LINK, channel, num_blocks=1000, progress=False)
    return layers.SecureLink(LINK, channel=channel, design=design)


def downlink_channel():
    return layers.DownlinkChannel(LINK, 5, csi_error=0.01)


@cache
def downlink_design():
    return layers.calibrate(LINK, downlink_channel(), num_blocks=1000, progress=False)


def steered():
    return layers.SteeredBeamformer(np.diag([1, 2, 3, 4]), 3)


def own_beams(h):
    return h.mH, None


def sampled_channel():
    rng = np.random.default_rng(0)
    rows = (rng.normal(size=(50, k, 4)) + 1j * rng.normal(size=(50, k, 4)) for k in (1, 2))
    return layers.WiretapChannel.from_samples(LINK, *rows)


@cache
def polar_design():
    return layers.CodedLink(LINK, "nonadaptive", "polar", **QUICK).design


def packet_layer(is_decoder):
    """The layer, and the arguments of a call, which depend on its design."""
    design = polar_design()
    encode = layers.PacketEncoder(design)
    choice = layers.SecrecyOptimizer(LINK, design=design).with_code(H_BOB)
    arguments = np.ones((5, encode.k)), *choice
    if not is_decoder:
        return encode, *arguments
    symbols, header = encode(*arguments)
    return layers.PacketDecoder(encode), symbols, 0.1, header


H_BOB, H_EVE = np.ones((5, 1, 4)), np.ones((5, 2, 4))
# How to make each layer, and the arguments of a call.
CASES = {
    "ANPrecoder": (layers.ANPrecoder, np.ones((5, 3)), H_BOB, 0.5),
    "CodedLink-ldpc": (lambda: layers.CodedLink(LINK, "nonadaptive", num_iter=2, **QUICK), 20),
    "CodedLink-polar": (lambda: layers.CodedLink(LINK, "nonadaptive", "polar", **QUICK), 20),
    "DecodingSuccess": (lambda: layers.DecodingSuccess(100), np.ones(5), 0.5),
    "Downlink": (lambda: layers.Downlink(LINK, downlink_channel(), downlink_design()), 5),
    "DownlinkChannel": (downlink_channel, 5),
    "DownlinkOptimizer": (lambda: layers.DownlinkOptimizer(downlink_design()), np.ones((5, 5, 4))),
    "DownlinkPrecoder": (
        lambda: layers.DownlinkPrecoder(downlink_design()),
        np.ones((5, 5, 3)),
        np.ones((5, 5, 4)),
        layers.Allocation(*np.ones((5, 5, 5))),
    ),
    "ImportanceLink": (lambda: layers.ImportanceLink(LINK), 5),
    "LayeredLDPCDecoder": (
        lambda: layers.LayeredLDPCDecoder(LDPC5GEncoder(20, 40)),
        np.ones((5, 40)),
    ),
    "LegitimateReceiver": (layers.LegitimateReceiver, np.ones((5, 3, 1)), H_BOB, H_BOB, 0.5, 0.1),
    "MMSEEavesdropper": (layers.MMSEEavesdropper, np.ones((5, 3, 2)), H_EVE, H_BOB, 0.5, 0.1),
    "MatchedBeamformer": (layers.MatchedBeamformer, H_BOB),
    "MMSEEavesdropper-streams": (
        lambda: layers.MMSEEavesdropper(beamformer=layers.MatchedBeamformer(2)),
        np.ones((5, 3, 2)),
        H_EVE,
        H_EVE,
        0.5,
        0.1,
    ),
    "SteeredBeamformer": (steered, H_BOB),
    "ANPrecoder-steered": (
        lambda: layers.ANPrecoder(beamformer=steered()),
        np.ones((5, 3)),
        H_BOB,
        0.5,
    ),
    "SecrecyRate": (
        lambda: layers.SecrecyRate(100),
        H_BOB,
        H_EVE,
        (np.eye(4, 2), np.eye(4)),
        0.5,
        0.1,
        1,
    ),
    "SecureLink-steered": (
        lambda: layers.SecureLink(LINK, channel=noisy_channel(), design=calibrated(steered())),
        5,
    ),
    "SecureLink-own": (
        lambda: layers.SecureLink(LINK, channel=noisy_channel(), design=calibrated(own_beams)),
        5,
    ),
    "OptimalEavesdropper": (layers.OptimalEavesdropper, np.ones((2, 2, 4)), np.ones((5, 2))),
    "OFDMANPrecoder": (
        lambda: layers.OFDMANPrecoder(ResourceGrid(3, 8, 30e3)),
        np.ones((5, 1, 1, 3, 8)),
        np.ones((5, 2, 1, 1, 4, 3, 8)),
        0.5,
    ),
    "PacketDecoder": (lambda: packet_layer(True),),
    "PacketEncoder": (lambda: packet_layer(False),),
    "SecrecyOptimizer": (lambda: layers.SecrecyOptimizer(LINK), H_BOB),
    "SecureLink": (lambda: layers.SecureLink(LINK), 5),
    "SecureLink-calibrated": (
        lambda: layers.SecureLink(LINK, channel=noisy_channel(), design=calibrated()),
        5,
    ),
    "SecureLink-informed": (informed_link, 5),
    "WiretapChannel": (noisy_channel, 5),
    "WiretapChannel-grid": (lambda: layers.WiretapChannel(LINK, resource_grid=make_grid()), 5),
    "WiretapChannel-samples": (sampled_channel, 5),
    "WiretapDecoder": (
        lambda: layers.WiretapDecoder(layers.WiretapEncoder(6, 4)),
        np.ones((5, 10)),
    ),
    "WiretapEncoder": (lambda: layers.WiretapEncoder(6, 4), np.ones((5, 6))),
}


def test_every_layer_has_a_case():
    exported = {name for name in layers.__all__ if hasattr(getattr(layers, name), "call")}
    assert {name.partition("-")[0] for name in CASES} == exported - {"SionnaModel"}  # a base only


@pytest.mark.torch
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * ("ldpc" in x)) for x in CASES]
)
def test_a_layer_computes_on_its_device_and_follows_a_move(name, gpus):
    make, *arguments = CASES[name]
    layer, *arguments = (make(), *arguments) if arguments else make()
    for device in ("cuda:0", "cuda:1", "cpu"):
        layer.to(device)
        gpus.host_reads.clear()
        outputs = keras.tree.flatten(layer(*arguments))
        assert {str(x.device) for x in outputs} == {device}
        # These pick each code's blocks, compare a user's beams or decode on the host.
        if not name.startswith(("CodedLink", "Packet", "SecureLink-own", "Layered")):
            assert gpus.host_reads == []


@pytest.mark.torch
@pytest.mark.slow
def test_finsec_check_passes_on_a_gpu(gpus, monkeypatch):
    monkeypatch.setattr(xp, "strictly_optimized", None)  # a compiler would see through these GPUs
    monkeypatch.setattr(cases, "coded_link", cache(cases.coded_link.__wrapped__))
    monkeypatch.setattr(report, "_speeds", lambda optimized: [])
    assert report.compare_and_time() == []


@pytest.mark.torch
@pytest.mark.parametrize("device", ["cuda:1", "cpu"])
def test_calibration_repeats_on_a_model_of_another_device_and_leaves_no_trace(device, gpus):
    link, model = make_link(max_leakage=0.1), TDL("A", 300e-9, 3.5e9, num_tx_ant=4)
    channel = layers.WiretapChannel(link, model, model).to(device)
    before = [array(g.get_state()) for g in gpus.generators.values()]
    first, other, again = (
        layers.calibrate(link, channel, num_blocks=1000, seed=seed, progress=False).throughput
        for seed in (1, 2, 1)
    )
    assert first == again != other
    np.testing.assert_array_equal([array(g.get_state()) for g in gpus.generators.values()], before)


@pytest.mark.torch
@pytest.mark.parametrize("device", ["cuda:1", "cpu"])
def test_a_channels_weight_stays_on_its_own_device_and_is_saved(device, gpus, tmp_path):
    class Gain(xp.torch.nn.Module):
        def forward(self, size):
            return self.gain.expand(size, 1, 4)

    source = Gain()
    source.gain = xp.torch.nn.Parameter(xp.torch.full([4], 2.0, device=device))
    model = keras.Sequential([layers.WiretapChannel(LINK, source)])
    model.built = True
    model.save_weights(tmp_path / "model.weights.h5")
    model.weights[0].assign(np.zeros(4))
    assert array(source.gain).tolist() == [0] * 4
    model.load_weights(tmp_path / "model.weights.h5")
    assert (array(source.gain).tolist(), str(source.gain.device)) == ([2] * 4, device)


@pytest.mark.torch
def test_one_seed_gives_each_device_other_numbers(gpus):
    with xp.Context("single").seeded(1):
        draws = [array(xp.Context("single", name).complex_normal([])) for name in gpus.generators]
    assert len(np.unique(draws)) == 3


@pytest.mark.torch
def test_compiled_draws_stay_out_of_cuda_graphs():
    assert xp.torch.Tag.cudagraph_unsafe in xp.torch.ops.finsec_sionna.random_words.default.tags


@pytest.mark.torch
def test_kerass_dry_run_is_noticed_and_draws_nothing():
    channel, before = layers.WiretapChannel(LINK), config.torch_rng().get_state()
    with keras.device("meta"):
        assert channel(5)[0].is_meta
    assert config.torch_rng().get_state().equal(before)
    assert not channel(5)[0].is_meta


def uses_tf32():
    if xp.NAME == "torch":
        return xp.torch.backends.cuda.matmul.fp32_precision == "tf32"
    return xp.tf.config.experimental.tensor_float_32_execution_enabled()


@pytest.fixture(params=["common", pytest.param("per-library", marks=pytest.mark.torch)])
def tf32_setting(request):
    """Switches TensorFloat-32 on as a user may, and returns a function that reads that switch."""
    with xp.Context("single").seeded(0):  # which switches it back after the test
        if xp.NAME == "tensorflow":
            xp.tf.config.experimental.enable_tensor_float_32_execution(True)
            yield uses_tf32
        elif request.param == "common":
            xp.torch.set_float32_matmul_precision("medium")
            yield xp.torch.get_float32_matmul_precision
        else:
            xp.torch.backends.cuda.matmul.fp32_precision = "tf32"
            yield uses_tf32


def test_a_campaign_runs_without_tf32_and_restores_the_setting(tf32_setting, monkeypatch, tmp_path):
    seen, sqrt, before = [], xp.sqrt, tf32_setting()
    monkeypatch.setattr(xp, "sqrt", lambda x: seen.append(uses_tf32()) or sqrt(x))
    link = {"num_tx_ant": 2, "snr_bob_db": 10, "snr_eve_db": 0, "blocklength": 200}
    scenario = {
        "link": link | {"max_leakage": 0.1},
        "simulation": {"num_blocks": 1000, "design": "calibrated", "calibration_blocks": 1000},
    }
    run_scenario(scenario, tmp_path, progress=False)
    assert set(seen) == {False}
    assert uses_tf32()
    assert tf32_setting() == before
