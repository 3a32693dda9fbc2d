"""What rollouts are asked, what they have paid so far, and where they stand at the end.

Both back ends charge, discount and cut a rollout with the functions here, and nowhere else.

Rollouts come in *branches*, which begin in one state and share their random numbers. Those of a
branch that reach the same state have *coalesced*: they have the same future, which is simulated
once. Only differences within a branch matter, so it stops when all of it has coalesced.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.core.objective import NEGLIGIBLE, Objective
from torchsa.models.rollout.noise import Noise
from torchsa.models.scores.info import Weighting
from torchsa.numerics.compiling import inlined, lean

COMPARED = 8
"""A rollout is compared with so many of its branch, which keeps the work linear."""


class Task(NamedTuple):
    """Branch b begins at the root b modulo the number of `states`."""

    states: Tensor
    stops: Sequence[tuple[int, int]]
    """For each report in turn: after how many steps, and of how many of the earliest branches.
    The last report is of them all."""
    seed: int
    """For the policy's draws, and for the noise if none is given."""
    first_actions: Tensor | None = None
    """``[roots, width, ...]``, for each rollout of a branch. With None a branch is one rollout."""
    memory: Tensor | None = None
    """The policy's at each root, before it has seen that state."""
    left: Tensor | None = None
    """The steps from each root to the time limit."""
    weights: Tensor | None = None
    """What the discount has left of each root, if not 1."""
    noise: Noise | None = None
    discount: float | None = None
    """In place of the objective's own."""
    negligible: float = NEGLIGIBLE
    """A rollout stops once the discount leaves less."""
    taper: Tensor | None = None
    """A weight for the costs and the time of each step, beside the discount."""
    values: Callable[[Tensor], Tensor] | None = None
    """A guess of each state's relative value, for a control variate and for the future of any
    rollout that is left running."""
    moves: Tensor | None = None
    """``[branches / 2, weights]``: added to the policy's weights in one branch, and subtracted in
    the next."""

    @property
    def branches(self) -> int:
        return self.stops[-1][1]

    @property
    def width(self) -> int:
        return 1 if self.first_actions is None else self.first_actions.shape[1]


class Report(NamedTuple):
    """Rollouts after some steps. The first four begin with the axes ``[branches, width]``."""

    totals: Tensor
    """Each kind of cost, then the objective's clock, and then the first cost undiscounted."""
    weights: Tensor
    """What the discount has left of each; 0 once it needs no more steps."""
    rows: Tensor
    """Each one's row of `states` and `memory`, if its weight is above 0."""
    controls: Tensor | None
    """A control variate: a part of the costs and of the values ahead, whose mean is 0."""
    states: Tensor
    memory: Tensor | None
    steps: int
    """Taken so far, by all the branches."""
    work: float
    """What they count for in a budget, in steps of the torch back end."""


class Accounts(NamedTuple):
    """Some branches as a compiled loop reads them, with the rules by which they are charged."""

    nodes: np.ndarray
    """The row of each rollout's state, in a table that its back end keeps."""
    weights: np.ndarray
    totals: np.ndarray
    left: np.ndarray
    """For each branch, the steps from its root to the time limit. Without one it is empty."""
    survival: float
    average: bool
    negligible: float
    taper: np.ndarray


def open_accounts(task: Task, objective: Objective, kinds: int, roots: np.ndarray) -> Accounts:
    """For branches that begin at these `roots`. The back end fills in the nodes."""
    shape = len(roots), task.width
    weights = np.ones(shape)
    if task.weights is not None:
        weights *= task.weights.numpy()[roots, None]
    return Accounts(
        np.empty(shape, np.int32),
        weights,
        np.zeros((*shape, kinds + 2)),
        np.empty(0, np.int64) if task.left is None else task.left.numpy()[roots],
        task.discount or objective.survival,
        objective.discount is None,
        task.negligible,
        np.empty(0) if task.taper is None else task.taper.contiguous().numpy(),
    )


@inlined
def weigh(
    weighting: Weighting, results: np.ndarray, first: int, costs: np.ndarray, row: int
) -> None:
    """Fill ``costs[row]`` from a compiled step's numbers, beginning at ``results[row, first]``."""
    places, weights = weighting.places, weighting.weights
    at, lane = np.uint64(first), np.uint64(row)
    for kind in range(len(places)):
        costs[lane, kind] = (
            weights[kind, 0] * results[lane, at + places[kind, 0]]
            + weights[kind, 1] * results[lane, at + places[kind, 1]]
        )


@inlined
def charge(
    accounts: Accounts,
    rollout: tuple[int, int],
    elapsed: int,
    costs: np.ndarray,
    row: int,
    duration: float,
    ended: bool,
) -> None:
    """Enter a step that came after `elapsed` others, and whose costs are ``costs[row]``."""
    branch, k = np.uint64(rollout[0]), np.uint64(rollout[1])
    totals = accounts.totals
    kinds = np.uint64(totals.shape[2] - 2)
    before = accounts.weights[branch, k]
    after = before * accounts.survival
    if duration != 1 and not accounts.average:
        after = before * accounts.survival**duration
    expired = len(accounts.left) > 0 and accounts.left[branch] <= elapsed + 1
    if ended or expired or after < accounts.negligible:
        after = 0.0
    share = accounts.taper[elapsed] if len(accounts.taper) else 1.0
    for kind in range(kinds):
        totals[branch, k, kind] += share * before * costs[np.uint64(row), kind]
    totals[branch, k, kinds] += share * duration if accounts.average else before - after
    totals[branch, k, kinds + np.uint64(1)] += costs[np.uint64(row), 0]
    accounts.weights[branch, k] = after


@inlined
def goes_on(accounts: Accounts, branch: int) -> bool:
    """Whether a branch needs more steps. One that has coalesced is closed."""
    nodes = accounts.nodes
    weights = accounts.weights
    row = np.uint64(branch)
    first = weights[row, 0]
    if nodes.shape[1] == 1:
        return first > 0
    for k in range(1, nodes.shape[1]):
        elsewhere = first > 0 and nodes[row, k] != nodes[row, 0]
        if elsewhere or abs(weights[row, k] - first) > 1e-9 * first:
            return True
    for k in range(nodes.shape[1]):
        weights[row, k] = 0.0
    return False


def standing(accounts: Accounts, branches: int, num_nodes: int) -> tuple[list[Tensor], np.ndarray]:
    """The totals, weights and rows of a `Report` of the earliest branches, and each row's node."""
    totals = accounts.totals[:branches]
    weights = accounts.weights[:branches]
    rows = np.empty(weights.shape, np.int32)
    nodes = np.empty(min(num_nodes, rows.size), np.int64)
    known = np.zeros(num_nodes, np.int32)
    count = _renumber(accounts.nodes.ravel(), weights.ravel(), known, rows.ravel(), nodes)
    return list(map(torch.from_numpy, (totals, weights, rows))), nodes[:count]


@lean
def _renumber(
    nodes: np.ndarray, weights: np.ndarray, known: np.ndarray, rows: np.ndarray, used: np.ndarray
) -> int:
    """Give each node that is in use a row, and return how many they are."""
    count = 0
    for k in range(len(rows)):
        rows[k] = 0
        if weights[k] > 0:
            node = np.uint64(nodes[k])
            if not known[node]:
                used[count] = node
                count += 1
                known[node] = count
            rows[k] = known[node] - 1
    return count
