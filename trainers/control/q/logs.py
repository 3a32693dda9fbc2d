"""Q-factors from a log of transitions."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import (
    as_floats,
    as_mask,
    as_tensor,
    check_finite,
    first,
    integer,
    number,
    to_numpy,
)
from torchsa.core.errors import InputError
from torchsa.core.path import Path
from torchsa.models.finite.evaluation import evaluate
from torchsa.models.finite.mdp import FiniteMDP
from torchsa.models.finite.outcomes import Entries, PerEntry
from torchsa.models.finite.planning import policy_iteration
from torchsa.models.policies.q_factors import QFactors
from torchsa.numerics.generators import new_generator
from torchsa.trainers.control.q.learning import QLearning

_LEAST_BATCH = 100_000
"""Passes over a short log are joined into about this many rows, to spread each call's overhead."""
_FAR_BEYOND = 10
"""A final state so many times the largest that is ever left is taken for a placeholder."""


def learn_from_log(
    states: Any,
    actions: Any,
    costs: Any,
    next_states: Any,
    terminated: Any = None,
    *,
    discount: float | None = None,
    num_states: int | None = None,
    num_actions: int | None = None,
    monotone: str | None = None,
    updates: int = 20_000_000,
    seed: int = 0,
) -> QFactors:
    """The Q-factors of a table of transitions, given as its columns.

    They are those to which Q-learning on the log converges, found directly by policy iteration on
    its frequencies. With `monotone`, so many `updates` in shuffled passes then hold them to it.

    States and actions are numbered from 0. An action that the log never takes in a state is masked
    there. A state that it reaches but never leaves is an error, unless the episode ended. The next
    state of a terminated row is ignored.

    >>> learn_from_log([0, 0], [0, 1], [3, 1], [0, 0], discount=0.5).values
    tensor([[4., 2.]], dtype=torch.float64)
    """
    integer(updates, "updates")
    log = _read_log(states, actions, costs, next_states, terminated, discount, num_states)
    q = QFactors(
        num_states or int(max(log.observations.max(), log.next_observations.max())) + 1,
        num_actions or int(log.actions.max()) + 1,
        exploration=0,
    )
    _check_below(log.observations, "states", len(q.values))
    _check_below(log.next_observations, "next_states", len(q.values))
    _check_below(log.actions, "actions", q.values.shape[1])
    visits = torch.zeros_like(q.values)
    visits.index_put_((log.observations, log.actions), visits.new_ones(()), accumulate=True)
    _mask_untaken(q, log, visits > 0)
    left = visits.any(1)
    q.values[left] = torch.from_numpy(_best_factors(_empirical_model(log, visits, left), log))
    if monotone is not None:
        learning = QLearning(q, monotone=monotone)
        learning.count_as_seen(visits)
        _passes(learning, log, updates, new_generator(seed))
    return q


def _read_log(
    states: Any,
    actions: Any,
    costs: Any,
    next_states: Any,
    terminated: Any,
    discount: float | None,
    num_states: int | None,
) -> Path:
    """The columns as a path of one chain."""
    states = _whole_numbers(states, "states")
    if terminated is not None:
        terminated = as_mask(terminated, "terminated").reshape(1, -1)
        beyond = num_states or _FAR_BEYOND * (int(states.max()) + _FAR_BEYOND)
        next_states = _without_placeholders(next_states, states, terminated, beyond)
    if discount is not None:
        discount = number(discount, "discount", 0, 1)
    elif terminated is not None and terminated.any():
        raise InputError("this log's episodes end, so it needs a discount (1 for the total)")
    costs = as_floats(costs, "costs").detach().cpu().reshape(1, -1)
    check_finite(costs[0], "costs")
    actions = _whole_numbers(actions, "actions")
    next_states = _whole_numbers(next_states, "next_states")
    return Path(states, actions, costs, next_states, terminated, discount=discount)


def _without_placeholders(given: Any, states: Tensor, terminated: Tensor, beyond: int) -> Tensor:
    """A real final state is kept, so that the table has a row for it."""
    if not isinstance(given, Tensor):
        given = np.array(given)
        if given.dtype == object:  # None, or pandas' NA
            given = [x if isinstance(x, int | float | np.number) else math.nan for x in given.flat]
    targets = as_floats(given, "next_states").cpu().reshape(1, -1)
    if targets.shape != states.shape or terminated.shape != states.shape:
        raise InputError("every column of the log must have one entry for each transition")
    real = (targets >= 0) & (targets < beyond) & (targets % 1 == 0)
    return targets.where(real | ~terminated, states)


def _whole_numbers(column: Any, name: str) -> Tensor:
    values = as_tensor(column, name).cpu().reshape(1, -1)
    wrong = (values != values.long()) | (values < 0)
    if not values.numel() or wrong.any():
        found = f", but row {first(wrong)[1]} holds {values[wrong][0]:g}" if wrong.any() else ""
        raise InputError(f"{name} must be whole numbers from 0, one for each transition{found}")
    return values.long()


def _check_below(column: Tensor, name: str, count: int) -> None:
    if column.max() >= count:
        raise InputError(
            f"{name} run up to {int(column.max())}, but the table has 0 to {count - 1}; "
            "raise num_states or num_actions, or leave them out"
        )


def _mask_untaken(q: QFactors, log: Path, taken: Tensor) -> None:
    """Allow only the logged actions. A state with none keeps them all, if no value rests on it."""
    never_left = ~taken.any(1)
    unknown = never_left[log.next_observations] & ~log.stopped
    if unknown.any():
        row = int(unknown.int().argmax())
        state = int(log.next_observations[0, row])
        raise InputError(
            f"row {row} leads to state {state}, which the log never leaves, so its value is "
            "unknown; drop the row, or mark it terminated"
        )
    q.mask.copy_(taken | never_left[:, None])


def _empirical_model(log: Path, visits: Tensor, left: Tensor) -> FiniteMDP:
    """Over the states that are `left`. Each row of the log is one outcome of its pair."""
    numbers = (left.cumsum(0) - 1).clamp(min=0)
    shape = (visits.shape[1], int(left.sum()), int(left.sum()))
    chances = 1 / visits[log.observations, log.actions]
    columns = log.actions, numbers[log.observations], numbers[log.next_observations], chances
    return FiniteMDP(
        Entries(shape, *(to_numpy(column[0]) for column in columns)),
        PerEntry(to_numpy(log.costs[0])),
        terminal=PerEntry(to_numpy(log.stopped[0])),
        mask=visits[left] > 0,
        discount=log.discount,
    )


def _best_factors(model: FiniteMDP, log: Path) -> np.ndarray:
    """For the average cost they are shifted so that their mean is that average, as in `QLearning`.

    An action that leads for good to a worse average is charged for as many steps as the log has.
    """
    exact = evaluate(model, policy_iteration(model, model.all_costs[0]))
    allowed = model.mask.numpy()
    q = exact.q[0]
    if model.discount is None:
        gain = exact.gain[0]
        least = gain[allowed].min()
        q = q + (gain - least) * log.costs.numel()
        q += least - q[allowed].mean()
    return q * allowed


def _passes(learning: QLearning, log: Path, updates: int, generator: torch.Generator) -> None:
    rows = log.actions.numel()
    passes = math.ceil(updates / rows)
    passes_per_batch = min(passes, math.ceil(_LEAST_BATCH / rows))
    columns = log.observations, log.actions, log.costs, log.next_observations, log.stopped
    for _ in range(math.ceil(passes / passes_per_batch)):
        order = torch.randperm(rows * passes_per_batch, generator=generator) % rows
        states, actions, costs, next_states, stopped = (column[:, order] for column in columns)
        learning.update(Path(states, actions, costs, next_states, stopped, discount=log.discount))
