"""One run of a policy, as flat columns."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchsa.core.checks import check_size, integer, to_numpy
from torchsa.core.path import Path, closed_after
from torchsa.core.policy import Policy
from torchsa.models.scores.metrics import entry_names, numbered_names

if TYPE_CHECKING:
    from torchsa.models.problem import Problem

Columns = Iterator[tuple[str, np.ndarray]]


def table_of(
    problem: "Problem",
    policy: Policy,
    steps: int,
    seed: int,
    recorded: Callable[[int], dict[str, np.ndarray]] | None = None,
) -> dict[str, np.ndarray]:
    """One run of a policy, as a column for each number of each step.

    The problem's paths must hold its info, if it has any, after the constraints' costs.

    Args:
        recorded: gives the rows of data that so many steps meet, which replace their history.
    """
    width = problem.kinds + problem.numbers_observed
    check_size(integer(steps, "steps") * width, "the table", "Ask for fewer steps.")
    sampler = problem.sampler(policy, seed=seed, chains=problem.fixed_chains or 1)
    with closed_after(sampler):
        path = sampler.sample(steps)
    results = dict(_results(problem, path))
    table = {"step": np.arange(steps)}
    if problem.episodic:
        table["episode"] = np.append(0, to_numpy(path.ends[0]).cumsum()[:-1])
    groups = {"observation": list(_observed(problem, path)), "action": list(_acted(problem, path))}
    if recorded is not None and problem.layouts is not None:
        del groups["observation"][problem.layouts[0].size :]
        groups["row"] = list(recorded(steps).items())
    for stem, columns in groups.items():
        for name, column in columns:
            while name in table or name in results:
                name = f"{stem}.{name}"
            table[name] = column
    return table | results


def _observed(problem: "Problem", path: Path) -> Columns:
    named = _named(path.observations[0], problem.observation_names, "observation")
    for entry, (name, column) in enumerate(named):
        if problem.label_of(entry, column[0]) is not None:
            column = np.array([problem.label_of(entry, number) for number in column.tolist()])
        yield name, column


def _acted(problem: "Problem", path: Path) -> Columns:
    actions = problem.action_space.for_simulator(path.actions[0], path.observations[0])
    for entry, (name, column) in enumerate(_named(actions, problem.action_names, "action")):
        listed = problem.action_values[entry] if problem.action_values else None
        yield name, np.take(listed, column.astype(int)) if listed else column


def _named(values: Tensor, names: list[str] | None, stem: str) -> Columns:
    columns = values.detach().cpu().reshape(len(values), -1).numpy().T
    usual = numbered_names(stem, len(columns))
    return zip(names or usual, columns, strict=True)


def _results(problem: "Problem", path: Path) -> Columns:
    costs = to_numpy(path.all_costs[:, 0])
    yield "cost", costs[0]
    if problem.maximize:
        yield "reward", 0.0 - costs[0]
    if path.durations is not None:
        yield "duration", to_numpy(path.durations[0])
    info = problem.info
    for limit, column in zip(problem.stated_limits, costs[1:], strict=False):
        if limit.name.startswith("constraint "):
            yield limit.name, column
    if info is None:
        return
    numbers = costs[len(costs) - info.size :]
    for name, places in info.places.items():
        stem = f"info.{name}" if name in ("step", "episode", "cost", "reward", "duration") else name
        sides = [stem] if len(places) == 1 else [f"{stem}.numerator", f"{stem}.denominator"]
        for side, own in zip(sides, places, strict=True):
            yield from zip(entry_names(side, own.shape), numbers[own.ravel()], strict=True)
