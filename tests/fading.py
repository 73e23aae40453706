"""Flat channels in NumPy to calibrate on, and a check of a design on fresh draws of them."""

import numpy as np
import oracles
import pytest
from scipy import linalg
from support import array, assert_at_most, make_link

from finsec_sionna import layers

LOOSE = make_link(blocklength=32, max_leakage=0.1)
CODES = {"decoder": "layered", "codes": "ldpc", "num_trials": 256, "scheme": "nonadaptive"}


def correlated(correlation, m=4):
    root = linalg.sqrtm(linalg.toeplitz(correlation ** np.arange(m))).real
    return lambda bob, eve: (bob @ root, eve @ root)


def rician(k_factor_db, angle_deg, m):
    k, beside = (
        10 ** (k_factor_db / 10),
        np.exp(1j * np.pi * np.arange(m) * np.sin(np.radians(angle_deg))),
    )
    return lambda bob, eve: (
        (bob + k**0.5) / (k + 1) ** 0.5,
        (eve + k**0.5 * beside) / (k + 1) ** 0.5,
    )


def channel_of(link, transform, subcarriers=(), seed=0, **options):
    rng, eves = np.random.default_rng(seed), [link.num_eves] * (link.num_eves > 1)

    def draw(size):
        bob = oracles.complex_normal(rng, size, *subcarriers, 1, link.num_tx_ant)
        shape = size, *eves, *subcarriers, link.num_eve_ant, link.num_tx_ant
        return transform(bob, oracles.complex_normal(rng, *shape))

    return layers.WiretapChannel(link, source=draw, **options)


def calibrate(link, channel, beamformer="steered", **options):
    return layers.calibrate(link, channel, beamformer=beamformer, progress=False, **options)


def throughput_within_limits(design, channel, size=50_000):
    out = layers.SecureLink(design.link, channel=channel, design=design)(size)
    on = array(out.allocation.transmit)
    assert_at_most(array(out.leakage)[on], design.link.max_leakage)
    assert_at_most(1 - array(out.success)[on], design.link.max_error)
    assert out.throughput.mean == pytest.approx(design.throughput, rel=0.05)
    return out.throughput.mean
