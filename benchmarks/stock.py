"""The baseline: the same link from Sionna's own parts, a projection and `lmmse_equalizer`.

It is spared the optimizer: its power split and rates are fixed.
"""

import numpy as np
from scipy import linalg
from sionna.phy import ofdm
from sionna.phy.channel import (
    ApplyFlatFadingChannel,
    ApplyOFDMChannel,
    GenerateFlatFadingChannel,
    KroneckerModel,
    cir_to_ofdm_channel,
    exp_corr_mat,
    subcarrier_frequencies,
)
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.mimo import StreamManagement, lmmse_equalizer, rzf_precoding_matrix, whiten_channel
from sionna.phy.utils import complex_normal

from finsec_sionna.backend.active import xp
from finsec_sionna.backend.arithmetic import adjoint, power
from finsec_sionna.theory.decoding import codeword_moments, margin, normal_cdf

PHI, RATE, REDUNDANCY = 0.6, 4.0, 2.0
linalg_ops = (xp.torch if xp.NAME == "torch" else xp.tf).linalg


def success(sinr, blocklength, rate):
    """For SINRs [B], or [B, S] of several streams."""
    sinr = sinr[:, None] if len(sinr.shape) == 1 else sinr
    streams, moments = sinr.shape[1], codeword_moments(sinr, xp=xp)
    return normal_cdf(margin(*moments, blocklength * streams, rate / streams, xp), xp)


class Stock:
    def __init__(self, link):
        self.link, self.apply = link, ApplyFlatFadingChannel()
        self.bob = GenerateFlatFadingChannel(link.num_tx_ant, link.num_bob_ant)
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


class StreamsStock(Stock):
    """With several streams. It decomposes hhᴴ, which is smaller than h, in single precision."""

    def blocks(self, batch_size):
        link, (h_bob, h_eve) = self.link, self.draw(batch_size)
        streams, n = link.num_streams, link.blocklength
        gains, combiners = linalg_ops.eigh(xp.matmul_adjoint(h_bob, h_bob))
        gains, combiners = (
            xp.real(gains[:, -streams:]),
            xp.transpose(combiners[..., -streams:], (0, 2, 1)),
        )
        rows = xp.scale(xp.matmul(xp.conj(combiners), h_bob), 1 / xp.sqrt(gains)[..., None])
        g = xp.matmul_adjoint(h_eve, rows)
        jamming = xp.matmul_adjoint(h_eve, h_eve) - xp.matmul_adjoint(g, g)
        thermal = xp.constant(link.no_eve * np.eye(link.num_eve_ant), g)
        covariance = (1 - PHI) / (link.num_tx_ant - streams) * jamming + thermal
        _, white = whiten_channel(g[..., 0], g, covariance, return_s=False)
        white = xp.transpose(white, (0, 2, 1))
        modes = gains / link.no_bob, xp.real(linalg_ops.eigvalsh(xp.matmul_adjoint(white, white)))
        return [
            success(x * (PHI / streams), n, rate)
            for x, rate in zip(modes, (RATE, REDUNDANCY), strict=True)
        ]


class SteeredStock(Stock):
    """With steered beams. It never forms the noise's matrix, and multiplies all rows at once."""

    def __init__(self, link, correlation, avoidance):
        super().__init__(link)
        m, like = link.num_tx_ant, self.bob(1)
        model = KroneckerModel(r_tx=exp_corr_mat(correlation, m))
        self.bob = GenerateFlatFadingChannel(m, 1, model)
        self.eve = GenerateFlatFadingChannel(m, link.num_eve_ant, model)
        self.covariance = linalg.toeplitz(correlation ** np.arange(m))
        self.leaning = xp.constant(np.linalg.inv(np.eye(m) + avoidance * self.covariance), like)
        self.root = xp.constant(linalg.sqrtm(self.covariance), like)

    def blocks(self, batch_size):
        link, (h_bob, h_eve) = self.link, self.draw(batch_size)
        _, row = self._beam(h_bob)
        _, signal = self._beam(self._times(row, self.leaning))
        along = self._times(row, self.root)
        power = link.num_tx_ant - xp.sum(xp.real(along * xp.conj(along)), (1, 2))
        rest = self._times(h_eve, self.root) - xp.matmul_adjoint(h_eve, row) * along
        covariance = xp.scale(xp.matmul_adjoint(rest, rest), ((1 - PHI) / power)[:, None, None])
        covariance = covariance + xp.constant(link.no_eve * np.eye(link.num_eve_ant), h_eve)
        g = PHI**0.5 * xp.matmul_adjoint(h_eve, signal)
        _, no_eff = lmmse_equalizer(g[..., 0], g, covariance)
        gain, n = self._beam(xp.matmul_adjoint(h_bob, signal))[0], link.blocklength
        return success(PHI * gain / link.no_bob, n, RATE), success(1 / no_eff[:, 0], n, REDUNDANCY)

    def _times(self, h, matrix):
        return xp.reshape(xp.matmul(xp.reshape(h, (-1, h.shape[-1])), matrix), h.shape)


class InformedStock(SteeredStock):
    """With beams that steer by an estimate of Eve, on Rayleigh fading, by Woodbury's identity."""

    def __init__(self, link, error, avoidance):
        Stock.__init__(self, link)
        m, like, self.error, self.avoidance = link.num_tx_ant, self.bob(1), error, avoidance
        covariance = error * np.eye(m)  # in general any matrix, so it is multiplied as one
        self.leaning = xp.constant(np.linalg.inv(np.eye(m) + avoidance * covariance), like)
        self.root = xp.constant(linalg.sqrtm(covariance), like)

    def blocks(self, batch_size, predicts=False):
        """If it `predicts`, Eve's SINR under her estimate sets the redundancy."""
        link, (h_bob, h_eve), error = self.link, self.draw(batch_size), self.error
        noise = complex_normal(h_eve.shape, error * (1 - error))
        estimate = ((1 - error) * h_eve + noise) * link.num_eve_ant**-0.5
        identity, (_, row) = xp.constant(np.eye(link.num_eve_ant), h_eve), self._beam(h_bob)
        his, hers = self._times(row, self.leaning), self._times(estimate, self.leaning)
        small = xp.matmul_adjoint(hers, estimate) + identity / self.avoidance
        solved = xp.solve_positive(small, xp.matmul_adjoint(estimate, his))
        _, signal = self._beam(his - xp.matmul(adjoint(solved, xp), hers))
        along = xp.concat([self._times(row, self.root), xp.matmul_adjoint(row, estimate)], -1)
        total = link.num_tx_ant * error + xp.sum(power(estimate, xp), (1, 2))
        share = (1 - PHI) / (total - xp.sum(power(along, xp), (1, 2)))

        def sinr(h):
            across = h - xp.matmul_adjoint(h, row) * row
            parts = self._times(across, self.root), xp.matmul_adjoint(across, estimate)
            rest, g = xp.concat(parts, -1), PHI**0.5 * xp.matmul_adjoint(h, signal)
            covariance = xp.scale(xp.matmul_adjoint(rest, rest), share[:, None, None])
            return 1 / lmmse_equalizer(g[..., 0], g, covariance + link.no_eve * identity)[1][:, 0]

        redundancy = REDUNDANCY + xp.log1p(sinr(estimate)) if predicts else REDUNDANCY
        gain, n = self._beam(xp.matmul_adjoint(h_bob, signal))[0], link.blocklength
        return success(PHI * gain / link.no_bob, n, RATE), success(sinr(h_eve), n, redundancy)


class DownlinkStock(Stock):
    """All users on Sionna's regularized beams, with one equalizer for each user and listener."""

    def __init__(self, link, num_users, split):
        super().__init__(link)
        self.bob, self.split = GenerateFlatFadingChannel(link.num_tx_ant, num_users), split

    def blocks(self, batch_size):
        link, (h, h_eve) = self.link, self.draw(batch_size)
        users, n = h.shape[1], link.blocklength
        beams = rzf_precoding_matrix(h, users * link.no_bob) * (self.split / users) ** 0.5
        gains, at_eve, jamming = xp.matmul(h, beams), xp.matmul(h_eve, beams), 0
        if self.split < 1:  # the noise that Eve gets outside the users' span
            along = xp.matmul_adjoint(h, h_eve)
            spanned = xp.conj(along) * xp.solve_positive(xp.matmul_adjoint(h, h), along)
            outside = xp.sum(power(h_eve, xp), (1, 2)) - xp.real(xp.sum(spanned, (1, 2)))
            jamming = outside[:, None] * ((1 - self.split) / (link.num_tx_ant - users))
        own = (linalg_ops.diagonal if xp.NAME == "torch" else linalg_ops.diag_part)(gains)
        across = power(gains, xp) * xp.constant(1 - np.eye(users), xp.real(gains))

        def sinr(g, no):
            no = xp.complex(no + 0 * xp.real(g), 0 * xp.real(g))[..., None, None]
            return 1 / lmmse_equalizer(g[..., None], g[..., None, None], no)[1][..., 0]

        bob = sinr(own, xp.sum(across, 2) + link.no_bob)
        eve = xp.maximum(
            sinr(at_eve[:, 0], jamming + link.no_eve), xp.amax(across, 1) / link.no_bob
        )
        return [
            success(xp.reshape(x, (-1,)), n, rate) for x, rate in ((bob, RATE), (eve, REDUNDANCY))
        ]


class GridStock:
    """A coded block on a resource grid, with one code. Only Bob decodes, with `decoder`.

    His model is sampled once a symbol from Alice's look at it, but only the steps in use are turned
    into frequency responses.
    """

    def __init__(self, link, model, grid, delay, estimator, code, phi, decoder):
        self.link, self.model, self.grid, self.estimate, self.phi = (
            link,
            model,
            grid,
            estimator,
            phi,
        )
        self.steps_before, m = round(delay / grid.ofdm_symbol_duration), code.num_bits_per_symbol
        self.encode = LDPC5GEncoder(code.num_info_bits, m * link.blocklength, num_bits_per_symbol=m)
        self.decode, self.source = decoder(self.encode), BinarySource()
        self.map, self.demap = Mapper("qam", m), Demapper("app", "qam", m)
        self.to_grid, self.apply = ofdm.ResourceGridMapper(grid), ApplyOFDMChannel()
        self.equalize = ofdm.LMMSEEqualizer(grid, StreamManagement(np.ones((1, 1), int), 1))
        self.frequencies = subcarrier_frequencies(grid.fft_size, grid.subcarrier_spacing)
        self.is_data = 1.0 - xp.to_numpy(grid.pilot_pattern.mask)[0, 0]

    def draw(self, batch_size):
        """Alice's knowledge of Bob's channel, that channel, and Eve's."""
        symbols, rate = self.grid.num_ofdm_symbols, 1 / self.grid.ofdm_symbol_duration
        a, tau = self.model(batch_size, self.steps_before + symbols, rate)
        a = xp.concat([a[..., :1], a[..., -symbols:]], -1)
        bob = cir_to_ofdm_channel(self.frequencies, a, tau)
        eve = cir_to_ofdm_channel(self.frequencies, *self.model(batch_size, symbols, rate))
        return bob[..., :1, :], bob[..., 1:, :], eve

    def blocks(self, batch_size):
        """Bob's wrong bits, and the probability that Eve decodes."""
        link, (known, h_bob, h_eve) = self.link, self.draw(batch_size)
        beam = xp.conj(xp.scale(known, 1 / xp.sqrt(xp.sum(power(known, xp), 4))[:, :, :, :, None]))
        word = self.source([batch_size, 1, 1, self.encode.k])
        x, beam = self.to_grid(self.map(self.encode(word))), beam[:, 0, 0]
        noise_power = (1 - self.phi) / (link.num_tx_ant - 1)
        noise = complex_normal([batch_size, 1, link.num_tx_ant, *self.is_data.shape], noise_power)
        noise = noise * xp.constant(self.is_data + 0j, noise)
        along = self.phi**0.5 * x - xp.sum(noise * xp.conj(beam), 2)[:, :, None]
        no = xp.constant(link.no_bob, xp.real(x))
        y = self.apply(noise + along * beam, h_bob, no)

        def signal_and_jamming(h):
            signal = power(xp.sum(h[:, 0, 0] * beam, 2), xp)
            jamming = noise_power * (xp.sum(power(h[:, 0, 0], xp), 2) - signal)
            return (xp.reshape(part, (batch_size, -1)) for part in (self.phi * signal, jamming))

        (_, his), (signal, hers) = signal_and_jamming(h_bob), signal_and_jamming(h_eve)
        told = no + xp.sum(his, 1) / self.is_data.size
        decoded = self.decode(self.demap(*self.equalize(y, *self.estimate(y, no), told)))
        moments = codeword_moments(signal / (hers + link.no_eve), xp=xp)
        leakage = normal_cdf(margin(*moments, link.blocklength, REDUNDANCY, xp), xp)
        return xp.sum((decoded - word) ** 2, -1), leakage
