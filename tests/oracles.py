"""Slow, plain solutions that share no code with the package."""

import math

import numpy as np
from scipy import integrate, optimize, special, stats


def margin(snr, n, rate):
    variance = snr * (2 + snr) / (1 + snr) ** 2 / math.log(2) ** 2
    return (np.log1p(snr) / math.log(2) - rate) / np.sqrt(variance / n)


def success(snr, n, rate):
    return special.ndtr(margin(snr, n, rate))


def eve_tail(link, x, phi):
    """One minus the paper's distribution function of Eve's SINR, term by term as printed."""
    m, me = link.num_tx_ant, link.num_eve_ant
    y, xi = x * link.no_eve / phi, (1 / phi - 1) / max(m - 1, 1)
    n = np.arange(1, me + 1)
    a = special.bdtr(np.minimum(me - n, m - 1), m - 1, xi * x / (1 + xi * x))
    return float(np.sum(a * np.exp(special.xlogy(n - 1, y) - y - special.gammaln(n))))


def leakage(link, rate, phi):
    """Eve's tail against the density of the margin, by adaptive quadrature over ln SINR."""
    n = link.blocklength

    def at(z):
        return optimize.brentq(lambda u: margin(math.exp(u), n, rate) - z, -200, 100, xtol=1e-13)

    def integrand(z):
        return math.exp(-z * z / 2) * eve_tail(link, math.exp(at(z)), phi)

    points = [-6, -4, -2, -1, 0, 1, 3]
    value = integrate.quad(integrand, -12, 8, points=points, epsabs=0, epsrel=1e-8, limit=400)[0]
    return value / math.sqrt(2 * math.pi)


def best_block(link, gain, phi, redundancy):
    """The most throughput at one gain over the given splits, by a dense grid of margins."""
    snr = phi[:, None] * gain / link.no_bob
    z = stats.norm.isf(link.max_error) + np.linspace(0, 5, 1001)
    unit = np.sqrt(snr * (2 + snr) / link.blocklength) / (1 + snr) / math.log(2)
    rate = np.log2(1 + snr) - redundancy[:, None] - z * unit
    return max(0.0, float(np.max(rate * special.ndtr(z))))


def fixed_rate_throughput(link, threshold, phi, secrecy_rate, redundancy):
    def integrand(gain):
        ok = success(phi * gain / link.no_bob, link.blocklength, secrecy_rate + redundancy)
        return ok * stats.gamma.pdf(gain, link.num_tx_ant)

    top = threshold + 3 * link.num_tx_ant + 60
    points = [threshold * (1 + x) for x in (1e-3, 1e-2, 0.1, 1)] + [link.num_tx_ant]
    points = [p for p in points if threshold < p < top]
    return secrecy_rate * integrate.quad(integrand, threshold, top, points=points, epsabs=0)[0]


def complex_normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / math.sqrt(2)


def interference(h, h_bob, phi, no, alpha=1.0):
    """The effective channel of the signal and the covariance of all else, from an SVD."""
    m = h.shape[-1]
    beam = h_bob.conj().swapaxes(1, 2) / np.linalg.norm(h_bob, axis=(1, 2), keepdims=True)
    null = np.linalg.svd(h_bob)[2].conj().swapaxes(1, 2)[:, :, 1:]
    g, rest = h @ beam, h @ null
    phi, no = (np.reshape(x, (-1, 1, 1)) for x in (phi, no))
    covariance = (1 - phi) / max(m - 1, 1) * rest @ rest.conj().swapaxes(1, 2)
    covariance += (1 - alpha) * phi * g @ g.conj().swapaxes(1, 2) + no * np.eye(h.shape[1])
    return np.sqrt(alpha * phi) * g, covariance


def mmse_sinr(h, h_bob, phi, no, alpha=1.0):
    g, covariance = interference(h, h_bob, phi, no, alpha)
    return (g.conj().swapaxes(1, 2) @ np.linalg.solve(covariance, g)).real[:, 0, 0]


def adjoint(x):
    return np.conj(x).swapaxes(-1, -2)


def unit(x):
    return x / np.linalg.norm(x, axis=(-2, -1), keepdims=True)


def steered(h, covariance, avoidance):
    identity, v = np.eye(h.shape[-1]), unit(adjoint(h))
    covariance = covariance / np.diag(covariance).mean()
    left, values, _ = np.linalg.svd(covariance)
    noise = (identity - v @ adjoint(v)) @ (left * np.sqrt(values) @ adjoint(left))
    signal = np.linalg.inv(identity + avoidance * covariance) @ v
    return unit(signal), unit(noise) if len(identity) > 1 else None


def received(h, beams, phi, no):
    """The effective channel of the signal and the covariance of all else, for any beams."""
    signal, noise = beams
    jamming = h @ (0 * signal if noise is None else unit(noise))
    covariance = (1 - phi) * jamming @ adjoint(jamming) + no * np.eye(h.shape[-2])
    return np.sqrt(phi) * h @ unit(signal), covariance


def log_det_capacity(h, beams, phi, no):
    """log₂ det(I + GᴴK⁻¹G), from singular values, so that it holds at any SNR."""
    signal, noise = beams
    jamming = np.sqrt(1 - phi) * h @ (0 * signal if noise is None else unit(noise))
    both = np.concatenate([np.sqrt(phi) * h @ unit(signal), jamming], -1)
    whole, rest = (np.linalg.svd(x, compute_uv=False) for x in (both, jamming))
    return np.log2(1 + whole**2 / no).sum(-1) - np.log2(1 + rest**2 / no).sum(-1)


def information_density(snr, m):
    """Values and probabilities of the information density of a Gaussian or a PAM symbol."""
    if m is None:
        x = np.linspace(-60, 60, 60_001)
        return math.log1p(snr) + math.sqrt(snr / (1 + snr)) * x, special.softmax(-np.abs(x))
    points = np.array(m.levels) if hasattr(m, "levels") else np.arange(2 ** (m // 2), dtype=float)
    points = (points - points.mean()) / points.std() * math.sqrt(snr)
    noise = np.linspace(-10, 10, 2001)
    y = points[:, None] + noise
    mixture = special.logsumexp(-((y[..., None] - points) ** 2) / 2, axis=-1, b=1 / len(points))
    return (-(noise**2) / 2 - mixture).ravel(), special.softmax(-(noise**2) / 2 + 0 * y).ravel()


def block_law(snr, n, m, size=6000):
    """The law of a block's information density, by direct convolution: no transform, no table."""

    def on_grid(values, mass, step):
        values, mass = values[mass > 1e-22], mass[mass > 1e-22]
        step = step or max(np.ptp(values), 1e-9) / size
        index, share = np.divmod((values.max() - values) / step, 1)
        index = index.astype(int)
        mass = np.bincount(np.r_[index, index + 1], np.r_[mass * (1 - share), mass * share])
        return values.max(), step, mass / mass.sum()

    def add(a, b):
        start, step, mass = on_grid(*a, None)
        other, _, other_mass = on_grid(*b, step)
        mass = np.convolve(mass, other_mass)
        return start + other - step * np.arange(len(mass)), mass

    law = one = information_density(snr, m)
    for bit in f"{n if m is None else 2 * n:b}"[1:]:
        law = add(law, law)
        if bit == "1":
            law = add(law, one)
    values, mass = law[0][::-1], law[1][::-1]
    if np.ptp(values) > 300:  # resolve the theorem's own scale of one nat
        fine = np.arange(values[0], values[-1], 0.05)
        return fine, special.softmax(np.interp(fine, values, np.log(np.maximum(mass, 1e-300))))
    return law
