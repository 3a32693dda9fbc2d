"""The picture of a policy."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from matplotlib.figure import Figure

from torchsa.io.storage import File
from torchsa.models.adapting import as_problem
from torchsa.models.functions.purity import global_draws
from torchsa.trainers.running.plots import save_png
from torchsa.trainers.running.policies import tables
from torchsa.trainers.running.policies.axes import Axis, best_axes, read_axes
from torchsa.trainers.running.policies.by_part import visits_of
from torchsa.trainers.running.policies.grids import Grid
from torchsa.trainers.running.policies.panels import draw_panel
from torchsa.trainers.running.policies.visits import Visits

_MOST_PANELS = 6
_PANEL_INCHES = (6.2, 5.4)


def draw_policy(
    problem: Any,
    policy: Any,
    file: File | None = None,
    *,
    axes: str | int | Sequence[str | int] | None = None,
    seed: int = 0,
) -> Figure:
    """Draw the action against one or two of the state's entries, and mark the visited states.

    It follows the policy to find them: for at most 1,000 steps on a live environment. Each of the
    first six decisions gets a panel, and a few states get a table. In a system of many parts, a
    part's decision is drawn against that part's own entries.

    Args:
        problem: whatever `train` takes. Its `observation_names` and `action_names` are the labels.
        policy: a module, a rule, or a result of `train`.
        file: where to write the picture as a PNG, if anywhere.
        axes: one or two entries, by name or position. By default, those that best explain the
            action, or the sum of the first few entries if the action follows that.

    >>> from torchsa.models import problems
    >>> shop = problems.DualSourcing()
    >>> len(draw_policy(shop, shop.rule).subfigs)
    2
    """
    problem = as_problem(problem)
    policy = problem.as_policy(policy)
    with leaving_no_trace():
        visits = visits_of(problem, policy, seed)
        figure = policy_figure(visits, None if axes is None else read_axes(axes, visits.names))
    if file is not None:
        save_png(figure, file)
    return figure


@contextmanager
def leaving_no_trace() -> Iterator[None]:
    """A user's rule or simulator may draw from the global generators, so they are put back."""
    with global_draws(), torch.no_grad():
        yield


def policy_figure(visits: Visits, axes: list[Axis] | None = None) -> Figure:
    notes = [f"From {visits.steps:,} steps under this policy."]
    is_table = axes is None and tables.suits_a_table(visits)
    figure = tables.table_figure(visits) if is_table else _panels_figure(visits, axes)
    if not is_table and len(visits.decisions) > _MOST_PANELS:
        notes.append(f"These are the first {_MOST_PANELS} of {len(visits.decisions)} decisions.")
    shows_chances = is_table and visits.chances() is not None
    if visits.random and not shows_chances:
        notes.append("It is random, and its likeliest action is shown.")
    figure.supxlabel(" ".join(notes), fontsize=8, color="0.3")
    return figure


def _panels_figure(visits: Visits, axes: list[Axis] | None) -> Figure:
    decisions = visits.decisions[:_MOST_PANELS]
    rows = math.ceil(len(decisions) / 3)
    columns = math.ceil(len(decisions) / rows)
    width, height = _PANEL_INCHES
    figure = Figure(figsize=(columns * width, rows * height), layout="constrained")
    panels = figure.subfigures(rows, columns, squeeze=False)
    for panel, decision in zip(panels.flat, decisions, strict=False):
        draw_panel(panel, Grid(visits, decision, axes or best_axes(visits, decision)))
    return figure
