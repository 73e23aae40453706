"""Scenario files in, result folders out. Importing this loads neither Keras nor Sionna."""

from .reports.rows import load_results
from .running.runner import plot_results, run_scenario

__all__ = ["load_results", "plot_results", "run_scenario"]
