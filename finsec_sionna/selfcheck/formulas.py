"""What the layers should give, in the textbook's form and in NumPy's double precision.

These share no code with the layers, on purpose. Channels are [B, rx, M], and beams are the columns
of a signal matrix [B, M, S] and of a noise matrix [B, M, M].
"""

import numpy as np
from scipy import integrate, linalg, stats

from ..common.checks import Array


def adjoint(x: Array) -> Array:
    return x.conj().swapaxes(-1, -2)


def steered_beams(
    h_bob: Array, covariance: Array, avoidance: float = 0.0, num_streams: int = 1
) -> tuple[Array, Array]:
    """The beams of `SteeredBeamformer`. With the identity as covariance they are matched beams."""
    identity = np.eye(len(covariance))
    strongest = adjoint(np.linalg.svd(h_bob)[2][:, :num_streams])
    # Beam s reaches Bob's antenna s with a phase of 0.
    arrival = np.diagonal(h_bob @ strongest, axis1=1, axis2=2)
    strongest = strongest * np.exp(-1j * np.angle(arrival))[:, None]
    signal = np.linalg.solve(identity + avoidance * covariance, strongest)
    noise = (identity - strongest @ adjoint(strongest)) @ linalg.sqrtm(covariance)
    return _of_unit_norm(signal), _of_unit_norm(noise)


def matched_beams(h_bob: Array, num_streams: int = 1) -> tuple[Array, Array]:
    return steered_beams(h_bob, np.eye(h_bob.shape[-1]), num_streams=num_streams)


def mmse(h: Array, beams: tuple[Array, Array], phi: Array, no: float) -> tuple[Array, Array]:
    """The unbiased MMSE filter [B, rx, 1] for one stream, and the SINR [B] behind it."""
    phi = phi[:, None, None]
    signal, noise = np.sqrt(phi) * h @ beams[0], np.sqrt(1 - phi) * h @ beams[1]
    solved = np.linalg.solve(noise @ adjoint(noise) + no * np.eye(h.shape[1]), signal)
    sinr = (adjoint(signal) @ solved).real
    return solved.conj() / np.where(sinr > 0, sinr, 1), sinr[:, 0, 0]


def capacity_and_spread(sinr: Array, blocklength: int) -> tuple[Array, Array]:
    """C and √(V/n), in bits."""
    return np.log2(1 + sinr), np.sqrt((1 - (1 + sinr) ** -2) / blocklength) / np.log(2)


def decoding_success(sinr: Array, rate: Array, blocklength: int) -> Array:
    capacity, spread = capacity_and_spread(sinr, blocklength)
    return stats.norm.cdf((capacity - rate) / spread)


def secrecy_rate(sinr_bob: Array, sinr_eve: Array, blocklength: int, limit: float) -> Array:
    """The rate at which Bob's error and the leakage both equal `limit`."""
    (bobs, bobs_spread), (eves, eves_spread) = (
        capacity_and_spread(sinr, blocklength) for sinr in (sinr_bob, sinr_eve)
    )
    return bobs - eves - stats.norm.isf(limit) * (bobs_spread + eves_spread)


def wiretap_word(secret: Array, random: Array, diagonals: Array) -> Array:
    """[s + T·r, r] mod 2, with T[i, j] = diagonals[k_s + j − i]."""
    i, j = np.indices((secret.shape[1], random.shape[1]))
    mask = diagonals[:, secret.shape[1] + j - i] @ random[..., None]
    return np.hstack([(secret + mask[..., 0]) % 2, random])


def bpsk_information(snr: float) -> float:
    """The bits that BPSK carries through complex noise. Its LLR is N(4·snr, 8·snr)."""

    def lost(llr: float) -> float:
        return stats.norm.pdf(llr, 4 * snr, np.sqrt(8 * snr)) * np.logaddexp(0, -llr) / np.log(2)

    return 1 - integrate.quad(lost, -np.inf, np.inf)[0]


def _of_unit_norm(x: Array) -> Array:
    return x / np.linalg.norm(x, axis=(1, 2), keepdims=True)
