"""The baseline: the same link from Sionna's own parts, an SVD null space and `lmmse_equalizer`.

It is spared the optimizer: its power split and rates are fixed.
"""

import numpy as np
from sionna.phy.channel import ApplyFlatFadingChannel, GenerateFlatFadingChannel
from sionna.phy.mimo import lmmse_equalizer
from sionna.phy.utils import complex_normal

from finsec_sionna.backend.active import xp
from finsec_sionna.layers.decoding_success import success

PHI, RATE, REDUNDANCY = 0.6, 4.0, 2.0


def adjoint(x):
    return xp.conj(xp.transpose(x, (0, 2, 1)))


def right_singular_vectors(h):
    if xp.NAME == "torch":
        return xp.torch.linalg.svd(h).Vh.mH
    return xp.tf.linalg.svd(h, full_matrices=True)[2]


class Stock:
    def __init__(self, link):
        self.link, self.apply = link, ApplyFlatFadingChannel()
        self.bob = GenerateFlatFadingChannel(link.num_tx_ant, 1)
        self.eve = GenerateFlatFadingChannel(link.num_tx_ant, link.num_eve_ant)

    def draw(self, batch_size):
        return self.bob(batch_size), self.eve(batch_size)

    def blocks(self, batch_size):
        """Bob's and Eve's decoding probabilities, without symbols."""
        link, (h_bob, h_eve) = self.link, self.draw(batch_size)
        precoder = self._precoder(h_bob)
        g, covariance = self._effective(h_eve, precoder, link.no_eve)
        _, no_eff = lmmse_equalizer(g[..., 0], g, covariance)
        sinr_bob = PHI * xp.sum(xp.real(h_bob * xp.conj(h_bob)), (1, 2)) / link.no_bob
        n = link.blocklength
        return success(sinr_bob, n, RATE), success(1 / no_eff[:, 0], n, REDUNDANCY)

    def symbols(self, x):
        """Both receivers' `x_hat` and `no_eff`."""
        link, (h_bob, h_eve) = self.link, self.draw(x.shape[0])
        precoder = self._precoder(h_bob)
        streams = xp.concat([x[..., None], complex_normal([*x.shape, link.num_tx_ant - 1])], 2)
        sent = xp.matmul(streams, xp.transpose(precoder, (0, 2, 1)))
        results = []
        for h, no in ((h_bob, link.no_bob), (h_eve, link.no_eve)):
            g, covariance = self._effective(h, precoder, no)
            y = self.apply(sent, h[:, None], no)
            results.append(lmmse_equalizer(y, g[:, None], covariance[:, None]))
        return results

    def _precoder(self, h_bob):
        m, basis = self.link.num_tx_ant, right_singular_vectors(h_bob)
        return basis * xp.constant(np.sqrt([PHI] + [(1 - PHI) / (m - 1)] * (m - 1)), basis)

    def _effective(self, h, precoder, no):
        through = xp.matmul(h, precoder)
        noise = through[..., 1:]
        return through[..., :1], xp.matmul(noise, adjoint(noise)) + xp.constant(
            no * np.eye(h.shape[1]), h
        )
