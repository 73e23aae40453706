"""Scenario files in, result folders out. Importing this loads neither Keras nor Sionna."""

from .reports.plot_files import plot_results, result_figures
from .reports.rows import load_results
from .running.runner import run_scenario

__all__ = ["load_results", "plot_results", "result_figures", "run_scenario"]
