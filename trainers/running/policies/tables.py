"""A policy's decisions, state by state: as a table in a figure, and as a CSV file."""

import csv
import io
from collections.abc import Iterable

import numpy as np
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from torchsa.models.csv.numbers import as_text
from torchsa.trainers.running.policies.panels import shortened
from torchsa.trainers.running.policies.visits import COLOURS, Decision, Visits

_MOST_NUMBERED = 16
_MOST_VISITED = 4
"""Where states are quantities, a few more already make a curve."""
_MOST_COLUMNS = 8
_MOST_ROWS = 1000
_MOST_CELLS = 200_000
_SHARE = "share of visits"


def suits_a_table(visits: Visits) -> bool:
    if len(visits.names) + len(visits.decisions) > _MOST_COLUMNS:
        return False
    if visits.numbered:
        return max(visits.numbered, len(visits.states)) <= _MOST_NUMBERED
    return len(visits.states) <= _MOST_VISITED


def table_figure(visits: Visits) -> Figure:
    states, actions, shares = _with_unvisited(visits)
    chances = visits.chances()
    header = [*visits.names, *(decision.name for decision in visits.decisions), _SHARE]
    rows = []
    colours = []
    for row in np.lexsort(states.T[::-1]):
        decided = list(map(Decision.text, visits.decisions, actions[row]))
        if chances is not None and row < len(chances):
            decided = [_mixture(chances[row], visits.decisions[0])]
        share = f"{shares[row]:.1%}" if shares[row] else "not visited"
        entries = (visits.label_of(k, x) or f"{x:.6g}" for k, x in enumerate(states[row]))
        rows.append([*map(shortened, entries), *decided, share])
        strength = 0.8 if shares[row] else 0.2
        fills = [
            to_rgba(COLOURS[int(action)], strength) if decision.few else "white"
            for decision, action in zip(visits.decisions, actions[row], strict=True)
        ]
        grey = str(1 - 0.3 * shares[row] / shares.max())
        colours.append([*["white"] * len(visits.names), *fills, grey])

    header = [shortened(name, 24) for name in header]
    widths = [0.4 + 0.1 * max(map(len, column)) for column in zip(header, *rows, strict=True)]
    figure = Figure(figsize=(max(6, sum(widths)), 0.9 + 0.3 * len(rows)), layout="constrained")
    plot = figure.subplots()
    plot.set_axis_off()
    table = plot.table(rows, colours, "center", widths, colLabels=header, bbox=Bbox.unit())
    table.auto_set_font_size(False)
    for (line, _), cell in table.get_celld().items():
        cell.set_edgecolor("0.8")
        cell.set_text_props(parse_math=False, fontweight="normal" if line else "bold")
    return figure


def _with_unvisited(visits: Visits) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """States, actions and shares. Numbered states that were not visited come last."""
    missing = np.setdiff1d(np.arange(visits.numbered or 0), visits.states)[:, None]
    actions = visits.ask(missing) if len(missing) else None
    if actions is None:
        return visits.states, visits.actions, visits.shares
    shares = np.pad(visits.shares, (0, len(missing)))
    return np.vstack([visits.states, missing]), np.vstack([visits.actions, actions]), shares


def _mixture(chances: np.ndarray, decision: Decision) -> str:
    order = np.argsort(-chances, kind="stable")
    likely = [action for action in order if chances[action] >= 0.005] or [order[0]]
    if chances[order[0]] >= 0.995:
        return decision.text(order[0])
    text = ", ".join(f"{decision.text(action)} ({chances[action]:.0%})" for action in likely[:4])
    return f"{text}, …" if len(likely) > 4 else text


def decisions_csv(visits: Visits) -> str:
    """The most visited states first. A random policy also gets the chance of the action shown."""
    header = [*visits.names, *(decision.name for decision in visits.decisions)]
    count = max(1, min(_MOST_ROWS, _MOST_CELLS // len(header)))
    columns = [visits.states[:count], visits.actions[:count]]
    chances = visits.chances()
    if chances is not None:
        header.append("chance of this action")
        columns.append(chances[:count].max(1, keepdims=True).round(4))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(as_text, [*header, _SHARE]))
    for row, share in zip(np.hstack(columns), visits.shares, strict=False):
        cells = _numbers(row.tolist(), visits.single)
        for entry in range(len(visits.names)):
            cells[entry] = as_text(visits.label_of(entry, row[entry]) or "") or cells[entry]
        for place, decision in enumerate(visits.decisions, len(visits.names)):
            if decision.labels:
                cells[place] = as_text(decision.text(row[place]))
        writer.writerow([*cells, f"{share:.6g}"])
    return text.getvalue()


def _numbers(values: Iterable[float], single: bool) -> list[str]:
    digits = 7 if single else 12
    return [str(int(value)) if value.is_integer() else f"{value:.{digits}g}" for value in values]
