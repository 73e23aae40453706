"""Speed as ratios to baselines timed in the same run. Name rows to run only those."""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import bisect
from sionna.phy.channel.tr38901 import CDL, TDL, PanelArray
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.ofdm import ResourceGrid
from stock import PHI, DownlinkStock, GridStock, InformedStock, SteeredStock, Stock, StreamsStock

import finsec_sionna as fs
from finsec_sionna import layers, paper
from finsec_sionna.backend.active import xp
from finsec_sionna.design.rayleigh import clear_caches
from finsec_sionna.downlink.selection import Selection

LINK = fs.WiretapLink(
    num_tx_ant=4, num_eve_ant=2, snr_bob_db=10, snr_eve_db=0, blocklength=256, max_leakage=0.01
)
ONE_EVE = replace(LINK, num_eve_ant=1)
CONTEXT, BLOCKS = xp.Context("single"), 200_000
ON_TORCH = xp.NAME == "torch"
# M, M_e, the blocks in a batch, and the target on TensorFlow.
ARRAYS = [(4, 2, BLOCKS, 3.5), (8, 4, 50_000, 1.3), (12, 6, 30_000, 1), (16, 8, 20_000, 1)]
ARRAYS += [(64, 16, 4000, 1), (64, 32, 2000, None)]


def seconds(f):
    start = time.perf_counter()
    f()
    return time.perf_counter() - start


def fastest(f, *args, compile_torch=True, tries=3):
    """`f` in its fastest mode, warmed up: eager, graph or XLA; or eager or `torch.compile`."""

    def call():
        return f(*args)

    if ON_TORCH:
        calls = [call, xp.optimized(call)] if compile_torch else [call]
    else:
        # As arguments, tensors cannot be folded into the graph.
        calls = [call, *(partial(xp.compiled(f, jit), *args) for jit in (False, True))]
    return min(calls, key=lambda call: min(seconds(call) for _ in range(tries)))


def race(*calls, rounds=15):
    """Median times. The calls take turns, so that a busy machine slows them alike."""
    return np.median([[seconds(call) for call in calls] for _ in range(rounds)], axis=0)


def report(work, ratio, target, detail, at_most=False):
    verdict = ""
    if target:
        is_met = ratio <= target if at_most else ratio >= target
        verdict = f"target {'at most ' * at_most}{target:g}x {'met' if is_met else 'MISSED'}"
    print(f"{work:<48}{round(ratio, 2):>9,g}x  {verdict}  ({detail})", flush=True)


def scenario_file(folder, link, simulation):
    fields = "".join(f"{name} = {value!r}\n" for name, value in vars(link).items())
    path = Path(folder, "scenario.toml")
    path.write_text(f"[link]\n{fields}[simulation]\n{simulation}\n")
    return path


def algorithm_1():
    """A call that solves 100 blocks."""
    link = replace(ONE_EVE, leakage_model="asymptotic")
    gains = np.random.default_rng(1).gamma(4, size=100)
    return lambda: [paper.alternating_optimization(link, gain) for gain in gains]


def link():
    """Returns the ratio to stock for each array."""
    ratios = {}
    for m, me, size, target in ARRAYS:
        array = replace(LINK, num_tx_ant=m, num_eve_ant=me)
        stock, model = Stock(array), layers.SecureLink(array)
        model(1)  # the design's tables are no part of compiling
        graph = None if ON_TORCH else xp.compiled(partial(model, size))
        compiling = f", compiles in {seconds(graph) - seconds(graph):.1f} s" if graph else ""
        calls = (fastest(partial(f, size)) for f in (model, stock.blocks, stock.draw))
        ours, baseline, draw = race(*calls)
        ratios[f"{m} × {me}"], detail = baseline / ours, f"{size / ours:,.0f} blocks/s{compiling}"
        report(f"SecureLink {m} x {me} / stock", baseline / ours, 1 if ON_TORCH else target, detail)
        goal = (m == 4) * (0.6 if ON_TORCH else 0.7)
        report("  / drawing the channels", draw / ours, goal, f"{size / draw:,.0f} draws/s")
    return ratios


def steered():
    for m, me, size in ((4, 2, BLOCKS), (16, 4, 30_000)):
        array = replace(LINK, num_tx_ant=m, num_eve_ant=me)
        stock = SteeredStock(array, correlation=0.9, avoidance=3)
        channel = layers.WiretapChannel(array, stock.bob, stock.eve)
        calibrate = partial(layers.calibrate, array, channel, num_blocks=40_000, progress=False)
        calls = (partial(calibrate, beamformer=name) for name in ("steered", "matched"))
        ours, matched = race(*calls, rounds=3)
        report(f"calibrate {m} x {me}, steered / matched", ours / matched, 3, f"{ours:.1f} s", True)
        model = layers.SecureLink(array, channel=channel, design=calibrate(beamformer="steered"))
        calls = model, stock.blocks, channel
        ours, baseline, draw = race(*(fastest(partial(f, size)) for f in calls), rounds=31)
        detail = f"{size / ours:,.0f} blocks/s, {draw / ours:.0%} of the time for the channels"
        report(f"Steered SecureLink {m} x {me} / stock", baseline / ours, 1.3, detail)


def informed():
    """An estimate of Eve with an error of 0.1, against stock on such beams."""
    for m, me, size in ((4, 2, BLOCKS), (16, 4, 30_000)):
        array = replace(LINK, num_tx_ant=m, num_eve_ant=me, snr_eve_db=10)
        channel = layers.WiretapChannel(array, eve_csi_error=0.1)
        design = layers.calibrate(array, channel, num_blocks=40_000, progress=False)
        model = layers.SecureLink(array, channel=channel, design=design)
        stock = InformedStock(array, error=0.1, avoidance=30)
        calls = model, stock.blocks, partial(stock.blocks, predicts=True)
        ours, baseline, predicting = race(*(fastest(partial(f, size)) for f in calls))
        work, detail = f"Informed SecureLink {m} x {me} / stock", f"{size / ours:,.0f} blocks/s"
        report(work, baseline / ours, 1, detail)
        report("  / stock that predicts Eve's SINR", predicting / ours, None, "at one split")


def robust():
    """Beams and rates from an estimate of Eve, against a semidefinite program for each block."""
    from robust import BernsteinDesign

    for m, error in itertools.product((4, 8), (0.01, 0.1, 0.3)):
        link = replace(ONE_EVE, num_tx_ant=m, snr_eve_db=10, blocklength=10**6)
        channel = layers.WiretapChannel(link, eve_csi_error=error)
        design = layers.calibrate(link, channel, progress=False)
        optimize, beamformer = layers.SecrecyOptimizer(link, design=design), design.beamformer

        def choose(h, g, optimize=optimize, beamformer=beamformer):
            return optimize(h, h_eve_estimate=g).secrecy_rate, beamformer(h, g)

        estimates, program = channel.draw(20_000)[2:], BernsteinDesign(link, error)
        ours = race(fastest(choose, *estimates, compile_torch=False))[0] / 20_000
        some = list(zip(*(xp.to_numpy(x)[:12, 0].astype(complex) for x in estimates), strict=True))
        program.secrecy_rate(*some[0])  # which compiles it
        start = time.perf_counter()
        theirs = np.mean([program.secrecy_rate(*block) for block in some])
        each = (time.perf_counter() - start) / len(some)
        mine = xp.to_numpy(choose(*estimates)[0])[: len(some)].mean()
        detail = f"{each:.2f} s a block; {mine:.2f} against {theirs:.2f} bit"
        report(f"M = {m}, error {error} / program", round(each / ours, -3), 10_000, detail)


def downlink():
    """Users at 15 dB. Calibration serves them all here, so a choice of users is added to it."""
    for m, users, size in ((8, 3, 50_000), (16, 8, 15_000)):
        link = replace(ONE_EVE, num_tx_ant=m, snr_bob_db=15)
        channel, designs = layers.DownlinkChannel(link, users), []
        calibrate = partial(layers.calibrate, link, progress=False)
        several = seconds(lambda c=calibrate, x=channel, d=designs: d.append(c(x)))
        one = seconds(partial(calibrate, layers.WiretapChannel(link)))
        work = f"calibrate {m} x {users} users / one user"
        report(work, several / one, 3 * users, f"{several:.1f} s", True)
        station = designs[0]._station
        selection = Selection(link, "curious", link.no_bob, (0.5,) * users)
        choosing = replace(station, precoder=replace(station.precoder, selection=selection))
        designs.append(replace(designs[0], _station=choosing))
        models = [layers.Downlink(link, channel, design) for design in designs]
        stock = DownlinkStock(link, users, designs[0].power_fraction)
        ours, chosen, baseline = race(*(fastest(partial(f, size)) for f in (*models, stock.blocks)))
        report(
            f"Downlink {m} x {users} / stock", baseline / ours, 1, f"{size / ours:,.0f} blocks/s"
        )
        report(
            "  time with a choice of users / stock",
            chosen / baseline,
            3,
            f"{size / chosen:,.0f} blocks/s",
            True,
        )


def streams():
    for m, nb, me, size, target in ((4, 2, 2, 100_000, 2), (16, 4, 4, 20_000, 1)):
        array = replace(LINK, num_tx_ant=m, num_bob_ant=nb, num_eve_ant=me, num_streams=2)
        channel = layers.WiretapChannel(array)
        design = layers.calibrate(array, channel, num_blocks=20_000, progress=False)
        model = layers.SecureLink(array, channel=channel, design=design)
        ours, baseline = race(
            *(fastest(partial(f, size)) for f in (model, StreamsStock(array).blocks))
        )
        work, detail = f"Two streams {m} x {nb} x {me} / stock", f"{size / ours:,.0f} blocks/s"
        report(work, baseline / ours, target, detail)


def proof():
    link = replace(ONE_EVE, blocklength=288)
    model = TDL("A", 300e-9, 3.5e9, num_tx_ant=link.num_tx_ant)
    channel = layers.WiretapChannel(link, model, model, frequencies=240e3 * np.arange(-12, 12))
    links = replace(link, leakage_model="proven"), link
    calls = [partial(layers.calibrate, each, channel, progress=False) for each in links]
    cost = 1 - calls[0]().throughput / calls[1]().throughput
    proven, exact = race(*calls, rounds=3)
    detail = f"{proven:.1f} s, {cost:.1%} less throughput"
    report("calibrate on TDL-A, proven / exact", proven / exact, 5, detail, True)


def cdl():
    """Bob's and Eve's channels come from one model, and then each from a model of its own."""
    link, count = replace(ONE_EVE, blocklength=288), 30_000
    user, station = (
        PanelArray(1, size, "single", "V", pattern, 3.5e9)
        for size, pattern in ((1, "omni"), (link.num_tx_ant, "38.901"))
    )
    bob, eve = (CDL("C", 300e-9, 3.5e9, user, station, "downlink") for _ in range(2))

    def draw_a_fifth():
        for _ in range(2 * count // 5000):
            bob(1000, 1, 1.0)

    def calibrate(*models):
        channel = layers.WiretapChannel(link, *models, frequencies=240e3 * np.arange(-12, 12))
        return partial(layers.calibrate, link, channel, num_blocks=count, progress=False)

    *ours, fifth = race(calibrate(bob, bob), calibrate(bob, eve), draw_a_fifth, rounds=3)
    eager = 5 * fifth
    for models, taken in zip(("one model", "two models"), ours, strict=True):
        work = f"calibrate on CDL, {models} / eager draws"
        detail = f"{taken:.0f} s against {eager:.0f} s"
        report(work, taken / eager, None if ON_TORCH else 0.5, detail, True)


def calibration():
    channel = layers.WiretapChannel(ONE_EVE, csi_error=0.05)
    calibrate = partial(layers.calibrate, ONE_EVE, channel, progress=False)
    short, long = race(*(partial(calibrate, num_blocks=n) for n in (10**5, 10**6)), rounds=1)
    report("calibrate, 1e6 draws / 1e5", long / short, 10, f"{short:.1f} s, {long:.1f} s", True)
    channel = layers.WiretapChannel(ONE_EVE)
    design = layers.calibrate(ONE_EVE, channel, progress=False)
    models = layers.SecureLink(ONE_EVE, channel=channel, design=design), layers.SecureLink(ONE_EVE)
    ours, exact = race(*(fastest(partial(model, BLOCKS)) for model in models))
    report("SecureLink, calibrated / exact", exact / ours, 0.4, f"{BLOCKS / ours:,.0f} blocks/s")


def zone():
    """The hall of the tests, with the default effort."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from halls import Hall, hall_channel

    calibrate = partial(layers.calibrate, beamformer="steered", progress=False)
    flat = partial(calibrate, ONE_EVE, layers.WiretapChannel(ONE_EVE), num_blocks=100_000)
    for m, subcarriers in ((4, 8), (16, 1)):
        link = replace(ONE_EVE, num_tx_ant=m, snr_eve_db=10)
        guarded = partial(calibrate, link, hall_channel(link, Hall(m, subcarriers)))
        ours, baseline = race(guarded, flat, rounds=3)
        work = f"calibrate on a zone, M = {m}, F = {subcarriers} / flat"
        report(work, ours / baseline, 10, f"{ours:.1f} s against {baseline:.1f} s", True)


def coded_start():
    """Whole commands, from the start of Python. An empty cache has no compiled decoder either."""
    with tempfile.TemporaryDirectory() as folder:

        def run(code):
            scenario = scenario_file(folder, ONE_EVE, f"num_blocks = 2000\n{code}")
            out = tempfile.mkdtemp(dir=folder)
            command = [sys.executable, "-m", "finsec_sionna", "run", scenario, "--out", out]
            caches = {"FINSEC_CACHE_DIR": f"{folder}/cache", "NUMBA_CACHE_DIR": f"{folder}/numba"}
            options = {"check": True, "capture_output": True, "env": os.environ | caches}
            return seconds(partial(subprocess.run, command, **options))

        layered = "code = 'ldpc'\ndecoder = 'layered'"
        before, empty, full, after = map(run, ("", layered, layered, ""))
    ideal = (before + after) / 2
    for cache, time_taken, target in (("empty", empty, 3), ("full", full, 1.7)):
        work, detail = (
            f"2,000 LDPC blocks, {cache} cache / ideal code",
            f"{time_taken:.0f} s against {ideal:.1f} s",
        )
        report(work, time_taken / ideal, target, detail, True)


def plot(ratios, path):
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.bar(list(ratios), list(ratios.values()), color="#0072B2"), fmt="%.2f×")
    axes.axhline(1, color="black", ls="--", lw=1, label="Sionna's own parts")
    axes.set(xlabel="Alice's antennas × Eve's", ylabel="Speed of SecureLink over stock")
    axes.set_title(f"{'PyTorch' if ON_TORCH else 'TensorFlow'}, {os.cpu_count()} CPU cores")
    axes.margins(y=0.1)
    axes.legend()
    figure.savefig(path, dpi=110)


def symbols():
    channel, precode = layers.WiretapChannel(LINK), layers.ANPrecoder()
    bob, eve = layers.LegitimateReceiver(), layers.MMSEEavesdropper()

    def send(x):
        h_bob, h_eve = channel(x.shape[0])
        y_bob, y_eve = channel.propagate(precode(x, h_bob, PHI), h_bob, h_eve)
        return bob(y_bob, h_bob, h_bob, PHI, LINK.no_bob), eve(
            y_eve, h_eve, h_bob, PHI, LINK.no_eve
        )

    x = CONTEXT.complex_normal([1000, LINK.blocklength])
    ours, baseline = race(fastest(send, x), fastest(Stock(LINK).symbols, x), rounds=31)
    report("Symbols / stock", baseline / ours, ON_TORCH * 2, f"{256_000 / ours:,.0f} symbols/s")


def optimizer():
    h_bob, _ = layers.WiretapChannel(ONE_EVE)(BLOCKS)
    ours, baseline = race(fastest(layers.SecrecyOptimizer(ONE_EVE), h_bob), algorithm_1())
    ratio = round(baseline / 100 / (ours / BLOCKS), -2)
    report("SecrecyOptimizer / Algorithm 1", ratio, 10_000, f"{BLOCKS / ours:,.0f} blocks/s")


def audit():
    """The baseline is one complex matrix product and a log-sum-exp, over what fits in the cache."""
    logsumexp = xp.torch.logsumexp if ON_TORCH else xp.tf.reduce_logsumexp
    for secret_bits, random_bits, count in ((4, 3, 200_000), (4, 12, 2000), (10, 10, 1000)):
        secrets, n, rng = 2**secret_bits, 16, np.random.default_rng(0)
        table = (
            rng.normal(size=(secrets << random_bits, n, 2)).astype(np.float32) @ [1, 1j] / 2**0.5
        )
        words, rows = CONTEXT.complex(table), max(2**22 // len(table), 8)
        energies = xp.sum(xp.real(words * xp.conj(words)), 1)

        def plain(words, energies, rows=rows, secrets=secrets):
            y = xp.take(words, CONTEXT.integers(words.shape[0], [rows]))
            y = y + CONTEXT.complex_normal(y.shape)
            logs = 2 * xp.real(xp.matmul_adjoint(y, words)) - energies
            logs = logsumexp(xp.reshape(logs, (rows, secrets, -1)), 2)
            logs = logs - logsumexp(logs, 1)[:, None]
            p = xp.exp(logs)
            return xp.sum(p * logs, 1), xp.sum(xp.maximum(p - 1 / secrets, 0.0), 1), xp.amax(p, 1)

        def encoder(secret, random, table=table):
            bits = np.hstack([secret, random])
            return table[(bits @ 2.0 ** np.arange(bits.shape[1])).astype(int)]

        ours = partial(layers.audit, encoder, secret_bits, random_bits, 1.0, count, progress=False)
        mine, baseline = race(ours, fastest(plain, words, energies, compile_torch=False), rounds=5)
        work = f"audit of 2^{secret_bits + random_bits} words / product and log-sum-exp"
        report(work, baseline / rows * count / mine, 1, f"{count / mine:,.0f} receptions/s")


def design():
    for scheme in ("adaptive", "nonadaptive"):
        ours, baseline = race(
            lambda s=scheme: (clear_caches(), fs.optimize(ONE_EVE, s)), algorithm_1()
        )
        detail = f"{ours * 1e3:.0f} ms against {baseline * 1e3:.0f} ms"
        report(f"optimize, {scheme} / 100 x Algorithm 1", round(baseline / ours, 2), 1, detail)


def decoder():
    """At the SNR where 3% of the words fail. Sionna's gets batches that suit the cache."""
    rng = np.random.default_rng(1)
    for k, n in ((100, 200), (512, 1024), (1000, 4000), (4000, 8000), (7000, 8000)):
        encoder, size = LDPC5GEncoder(k, n), 16 * (100_000 // n)
        ours, theirs = (
            layers.LayeredLDPCDecoder(encoder),
            LDPC5GDecoder(encoder, cn_update="boxplus"),
        )
        bits, noise = rng.integers(0, 2, (size, k)), rng.normal(size=(size, n))
        sent = 2 * xp.to_numpy(encoder(CONTEXT.real(bits))) - 1

        def llr_at(snr, sent=sent, noise=noise):
            return CONTEXT.real(2 * snr * (sent + noise / snr**0.5))

        def excess(snr, ours=ours, bits=bits):
            return (xp.to_numpy(ours(llr_at(snr))) != bits).any(axis=1).mean() - 0.03

        llr, part = llr_at(bisect(excess, 0.2, 8, xtol=0.002)), size // 16
        stock = fastest(theirs, llr[:part], compile_torch=False, tries=2)
        mine, baseline = race(partial(ours, llr), stock, rounds=5)
        work, detail = f"Layered decoder ({n}, {k}) / Sionna's", f"{size / mine:,.0f} words/s"
        report(work, 16 * baseline / mine, 30 if ON_TORCH else 5, detail)


def coded():
    sizes = 8000, 1000 if ON_TORCH else 8000  # Sionna 2 decodes several times slower
    models = (layers.CodedLink(ONE_EVE, progress=False, decoder=x) for x in ("layered", "sionna"))
    calls = [partial(model, size) for model, size in zip(models, sizes, strict=True)]
    race(*calls, rounds=1)
    ours, baseline = sizes / race(*calls, rounds=3)
    detail = f"{ours:,.0f} against {baseline:,.0f} blocks/s"
    report("CodedLink, layered / Sionna's decoder", ours / baseline, 15 if ON_TORCH else 3, detail)


def grid():
    """Bob at 10 km/h. The comparison is for the non-adaptive scheme, since stock has one code."""
    link, size = replace(ONE_EVE, snr_bob_db=15, blocklength=288, max_error=0.05), 512
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2]}
    resource_grid = ResourceGrid(7, 48, 30e3, cyclic_prefix_length=4, **pilots)
    tdl = TDL("A", 300e-9, 3.5e9, min_speed=10 / 3.6, num_tx_ant=link.num_tx_ant)
    channel = layers.WiretapChannel(link, tdl, tdl, resource_grid=resource_grid, csi_delay=1e-3)
    options = {"codes": "ldpc", "decoder": "layered", "num_blocks": 6000, "progress": False}
    calibrate = partial(layers.calibrate, link, channel, **options)
    fixed = calibrate("nonadaptive")
    model = layers.CodedLink(link, channel=channel, design=fixed, decode_eve=False)
    _, _, phi, *rates = (xp.to_numpy(x).max() for x in model(size).allocation)
    code = next(code for code in fixed.codes if code.num_info_bits == round(sum(rates) * 288))
    parts = channel.estimator, code, float(phi), layers.LayeredLDPCDecoder
    stock = GridStock(link, tdl, resource_grid, 1e-3, *parts)

    def in_python_or_a_graph(f):  # the layered decoder rules XLA out
        calls = [partial(f, size), xp.compiled(partial(f, size), foreign=True)]
        return min(calls, key=lambda call: min(seconds(call) for _ in range(3)))

    ours, baseline = race(*map(in_python_or_a_graph, (model, stock.blocks)), rounds=7)
    report("CodedLink on a grid / stock", baseline / ours, 1, f"{size / ours:,.0f} blocks/s")
    adaptive = layers.CodedLink(link, channel=channel, design=calibrate(), decode_eve=False)
    calls = map(in_python_or_a_graph, (channel.draw, adaptive))
    whole, draw, run = race(calibrate, *calls, rounds=3)
    # Half of the draws are only drawn, and the other half drawn and decoded.
    least = (draw + run) * 3000 / size
    report("calibrate there / drawing and decoding", whole / least, 5, f"{whole:.1f} s", True)


def precoder():
    x, sizes = CONTEXT.complex_normal([100, 256]), (4, 16, 64, 256)
    precode = layers.ANPrecoder()
    channels = [CONTEXT.complex_normal([100, 1, m]) for m in sizes]
    times = race(*(fastest(lambda x, h: precode(x, h, PHI), x, h) for h in channels), rounds=7)
    each = ", ".join(
        f"{t / m / 25_600 * 1e9:.0f} ns at M = {m}" for t, m in zip(times, sizes, strict=True)
    )
    print(f"Precoder, time per symbol and antenna: {each}")


def campaign():
    def run(num_blocks):
        with tempfile.TemporaryDirectory() as folder:
            scenario = scenario_file(folder, LINK, f"num_blocks = {num_blocks}")
            # The child reports its own peak: a parent would see at least its own size at the fork.
            code = (
                "import time; from finsec_sionna import layers\n"
                "from finsec_sionna.cli import main\n"
                "start = time.perf_counter()\n"
                "try: main()\n"
                "except SystemExit as stop: assert not stop.code\n"
                "peak = open('/proc/self/status').read().split('VmHWM:')[1].split()[0]\n"
                "print(time.perf_counter() - start, peak)"
            )
            command = [sys.executable, "-c", code, "run", scenario, "--out", Path(folder, "out")]
            output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        return map(float, output.split()[-2:])

    # The first blocks carry the fixed costs: the design, compiling and the plot.
    first = (xp.BATCHES_WORTH_COMPILING + 2) * 1e5
    run(first)  # which fills PyTorch's cache of kernels
    (fixed, _), (short, small), (long, large) = (run(first + more) for more in (0, 2e7, 2e8))
    short, long = short - fixed, long - fixed
    print(
        f"finsec run, 2e7 to 2e8 more blocks: {long / short:.1f}x the time "
        f"({short:.1f} to {long:.1f} s), "
        f"{large / small:.2f}x the memory ({small / 1024:.0f} to {large / 1024:.0f} MB)"
    )


if __name__ == "__main__":
    every = link, steered, informed, robust, downlink, streams, symbols, optimizer, design
    every += audit, calibration, cdl, proof, zone, decoder, coded, grid, coded_start
    every += precoder, campaign
    rows = {row.__name__: row for row in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(rows)}")
    parser.add_argument("--plot", type=Path, help="a file for the plot of the row `link`")
    warnings.filterwarnings("ignore", module="torch")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(rows):
        parser.error(f"unknown rows {sorted(unknown)}; choose from {list(rows)}")
    print(f"Back end {xp.NAME}, {os.cpu_count()} cores, single precision")
    for name in options.rows or rows:
        ratios = rows[name]()
        if ratios and options.plot:
            plot(ratios, options.plot)
