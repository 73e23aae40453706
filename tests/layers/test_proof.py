"""The proven bound against the true distance of codes that are small enough to list."""

import itertools

import numpy as np
import oracles
import pytest
from scipy import special, stats
from sionna.phy.mapping import Mapper
from support import LEVEL, array, slow_once

import finsec_sionna as fs
from finsec_sionna import layers
from finsec_sionna.coding.constellation import sionna_constellation
from finsec_sionna.coding.shaping import shaped_levels
from finsec_sionna.theory.modulation import bits_per_symbol

NUM_TRIALS = 400


def codebooks(num_secret_bits, num_random_bits, length, qam, rng):
    """The symbols [secret, random bits, n] of every word, for fresh matrices and scramblers."""
    width, m = num_secret_bits + num_random_bits, bits_per_symbol(qam)
    encoder = layers.WiretapEncoder(num_secret_bits, num_random_bits)
    secrets = np.array(list(itertools.product([0, 1], repeat=num_secret_bits)))
    # The encoder draws r itself, so each secret is sent until every r has come up.
    repeats = 20 * 2**num_random_bits
    bits = np.repeat(secrets[:, None], repeats, axis=1)
    generator = np.hstack([np.eye(width), rng.integers(0, 2, (width, length * m - width))])
    mapper = Mapper(constellation=sionna_constellation(qam, {}))
    for diagonals in array(encoder.draw_diagonals(40)):
        sent = array(encoder(bits, np.tile(diagonals, (len(secrets), repeats, 1))))
        names = sent[..., num_secret_bits:] @ 2 ** np.arange(num_random_bits)
        words = np.array(
            [row[np.unique(r, return_index=True)[1]] for row, r in zip(sent, names, strict=True)]
        )
        assert words.shape == (len(secrets), 2**num_random_bits, width)
        scrambled = (words @ generator + rng.integers(0, 2, length * m)) % 2
        yield array(mapper(encoder._context.real(scrambled)))


def distances(symbols, snr, rng):
    """½·E|p(y | s)/p(y) − 1| for each secret s, with y drawn from p(y)."""
    words = symbols.reshape(-1, symbols.shape[-1])
    y = rng.choice(words, NUM_TRIALS)
    y = y + oracles.complex_normal(rng, *y.shape) / np.sqrt(snr)
    log_likelihood = 2 * (snr * y @ words.conj().T).real - np.sum(snr * np.abs(words) ** 2, axis=1)
    posterior = (
        special.softmax(log_likelihood, axis=1).reshape(NUM_TRIALS, len(symbols), -1).sum(-1)
    )
    return np.mean(np.abs(len(symbols) * posterior - 1), axis=0) / 2


@pytest.mark.parametrize(
    ("m", "length", "num_secret_bits", "num_random_bits", "snr_db"),
    [
        slow_once(2, 6, 3, 7, -6),
        (2, 4, 2, 6, 0),
        slow_once(4, 3, 3, 7, 0),
        (4, 2, 2, 6, 6),
        slow_once(2, 6, 3, 7, [-12, -2]),
        (4, 2, 2, 6, [-3, 8]),
        slow_once(shaped_levels(4, 2.0), 3, 3, 7, 0),
        (shaped_levels(4, 2.0), 2, 2, 6, [-3, 8]),
    ],
)
def test_the_true_distance_lies_under_the_bound(
    m, length, num_secret_bits, num_random_bits, snr_db
):
    rng, snr = np.random.default_rng(1), 10 ** (np.atleast_1d(snr_db) / 10)
    books = codebooks(num_secret_bits, num_random_bits, length, m, rng)
    samples = np.array([distances(symbols, np.resize(snr, length), rng) for symbols in books])
    mean, slack = (
        samples.mean(axis=0),
        stats.t.isf(LEVEL / 2, len(samples) - 1) * stats.sem(samples),
    )
    bound = fs.secrecy_bound(snr, length, num_random_bits / length, m, axis=0)
    assert np.all(mean + slack < bound)
    assert np.all(mean > bound / 4)  # so the bound is not empty, nor the test
    assert np.all(np.abs(mean - mean.mean()) < slack)  # no secret is weaker than another
