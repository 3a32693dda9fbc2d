"""Phantoms in one compiled loop, over a `StateGraph`. The accounts are those of the `Ledger`."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.core.path import Front, Phantoms
from torchsa.models.simulators.action_cache import ActionCache
from torchsa.models.simulators.graph import (
    ENDED,
    FAILED,
    Arrays,
    Scratch,
    StateGraph,
    can_walk,
    move,
)
from torchsa.models.simulators.ledger import NEGLIGIBLE, features
from torchsa.numerics.compiling import compiled, inlined, lean
from torchsa.numerics.generators import new_generator, next_seed
from torchsa.numerics.hashing import RowTable
from torchsa.numerics.random import scramble

if TYPE_CHECKING:
    from torchsa.models.simulators.simulation import Simulation

_POOL = 2**17
"""Rows of a batched simulator's noise, drawn anew for each batch, from which its phantoms draw."""
_STEP_EFFORT = 0.04
_TABULATED_STEP_EFFORT = 0.02
_PHANTOM_EFFORT = 0.2
"""Each is a share of the time of one batched step under a network."""
_PATIENCE = 8
_STRAGGLERS = 0.02
"""After so many rounds, so small a share of the branches is cut short, as if at the horizon."""
_REST = 32
"""Batches for which the graph is left alone, after it has cost more than batched steps would."""


class _Books(NamedTuple):
    """Each has a row for each branch, and the first four a column for each of its phantoms."""

    nodes: np.ndarray
    weights: np.ndarray
    """0 once a phantom needs no more steps."""
    joined: np.ndarray
    """The phantom that it met, or -1."""
    totals: np.ndarray
    """The costs, and then the objective's clock."""
    elapsed: np.ndarray
    split: np.ndarray
    """Whether some episode in the branch has ended."""
    left: np.ndarray
    """The steps from its root to the time limit."""


class _Settings(NamedTuple):
    until: int
    survival: float
    average: bool
    sign: float
    seed: np.uint64
    pool: np.ndarray
    visited: np.ndarray
    """``[nodes, 2]``: whether an even branch has been there, and whether an odd one has."""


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
        self, roots: Tensor, left: Tensor, actions: Tensor, repeats: int, stops: list[int], seed: int
    ) -> list[Phantoms] | None:
        """The phantoms after each of `stops` steps; None if batched steps would be quicker."""
        problem = self._problem
        if self._rest or not can_walk(problem, roots):
            self._rest = max(0, self._rest - 1)
            return None
        graph = StateGraph(problem, self._decide, roots)
        generator = new_generator(seed, 1)
        pool = graph.outcomes(problem.noise(_POOL if graph.tabulated else 1, generator))
        if pool is None or not graph.has_room(2 * actions.shape[:2].numel()):
            self._rest = _REST
            return None
        books = self._open(graph, roots, left, actions, repeats)
        settings = _Settings(
            until=0,
            survival=problem.objective.survival,
            average=problem.discount is None,
            sign=-1.0 if problem.maximize and not graph.tabulated else 1.0,
            seed=np.uint64(next_seed(generator)),
            pool=pool,
            visited=np.zeros((graph.table.capacity, 2), bool),
        )
        results = []
        for until in stops:
            _advance(graph, books, settings._replace(until=until))
            results.append(self._phantoms(graph, books))
        self._review(graph, settings.visited, results[-1])
        return results

    def _open(
        self, graph: StateGraph, roots: Tensor, left: Tensor, actions: Tensor, repeats: int
    ) -> _Books:
        width = actions.shape[1]
        firsts = graph.enter(roots.repeat_interleave(width, 0), actions.flatten(0, 1))
        self._firsts = len(firsts)
        if self._frequent is not None and graph.has_room(2 * len(self._frequent)):
            graph.enter(self._frequent.to(roots))
        nodes = firsts.astype(np.int32).reshape(-1, width).repeat(repeats, 0)
        return _Books(
            nodes=nodes,
            weights=np.ones(nodes.shape),
            joined=np.full(nodes.shape, -1, np.int32),
            totals=np.zeros((*nodes.shape, self._problem.kinds + 1)),
            elapsed=np.zeros(len(nodes), np.int64),
            split=np.zeros(len(nodes), bool),
            left=left.numpy().repeat(repeats),
        )

    def _phantoms(self, graph: StateGraph, books: _Books) -> Phantoms:
        branches, width = books.nodes.shape
        totals, rows, weights, nodes, unmet = _follow(books, graph.table.used)
        left = None
        if self._problem.time_limit is not None:
            rows, nodes, left = _by_time_left(rows, nodes, books.left - books.elapsed)
        states = features(graph.table.rows(nodes), left)
        front = Front(states, torch.from_numpy(rows), torch.from_numpy(weights))
        columns = torch.from_numpy(totals)
        step_effort = _TABULATED_STEP_EFFORT if graph.tabulated else _STEP_EFFORT
        effort = step_effort * graph.steps + _PHANTOM_EFFORT * rows.size + graph.asked + len(nodes)
        started = branches * (width - 1)
        return Phantoms(columns[:-1], started, unmet, graph.steps, columns[-1], front, effort)

    def _review(self, graph: StateGraph, visited: np.ndarray, phantoms: Phantoms) -> None:
        both = visited[: graph.table.used].view(np.uint16)[:, 0] == 0x0101
        both[: self._firsts] = False
        self._frequent = graph.table.rows(np.flatnonzero(both))
        if graph.asked > phantoms.steps / 2 and len(self._frequent) < graph.table.used / 20:
            self._rest = _REST
            self._frequent = None

    def state_dict(self) -> dict[str, Any]:
        """A network's rounding depends on which states it gets together, so they are saved."""
        return {"frequent": self._frequent, "rest": self._rest}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._frequent = state.get("frequent")
        self._rest = state.get("rest", 0)


def _advance(graph: StateGraph, books: _Books, settings: _Settings) -> None:
    branches, width = books.nodes.shape
    pending = np.arange(branches)
    rounds = 0

    def loop(arrays: Arrays, scratch: Scratch, own: np.ndarray) -> int:
        return _run(arrays, scratch, own, books, settings)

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
    graph: Arrays, scratch: Scratch, branches: np.ndarray, books: _Books, settings: _Settings
) -> int:
    stalled = 0
    steps = 0
    for branch in branches:
        row = np.uint64(branch)
        while books.elapsed[row] < settings.until:
            outcome = scramble(settings.seed + (row << np.uint64(32)) + np.uint64(books.elapsed[row]))
            if not graph.step:
                outcome = settings.pool[outcome & np.uint64(_POOL - 1)]
            running = 0
            worst = 0
            for phantom in range(books.nodes.shape[1]):
                if books.weights[row, phantom] > 0:
                    node = books.nodes[row, phantom]
                    if not settings.visited[np.uint64(node), row & np.uint64(1)]:
                        settings.visited[np.uint64(node), row & np.uint64(1)] = True
                    reached = move(graph, scratch, phantom, node, outcome)
                    scratch.reached[phantom] = reached
                    worst = min(worst, reached)
                    running += 1
            if worst == FAILED:
                return 0
            if worst < ENDED:
                branches[stalled] = branch
                stalled += 1
            if worst < ENDED or not running:
                break
            steps += running
            _enter(graph, scratch, row, books, settings)
    scratch.counts[1] = steps
    return stalled


@inlined
def _enter(graph: Arrays, scratch: Scratch, row: int, books: _Books, settings: _Settings) -> None:
    """Charge one branch for the step that is in `scratch`, and join the phantoms that have met."""
    nodes, weights, joined, totals, elapsed, split, left = books
    size = graph.keys.shape[1]
    kinds = graph.kinds
    elapsed[row] += 1
    expired = left[row] <= elapsed[row]
    running = 0
    for phantom in range(nodes.shape[1]):
        before = weights[row, phantom]
        if before == 0:
            continue
        node = scratch.reached[phantom]
        duration = 1.0
        weight = before * settings.survival
        if graph.timed:
            duration = scratch.results[phantom, size + kinds + 1]
            if settings.survival < 1:
                weight = before * settings.survival**duration
        if expired or node == ENDED or weight < NEGLIGIBLE:
            weight = 0.0
            split[row] = True
        totals[row, phantom, 0] += settings.sign * before * scratch.results[phantom, size]
        for kind in range(1, kinds):
            totals[row, phantom, kind] += before * scratch.results[phantom, size + kind]
        totals[row, phantom, kinds] += duration if settings.average else before - weight
        nodes[row, phantom] = node
        for other in range(phantom):
            close = abs(weights[row, other] - weight) < 1e-9 * weight
            if (nodes[row, other] == node) & close:
                joined[row, phantom] = other
                for column in range(kinds + 1):
                    totals[row, phantom, column] -= totals[row, other, column]
                weight = 0.0
                break
        weights[row, phantom] = weight
        running += weight > 0
    if running == 1 and not split[row]:
        for phantom in range(nodes.shape[1]):
            weights[row, phantom] = 0.0


@compiled
def _follow(
    books: _Books, num_nodes: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
    """Give each phantom the future of the one that it met, which comes before it.

    Returns the totals, with their columns first; each phantom's row of the front, and its weight;
    the front's nodes; and how many phantoms have not met.
    """
    branches, width, columns = books.totals.shape
    totals = np.empty((columns, branches, width))
    rows = np.zeros((branches, width), np.int64)
    weights = books.weights.copy()
    row_of = np.zeros(num_nodes, np.int32)
    nodes = np.empty(min(num_nodes, rows.size), np.int64)
    count = 0
    unmet = 0
    for branch in range(branches):
        running = 0
        for phantom in range(width):
            met = books.joined[branch, phantom]
            for column in range(columns):
                future = totals[column, branch, met] if met >= 0 else 0.0
                totals[column, branch, phantom] = books.totals[branch, phantom, column] + future
            if met >= 0:
                rows[branch, phantom] = rows[branch, met]
                weights[branch, phantom] = weights[branch, met]
            elif weights[branch, phantom] > 0:
                node = books.nodes[branch, phantom]
                if not row_of[node]:
                    nodes[count] = node
                    count += 1
                    row_of[node] = count
                rows[branch, phantom] = row_of[node] - 1
                running += 1
        unmet += min(running, width - 1)
    return totals, rows, weights, nodes[:count], unmet
