"""Speed as ratios to baselines timed in the same run. Name rows to run only those."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

import numpy as np
from stock import PHI, Stock

import finsec_sionna as fs
from finsec_sionna import layers, paper
from finsec_sionna.backend.active import xp
from finsec_sionna.coding.modem import builtin_modem
from finsec_sionna.design.rayleigh import clear_caches

LINK = fs.WiretapLink(
    num_tx_ant=4, num_eve_ant=2, snr_bob_db=10, snr_eve_db=0, blocklength=256, max_leakage=0.01
)
ONE_EVE = replace(LINK, num_eve_ant=1)
CONTEXT, BLOCKS = xp.Context("single"), 200_000


def seconds(f):
    start = time.perf_counter()
    f()
    return time.perf_counter() - start


def fastest(f, *args, xla=True, tries=3):
    """`f` in its fastest mode, warmed up. XLA has no complex SVD, so the baseline cannot use it."""
    modes = [f]
    if xp.NAME == "tensorflow":
        modes += [xp.compiled(f), *([xp.compiled(f, jit=True)] if xla else [])]
    calls = [partial(mode, *args) for mode in modes]
    if len(calls) == 1:
        calls[0]()
        return calls[0]
    return min(calls, key=lambda call: min(seconds(call) for _ in range(tries)))


def race(*calls, rounds=15):
    """Median times. The calls take turns, so that a busy machine slows them alike."""
    return np.median([[seconds(call) for call in calls] for _ in range(rounds)], axis=0)


def report(work, ratio, target, detail):
    verdict = "met" if ratio >= target else "MISSED"
    print(f"{work:<46}{ratio:>9.5g}x  target {target:g}x {verdict}  ({detail})", flush=True)


def algorithm_1():
    """A call that solves 100 blocks."""
    link = replace(ONE_EVE, leakage_model="asymptotic")
    gains = np.random.default_rng(1).gamma(4, size=100)
    return lambda: [paper.alternating_optimization(link, gain) for gain in gains]


def link():
    stock, model = Stock(LINK), layers.SecureLink(LINK)
    calls = fastest(lambda: model(BLOCKS)), fastest(lambda: stock.draw(BLOCKS))
    ours, draw, baseline = race(*calls, fastest(lambda: stock.blocks(BLOCKS), xla=False), rounds=25)
    detail = f"{BLOCKS / ours:,.0f} blocks/s"
    report("SecureLink / stock", round(baseline / ours, 2), 3, detail)
    report("SecureLink / drawing the channels", round(draw / ours, 2), 0.7, detail)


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
    ours, baseline = race(fastest(send, x), fastest(Stock(LINK).symbols, x, xla=False))
    report("Symbols / stock", round(baseline / ours, 2), 3, f"{256_000 / ours:,.0f} symbols/s")


def optimizer():
    h_bob, _ = layers.WiretapChannel(ONE_EVE)(BLOCKS)
    ours, baseline = race(fastest(layers.SecrecyOptimizer(ONE_EVE), h_bob), algorithm_1())
    ratio = round(baseline / 100 / (ours / BLOCKS), -2)
    report("SecrecyOptimizer / Algorithm 1", ratio, 10_000, f"{BLOCKS / ours:,.0f} blocks/s")


def design():
    for scheme in ("adaptive", "nonadaptive"):
        ours, baseline = race(
            lambda s=scheme: (clear_caches(), fs.optimize(ONE_EVE, s)), algorithm_1()
        )
        detail = f"{ours * 1e3:.0f} ms against {baseline * 1e3:.0f} ms"
        report(f"optimize, {scheme} / 100 x Algorithm 1", round(baseline / ours, 2), 1, detail)


def coded():
    model = layers.CodedLink(ONE_EVE, progress=False)
    size = 8000 if xp.NAME == "tensorflow" else 2000  # Sionna 2 decodes several times slower
    with CONTEXT.seeded(1):
        out = model(size)
    n, allocation = ONE_EVE.blocklength, out.allocation
    k = np.rint(n * xp.to_numpy(allocation.secrecy_rate + allocation.redundancy_rate))
    steps = []
    for code in model.design.codes:
        bits, m = code.num_info_bits, code.num_bits_per_symbol
        count = np.sum((k == bits) & (xp.to_numpy(out.num_bits_per_symbol) == m))
        if count:
            modem = builtin_modem("ldpc", bits, m, n, CONTEXT)

            def bare(u, modem=modem):  # one encoding, then Bob's and Eve's decoding
                llr = 4 * modem.encoder(u) - 2
                return modem.decoder(xp.concat([llr, llr / 8], 0))

            # Batches of 32 blocks suit the processor's cache best.
            steps += [fastest(bare, CONTEXT.bits([32, bits]))] * round(count / 32)
    ours, baseline = race(
        fastest(lambda: model(size), xla=False, tries=2),
        lambda: [step() for step in steps],
        rounds=5,
    )
    report("CodedLink / bare LDPC", round(baseline / ours, 2), 0.8, f"{size / ours:,.0f} blocks/s")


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
            fields = "".join(f"{name} = {value!r}\n" for name, value in vars(LINK).items())
            scenario = Path(folder, "s.toml")
            scenario.write_text(f"[link]\n{fields}[simulation]\nnum_blocks = {num_blocks}\n")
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

    # The first million blocks carry the fixed costs: the design, compiling and the plot.
    (fixed, _), (short, small), (long, large) = run(1e6), run(2.1e7), run(2.01e8)
    short, long = short - fixed, long - fixed
    print(
        f"finsec run, 2e7 to 2e8 more blocks: {long / short:.1f}x the time "
        f"({short:.1f} to {long:.1f} s), "
        f"{large / small:.2f}x the memory ({small / 1024:.0f} to {large / 1024:.0f} MB)"
    )


if __name__ == "__main__":
    rows = {f.__name__: f for f in (link, symbols, optimizer, design, coded, precoder, campaign)}
    if unknown := set(sys.argv[1:]) - set(rows):
        sys.exit(f"unknown rows {sorted(unknown)}; choose from {list(rows)}")
    print(f"Back end {xp.NAME}, {os.cpu_count()} cores, single precision")
    for name in sys.argv[1:] or rows:
        rows[name]()
