"""Seeding the NumPy and Python generators that Sionna keeps beside the framework's."""

from contextlib import ExitStack

import numpy as np
from sionna.phy import config


def seed_host_generators(seed: int, undo: ExitStack) -> None:
    """Draw from `seed` on both, until `undo` puts them back as they were."""
    numpy, python = config.np_rng.bit_generator, config.py_rng
    undo.callback(setattr, numpy, "state", numpy.state)
    undo.callback(python.setstate, python.getstate())
    numpy.state = np.random.default_rng(seed).bit_generator.state
    python.seed(seed)
