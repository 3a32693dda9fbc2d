"""The compiled loop that steps phantoms over a `StateGraph`, with the accounts of a `Ledger`."""

from typing import Any, NamedTuple

import numpy as np

from torchsa.models.simulators.graph import UNSEEN, Arrays, Scratch, StateGraph, land, launch
from torchsa.models.simulators.ledger import NEGLIGIBLE
from torchsa.models.simulators.outcomes import ENDED
from torchsa.numerics.compiling import compiled, inlined, lean
from torchsa.numerics.random import scramble

POOL = 2**17
"""Rows of noise with few outcomes, drawn anew for each batch, from which its phantoms draw."""
_PATIENCE = 8
_STRAGGLERS = 0.02
"""After so many rounds, so small a share of the branches is cut short, as if at the horizon."""
_RUNNING = np.dtype(
    [("number", np.uint64), ("node", np.int64), ("reached", np.int64)]
    + [(name, float) for name in ("weight", "paid", "clock", "luck", "cost", "time", "survival")],
    align=True,
)
"""A phantom while its branch is being stepped."""


class Books(NamedTuple):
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


class Settings(NamedTuple):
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


def advance(graph: StateGraph, books: Books, settings: Settings) -> None:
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


@lean
def _run(
    graph: Arrays,
    scratch: Scratch,
    branches: np.ndarray,
    books: Books,
    settings: Settings,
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
                place = outcome & np.uint64(POOL - 1)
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
def _take_out(books: Books, row: int, group: np.ndarray) -> int:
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
def _put_back(books: Books, row: int, phantom: Any, weight: float) -> None:
    books.nodes[row, phantom.number] = phantom.node
    books.weights[row, phantom.number] = weight
    books.paid[row, phantom.number] = phantom.paid
    books.clock[row, phantom.number] = phantom.clock
    books.luck[row, phantom.number] = phantom.luck


@inlined
def _enter(
    books: Books, row: int, group: np.ndarray, running: int, expired: bool, settings: Settings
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
def follow(books: Books, num_nodes: int) -> tuple[np.ndarray, int]:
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
