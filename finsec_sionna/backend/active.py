"""The back end that fits the installed Sionna. Importing this loads it, and Keras."""

from typing import Any

from . import load

xp = load()
Tensor = Any
