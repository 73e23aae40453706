"""Measures the manual's tables of throughput and leakage. All of them take about 25 minutes."""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.campaign import run_scenario

LINK = {"num_tx_ant": 4, "snr_bob_db": 10, "snr_eve_db": 0, "blocklength": 256, "max_leakage": 0.01}
WIDEBAND = {"blocklength": 288}
RICIAN = {"model": "rician", "eve_angle_deg": 15}
BEAMS = ["matched", "steered"]
TWO_STREAMS = {"num_bob_ant": 2, "num_streams": 2}


def show(by, link, channel, **simulation):
    """Run one scenario, and print the mean over its seeds for each value of the fields `by`."""
    scenario = {"link": LINK | link, "channel": channel, "simulation": simulation}
    rows = pd.DataFrame(run_scenario(scenario, progress=False))
    rows["±"] = (rows.throughput_high - rows.throughput_low) / 2
    leakages = ["leakage", "leakage_low", "leakage_high"]
    rows[["leakage/δ", "low", "high"]] = rows[leakages].div(rows.max_leakage, axis=0)
    figures = ["throughput_predicted", "throughput", "±", "leakage/δ", "low", "high", "bler_bob"]
    table = rows.groupby([*by], dropna=False, sort=False)[[*figures, "num_transmitted"]].mean()
    print(link, channel, table.round(3).to_string(), "", sep="\n", flush=True)


def calibration():
    both = {"design": ["rayleigh", "calibrated"]}
    for link, channel in (
        ({}, {}),
        ({}, {"correlation": 0.9}),
        ({}, RICIAN),
        ({}, {"csi_error": 0.05}),
        ({"max_error": 0.01}, {"csi_error": 0.05}),
    ):
        show(both, link, channel, **both, calibration_blocks=100_000, num_blocks=2_000_000)
    tied_channels()
    for channel in (
        {"model": "tdl-a"},
        {"model": "cdl-c"},
        {"model": "cdl-d", "delay_spread": 100e-9},
        {"model": "umi"},
    ):
        show(both, WIDEBAND, channel, **both, calibration_blocks=20_000, num_blocks=20_000)
    few = {"design": "calibrated", "calibration_blocks": [1900, 100_000], "seed": [1, 2, 3]}
    show(["calibration_blocks"], {}, {}, **few)


def tied_channels():
    """No scenario has this channel: a quarter of Eve's power is a copy of Bob's."""
    link = fs.WiretapLink(**LINK)
    rayleigh = layers.WiretapChannel(link)

    def draw(batch_size):
        h_bob, rest = rayleigh(batch_size)
        return h_bob, 0.5 * h_bob + np.sqrt(0.75) * rest

    channel = layers.WiretapChannel(link, source=draw)
    for design in (None, layers.calibrate(link, channel, progress=False)):
        print(layers.SecureLink(link, channel=channel, design=design)(2_000_000), flush=True)


def steering():
    by, link = ["snr_eve_db", "beamformer"], WIDEBAND | {"snr_eve_db": [0, 10]}
    both = {"design": "calibrated", "beamformer": BEAMS}
    for antennas, channel in (
        (4, {}),
        (4, {"correlation": 0.6}),
        (4, {"correlation": 0.9}),
        (16, {"correlation": 0.9}),
        (4, RICIAN),
        (8, RICIAN | {"k_factor_db": 10, "eve_angle_deg": 5}),
    ):
        sizes = {"calibration_blocks": 40_000, "seed": [1, 2, 3]}
        show(by, link | {"num_tx_ant": antennas}, channel, **both, **sizes)
    for antennas, model in ((4, "cdl-c"), (8, "cdl-c"), (4, "umi")):
        channel = {"model": model, "num_subcarriers": 8, "subcarrier_spacing": 720e3}
        sizes = {"calibration_blocks": 20_000, "num_blocks": 20_000}
        show(by, link | {"num_tx_ant": antennas}, channel, **both, **sizes)


def estimate():
    """An error of 1 is as good as no estimate."""
    errors = {"eve_csi_error": [1, 0.3, 0.1, 0.05, 0.01, 0]}
    for m, me in ((4, 1), (4, 2), (4, 4), (8, 2)):
        show(errors, {"num_tx_ant": m, "num_eve_ant": me, "snr_eve_db": 10}, errors)


def downlink():
    """The rows with one user are the link for one Bob, to within their noise."""
    for m, users, bob, eve in (
        (8, [1, 3, 6], 15, 0),
        (8, [1, 3], 15, 10),
        (4, [1, 4, 8], 15, 0),
        (16, [1, 8], 10, 0),
    ):
        link = {"num_tx_ant": m, "num_users": users, "snr_bob_db": bob, "snr_eve_db": eve}
        show(["num_users"], link | {"blocklength": 200}, {})


def streams():
    by, counts = ["num_bob_ant", "num_streams"], [1, 2, 3, 4]
    large = {"num_tx_ant": 8, "num_eve_ant": 2, "snr_bob_db": 20, "snr_eve_db": 10}
    for link in (
        {"num_bob_ant": [1, 2, 4]},
        {"num_bob_ant": 2, "num_eve_ant": 2},
        large | {"num_bob_ant": 4},
    ):
        show(by, link | {"num_streams": counts}, {}, calibration_blocks=100_000)


def coding():
    by, tdl = ["code", "decoder", "constellation"], {"model": "tdl-a"}
    options = {"num_blocks": 10_000, "decode_eve": False}
    layered = {"code": "ldpc", "decoder": "layered", "constellation": ["qam", "shaped"]}
    for link, channel in (
        ({}, {}),
        (WIDEBAND, tdl),
        (TWO_STREAMS, {}),
        (WIDEBAND | TWO_STREAMS, tdl),
    ):
        show(by, link, channel, **options, code=["ideal", "ldpc"])
        show(by, link, channel, **options, **layered)
    show(by, {}, {}, **options, code="polar")


def zones():
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from halls import EVES, Hall, hall_channel, worst_leakages

    for antennas, subcarriers in ((4, 1), (4, 8), (8, 4), (16, 1), (32, 1)):
        link = fs.WiretapLink(**LINK | {"num_tx_ant": antennas, "snr_eve_db": 10})
        hall = Hall(antennas, subcarriers)
        channel = hall_channel(link, hall)
        designs = [layers.calibrate(link, channel, beamformer=x, progress=False) for x in BEAMS]
        found = worst_leakages(designs[1], hall.bobs(2000, 5), hall, EVES, 48_000).mean()
        figures = ", ".join(f"{design.throughput:.2f}" for design in designs)
        print(f"M = {antennas}, F = {subcarriers}: {figures}, {found / 0.01:.2f}δ", flush=True)
    link = {"num_tx_ant": 8, "snr_eve_db": 10, "blocklength": 200}
    channel = {"model": "rician", "k_factor_db": 10, "eve_guard_deg": [10, 20]}
    show(["eve_guard_deg", "beamformer"], link, channel, beamformer=BEAMS, num_blocks=4000)


def rooms():
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from oracles import complex_normal
    from rooms import Room, envelope_allows, worst_leakages

    for *sizes, snr_eve_db in (
        (8, 6, 3.5, 2, -5),
        (8, 12, 3.5, 2, -5),
        (4, 12, 3.5, 2, -5),
        (8, 6, 28, 3, 5),
        (8, 12, 28, 3, 5),
        (32, 30, 3.5, 2, -5),
    ):
        room, m = Room(*sizes), sizes[0]
        changes = {"num_tx_ant": m, "snr_bob_db": 20, "snr_eve_db": snr_eve_db, "blocklength": 1000}
        link, zone = fs.WiretapLink(**LINK | changes), layers.EveZone(room, *room.box, room.allowed)
        design = layers.calibrate(link, layers.WiretapChannel(link, None, zone), progress=False)
        h_bob = complex_normal(np.random.default_rng(0), 3000, 1, m)
        allowed, found = (
            envelope_allows(link, h_bob, room),
            worst_leakages(design, h_bob[:300], room),
        )
        method = "envelope" if "envelope" in str(design) else "search"
        figures = f"{design.throughput:.2f} of {allowed:.2f}, {found.mean() / 0.01:.2f}δ"
        print(f"{sizes}, Eve at {snr_eve_db} dB: {method}, {figures}", flush=True)


def rare_leakage():
    for link in (
        {"num_tx_ant": 1},
        {},
        {"num_eve_ant": 6, "snr_bob_db": 15},
        {"num_eves": 8},
        {"num_tx_ant": 8, "num_eve_ant": 4, "snr_bob_db": 40, "snr_eve_db": np.inf},
        {"num_tx_ant": 32, "num_eve_ant": 8},
    ):
        link |= {"blocklength": 200, "max_leakage": 1e-9}
        show(["sampling"], link, {}, sampling="importance", num_blocks=200_000)


if __name__ == "__main__":
    all_tables = (
        calibration,
        steering,
        estimate,
        downlink,
        streams,
        coding,
        zones,
        rooms,
        rare_leakage,
    )
    tables = {f.__name__: f for f in all_tables}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=tables, help="all of them by default")
    chosen = parser.parse_args().table
    warnings.simplefilter("ignore", UserWarning)  # of the damage that is being measured
    for name in [chosen] if chosen else tables:
        print(f"# {name}")
        tables[name]()
