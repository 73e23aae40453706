"""The back end that fits the installed Sionna. Importing this loads it, and Keras."""

from . import load

xp = load()
