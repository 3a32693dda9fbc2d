"""The compiled sampler of a finite model."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import check_size, integer, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.path import Path, Phantoms
from torchsa.core.policy import Policy
from torchsa.models.finite.outcomes import Outcomes
from torchsa.models.finite.trajectories import walk
from torchsa.numerics.compiling import compiled
from torchsa.numerics.random import alias_table, bits, cumulate, invert, streams, uniform

if TYPE_CHECKING:
    from torchsa.models.finite.mdp import FiniteMDP

MAX_CHAINS = 10_000_000
_HORIZON = 10_000
_NEGLIGIBLE = 1e-9


class FiniteSampler:
    """Walks one or more independent chains, and carries on from batch to batch.

    Under a discount each step also restarts its chain with probability 1 - discount. The time
    spent in a state is then proportional to its discounted weight.
    """

    def __init__(self, mdp: "FiniteMDP", policy: Policy, seed: int | None, chains: int) -> None:
        self._mdp, self._policy = mdp, policy
        self._streams = streams(seed, integer(chains, "chains", most=MAX_CHAINS))
        self._states = np.full(chains, -1)  # not started yet
        self._moves = alias_table(mdp.outcomes.offsets, mdp.outcomes.probability)
        self._starts = alias_table(np.array([0, mdp.num_states]), mdp.initial.numpy())
        self._rows = np.arange(mdp.num_states + 1) * mdp.num_actions
        self._cumulative: np.ndarray | None = None

    def sample(self, steps: int) -> Path:
        """The next `steps` steps of every chain."""
        mdp, shape = self._mdp, (len(self._states), integer(steps, "steps"))
        check_size(shape[0] * shape[1] * len(mdp.all_costs), "the path", "Use shorter batches.")
        with torch.no_grad():
            table = to_numpy(mdp.table(self._policy))
        table = (table / table.sum(1, keepdims=True)).ravel()
        # NumPy asks the system for large pages, which halves the time to fill a long path.
        states, actions = np.empty((shape[0], steps + 1), np.int64), np.empty(shape, np.int64)
        costs = np.empty(shape)
        ended_shape = (0, 0) if mdp.discount is None else shape
        targets, flags = np.empty(ended_shape, np.int64), np.empty((2, *ended_shape), bool)
        discount = -1.0 if mdp.discount is None else mdp.discount
        model = mdp.outcomes, self._moves, self._starts, alias_table(self._rows, table), discount
        walk(model, (states, actions, costs, targets, flags), self._streams, self._states)

        observations, taken = torch.from_numpy(states), torch.from_numpy(actions)
        constraints = mdp.constraint_costs
        if constraints is not None:
            constraints = constraints[:, observations[:, :-1], taken].movedim(0, -1)
        episodes = mdp.discount is not None
        seed = int(bits(~self._streams[0])[1]) >> 1
        return Path(
            observations[:, :-1],
            taken,
            torch.from_numpy(costs),
            torch.from_numpy(targets) if episodes else observations[:, 1:],
            terminated=torch.from_numpy(flags[0]) if episodes else None,
            truncated=torch.from_numpy(flags[1]) if episodes else None,
            constraint_costs=constraints,
            discount=mdp.discount,
            restarts=episodes,
            num_states=mdp.num_states,
            branch=partial(self._branch, observations[:, :-1], table, seed),
            seed=seed,
        )

    def _branch(
        self,
        states: Tensor,
        table: np.ndarray,
        seed: int,
        steps: Tensor,
        actions: Tensor,
        horizon: int | None,
    ) -> Phantoms:
        mdp = self._mdp
        if self._cumulative is None:
            self._cumulative = cumulate(mdp.outcomes.offsets, mdp.outcomes.probability)
        costs, started, unmet = _run_phantoms(
            mdp.outcomes,
            self._cumulative,
            cumulate(self._rows, table),
            mdp.all_costs,
            1.0 if mdp.discount is None else mdp.discount,
            horizon or _HORIZON,
            np.uint64(seed),
            to_numpy(states.flatten()[steps]),
            to_numpy(actions),
        )
        return Phantoms(torch.from_numpy(costs), started, unmet)

    def state_dict(self) -> dict[str, Any]:
        return {
            "streams": torch.tensor(self._streams.view(np.int64)),
            "states": torch.tensor(self._states),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        states, saved = to_numpy(state["states"]), to_numpy(state["streams"])
        if saved.shape != self._states.shape or states.max() >= self._mdp.num_states:
            raise InputError("the saved sampler has other chains or states than this one")
        self._states[:], self._streams[:] = states, saved.view(np.uint64)


@compiled
def _run_phantoms(
    outcomes: Outcomes,
    moves: np.ndarray,
    choices: np.ndarray,
    costs: np.ndarray,
    discount: float,
    horizon: int,
    stream: np.uint64,
    origins: np.ndarray,
    first_actions: np.ndarray,
) -> tuple[np.ndarray, int, int]:
    """Step each branch's phantoms together until they all share a state, or have all ended."""
    kinds, _, width = costs.shape
    totals = np.zeros((kinds, *first_actions.shape))
    states = np.empty(first_actions.shape[1], np.int64)
    unmet = 0
    for branch in range(len(origins)):
        states[:] = origins[branch]
        weight, apart = 1.0, 0
        for t in range(horizon):
            stream, action_level = uniform(stream)
            stream, move_level = uniform(stream)
            apart = 0
            for phantom, state in enumerate(states):
                if state >= 0:
                    pair = state * width + first_actions[branch, phantom]
                    if t:
                        pair = invert(choices, state * width, (state + 1) * width, action_level)
                    for kind in range(kinds):
                        totals[kind, branch, phantom] += weight * costs[kind, state, pair % width]
                    k = invert(
                        moves, outcomes.offsets[pair], outcomes.offsets[pair + 1], move_level
                    )
                    states[phantom] = -1 if outcomes.stops[k] else outcomes.target[k]
                apart += states[phantom] != states[0]
            weight *= discount
            if not apart or weight < _NEGLIGIBLE:
                apart = 0
                break
        unmet += apart
    return totals, first_actions.size - len(origins), unmet
