"""The accounts of a batch of phantoms: what each has paid, and which still need simulating.

Two phantoms of one branch that reach the same state have the same future, since they share their
random numbers. So one of them leaves the batch, and is charged whatever the other pays from then
on. Only differences within a branch matter, so its last phantom leaves too, unless another's
episode has ended.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.core.objective import Objective
from torchsa.core.path import Front, Phantoms
from torchsa.numerics.compiling import compiled

if TYPE_CHECKING:
    from torchsa.models.simulators.simulation import Step

NEGLIGIBLE = 1e-3
"""A phantom stops once the discount leaves it this weight."""
_MET = 1e-4
"""Real states have met once they differ by this share of what the first actions made them."""
_COMPARED = 8
"""A phantom is compared with so many of its branch, which keeps the work linear."""


class _Books(NamedTuple):
    """The first three have a row for each phantom still running, in the order of the branches."""

    numbers: np.ndarray
    """branch * width + phantom."""
    groups: np.ndarray
    """The branch, counted among those still running."""
    weights: np.ndarray
    totals: np.ndarray
    """``[phantoms, kinds + 1]``: the costs, and then the objective's clock."""
    joined: np.ndarray
    """For each phantom, the number of the one that it met, or -1."""
    split: np.ndarray
    """For each branch, whether some episode in it has ended."""
    left: np.ndarray
    """For each branch, the steps from its root to the time limit."""


class Ledger:
    """For branches of `width` phantoms, to which the time limit leaves `left` steps each.

    Attributes:
        groups: for each phantom still running, its place among the `branches` that are.
    """

    def __init__(self, objective: Objective, left: Tensor, width: int, kinds: int) -> None:
        self._objective = objective
        self._width = width
        self._running = len(left) * width
        self._elapsed = 0
        self._steps = 0
        self._tolerances = np.zeros(0)
        numbers = np.arange(self._running)
        self._books = _Books(
            numbers=numbers,
            groups=numbers // width,
            weights=np.ones(self._running),
            totals=np.zeros((self._running, kinds + 1)),
            joined=np.full(self._running, -1),
            split=np.zeros(len(left), bool),
            left=left.numpy(),
        )

    @property
    def groups(self) -> Tensor:
        return torch.from_numpy(self._books.groups[: self._running])

    @property
    def branches(self) -> int:
        return int(self._books.groups[self._running - 1]) + 1

    def enter(self, step: "Step") -> Tensor:
        """Charge one step, and return the states of the phantoms that go on."""
        reached = step.reached
        rows = reached.cpu().reshape(len(reached), -1)
        rows = (rows if rows.dtype in (torch.float32, torch.int64) else rows.double()).contiguous()
        if not self._elapsed:
            self._tolerances = self._tolerances_for(rows)
        self._elapsed += 1
        self._steps += len(rows)
        survival = self._objective.survival_over(step.durations)
        kept = torch.empty_like(rows)
        self._running = _enter(
            self._books,
            rows.numpy(),
            step.costs.contiguous().numpy(),
            np.zeros(0, bool) if step.ended is None else step.ended.contiguous().numpy(),
            np.ones(1) if step.durations is None else step.durations.numpy(),
            survival.numpy() if isinstance(survival, Tensor) else np.full(1, survival),
            (self._objective.discount is None, self._elapsed, self._width),
            self._tolerances,
            kept.numpy(),
        )
        return kept[: self._running].view(-1, *reached.shape[1:]).to(reached)

    def _tolerances_for(self, rows: Tensor) -> np.ndarray:
        """A coordinate that the first actions have not yet moved is judged by its own spread."""
        branches = rows.double().view(-1, self._width, rows.shape[1])
        apart = (branches - branches[:, :1]).abs().mean((0, 1))
        spread = (branches[:, 0] - branches[:, 0].mean(0)).abs().mean(0)
        return (_MET * apart.where(apart > 0, spread.clamp(max=1 / _MET / 2))).numpy()

    def phantoms(self, states: Tensor) -> Phantoms:
        """The accounts so far, given the `states` of those still running."""
        books = self._books
        running = books.numbers[: self._running]
        totals = books.totals.copy()
        rows = np.zeros(len(totals), np.int64)
        rows[running] = np.arange(self._running)
        weights = np.zeros(len(totals))
        weights[running] = books.weights[: self._running]
        _follow(books.joined, totals, rows, weights)
        shape = -1, self._width
        left = None
        if self._objective.time_limit is not None:
            left = torch.from_numpy(books.left[running // self._width] - self._elapsed)
        front = Front(
            features(states, left), *(torch.from_numpy(x).view(shape) for x in (rows, weights))
        )
        columns = torch.from_numpy(totals).T.unflatten(1, shape)
        started = len(front.rows) * (self._width - 1)
        unmet = min(self._running, self.branches * (self._width - 1)) if self._running else 0
        return Phantoms(columns[:-1], started, unmet, self._steps, columns[-1], front)


def features(states: Tensor, left: Tensor | None) -> Tensor:
    """Under a time limit, what a state has yet to pay depends on the steps that are `left`."""
    rows = states.cpu().reshape(len(states), states.shape[1:].numel()).float()
    return rows if left is None else torch.cat([rows, left[:, None]], 1)


@compiled
def _follow(joined: np.ndarray, totals: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> None:
    """Give each phantom the future of the one that it met, which comes before it."""
    for number, met in enumerate(joined):
        if met >= 0:
            for column in range(totals.shape[1]):
                totals[number, column] += totals[met, column]
            rows[number] = rows[met]
            weights[number] = weights[met]


@compiled
def _enter(
    books: _Books,
    states: np.ndarray,
    costs: np.ndarray,
    ended: np.ndarray,
    durations: np.ndarray,
    survival: np.ndarray,
    settings: tuple[bool, int, int],
    tolerances: np.ndarray,
    kept_states: np.ndarray,
) -> int:
    """Move the rows that go on to the front, and return how many they are.

    `durations` and `survival` have one entry for all the rows, or one each. `ended` may be empty.
    """
    average, elapsed, width = settings
    numbers, groups, weights, totals, joined, split, left = books
    kinds = costs.shape[1]
    kept = 0
    group = 0
    row = 0
    while row < len(states):
        branch = numbers[row] // width
        first = kept
        expired = left[branch] <= elapsed
        while row < len(states) and numbers[row] < (branch + 1) * width:
            number = np.uint64(numbers[row])
            before = weights[row]
            weight = before * survival[row if len(survival) > 1 else 0]
            if expired or weight < NEGLIGIBLE or (len(ended) > 0 and ended[row]):
                weight = 0.0
            for kind in range(kinds):
                totals[number, kind] += before * costs[row, kind]
            if average:
                totals[number, kinds] += durations[row if len(durations) > 1 else 0]
            else:
                totals[number, kinds] += before - weight

            met = -1
            for other in range(first, min(kept, first + _COMPARED)):
                apart = abs(weights[other] - weight) > 1e-9 * weight
                for k in range(states.shape[1]):
                    apart |= not abs(kept_states[other, k] - states[row, k]) <= tolerances[k]
                if not apart:
                    met = numbers[other]
                    break
            if weight == 0:
                split[branch] = True
            elif met >= 0:
                joined[number] = met
                for column in range(kinds + 1):
                    totals[number, column] -= totals[met, column]
            else:
                for k in range(states.shape[1]):
                    kept_states[kept, k] = states[row, k]
                numbers[kept] = number
                weights[kept] = weight
                groups[kept] = group
                kept += 1
            row += 1
        if kept == first + 1 and not split[branch]:
            kept = first
        if kept > first:
            group += 1
    return kept
