"""The baseline: the same link from Sionna's own parts, a projection and `lmmse_equalizer`.

It is spared the optimizer: its power split and rates are fixed.
"""

import numpy as np
from sionna.phy.channel import ApplyFlatFadingChannel, GenerateFlatFadingChannel
from sionna.phy.mimo import lmmse_equalizer
from sionna.phy.utils import complex_normal

from finsec_sionna.backend.active import xp
from finsec_sionna.theory.decoding import codeword_margin, normal_cdf

PHI, RATE, REDUNDANCY = 0.6, 4.0, 2.0


def success(sinr, blocklength, rate):
    return normal_cdf(codeword_margin(sinr[:, None], blocklength, rate, xp=xp), xp)


class Stock:
    def __init__(self, link):
        self.link, self.apply = link, ApplyFlatFadingChannel()
        self.bob = GenerateFlatFadingChannel(link.num_tx_ant, 1)
        self.eve = GenerateFlatFadingChannel(link.num_tx_ant, link.num_eve_ant)
        self.noise_power = (1 - PHI) / (link.num_tx_ant - 1)

    def draw(self, batch_size):
        return self.bob(batch_size), self.eve(batch_size)

    def blocks(self, batch_size):
        """Bob's and Eve's decoding probabilities, without symbols."""
        link, (h_bob, h_eve) = self.link, self.draw(batch_size)
        gain, row = self._beam(h_bob)
        g, covariance = self._effective(h_eve, row, link.no_eve)
        _, no_eff = lmmse_equalizer(g[..., 0], g, covariance)
        n = link.blocklength
        return success(PHI * gain / link.no_bob, n, RATE), success(1 / no_eff[:, 0], n, REDUNDANCY)

    def symbols(self, x):
        """Both receivers' `x_hat` and `no_eff`."""
        link, (h_bob, h_eve) = self.link, self.draw(x.shape[0])
        _, row = self._beam(h_bob)
        noise = complex_normal([*x.shape, link.num_tx_ant], self.noise_power)
        along = PHI**0.5 * x[..., None] - xp.matmul_adjoint(noise, xp.conj(row))
        sent, results = noise + along * xp.conj(row), []
        for h, no in ((h_bob, link.no_bob), (h_eve, link.no_eve)):
            g, covariance = self._effective(h, row, no)
            y = self.apply(sent, h[:, None], no)
            results.append(lmmse_equalizer(y, g[:, None], covariance[:, None]))
        return results

    def _beam(self, h_bob):
        """Bob's gain, and wᴴ."""
        gain = xp.sum(xp.real(h_bob * xp.conj(h_bob)), (1, 2))
        return gain, xp.scale(h_bob, 1 / xp.sqrt(gain)[:, None, None])

    def _effective(self, h, row, no):
        """The beam as received, and the covariance of G = h − h·wwᴴ and of the thermal noise."""
        g = xp.matmul_adjoint(h, row)
        rest = h - g * row
        thermal = xp.constant(no * np.eye(h.shape[1]), h)
        return PHI**0.5 * g, self.noise_power * xp.matmul_adjoint(rest, rest) + thermal
