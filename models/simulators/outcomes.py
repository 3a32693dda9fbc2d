"""Steps that can turn out in only a few ways: listing them, and finding them in a function."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import check_finite
from torchsa.numerics.hashing import RowTable

if TYPE_CHECKING:
    from torchsa.models.simulators.simulation import Simulation, Step

ENDED = -1
"""In place of the node that a step leads to."""
MOST_OUTCOMES = 16
"""Values of the noise. With more, tabulating a state costs more than the steps that use it."""
_PROBES = 32
_TRIAL_SEEDS = 512


def every_outcome(problem: "Simulation", states: Tensor, actions: Tensor, noises: Tensor) -> "Step":
    """A step on each row of `noises`, from one state after another."""
    every = torch.arange(len(states) * len(noises))
    which = every // len(noises)
    step = problem.apply(
        states.index_select(0, which.to(states.device)),
        actions.index_select(0, which.to(actions.device)),
        noises.index_select(0, (every - which * len(noises)).to(noises.device)),
    )
    check_finite(step.costs, f"the cost from {problem.name}.step")
    return step


def successors(table: RowTable, step: "Step") -> np.ndarray:
    """The place in the `table` of each state that was reached, or `ENDED`."""
    reached = step.reached
    if reached.is_floating_point():
        reached = reached + 0.0  # or -0.0 would be another state than 0.0
    places = table.add(reached)
    if step.ended is not None:
        places[step.ended.numpy()] = ENDED
    return places


def outcomes_of_seeds(
    problem: "Simulation", states: Tensor, actions: Tensor, seeds: Tensor, most: int
) -> np.ndarray | None:
    """Number a plain function's seeds by what they do in a few of the states; None if over `most`.

    Seeds that share a number may act differently elsewhere. That leaves some noise, but no bias:
    phantoms still call the function, and their luck depends on the number alone.
    """
    probes = torch.linspace(0, len(states) - 1, _PROBES).long()
    trial = every_outcome(problem, states[probes], actions[probes], seeds[:_TRIAL_SEEDS])
    results = _results(trial)
    seen = RowTable(results, len(results)).add(results).reshape(_PROBES, -1)
    seen = np.unique(seen, axis=1)
    if seen.shape[1] > min(most, MOST_OUTCOMES):
        return None
    numbers = np.zeros(len(seeds), np.int64)
    for probe in probes[_telling(seen), None]:
        results = _results(every_outcome(problem, states[probe], actions[probe], seeds))
        rows = torch.column_stack([torch.from_numpy(numbers), results])
        numbers = RowTable(rows, len(rows)).add(rows)
    return numbers.clip(max=MOST_OUTCOMES - 1)  # those that showed last are rare


def _telling(seen: np.ndarray) -> list[int]:
    """A few rows that tell the distinct columns apart. The best is added each time."""

    def told_apart(rows: list[int]) -> int:
        return len(set(map(tuple, seen[rows].T.tolist())))

    chosen: list[int] = []
    while told_apart(chosen) < seen.shape[1]:
        chosen = max(([*chosen, row] for row in range(len(seen))), key=told_apart)
    return chosen


def _results(step: "Step") -> Tensor:
    parts = step.reached, step.costs, step.ended, step.durations
    return torch.column_stack([part for part in parts if part is not None])
