"""A Rayleigh matrix as a chain of independent vectors, whose powers alone set an MMSE SINR.

This is Householder bidiagonalization, run backwards. In the basis of the beam, Eve's channel is a
column g and a matrix G. Reflect her antennas so that g lies on the first; the next vector is the
first row of G. Reflect the null space so that this row lies on its first axis; the next vector is
the rest of the first column; and so on. No reflection changes the law of what is left.
"""

from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from ...backend.arithmetic import power, swap_last
from ...backend.protocol import ArrayOps, T
from ...link import WiretapLink
from ...theory.eve import noise_per_dimension


def chain_sizes(link: WiretapLink) -> list[int]:
    """The lengths of the vectors: M_e, M − 1, M_e − 1, M − 2, … They add up to M_e·M."""
    rows, columns = link.num_eve_ant, link.num_tx_ant
    sizes = (size for k in range(rows + 1) for size in (rows - k, columns - 1 - k))
    return list(takewhile(bool, sizes))


def assemble(chain: Sequence[T], h_bob: T, xp: ArrayOps) -> T:
    """The channel [..., Me, M] of a chain. Independent CN(0, 1) entries give the same again."""
    matrix = chain[-1][..., None]
    for vector in reversed(chain[:-1]):
        matrix = xp.concat([vector[..., None], _reflect(vector, swap_last(matrix, xp), xp)], -1)
    return swap_last(_reflect(h_bob[..., 0, :], swap_last(matrix, xp), xp), xp)


def residual_noise(link: WiretapLink, powers: T, phi: T, xp: ArrayOps) -> T:
    """The noise that Eve cannot cancel, for `powers` [..., chain]: her SINR is φ‖g‖² over it."""
    no, jamming = max(link.no_eve, 1e-30), noise_per_dimension(phi, link.num_tx_ant)
    noise, size = no + xp.zeros_like(powers[..., 0]), powers.shape[-1]
    for row in reversed(range(1, size, 2)):
        cancelled = jamming * powers[..., row + 1] / noise if row + 1 < size else 0.0
        noise = no + jamming * powers[..., row] / (1 + cancelled)
    return noise


def _reflect(vector: T, matrix: T, xp: ArrayOps) -> T:
    """`matrix` under the reflection that takes the first axis to the line of `vector`."""
    powers = power(vector, xp)
    stretch = xp.sqrt(xp.sum(powers, -1) / xp.maximum(powers[..., 0], 1e-200))
    first = vector * xp.constant(np.eye(1, vector.shape[-1])[0], vector)
    normal = vector + xp.scale(first, stretch[..., None])
    along = xp.matmul(xp.conj(normal)[..., None, :], matrix)
    return (
        matrix - xp.scale(normal, 2 / xp.sum(power(normal, xp), -1)[..., None])[..., None] * along
    )
