"""Partially observed problems with finitely many states, actions and observations."""

import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import (
    as_distributions,
    check_indices,
    check_shape,
    check_size,
    integer,
    to_numpy,
)
from torchsa.core.errors import InputError
from torchsa.models.finite.mdp import FiniteMDP
from torchsa.models.finite.outcomes import Outcomes
from torchsa.models.simulators.histories import KEY_BITS, Histories
from torchsa.models.simulators.simulation import Simulation
from torchsa.numerics.compiling import compiled

_MOST_OBSERVATION_ENTRIES = 50_000_000
"""The table is dense, and this many entries take 400 MB."""


class POMDP(Simulation):
    """A partially observed Markov decision process, whose policies see the belief.

    That is each state's probability, given all that has been observed. After action u and
    observation y, Bayes' rule turns the belief b into

        b'(j) ∝ observations[u, j, y] Σ_i b(i) transitions[u, i, j].

    The belief is a Markov state, and a step's cost is its mean over the belief (Åström, "Optimal
    Control of Markov Processes with Incomplete State Information", 1965). For policies that need
    no model to run, see `on_last_observation` and `on_history`.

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

    on_beliefs = True

    def __init__(
        self, transitions: Any, observations: Any, costs: Any = None, **options: Any
    ) -> None:
        if {"terminal", "mask"} & set(options):
            raise InputError("a POMDP takes no terminal or mask; use an absorbing state, or a cost")
        mdp = FiniteMDP(transitions, costs, **options)
        if not mdp.mask.all():
            raise InputError("a POMDP cannot mask an action, so its costs must be finite")
        self.mdp = mdp
        table = as_distributions(observations, "observations").detach().cpu().double()
        self.num_observations = table.shape[-1]
        sizes = {"actions": mdp.num_actions, "states": mdp.num_states}
        check_shape(table, "observations", **sizes, observations=self.num_observations)
        check_observation_table(*table.shape)
        self.observations = (table / table.sum(2, keepdim=True)).contiguous()
        self.initial = mdp.initial
        simulator = _BeliefSimulator(mdp, self.observations)
        super().__init__(simulator, discount=mdp.discount, limits=mdp.limits)

    def update(self, belief: Any, action: int, observation: int) -> Tensor:
        """The belief after one action and what was then observed. Start from `initial`."""
        before = as_distributions(belief, "belief").double()
        check_shape(before, "belief", states=self.mdp.num_states)
        integer(action, "action", 0, self.mdp.num_actions - 1)
        integer(observation, "observation", 0, self.num_observations - 1)
        transitions = self.mdp.moves[action :: self.mdp.num_actions]
        predicted = to_numpy(before) @ transitions
        joint = torch.from_numpy(predicted) * self.observations[action, :, observation]
        if not joint.any():
            raise InputError(f"observation {observation} is impossible after action {action} here")
        return joint / joint.sum()

    def on_last_observation(self) -> Histories:
        """The problem whose policies see only the last observation."""
        return Histories(self.mdp, self.observations.numpy(), None)

    def on_history(self, length: int) -> Histories:
        """The problem whose policies see the last `length` actions and observations."""
        length = integer(length, "length", most=KEY_BITS)  # each step takes at least a bit
        return Histories(self.mdp, self.observations.numpy(), length)

    def __repr__(self) -> str:
        sizes = f"{self.mdp.num_states:,} states, {self.num_actions} actions"
        return f"POMDP({sizes}, {self.num_observations} observations, {self.criterion})"

    def fingerprint(self) -> str:
        checksum = zlib.crc32(self.observations.numpy().data)
        return f"{self.mdp.fingerprint()}, seen {checksum:08x}"


def check_observation_table(actions: int, states: int, observations: int) -> None:
    entries = actions * states * observations
    check_size(entries, "the observations", "Use fewer.", _MOST_OBSERVATION_ENTRIES)


class _BeliefSimulator:
    """The simulator whose state is the belief."""

    def __init__(self, mdp: FiniteMDP, observations: Tensor) -> None:
        self._mdp = mdp
        self._observations = observations.numpy()
        self.num_actions = mdp.num_actions
        self.maximize = mdp.maximize
        self._costs = mdp.all_costs.transpose(1, 2, 0).copy()  # [state, action, kind]
        self._costs[..., 0] = mdp.in_own_sign(self._costs[..., 0])

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        return self._mdp.initial.repeat(n, 1)

    def noise(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.rand(n, generator=generator, dtype=torch.float64)

    def step(self, state: Tensor, action: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        check_indices(action, "the actions", self.num_actions)
        check_shape(state, "the beliefs", rows=len(state), states=self._mdp.num_states)
        check_shape(action, "the actions", rows=len(state))
        check_shape(noise, "the noise", rows=len(state))
        beliefs, costs = _step_beliefs(
            self._mdp.outcomes,
            self._observations,
            self._costs,
            to_numpy(state.double()),
            to_numpy(action.long()),
            to_numpy(noise.double()),
        )
        return torch.from_numpy(beliefs), torch.from_numpy(costs)


@compiled
def _step_beliefs(
    outcomes: Outcomes,
    observations: np.ndarray,
    costs: np.ndarray,
    beliefs: np.ndarray,
    actions: np.ndarray,
    uniforms: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's next belief, after an observation drawn with its uniform, and its mean costs."""
    num_actions, num_states, num_symbols = observations.shape
    kinds = costs.shape[2]
    next_beliefs = np.zeros_like(beliefs)
    mean_costs = np.zeros((len(beliefs), kinds))
    symbol_chances = np.empty(num_symbols)
    for row, action in enumerate(actions):
        # Pay the mean cost, and predict the next state.
        for state in range(num_states):
            mass = beliefs[row, state]
            if mass > 0:
                for kind in range(kinds):
                    mean_costs[row, kind] += mass * costs[state, action, kind]
                pair = state * num_actions + action
                for k in range(outcomes.offsets[pair], outcomes.offsets[pair + 1]):
                    next_beliefs[row, outcomes.target[k]] += mass * outcomes.probability[k]

        # Predict the observation.
        symbol_chances[:] = 0
        for state in range(num_states):
            mass = next_beliefs[row, state]
            if mass > 0:
                for symbol in range(num_symbols):
                    symbol_chances[symbol] += mass * observations[action, state, symbol]

        # Draw it by inversion. If rounding leaves some over, the last possible symbol takes it.
        observed = 0
        remaining = uniforms[row]
        for symbol in range(num_symbols):
            if symbol_chances[symbol] > 0 and remaining >= 0:
                observed = symbol
                remaining -= symbol_chances[symbol]

        # Condition on it.
        evidence = symbol_chances[observed]
        for state in range(num_states):
            next_beliefs[row, state] *= observations[action, state, observed] / evidence
    return next_beliefs, mean_costs
