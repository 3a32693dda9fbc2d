"""Following a policy on a batched simulator."""

from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.actions import Randomness
from torchsa.core.checks import check_finite, check_size, integer, number
from torchsa.core.errors import InputError
from torchsa.core.modes import eager
from torchsa.core.path import Path
from torchsa.core.policy import Certain, Policy
from torchsa.models.rollout.acting import Actor, Systems
from torchsa.models.rollout.rollout import Rollout
from torchsa.models.simulators.branching import SimulationBrancher
from torchsa.models.simulators.devices import without_waiting
from torchsa.models.simulators.own_parameters import OwnParameters
from torchsa.numerics.generators import new_generator, next_seed

if TYPE_CHECKING:
    from torchsa.models.simulators.simulation import Simulation

_MOST_STEPS = 1_000_000
_LIVES = (0.05, 0.7)
"""A forgetful chain restarts once its age is this share of the sampler's, or some share between."""
_SHORTEST_LIFE = 32


class _Explorer(Actor):
    """Takes greedy actions, but draws them at a `share` of the steps.

    Every second chain then takes the furthest of a phantom's candidates. Otherwise the policy would
    never be taught in the states that those lead to, and could run away from there.
    """

    def __init__(self, problem: "Simulation", policy: Policy, share: float) -> None:
        super().__init__(problem, policy)
        self._share = share

    def choose(
        self, distribution: Distribution, masks: Tensor | None, randomness: Randomness | None
    ) -> Tensor:
        if randomness is None or torch.rand((), generator=randomness.generator) >= self._share:
            return super().choose(distribution, masks, None)
        actions = super().choose(distribution, masks, randomness)
        space = self.dynamics.action_space
        if isinstance(distribution, Certain) or space.is_decoded or space.continuous:
            return actions
        allowed = distribution if masks is None else space.restrict(distribution, masks)
        actions = actions.clone()
        actions[::2] = space.candidates(allowed, randomness.generator)[::2, -1].to(actions)
        return actions


class SimulationSampler:
    """Samples paths of a simulator under a policy, and carries on from batch to batch.

    With a time limit, episodes run up to it, and the path says what the discount leaves of each
    step. Otherwise a discount restarts each chain at the rate 1 - discount, so that the time spent
    in a state is in proportion to its discounted weight.
    """

    def __init__(
        self,
        problem: "Simulation",
        policy: Policy,
        seed: int | None,
        chains: int,
        exploration: float,
        forgetful: bool,
    ) -> None:
        check_size(integer(chains, "chains") * problem.observation_size, "the chains", "Use fewer.")
        self._problem = problem
        self._drawing = Rollout(Actor(problem, policy))
        self._greedy = Rollout(Actor(problem, policy, greedy=True))
        actor = self._drawing.actor
        if number(exploration, "exploration", 0, 1) < 1:
            actor = _Explorer(problem, policy, exploration)
        self.forgetful = forgetful
        self._generator = new_generator(seed)
        states = problem.reset(chains, self._generator).detach()
        with torch.no_grad():
            self._systems = Systems(actor, states)
        self._own = OwnParameters(problem)
        self._ages = states.new_zeros(chains, dtype=torch.int64)
        self._times = states.new_zeros(chains, dtype=torch.float64)
        self._taken = 0
        self._restarts = problem.discount is not None and problem.time_limit is None

    @eager
    @torch.no_grad()
    def sample(self, steps: int) -> Path:
        steps = integer(steps, "steps")
        check_size(steps * self._systems.states.numel(), "the path", "Use shorter batches.")
        check_size(steps, "each chain's path", "Use more chains, or shorter batches.", _MOST_STEPS)
        self._problem.refresh()
        lives = self._lives()
        with without_waiting(self._ages.device):
            rows = [self._step(lives) for _ in range(steps)]
        if self.forgetful:
            self._taken += steps
        return self._path({name: torch.stack([row[name] for row in rows], 1) for name in rows[0]})

    def _path(self, columns: dict[str, Tensor]) -> Path:
        """The path that has these ``[chains, steps, ...]`` records of `_step`."""
        problem = self._problem
        states = columns.pop("states")
        reached = columns.pop("reached")
        attached = partial(self._own.attached, states, columns.pop("noise", None))
        columns = {name: column.cpu() for name, column in columns.items()}
        costs = columns.pop("costs")
        check_finite(reached, "the simulator's states")
        masks = problem.masks(states.flatten(0, 1))
        seed = next_seed(self._generator)
        memory = columns["memories"].flatten(0, 1) if "memories" in columns else None
        left = problem.time_limit - columns["ages"].flatten() if problem.time_limit else None
        roots = states.flatten(0, 1), memory, left
        return Path(
            observations=self._observed(states),
            costs=costs[..., 0],
            next_observations=self._observed(reached),
            constraint_costs=None if problem.kinds == 1 else costs[..., 1:],
            masks=None if masks is None else masks.unflatten(0, states.shape[:2]).cpu(),
            discount=problem.discount,
            restarts=self._restarts,
            num_states=problem.num_states if problem.tabular and memory is None else None,
            markov=problem.markov,
            branch=SimulationBrancher(self._drawing, self._greedy, *roots, seed, attached),
            seed=seed,
            action_space=problem.action_space,
            time_limit=problem.time_limit,
            **columns,
        )

    def _observed(self, states: Tensor) -> Tensor:
        observations = self._problem.observe(states.flatten(0, 1))
        return observations.unflatten(0, states.shape[:2]).cpu()

    def _lives(self) -> Tensor | None:
        """The age at which each chain is cut. They grow, so the path nears the steady state."""
        if not self.forgetful:
            return None
        shares = torch.linspace(*_LIVES, len(self._ages))
        return (_SHORTEST_LIFE + shares * self._taken).to(self._ages.device)

    def _step(self, lives: Tensor | None) -> dict[str, Tensor]:
        """One column of the path, under the names of its fields."""
        problem = self._problem
        systems = self._systems
        row = {"states": systems.states}
        if systems.memory is not None:
            row["memories"] = systems.memory
        noise = problem.noise(len(systems.states), self._generator)
        step = systems.step(noise, Randomness(self._generator))
        row |= {"actions": step.actions, "reached": step.reached, "costs": step.costs}
        if self._own.in_costs:
            row["noise"] = noise.clone()
        if step.durations is not None:
            row["durations"] = step.durations
        if problem.time_limit:
            row |= {"ages": self._ages, "times": self._times}
        self._ages = self._ages + 1
        self._times = self._times + (1 if step.durations is None else step.durations)
        cut = self._cut(step.durations)
        if lives is not None:
            cut |= self._ages >= lives
        ended = torch.zeros_like(cut) if step.ended is None else step.ended
        if problem.episodic or self._restarts or lives is not None:
            over = ended | cut
            systems.restart(over, self._generator)
            self._ages.masked_fill_(over, 0)
            self._times.masked_fill_(over, 0)
        return row | {"terminated": ended, "truncated": cut & ~ended}

    def _cut(self, durations: Tensor | None) -> Tensor:
        objective = self._problem.objective
        if self._restarts:
            levels = torch.rand(len(self._ages), generator=self._generator)
            return levels.to(self._ages.device) >= objective.survival_over(durations)
        if objective.time_limit:
            return self._ages >= objective.time_limit
        return torch.zeros_like(self._ages, dtype=torch.bool)

    def state_dict(self) -> dict[str, Any]:
        state: dict[str, Any] = {
            "states": self._systems.states.clone(),
            "ages": self._ages.clone(),
            "generator": self._generator.get_state(),
        }
        if graph := self._greedy.state_dict():
            state["graph"] = graph
        if graph := self._drawing.state_dict():
            state["drawing_graph"] = graph
        if self._problem.timed:
            state["times"] = self._times.clone()
        if self._taken:
            state["taken"] = self._taken
        if labels := self._problem.labels.late:
            state["labels"] = labels
        if self._systems.memory is not None:
            state["memory"] = self._systems.memory.clone()
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        systems = self._systems
        if state["states"].shape != systems.states.shape:
            raise InputError("the saved sampler has other chains or states than this one")
        systems.states = state["states"].to(systems.states, copy=True)
        if systems.memory is not None:
            systems.memory = state["memory"].to(systems.memory, copy=True)
        self._ages = state["ages"].to(self._ages, copy=True)
        self._times = state.get("times", self._ages).to(self._times, copy=True)
        self._greedy.load_state_dict(state.get("graph", {}))
        self._drawing.load_state_dict(state.get("drawing_graph", {}))
        self._taken = state.get("taken", 0)
        for label in state.get("labels", []):
            self._problem.labels.number(label)
        self._generator.set_state(state["generator"])
