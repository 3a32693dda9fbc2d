"""The states that a policy reaches, kept so that a compiled loop can step from one to the next.

A loop runs on all the cores until each of its systems is done, or has met a state that is not in
the graph. Torch is then asked about those states in one batch, and the loop goes on. Where states
repeat, nearly every step thus costs a look-up and no call of a network.

A step is one of two things. A compiled function is called, and its result is looked up. Or the
noise of a batched simulator takes only a few values, and each state's successors are tabulated.
"""

from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

from torchsa.core.checks import check_finite
from torchsa.models.simulators.luck import Luck
from torchsa.models.simulators.outcomes import ENDED, MOST_OUTCOMES, every_outcome, successors
from torchsa.numerics.compiling import call_address, inlined, row_address
from torchsa.numerics.hashing import RowTable, row_bytes, slot_for
from torchsa.numerics.threads import in_parallel

if TYPE_CHECKING:
    from torchsa.models.simulators.simulation import Simulation

UNSEEN = -2
"""What `land` returns, besides `ENDED`, in place of the node that a step leads to."""

PADDING = 16
"""Words after what one thread writes, so that another's is not in the same cache line."""
_MOST_NODES = 2**21
_MOST_BYTES = 2**28
_WIDEST_STATE = 512
"""Bytes. Wider states seldom repeat."""
_MOST_MISSED_WORDS = 2**20
_STEP_WORK = 8
"""A step, in the operations that `in_parallel` counts."""


class Arrays(NamedTuple):
    """The graph, as a compiled loop reads it."""

    keys: np.ndarray
    slots: np.ndarray
    ready: np.ndarray
    """Whether a node's action, and any successors, are known."""
    actions: np.ndarray
    successors: np.ndarray
    """``[nodes, outcomes]``."""
    costs: np.ndarray
    durations: np.ndarray
    step: int
    """The address of the compiled step, or 0 if the successors are tabulated."""
    duration: int
    sign: float
    """Of what the compiled step returns as its cost."""
    timed: bool
    terminates: bool


class Scratch(NamedTuple):
    """What one thread writes to."""

    result: np.ndarray
    """For each lane of compiled steps: the next state, the cost, any end, and the duration."""
    words: np.ndarray
    """The same memory, as keys."""
    missed: np.ndarray
    """The unseen states; or with tabulated successors, their nodes."""
    counts: np.ndarray
    """The rows of `missed` in use, and the steps taken."""
    failure: np.ndarray
    """Its one entry says whether the compiled function has failed."""


Loop = Callable[[Arrays, Scratch, np.ndarray], int]
"""Advances the given systems, moves those that stall to the front, and says how many they are."""


def can_walk(problem: "Simulation", states: Tensor) -> bool:
    if row_bytes(states) > _WIDEST_STATE or problem.action_space.continuous or problem.kinds > 1:
        return False
    return problem.compiled_step is not None or problem.few_outcomes


class StateGraph:
    """For one policy, whose actions in a batch of states `decide` gives.

    Attributes:
        asked: about how many rows torch has been given, each counted as a call of a network.
        steps: how many the compiled loops have taken.
        luck: if it is set, it is told of each node that is learned.
    """

    def __init__(
        self, problem: "Simulation", decide: Callable[[Tensor], Tensor], like: Tensor
    ) -> None:
        self._problem = problem
        self._decide = decide
        self._function = problem.compiled_step
        self._noises: RowTable | None = None
        node_bytes = row_bytes(like) + 32
        if self._function is None:
            node_bytes += MOST_OUTCOMES * (20 + 8 * problem.timed)
        else:  # for its luck
            node_bytes += row_bytes(like) + 24 + MOST_OUTCOMES * 8
        capacity = min(_MOST_NODES, _MOST_BYTES // node_bytes)
        self.table = RowTable(like, capacity)
        self._ready = np.zeros(capacity, bool)
        self._actions = np.empty((0, 0))
        self._successors = np.empty((0, 0), np.int32)
        self._costs = self._durations = np.empty((0, 0))
        self.asked = 0.0
        self.steps = 0
        self.luck: Luck | None = None

    @property
    def tabulated(self) -> bool:
        return self._function is None

    def clear(self) -> None:
        self._ready[: self.table.used] = False
        self.table.clear()

    def outcomes(self, noise: Tensor) -> np.ndarray | None:
        """What a loop takes in place of each row of noise; None if it has too many values.

        A value that is new makes every node stale.
        """
        if not self.tabulated:
            return noise.numpy().view(np.uint64)
        if self._noises is None or self._noises.room < len(noise):
            known = noise[:0] if self._noises is None else self._known_noises()
            self._noises = RowTable(noise, len(noise) + 2 * MOST_OUTCOMES)
            self._noises.add(known)
        places = self._noises.add(noise)
        count = self._noises.used
        if count > MOST_OUTCOMES:
            self._noises = None
            self._successors = np.empty((0, 0), np.int32)
            return None
        if count != self._successors.shape[1]:
            self._ready[: self.table.used] = False
            self._successors = np.empty((self.table.capacity, count), np.int32)
            self._costs = np.empty(self._successors.shape)
            self._durations = np.empty(self._successors.shape)
        return places.view(np.uint64)

    def _known_noises(self) -> Tensor:
        assert self._noises is not None
        return self._noises.rows(slice(self._noises.used))

    def has_room(self, states: int) -> bool:
        return states * (1 + self._successors.shape[1]) <= self.table.room

    def enter(self, states: Tensor, actions: Tensor | None = None) -> np.ndarray:
        """The nodes of these states. With `actions`, new nodes that take those instead."""
        if actions is None:
            nodes = self.table.add(states)
            self._learn(np.unique(nodes[~self._ready[nodes]]))
        else:
            nodes = self.table.append(states)
            self._expand(nodes, states, actions)
        return nodes

    def run(self, loop: Loop, systems: np.ndarray, width: int, steps: float) -> np.ndarray:
        """One round, of about so many `steps`. Returns the systems that stalled.

        They can go on in the next round, unless the graph is full. It may raise `ReturnedToPython`.
        """
        arrays = self._arrays()

        def work(piece: slice) -> tuple[np.ndarray, Scratch]:
            own = systems[piece].copy()
            scratch = self._scratch(len(own), width)
            return own[: loop(arrays, scratch, own)], scratch

        with self._function.held() if self._function else nullcontext():
            pieces = in_parallel(work, len(systems), _STEP_WORK * steps)
            stalled, scratches = zip(*pieces, strict=True)
            taken = sum(int(scratch.counts[1]) for scratch in scratches)
            if self._function:
                self._function.audit(taken, any(scratch.failure[0] for scratch in scratches))
        self.steps += taken
        self._missed = np.concatenate([each.missed[: each.counts[0]] for each in scratches])
        return np.concatenate(stalled)

    def learn_missed(self) -> bool:
        """Add the states at which the last round stalled. False if there is no room for them."""
        missed = self._missed
        if self.tabulated:
            nodes = np.unique(missed.view(np.int64))
        elif self.has_room(len(missed)):
            before = self.table.used
            self.table.add_words(missed)
            nodes = np.arange(before, self.table.used)
        else:
            return False
        if self.tabulated and not self.has_room(len(nodes)):
            return False
        self._learn(nodes)
        return True

    def _learn(self, nodes: np.ndarray) -> None:
        """They must be distinct."""
        if not len(nodes):
            return
        states = self.table.rows(nodes)
        check_finite(states, "the simulator's states")
        self._expand(nodes, states, self._decide(states))
        self.asked += len(nodes)

    def _expand(self, nodes: np.ndarray, states: Tensor, actions: Tensor) -> None:
        if self.tabulated:
            self._tabulate(nodes, states, actions)
        else:
            rows = actions.reshape(len(actions), -1).cpu().numpy()
            if not len(self._actions):
                self._actions = np.empty((self.table.capacity, rows.shape[1]))
            self._actions[nodes] = rows
            if self.luck is not None:
                self.luck.simulate(nodes, states, actions)
                self.asked += len(nodes) * self.luck.table.shape[1] / 4
        self._ready[nodes] = True

    def _tabulate(self, nodes: np.ndarray, states: Tensor, actions: Tensor) -> None:
        step = every_outcome(self._problem, states, actions, self._known_noises())
        reached = successors(self.table, step)
        self._successors[nodes] = reached.reshape(len(nodes), -1)
        self._costs[nodes] = step.costs.numpy().reshape(len(nodes), -1)
        if step.durations is not None:
            self._durations[nodes] = step.durations.numpy().reshape(len(nodes), -1)
        self.asked += len(reached) / 4
        if self.luck is not None:
            self.luck.enter(nodes, reached, step)

    def _arrays(self) -> Arrays:
        problem = self._problem
        step, duration = (0, 0) if self._function is None else self._function.addresses
        return Arrays(
            self.table.keys,
            self.table.slots,
            self._ready,
            self._actions,
            self._successors,
            self._costs,
            self._durations,
            step,
            duration,
            -1.0 if problem.maximize else 1.0,
            problem.timed,
            problem.terminates,
        )

    def _scratch(self, systems: int, width: int) -> Scratch:
        size = self.table.keys.shape[1]
        result = np.empty((width + PADDING, size + 3))
        words = 1 if self.tabulated else size
        missed = np.empty((min(systems * width, _MOST_MISSED_WORDS // words), words), np.uint64)
        return Scratch(
            result,
            result.view(np.uint64),
            missed,
            np.zeros(2 + PADDING, np.int64),
            np.zeros(1, bool),
        )


@inlined
def launch(graph: Arrays, scratch: Scratch, lane: int, node: int, outcome: Any) -> None:
    """The first half of a step, which calls any compiled function. `land` is the second.

    Some systems take each half together, each in its own `lane`. The processor then overlaps them.
    """
    if not graph.step:
        return
    state = row_address(graph.keys, node)
    action = row_address(graph.actions, node)
    out = row_address(scratch.result, lane)
    failed = 0
    if graph.timed:
        last = out + np.uint64(8 * (scratch.result.shape[1] - 1))
        failed = call_address(graph.duration, state, action, outcome, last)
    if failed or call_address(graph.step, state, action, outcome, out):
        scratch.failure[0] = True


@inlined
def land(
    graph: Arrays, scratch: Scratch, lane: int, node: int, outcome: Any
) -> tuple[Any, float, float]:
    """The node that the step leads to, its cost and its duration.

    An unseen state is noted, and the step must be taken again once it is known.
    """
    place = np.uint64(node)
    row = np.uint64(lane)
    if not graph.step:
        if not graph.ready[place]:
            scratch.words[row, 0] = place
            return _missing(scratch, row), 0.0, 0.0
        duration = graph.durations[place, outcome] if graph.timed else 1.0
        return np.int64(graph.successors[place, outcome]), graph.costs[place, outcome], duration

    size = np.uint64(graph.keys.shape[1])
    cost = graph.sign * scratch.result[row, size]
    duration = scratch.result[row, size + np.uint64(2)] if graph.timed else 1.0
    if graph.terminates and scratch.result[row, size + np.uint64(1)]:
        return ENDED, cost, duration
    entry = graph.slots[slot_for(scratch.words, row, graph.keys, graph.slots)]
    if entry == 0:
        return _missing(scratch, row), 0.0, 0.0
    return entry - 1, cost, duration


@inlined
def _missing(scratch: Scratch, lane: Any) -> int:
    count = scratch.counts[0]
    if count < len(scratch.missed):
        for k in range(scratch.missed.shape[1]):
            scratch.missed[count, k] = scratch.words[lane, k]
        scratch.counts[0] += 1
    return UNSEEN
