"""The figures that commands write."""

import io
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure

from torchsa.analysis.paired import DEVIATIONS_95
from torchsa.io.storage import File, write_atomically
from torchsa.trainers.control.comparison import Comparison

if TYPE_CHECKING:
    from torchsa.models.csv.order import Order

BLUE = "#2a6fb0"
_POINTS = 4000
"""The most that a sketch keeps: a few for each pixel of its figure's width."""
_FEW_POINTS = 500
"""Up to so many can be told apart, so they are drawn large and joined by a line."""
_MOST_TICK_LABELS = 20
"""More would overlap."""
_MOST_LEGEND_STATES = 10
"""Beyond this, matplotlib's colours repeat."""


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()


def save_png(figure: Figure, file: File) -> None:
    write_atomically(file, as_png(figure))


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
        spans_a_decade = 0 < 10 * min(values) < max(values)
        if spans_a_decade:
            axis.set_xscale("log")
        else:
            axis.set_xlim(0, 1.1 * axis.get_xlim()[1])
    axes[0].set_ylim(len(rows) - 0.5, -0.5)  # the first row is at the top
    return figure


class Sketch:
    """A series of any length, thinned evenly to a few thousand points."""

    def __init__(self) -> None:
        self._points = np.empty((0, 4))  # a row's number, value, state and line; and any time
        self._rows = 0
        self._stride = 1

    def add(
        self,
        values: np.ndarray,
        states: np.ndarray,
        line: np.ndarray | None = None,
        times: np.ndarray | None = None,
    ) -> None:
        """The next rows, with the state of each and, if there is one, an estimate to draw."""
        rows = np.arange(self._rows, self._rows + len(values))
        if line is None:
            line = np.full(len(values), np.nan)
        self._rows += len(values)
        while self._rows > _POINTS * self._stride:
            self._stride *= 2
        columns = [rows, values, states, line, *([] if times is None else [times])]
        kept = slice(-rows[0] % self._stride, None, self._stride)
        new = np.column_stack([column[kept] for column in columns])
        old = self._points[self._points[:, 0] % self._stride == 0]
        width = min(old.shape[1], new.shape[1])
        self._points = np.vstack([old[:, :width], new[:, :width]]) if rows[0] else new

    def figure(
        self, name: str, states: int, labels: Sequence[str] | None, order: "Order"
    ) -> Figure:
        figure = Figure(figsize=(10, 3.6), layout="constrained")
        axis = figure.subplots()
        rows, values, state, line, *times = self._points.T
        rows = times[0] if times else rows + 1  # as a reader counts them
        if times and order.has_dates:
            rows = rows / dates.SEC_PER_DAY + dates.date2num(np.datetime64("1970-01-01"))
            axis.xaxis_date()
            locator = axis.xaxis.get_major_locator()
            axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        size = 2.5
        if len(rows) <= _FEW_POINTS:
            size = 7
            breaks = np.flatnonzero(np.diff(rows) < 0) + 1  # where another sequence begins
            joined = (np.insert(each, breaks, np.nan) for each in (rows, values))
            axis.plot(*joined, color="0.8", linewidth=0.8)
        for k in range(states):
            chosen = state == k
            axis.plot(rows[chosen], values[chosen], ".", markersize=size, label=f"state {k}")
        if not np.isnan(line).all():
            axis.plot(rows, line, color="black", linewidth=0.8, label="estimate")

        if labels and len(labels) <= _MOST_TICK_LABELS:
            axis.set_yticks(range(len(labels)), [label[:30] for label in labels], parse_math=False)
        across = str(order.name)[:60] if times else "row"
        thinned = f" (one row in {self._stride:,} is shown)" if self._stride > 1 else ""
        axis.set_xlabel(across + thinned, parse_math=False)
        axis.set_ylabel(name[:60], parse_math=False)
        if states <= _MOST_LEGEND_STATES:
            figure.legend(loc="outside upper center", ncols=6, frameon=False, markerscale=12 / size)
        return figure

    def state_dict(self) -> dict[str, Any]:
        return {"points": self._points, "rows": self._rows, "stride": self._stride}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._points = state["points"].numpy()
        self._rows = state["rows"]
        self._stride = state["stride"]


def population_figure(curves: Mapping[str, Any], agents: int) -> Figure:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axis = figure.subplots()
    styles: tuple[dict[str, Any], ...] = (
        {"color": "0.35", "marker": ".", "linewidth": 0.7},
        {"color": BLUE},
        {"color": "C1", "linestyle": "--"},
    )
    for (name, curve), style in zip(curves.items(), styles, strict=False):
        label = f"{agents:,} agents" if name == "agents" else name
        axis.plot(curve, label=label, **style)
    axis.set(xlabel="period", ylabel="share who have adopted", ylim=(-0.02, 1.02))
    axis.legend()
    return figure


def effort_figure(curves: Mapping[str, Mapping[str, Sequence[float]]]) -> Figure:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axis = figure.subplots()
    for name, curve in curves.items():
        at = curve["evaluations"]
        wasted = np.array(curve["wasted"])
        margin = DEVIATIONS_95 * np.array(curve["error"])
        axis.plot(at, wasted, label=name)
        axis.fill_between(at, wasted - margin, wasted + margin, alpha=0.25)
    axis.set(
        xscale="log", xlabel="evaluations", ylabel="share spent off the optima", ylim=(0, 1.02)
    )
    axis.set_title("λ = 1, S = 100, with 95% intervals")
    axis.legend()
    return figure
