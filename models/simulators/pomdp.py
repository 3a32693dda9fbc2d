"""Partially observed problems with finitely many states, actions and observations."""

import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import as_distributions, check_shape, check_size, integer, to_numpy
from torchsa.core.errors import InputError
from torchsa.models.finite.mdp import FiniteMDP
from torchsa.models.finite.outcomes import Outcomes
from torchsa.models.simulators.histories import Histories
from torchsa.models.simulators.simulation import Simulation
from torchsa.numerics.compiling import compiled


class POMDP(Simulation):
    """Its policies see the belief: each state's probability, given all that has been observed.

    The belief is a Markov state, and a step's cost is its mean over the belief. For policies that
    need no model to run, see `on_last_observation` and `on_history`.

    Args:
        observations: ``[action, state reached, observation]``. The other arguments are those of
            `FiniteMDP`, without `terminal` and `mask`. Nothing is observed before the first action.

    Attributes:
        mdp: the same problem with the state in view. Its optimum bounds this one's.

    >>> stay = [[[1, 0], [0, 1]]]
    >>> model = POMDP(stay, [[[0.75, 0.25], [0.25, 0.75]]], costs=[[0], [1]])
    >>> model.update(model.initial, action=0, observation=1).tolist()
    [0.25, 0.75]
    """

    unit_observations = True

    def __init__(
        self, transitions: Any, observations: Any, costs: Any = None, **options: Any
    ) -> None:
        if {"terminal", "mask"} & set(options):
            raise InputError("a POMDP takes no terminal or mask; use an absorbing state, or a cost")
        self.mdp = mdp = FiniteMDP(transitions, costs, **options)
        table = as_distributions(observations, "observations").detach().cpu().double()
        self.num_observations = table.shape[-1]
        sizes = {"actions": mdp.num_actions, "states": mdp.num_states}
        check_shape(table, "observations", **sizes, observations=self.num_observations)
        check_observation_table(*table.shape)
        self.observations = (table / table.sum(2, keepdim=True)).contiguous()
        self.initial = mdp.initial
        super().__init__(_Beliefs(mdp, self.observations), discount=mdp.discount, limits=mdp.limits)

    def update(self, belief: Any, action: int, observation: int) -> Tensor:
        """The belief after one action and what was then observed. Start from `initial`."""
        before = as_distributions(belief, "belief").double()
        check_shape(before, "belief", states=self.mdp.num_states)
        integer(action, "action", 0, self.mdp.num_actions - 1)
        integer(observation, "observation", 0, self.num_observations - 1)
        moved = to_numpy(before) @ self.mdp.moves[action :: self.mdp.num_actions]
        joint = torch.from_numpy(moved) * self.observations[action, :, observation]
        if not joint.any():
            raise InputError(f"observation {observation} is impossible after action {action} here")
        return joint / joint.sum()

    def on_last_observation(self) -> Histories:
        """The problem whose policies see only the last observation."""
        return Histories(self.mdp, self.observations.numpy(), None)

    def on_history(self, length: int) -> Histories:
        """The problem whose policies see the last `length` actions and observations."""
        return Histories(self.mdp, self.observations.numpy(), integer(length, "length", most=64))

    def __repr__(self) -> str:
        sizes = f"{self.mdp.num_states:,} states, {self.num_actions} actions"
        return f"POMDP({sizes}, {self.num_observations} observations, {self.criterion})"

    def fingerprint(self) -> str:
        return f"{self.mdp.fingerprint()}, seen {zlib.crc32(self.observations.numpy().data):08x}"


def check_observation_table(actions: int, states: int, observations: int) -> None:
    check_size(actions * states * observations, "the observations", "Use fewer.", 50_000_000)


class _Beliefs:
    """The simulator whose state is the belief."""

    def __init__(self, mdp: FiniteMDP, observations: Tensor) -> None:
        self._mdp, self._observations = mdp, observations.numpy()
        self.num_actions, self.maximize = mdp.num_actions, mdp.maximize
        self._costs = mdp.all_costs.transpose(1, 2, 0).copy()
        self._costs[..., 0] = mdp.in_own_sign(self._costs[..., 0])

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        return self._mdp.initial.repeat(n, 1)

    def noise(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.rand(n, generator=generator, dtype=torch.float64)

    def step(self, state: Tensor, action: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        model = self._mdp.outcomes, self._observations, self._costs
        beliefs, costs = _filter(*model, *map(to_numpy, (state, action, noise)))
        return torch.from_numpy(beliefs), torch.from_numpy(costs)


@compiled
def _filter(
    outcomes: Outcomes,
    observations: np.ndarray,
    costs: np.ndarray,
    beliefs: np.ndarray,
    actions: np.ndarray,
    levels: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    width, states, symbols = observations.shape
    after, paid = np.zeros_like(beliefs), np.zeros((len(beliefs), costs.shape[2]))
    chances = np.empty(symbols)
    for row, action in enumerate(actions):
        for state in range(states):
            mass = beliefs[row, state]
            if mass > 0:
                for kind in range(costs.shape[2]):
                    paid[row, kind] += mass * costs[state, action, kind]
                pair = state * width + action
                for k in range(outcomes.offsets[pair], outcomes.offsets[pair + 1]):
                    after[row, outcomes.target[k]] += mass * outcomes.probability[k]
        chances[:] = 0
        for state in range(states):
            if after[row, state] > 0:
                for symbol in range(symbols):
                    chances[symbol] += after[row, state] * observations[action, state, symbol]
        seen, level = 0, levels[row]
        for symbol in range(symbols):
            if chances[symbol] > 0 and level >= 0:
                seen, level = symbol, level - chances[symbol]
        for state in range(states):
            after[row, state] *= observations[action, state, seen] / chances[seen]
    return after, paid
