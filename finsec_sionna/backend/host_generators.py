"""Seeding the NumPy and Python generators that Sionna keeps beside the framework's."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np


@contextmanager
def seeded_host_generators(
    numpy: np.random.Generator, python: random.Random, seed: int
) -> Iterator[None]:
    """Draw from `seed` on both, then put them back as they were."""
    numpy_state, python_state = numpy.bit_generator.state, python.getstate()
    numpy.bit_generator.state = np.random.default_rng(seed).bit_generator.state
    python.seed(seed)
    try:
        yield
    finally:
        numpy.bit_generator.state = numpy_state
        python.setstate(python_state)
