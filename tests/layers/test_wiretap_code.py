import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special
from support import array, assert_mean

from finsec_sionna import layers
from finsec_sionna.backend.active import xp
from finsec_sionna.coding.hash import ToeplitzHash

SINGLE = xp.Context("single")


def all_words(width):
    return np.array(list(itertools.product((0, 1), repeat=width)))


@given(st.integers(1, 300), st.integers(0, 300), st.integers(0, 2**70))
def test_the_decoder_undoes_the_encoder(secret, random, seed):
    encoder, bits = layers.WiretapEncoder(secret, random, seed), SINGLE.bits([2, 3, secret])
    word = encoder(bits)
    assert word.shape == (2, 3, secret + random)
    np.testing.assert_array_equal(array(layers.WiretapDecoder(encoder)(word)), array(bits))


@pytest.mark.parametrize("secret", [1, 4224, 8000])
def test_the_hash_is_exact_at_8448_bits_in_single_precision(secret):
    rng = np.random.default_rng(1)
    words = np.vstack([rng.integers(0, 2, (3, 8448)), np.ones(8448, int)])
    for diagonals in (rng.integers(0, 2, 8448), np.ones(8448, int)):
        matrix = linalg.toeplitz(diagonals[secret:0:-1], diagonals[secret:])
        expected = (words[:, :secret] + words[:, secret:] @ matrix.T) % 2
        mixed = array(ToeplitzHash(diagonals)(SINGLE.real(words), secret))
        np.testing.assert_array_equal(mixed, np.hstack([expected, words[:, secret:]]))


@pytest.mark.parametrize(("secret", "random"), [(1, 4), (3, 3), (4, 2)])
def test_the_family_is_2_universal(secret, random):
    words = all_words(secret + random)
    hashes = np.array(
        [array(ToeplitzHash(t)(SINGLE.real(words), secret))[:, :secret] for t in words]
    )
    collisions = np.all(hashes[:, :, None] == hashes[:, None], axis=-1).mean(axis=0)
    assert collisions[~np.eye(len(words), dtype=bool)].max() == 2.0**-secret


def test_exact_mutual_information_falls_as_random_bits_are_added():
    """Two secret bits, through a binary symmetric channel that flips one bit in five."""

    def leaked(random, seed):
        words = all_words(2 + random)
        secrets = array(layers.WiretapDecoder(layers.WiretapEncoder(2, random, seed))(words)) @ [
            2,
            1,
        ]
        flips = np.sum(words[:, None] != words, axis=-1)
        joint = (
            np.eye(4)[secrets.astype(int)].T
            @ (0.2**flips * 0.8 ** (2 + random - flips))
            / len(words)
        )
        return special.rel_entr(joint, np.outer(joint.sum(1), joint.sum(0))).sum() / np.log(2)

    information = [np.mean([leaked(random, seed) for seed in range(24)]) for random in (0, 2, 4, 7)]
    assert information[0] == pytest.approx(2 + 2 * (0.2 * np.log2(0.2) + 0.8 * np.log2(0.8)))
    assert np.all(np.diff(information) < 0)
    assert information[-1] < information[0] / 10


def test_each_block_can_have_a_matrix_of_its_own():
    encoder, bits = layers.WiretapEncoder(3, 5), SINGLE.bits([50, 3])
    diagonals = encoder.draw_diagonals(50)
    words = encoder(bits, diagonals)
    for secret, word, row in zip(*map(array, (bits, words, diagonals)), strict=True):
        matrix = linalg.toeplitz(row[3:0:-1], row[3:])
        np.testing.assert_array_equal(word[:3], (secret + matrix @ word[3:]) % 2)
    np.testing.assert_array_equal(array(layers.WiretapDecoder(encoder)(words, diagonals)), bits)
    assert_mean(array(diagonals), 0.5)
    with pytest.raises(ValueError, match=r"diagonals must have shape \[50, 8\], got \[7, 8\]"):
        encoder(bits, diagonals[:7])


def test_an_empty_batch_passes():
    encoder = layers.WiretapEncoder(4, 3)
    assert layers.WiretapDecoder(encoder)(encoder(np.ones((0, 4)))).shape == (0, 4)


def test_random_bits_are_fresh_and_the_seed_picks_the_matrix():
    words = array(layers.WiretapEncoder(8, 40)(np.zeros((2000, 8))))
    assert len(np.unique(words, axis=0)) == 2000
    assert_mean(words, 0.5)
    assert_mean(array(layers.WiretapDecoder(layers.WiretapEncoder(8, 40, seed=1))(words)), 0.5)


@pytest.mark.parametrize(
    ("bits", "message"),
    [
        (np.zeros((2, 5)), r"\[..., 4\], got \[2, 5\]"),
        ([0, 1, 0.5, 1], "0.5"),
        ([0, 1, -3.2, 1], "-3.2"),
    ],
)
def test_bad_input(bits, message):
    with pytest.raises(ValueError, match=f"bits must.*{message}"):
        layers.WiretapEncoder(4, 2)(bits)
