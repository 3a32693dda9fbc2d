"""Following a policy on a batched simulator."""

from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsa.actions import Randomness
from torchsa.core.checks import check_finite, check_size, integer, number
from torchsa.core.errors import InputError
from torchsa.core.modes import eager
from torchsa.core.path import Path
from torchsa.core.policy import Policy
from torchsa.models.simulators.acting import actor_for, exploring_actor, likeliest_actor
from torchsa.models.simulators.branching import SimulationBrancher
from torchsa.models.simulators.devices import without_waiting
from torchsa.models.simulators.graph_phantoms import GraphPhantoms
from torchsa.models.simulators.own_parameters import OwnParameters
from torchsa.numerics.generators import new_generator, next_seed

if TYPE_CHECKING:
    from torchsa.models.simulators.simulation import Simulation

_MOST_STEPS = 1_000_000
_LIVES = (0.05, 0.7)
"""A forgetful chain restarts once its age is this share of the sampler's, or some share between."""
_SHORTEST_LIFE = 32


class SimulationSampler:
    """Carries on from batch to batch.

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
        self._drawing = actor_for(problem, policy)
        self._likeliest = likeliest_actor(problem, policy)
        self._exploring = exploring_actor(problem, policy)
        self._compiled = GraphPhantoms(problem, self._likeliest)
        self._exploration = number(exploration, "exploration", 0, 1)
        self.forgetful = forgetful
        self._generator = new_generator(seed)
        self._states = problem.reset(chains, self._generator).detach()
        self._own = OwnParameters(problem)
        self._ages = self._states.new_zeros(chains, dtype=torch.int64)
        self._times = self._states.new_zeros(chains, dtype=torch.float64)
        self._taken = 0
        self._restored: Tensor | None = None
        self._restarts = problem.discount is not None and problem.time_limit is None

    @eager
    @torch.no_grad()
    def sample(self, steps: int) -> Path:
        problem = self._problem
        steps = integer(steps, "steps")
        check_size(steps * self._states.numel(), "the path", "Use shorter batches.")
        check_size(steps, "each chain's path", "Use more chains, or shorter batches.", _MOST_STEPS)
        problem.refresh()
        self._likeliest.refresh(self._known())
        self._restored = None
        lives = self._lives()
        with without_waiting(self._states.device):
            rows = [self._step(lives) for _ in range(steps)]
        if self.forgetful:
            self._taken += steps
        columns = {name: torch.stack([row[name] for row in rows], 1) for name in rows[0]}
        states = columns.pop("states")
        reached = columns.pop("reached")
        attached = partial(self._own.attached, states, columns.pop("noise", None))
        columns = {name: column.cpu() for name, column in columns.items()}
        costs = columns.pop("costs")
        check_finite(reached, "the simulator's states")
        masks = problem.masks(states.flatten(0, 1))
        seed = next_seed(self._generator)
        actors = self._drawing, self._likeliest, self._compiled
        return Path(
            observations=self._observed(states),
            costs=costs[..., 0],
            next_observations=self._observed(reached),
            constraint_costs=None if problem.limits is None else costs[..., 1:],
            masks=None if masks is None else masks.unflatten(0, states.shape[:2]).cpu(),
            discount=problem.discount,
            restarts=self._restarts,
            num_states=problem.num_states if problem.tabular else None,
            markov=problem.markov,
            branch=SimulationBrancher(
                problem, *actors, states, columns.get("ages"), seed, attached
            ),
            seed=seed,
            action_space=problem.action_space,
            time_limit=problem.time_limit,
            **columns,
        )

    def _known(self) -> Tensor | None:
        return self._likeliest.known() if self._restored is None else self._restored

    def _observed(self, states: Tensor) -> Tensor:
        observations = self._problem.observe(states.flatten(0, 1))
        return observations.unflatten(0, states.shape[:2]).cpu()

    def _act(self, states: Tensor, randomness: Randomness) -> Tensor:
        """All the chains explore at the same steps, so that the others need only the cache."""
        if self._exploration == 1:
            return self._drawing(states, randomness)
        if torch.rand((), generator=self._generator) >= self._exploration:
            return self._likeliest(states)
        return self._exploring(states, randomness)

    def _lives(self) -> Tensor | None:
        """The age at which each chain is cut. They grow, so the path nears the steady state."""
        if not self.forgetful:
            return None
        shares = torch.linspace(*_LIVES, len(self._ages))
        return (_SHORTEST_LIFE + shares * self._taken).to(self._ages.device)

    def _step(self, lives: Tensor | None) -> dict[str, Tensor]:
        """One column of the path, under the names of its fields."""
        problem = self._problem
        actions = self._act(self._states, Randomness(self._generator)).to(self._states.device)
        noise = problem.noise(len(actions), self._generator)
        step = problem.apply_on_device(self._states, actions, noise)
        row = {"states": self._states, "actions": actions}
        row |= {"reached": step.reached, "costs": step.costs}
        if self._own.in_costs:
            row["noise"] = noise.clone()
        if step.durations is not None:
            row["durations"] = step.durations
        if problem.time_limit:
            row |= {"ages": self._ages, "times": self._times}
        self._states = step.reached
        self._ages = self._ages + 1
        self._times = self._times + (1 if step.durations is None else step.durations)
        cut = self._cut(step.durations)
        if lives is not None:
            cut |= self._ages >= lives
        ended = torch.zeros_like(cut) if step.ended is None else step.ended
        if problem.episodic or self._restarts or lives is not None:
            self._restart(ended | cut)
        return row | {"terminated": ended, "truncated": cut & ~ended}

    def _cut(self, durations: Tensor | None) -> Tensor:
        objective = self._problem.objective
        if self._restarts:
            levels = torch.rand(len(self._ages), generator=self._generator)
            return levels.to(self._ages.device) >= objective.survival_over(durations)
        if objective.time_limit:
            return self._ages >= objective.time_limit
        return torch.zeros_like(self._ages, dtype=torch.bool)

    def _restart(self, which: Tensor) -> None:
        if which.device.type != "cpu":  # to count them would wait for the device
            fresh = self._problem.reset(len(which), self._generator)
            self._states = fresh.where(which.view(-1, *[1] * (fresh.ndim - 1)), self._states)
        elif count := int(which.sum()):
            fresh = self._problem.reset(count, self._generator)
            self._states = self._states.index_put((which,), fresh)
        else:
            return
        self._ages.masked_fill_(which, 0)
        self._times.masked_fill_(which, 0)

    def state_dict(self) -> dict[str, Any]:
        state: dict[str, Any] = {
            "states": self._states.clone(),
            "ages": self._ages.clone(),
            "generator": self._generator.get_state(),
        }
        if graph := self._compiled.state_dict():
            state["graph"] = graph
        if self._problem.timed:
            state["times"] = self._times.clone()
        if self._taken:
            state["taken"] = self._taken
        if labels := self._problem.labels.late:
            state["labels"] = labels
        known = self._known()
        if known is not None:  # rounding depends on which states the network gets together
            state["known"] = known
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["states"].shape != self._states.shape:
            raise InputError("the saved sampler has other chains or states than this one")
        self._states = state["states"].to(self._states, copy=True)
        self._ages = state["ages"].to(self._ages, copy=True)
        self._times = state.get("times", self._ages).to(self._times, copy=True)
        self._likeliest.refresh(None)
        self._restored = state["known"].to(self._states) if "known" in state else None
        self._compiled.load_state_dict(state.get("graph", {}))
        self._taken = state.get("taken", 0)
        for label in state.get("labels", []):
            self._problem.labels.number(label)
        self._generator.set_state(state["generator"])
