"""Designs with a fixed power fraction."""

import json
from dataclasses import replace

import numpy as np
import oracles
import pytest
from fading import CODES, LOOSE
from support import SCHEMES, array, assert_within_limits, finsec_here, make_link

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.theory.bob import gains_above


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("m", "phi"), [(4, 0.8), (4, 1), (1, 0.5)])
def test_a_fixed_power_fraction_is_kept_and_so_are_the_limits(m, phi, scheme):
    link = make_link(num_tx_ant=m, snr_bob_db=15, power_fraction=phi)
    design, (gain, weights) = fs.optimize(link, scheme), gains_above(link, 0, 400)
    allocation = design.allocate(gain)
    assert set(allocation.power_fraction[allocation.transmit]) == {phi}
    assert_within_limits(link, gain, allocation)
    assert (
        0 < design.throughput <= fs.optimize(replace(link, power_fraction=None), scheme).throughput
    )
    if scheme == "adaptive":
        redundancy = allocation.redundancy_rate.max(keepdims=True)
        assert oracles.leakage(link, redundancy[0], phi) == pytest.approx(0.01, rel=1e-4)
        best = [oracles.best_block(link, x, np.array([phi]), redundancy) for x in gain]
        assert design.throughput == pytest.approx(weights @ best, rel=2e-3)
    for out in (
        layers.SecureLink(link, scheme)(50_000, link.no_bob, link.no_eve),
        layers.ImportanceLink(link, scheme)(50_000),
    ):
        for found, true in ((out.throughput, design.throughput), (out.mean_leakage, 0.01)):
            assert abs(found.mean - true) < found.high - found.low


def test_a_fixed_power_fraction_reaches_real_codes_and_the_command_line():
    link = replace(LOOSE, power_fraction=0.7)
    allocation = layers.CodedLink(link, progress=False, **CODES)(50).allocation
    assert array(allocation.power_fraction)[array(allocation.transmit)] == pytest.approx(0.7)
    flags = (f"--{k.replace('_', '-')}={v}" for k, v in vars(link).items())
    assert (
        json.loads(finsec_here("design", *flags, "--json").stdout)["blocks"][0]["power_fraction"]
        == 0.7
    )
    blind = fs.optimize(make_link(snr_eve_db=np.inf, power_fraction=1))
    assert (blind.throughput, "power_fraction = 1" in blind.reason) == (0, True)
    with pytest.raises(ValueError, match=r"power_fraction must be.*got 0"):
        make_link(power_fraction=0)
