"""What the examples share: their options, the look of their figures, and saving them."""

import argparse
from pathlib import Path

import matplotlib as mpl
import numpy as np

mpl.use("Agg")
mpl.rcParams.update(
    {
        "figure.constrained_layout.use": True,
        "axes.grid": True,
        "grid.alpha": 0.3,
        "legend.fontsize": 9,
        "lines.markerfacecolor": "none",
        "lines.markersize": 5,
        "pdf.fonttype": 42,
    }
)
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7"]  # Okabe and Ito's colour-blind-safe set


def output_folder(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("figures"), help="where figures go")
    return parser.parse_args().out


def save(figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    for kind in ("png", "pdf"):
        figure.savefig(folder / f"{name}.{kind}", dpi=200)
    print(f"Wrote {folder / name}.png and .pdf")


def array(tensor):
    """A tensor of either framework as a NumPy array."""
    return np.asarray(tensor.detach().cpu() if hasattr(tensor, "detach") else tensor)
