"""One decision's panel: curves against one entry, or a map over two."""

import textwrap
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize
from matplotlib.figure import SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from torchsa.trainers.running.plots import BLUE
from torchsa.trainers.running.policies.axes import Axis
from torchsa.trainers.running.policies.grids import Grid
from torchsa.trainers.running.policies.visits import COLOURS

_PALE = 0.35
_MOST_WRITTEN = 26
"""Cells along a side. More leave no room for a number in each."""
_MOST_BANDS = 20
_MAP_POINTS = 260
"""About the length of a map's side."""


def shortened(name: str, most: int = 40) -> str:
    return name if len(name) <= most else f"{name[: most - 1]}…"


def draw_panel(panel: SubFigure, grid: Grid) -> None:
    plot = panel.subplots()
    handles = _draw_curves(plot, grid) if grid.curves else _draw_map(plot, grid)
    plot.set_xlabel(_label(grid, grid.axes[0]), parse_math=False)
    plot.xaxis.set_major_locator(_ticks(grid.scales[0].whole))
    plot.set_title(_caption(grid), fontsize=8, color="0.3", loc="left", parse_math=False)
    panel.suptitle(shortened(grid.decision.name), fontweight="bold", parse_math=False)
    legend = panel.legend(
        handles=handles, loc="outside lower center", ncols=2, frameon=False, fontsize=8
    )
    # A name follows a space, since a legend skips labels that begin with an underscore.
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=str(handle.get_label()).strip(), parse_math=False)


def _draw_curves(plot: Axes, grid: Grid) -> list[Artist]:
    x = grid.scales[0].centres
    levels = grid.shape[1]
    handles: list[Artist] = []
    for level in np.flatnonzero(grid.shares.sum(0)).tolist():
        colour = BLUE if levels == 1 else f"C{level}"
        label = "in visited states"
        if len(grid.axes) == 2:
            name = shortened(_name(grid, grid.axes[1]), 20)
            value = grid.scales[1].centres[level]
            text = grid.visits.label_of(grid.axes[1][0], value) if len(grid.axes[1]) == 1 else None
            label = f" {name} = {shortened(text or f'{value:g}', 20)}"
        if (zero := grid.zero_from(level)) is not None:
            label += f": action 0 from {zero:g} on"
        plot.plot(x, grid.asked[:, level], color=colour, alpha=_PALE, drawstyle="steps-mid")
        size = 6 if np.count_nonzero(grid.shares.sum(1)) <= 60 else 2.5
        handles += plot.plot(x, grid.typical[:, level], "o", color=colour, ms=size, label=label)
        if levels == 1 and not grid.decision.few and np.count_nonzero(grid.shares) <= _MOST_WRITTEN:
            _write_numbers(plot, x, grid.typical[:, 0])
        plot.vlines(x, grid.low[:, level], grid.high[:, level], color=colour, alpha=_PALE)
    if (grid.high - grid.low > 0.02 * np.nanmax(np.abs(grid.typical))).any():
        handles.append(_mark("80% of the visits", marker="|", color=BLUE, alpha=_PALE, ms=10))
    if np.isfinite(grid.asked).any():
        handles.append(Line2D([], [], color=BLUE, alpha=_PALE, label="in other states too"))
    handles += _draw_other_actions(plot, grid)
    plot.set_ylabel(shortened(grid.decision.name), parse_math=False)
    plot.yaxis.set_major_locator(_ticks(grid.decision.values is not None))
    if labels := grid.decision.labels:
        plot.set_yticks(range(len(labels)), [shortened(x, 16) for x in labels], parse_math=False)
    plot.grid(alpha=0.25)
    return [*handles, _draw_visits(plot, grid)]


def _write_numbers(plot: Axes, x: np.ndarray, actions: np.ndarray) -> None:
    above: dict[str, Any] = {"xytext": (0, 6), "textcoords": "offset points", "ha": "center"}
    for point in zip(x[np.isfinite(actions)], actions[np.isfinite(actions)], strict=True):
        plot.annotate(f"{point[1]:.4g}", point, size=8, **above)


def _draw_other_actions(plot: Axes, grid: Grid) -> list[Artist]:
    """Where the action is random or depends on hidden entries, and where it is forced."""
    x = grid.scales[0].centres
    handles: list[Artist] = []
    mixture = grid.mixture[:, 0]
    others = (mixture >= 0.01) & (np.arange(mixture.shape[1]) != grid.typical[:, :1])
    if others.any():
        cells, actions = others.nonzero()
        plot.scatter(x[cells], actions, 72 * mixture[others], "none", edgecolors=BLUE)
        handles.append(_mark("also taken (area: how often)", marker="o", color=BLUE, mfc="none"))
    if grid.forced.any():
        forced = x[grid.forced.nonzero()[0]], grid.typical[grid.forced]
        handles += plot.plot(*forced, "x", color="black", label="no other is allowed")
    return handles


def _draw_visits(plot: Axes, grid: Grid) -> Artist:
    """A histogram behind the curves."""
    shares = grid.shares.sum(1)
    behind = plot.twinx()
    bars = behind.stairs(
        shares, grid.scales[0].edges, fill=True, color="0.85", label="share of visits"
    )
    behind.set_ylim(0, 2.5 * shares.max())
    behind.set_yticks([0, shares.max()])
    behind.yaxis.set_major_formatter(PercentFormatter(1, decimals=1))
    behind.tick_params(colors="0.45", labelsize=8)
    plot.set_zorder(behind.get_zorder() + 1)
    plot.patch.set_visible(False)
    return bars


def _draw_map(plot: Axes, grid: Grid) -> list[Artist]:
    across, up = grid.scales
    visited = grid.shares > 0
    unvisited = np.where(visited, np.nan, grid.asked)
    actions = np.where(visited, grid.typical, grid.asked)
    colours = _colours(grid, actions)
    plot.pcolormesh(across.edges, up.edges, unvisited.T, alpha=_PALE, **colours)
    mesh = plot.pcolormesh(across.edges, up.edges, grid.typical.T, **colours)
    name = shortened(grid.decision.name)
    handles: list[Artist] = []
    if grid.decision.few:
        for action in np.unique(actions[np.isfinite(actions)]).astype(int):
            label = f" {shortened(name, 24)} = {shortened(grid.decision.text(action), 24)}"
            handles.append(Patch(color=COLOURS[action], label=label))
    else:
        bar = plot.figure.colorbar(mesh, ax=plot, ticks=_ticks(grid.decision.values is not None))
        bar.set_label(name, parse_math=False)
    plot.set_ylabel(_label(grid, grid.axes[1]), parse_math=False)
    handles += _mark_cells(plot, grid, actions)
    if np.isfinite(unvisited).any():
        handles.append(Patch(color="0.6", alpha=_PALE, label="pale: not visited"))
    elif not visited.all():
        handles.append(Patch(facecolor="white", edgecolor="0.6", label="not visited"))
    plot.yaxis.set_major_locator(_ticks(up.whole))
    return handles


def _mark_cells(plot: Axes, grid: Grid, actions: np.ndarray) -> list[Artist]:
    """On a map: how often each cell was visited, its action as a number, and if that was forced."""
    across, up = grid.scales
    visited = grid.shares > 0
    x, y = np.meshgrid(across.centres, up.centres, indexing="ij")
    areas = (0.85 * _MAP_POINTS / max(*grid.shape, 10)) ** 2 * grid.shares / grid.shares.max()
    ring: dict[str, Any] = {"edgecolors": "0.2", "linewidths": 0.4, "alpha": 0.75}
    plot.scatter(x[visited], y[visited], areas[visited], "white", **ring)
    handles: list[Artist] = [
        _mark("visited (area: how often)", marker="o", color="0.2", mfc="white")
    ]
    if (grid.decision.values or 0) > 3 and max(grid.shape) <= _MOST_WRITTEN:
        for cell in zip(*np.isfinite(actions).nonzero(), strict=True):
            ink = "black" if visited[cell] else "0.55"
            text = f"{actions[cell]:g}"
            plot.text(x[cell], y[cell], text, ha="center", va="center_baseline", size=7, color=ink)
    if grid.forced.any():
        forced = np.where(grid.forced, 1, np.nan).T
        hatching: dict[str, Any] = {"hatch": "////", "edgecolor": "0.35", "linewidth": 0}
        plot.pcolor(across.edges, up.edges, forced, cmap=ListedColormap(["none"]), **hatching)
        handles.append(Patch(facecolor="white", label="no other is allowed", **hatching))
    return handles


def _colours(grid: Grid, actions: np.ndarray) -> dict[str, Any]:
    if grid.decision.few:
        return {"cmap": ListedColormap(COLOURS), "norm": Normalize(-0.5, len(COLOURS) - 0.5)}
    light = ListedColormap(colormaps["viridis"](np.linspace(0.25, 1, 256)))  # to write on
    low = np.nanmin(actions)
    high = np.nanmax(actions)
    if grid.decision.values and high - low < _MOST_BANDS:
        return {"cmap": light, "norm": BoundaryNorm(np.arange(low - 0.5, high + 1), light.N)}
    return {"cmap": light, "norm": Normalize(low, high)}


def _mark(label: str, **style: Any) -> Line2D:
    return Line2D([], [], linestyle="none", label=label, **style)


def _ticks(whole: bool) -> MaxNLocator:
    return MaxNLocator("auto", steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1)


def _name(grid: Grid, axis: Axis) -> str:
    names = [shortened(grid.visits.names[entry]) for entry in axis]
    name = " + ".join(names)
    return name if len(name) <= 60 else f"{names[0]} + … + {names[-1]}"


def _label(grid: Grid, axis: Axis) -> str:
    """Its name, and what its numbers stand for if they are labels."""
    if len(axis) > 1:
        return _name(grid, axis)
    values = np.unique(grid.visits.states[:, axis[0]])[:_MOST_WRITTEN]
    pairs = ((value, grid.visits.label_of(axis[0], value)) for value in values)
    key = ", ".join(f"{value:.3g}: {text}" for value, text in pairs if text)
    return f"{_name(grid, axis)} ({shortened(key, 60)})" if key else _name(grid, axis)


def _caption(grid: Grid) -> str:
    """How the entries that are not shown are treated."""
    sentences = []
    if grid.hidden:
        summary = "commonest" if grid.decision.few else "median"
        shown = {entry for axis in grid.axes for entry in axis}
        names = [shortened(grid.visits.names[e], 24) for e in grid.hidden if e not in shown]
        others = f"{len(names):,} of them" if len(names) > 4 else ", ".join(names)
        subject = "axes explain" if len(grid.axes) == 2 else "axis explains"
        sentences.append(f"The {subject} {grid.explained:.0%} of the action's variation.")
        sentences.append(
            f"Other entries ({others or 'the terms of the sum'}) vary as they did on the visits, "
            f"and the {summary} action is shown."
        )
        if np.isfinite(grid.asked).any():
            sentences.append("Where it is pale, they are held as in a typical state.")
        if not grid.visits.free[:, grid.decision.column].all():
            sentences.append("Forced actions count only where there are no others.")
    beyond = 1 - grid.shares.sum()
    if beyond >= 0.001:
        sentences.append(f"{beyond:.1%} of the visits lie beyond the edges.")
    return textwrap.fill(" ".join(sentences), 84)
