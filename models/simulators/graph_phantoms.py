"""Each batch's phantoms over a `StateGraph`: whether that pays, their luck, and their results."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.path import Front, Phantoms, Plan
from torchsa.models.functions.prepared import ReturnedToPython
from torchsa.models.simulators.action_cache import ActionCache
from torchsa.models.simulators.graph import StateGraph, can_walk
from torchsa.models.simulators.graph_books import POOL, Books, Settings, advance, follow
from torchsa.models.simulators.ledger import features
from torchsa.models.simulators.luck import Luck
from torchsa.models.simulators.outcomes import outcomes_of_seeds
from torchsa.numerics.generators import new_generator, next_seed
from torchsa.numerics.hashing import RowTable

if TYPE_CHECKING:
    from torchsa.models.simulators.simulation import Simulation

_LUCKY_PAUSE = 16
"""From here on, a function's phantoms gather enough noise for its luck to be worth finding."""
_LUCKY_STEPS = 2**17
"""Finding it takes one for each state and outcome. More would crowd out the phantoms."""
_STEP_EFFORT = 0.025
_TABULATED_STEP_EFFORT = 0.02
_PHANTOM_EFFORT = 0.12
"""Each is a share of the time of one batched step under a network."""
_REST = 32
"""Batches for which the graph is left alone, after it has cost more than batched steps would."""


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
        noise = problem.noise(POOL, generator)
        outcomes = graph.outcomes(noise)
        if outcomes is None or not graph.has_room(2 * actions.shape[:2].numel()):
            self._rest = _REST
            return None
        values = plan.values if problem.time_limit is None else None
        pool = outcomes.view(np.int64) if graph.tabulated else np.empty(0)
        if values is not None and not graph.tabulated and plan.pause >= _LUCKY_PAUSE:
            pool = self._outcomes_of_seeds(roots, actions, noise)
        if values is not None and len(pool):
            reached = graph.table if graph.tabulated else RowTable(roots, graph.table.capacity)
            graph.luck = Luck(problem, reached, values, pool, noise)
        books = self._open(graph, roots, left, actions, plan.repeats)
        settings = Settings(
            until=plan.horizon,
            survival=problem.objective.survival,
            average=problem.discount is None,
            seed=np.uint64(next_seed(generator)),
            pool=pool.astype(np.uint8),
            seeds=outcomes,
            luck=np.empty((0, 0)) if graph.luck is None else graph.luck.table,
            visited=np.zeros(2 * graph.table.capacity, bool),
        )
        watched = Books(*(part[: plan.watched * len(roots)] for part in books))
        try:
            advance(graph, watched, settings._replace(until=plan.pause))
            early = self._phantoms(graph, Books(*(part.copy() for part in watched)))
            advance(graph, books, settings)
        except ReturnedToPython:
            return None
        late = self._phantoms(graph, books)
        self._review(graph, settings.visited, late)
        return early, late

    def _outcomes_of_seeds(self, roots: Tensor, actions: Tensor, seeds: Tensor) -> np.ndarray:
        """Empty if there are too many to try in each of the states that repeat."""
        states = 1 if self._frequent is None else 1 + len(self._frequent)
        rows = torch.arange(len(roots))
        each = actions[rows, rows % actions.shape[1]]
        found = outcomes_of_seeds(self._problem, roots, each, seeds, _LUCKY_STEPS // states)
        return np.empty(0) if found is None else found

    def _open(
        self, graph: StateGraph, roots: Tensor, left: Tensor, actions: Tensor, repeats: int
    ) -> Books:
        width = actions.shape[1]
        firsts = graph.enter(roots.repeat_interleave(width, 0), actions.flatten(0, 1))
        self._firsts = len(firsts)
        if self._frequent is not None and graph.has_room(2 * len(self._frequent)):
            graph.enter(self._frequent.to(roots))
        nodes = np.tile(firsts.astype(np.int32).reshape(-1, width), (repeats, 1))
        return Books(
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

    def _phantoms(self, graph: StateGraph, books: Books) -> Phantoms:
        """This uses the books up."""
        branches, width = books.nodes.shape
        nodes, unmet = follow(books, graph.table.used)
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
