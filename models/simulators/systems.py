"""A batch of independent runs of a simulator under one policy."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsa.actions import Randomness
from torchsa.core.policy import Policy
from torchsa.models.simulators.acting import actor_for
from torchsa.models.simulators.action_cache import ActionCache
from torchsa.models.simulators.graph import can_walk
from torchsa.models.simulators.graph_runs import GraphRuns
from torchsa.numerics.generators import new_generator

if TYPE_CHECKING:
    from torchsa.models.simulators.simulation import Simulation

Charges = tuple[Tensor, Tensor | None, Tensor | None]
"""For the runs that are alive: the costs of a step, which runs it ended, and its durations."""

_FIRST_STRETCH = 16
_LONGEST_STRETCH = 2**20
"""Steps of all the runs together."""


class Systems:
    """Each run's noise does not depend on the policy, nor on the other runs.

    Where actions can be remembered, a compiled loop takes a stretch of steps at a time. It gives
    the same results as single steps do.
    """

    def __init__(self, problem: "Simulation", policy: Policy, seed: int, runs: int) -> None:
        problem.refresh()
        self.problem = problem
        self.runs = runs
        self._generator = new_generator(seed)
        self._actor = actor_for(problem, problem.as_policy(policy), new_generator(seed, 1))
        self._states = problem.reset(runs, self._generator)
        self.alive = torch.arange(runs)
        self._steps = self._all_steps()

    def step(self) -> Charges:
        return next(self._steps)

    def keep(self, which: Tensor) -> None:
        """Drop the runs that have ended."""
        self._states = self._states[which.to(self._states.device)]
        self.alive = self.alive[which]

    def _all_steps(self) -> Iterator[Charges]:
        if isinstance(self._actor, ActionCache) and can_walk(self.problem, self._states):
            yield from self._stretches(GraphRuns(self.problem, self._actor.decide, self._states))
        while True:
            groups = None if len(self.alive) == self.runs else self.alive
            randomness = Randomness(self._generator, groups, self.runs)
            step = self.problem.advance(self._actor, self._states, randomness)
            self._states = step.reached
            yield step.costs, step.ended, step.durations

    def _stretches(self, compiled: GraphRuns) -> Iterator[Charges]:
        """They grow, and never pass the time limit, after which a step may make no sense."""
        problem = self.problem
        taken = 0
        while compiled.pays:
            steps = max(1, min(max(taken, _FIRST_STRETCH), _LONGEST_STRETCH // self.runs))
            if problem.time_limit:
                steps = min(steps, problem.time_limit - taken)
            before = self._generator.get_state()
            noise = [problem.noise(self.runs, self._generator).clone() for _ in range(steps)]
            stretch = compiled.advance(torch.stack(noise))
            if stretch is None:
                self._generator.set_state(before)
                break
            for step in range(steps):
                rows = slice(None) if len(self.alive) == self.runs else self.alive
                ended = None if stretch.ended is None else stretch.ended[step, rows]
                durations = None if stretch.durations is None else stretch.durations[step, rows]
                yield stretch.costs[step, rows], ended, durations
            taken += steps
        self._states = compiled.states[self.alive]
