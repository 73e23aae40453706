"""Halls with six rays, and an attacker who shares no code with the package's search."""

import numpy as np
from scipy import constants, special
from support import array

from finsec_sionna import layers

BOBS, EVES = np.array([[-14, -7], [4, -2]]), np.array([[-2, -7.5], [22, 5]])


class Hall:
    """The channel at places (x, y): Alice, her images in two walls, and theirs in the floor."""

    def __init__(self, m, subcarriers=1, antennas=1, seed=None):
        y, z, walls, floor = 9.0, 6.0, -0.55, -0.45
        images = np.array([9.0, -27.0, 47.0])
        if seed is not None:
            rng = np.random.default_rng(seed)
            y, z, walls, floor = rng.uniform([7, 3, -0.8, -0.7], [12, 8, -0.3, -0.2])
            images = y + np.array([0, -rng.uniform(36, 50), rng.uniform(20, 40)])
        self.images = np.array([np.tile(images, 2), np.repeat([z, -z], 3)])
        self.amplitudes = np.outer([1, floor], [1, walls, walls**2]).ravel()
        self.frequencies = 3.5e9 + (np.arange(subcarriers) - subcarriers // 2) * 2.4e6
        self.m, self.offsets, self.calls = m, 0.05 * np.arange(antennas), 0

    def __call__(self, places):
        self.calls += len(places)
        x, y = places[:, 0, None, None] + self.offsets[:, None], places[:, 1, None, None]
        d = np.sqrt(x**2 + (y - self.images[0]) ** 2 + (1.5 - self.images[1]) ** 2)
        turns = d[:, :, None] * self.frequencies[:, None] / constants.c % 1
        rays = 12 * (self.amplitudes / d)[:, :, None] * _phasor(-2 * np.pi * turns)
        return (rays @ _phasor(np.pi * (x / d)[..., None] * np.arange(self.m))).swapaxes(1, 2)

    def bobs(self, count, seed=0, box=BOBS):
        return self(np.random.default_rng(seed).uniform(*box, (count, 2)))[:, :, :1]


def _phasor(angle):
    angle = angle.astype(np.float32)
    return np.cos(angle) + 1j * np.sin(angle)


def worst_leakages(design, h_bob, channel_at, box, starts=24_000, steps=40, allowed=None):
    """Of each sent block, for an Eve with one antenna who climbs from her best starts."""
    link, rng, (low, high) = design.link, np.random.default_rng(7), np.array(box, float)
    on, _, phi, _, redundancy = design.allocate(h_bob)
    signal, noise = (array(x)[on] for x in design.beamformer(h_bob))
    columns = np.concatenate([signal, noise], -1).astype(np.complex64)
    phi, redundancy = phi[on, None, None].astype(np.float32), redundancy[on, None]

    def margins(heard, rows=slice(None)):
        """From what she hears of each column, [B, F, K, column], to [B, K]."""
        powers = heard.real**2 + heard.imag**2
        sinr = (
            phi[rows] * powers[..., 0] / ((1 - phi[rows]) * powers[..., 1:].sum(-1) + link.no_eve)
        )
        spread = np.sqrt((1 - (1 + sinr) ** -2).mean(axis=1) / link.blocklength + 1e-12)
        return (np.log1p(sinr).mean(axis=1) - redundancy[rows] * np.log(2)) / spread

    def at(places):  # [B, K, D]
        h = channel_at(places.reshape(-1, len(low)))
        h = h.reshape(*places.shape[:2], -1, h.shape[-1]).swapaxes(1, 2)
        is_allowed = (
            allowed(places.reshape(-1, len(low))).reshape(places.shape[:2]) if allowed else True
        )
        return np.where(is_allowed, margins(h.astype(np.complex64) @ columns), -np.inf)

    best, found = [], []
    for _ in range(4):  # each quarter of the starts gives one to climb from
        places = np.clip(
            rng.uniform(low - (high - low) / 20, high + (high - low) / 20, (starts // 4, len(low))),
            low,
            high,
        )
        places = places[allowed(places)] if allowed else places
        h = channel_at(places)
        h = h.reshape(len(h), -1, h.shape[-1]).swapaxes(0, 1).astype(np.complex64)
        parts = (slice(i, i + 4) for i in range(0, len(phi), 4))
        found.append(places[np.concatenate([margins(h @ columns[i], i).argmax(1) for i in parts])])
    found = np.stack(found, 1)
    best, reach = at(found), np.full(found.shape[:2], 1e-3)
    for step in range(steps):
        has_risen = np.zeros(best.shape, bool)
        for sign in (1, -1):
            move = np.eye(len(low))[step % len(low)] * (high - low) * sign
            new = np.clip(found + reach[..., None] * move, low, high)
            value = at(new)
            is_better = value > best
            found[is_better], best[is_better] = new[is_better], value[is_better]
            has_risen |= is_better
        reach = np.where(reach < 1e-5, 0.03, reach * np.where(has_risen, 1.5, 0.6))
    return special.ndtr(best.max(axis=1))


def hall_channel(link, hall, count=6000, box=BOBS, **zone):
    zone = layers.EveZone(hall, *EVES, **zone)
    return layers.WiretapChannel.from_samples(link, hall.bobs(count, box=box), zone)
