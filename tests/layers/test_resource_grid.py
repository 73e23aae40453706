"""Bob's receiver on a resource grid, against Sionna's own blocks."""

import copy
import warnings

import keras
import numpy as np
import oracles
import pytest
from fading import CODES
from grids import link_on, make_grid, moving_channel, on_data
from sionna.phy import config, nr, ofdm
from sionna.phy.mimo import StreamManagement
from support import array, assert_at_most, gradients, slow, slow_on_torch

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.backend.active import xp
from finsec_sionna.coding.symbol_channel import SymbolChannel
from finsec_sionna.transmission import Blocks, Matched, hear

GUARDS = {"fft_size": 16, "num_guard_carriers": (2, 1), "dc_null": True}


def full_grid(grid, values):
    """[B, T, F, ...] to [B, ..., T, fft_size]."""
    values = np.moveaxis(values, (1, 2), (-2, -1))
    full = np.zeros((*values.shape[:-1], grid.fft_size), values.dtype)
    full[..., grid.effective_subcarrier_ind] = values
    return full


def sent_over(channel, phi, size, decode_eve=False):
    """Gaussian symbols through our chain, with all that went into and came out of the channel."""
    link, sampler, seen = channel.link, channel._sampler, {}

    def propagate(x, h_bob, h_eve, no_bob, no_eve):
        y = channel.propagate(x, h_bob, h_eve, no_bob, no_eve)
        seen.update(sent=array(x)[..., 0, :], y=array(y[0])[..., 0, :], h=array(h_bob))
        return y

    beamformer, context = Matched(link.num_streams).smoothed, sampler.context
    blocks, phi = sampler(size), context.real(np.full(size, phi))
    x = context.complex_normal([size, link.blocklength * link.num_streams])
    air = SymbolChannel(link, beamformer, context, decode_eve, sampler.grid, propagate)
    x_hat, no_eff = map(array, air(x, blocks.bob, blocks.eves[:, 0], [blocks.known], phi))
    beams = beamformer(blocks.known, xp)
    sinrs = hear(link, blocks, beams, phi, xp, grid=sampler.grid)
    seen |= {"beams": [array(x) for x in beams.beams(xp)], "sinrs": sinrs}
    return array(x), x_hat, no_eff, seen


@pytest.mark.parametrize(
    ("antennas", "streams", "estimator"),
    [(1, 1, "ls"), (1, 1, "perfect"), (2, 1, "own"), (2, 2, "smoothed"), (3, 3, "ls")],
)
def test_bobs_symbols_are_those_of_sionnas_estimator_and_equalizer(antennas, streams, estimator):
    config.precision, phi = "double", 0.6
    grid = make_grid(5, streams=streams, pilots=(1, 3), **GUARDS)
    link = link_on(grid, num_bob_ant=antennas)
    theirs = ofdm.LSChannelEstimator(grid, "nn" if estimator == "own" else "lin")
    channel = moving_channel(
        link, grid, 30.0, estimator=theirs if estimator == "own" else estimator
    )
    x, x_hat, no_eff, seen = sent_over(channel, phi, 6)
    (signal, noise), tensor = seen["beams"], xp.Context("double").complex

    # Alice sends Sionna's own grid on her beams, and her noise misses them and the pilots.
    mapped = array(ofdm.ResourceGridMapper(grid)(tensor(x.reshape(6, 1, streams, -1))))
    on_beams = (streams * signal.conj().swapaxes(-1, -2)[:, None] @ seen["sent"][..., None])[..., 0]
    np.testing.assert_allclose(full_grid(grid, on_beams), phi**0.5 * mapped[:, 0], atol=1e-9)
    rest = seen["sent"] - (signal[:, None] @ on_beams[..., None])[..., 0]
    assert np.abs(rest[:, [1, 3]]).max() < 1e-9 < np.abs(rest[:, [0, 2, 4]]).min()

    y, real = tensor(full_grid(grid, seen["y"])[:, None]), xp.Context("double").real
    if estimator == "perfect":
        assert channel.estimator is None
        g = np.moveaxis(phi**0.5 * seen["h"] @ signal[:, None], (1, 2), (-2, -1))
        estimate = tensor(g[:, None, :, None]), real(0.0)
    else:
        estimate = (channel.estimator if estimator == "smoothed" else theirs)(y, real(link.no_bob))
    jamming = on_data(grid, np.abs(seen["h"] @ noise[:, None]) ** 2).sum(axis=-1).mean(axis=(1, 2))
    equalize = ofdm.LMMSEEqualizer(grid, StreamManagement(np.ones((1, 1), int), streams))
    expected = equalize(y, *estimate, real(link.no_bob + (1 - phi) * jamming))
    for ours, value in zip((x_hat, no_eff), expected, strict=True):
        np.testing.assert_allclose(ours, array(value).reshape(6, -1), rtol=1e-6)


def test_smoothing_is_the_mean_over_seven_subcarriers_and_knows_its_variance():
    grid = make_grid()
    estimator = layers.WiretapChannel(link_on(grid), resource_grid=grid).estimator
    y = xp.Context("single").complex_normal([4000, 1, 1, 3, 12])
    no = xp.Context("single").real(1.0)
    h_hat, err_var = map(array, estimator(y, no))
    plain = array(ofdm.LSChannelEstimator(grid, "lin")(y, no)[0])
    for k in range(12):
        expected = plain[..., max(k - 3, 0) : k + 4].mean(axis=-1)
        np.testing.assert_allclose(h_hat[..., k], expected, atol=1e-5)
    np.testing.assert_allclose(err_var[0], (np.abs(h_hat) ** 2).mean(axis=0), rtol=0.08)


@pytest.mark.parametrize(
    ("antennas", "streams", "estimator", "speed"),
    [(1, 1, "ls", 0.0), (1, 1, "smoothed", 25.0), (2, 1, "smoothed", 8.0), (2, 2, "ls", 8.0)],
)
def test_the_predicted_sinrs_are_those_of_the_symbols(antennas, streams, estimator, speed):
    """Bob's within half a decibel in the median, and Eve's exactly."""
    grid = make_grid(5, streams=streams, pilots=(1, 3))
    link = link_on(grid, num_bob_ant=antennas, snr_bob_db=25, num_eve_ant=2)
    channel = moving_channel(link, grid, speed, estimator=estimator)
    x, x_hat, no_eff, seen = sent_over(channel, 0.5, 300, decode_eve=True)
    bob = array(seen["sinrs"].bob).reshape(300, -1, streams).swapaxes(1, 2).reshape(300, -1)
    ratios = (np.abs(x_hat[:300] - x) ** 2 * bob).mean(axis=1)
    assert abs(10 * np.log10(np.median(ratios))) < 0.5
    assert np.mean(np.abs(x_hat[300:] - x) ** 2 / no_eff[300:]) == pytest.approx(1, abs=0.05)
    if streams == 1:
        np.testing.assert_allclose(array(seen["sinrs"].eves)[:, 0], 1 / no_eff[300:], rtol=1e-3)


def test_a_still_bob_who_knows_his_channel_gains_and_loses_nothing_on_a_grid():
    grid, rng = make_grid(), np.random.default_rng(0)
    link = link_on(grid, num_bob_ant=2, num_eves=2)
    rows = oracles.complex_normal(rng, 50, 12, 2, 4), oracles.complex_normal(rng, 50, 2, 12, 1, 4)
    outcomes = []
    for options in (
        {},
        {"resource_grid": grid, "estimator": "perfect"},
        {"resource_grid": grid, "estimator": "ls"},
    ):
        channel = layers.WiretapChannel(link, source=lambda n: [h[:n] for h in rows], **options)
        with pytest.warns(UserWarning, match="designed for independent Rayleigh"):
            outcomes.append(layers.SecureLink(link, channel=channel)(50))
    plain, perfect, estimating = outcomes
    for ours, theirs in zip(perfect[1:], plain[1:], strict=True):
        np.testing.assert_allclose(array(ours), array(theirs), rtol=1e-3, atol=1e-5)
    # Each pilot's noise comes on top of the data's.
    np.testing.assert_allclose(array(estimating.sinr_bob), array(plain.sinr_bob) / 2, rtol=0.02)


def own_beams(h):
    h = np.asarray(h)
    signal = np.conj(np.swapaxes(h, -1, -2))
    return signal, np.eye(4) - signal @ h / (np.abs(h) ** 2).sum(axis=-1, keepdims=True)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("changes", "options"),
    [
        slow_on_torch({"num_eves": 2, "leakage_model": "proven"}, {"beamformer": own_beams}),
        slow_on_torch({"num_bob_ant": 2, "num_streams": 2}, {"beamformer": "steered"}),
        slow({"num_bob_ant": 2, "snr_eve_db": np.inf}, {"scheme": "nonadaptive"}),
    ],
)
def test_a_design_for_the_ideal_code_keeps_its_limits_on_fresh_blocks(changes, options):
    grid = make_grid(6, streams=changes.get("num_streams", 1))
    link = link_on(grid, max_error=0.1, **changes)
    channel = moving_channel(link, grid)
    design = layers.calibrate(link, channel, num_blocks=1500, progress=False, **options)
    assert not design.error_is_counted
    for words in ("error is predicted", "with the smoothed estimator", "as it was 1 ms before"):
        assert words in str(design)
    out = layers.SecureLink(link, channel=channel, design=design)(1000)
    sent = array(out.allocation.transmit)
    assert_at_most(array(out.leakage)[sent], 0.1)
    assert_at_most(1 - array(out.success)[sent], 0.1)
    assert out.throughput.mean == pytest.approx(design.throughput, rel=0.06)
    assert design.throughput > 0.2
    layers.OFDMANPrecoder(grid, design=design)  # which has nothing to warn of

    if link.leakage_model == "proven":  # from each element's own SINR
        _, h_eve, old = map(array, channel.draw(200))
        on, _, phi, _, rate = design.allocate(old)
        eve = layers.MMSEEavesdropper(design=design)
        known = np.broadcast_to(old[:, None, None], (200, 2, 6, 12, 1, 4))
        sinr = array(eve.sinr(h_eve, known, phi, link.no_eve))[:, :, np.arange(6) != 1]
        bounds = fs.secrecy_bound(sinr.reshape(200, 2, 60), 60, rate[:, None], axis=-1)
        assert_at_most(bounds.max(axis=1)[on], design.secrecy_bound)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_design_for_a_bob_who_knows_his_channel_says_so_and_is_warned_of():
    grid = make_grid()
    design = fs.optimize(link_on(grid))
    assert "Bob is taken to know his channel exactly" in str(design)
    with pytest.warns(UserWarning, match="takes Bob to know his channel exactly"):
        layers.OFDMANPrecoder(grid, design=design)
    layers.OFDMANPrecoder(make_grid(2, pilot_pattern=None), design=design)


def test_gradients_pass_through_the_estimator():
    config.precision = "double"
    grid = make_grid()
    channel = moving_channel(link_on(grid), grid)
    bob, eves, old, *_ = channel._sampler(3)

    def sinrs(h):
        phi = xp.Context("double").real(np.full(3, 0.5))
        beams = Matched()(old, xp)
        return hear(
            channel.link, Blocks(h, eves, old), beams, phi, xp, grid=channel._sampler.grid
        ).bob

    step = xp.Context("double").complex_normal(bob.shape) * 1e-7
    change = array(sinrs(bob + step) - sinrs(bob - step)).sum() / 2
    assert np.vdot(gradients(sinrs, bob)[0], array(step)).real == pytest.approx(change, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, CODES], ids=["ideal", "coded"])
def test_a_link_on_a_grid_is_saved_copied_and_compiled(options, tmp_path):
    grid = make_grid(**GUARDS)
    link = link_on(grid)
    rows = map(array, moving_channel(link, grid).draw(600))
    channel = layers.WiretapChannel.from_samples(link, *rows, resource_grid=grid, estimator="ls")
    design = layers.calibrate(link, channel, progress=False, **options)
    design.save(tmp_path / "design.json")
    assert str(fs.load_design(tmp_path / "design.json")) == str(design)
    model = (layers.CodedLink if options else layers.SecureLink)(
        link, channel=channel, design=design
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="keras")
        keras.saving.save_model(model, tmp_path / "link.keras")
    outcomes = []
    for each in (model, keras.saving.load_model(tmp_path / "link.keras"), copy.deepcopy(model)):
        for call in (each, xp.compiled(each, jit=not options))[: 1 + (each is model)]:
            config.seed = 5
            outcomes.append(call(batch_size=200) if call is each else call(200))
    for out in outcomes[2:]:
        np.testing.assert_array_equal(array(out.sinr_bob), array(outcomes[0].sinr_bob))
    assert outcomes[1].throughput.mean == pytest.approx(design.throughput, rel=0.15)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("streams", [2, 3, 4])
def test_the_default_estimator_tells_apart_the_streams_that_share_5gs_pilots(streams):
    pusch = nr.PUSCHConfig(num_antenna_ports=4, num_layers=streams, precoding="codebook")
    pusch.carrier.n_size_grid, pusch.dmrs.dmrs_port_set = 1, list(range(streams))
    pattern, context = nr.PUSCHPilotPattern(pusch), xp.Context("single")
    grid = make_grid(14, streams=streams, pilot_pattern=pattern)
    link = link_on(grid, num_bob_ant=streams)
    h = oracles.complex_normal(np.random.default_rng(0), streams, streams)
    no_data = context.complex(np.zeros((1, 1, streams, link.blocklength)))
    y = np.einsum("rs,bxstf->bxrtf", h, array(ofdm.ResourceGridMapper(grid)(no_data)))
    estimator = layers.WiretapChannel(link, resource_grid=grid).estimator
    h_hat = array(estimator(context.complex(y), context.real(0.1))[0])[0, 0, :, 0]
    np.testing.assert_allclose(h_hat - h[..., None, None], 0, atol=1e-5)
    with pytest.warns(UserWarning, match=r"estimator \(ls\) misses.*share pilot elements"):
        layers.WiretapChannel(link, resource_grid=grid, estimator="ls")


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_estimator_for_other_pilots_gets_a_warning_and_one_that_shrinks_does_not():
    grid = make_grid()
    mask, pilots = array(grid.pilot_pattern.mask), array(grid.pilot_pattern.pilots)
    twin = make_grid(pilot_pattern=ofdm.PilotPattern(mask, pilots[..., ::-1].copy()))
    right, wrong = (ofdm.LSChannelEstimator(each, "lin") for each in (grid, twin))
    with pytest.warns(UserWarning, match="another grid's pilots"):
        layers.WiretapChannel(link_on(grid), resource_grid=grid, estimator=wrong)
    layers.WiretapChannel(
        link_on(grid), resource_grid=grid, estimator=lambda y, no: right(0.3 * y, no)
    )
