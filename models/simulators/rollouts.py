"""Following a policy on a batched simulator."""

from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsa.actions import Randomness
from torchsa.core.checks import check_finite, check_size, integer
from torchsa.core.errors import InputError
from torchsa.core.path import Path
from torchsa.core.policy import Policy
from torchsa.models.simulators.branching import run_phantoms
from torchsa.numerics.generators import new_generator, next_seed

if TYPE_CHECKING:
    from torchsa.models.simulators.simulation import Simulation

_MOST_STEPS = 1_000_000


class SimulationSampler:
    """Carries on from batch to batch.

    With a time limit, episodes run up to it and all their steps weigh alike. Otherwise a discount
    restarts each chain at the rate 1 - discount, which gives the exact discounted gradient.
    """

    def __init__(
        self, problem: "Simulation", policy: Policy, seed: int | None, chains: int
    ) -> None:
        check_size(integer(chains, "chains") * problem.observation_size, "the chains", "Use fewer.")
        self._problem = problem
        self._policy = policy
        self._generator = new_generator(seed)
        self._states = problem.reset(chains, self._generator)
        self._ages = torch.zeros(chains, dtype=torch.int64)
        self._restarts = problem.discount is not None and problem.time_limit is None

    @torch.no_grad()
    def sample(self, steps: int) -> Path:
        problem = self._problem
        steps = integer(steps, "steps")
        check_size(steps * self._states.numel(), "the path", "Use shorter batches.")
        check_size(steps, "each chain's path", "Use more chains, or shorter batches.", _MOST_STEPS)
        columns = zip(*(self._step() for _ in range(steps)), strict=True)
        states, actions, costs, reached, ended, cut = (torch.stack(part, 1) for part in columns)
        check_finite(reached, "the simulator's states")
        seed = next_seed(self._generator)
        costs = costs.cpu()
        return Path(
            self._observed(states),
            actions.cpu(),
            costs[..., 0],
            self._observed(reached),
            terminated=ended,
            truncated=cut,
            constraint_costs=None if problem.limits is None else costs[..., 1:],
            discount=problem.discount,
            restarts=self._restarts,
            num_states=problem.num_states if problem.tabular else None,
            markov=problem.markov,
            branch=partial(run_phantoms, problem, self._policy, states.flatten(0, 1), seed),
            seed=seed,
            action_space=problem.action_space,
        )

    def _observed(self, states: Tensor) -> Tensor:
        observations = self._problem.observe(states.flatten(0, 1))
        return observations.unflatten(0, states.shape[:2]).cpu()

    def _step(self) -> tuple[Tensor, ...]:
        problem = self._problem
        states = self._states
        step = problem.advance(self._policy, states, Randomness(self._generator))
        self._ages += 1
        cut = torch.zeros(len(states), dtype=torch.bool)
        ended = cut if step.ended is None else step.ended
        if self._restarts:
            cut = torch.rand(len(states), generator=self._generator) >= problem.objective.survival
        elif problem.time_limit:
            cut = self._ages >= problem.time_limit
        self._states = step.reached
        self._restart(ended | cut)
        return states, step.actions, step.costs, step.reached, ended, cut & ~ended

    def _restart(self, which: Tensor) -> None:
        count = int(which.sum())
        if count:
            fresh = self._problem.reset(count, self._generator)
            self._states = self._states.index_put((which,), fresh)
            self._ages[which] = 0

    def state_dict(self) -> dict[str, Any]:
        return {
            "states": self._states.clone(),
            "ages": self._ages.clone(),
            "generator": self._generator.get_state(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["states"].shape != self._states.shape:
            raise InputError("the saved sampler has other chains or states than this one")
        self._states = state["states"].to(self._states, copy=True)
        self._ages = state["ages"].clone()
        self._generator.set_state(state["generator"])
