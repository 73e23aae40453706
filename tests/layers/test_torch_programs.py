"""A layer is an ordinary `torch.nn.Module`."""

import copy
import io
import os
from math import comb

import numpy as np
import pytest
from sionna.phy import Block, config
from sionna.phy.channel import GenerateFlatFadingChannel
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.utils import sim_ber
from support import array, assert_mean, make_link, python

import finsec_sionna as fs
from finsec_sionna import layers

torch = pytest.importorskip("torch")
pytestmark = [pytest.mark.torch, pytest.mark.filterwarnings("ignore:.*independent Rayleigh")]
LINK = make_link(num_eve_ant=2)


def traced(f, **options):
    return torch.compile(f, backend="aot_eager", **{"fullgraph": True} | options)


def learned_link():
    class Learned(Block):
        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(torch.ones(()))
            self.draw = GenerateFlatFadingChannel(4, 1)

        def call(self, batch_size):
            return self.gain * self.draw(batch_size)

    return layers.SecureLink(LINK, channel=layers.WiretapChannel(LINK, Learned()))


def test_a_link_compiles_to_one_graph_that_repeats_with_its_seed():
    model, runs = traced(layers.SecureLink(LINK)), []
    for config.seed in (1, 2, 1):
        runs.append(model(20_000))
    out = runs[0]
    assert_mean(array(out.allocation.secrecy_rate * out.success), fs.optimize(LINK).throughput)
    assert_mean(array(out.leakage[out.allocation.transmit]), 0.01)
    assert [torch.equal(out.sinr_eve, other.sinr_eve) for other in runs[1:]] == [False, True]


def test_a_calibrated_link_compiles_to_one_graph():
    channel = layers.WiretapChannel(LINK, csi_error=0.05)
    design = layers.calibrate(LINK, channel, num_blocks=20_000, progress=False)
    out = traced(layers.SecureLink(LINK, channel=channel, design=design))(50_000)
    delivered = float((out.allocation.secrecy_rate * out.success).mean())
    assert delivered == pytest.approx(design.throughput, rel=0.03)


@pytest.mark.parametrize("compile_channel", [False, True])
def test_compiled_noise_is_no_copy_of_a_channel_from_either_generator(compile_channel):
    """Compiled, Sionna draws from PyTorch's global generator, which repeats Sionna's own."""
    fading = GenerateFlatFadingChannel(4, 1)
    fading(1)
    config.seed = 1
    h = (traced(fading, fullgraph=False) if compile_channel else fading)(5000)
    sent = traced(layers.ANPrecoder())(torch.zeros(5000, 1), torch.eye(4)[None, :1], 0.0)
    drawn = np.concatenate([array(h.real), array(h.imag)]) / 3**0.5
    assert np.isin(array(sent.real[..., 1:]).round(7), drawn.round(7)).mean() < 0.05


@pytest.mark.slow
def test_sim_ber_compiles_the_chain_and_finds_the_error_rate_of_mrt():
    link = make_link()
    source, mapper, demapper = (
        BinarySource(),
        Mapper("qam", 2),
        Demapper("app", "qam", 2, hard_out=True),
    )
    channel, precode = layers.WiretapChannel(link), layers.ANPrecoder()
    bob = layers.LegitimateReceiver()

    def chain(batch_size, ebno_db):
        bits, (h_bob, h_eve) = source([batch_size, 8]), channel(batch_size)
        y, _ = channel.propagate(precode(mapper(bits), h_bob, 0.5), h_bob, h_eve, 0.5)
        return bits, demapper(*bob(y, h_bob, h_bob, 0.5, 0.5))

    ber, _ = sim_ber(chain, torch.zeros(1), 20_000, 1, verbose=False, compile_mode="default")
    p = (1 - (0.5 / 1.5) ** 0.5) / 2
    theory = p**4 * sum(comb(3 + k, k) * (1 - p) ** k for k in range(4))
    assert float(ber) == pytest.approx(theory, abs=0.003)


def test_function_transforms_agree_with_autograd_and_leave_no_trace():
    h_bob, h_eve = layers.WiretapChannel(LINK, precision="double")(20)
    optimize = layers.SecrecyOptimizer(make_link(snr_eve_db=1.5), precision="double")
    eve = layers.MMSEEavesdropper(precision="double")

    def f(scale, h_bob=h_bob, h_eve=h_eve):
        _, _, phi, rate, _ = optimize(scale * h_bob)
        return rate + eve.sinr(h_eve, h_bob, phi, 1.0)

    one = torch.ones((), dtype=torch.float64)
    reverse, forward = torch.func.grad(lambda s: f(s).sum())(one), torch.func.jacfwd(f)(one).sum()
    torch.testing.assert_close(torch.vmap(f, (None, 0, 0))(one, h_bob, h_eve), f(one))
    (expected,) = torch.autograd.grad(f(one.requires_grad_()).sum(), one)
    torch.testing.assert_close((reverse, forward), (expected, expected))


def test_a_modules_parameters_are_trained_saved_and_copied_with_the_link():
    model = torch.nn.ModuleDict({"link": learned_link()})
    (gain,) = model.parameters()
    model["link"](100).sinr_bob.mean().backward()
    torch.optim.SGD(model.parameters(), 0.01).step()
    assert gain < 1
    assert [w.value is gain for w in model["link"].trainable_weights] == [True]
    other, file = torch.nn.ModuleDict({"link": learned_link()}), io.BytesIO()
    torch.save(model.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    for same in (other, copy.deepcopy(model)):
        (theirs,) = same.parameters()
        assert theirs == gain
        assert theirs is not gain


def test_to_moves_precision_and_device():
    model = layers.SecureLink(LINK)
    assert (model.double()(3).success.dtype, model.precision) == (torch.float64, "double")
    assert (model.to("meta")(3).success.device.type, model.device) == ("meta", "meta")
    with pytest.raises(ValueError, match=r"float32 or float64, got torch\.float16"):
        model.half()


@pytest.mark.slow
@pytest.mark.parametrize("has_compiler", [True, False])
def test_a_long_campaign_compiles_if_it_can_and_gives_the_eager_numbers(has_compiler, tmp_path):
    code = """
import sys
from finsec_sionna.backend.active import xp
from finsec_sionna.campaign import run_scenario
link = dict(num_tx_ant=2, snr_bob_db=10, snr_eve_db=0, blocklength=200, max_leakage=0.01)
for xp.BATCHES_WORTH_COMPILING, name in ((9, "eager"), (1, "long")):
    scenario = {"link": link, "simulation": {"num_blocks": 300_000}}
    (row,) = run_scenario(scenario, f"{sys.argv[1]}/{name}", progress=False)
    print(row["throughput"], row["leakage"])
"""
    environment = os.environ | {"TORCHINDUCTOR_CACHE_DIR": str(tmp_path / "kernels")}
    environment |= {} if has_compiler else {"CXX": str(tmp_path / "absent")}
    eager, long = np.loadtxt(python(code, tmp_path, env=environment).splitlines())
    np.testing.assert_allclose(long, eager, rtol=1e-5)
    assert any(tmp_path.rglob("*.so")) == has_compiler


def test_checkpointing_of_noise_is_refused_by_name():
    from torch.utils.checkpoint import checkpoint

    phi, precode = torch.tensor(0.5, requires_grad=True), layers.ANPrecoder()
    sent = checkpoint(precode, torch.ones(2, 3), torch.ones(2, 1, 4), phi, use_reentrant=False)
    with pytest.raises(ValueError, match=r"torch\.utils\.checkpoint"):
        sent.abs().sum().backward()
