"""The figures that commands write."""

import io
from collections.abc import Sequence

from matplotlib.figure import Figure

from torchsa._storage import File, write_atomically
from torchsa.trainers.comparison import Comparison

BLUE = "#2a6fb0"


def save_png(figure: Figure, file: File) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    write_atomically(file, buffer.getbuffer())


def comparison_figure(rows: Sequence[Comparison], title: str) -> Figure:
    figure = Figure(figsize=(10, 1.5 + 0.35 * len(rows)), layout="constrained")
    figure.suptitle(title, parse_math=False)
    names = [row.estimator for row in rows]
    panels = {
        "bias (grey: sampling noise)": [row.bias for row in rows],
        "variance": [row.variance for row in rows],
        "milliseconds an estimate": [1000 * row.seconds for row in rows],
    }
    axes = figure.subplots(1, len(panels), sharey=True)
    axes[0].plot([row.noise for row in rows], names, "|", color="grey", markersize=14, mew=2)
    for axis, (label, values) in zip(axes, panels.items(), strict=True):
        axis.plot(values, names, "o", color=BLUE)
        axis.set_xlabel(label)
        axis.grid(alpha=0.3)
        if 0 < 10 * min(values) < max(values):
            axis.set_xscale("log")
        else:
            axis.set_xlim(0, 1.1 * axis.get_xlim()[1])
    axes[0].set_ylim(len(rows) - 0.5, -0.5)
    return figure
