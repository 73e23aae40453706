"""Rooms with many rays, a strong attacker, and the envelope, sharing no code with the package."""

import numpy as np
from halls import _phasor
from oracles import complex_normal
from scipy import constants, linalg, special


class Room:
    """10 m × 10 m, and perhaps 2 m high, with reflectors on two walls and no Eve near Bob."""

    def __init__(self, m, rays, ghz=3.5, dimensions=2, seed=1):
        rng, self.wavelength = np.random.default_rng(seed), constants.c / (ghz * 1e9)
        self.gains = (complex_normal(rng, rays, m) / rays**0.5).astype(np.complex64)
        self.points = rng.uniform([-10, -10, 0], [10, 25, 4], (rays, 3))[:, :dimensions]
        self.points[:, 0] = np.where(self.points[:, 0] > 0, 8, -8)
        self.box = np.array([[-5, 2, 0.5], [5, 12, 2.5]])[:, :dimensions]

    def __call__(self, places):
        squares = sum((x[:, None] - y) ** 2 for x, y in zip(places.T, self.points.T, strict=True))
        turns = np.sqrt(squares) / self.wavelength % 1
        return (_phasor(2 * np.pi * turns) @ self.gains)[:, None]

    @staticmethod
    def allowed(places):
        return np.hypot(places[:, 0], places[:, 1] - 6) > 2

    def random_places(self, rng, count):
        places = rng.uniform(*self.box, (count, self.box.shape[1]))
        return places[self.allowed(places)]


def worst_leakages(design, h_bob, room):
    """Of each sent block with matched beams, after 100 steps from the best 40 of 600,000 places."""
    link, rng = design.link, np.random.default_rng(7)
    on, _, phi, _, redundancy = design.allocate(h_bob)
    h, phi = h_bob[on, 0], phi[on, None].astype(np.float32)
    beams = (h.conj() / np.linalg.norm(h, axis=1, keepdims=True)).astype(np.complex64)

    def sinr(heard, g):
        on_beam, total = np.abs(heard) ** 2, (np.abs(g) ** 2).sum(axis=-1)
        jamming = (1 - phi) / max(link.num_tx_ant - 1, 1) * np.maximum(total - on_beam, 0)
        return phi * on_beam / (jamming + np.float32(link.no_eve))

    def at(places):  # [block, start, D]
        flat = places.reshape(-1, places.shape[-1])
        g = room(flat).reshape(*places.shape[:2], -1)
        return sinr((g @ beams[..., None])[..., 0], g) * room.allowed(flat).reshape(g.shape[:2])

    starts = []
    for _ in range(40):
        places = room.random_places(rng, 15_000)
        g = room(places)[:, 0]
        starts.append(places[sinr(beams @ g.T, g).argmax(axis=1)])
    places = np.stack(starts, 1)
    best, radius = at(places), np.full((len(h), 40, 1), room.wavelength / 6)
    for _ in range(100):
        new = np.clip(places + radius * rng.normal(size=places.shape), *room.box)
        is_better = (values := at(new)) > best
        places[is_better], best[is_better] = new[is_better], values[is_better]
        radius *= np.where(is_better, 1.5, 0.9)[..., None]
    worst = best.max(axis=1).astype(float)
    spread = np.sqrt((1 - (1 + worst) ** -2) / link.blocklength)
    return special.ndtr((np.log1p(worst) - redundancy[on] * np.log(2)) / spread)


def envelope_allows(link, h_bob, room):
    """The mean of Bob's capacity less Eve's, if she may have any channel in the ellipsoid."""
    m, rng = link.num_tx_ant, np.random.default_rng(3)
    g = room(room.random_places(rng, 300_000))[:, 0].astype(complex)
    covariance = g.conj().T @ g / len(g) + 1e-6 * np.eye(m)
    reach = (np.abs(g @ linalg.inv(linalg.sqrtm(covariance))) ** 2).sum(axis=1).max()
    gain = np.linalg.norm(h_bob[:, 0], axis=1) ** 2
    w = h_bob.conj().swapaxes(1, 2) / np.sqrt(gain)[:, None, None]
    noise, rates = (np.eye(m) - w @ w.conj().swapaxes(1, 2)) / max(m - 1, 1), []
    for phi in np.linspace(0.05, 1, 20):
        quiet = (1 - phi) * noise + link.no_eve / reach * linalg.inv(covariance)
        sinr = phi * (w.conj() * np.linalg.solve(quiet, w)).sum(axis=(1, 2)).real
        rates.append(np.log2((1 + phi * gain / link.no_bob) / (1 + sinr)))
    return np.max(rates, axis=0).clip(0).mean()
