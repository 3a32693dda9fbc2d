"""The states that a policy reaches, kept so that a compiled loop can step from one to the next.

Each state is a *node* of a hash table, which holds its action, or the chances of each. A step is
one of two things. A compiled function is called, and its result is looked up. Or the noise of a
batched simulator takes only a few values, and each node's successors are tabulated.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchsa.core.checks import check_finite
from torchsa.models.rollout.acting import Actor
from torchsa.models.rollout.control_variate import ControlVariate
from torchsa.models.rollout.memo import capacity_for
from torchsa.models.rollout.outcomes import MOST_OUTCOMES, every_outcome, successors
from torchsa.models.scores.info import Weighting
from torchsa.numerics.hashing import RowTable

READY = 2
"""The column of `Arrays.marks` that says whether a node's action, and any successors, are known.
The two before it say whether an even branch has been there, and whether an odd one has."""


class UnsuitedError(Exception):
    """The states are too many for a graph, or the noise has too many values."""


class Arrays(NamedTuple):
    """The graph, as a compiled loop reads it."""

    keys: np.ndarray
    slots: np.ndarray
    marks: np.ndarray
    actions: np.ndarray
    chances: np.ndarray
    """``[nodes, actions]``: their running sums, if the action is drawn; or empty."""
    successors: np.ndarray
    """``[nodes, outcomes]``."""
    results: np.ndarray
    """``[nodes, outcomes, kinds + 1]``: the costs, and the duration."""
    controls: np.ndarray
    """``[nodes, outcomes]``: the terms of a control variate; or empty."""
    step: int
    """The address of the compiled step, or 0 if the successors are tabulated."""
    duration: int
    """That of the compiled duration, or 0."""
    weighting: Weighting
    terminates: bool


class StateGraph:
    """For an actor that `is_function` or `draws_by_state`. Clear it when the policy changes.

    Attributes:
        learned: how many nodes' actions the policy has been asked for.
        control: if it is set, it is told of each node that is learned.
    """

    def __init__(self, actor: Actor, like: Tensor) -> None:
        self.actor = actor
        self._dynamics = dynamics = actor.dynamics
        self.function = dynamics.compiled_step
        outcome_bytes = 8 if self.function else 20 + 8 * dynamics.kinds
        drawn = 0 if actor.greedy else dynamics.action_space.mask_size
        self.table = RowTable(like, capacity_for(like, MOST_OUTCOMES * outcome_bytes + 8 * drawn))
        self._chances = np.empty((self.table.capacity if drawn else 0, drawn))
        self._marks = np.zeros((self.table.capacity, 3), bool)
        size = dynamics.action_space.example(1).numel()
        self._actions = np.empty((self.table.capacity, size))
        self._successors = np.empty((0, 0), np.int32)
        self._results = np.empty((0, 0, 0))
        self._noises = like[:0]
        self.learned = 0
        self.control: ControlVariate | None = None

    def clear(self) -> None:
        self._marks[: self.table.used] = False
        self.table.clear()
        self.learned = 0
        self.control = None

    def tabulate(self, noises: Tensor) -> None:
        """From now on a step has one outcome for each row of `noises`. That may clear the graph."""
        if noises.shape != self._noises.shape or not noises.equal(self._noises):
            self.clear()
        if len(noises) != len(self._noises):
            self._successors = np.empty((self.table.capacity, len(noises)), np.int32)
            self._results = np.empty((*self._successors.shape, self._dynamics.kinds + 1))
        self._noises = noises

    def add_states(self, states: Tensor) -> np.ndarray:
        """The nodes of these states."""
        self._reserve(len(states))
        return self.table.add(states)

    def add_acting(self, states: Tensor, actions: Tensor) -> np.ndarray:
        """New nodes, which no step leads to, that take these actions in place of the policy's."""
        self._reserve(len(states))
        nodes = self.table.append(states)
        if len(self._chances):
            self._chances[nodes] = np.arange(self._chances.shape[1]) >= actions.numpy()[:, None]
        self._expand(nodes, states, actions)
        return nodes

    def add_words(self, words: np.ndarray) -> np.ndarray:
        """The nodes of states that a compiled step gave."""
        self._reserve(len(words))
        return self.table.add_words(words)

    def learn(self, nodes: np.ndarray) -> None:
        """Ask the policy about those nodes whose actions are not yet known."""
        nodes = np.unique(nodes[~self._marks[nodes, READY]])
        if len(nodes):
            states = self.table.rows(nodes)
            check_finite(states, "the simulator's states")
            if len(self._chances):
                sums = self.actor.chances(states).cpu().double().cumsum(1)
                self._chances[nodes] = (sums / sums[:, -1:]).numpy()
                self._marks[nodes, READY] = True
            else:
                self._expand(nodes, states, self.actor.decide(states))
            self.learned += len(nodes)

    def _reserve(self, nodes: int) -> None:
        if nodes > self.table.room:
            raise UnsuitedError

    def _expand(self, nodes: np.ndarray, states: Tensor, actions: Tensor) -> None:
        if self.function:
            self._actions[nodes] = actions.reshape(len(actions), -1).cpu().numpy()
            if self.control:
                self.control.simulate(nodes, states, actions)
        else:
            self._reserve(len(nodes) * len(self._noises))
            step = every_outcome(self._dynamics, states, actions, self._noises)
            reached = successors(self.table, step)
            shape = len(nodes), len(self._noises)
            self._successors[nodes] = reached.reshape(shape)
            self._results[nodes, :, :-1] = step.costs.numpy().reshape(*shape, -1)
            times = 1 if step.durations is None else step.durations.numpy().reshape(shape)
            self._results[nodes, :, -1] = times
            if self.control:
                self.control.enter(nodes, reached, step)
        self._marks[nodes, READY] = True

    def recurring(self) -> Tensor:
        """The states that several branches have visited, and that are so likely to be met again."""
        marks = self._marks[: self.table.used]
        return self.table.rows(np.flatnonzero(marks[:, 0] & marks[:, 1]))

    def arrays(self) -> Arrays:
        step, duration = self.function.addresses if self.function else (0, 0)
        return Arrays(
            self.table.keys,
            self.table.slots,
            self._marks,
            self._actions,
            self._chances,
            self._successors,
            self._results,
            self.control.terms if self.control else np.empty((0, 0)),
            step,
            duration,
            self._dynamics.weighting,
            self._dynamics.terminates,
        )
