"""A POMDP whose policies see a short stretch of what has happened."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.distributions import Categorical

from torchsa.core.checks import check_size
from torchsa.core.errors import InputError
from torchsa.core.memory import has_memory
from torchsa.core.path import Path
from torchsa.core.policy import Policy, policy_table
from torchsa.models.finite.mdp import FiniteMDP
from torchsa.models.finite.outcomes import Entries
from torchsa.models.problem import Problem, Sampler, Score
from torchsa.models.simulators.simulation import Simulation

MOST_ENTRIES = 30_000_000
"""In a sparse model that is being built. At four numbers each, they take about a gigabyte."""
KEY_BITS = 62
"""Keys are computed in signed 64-bit integers, which must not overflow."""
_SHORTER = "Use a shorter history, or the belief."


class _Transitions(NamedTuple):
    """Between joint states, each given by its key: the history's code * states + the state."""

    source: np.ndarray
    action: np.ndarray
    target: np.ndarray
    probability: np.ndarray


class _Hidden:
    """A finite model as a simulator, of whose state only a number is `observed`."""

    def __init__(self, model: FiniteMDP, observed: Tensor, count: int, maximize: bool) -> None:
        self._model = model
        self.observe = observed.__getitem__
        self.num_states = count
        self.num_actions = model.num_actions
        self.maximize = maximize
        self._costs = torch.from_numpy(model.all_costs).movedim(0, 2).clone()
        self._costs[..., 0] *= -1 if maximize else 1
        self._sums = model.outcomes.probability.cumsum()

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.multinomial(self._model.initial, n, replacement=True, generator=generator)

    def noise(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.rand(n, generator=generator, dtype=torch.float64)

    def step(self, state: Tensor, action: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """By inversion: the running sum of all the probabilities rises by 1 over each pair."""
        outcomes = self._model.outcomes
        pairs = (state * self.num_actions + action).numpy()
        entries = self._sums.searchsorted(pairs + noise.numpy(), side="right")
        entries = entries.clip(outcomes.offsets[pairs], outcomes.offsets[pairs + 1] - 1)
        return torch.from_numpy(outcomes.target[entries]).long(), self._costs[state, action]


class Histories(Problem):
    """A POMDP whose policies see a finite history of actions and observations.

    Its observations number the histories that can occur, and are not a Markov state. The state and
    the history together are one, so they make a finite model, which gives the compiled sampler and
    the exact cost. Number 0 is the empty history before the first action.

    With h' the history h extended by action u and observation y, that model's transitions are

        P(h', j | h, i, u) = transitions[u, i, j] observations[u, j, y].
    """

    num_states: int
    num_actions: int
    markov = False
    can_branch = True
    cheap_steps = True
    exact = True

    def __init__(self, mdp: FiniteMDP, observations: np.ndarray, length: int | None) -> None:
        super().__init__(mdp.discount, episodic=False, maximize=mdp.maximize, limits=mdp.limits)
        self.num_actions, _, self._num_symbols = observations.shape
        self._length = length
        # A history's code has one digit a step, the newest last. The digit 0 is "no step yet".
        if length:
            self._base = 1 + self._num_symbols * self.num_actions
            self._num_codes = self._base**length
        else:
            self._base = 1 + self._num_symbols
            self._num_codes = self._base
        if self._num_codes * mdp.num_states * self._base >= 2**KEY_BITS:
            raise InputError(f"there are too many histories of length {length}. {_SHORTER}")
        self._build_joint_model(mdp, self._reachable(mdp, observations))
        self.num_states = len(self._codes)
        self.observation_size = self.num_states

    def _build_joint_model(self, mdp: FiniteMDP, transitions: _Transitions) -> None:
        """Number the joint states and the histories that occur, in the order of their keys."""
        keys, source = np.unique(transitions.source, return_inverse=True)
        target = keys.searchsorted(transitions.target)
        self._codes, history_of = np.unique(keys // mdp.num_states, return_inverse=True)
        self._history_of = torch.from_numpy(history_of)
        state_of = torch.from_numpy(keys % mdp.num_states)
        constraint_costs = mdp.constraint_costs
        if constraint_costs is not None:
            constraint_costs = constraint_costs[:, state_of]
        shape = (self.num_actions, len(keys), len(keys))
        self._joint = FiniteMDP(
            Entries(shape, transitions.action, source, target, transitions.probability),
            mdp.costs[state_of],
            discount=mdp.discount,
            initial=mdp.initial[state_of].where(self._history_of == 0, 0),
            constraint_costs=constraint_costs,
            limits=mdp.limits,
        )

    def number(self, history: Sequence[tuple[int, int]]) -> int:
        """What the policy sees after these (action, observation) pairs, oldest first."""
        remembered = self._length or 1
        code = 0
        for action, observation in history[-remembered:]:
            if not (0 <= action < self.num_actions and 0 <= observation < self._num_symbols):
                raise InputError(f"({action}, {observation}) is not an action and an observation")
            code = self._extended(code, action, observation)
        if code not in self._codes:
            raise InputError("this history cannot occur in the model")
        return int(self._codes.searchsorted(code))

    def sampler(self, policy: Policy, *, seed: int | None = None, chains: int = 1) -> Sampler:
        if has_memory(policy):
            return self.seen_by(policy).sampler(policy, seed=seed, chains=chains)
        joint = self._joint.sampler(self._joint_policy(policy), seed=seed, chains=chains)
        return _HistorySampler(joint, self._history_of, self.num_states)

    def seen_by(self, policy: Any) -> Problem:
        """A policy with memory has no table, so its value is simulated."""
        if not has_memory(policy):
            return self
        hidden = _Hidden(self._joint, self._history_of, self.num_states, self.maximize)
        return Simulation(hidden, discount=self.discount, limits=self.limits)

    def cost(self, policy: Policy) -> Tensor:
        """The exact cost, with its exact gradient."""
        return self._joint.cost(self._joint_policy(policy))

    @torch.no_grad()
    def evaluate(self, policy: Policy, *, seed: int | None = 0, runs: int | None = None) -> Score:
        if has_memory(policy := self.as_policy(policy)):
            return self.seen_by(policy).evaluate(policy, seed=seed, runs=runs)
        return self.score(self.cost(policy).double().view(1, -1))

    def _joint_policy(self, policy: Policy) -> Policy:
        """The same policy, as a function of the joint state."""

        def joint_policy(joint_states: Tensor) -> Categorical:
            table = policy_table(policy, self.num_states, self.num_actions)
            return Categorical(probs=table[self._history_of[joint_states]], validate_args=False)

        return joint_policy

    def _extended(self, code: Any, action: Any, observation: Any) -> Any:
        """The code with a digit for one more step, and without its oldest. Arrays work too."""
        digit = 1 + observation
        if self._length:
            digit = digit + action * self._num_symbols
        return (code * self._base + digit) % self._num_codes

    def _reachable(self, mdp: FiniteMDP, observations: np.ndarray) -> _Transitions:
        """Every transition within reach of the start, by breadth-first search."""
        emissions = sp.csr_array(observations.reshape(-1, self._num_symbols))
        frontier = np.flatnonzero(mdp.initial.numpy())
        known = set(frontier.tolist())
        layers = []
        entries = 0
        while len(frontier):
            layer = self._leaving(frontier, mdp, emissions, entries)
            layers.append(layer)
            entries += len(layer.source)
            new_keys = set(np.unique(layer.target).tolist()) - known
            known.update(new_keys)
            frontier = np.array(sorted(new_keys), np.int64)
        columns = [np.concatenate(column) for column in zip(*layers, strict=True)]
        return _Transitions(*columns)

    def _leaving(
        self, keys: np.ndarray, mdp: FiniteMDP, emissions: sp.csr_array, entries: int
    ) -> _Transitions:
        """One transition for each of `keys`, action, next state and possible observation."""
        states = keys % mdp.num_states
        pairs = states[:, None] * self.num_actions + np.arange(self.num_actions)
        moves = _select_rows(mdp.moves, pairs.ravel(), entries)
        move_source = keys[moves.row // self.num_actions]
        move_action = moves.row % self.num_actions

        # A row of `emitted` is a move, and a column is an observation.
        emitted = _select_rows(emissions, move_action * mdp.num_states + moves.col, entries)
        source = move_source[emitted.row]
        action = move_action[emitted.row]
        next_code = self._extended(source // mdp.num_states, action, emitted.col)
        target = next_code * mdp.num_states + moves.col[emitted.row]
        probability = moves.data[emitted.row] * emitted.data
        return _Transitions(source, action, target, probability)

    def __repr__(self) -> str:
        what = "last observations"
        if self._length:
            what = f"histories of length {self._length}"
        return f"POMDP({self.num_states:,} {what}, {self.num_actions} actions, {self.criterion})"

    def options(self) -> dict[str, Any]:
        return super().options() | {"history": self._length or 0}

    def fingerprint(self) -> str:
        return f"{self!r}, {self._joint.fingerprint()}"


def _select_rows(matrix: sp.csr_array, rows: np.ndarray, entries: int) -> sp.coo_array:
    """Those rows of the matrix, unless with the `entries` so far they make the model too large."""
    new_entries = int(np.diff(matrix.indptr)[rows].sum())
    check_size(entries + new_entries, "the model of states and histories", _SHORTER, MOST_ENTRIES)
    return matrix[rows].tocoo()


class _HistorySampler:
    """Samples the joint model, and shows only the history of each joint state."""

    def __init__(self, joint: Sampler, history_of: Tensor, num_histories: int) -> None:
        self._joint = joint
        self._history_of = history_of
        self._num_histories = num_histories

    def sample(self, steps: int) -> Path:
        path = self._joint.sample(steps)
        return dataclasses.replace(
            path,
            observations=self._history_of[path.observations],
            next_observations=self._history_of[path.next_observations],
            num_states=self._num_histories,
            markov=False,
        )

    def state_dict(self) -> dict[str, Any]:
        return self._joint.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._joint.load_state_dict(state)
