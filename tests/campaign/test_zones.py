"""Scenarios with an Eve who picks her place."""

import numpy as np
import oracles
import pytest
from scipy import io, special
from support import finsec_here, make_link

import finsec_sionna as fs
from finsec_sionna.campaign import load_results, result_figures, run_scenario
from finsec_sionna.campaign.scenario.sweep import load_scenario

LINK = vars(make_link(snr_eve_db=10, max_leakage=0.1))
RICIAN = {"model": "rician", "k_factor_db": 10}


def test_a_wider_guard_carries_more_and_the_plot_says_what_is_promised():
    simulation = {"calibration_blocks": 600, "num_blocks": 500}
    channel = RICIAN | {"eve_guard_deg": [10, 30], "correlation": 0.3}
    near, far = run_scenario(
        {"link": LINK, "channel": channel, "simulation": simulation}, progress=False
    )
    assert 0 < near["throughput_high"] < far["throughput_low"]
    assert max(near["leakage_low"], far["leakage_low"]) < 0.1
    assert (far["eve_angle_deg"], far["promise"]) == (
        None,
        "mean at 99% confidence, at the worst place found",
    )
    legend = " ".join(result_figures([near, far])[0].legends[0].get_title().get_text().split())
    assert "at Eve's worst place found" in legend
    assert "no proof" in legend


def test_the_exact_design_leaks_what_a_scan_of_the_angles_finds():
    channel = RICIAN | {"bob_angle_deg": 80, "eve_guard_deg": 40}
    simulation = {"design": "rayleigh", "scheme": "nonadaptive", "num_blocks": 2000}
    (row,) = run_scenario(
        {"link": LINK, "channel": channel, "simulation": simulation}, progress=False
    )

    def rician(degrees, fading):
        direct = np.exp(1j * np.pi * np.arange(4) * np.sin(np.radians(degrees))[..., None])
        return (10**0.5 * direct + fading) / 11**0.5

    his, hers = oracles.complex_normal(np.random.default_rng(0), 2, 2000, 1, 4)
    bob, eves = rician(np.array(80), his), rician(np.linspace(-90, 40, 261), hers)
    gain = (np.abs(bob) ** 2).sum(axis=-1)
    on, _, phi, _, rate = fs.optimize(fs.WiretapLink(**LINK), "nonadaptive").allocate(gain)
    along = np.abs((eves * bob.conj()).sum(axis=-1)) ** 2 / gain
    sinr = (phi * along / ((1 - phi) * ((np.abs(eves) ** 2).sum(axis=-1) - along) / 3 + 0.1)).max(1)
    z = (fs.capacity(sinr) - rate[:, 0]) / np.sqrt(fs.dispersion(sinr) / 200 + 1e-20)
    assert row["leakage"] == pytest.approx(special.ndtr(z)[on[:, 0]].mean(), abs=0.03)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_file_may_hold_her_places(suffix, tmp_path):
    h_bob = oracles.complex_normal(np.random.default_rng(0), 900, 1, 4)
    places = np.exp(1j * np.pi * np.arange(4) * np.linspace(0.3, 0.6, 200)[:, None])
    keys = ""
    if suffix == "npz":
        np.savez(tmp_path / "h.npz", h_bob=h_bob, h_eve_places=places[:, None])
    else:
        io.savemat(tmp_path / "h.mat", {"h_bob": h_bob, "map": places.T})
        keys = 'h_eve_places = "map"\neve_axes = "tx_ant, places"'
    link = "".join(f"{name} = {value!r}\n" for name, value in LINK.items())
    path = tmp_path / "s.toml"
    path.write_text(f'[link]\n{link}[channel]\nmodel = "file"\npath = "h.{suffix}"\n{keys}')
    done = finsec_here("run", path, "--out", tmp_path / "out")
    assert (done.returncode, "200 places" in done.stderr) == (0, True), done.stderr
    assert "a search is no proof" in done.stdout
    (row,) = load_results(tmp_path / "out")
    assert row["promise"].endswith("at the worst place found")
    assert row["leakage_low"] < 0.1
    assert row["throughput"] > 0.5


@pytest.mark.parametrize(
    ("link", "channel", "message"),
    [
        ({}, {"eve_angle_deg": 30}, "eve_angle_deg or eve_guard_deg, not both"),
        ({}, {"eve_guard_deg": 90}, "eve_guard_deg must leave Eve a degree.*at most 89"),
        ({}, {"model": "rayleigh", "k_factor_db": None}, "does not use eve_guard_deg"),
        ({"num_eves": 2}, {}, "num_eves must be 1, got 2"),
    ],
)
def test_bad_keys_are_refused_by_name(link, channel, message):
    with pytest.raises(ValueError, match=message):
        load_scenario({"link": LINK | link, "channel": RICIAN | {"eve_guard_deg": 10} | channel})
