"""Phantoms in one compiled loop, over a `StateGraph`. The accounts are those of the `Ledger`."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.core.path import Front, Phantoms, Plan
from torchsa.models.simulators.action_cache import ActionCache
from torchsa.models.simulators.graph import (
    UNSEEN,
    Arrays,
    Scratch,
    StateGraph,
    can_walk,
    land,
    launch,
)
from torchsa.models.simulators.ledger import NEGLIGIBLE, features
from torchsa.models.simulators.luck import Luck
from torchsa.models.simulators.outcomes import ENDED, outcomes_of_seeds
from torchsa.numerics.compiling import compiled, inlined, lean
from torchsa.numerics.generators import new_generator, next_seed
from torchsa.numerics.hashing import RowTable
from torchsa.numerics.random import scramble

if TYPE_CHECKING:
    from torchsa.models.simulators.simulation import Simulation

_POOL = 2**17
"""Rows of noise with few outcomes, drawn anew for each batch, from which its phantoms draw."""
_LUCKY_PAUSE = 16
"""From here on, a function's phantoms gather enough noise for its luck to be worth finding."""
_LUCKY_STEPS = 2**17
"""Finding it takes one for each state and outcome. More would crowd out the phantoms."""
_STEP_EFFORT = 0.025
_TABULATED_STEP_EFFORT = 0.02
_PHANTOM_EFFORT = 0.12
"""Each is a share of the time of one batched step under a network."""
_PATIENCE = 8
_STRAGGLERS = 0.02
"""After so many rounds, so small a share of the branches is cut short, as if at the horizon."""
_REST = 32
"""Batches for which the graph is left alone, after it has cost more than batched steps would."""
_RUNNING = np.dtype(
    [("number", np.uint64), ("node", np.int64), ("reached", np.int64)]
    + [(name, float) for name in ("weight", "paid", "clock", "luck", "cost", "time", "survival")],
    align=True,
)
"""A phantom while its branch is being stepped."""


class _Books(NamedTuple):
    """Each has a row for each branch, and the first six a column for each of its phantoms."""

    nodes: np.ndarray
    weights: np.ndarray
    """0 once a phantom needs no more steps."""
    joined: np.ndarray
    """The phantom that it met, or -1."""
    paid: np.ndarray
    clock: np.ndarray
    luck: np.ndarray
    elapsed: np.ndarray
    split: np.ndarray
    """Whether some episode in the branch has ended."""
    left: np.ndarray
    """The steps from its root to the time limit."""


class _Settings(NamedTuple):
    until: int
    survival: float
    average: bool
    seed: np.uint64
    pool: np.ndarray
    """The outcome of each row of noise. If it is empty, each step has a new seed."""
    seeds: np.ndarray
    """Those rows, if the step is a function."""
    luck: np.ndarray
    """Of each node and outcome; or empty."""
    visited: np.ndarray
    """For each node in turn: whether an even branch has been there, and whether an odd one has."""


class GraphPhantoms:
    """Runs the phantoms of one batch after another, which take the `likeliest` actions.

    The policy changes between batches, so the graph is built anew for each, beginning with the
    states that several branches visited in the last.
    """

    def __init__(self, problem: "Simulation", likeliest: ActionCache) -> None:
        self._problem = problem
        self._decide = likeliest.decide
        self._frequent: Tensor | None = None
        self._rest = 0

    def __call__(
        self, roots: Tensor, left: Tensor, actions: Tensor, plan: Plan, seed: int
    ) -> tuple[Phantoms, Phantoms] | None:
        """The phantoms at the pause and at the end; None if batched steps would be quicker."""
        problem = self._problem
        if self._rest or not can_walk(problem, roots):
            self._rest = max(0, self._rest - 1)
            return None
        graph = StateGraph(problem, self._decide, roots)
        generator = new_generator(seed, 1)
        noise = problem.noise(_POOL, generator)
        outcomes = graph.outcomes(noise)
        if outcomes is None or not graph.has_room(2 * actions.shape[:2].numel()):
            self._rest = _REST
            return None
        if graph.tabulated:
            pool = outcomes.view(np.int64)
        else:
            pool = self._outcomes_of_seeds(roots, actions, plan, noise)
        if len(pool) and plan.values is not None and problem.time_limit is None:
            reached = graph.table if graph.tabulated else RowTable(roots, graph.table.capacity)
            graph.luck = Luck(problem, reached, plan.values, pool, noise)
        books = self._open(graph, roots, left, actions, plan.repeats)
        settings = _Settings(
            until=plan.horizon,
            survival=problem.objective.survival,
            average=problem.discount is None,
            seed=np.uint64(next_seed(generator)),
            pool=pool.astype(np.uint8),
            seeds=outcomes,
            luck=np.empty((0, 0)) if graph.luck is None else graph.luck.table,
            visited=np.zeros(2 * graph.table.capacity, bool),
        )
        watched = _Books(*(part[: plan.watched * len(roots)] for part in books))
        _advance(graph, watched, settings._replace(until=plan.pause))
        early = self._phantoms(graph, _Books(*(part.copy() for part in watched)))
        _advance(graph, books, settings)
        late = self._phantoms(graph, books)
        self._review(graph, settings.visited, late)
        return early, late

    def _outcomes_of_seeds(
        self, roots: Tensor, actions: Tensor, plan: Plan, seeds: Tensor
    ) -> np.ndarray:
        """Empty unless a function's luck pays: under long phantoms, among states that repeat."""
        found = None
        if plan.pause >= _LUCKY_PAUSE and self._problem.time_limit is None:
            states = 1 if self._frequent is None else 1 + len(self._frequent)
            rows = torch.arange(len(roots))
            each = actions[rows, rows % actions.shape[1]]
            found = outcomes_of_seeds(self._problem, roots, each, seeds, _LUCKY_STEPS // states)
        return np.empty(0) if found is None else found

    def _open(
        self, graph: StateGraph, roots: Tensor, left: Tensor, actions: Tensor, repeats: int
    ) -> _Books:
        width = actions.shape[1]
        firsts = graph.enter(roots.repeat_interleave(width, 0), actions.flatten(0, 1))
        self._firsts = len(firsts)
        if self._frequent is not None and graph.has_room(2 * len(self._frequent)):
            graph.enter(self._frequent.to(roots))
        nodes = np.tile(firsts.astype(np.int32).reshape(-1, width), (repeats, 1))
        return _Books(
            nodes=nodes,
            weights=np.ones(nodes.shape),
            joined=np.full(nodes.shape, -1, np.int16),
            paid=np.zeros(nodes.shape),
            clock=np.zeros(nodes.shape),
            luck=np.zeros(nodes.shape),
            elapsed=np.zeros(len(nodes), np.int64),
            split=np.zeros(len(nodes), bool),
            left=np.tile(left.numpy(), repeats),
        )

    def _phantoms(self, graph: StateGraph, books: _Books) -> Phantoms:
        """This uses the books up."""
        branches, width = books.nodes.shape
        nodes, unmet = _follow(books, graph.table.used)
        rows = books.nodes
        left = None
        if self._problem.time_limit is not None:
            rows, nodes, left = _by_time_left(rows, nodes, books.left - books.elapsed)
        states = features(graph.table.rows(nodes), left)
        front = Front(states, torch.from_numpy(rows), torch.from_numpy(books.weights))
        paid, clock = map(torch.from_numpy, (books.paid, books.clock))
        step_effort = _TABULATED_STEP_EFFORT if graph.tabulated else _STEP_EFFORT
        effort = step_effort * graph.steps + _PHANTOM_EFFORT * rows.size + graph.asked + len(nodes)
        started = branches * (width - 1)
        luck = None if graph.luck is None else torch.from_numpy(books.luck)
        return Phantoms(paid[None], started, unmet, graph.steps, clock, front, effort, luck)

    def _review(self, graph: StateGraph, visited: np.ndarray, phantoms: Phantoms) -> None:
        both = visited[: 2 * graph.table.used].view(np.uint16) == 0x0101
        both[: self._firsts] = False
        self._frequent = graph.table.rows(np.flatnonzero(both))
        if graph.asked > phantoms.steps / 2 and len(self._frequent) < graph.table.used / 20:
            self._rest = _REST
            self._frequent = None

    def state_dict(self) -> dict[str, Any]:
        """A network's rounding depends on which states it gets together, so they are saved."""
        if self._frequent is None and not self._rest:
            return {}
        return {"frequent": self._frequent, "rest": self._rest}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._frequent = state.get("frequent")
        self._rest = state.get("rest", 0)


def _advance(graph: StateGraph, books: _Books, settings: _Settings) -> None:
    branches, width = books.nodes.shape
    pending = np.arange(branches)
    rounds = 0

    def loop(arrays: Arrays, scratch: Scratch, own: np.ndarray) -> int:
        group = np.zeros(width + 2, _RUNNING)[1:]  # with room round it, away from other threads
        group["survival"] = settings.survival
        return _run(arrays, scratch, own, books, settings, group)

    while len(pending):
        ahead = settings.until - books.elapsed[pending[:: 1 + len(pending) // 64]].mean()
        pending = graph.run(loop, pending, width, len(pending) * width * max(ahead, 1))
        rounds += 1
        few = rounds >= _PATIENCE and len(pending) <= _STRAGGLERS * branches
        if few or not graph.learn_missed():
            break


def _by_time_left(
    rows: np.ndarray, nodes: np.ndarray, left: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Tensor]:
    """Under a time limit, a row of the front is a node together with the steps that are left."""
    if not len(nodes):
        return rows, nodes, torch.zeros(0)
    pairs = torch.from_numpy(np.stack(np.broadcast_arrays(nodes[rows], left[:, None]), 2))
    table = RowTable(pairs[0], rows.size)
    rows = table.add(pairs.flatten(0, 1)).reshape(rows.shape)
    distinct = table.rows(slice(table.used))
    return rows, distinct[:, 0].numpy(), distinct[:, 1]


@lean
def _run(
    graph: Arrays,
    scratch: Scratch,
    branches: np.ndarray,
    books: _Books,
    settings: _Settings,
    group: np.ndarray,
) -> int:
    """One branch at a time, whose running phantoms are moved to the `group` meanwhile."""
    stalled = 0
    steps = 0
    for branch in branches:
        row = np.uint64(branch)
        running = _take_out(books, row, group)
        elapsed = books.elapsed[row]
        left = books.left[row]
        worst = 0
        while running and elapsed < settings.until:
            outcome = scramble(settings.seed + (row << np.uint64(32)) + np.uint64(elapsed))
            pooled = np.uint64(0)
            if len(settings.pool):
                place = outcome & np.uint64(_POOL - 1)
                pooled = np.uint64(settings.pool[place])
                outcome = settings.seeds[place] if graph.step else pooled
            for k in range(running):
                launch(graph, scratch, k, group[k].node, outcome)
            if scratch.failure[0]:
                return 0
            for k in range(running):
                phantom = group[k]
                _visit(settings.visited, phantom.node, row)
                phantom.reached, phantom.cost, phantom.time = land(
                    graph, scratch, k, phantom.node, outcome
                )
                worst = min(worst, phantom.reached)
            if worst < ENDED:
                break
            steps += running
            elapsed += 1
            if len(settings.luck):
                for k in range(running):
                    phantom = group[k]
                    phantom.luck += phantom.weight * settings.luck[np.uint64(phantom.node), pooled]
            if graph.timed and settings.survival < 1:
                for k in range(running):
                    group[k].survival = settings.survival ** group[k].time
            running = _enter(books, row, group, running, left <= elapsed, settings)
        if worst == UNSEEN:
            branches[stalled] = branch
            stalled += 1
        books.elapsed[row] = elapsed
        for k in range(running):
            _put_back(books, row, group[k], group[k].weight)
    scratch.counts[1] = steps
    return stalled


@inlined
def _visit(visited: np.ndarray, node: int, row: int) -> None:
    place = np.uint64(2) * np.uint64(node) + (row & np.uint64(1))
    if not visited[place]:  # a write would take the memory from the other cores
        visited[place] = True


@inlined
def _take_out(books: _Books, row: int, group: np.ndarray) -> int:
    running = 0
    for number in range(books.nodes.shape[1]):
        if books.weights[row, number] > 0:
            phantom = group[np.uint64(running)]
            phantom.number = number
            phantom.node = books.nodes[row, number]
            phantom.weight = books.weights[row, number]
            phantom.paid = books.paid[row, number]
            phantom.clock = books.clock[row, number]
            phantom.luck = books.luck[row, number]
            running += 1
    return running


@inlined
def _put_back(books: _Books, row: int, phantom: Any, weight: float) -> None:
    books.nodes[row, phantom.number] = phantom.node
    books.weights[row, phantom.number] = weight
    books.paid[row, phantom.number] = phantom.paid
    books.clock[row, phantom.number] = phantom.clock
    books.luck[row, phantom.number] = phantom.luck


@inlined
def _enter(
    books: _Books, row: int, group: np.ndarray, running: int, expired: bool, settings: _Settings
) -> int:
    """Charge the step, move the phantoms that go on to the front, and return how many they are."""
    kept = 0
    for k in range(running):
        old = group[k]
        new = group[np.uint64(kept)]
        node = old.reached
        weight = old.weight * old.survival
        new.paid = old.paid + old.weight * old.cost
        new.clock = old.clock + (old.time if settings.average else old.weight - weight)
        new.luck = old.luck
        new.number = old.number
        new.node = node
        new.weight = weight
        if expired or node == ENDED or weight < NEGLIGIBLE:
            books.split[row] = True
            _put_back(books, row, new, 0.0)
            continue
        for other in range(kept):
            met = group[other]
            if met.node == node and abs(met.weight - weight) <= 1e-9 * weight:
                books.joined[row, new.number] = met.number
                new.paid -= met.paid
                new.clock -= met.clock
                new.luck -= met.luck
                _put_back(books, row, new, 0.0)
                break
        else:
            kept += 1
    if kept == 1 and not books.split[row]:
        _put_back(books, row, group[0], 0.0)
        return 0
    return kept


@compiled
def _follow(books: _Books, num_nodes: int) -> tuple[np.ndarray, int]:
    """In place, give each phantom the future of the one that it met, which comes before it.

    Each node becomes a row of the front. Returns the front's nodes, and how many have not met.
    """
    rows, weights, joined, paid, clock, luck = books[:6]
    row_of = np.zeros(num_nodes, np.int32)
    nodes = np.empty(min(num_nodes, rows.size), np.int64)
    count = 0
    unmet = 0
    for branch in range(len(rows)):
        running = 0
        for phantom in range(rows.shape[1]):
            met = joined[branch, phantom]
            if met >= 0:
                paid[branch, phantom] += paid[branch, met]
                clock[branch, phantom] += clock[branch, met]
                luck[branch, phantom] += luck[branch, met]
                rows[branch, phantom] = rows[branch, met]
                weights[branch, phantom] = weights[branch, met]
            elif weights[branch, phantom] > 0:
                node = rows[branch, phantom]
                if not row_of[node]:
                    nodes[count] = node
                    count += 1
                    row_of[node] = count
                rows[branch, phantom] = row_of[node] - 1
                running += 1
            else:
                rows[branch, phantom] = 0
        unmet += min(running, rows.shape[1] - 1)
    return nodes[:count], unmet
