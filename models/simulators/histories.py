"""A POMDP whose policies see a short stretch of what has happened."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.distributions import Categorical

from torchsa.core.checks import check_size
from torchsa.core.errors import InputError
from torchsa.core.path import Path
from torchsa.core.policy import Policy, policy_table
from torchsa.models.finite.mdp import FiniteMDP
from torchsa.models.finite.outcomes import Entries
from torchsa.models.problem import Problem, Sampler, Score

_MOST_ENTRIES = 30_000_000
_SHORTER = "Use a shorter history, or the belief."


class Histories(Problem):
    """Its observations number the histories that can occur, and are not a Markov state.

    The state and the history together are one, so they make a finite model, which gives the
    compiled sampler and the exact cost. Number 0 is the empty history before the first action.
    """

    num_states: int
    num_actions: int
    markov = False
    can_branch = True
    cheap_steps = True
    exact = True

    def __init__(self, mdp: FiniteMDP, observations: np.ndarray, length: int | None) -> None:
        super().__init__(mdp.discount, False, mdp.maximize, mdp.limits)
        self.num_actions, _, self._symbols = observations.shape
        self._length, size = length, mdp.num_states
        self._base = 1 + self._symbols * (self.num_actions if length else 1)
        self._span = self._base ** (length or 1)
        if self._span * size * self._base >= 2**62:
            raise InputError(f"there are too many histories of length {length}. {_SHORTER}")
        source, action, target, chance = self._explore(mdp, observations)
        keys, state = np.unique(source, return_inverse=True)
        self._codes, seen = np.unique(keys // size, return_inverse=True)
        self._seen, hidden = torch.from_numpy(seen), torch.from_numpy(keys % size)
        self.num_states = self.observation_size = len(self._codes)
        shape, extra = (self.num_actions, len(keys), len(keys)), mdp.constraint_costs
        self._joint = FiniteMDP(
            Entries(shape, action, state, keys.searchsorted(target), chance),
            mdp.costs[hidden],
            discount=mdp.discount,
            initial=mdp.initial[hidden] * (self._seen == 0),
            constraint_costs=None if extra is None else extra[:, hidden],
            limits=mdp.limits,
        )

    def number(self, history: Sequence[tuple[int, int]]) -> int:
        """What the policy sees after these (action, observation) pairs, oldest first."""
        code = 0
        for action, observation in history[-(self._length or 1) :]:
            if not (0 <= action < self.num_actions and 0 <= observation < self._symbols):
                raise InputError(f"({action}, {observation}) is not an action and an observation")
            code = self._extended(code, action, observation)
        if code not in self._codes:
            raise InputError("this history cannot occur in the model")
        return int(self._codes.searchsorted(code))

    def sampler(self, policy: Policy, *, seed: int | None = None, chains: int = 1) -> Sampler:
        inner = self._joint.sampler(self._lifted(policy), seed=seed, chains=chains)
        return _Veiled(inner, self._seen, self.num_states)

    def cost(self, policy: Policy) -> Tensor:
        """The exact cost, with its exact gradient."""
        return self._joint.cost(self._lifted(policy))

    @torch.no_grad()
    def evaluate(self, policy: Policy, *, seed: int | None = 0, runs: int | None = None) -> Score:
        return self.score(self.cost(policy).double().view(1, -1))

    def _lifted(self, policy: Policy) -> Policy:
        return lambda states: Categorical(
            probs=policy_table(policy, self.num_states)[self._seen[states]], validate_args=False
        )

    def _extended(self, code: Any, action: Any, observation: Any) -> Any:
        symbol = 1 + observation + (action * self._symbols if self._length else 0)
        return (code * self._base + symbol) % self._span

    def _explore(self, mdp: FiniteMDP, observations: np.ndarray) -> list[np.ndarray]:
        """Every transition within reach. A joint state's key is history * states + state."""
        size, width = mdp.num_states, self.num_actions
        emitted = sp.csr_array(observations.reshape(-1, self._symbols))
        frontier, parts, total = np.flatnonzero(mdp.initial.numpy()), [], 0
        known = set(frontier.tolist())
        while len(frontier):
            pairs = (frontier[:, None] % size * width + np.arange(width)).ravel()
            moves = _rows(mdp.moves, pairs, total)
            action = moves.row % width
            seen = _rows(emitted, action * size + moves.col, total)
            source, action = frontier[moves.row // width][seen.row], action[seen.row]
            target = self._extended(source // size, action, seen.col) * size + moves.col[seen.row]
            parts.append((source, action, target, moves.data[seen.row] * seen.data))
            frontier = np.array(sorted(set(np.unique(target).tolist()) - known), np.int64)
            known.update(frontier.tolist())
            total += len(source)
        return [np.concatenate(column) for column in zip(*parts, strict=True)]

    def __repr__(self) -> str:
        what = f"histories of length {self._length}" if self._length else "last observations"
        return f"POMDP({self.num_states:,} {what}, {self.num_actions} actions, {self.criterion})"

    def options(self) -> dict[str, Any]:
        return super().options() | {"history": self._length or 0}

    def fingerprint(self) -> str:
        return f"{self!r}, {self._joint.fingerprint()}"


def _rows(matrix: sp.csr_array, which: np.ndarray, spent: int) -> sp.coo_array:
    size = int(np.diff(matrix.indptr)[which].sum())
    check_size(spent + size, "the model of states and histories", _SHORTER, _MOST_ENTRIES)
    return matrix[which].tocoo()


class _Veiled:
    def __init__(self, inner: Sampler, seen: Tensor, count: int) -> None:
        self._inner, self._seen, self._count = inner, seen, count

    def sample(self, steps: int) -> Path:
        path = self._inner.sample(steps)
        return dataclasses.replace(
            path,
            observations=self._seen[path.observations],
            next_observations=self._seen[path.next_observations],
            num_states=self._count,
            markov=False,
        )

    def state_dict(self) -> dict[str, Any]:
        return self._inner.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._inner.load_state_dict(state)
