"""The states that a policy visits, how often, and what it does in each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.actions import ActionSpace, Product
from torchsa.core.errors import InputError
from torchsa.core.policy import Certain, Likeliest, Policy, action_probabilities, call_policy
from torchsa.models.problem import Problem
from torchsa.models.scores.metrics import numbered_names
from torchsa.numerics.threads import BLOCK
from torchsa.trainers.running.policies.walking import MOST_NUMBERS, walk

COLOURS = ("#6aaed6", "#f5a04c", "#7cc47f", "#e8797a", "#b39ad6", "#e6d35a", "#c49c84", "#6fd3cf")
"""One for each of a few actions. More actions are taken for a quantity."""
_SURE = 0.9999
"""A policy whose likeliest action has this chance, in the mean, is not called random."""


class Decision(NamedTuple):
    """One column of the actions."""

    column: int
    name: str
    values: int | None
    """How many it has, if they are numbered."""
    labels: Sequence[str] | None = None
    """What those numbers stand for, if they stand for names."""
    entries: Sequence[int] | None = None
    """Those of a state that it may be drawn against, if not all."""

    def text(self, action: float) -> str:
        return self.labels[int(action)] if self.labels else f"{action:.4g}"

    @property
    def few(self) -> bool:
        return self.values is not None and self.values <= len(COLOURS)


class Visits:
    """One row for each distinct state and action of a walk, the most visited first.

    Attributes:
        states: ``[rows, entries]``. A numbered state is one entry.
        actions: ``[rows, decisions]``: a rule's own, or a policy's likeliest.
        shares: of all the steps.
        free: ``[rows, decisions]``, False where the mask left only one choice.
        random: whether the policy often took other actions than these.
        steps: how many the walk had.
    """

    def __init__(self, problem: Problem, policy: Policy, seed: int) -> None:
        self._problem = problem
        self._policy = policy
        observations, taken, masks = walk(problem, policy, seed)
        if masks is None and problem.mask is not None:
            masks = problem.masks_for(observations)
        self._example = observations[:1].clone()
        self.steps = len(observations)
        self.numbered = problem.num_states
        self.on_beliefs = problem.on_beliefs

        draws = self._gives_draws()
        chosen = self._likeliest(observations, masks) if draws else taken
        actions = self._as_rows(chosen, observations)
        agreement = (actions == self._as_rows(taken, observations)).all(1).mean()
        self.random = bool(draws and agreement < _SURE)

        states = observations.reshape(self.steps, -1).double().numpy()
        usual = self._usual_names(states.shape[1])
        self.names = _names(problem.observation_names, usual, "observation_names")
        self.label_of = problem.label_of
        self.decisions = self._decisions(actions.shape[1])
        self.single = observations.dtype == torch.float32
        """Whether the states have only the digits of float32."""
        self._tally(states, actions, masks)

    def _tally(self, states: np.ndarray, actions: np.ndarray, masks: Tensor | None) -> None:
        first, counts = _distinct(np.hstack([states, actions]))
        self.states = states[first]
        self.actions = actions[first]
        self.shares = counts / len(states)
        self._masks = None if masks is None else masks[first]
        self.free = self._free()
        self.varying = np.flatnonzero(np.ptp(self.states, axis=0) > 0).tolist()

    def chances(self) -> np.ndarray | None:
        """``[rows, actions]``, if the policy draws one numbered action at random."""
        count = self._problem.num_actions
        is_numbered = isinstance(count, int) and self.decisions[0].values is not None
        if not (self.random and is_numbered) or count * len(self.states) > MOST_NUMBERS:
            return None
        distribution = call_policy(self._policy, self._observations(self.states))
        if self._masks is not None:
            distribution = self._problem.action_space.restrict(distribution, self._masks)
        return action_probabilities(distribution).cpu().double().numpy()

    def ask(self, states: np.ndarray) -> np.ndarray | None:
        """The actions in states that may never occur; None if the policy or the mask refuses."""
        observations = self._observations(states)
        try:
            masks = self._problem.masks_for(observations)
            if masks is None and self._masks is not None:  # only the running system knows them
                return None
            return self._as_rows(self._likeliest(observations, masks), observations)
        except Exception:  # a user's code may raise anything at a state that makes no sense
            return None

    def _observations(self, states: np.ndarray) -> Tensor:
        return torch.tensor(states).to(self._example).reshape(-1, *self._example.shape[1:])

    def _gives_draws(self) -> bool:
        if isinstance(self._policy, Likeliest) and not self._problem.exact:
            return False
        observations = self._example.clone()
        if self._problem.exact and self.numbered:  # a finite model shows a policy all its states
            observations = torch.arange(self.numbered)
        return not isinstance(call_policy(self._policy, observations), Certain)

    def _likeliest(self, observations: Tensor, masks: Tensor | None) -> Tensor:
        space = self._problem.action_space
        actions = []
        for start in range(0, len(observations), BLOCK):
            block = slice(start, start + BLOCK)
            distribution = call_policy(self._policy, observations[block].clone())
            allowed = None if masks is None else masks[block]
            actions.append(space.choose(distribution, allowed, None))
        return torch.cat(actions)

    def _as_rows(self, actions: Tensor, observations: Tensor) -> np.ndarray:
        """As the system gets them, which is within their bounds."""
        actions = self._problem.action_space.for_simulator(actions.contiguous(), observations)
        rows = actions.reshape(len(actions), -1).double().numpy().copy()
        for column, listed in enumerate(self._problem.action_values or []):
            if listed and not isinstance(listed[0], str):
                rows[:, column] = np.take(listed, rows[:, column].astype(int))
        return rows

    def _usual_names(self, count: int) -> list[str]:
        if self.on_beliefs:
            return [f"belief in state {entry}" for entry in range(count)]
        noun = "state" if self._problem.markov and self._problem.can_branch else "observation"
        return numbered_names(noun, count)

    def _decisions(self, count: int) -> list[Decision]:
        problem = self._problem
        names = _names(problem.action_names, numbered_names("action", count), "action_names")
        decisions = []
        for column, values in enumerate(_counts(problem.action_space, count)):
            listed = problem.action_values[column] if problem.action_values else None
            if listed and not isinstance(listed[0], str):  # they are drawn as quantities
                values = listed = None
            decisions.append(Decision(column, names[column], values, listed))
        return decisions

    def _free(self) -> np.ndarray:
        counts = self._problem.action_space.num_actions
        if self._masks is None or not counts:
            return np.ones(self.actions.shape, bool)
        return np.stack([part.sum(1).numpy() > 1 for part in self._masks.split(counts, 1)], 1)


def _counts(space: ActionSpace, columns: int) -> Sequence[int | None]:
    """How many values each column of an action has, if they are numbered."""
    if not isinstance(space, Product):
        counts = space.num_actions
        return counts if isinstance(counts, tuple) else [counts] * columns
    decisions = (place.decision for place in space.places.values())
    return [
        None if each.continuous else max(each.width, 2)
        for each in decisions
        for _ in range(each.size)
    ]


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first occurs, and how often, the commonest first."""
    rows = np.ascontiguousarray(rows + 0.0)  # -0.0 becomes 0.0
    keys = rows.view(f"V{rows.itemsize * rows.shape[1]}")[:, 0]
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    order = np.lexsort([first, -counts])
    return first[order], counts[order]


def _names(given: Sequence[str] | None, usual: list[str], member: str) -> list[str]:
    if given is None:
        return usual
    if isinstance(given, str) or len(given) != len(usual):
        raise InputError(f"{member} must be a list of {len(usual)} names, not {given!r:.100}")
    return [" ".join(str(name).split()) for name in given]
