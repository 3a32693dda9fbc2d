"""The compiled back end: each branch runs on its own over a `StateGraph`, on all the cores.

It goes in rounds. In each, a branch runs until it is done, or stalls in a state whose action is
not known. Torch is then asked about those states in one batch. Where states repeat, nearly every
step thus costs a look-up and no call of a network.
"""

from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import torch

from torchsa.models.rollout.accounts import (
    COMPARED,
    Accounts,
    Report,
    Task,
    charge,
    goes_on,
    open_accounts,
    standing,
    weigh,
)
from torchsa.models.rollout.dynamics import Dynamics
from torchsa.models.rollout.graph import READY, Arrays, StateGraph, UnsuitedError
from torchsa.models.rollout.memo import repeat_enough
from torchsa.models.rollout.noise import place_of
from torchsa.models.rollout.outcomes import ENDED
from torchsa.numerics.compiling import call_address, inlined, lean, row_address
from torchsa.numerics.hashing import slot_for
from torchsa.numerics.random import scramble, uniform
from torchsa.numerics.threads import in_parallel

_STEP_WORK = 1 / 12
"""The least that a step counts for in a budget, where one of the torch back end counts 1."""
_STEP_OPERATIONS = 32
"""A step, as `in_parallel` counts."""
_PATIENCE = 8
_STRAGGLERS = 0.02
"""After so many rounds, so small a share of the branches is left where it has stalled, if values
will stand in for the rest. A branch stalls on arriving, with that step charged, so the cut does not
depend on its future."""
_PADDING = 16
"""Rows after what one thread writes, so that another's is not in the same cache line."""


class Draws(NamedTuple):
    """A task's `Noise`, as the loop reads it."""

    key: np.uint64
    seeds: np.ndarray
    """For each row, what a compiled step is given; or empty."""
    outcomes: np.ndarray
    """For each row, its column of the graph's tables; or empty."""


class _Scratch(NamedTuple):
    """What one thread writes to. The first six have a row for each rollout of a branch."""

    results: np.ndarray
    """What a compiled step writes: the next state, the costs, the info, and any end."""
    words: np.ndarray
    """The same memory, as keys."""
    costs: np.ndarray
    """Each kind, and then the duration."""
    drawn: np.ndarray
    """The action, if it is drawn."""
    leaders: np.ndarray
    """The rollout whose step it shares, which may be itself."""
    reached: np.ndarray
    unseen: np.ndarray
    """States that the graph lacks. Meanwhile row k stands as the node ``ENDED - 1 - k``."""
    counts: np.ndarray
    """The rows of `unseen` in use, the steps taken, and whether a compiled step has failed."""


class CompiledRun:
    """One task on a graph. It may raise `UnsuitedError` or `ReturnedToPython`."""

    def __init__(self, dynamics: Dynamics, graph: StateGraph, task: Task, draws: Draws) -> None:
        self._graph = graph
        self._draws = draws
        self._kinds = dynamics.kinds
        self._numbers = dynamics.weighting.numbers
        self._may_cut = task.values is not None
        self._last_stop = task.stops[-1]
        roots = np.arange(task.branches) % len(task.states)
        self._accounts = open_accounts(task, dynamics.objective, dynamics.kinds, roots)
        if task.first_actions is None:
            firsts = graph.add_states(task.states)
        else:
            states = task.states.repeat_interleave(task.width, 0)
            firsts = graph.add_acting(states, task.first_actions.flatten(0, 1))
        self._accounts.nodes.reshape(-1, len(firsts))[:] = firsts
        self._controls = np.zeros(self._accounts.nodes.shape if graph.control else (0, 0))
        self._elapsed = np.zeros(task.branches, np.int64)
        self._learned_before = graph.learned
        self._steps = 0

    def report(self, elapsed: int, branches: int) -> Report:
        graph = self._graph
        pending = np.arange(branches)
        rounds = 0
        while len(pending := self._round(pending, elapsed)):
            rounds += 1
            if self._may_cut and rounds >= _PATIENCE and len(pending) <= _STRAGGLERS * branches:
                break
            if not repeat_enough(graph.learned - self._learned_before, self._steps):
                raise UnsuitedError
            waiting = pending[self._elapsed[pending] < elapsed]
            running = self._accounts.weights[waiting] > 0
            graph.learn(self._accounts.nodes[waiting][running])
        (totals, weights, rows), nodes = standing(self._accounts, branches, graph.table.used)
        controls = torch.from_numpy(self._controls[:branches].copy()) if graph.control else None
        if (elapsed, branches) != self._last_stop:
            totals, weights = totals.clone(), weights.clone()
        work = max(_STEP_WORK, graph.function.work if graph.function else 0) * self._steps
        work += graph.actor.work * graph.table.used
        states = graph.table.rows(nodes)
        return Report(totals, weights, rows, controls, states, None, self._steps, work)

    def _round(self, pending: np.ndarray, until: int) -> np.ndarray:
        """Run the `pending` branches, and return those that have stalled."""
        function = self._graph.function
        arrays = self._graph.arrays()
        progress = self._elapsed, self._controls

        def work(piece: slice) -> tuple[np.ndarray, _Scratch]:
            own = pending[piece].copy()
            scratch = self._scratch(len(own))
            stalled = _run(arrays, self._accounts, progress, self._draws, until, own, scratch)
            return own[:stalled], scratch

        ahead = until - self._elapsed[pending[len(pending) // 2]]
        steps = len(pending) * self._accounts.nodes.shape[1] * max(ahead, 1)
        with function.held() if function else nullcontext():
            pieces = in_parallel(work, len(pending), _STEP_OPERATIONS * steps)
            _, taken, failed = np.sum([scratch.counts[:3] for _, scratch in pieces], 0).tolist()
            if function:
                function.audit(taken, failed > 0)
        self._steps += taken
        for stalled, scratch in pieces:
            if scratch.counts[0]:
                added = self._graph.add_words(scratch.unseen[: scratch.counts[0]])
                _resolve(self._accounts.nodes, stalled, added)
        return np.concatenate([stalled for stalled, _ in pieces])

    def _scratch(self, branches: int) -> _Scratch:
        size = self._graph.table.keys.shape[1]
        width = self._accounts.nodes.shape[1]
        results = np.zeros((width + _PADDING, size + self._numbers + 1))
        leaders, reached, counts = np.zeros((3, width + _PADDING), np.int64)
        costs = np.ones((width + _PADDING, self._kinds + 1))
        unseen = np.empty((branches * width if self._graph.function else 0, size), np.uint64)
        drawn = np.zeros((width + _PADDING, 1))
        words = results.view(np.uint64)
        return _Scratch(results, words, costs, drawn, leaders, reached, unseen, counts)


@lean
def _run(
    graph: Arrays,
    accounts: Accounts,
    progress: tuple[np.ndarray, np.ndarray],
    draws: Draws,
    until: int,
    branches: np.ndarray,
    scratch: _Scratch,
) -> int:
    """Move the branches that stall to the front, and return how many they are."""
    clocks, controls = progress
    nodes = accounts.nodes
    width = nodes.shape[1]
    rows = max(len(draws.seeds), len(draws.outcomes))
    stalled = 0
    for number in branches:
        branch = np.uint64(number)
        elapsed = clocks[branch]
        unseen = scratch.counts[0]
        waits = False
        while not waits and goes_on(accounts, branch) and elapsed < until:
            waits = not _find_leaders(graph, accounts, branch, elapsed, scratch.leaders)
            if waits:
                break
            place = place_of(draws.key, rows, len(nodes), number, elapsed)
            outcome = np.uint64(draws.outcomes[place] if len(draws.outcomes) else 0)
            # Two passes, so that the processor overlaps the rollouts' calls, and their look-ups.
            for k in range(width):
                if graph.step and scratch.leaders[k] == k:
                    _call(graph, scratch, k, nodes[branch, k], draws.seeds[place])
            if scratch.counts[2]:
                return 0
            for k in range(width):
                if scratch.leaders[k] == k:
                    scratch.reached[k] = _land(graph, scratch, k, nodes[branch, k], outcome)
                    scratch.counts[1] += 1
            for k in range(width):
                if scratch.leaders[k] < 0:
                    continue
                if len(controls):
                    term = graph.controls[np.uint64(nodes[branch, k]), outcome]
                    controls[branch, k] += accounts.weights[branch, k] * term
                lane = np.uint64(scratch.leaders[k])
                nodes[branch, k] = scratch.reached[lane]
                ended = scratch.reached[lane] == ENDED
                duration = scratch.costs[lane, scratch.costs.shape[1] - 1]
                charge(accounts, (branch, k), elapsed, scratch.costs, lane, duration, ended)
            elapsed += 1
            waits = scratch.counts[0] > unseen
        clocks[branch] = elapsed
        if waits:
            branches[stalled] = number
            stalled += 1
    return stalled


@inlined
def _find_leaders(
    graph: Arrays, accounts: Accounts, branch: int, elapsed: int, leaders: np.ndarray
) -> bool:
    """For each rollout the earliest in the same state, or -1. False if an action is not known."""
    nodes = accounts.nodes
    parity = branch & np.uint64(1)
    for k in range(nodes.shape[1]):
        leaders[k] = -1
        if accounts.weights[branch, k] > 0:
            node = np.uint64(nodes[branch, k])
            if not graph.marks[node, READY]:
                return False
            # A needless write would take the memory from the other cores.
            if elapsed and not graph.marks[node, parity]:
                graph.marks[node, parity] = True
            leaders[k] = k
            for other in range(min(k, COMPARED)):
                if nodes[branch, other] == nodes[branch, k] and leaders[other] == other:
                    leaders[k] = other
    return True


@inlined
def _call(graph: Arrays, scratch: _Scratch, lane: int, node: int, seed: np.uint64) -> None:
    state = row_address(graph.keys, node)
    action = row_address(graph.actions, node)
    if len(graph.chances):  # by inversion, at a level that the step's own stream does not share
        level = uniform(scramble(seed))[1]
        drawn = 0
        while graph.chances[np.uint64(node), drawn] <= level:
            drawn += 1
        scratch.drawn[lane, 0] = drawn
        action = row_address(scratch.drawn, lane)
    failed = 0
    if graph.duration:
        last = row_address(scratch.costs, lane + 1) - np.uint64(8)
        failed = call_address(graph.duration, state, action, seed, last)
    if failed or call_address(graph.step, state, action, seed, row_address(scratch.results, lane)):
        scratch.counts[2] = 1


@inlined
def _land(graph: Arrays, scratch: _Scratch, k: int, node: int, outcome: np.uint64) -> int:
    """Put a step's costs in their place, and return the node that it leads to."""
    lane = np.uint64(k)
    if not graph.step:
        for kind in range(scratch.costs.shape[1]):
            scratch.costs[lane, kind] = graph.results[np.uint64(node), outcome, kind]
        return graph.successors[np.uint64(node), outcome]

    size = graph.keys.shape[1]
    weigh(graph.weighting, scratch.results, size, scratch.costs, lane)
    if graph.terminates and scratch.results[lane, np.uint64(size + graph.weighting.numbers)]:
        return ENDED
    entry = graph.slots[slot_for(scratch.words, lane, graph.keys, graph.slots)]
    if entry:
        return entry - 1
    count = scratch.counts[0]
    for word in range(size):
        scratch.unseen[count, word] = scratch.words[lane, word]
    scratch.counts[0] += 1
    return ENDED - 1 - count


@lean
def _resolve(nodes: np.ndarray, branches: np.ndarray, added: np.ndarray) -> None:
    """Put the nodes that were `added` for a thread's unseen states in place of their stand-ins."""
    for branch in branches:
        for k in range(nodes.shape[1]):
            if nodes[branch, k] < ENDED:
                nodes[branch, k] = added[ENDED - 1 - nodes[branch, k]]
