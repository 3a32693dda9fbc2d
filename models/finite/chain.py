"""Steady-state gradients of a Markov chain."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Categorical

from torchsa.core.checks import (
    as_floats,
    as_transition_matrix,
    check_finite,
    check_shape,
)
from torchsa.core.errors import InputError
from torchsa.core.path import Path
from torchsa.models.finite.mdp import FiniteMDP
from torchsa.models.finite.outcomes import Entries, check_pairs


class MarkovChain(nn.Module):
    """A chain whose transition matrix depends on parameters, and the cost of each state.

    It is the policy of a decision problem whose action is the next state. So every estimator
    applies: ``estimator(chain, path)`` is a surrogate for the long-run average cost.

    Args:
        transition: a module or function that takes no argument and returns ``[states, states]``.
        costs: ``[states]``, paid on entering each state. If they depend on parameters, pass a
            module or function that returns them.
        initial: the distribution of the first state; uniform if absent.

    >>> from torchsa import WeakDerivative
    >>> p = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    >>> chain = MarkovChain(lambda: torch.stack([1 - p, p]).repeat(2, 1), costs=[0, 8])
    >>> WeakDerivative("coupled")(chain, chain.sampler(seed=0).sample(100)).backward()
    >>> round(p.grad.item(), 9)
    8.0
    """

    def __init__(
        self, transition: Callable[[], Tensor], costs: Any, *, initial: Any = None
    ) -> None:
        super().__init__()
        if not callable(transition):
            raise InputError("transition must be a module or function that returns the matrix")
        self.transition = transition
        self.costs = costs
        self._initial = initial
        self._built: FiniteMDP | None = None
        self.as_mdp()  # refuses bad arguments now, and not at the first use

    def matrix(self) -> Tensor:
        return as_transition_matrix(self.transition(), "transition")

    def forward(self, states: Tensor) -> Categorical:
        return Categorical(probs=self.matrix()[states], validate_args=False)

    def sampler(self, *, seed: int | None = None, chains: int = 1) -> "ChainSampler":
        """Its ``sample(steps)`` carries on from batch to batch. Discard a batch to burn in."""
        return ChainSampler(self, seed, chains)

    def cost(self) -> Tensor:
        """The exact long-run average cost π·c, with its exact gradient ∇π·c + π·∇c."""
        costs = self.state_costs()
        # Its value is 0, and its gradient is π·∇c.
        through_costs = self.stationary_distribution().to(costs) @ (costs - costs.detach())
        through_transitions = self.as_mdp().cost(self)
        return through_transitions + through_costs.to(through_transitions)

    def stationary_distribution(self) -> Tensor:
        return self.as_mdp().stationary_distribution(self)

    def state_costs(self) -> Tensor:
        """``[states]``, at the present parameters."""
        costs = self.costs() if callable(self.costs) else self.costs
        return as_floats(costs, "costs")

    def as_mdp(self) -> FiniteMDP:
        """The problem in which action j leads to state j. It is built again if the costs change."""
        costs = self.state_costs().detach().cpu().double()
        if self._built is None or not torch.equal(self._built.costs[0], costs):
            self._built = self._build_mdp(costs)
        return self._built

    def _build_mdp(self, costs: Tensor) -> FiniteMDP:
        size = len(self.matrix())
        check_shape(costs, "costs", states=size)
        check_finite(costs, "costs")
        check_pairs(size, size)
        state, action = np.indices((size, size)).reshape(2, -1)
        transitions = Entries(
            shape=(size, size, size),
            action=action,
            state=state,
            target=action,
            probability=np.ones(size * size),
        )
        return FiniteMDP(transitions, costs.expand(size, size), initial=self._initial)


class ChainSampler:
    """Samples a `MarkovChain`. The path's costs keep their gradient in the chain's parameters."""

    def __init__(self, chain: MarkovChain, seed: int | None, chains: int) -> None:
        self._chain = chain
        self._chains = chains
        self._mdp = chain.as_mdp()
        self._sampler = self._mdp.sampler(chain, seed=seed, chains=chains)

    def sample(self, steps: int) -> Path:
        """The next `steps` steps of every chain."""
        mdp = self._chain.as_mdp()
        if mdp is not self._mdp:
            self._carry_on_in(mdp)
        path = self._sampler.sample(steps)
        costs = self._chain.state_costs().cpu()[path.actions]
        return dataclasses.replace(path, costs=costs)

    def _carry_on_in(self, mdp: FiniteMDP) -> None:
        """Take the states and the random streams over to a model with new costs."""
        state = self.state_dict()
        self._mdp = mdp
        self._sampler = mdp.sampler(self._chain, chains=self._chains)
        self.load_state_dict(state)

    def state_dict(self) -> dict[str, Any]:
        return self._sampler.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._sampler.load_state_dict(state)
