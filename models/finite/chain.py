"""Steady-state gradients of a Markov chain."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Categorical

from torchsa.core.checks import as_distributions, as_floats, check_finite, check_shape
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
        self.transition, self.costs, self._initial = transition, costs, initial
        self._built: FiniteMDP | None = None
        self._model()

    def matrix(self) -> Tensor:
        matrix = as_distributions(self.transition(), "transition")
        check_shape(matrix, "transition", states=len(matrix), next_states=len(matrix))
        return matrix

    def forward(self, states: Tensor) -> Categorical:
        return Categorical(probs=self.matrix()[states], validate_args=False)

    def sampler(self, *, seed: int | None = None, chains: int = 1) -> "ChainSampler":
        """Its ``sample(steps)`` carries on from batch to batch. Discard a batch to burn in."""
        return ChainSampler(self, seed, chains)

    def cost(self) -> Tensor:
        """The exact long-run average cost, with its exact gradient."""
        costs = self._state_costs()
        own = self.stationary_distribution().to(costs) @ (costs - costs.detach())
        return (exact := self._model().cost(self)) + own.to(exact)

    def stationary_distribution(self) -> Tensor:
        return self._model().stationary_distribution(self)

    def _state_costs(self) -> Tensor:
        return as_floats(self.costs() if callable(self.costs) else self.costs, "costs")

    def _model(self) -> FiniteMDP:
        """Built again only when the costs have changed."""
        costs = self._state_costs().detach().cpu().double()
        if self._built is None or not torch.equal(self._built.costs[0], costs):
            size = len(self.matrix())
            check_shape(costs, "costs", states=size)
            check_finite(costs, "costs")
            check_pairs(size, size)
            state, action = np.indices((size, size)).reshape(2, -1)
            moves = Entries((size, size, size), action, state, action, np.ones(size * size))
            self._built = FiniteMDP(moves, costs.expand(size, size), initial=self._initial)
        return self._built


class ChainSampler:
    def __init__(self, chain: MarkovChain, seed: int | None, chains: int) -> None:
        self._chain, self._chains, self._model = chain, chains, chain._model()
        self._walker = self._model.sampler(chain, seed=seed, chains=chains)

    def sample(self, steps: int) -> Path:
        if (model := self._chain._model()) is not self._model:
            state, self._model = self.state_dict(), model
            self._walker = model.sampler(self._chain, chains=self._chains)
            self.load_state_dict(state)
        path = self._walker.sample(steps)
        return dataclasses.replace(path, costs=self._chain._state_costs().cpu()[path.actions])

    def state_dict(self) -> dict[str, Any]:
        return self._walker.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._walker.load_state_dict(state)
