"""Scenario files in, result folders out. Importing this loads neither Keras nor Sionna."""

from .results import load_results
from .runner import plot_results, run_scenario

__all__ = ["load_results", "plot_results", "run_scenario"]
