"""Steps that can turn out in only a few ways: listing them, and finding them in a function."""

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import check_finite
from torchsa.models.rollout.dynamics import Dynamics, Step
from torchsa.numerics.generators import new_generator
from torchsa.numerics.hashing import RowTable

ENDED = -1
"""In place of the node that a step leads to."""
MOST_OUTCOMES = 16
"""Values of the noise. With more, tabulating a state costs more than the steps that use it."""
_PROBES = 32
_TRIAL_SEEDS = 512


def has_few_outcomes(dynamics: Dynamics) -> bool:
    """Whether the noise seems to take so few values that a state's successors can be listed."""
    samples = (dynamics.noise(rows, new_generator(0)) for rows in (4 * MOST_OUTCOMES, 4096))
    return all(noise[0].numel() and outcomes_of_rows(noise) for noise in samples)


def outcomes_of_rows(noise: Tensor) -> tuple[np.ndarray, Tensor] | None:
    """The place of each row among the distinct ones, and those in order; None if they are many."""
    table = RowTable(noise, len(noise))
    places = table.add(noise)
    if table.used > MOST_OUTCOMES:
        return None
    order = np.lexsort(table.keys[: table.used].T)
    return order.argsort().astype(np.uint8)[places], table.rows(order)


def every_outcome(dynamics: Dynamics, states: Tensor, actions: Tensor, noises: Tensor) -> Step:
    """A step on each row of `noises`, from one state after another."""
    every = torch.arange(len(states) * len(noises))
    which = every // len(noises)
    step = dynamics.apply(
        states.index_select(0, which.to(states.device)),
        actions.index_select(0, which.to(actions.device)),
        noises.index_select(0, (every - which * len(noises)).to(noises.device)),
    ).on_host()
    check_finite(step.costs, f"the cost from {dynamics.name}.step")
    return step


def successors(table: RowTable, step: Step) -> np.ndarray:
    """The place in the `table` of each state that was reached, or `ENDED`."""
    reached = step.reached
    if reached.is_floating_point():
        reached = reached + 0.0  # or -0.0 would be another state than 0.0
    places = table.add(reached)
    if step.ended is not None:
        places[step.ended.numpy()] = ENDED
    return places


def idle_actions(dynamics: Dynamics, states: Tensor, actions: Tensor, seed: int) -> Tensor:
    """Which of ``actions[state]`` leave that state as it is, for free, on every noise tried."""
    noises = dynamics.noise(_TRIAL_SEEDS, new_generator(seed, 2))
    width = actions.shape[1]
    states, actions = states.repeat_interleave(width, 0), actions.flatten(0, 1)
    pairs = torch.cat([each.cpu().reshape(len(each), -1).double() for each in (states, actions)], 1)
    places = RowTable(pairs, len(pairs)).add(pairs)
    idle = np.unique(places, return_index=True)[1]
    for tried in noises.split(_PROBES):
        if len(idle):
            step = every_outcome(dynamics, states[idle], actions[idle], tried)
            moved = step.reached.view(len(idle), len(tried), -1) != states[idle].view(
                len(idle), 1, -1
            )
            assert step.ended is not None, "a total with no time limit needs episodes that end"
            acts = moved.any(2).flatten().cpu() | step.costs.any(1) | step.ended
            idle = idle[~acts.view(len(idle), -1).any(1).numpy()]
    return torch.from_numpy(np.isin(places, places[idle])).view(-1, width)


def outcomes_of_seeds(
    dynamics: Dynamics, states: Tensor, actions: Tensor, seeds: Tensor, most: int
) -> np.ndarray | None:
    """Number a plain function's seeds by what they do in a few of the states; None if over `most`.

    Seeds that share a number may act differently elsewhere. That leaves some noise, but no bias:
    rollouts still call the function, and their control variate depends on the number alone.
    """
    probes = torch.linspace(0, len(states) - 1, _PROBES).long()
    trial = every_outcome(dynamics, states[probes], actions[probes], seeds[:_TRIAL_SEEDS])
    results = _results(trial)
    seen = RowTable(results, len(results)).add(results).reshape(_PROBES, -1)
    seen = np.unique(seen, axis=1)
    if seen.shape[1] > min(most, MOST_OUTCOMES):
        return None
    numbers = np.zeros(len(seeds), np.int64)
    for probe in probes[_telling(seen), None]:
        results = _results(every_outcome(dynamics, states[probe], actions[probe], seeds))
        rows = torch.column_stack([torch.from_numpy(numbers), results])
        numbers = RowTable(rows, len(rows)).add(rows)
    return numbers.clip(max=MOST_OUTCOMES - 1).astype(np.uint8)  # the last to show are rare


def _telling(seen: np.ndarray) -> list[int]:
    """A few rows that tell the distinct columns apart. The best is added each time."""

    def told_apart(rows: list[int]) -> int:
        return len(set(map(tuple, seen[rows].T.tolist())))

    chosen: list[int] = []
    while told_apart(chosen) < seen.shape[1]:
        chosen = max(([*chosen, row] for row in range(len(seen))), key=told_apart)
    return chosen


def _results(step: Step) -> Tensor:
    parts = step.reached, step.costs, step.ended, step.durations
    return torch.column_stack([part for part in parts if part is not None])
