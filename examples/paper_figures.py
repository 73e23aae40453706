"""Figures 2 to 8 of Zheng, Wang, Ng and Yuan, and the true leakage of their design.

Lines are formulas, and open markers are simulated on Sionna. The captions fix some parameters; the
values that tell the curves apart are our choice.
"""

from dataclasses import replace
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
from common import COLOURS, array, output_folder, save
from matplotlib.lines import Line2D
from sionna.phy import config

import finsec_sionna as fs
from finsec_sionna import layers, paper

BLOCKS = 100_000
SINGLE = fs.WiretapLink(
    num_tx_ant=1, snr_bob_db=0, snr_eve_db=0, blocklength=500, max_leakage=0.2,
    leakage_model="linearized",
)  # fmt: skip
MULTI = replace(SINGLE, num_tx_ant=4, leakage_model="asymptotic")
LENGTHS = {100: "--", 500: "-"}
RATE, PHI = "Secrecy rate $R_s$ (bit/channel use)", r"Power fraction $\phi$"
THROUGHPUT = "Secrecy throughput (bit/channel use)"


def simulate_block(link, gain, phi, rate):
    """Throughput at one gain, from the SINR that Bob measures on real symbols."""
    channel = layers.WiretapChannel(link)
    h_bob, h_eve = map(array, channel(200))
    h_bob = h_bob * np.sqrt(gain) / np.linalg.norm(h_bob, axis=2, keepdims=True)
    x = np.exp(2j * np.pi * config.np_rng.random((200, link.blocklength)))
    y, _ = channel.propagate(layers.ANPrecoder()(x, h_bob, phi), h_bob, h_eve)
    x_hat, _ = layers.LegitimateReceiver()(y, h_bob, h_bob, phi, link.no_bob)
    sinr = 1 / np.mean(np.abs(array(x_hat) - x) ** 2)
    total = rate + fs.redundancy_rate(link, phi)
    return rate * array(layers.DecodingSuccess(link.blocklength)(sinr, total))


def simulate_fixed(link, phi, rate):
    """Throughput of fixed rates over fading blocks."""
    h_bob, _ = layers.WiretapChannel(link)(BLOCKS)
    sinr = array(layers.LegitimateReceiver().sinr(h_bob, h_bob, phi, link.no_bob))
    total = rate + fs.redundancy_rate(link, phi)
    success = array(layers.DecodingSuccess(link.blocklength)(sinr, total))
    return rate * np.mean(success * (fs.capacity(sinr) >= total))


def simulate_design(link, scheme):
    """Throughput and leakage of the optimal design."""
    out = layers.SecureLink(link, scheme)(BLOCKS)
    leakage = array(out.leakage)[array(out.allocation.transmit)]
    return array(out.allocation.secrecy_rate * out.success).mean(), leakage.mean()


def block_throughput(link, gain, phi, rate, redundancy):
    return rate * fs.success_probability(
        phi * gain / link.no_bob, link.blocklength, rate + redundancy
    )


def finish(figure, title, colours, styles, extra=()):
    """One legend below the panels: colours, line styles, then markers."""
    keys = [Line2D([], [], color=c, label=text) for c, text in zip(COLOURS, colours, strict=False)]
    keys += [Line2D([], [], color="grey", ls=style, label=text) for text, style in styles.items()]
    for marker, text in [("o", "Sionna"), *extra]:
        keys.append(Line2D([], [], color="black", ls="", marker=marker, label=text))
    wide = figure.get_figwidth() > 7
    figure.legend(handles=keys, loc="outside lower center", ncols=5 if wide else 4, frameon=False)
    figure.suptitle(title, fontsize=11)
    return figure


def length_styles():
    return {f"$N$ = {n}": style for n, style in LENGTHS.items()}


def figure_2():
    figure, axes = plt.subplots(figsize=(6.4, 4.8))
    gains_db = (3, 4.5, 6)
    for (gain_db, colour), (n, style) in product(
        zip(gains_db, COLOURS, strict=False), LENGTHS.items()
    ):
        link, gain = replace(SINGLE, blocklength=n), 10 ** (gain_db / 10)
        redundancy = fs.redundancy_rate(link)
        rates = np.linspace(0, fs.capacity(gain) - redundancy, 200)
        axes.plot(rates, block_throughput(link, gain, 1, rates, redundancy), style, color=colour)
        some = rates[[60, 120, 160, 190, 199]]
        axes.plot(some, simulate_block(link, gain, 1.0, some), "o", color=colour)
        for solve, marker in (
            (paper.adaptive_secrecy_rate, "+"),
            (paper.secrecy_rate_lower_bound, "x"),
        ):
            rate = solve(gain, n, redundancy)
            axes.plot(
                rate, block_throughput(link, gain, 1, rate, redundancy), marker, color="black"
            )
    axes.set(xlabel=RATE, ylabel=THROUGHPUT)
    title = r"Fig. 2: adaptive, $M$ = 1, $P_b$ = $\Gamma_e$ = 0 dB, $\delta$ = 0.2"
    marks = [("+", "optimum $R_s^*$"), ("x", "bound $R_s^L$")]
    return finish(figure, title, [rf"$\eta$ = {g} dB" for g in gains_db], length_styles(), marks)


def figure_3():
    figure, axes = plt.subplots(figsize=(6.4, 4.8))
    snrs, rates = (5, 10, 15), np.linspace(0, 5, 51)
    for (snr, colour), (n, style) in product(zip(snrs, COLOURS, strict=False), LENGTHS.items()):
        link = replace(SINGLE, snr_bob_db=snr, blocklength=n)
        axes.plot(
            rates, [paper.nonadaptive_throughput(link, r) for r in rates], style, color=colour
        )
        some = rates[5::10] if n == 100 else rates[10::10]
        axes.plot(some, [simulate_fixed(link, 1.0, r) for r in some], "o", color=colour)
        for solve, marker in (
            (paper.nonadaptive_secrecy_rate, "+"),
            (paper.lambert_secrecy_rate, "x"),
        ):
            axes.plot(
                solve(link), paper.nonadaptive_throughput(link, solve(link)), marker, color="black"
            )
    axes.set(xlabel=RATE, ylabel=THROUGHPUT)
    title = r"Fig. 3: non-adaptive, $M$ = 1, $P_b$ = $\Gamma_e$ = 0 dB, $\delta$ = 0.2"
    marks = [("+", "optimum $R_s^*$"), ("x", "Lambert $R_s^A$")]
    return finish(figure, title, [rf"$\sigma_b^2$ = {s} dB" for s in snrs], length_styles(), marks)


def compare_schemes(title, field, values, label, curves):
    """The layout of Figures 4 and 8: both schemes' optima, and the adaptive one's gain."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(9.6, 4.6))
    styles = {"adaptive": "-", "nonadaptive": "--"}
    for base, colour in zip(curves.values(), COLOURS, strict=False):
        links = [replace(base, **{field: value}) for value in values]
        lines = np.array([[fs.optimize(link, s).throughput for link in links] for s in styles])
        marks = np.array([[simulate_design(link, s)[0] for link in links[::3]] for s in styles])
        for line, mark, style in zip(lines, marks, styles.values(), strict=True):
            left.plot(values, line, style, color=colour)
            left.plot(values[::3], mark, "o", color=colour)
        right.plot(values, 100 * (lines[0] / lines[1] - 1), color=colour)
        right.plot(values[::3], 100 * (marks[0] / marks[1] - 1), "o", color=colour)
    left.set(xlabel=label, ylabel=THROUGHPUT)
    right.set(xlabel=label, ylabel=r"Gain of the adaptive scheme $\Delta\mathcal{T}$ (%)")
    return finish(figure, title, curves, styles)


def figure_4():
    curves = {
        rf"$\sigma_b^2$ = {snr} dB, $\delta$ = {limit}": replace(
            SINGLE, snr_bob_db=snr, max_leakage=limit
        )
        for snr, limit in product((5, 10), (0.1, 0.2))
    }
    lengths = [50, 75, 100, 150, 200, 300, 400, 600, 800, 1000]
    title = r"Fig. 4: $M$ = 1, $P_b$ = $\Gamma_e$ = 0 dB"
    return compare_schemes(title, "blocklength", lengths, "Blocklength $N$ (symbols)", curves)


def figure_5():
    figure, axes = plt.subplots(figsize=(6.4, 4.8))
    cases, phi = list(product((2, 8), (0, 10))), np.linspace(0.05, 1, 58)
    for (m, snr), colour in zip(cases, COLOURS, strict=True):
        link = replace(MULTI, num_tx_ant=m, snr_eve_db=snr)
        axes.plot(phi, fs.leakage_probability(link, 1, phi, model="asymptotic"), ":", color=colour)
        for n, style in LENGTHS.items():
            exact = fs.leakage_probability(replace(link, blocklength=n), 1, phi)
            axes.plot(phi, exact, style, color=colour, lw=1)
        h_bob, h_eve = layers.WiretapChannel(link)(BLOCKS)
        sinrs = (layers.MMSEEavesdropper().sinr(h_eve, h_bob, p, link.no_eve) for p in phi[9::6])
        leakage = [array(layers.DecodingSuccess(100)(sinr, 1)).mean() for sinr in sinrs]
        axes.plot(phi[9::6], leakage, "o", color=colour)
    axes.set(
        xlabel=PHI, ylabel=r"Leakage probability $\mathcal{O}_e$", yscale="log", ylim=(1e-4, 1)
    )
    names = [rf"$M$ = {m}, $\Gamma_e$ = {snr} dB" for m, snr in cases]
    styles = {**length_styles(), "asymptotic": ":"}
    return finish(
        figure, "Fig. 5: exact and asymptotic leakage at $R_e$ = 1 bit/channel use", names, styles
    )


def figure_6():
    figure, (left, right) = plt.subplots(1, 2, figsize=(9.6, 4.6))
    gains_db = (5, 8, 11)
    for (gain_db, colour), (n, style) in product(
        zip(gains_db, COLOURS, strict=False), LENGTHS.items()
    ):
        link, gain = replace(MULTI, blocklength=n), 10 ** (gain_db / 10)
        grid = np.linspace(0.01, 1, 400)
        top = np.max(fs.capacity(grid * gain) - fs.redundancy_rate(link, grid))
        rates = np.linspace(0.01, top, 120)
        phi = np.array([paper.optimal_power_fraction(link, gain, rate) for rate in rates])
        left.plot(rates, phi, style, color=colour)
        curve = block_throughput(link, gain, phi, rates, fs.redundancy_rate(link, phi))
        right.plot(rates, curve, style, color=colour)
        for i in (40, 80, 105, 116):
            right.plot(rates[i], simulate_block(link, gain, phi[i], rates[i]), "o", color=colour)
        best = paper.alternating_optimization(link, gain)
        left.plot(best.secrecy_rate, best.power_fraction, "+", color="black")
        right.plot(best.secrecy_rate, best.throughput, "+", color="black")
    left.set(xlabel=RATE, ylabel=r"Best power fraction $\phi^*$ (the same for every $N$)")
    right.set(xlabel=RATE, ylabel=THROUGHPUT)
    title = r"Fig. 6: adaptive, $M$ = 4, $P_b$ = $\Gamma_e$ = 0 dB, $\delta$ = 0.2"
    names = [rf"$\eta$ = {g} dB" for g in gains_db]
    return finish(figure, title, names, length_styles(), [("+", "Algorithm 1")])


def figure_7():
    figure, (top, bottom) = plt.subplots(2, 2, figsize=(9.6, 7.6))
    limits, phis, rates = (0.05, 0.2), np.linspace(0.05, 1, 20), np.linspace(0.1, 3, 20)
    for (limit, colour), (n, style) in product(zip(limits, COLOURS, strict=False), LENGTHS.items()):
        link = replace(MULTI, snr_bob_db=3, blocklength=n, max_leakage=limit)
        best_rates = [paper.nonadaptive_secrecy_rate(link, phi) for phi in phis]
        best_phis = [paper.nonadaptive_power_fraction(link, rate) for rate in rates]
        some = slice(1 if n == 100 else 3, None, 4)
        for row, x, best, pairs in (
            (top, phis, best_rates, list(zip(phis, best_rates, strict=True))),
            (bottom, rates, best_phis, list(zip(best_phis, rates, strict=True))),
        ):
            row[0].plot(x, best, style, color=colour)
            curve = [paper.nonadaptive_throughput(link, rate, phi) for phi, rate in pairs]
            row[1].plot(x, curve, style, color=colour)
            row[1].plot(x[some], [simulate_fixed(link, *p) for p in pairs[some]], "o", color=colour)
    top[0].set(xlabel=PHI, ylabel="Best secrecy rate $R_s^*$ (bit/channel use)")
    top[1].set(xlabel=PHI, ylabel=THROUGHPUT)
    bottom[0].set(xlabel=RATE, ylabel=r"Best power fraction $\phi^*$")
    bottom[1].set(xlabel=RATE, ylabel=THROUGHPUT)
    title = r"Fig. 7: non-adaptive, $M$ = 4, $\Gamma_b$ = 3 dB, $\Gamma_e$ = 0 dB"
    return finish(figure, title, [rf"$\delta$ = {limit}" for limit in limits], length_styles())


def figure_8():
    curves = {
        rf"$N$ = {n}, $\delta$ = {limit}": replace(
            MULTI, snr_bob_db=3, blocklength=n, max_leakage=limit
        )
        for n, limit in product(LENGTHS, (0.05, 0.2))
    }
    title = r"Fig. 8: $\Gamma_b$ = 3 dB, $\Gamma_e$ = 0 dB"
    return compare_schemes(title, "num_tx_ant", list(range(2, 12)), "Alice's antennas $M$", curves)


def true_leakage():
    figure, axes = plt.subplots(figsize=(6.4, 4.8))
    cases, lengths = [(0.01, 0), (1e-3, 0), (1e-3, -10)], [50, 70, 100, 150, 200, 300, 500, 1000]
    models = {"the paper's design": ("asymptotic", "-"), "ours": ("exact", "--")}
    for (limit, snr), colour in zip(cases, COLOURS, strict=False):
        for model, style in models.values():
            base = replace(
                MULTI, snr_bob_db=3, snr_eve_db=snr, max_leakage=limit, leakage_model=model
            )
            links = [replace(base, blocklength=n) for n in lengths]
            axes.plot(lengths, [fs.optimize(x).leakage / limit for x in links], style, color=colour)
            for link in links[::3]:
                runs = [simulate_design(link, "adaptive")[1] / limit for _ in range(10)]
                error = 2.26 * np.std(runs, ddof=1) / np.sqrt(10)  # Student's t, 95%
                axes.errorbar(
                    link.blocklength, np.mean(runs), error, fmt="o", color=colour, capsize=2
                )
    axes.set(xlabel="Blocklength $N$ (symbols)", ylabel=r"True leakage / $\delta$", xscale="log")
    axes.set_xticks([50, 100, 200, 500, 1000], ["50", "100", "200", "500", "1000"])
    title = r"Mean leakage of transmitted blocks: adaptive, $M$ = 4, $\Gamma_b$ = 3 dB"
    names = [rf"$\delta$ = {limit:g}, $\Gamma_e$ = {snr} dB" for limit, snr in cases]
    return finish(figure, title, names, {text: style for text, (_, style) in models.items()})


if __name__ == "__main__":
    folder, config.seed = output_folder(__doc__), 1
    for draw in (
        figure_2,
        figure_3,
        figure_4,
        figure_5,
        figure_6,
        figure_7,
        figure_8,
        true_leakage,
    ):
        save(draw(), folder, draw.__name__)
